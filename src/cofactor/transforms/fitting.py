"""Estimating a transformation from points that are known in both systems."""

from collections.abc import Hashable, Iterable
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import EPS, Floats
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import CofactorWarning, InputError, NotDeterminedError, warn
from cofactor.estimators.eiv.bilinear import Rows
from cofactor.estimators.eiv.covariance import Errors, point_term
from cofactor.estimators.eiv.model import fastest_model
from cofactor.linalg.sampling import scattered
from cofactor.transforms.matching import Matching, Pairs, match
from cofactor.transforms.models import MODELS, Affine, Linear
from cofactor.transforms.rotations import Convention
from cofactor.transforms.transformation import Transformation, transformation_of

_FLAT_UP_TO = 1e-14  # a variance of the points, over the largest: lost in the scatter matrix
_THIN_UP_TO = 1e-4  # the same, where the scatter about the fit has to be less than it
_MIRRORED_BELOW = 1e-3  # the sum of squares with a reflection, over that without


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
    if model not in MODELS:
        raise InputError(f"model must be one of {list(MODELS)}, but is {model!r}")
    if convention not in get_args(Convention):
        raise InputError(f"convention must be one of {get_args(Convention)}, but is {convention!r}")
    matching = match(source, target, tuple(check) if isinstance(check, set) else check)
    count, d = len(matching.common.names), matching.source.shape[1]
    form = MODELS[model](d)
    if count <= form.span:
        lost = len(matching.unmatched_source) + len(matching.unmatched_target)
        raise InputError(
            f"the {model} model needs at least {form.span + 1} common points in {d}D, but there "
            f"are {count}" + (f"; {lost} names are in one set only" if lost else "")
        )
    given = (sigma_source, cov_source), (sigma_target, cov_target)
    parts, errors = _table(matching, matching.common, given)
    centres = [part[scattered(count, 1000)].mean(axis=0) for part in parts]
    for part, centre in zip(parts, centres, strict=True):
        part -= centre

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        if last is None:
            _start(
                form, parts if factors is None else [p[factors == 1] for p in parts], centres, model
            )
        x0 = np.zeros(d + sum(form.fields.values())) if last is None else last.x
        fitted = fastest_model(
            Rows(parts, form),
            errors.rescaled(factors),
            Parameters(vector_blocks(x0)),
            "common point",
        )
        result = Adjustment(fitted, x0).run(MAX_ITERATIONS)
        if result.defect:
            raise NotDeterminedError(f"the common points do not determine the {model} model")
        return result

    def groups() -> WeightGroups:
        least = rounding_of(
            np.tile(np.abs(np.ravel(centres)), count) + np.abs(np.hstack(parts)).ravel(),
            errors.matrix._diagonal(),
        )
        start = lmeds_inliers(np.c_[np.ones(count), parts[0]], parts[1], np.ones(count))
        return WeightGroups(by_conditions(d), d, least, start)

    result = reweighted(adjust, robust, groups)
    result = result._replace(weighted=any(part is not None for pair in given for part in pair))
    checks = _table(matching, matching.check, given) if matching.check.names else None
    return transformation_of(result, model, form, convention, centres, parts, matching, checks)


def _table(matching: Matching, pairs: Pairs, given: Any) -> tuple[list[Floats], Errors]:
    """The coordinates of these pairs in each system, and the errors of the two side by side."""
    d, parts, terms = matching.source.shape[1], [], []
    for k, (name, (sigma, cov)) in enumerate(zip(("source", "target"), given, strict=True)):
        points, rows = getattr(matching, name), getattr(pairs, name)
        parts.append(points if rows is None else points[rows])
        terms.append(point_term(sigma, cov, points.shape, f"_{name}", k * d, 2 * d, rows))
    return parts, Errors((len(pairs.names), 2 * d), terms)


def _start(form: Linear, parts: list[Floats], centres: list[Floats], model: str) -> None:
    """Start `form` from the unweighted closed form, and check the geometry by it."""
    (source, target), (n, d) = parts, parts[0].shape
    means = [np.ones(n) @ part / n for part in parts]
    scatters = [p.T @ p / n - np.outer(m, m) for p, m in zip(parts, means, strict=True)]
    across = target.T @ source / n - np.outer(means[1], means[0])
    spreads = [np.linalg.eigvalsh(scatter)[::-1] for scatter in scatters]
    for name, spread, centre in zip(("source", "target"), spreads, centres, strict=True):
        blur = (8 * EPS * np.abs(centre).max()) ** 2 + _FLAT_UP_TO * spread[0]
        spanned = int((spread > blur).sum())
        if spanned < form.span and not (name == "target" and isinstance(form, Affine)):
            raise _degenerate(name, spanned, model)
    form.start(scatters[0], across)
    L = form.linear(np.zeros(sum(form.fields.values())))[0]
    if not L.any() and not isinstance(form, Affine):
        raise NotDeterminedError("the two sets of points are unrelated: no rotation fits best")
    left = (scatters[1] - 2 * L @ across.T + L @ scatters[0] @ L.T).trace()
    noise = left / d * spreads[0].sum() / max(spreads[1].sum(), EPS**8)
    weakest = spreads[0][form.span - 1]
    if weakest <= min(_THIN_UP_TO * spreads[0][0], 2 * noise):
        raise _degenerate("source", form.span - 1, model, " to within their scatter")
    values = np.linalg.svd(across, compute_uv=False)
    if not isinstance(form, Affine) and n > d and np.linalg.det(across) < 0:
        total = np.sqrt(spreads[0].sum() * spreads[1].sum())
        mirrored = total - values.sum() + 1e-14 * total
        if mirrored < _MIRRORED_BELOW * (mirrored + 2 * values[-1]):
            warn(
                "the target is a mirror image of the source, which no rotation gives; "
                "two axes may be swapped",
                CofactorWarning,
            )


def _degenerate(name: str, spanned: int, model: str, how: str = "") -> NotDeterminedError:
    where = ("coincide", "are collinear", "are coplanar")[spanned]
    return NotDeterminedError(
        f"the common points {where} in the {name}{how}, so they do not determine the {model} model"
    )
