"""Estimating a transformation from points that are known in both systems."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, get_args

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, read_only
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups, condition_groups, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.errors import InputError, NotDeterminedError, UnsolvedError
from cofactor.estimators.blame import open_unknowns
from cofactor.estimators.eiv.bilinear import Rows
from cofactor.estimators.eiv.covariance import Errors, point_term
from cofactor.estimators.eiv.model import fastest_model
from cofactor.estimators.small.single import (
    ConditionsAt,
    is_accurate,
    is_small,
    limits_of,
    record_of,
    row_errors,
    with_history,
)
from cofactor.linalg.symmetric import Sandwich
from cofactor.transforms.centred import Centred, CentredFit, CentredModel
from cofactor.transforms.matching import Matching, Pairs, match
from cofactor.transforms.models import MODELS, TransformationForm
from cofactor.transforms.rotations import Convention
from cofactor.transforms.small import KINDS, Stored, transform_fits, unknowns_of
from cofactor.transforms.start import started_form
from cofactor.transforms.transformation import CheckPoints, Names, Transformation


class _GivenErrors(NamedTuple):
    """The stochastic arguments of `fit_transform`, unchecked."""

    sigma_source: object
    cov_source: object
    sigma_target: object
    cov_target: object


class _PairTable(NamedTuple):
    """Some pairs of points, with the errors of the table [source target]."""

    source: Floats
    target: Floats
    errors: Errors


def fit_transform(
    source: Any,
    target: Any,
    *,
    model: str = "similarity",
    sigma_source: ArrayLike | None = None,
    sigma_target: ArrayLike | None = None,
    cov_source: Any = None,
    cov_target: Any = None,
    check: Iterable[Hashable] = (),
    convention: Convention = "position_vector",
    robust: RobustLike = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> Transformation:
    """Estimate target = t + L source, with errors in either system or both. No start is needed.

    Parameters
    ----------
    source, target : (n, 2) or (n, 3) arrays, matched row by row; or mappings from names to
        coordinates, matched by name
    model : "rigid" (L is a rotation), "similarity" (a rotation and a scale) or "affine"
    sigma_source, sigma_target : standard deviations: one for all, one a point, one an axis, or one
        a coordinate, in the order of that set's own points. Zero makes a system exact, and a system
        with neither a sigma nor a cov has unit weights.
    cov_source, cov_target : instead, a covariance a point (n, d, d), one (d, d) for all, or one
        over all coordinates point by point: dense, sparse, or a `stochastic` type
    check : names, or row numbers, of points to leave out of the estimate and compare with it
    convention : the sense of the angles. "position_vector" turns the points, and
        "coordinate_frame" the axes. The transformation itself is the same.
    robust : True, a method's name or a `Robust`, to weigh down common points that miss
    max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`

    Raises
    ------
    InputError : for malformed input, or too few points
    NotDeterminedError : if the points coincide, or lie on a line or plane that leaves L open

    Examples
    --------
    >>> import cofactor as cf
    >>> local = {"A": (0, 0), "B": (10, 0), "C": (0, 10), "new": (5, 5)}
    >>> grid = {"C": (80, 200), "A": (100, 200), "B": (100, 220)}
    >>> fit = cf.fit_transform(local, grid)
    >>> round(fit.scale, 9), fit.unmatched_source, fit.apply([local["new"]]).round(9)
    (2.0, ['new'], array([[ 90., 210.]]))
    """
    require_known(model, convention)
    matching = match(source, target, tuple(check) if isinstance(check, set) else check)
    unmatched = len(matching.unmatched_source) + len(matching.unmatched_target)
    kind = MODELS[model]
    require_enough_points(kind, matching.source.shape[1], len(matching.common.names), unmatched)
    given = _GivenErrors(sigma_source, cov_source, sigma_target, cov_target)
    common = _table_of(matching, matching.common, given)
    estimator = as_robust(robust)
    with Control(max_iterations, tolerance, callback) as control:
        solved = None if estimator else _small_fit(kind, common, control)
        centred, adjusted = solved or _general_fit(kind, common, estimator, control, convention)
    adjusted = adjusted._replace(weighted=any(argument is not None for argument in given))

    fit = CentredFit(centred, adjusted)
    names = Names(matching.common.names, matching.unmatched_source, matching.unmatched_target)
    x, J = centred.reported(adjusted.x, convention)
    check_points = _check_points(fit, matching, given)
    return Transformation(adjusted.mapped(x, J), fit, convention, names, check_points)


def require_known(model: str, convention: str) -> None:
    """Check the arguments with these names."""
    if model not in MODELS:
        raise InputError(f"model must be one of {list(MODELS)}, but is {model!r}")
    if convention not in get_args(Convention):
        raise InputError(f"convention must be one of {get_args(Convention)}, but is {convention!r}")


def require_enough_points(
    kind: type[TransformationForm], d: int, count: int, unmatched: int = 0
) -> None:
    """Refuse a `count` of common points in d dimensions that cannot determine the model."""
    needed = kind.span(d) + 1
    if count < needed:
        hint = f"; {unmatched} names are in one set only" if unmatched else ""
        raise InputError(
            f"the {kind.name} model needs at least {needed} common points in {d}D, but there "
            f"are {count}{hint}"
        )


def _small_fit(
    kind: type[TransformationForm], common: _PairTable, control: Control
) -> tuple[CentredModel, Adjusted] | None:
    """The estimate by the kernel, with a form that starts there; None if it is left unsolved."""
    source, target, errors = common
    n, d = source.shape
    unknowns = unknowns_of(KINDS[kind.name], d)
    Q = row_errors(errors, control) if is_small(n, 2 * d, unknowns) else None
    if Q is None:
        return None
    points = read_only(source[None]), read_only(target[None])
    fits = transform_fits(1, KINDS[kind.name], *points, Q, *limits_of(control))
    if not is_accurate(fits):
        return None
    (t,), (L,), (source_centre,), (target_centre,) = Stored.of(fits.x, d)
    form = kind(np.eye(d), L)  # the closed form for points that L fits exactly
    centred = CentredModel(
        form,
        Centred(source - source_centre, source_centre),
        Centred(target - target_centre, target_centre),
    )
    x = np.append(t, np.zeros(unknowns - d))
    rows = Rows([centred.source.points, centred.target.points], form)
    observations = ConditionsAt(rows, errors, functools.partial(form.parameters, x))
    return centred, with_history(record_of(fits, x, n * d - unknowns, observations), fits, control)


def _general_fit(
    kind: type[TransformationForm],
    common: _PairTable,
    robust: Robust | None,
    control: Control,
    convention: Convention,
) -> tuple[CentredModel, Adjusted]:
    """The estimate by the engine, from the closed form. The points are centred in place."""
    source = Centred.in_place(common.source)
    target = Centred.in_place(common.target)
    inliers = None if robust is None else _affine_inliers(source, target)
    form = started_form(kind, source.only(inliers), target.only(inliers))
    centred = CentredModel(form, source, target)

    def shown(x: Floats) -> Floats:
        """The caller knows x only as a result has it."""
        return centred.reported(x, convention).values

    try:
        return centred, _estimate(centred, common.errors, robust, inliers, control.showing(shown))
    except UnsolvedError as error:
        if error.last_iterate is not None:
            error.last_iterate = shown(error.last_iterate)
        raise


def _table_of(matching: Matching, pairs: Pairs, given: _GivenErrors) -> _PairTable:
    """The coordinates and the errors of these pairs. If they are all, nothing is copied."""
    source, target = matching.source, matching.target
    d = source.shape[1]
    of_source = point_term(
        given.sigma_source, given.cov_source, source.shape, "_source", 0, 2 * d, pairs.source
    )
    of_target = point_term(
        given.sigma_target, given.cov_target, target.shape, "_target", d, 2 * d, pairs.target
    )
    return _PairTable(
        source if pairs.source is None else source[pairs.source],
        target if pairs.target is None else target[pairs.target],
        Errors((len(pairs.names), 2 * d), [of_source, of_target]),
    )


def _affine_inliers(source: Centred, target: Centred) -> Flags | None:
    """The points that agree in least median of squares for the affine model, which is linear."""
    ones = np.ones(len(source.points))
    return lmeds_inliers(np.column_stack([ones, source.points]), target.points, sigma=ones)


def _estimate(
    centred: CentredModel,
    errors: Errors,
    robust: Robust | None,
    inliers: Flags | None,
    control: Control,
) -> Adjusted:
    """Adjust the unknowns of the form. A robust estimate begins with the `inliers`."""
    form, source, target = centred
    rows = Rows([source.points, target.points], form)

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        parameters = form.parameters(None if last is None else last.x)
        model = fastest_model(rows, errors.inflated(factors), parameters, "common point")
        adjusted = Adjustment(model, parameters.start(), control=control).run()
        if adjusted.defect:
            raise NotDeterminedError(
                f"the common points do not determine the {form.name} model",
                unknowns=open_unknowns(adjusted.null_space.vectors, adjusted.null_space.scale),
                last_iterate=adjusted.x,
            )
        return adjusted

    def groups() -> WeightGroups:
        # The coordinates were rounded before they were centred.
        magnitudes = np.hstack([np.abs(of.centre) + np.abs(of.points) for of in (source, target)])
        least_scale = rounding_of(magnitudes.ravel(), errors.matrix._diagonal())
        return condition_groups(form.dimension, errors.rowwise is None, least_scale, inliers)

    return reweighted(adjust, robust, groups)


def _check_points(fit: CentredFit, matching: Matching, given: _GivenErrors) -> CheckPoints:
    """Compare the points that were left out with the estimate."""
    d = len(fit.L)
    if not matching.check.names:
        return CheckPoints([], np.empty((0, d)), np.empty((0, d)))
    source, target, errors = _table_of(matching, matching.check, given)
    B = scipy.sparse.kron(scipy.sparse.eye_array(len(source)), np.hstack([fit.L, -np.eye(d)]))
    from_points = np.maximum(Sandwich(B, errors.matrix).diagonal(), 0.0)
    from_estimate = np.maximum(fit.cofactor_at(source, inverse=False).diagonal(), 0.0)
    deviations = np.sqrt(from_estimate + from_points).reshape(source.shape)
    differences = fit.transform(source.copy(), inverse=False) - target
    return CheckPoints(matching.check.names, differences, deviations)
