"""The stages of a fit, which are the same for every shape.

The arguments are checked, and starts are found on samples. Each start descends on the whole cloud,
and the best end is checked for degeneracy. A robust fit repeats the descent in IRLS, from a
consensus set of RANSAC.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.threads import Workers
from cofactor.engine.nonlinear.loop import Status
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.shapes.data.cloud import Cloud, require_finite_points
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import Progress, Source, as_source, spatial
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.cloud_fit import CloudFit, adjusted_shape
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.results.observations import points_of
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import (
    require_determined,
    require_spread,
    require_standing_out,
)
from cofactor.shapes.solve.descent import best_of
from cofactor.shapes.solve.exact_points import through_exact_points
from cofactor.shapes.solve.incidence import with_incidence
from cofactor.shapes.solve.problem import Problem, Solved
from cofactor.shapes.solve.ransac import consensus_sets
from cofactor.shapes.solve.starts import constrained_poses, starting_poses

_LEAST_POINTS = 2  # that have a frame. Constraints may make up for all others.
_ROUNDING = 1e-14  # of a coordinate; some fifty roundings, which is more than a distance collects
_ROUNDING_SAMPLE = 100  # points; enough for an order of magnitude


class FitOptions(TypedDict, total=False):
    """What every fit takes besides `sigma` and `cov`; see `fit_cylinder`."""

    scanner: Scanner | Sequence[Scanner] | None
    scans: ArrayLike | None
    hold: Mapping[str, Any] | None
    prior: Mapping[str, Any] | None
    robust: RobustLike
    progress: Progress | None


def fit_shape(
    model: ShapeModel[Shape], points: object, sigma: object, cov: object, options: FitOptions
) -> Fit[Shape]:
    """Fit any shape, with the arguments of `fit_cylinder`."""
    require_known(options)
    source = as_source(points)
    if source.dimension != model.dimension:
        shape = source.count or "n", source.dimension
        raise InputError(f"points must have shape (n, {model.dimension}), but has {shape}")
    constraints = FieldConstraints(model, options.get("hold"), options.get("prior"))
    _require_enough(model, source, constraints)
    source.progress = options.get("progress")
    try:
        with Workers():  # All passes share these threads.
            errors = PointErrors(source, sigma, cov, options.get("scanner"), options.get("scans"))
            if errors.shared and errors.exact is not None:
                raise InputError("no point is exact if its scan has errors")
            robust = as_robust(options.get("robust"))
            if robust is not None:
                return _robust_fit(model, source, errors, constraints, robust)
            problem = Problem(model, Cloud(source, errors), constraints)
            return CloudFit(_adjusted(problem, _starts(problem)))
    finally:
        source.progress = None


def has_options(options: FitOptions) -> bool:
    """Whether any option asks for something."""
    require_known(options)
    return any(option is not None and option is not False for option in options.values())


def require_known(options: FitOptions) -> None:
    """Refuse a keyword that is no option, as Python would for a named argument."""
    unknown = options.keys() - FitOptions.__optional_keys__
    if unknown:
        raise TypeError(f"a fit has no argument {min(unknown)!r}")


def _require_enough(model: ShapeModel[Any], source: Source, constraints: FieldConstraints) -> None:
    least = _LEAST_POINTS if constraints else math.ceil(len(model.free) / model.rows)
    if source.count is not None and source.count < least:
        article = "an" if model.name[0] == "e" else "a"
        raise InputError(
            f"{article} {model.name} needs at least {least} points, but there are {source.count}"
        )


def _starts(problem: Problem) -> Floats:
    """The poses to descend from, once the points are known to be enough and to spread."""
    # A stream's points have only been counted by now.
    _require_enough(problem.model, problem.cloud.source, problem.constraints)
    require_spread(problem.model, problem.cloud)
    poses = starting_poses(problem)
    return constrained_poses(problem, poses) if problem.constraints else poses


def _adjusted(problem: Problem, starts: Iterable[Floats]) -> Adjusted:
    """The best minimum from these starts, if it is determined and has been reached."""
    name = problem.model.name
    cloud = problem.cloud
    end = best_of([problem.descend(start) for start in starts])
    if any(scanner.incidence for scanner in cloud.errors.scanners):
        problem, end = with_incidence(problem, end)

    solved = Solved(end, problem.cofactor_root(end), problem.dof(end.linearised_at))
    if solved.dof < 0:
        raise NotDeterminedError(f"{cloud.count} points are too few for this {name}")
    # Degeneracy comes first, since it is the usual cause of an iteration that does not end.
    require_determined(problem, solved)
    if end.status != Status.CONVERGED:
        raise NotConvergedError(
            f"the fit did not converge in {end.iterations} iterations",
            advice=f"; the points may be far from any {name}",
            last_iterate=problem.fields(end.state),
        )
    if cloud.errors.exact is not None:
        solved = through_exact_points(problem, end)
    return adjusted_shape(problem, solved)


def _robust_fit(
    model: ShapeModel[Shape],
    source: Source,
    errors: PointErrors,
    constraints: FieldConstraints,
    robust: Robust,
) -> Fit[Shape]:
    """Run IRLS from the best consensus set of RANSAC.

    If that gives a degenerate fit, such as a cylinder on a flat floor, the next set is tried. If
    all fail, the error is that of the first.
    """
    if source.array is None:
        raise InputError("a robust fit needs the points as an array, which may be memory-mapped")
    require_finite_points(source)
    least_scale = _rounding_scale(source, errors)

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        """One round of IRLS. All rounds keep the frame of the first, so the pose carries over."""
        weighted = errors.rescaled(factors)
        if last is None:
            problem = Problem(model, Cloud(source, weighted), constraints)
            return _adjusted(problem, _starts(problem))
        before = points_of(last)
        cloud = before.problem.cloud.with_errors(weighted)
        return _adjusted(before.problem.on(cloud), [before.end.state])

    failures = []
    for consensus in consensus_sets(model, source):
        if consensus is not None and errors.exact is not None:
            consensus |= errors.exact
        groups = functools.partial(WeightGroups, _standardise, model.rows, least_scale, consensus)
        try:
            fit: Fit[Shape] = CloudFit(reweighted(adjust, robust, groups))
            require_standing_out(model, source, fit.inliers, fit.distances)
        except (NotDeterminedError, NotConvergedError) as error:
            failures.append(error)
        else:
            return fit
    raise failures[0]


def _standardise(adjusted: Adjusted, factors: Floats | float) -> Floats:
    return points_of(adjusted).standardised_residuals()


def _rounding_scale(source: Source, errors: PointErrors) -> float:
    """A standardised residual that the rounding of the coordinates alone could give."""
    assert source.array is not None
    at = slice(0, _ROUNDING_SAMPLE)
    points = spatial(source.array[at])
    sigma = np.sqrt(np.einsum("nii->n", errors.blocks(points, at)))
    return _ROUNDING * float(np.median(np.abs(points).max(axis=1) / sigma))
