"""Robust estimation for any estimator, by iteratively reweighted least squares.

A *unit* is what gets one weight: an observation, a row, or a point. Its variances are divided by
that weight and its correlations are kept (Yang, Song and Xu 2002). Its *miss* is the root mean
square of its misclosures over their given standard deviations, and NaN if it cannot be judged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.engine.results.result import Result
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.errors import NotConvergedError, NotDeterminedError

Kind = TypeVar("Kind", bound=Result)

_ROUNDS = 400
_PATIENCE = 40  # rounds, after which the scale is held and less is asked of the last step
_LEAST_WEIGHT, _LEAST_PULL = 1e-8, 1e-6  # what stands in for zero; the pull is weight times miss
_LEVEL = 0.001  # of the test that calls a unit an outlier
CONTROLLED_FROM = 1e-3  # the redundancy of an observation


class WeightGroups(NamedTuple):
    """How an estimator's units are judged.

    Attributes
    ----------
    misses : those of a result that was adjusted with these factors on the variances
    rows : the number of conditions in each
    least : the scale is not estimated below this
    start : marks the units to begin with, for a start that outliers do not reach
    """

    misses: Callable[[Any, Any], Floats]
    rows: int = 1
    least: float = 0.0
    start: Any = None


def reweighted(
    adjust: Callable[[Floats | None, Kind | None], Kind],
    robust: RobustLike,
    units: Callable[[], WeightGroups],
) -> Kind:
    """`adjust` takes a factor on each unit's variances, or None, and the result to start from."""
    if (estimator := as_robust(robust)) is None:
        return adjust(None, None)
    misses_of, rows, least, start = units()
    factors: Any = None if start is None else np.where(start, 1.0, _LEAST_WEIGHT**-2)
    result = adjust(factors, None)
    misses, total = misses_of(result, 1.0 if start is None else factors), result.iterations
    if not result.dof or np.isnan(misses).all():
        raise NotDeterminedError("a robust estimate needs redundancy, but there is none")
    exact = max(np.isfinite(misses).sum() - result.dof / rows, 0.0)
    stages = [estimator]
    if estimator.method != "huber" and start is None:  # it needs a start near the minimum
        stages.insert(0, Robust("huber", scale=estimator.scale))
    kept = np.isfinite(misses) & (True if start is None else start)
    for stage in stages:
        tolerance = np.clip(1e-7 * result.dof, 1e-6, 1e-2) if stage is estimator else 0.1
        for count in range(_ROUNDS):
            # With little redundancy, each rejection would shrink the scale and invite the next.
            if count <= (_PATIENCE if 4 * exact <= len(misses) or stage.method == "huber" else 0):
                sample = misses[np.isfinite(misses) if stage.method == "huber" else kept]
                scale = stage.scale or max(robust_scale(sample, rows, exact), least, 1e-90)
            u = np.nan_to_num(misses / scale)
            weights = stage._weights(u)
            kept = np.isfinite(misses) & (weights > _LEAST_WEIGHT)
            _require_enough(kept.sum(), exact)
            stand_in = np.minimum(_LEAST_WEIGHT, _LEAST_PULL / np.clip(u, 1.0, 1e30))
            factors = 1 / np.maximum(weights, stand_in)
            result, before = adjust(factors, result), misses
            misses, total = misses_of(result, factors), total + result.iterations
            step = np.sqrt(weights @ np.nan_to_num(misses - before) ** 2) / scale
            if step <= tolerance * 1.05 ** max(count - _PATIENCE, 0) + min(least / scale, 0.01):
                break
        else:
            raise NotConvergedError(f"the robust weights did not settle in {_ROUNDS} rounds")
    result.iterations = total
    _conclude(result, estimator, misses / scale, scale, rows)
    return result


def robust_scale(misses: Floats, rows: int, exact: float) -> float:
    """From the median miss.

    If more than a quarter of the units could fit `exact`ly, the median might fall to zero. A higher
    quantile then takes its place, and allowance is made for the lack of redundancy.
    """
    taken = min(exact / len(misses), 0.9)
    share = max(0.5, (2 * taken + 1) / 3)
    expected = scipy.special.chdtri(rows, 1 - share) / rows * min((1 - taken) / 0.75, 1.0)
    return float(np.quantile(misses, share) / np.sqrt(expected))


def _require_enough(kept: int, exact: float) -> None:
    if kept <= exact:
        raise NotDeterminedError(
            f"the robust weights leave only {kept} observations; is the scale too small?"
        )


def _conclude(result: Result, estimator: Robust, u: Floats, scale: float, rows: int) -> None:
    """Give the result Huber's (1981) variance factor, on which no outlier has much effect."""
    judged, u = np.isfinite(u), np.nan_to_num(u)
    weights = estimator._weights(u)
    weights[weights <= _LEAST_WEIGHT] = 0.0
    slopes = (estimator._weights(u * (1 + 1e-6)) - estimator._weights(u)) / 1e-6  # u w′(u)
    result.dof = max(result.dof - rows * int((weights == 0).sum()), 0)
    w, count = weights[judged], (weights[judged] > 0).sum()
    firmness = max((w + slopes[judged] / rows).sum(), w.sum() / 2)
    squares = np.square(w * u[judged]).sum() * rows
    result.omega = float(scale**2 * squares * count * w.sum() / firmness**2)
    result.weights = weights
    result.robust_scale = scale
    result._misses = np.where(judged, u, np.nan)
    result.outliers = np.flatnonzero(
        (rows * u**2 > scipy.special.chdtri(rows, _LEVEL)) | (weights == 0)
    )


def by_conditions(rows: int = 1) -> Callable[[Result, Floats], Floats]:
    """The misses of units that are so many rows of the linear step each."""

    def misses(result: Result, factors: Floats) -> Floats:
        count, solution = result._observations.conditions, result._observations.solution
        variances = solution.cov._diagonal()[:count].reshape(-1, rows)
        squares = solution.residuals[:count].reshape(-1, rows) ** 2
        live = (variances > 0).sum(axis=1)
        sums = (squares / np.where(variances > 0, variances, np.inf)).sum(axis=1)
        return np.sqrt(factors * sums / np.where(live, live, np.nan))

    return misses


def by_residuals() -> Callable[[Result, Floats], Floats]:
    """The misses of single observations that share their conditions.

    Those of one condition must miss alike, so each is measured by its standard deviation in the
    first adjustment, relative to the mean of those.
    """
    deviations: list[Floats] = []

    def misses(result: Result, factors: Floats) -> Floats:
        if not deviations:
            variances = result.residual_cofactor.diagonal()
            given = result._observations.cov.diagonal()
            variances[variances <= CONTROLLED_FROM * given] = np.nan
            deviations.append(
                np.sqrt(variances * np.isfinite(variances).sum() / max(result.dof, 1))
            )
        return np.abs(result.residuals.ravel()) / deviations[0]

    return misses


def rounding_of(values: Floats, variances: Floats) -> float:
    """A scale that is safely above the rounding of these observations."""
    live = variances > 0
    return (
        1e-13 * float(np.median(np.abs(values[live]) / np.sqrt(variances[live])))
        if live.any()
        else 0.0
    )
