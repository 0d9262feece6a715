"""The course of a fit, the same for every shape."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.threads import Workers
from cofactor.engine.nonlinear.loop import Status
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike, as_robust
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.linalg.dense.packed import inverse_root
from cofactor.shapes.data.cloud import Cloud, require_finite_points
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import Progress, Source, as_source, spatial
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.cloud_fit import CloudFit, adjusted_shape
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import (
    require_determined,
    require_spread,
    require_standing_out,
)
from cofactor.shapes.solve.descent import Descent, best_of
from cofactor.shapes.solve.exact_points import through_exact_points
from cofactor.shapes.solve.problem import Problem
from cofactor.shapes.solve.ransac import candidates
from cofactor.shapes.solve.starts import constrained_poses, starting_poses

_INCIDENCE_ROUNDS = 2


class FitOptions(TypedDict, total=False):
    """What every fit takes besides `sigma` and `cov`; see `fit_cylinder`."""

    scanner: Scanner | Sequence[Scanner] | None
    scans: ArrayLike | None
    hold: Mapping[str, Any] | None
    prior: Mapping[str, Any] | None
    robust: RobustLike
    progress: Progress | None


def fit_shape(
    model: ShapeModel[Shape], points: Any, sigma: Any, cov: Any, options: FitOptions
) -> Fit[Shape]:
    require_known(options)
    source = as_source(points)
    if source.dimension != model.dimension:
        shape = source.count or "n", source.dimension
        raise InputError(f"points must have shape (n, {model.dimension}), but has {shape}")
    constraints = FieldConstraints(model, options.get("hold"), options.get("prior"))
    _require_enough(model, source, constraints)
    source.progress = options.get("progress")
    try:
        with Workers():
            errors = PointErrors(source, sigma, cov, options.get("scanner"), options.get("scans"))
            if errors.shared and errors.exact is not None:
                raise InputError("no point is exact if its scan has errors")
            if robust := as_robust(options.get("robust")):
                return _robustly(model, source, errors, constraints, robust)
            return CloudFit(_solved(Problem(model, Cloud(source, errors), constraints)))
    finally:
        source.progress = None


def has_options(options: FitOptions) -> bool:
    require_known(options)
    return any(option is not None and option is not False for option in options.values())


def require_known(options: FitOptions) -> None:
    if unknown := options.keys() - FitOptions.__optional_keys__:
        raise TypeError(f"a fit has no argument {min(unknown)!r}")


def _require_enough(model: ShapeModel[Any], source: Source, constraints: FieldConstraints) -> None:
    least = 2 if constraints else -(-len(model.free) // model.rows)
    if source.count is not None and source.count < least:
        article = "an" if model.name[0] == "e" else "a"
        raise InputError(
            f"{article} {model.name} needs at least {least} points, but there are {source.count}"
        )


def _solved(problem: Problem, state: Floats | None = None) -> Adjusted:
    model, cloud = problem.model, problem.cloud
    if state is None:
        _require_enough(model, cloud.source, problem.constraints)
        require_spread(model, cloud)
        poses = starting_poses(problem)
        poses = constrained_poses(problem, poses) if problem.constraints else poses
    end = best_of([problem.descend(pose) for pose in (poses if state is None else [state])])
    if any(scanner.incidence for scanner in cloud.errors.scanners):
        problem, end = _with_incidence(problem, end)
    dof = problem.dof(end.last)
    if problem.plain:
        root = own = inverse_root(end.sums, len(model.free))
    else:
        basis = problem.basis(end.last)[: len(model.free)]
        root = basis @ (own := inverse_root(end.sums, basis.shape[1]))
    if dof < 0:
        raise NotDeterminedError(f"{cloud.count} points are too few for this {model.name}")
    require_determined(problem, end, root, dof)
    if end.status != Status.CONVERGED:
        raise NotConvergedError(
            f"the fit did not converge in {end.iterations} iterations; the points may be far from "
            f"any {model.name}"
        )
    if cloud.errors.exact is not None:
        end, own, dof = through_exact_points(problem, end)
    return adjusted_shape(problem, end, own, dof)


def _with_incidence(problem: Problem, end: Descent) -> tuple[Problem, Descent]:
    """The weights are those at the shape before, so that each descent has one sum of squares."""
    if problem.model.rows > 1:
        raise InputError(f"a {problem.model.name} has no surface, and so no angle of incidence")
    first = problem
    for _ in range(_INCIDENCE_ROUNDS):
        errors = first.cloud.errors.facing(first.at(end.pose).normals)
        problem = Problem(first.model, first.cloud.with_errors(errors), first.constraints)
        end = problem.descend(end.pose)
    return problem, end


def _robustly(
    model: ShapeModel[Any],
    source: Source,
    errors: PointErrors,
    constraints: FieldConstraints,
    robust: Any,
) -> CloudFit[Any]:
    """The first consensus that is such a shape wins. A floor, say, is not a cylinder."""
    if source.array is None:
        raise InputError("a robust fit needs the points as an array, which may be memory-mapped")
    require_finite_points(source)

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        weighted = errors.rescaled(factors)
        if last is None:
            return _solved(Problem(model, Cloud(source, weighted), constraints))
        fit: CloudFit[Any] = CloudFit(last)
        cloud = fit._problem.cloud.with_errors(weighted)
        return _solved(Problem(model, cloud, constraints), fit._end.pose)

    failures, least = [], _rounding(source, errors)
    for start in candidates(model, source):
        if start is not None and errors.exact is not None:
            start |= errors.exact
        units = WeightGroups(
            lambda last, _: CloudFit(last)._point_misses(), model.rows, least, start
        )
        try:
            fit: CloudFit[Any] = CloudFit(reweighted(adjust, robust, lambda units=units: units))  # type: ignore[misc]
            require_standing_out(model, source, fit.inliers, fit.distances)
            return fit
        except (NotDeterminedError, NotConvergedError) as error:
            failures.append(error)
    raise failures[0]


def _rounding(source: Source, errors: PointErrors) -> float:
    assert source.array is not None
    at = slice(0, 100)
    points = spatial(source.array[at])
    sigma = np.sqrt(np.einsum("nii->n", errors.blocks(points, at)))
    return 1e-14 * float(np.median(np.abs(points).max(axis=1) / sigma))
