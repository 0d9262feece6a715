"""What gets one robust weight, and how its residuals are standardised.

A *group* is an observation, a row, or a point. Its *standardised residual* is the root mean square
of its misclosures over their given standard deviations, and NaN if it cannot be judged. A weight w
divides its variances by w.

If groups are correlated, part of each error is foreseen by the others. Only the rest is the group's
own, and has a share ρ of its variance. That rest is judged, and is what the weight acts on: the
group gets a further independent error, so that its variance is 1 + ρ (1 / w − 1) times the given
one. The weight 0 then leaves it out.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.record import Adjusted
from cofactor.linalg.symmetric import SymmetricMatrix

# The redundancy number from which an observation is judged. Below it, a residual shows less than a
# thousandth of the error, and the observation counts as uncontrolled.
CONTROLLED_FROM = 1e-3
_ROUNDING = 1e-13  # relative; some hundreds of roundings, more than a misclosure collects

# Takes an adjustment, and the reciprocals of the weights that it was made with.
Standardise: TypeAlias = Callable[[Adjusted, Floats | float], Floats]


class WeightGroups(NamedTuple):
    """How an estimator's groups are judged.

    Attributes
    ----------
    standardised_residuals : gives one for each group
    rows : the number of conditions in each
    least_scale : the scale is not estimated below this
    start : marks the groups to begin with, for a start that outliers do not reach
    prepare : if the groups are linked, takes the plain adjustment first, and gives their shares ρ
    redundancy : gives the share of each group's error that shows in its standardised residual, for
        the first adjustment. Without it, all are taken to have the mean.
    ignored : marks the groups that keep their weight whatever their residuals
    """

    standardised_residuals: Standardise
    rows: int = 1
    least_scale: float = 0.0
    start: Flags | None = None
    prepare: Callable[[Adjusted], Floats] | None = None
    redundancy: Callable[[Adjusted], Floats] | None = None
    ignored: Flags | None = None


def condition_groups(
    rows: int, correlated: bool, least_scale: float, start: Flags | None = None
) -> WeightGroups:
    """Groups that are so many consecutive rows of the linear step each."""
    if correlated:
        judge = _ByPrediction(rows)
        return WeightGroups(judge, rows, least_scale, start, judge.prepare, judge.redundancy)

    def redundancy(first: Adjusted) -> Floats:
        numbers = first.observations.solution.redundancy[: first.observations.conditions]
        return numbers.reshape(-1, rows).mean(axis=1)

    return WeightGroups(by_conditions(rows), rows, least_scale, start, redundancy=redundancy)


def by_conditions(rows: int = 1) -> Standardise:
    """For independent groups of so many rows."""

    def standardise(adjusted: Adjusted, factors: Floats | float) -> Floats:
        count = adjusted.observations.conditions
        solution = adjusted.observations.solution
        variances = solution.cov._diagonal()[:count].reshape(-1, rows)
        squares = solution.residuals[:count].reshape(-1, rows) ** 2
        inexact = variances > 0
        sums = (squares / np.where(inexact, variances, np.inf)).sum(axis=1)
        counts = inexact.sum(axis=1)
        return np.sqrt(factors * sums / np.where(counts, counts, np.nan))

    return standardise


def observation_groups(least_scale: float) -> WeightGroups:
    """Single observations that share their conditions."""
    judge = _ByWeightedResiduals()
    return WeightGroups(judge, least_scale=least_scale, prepare=judge.prepare)


class _ByPrediction:
    """Judges a group of conditions by what the others cannot foresee of it.

    The others predict a condition with the variance 1 / Q_kk. So ρ = 1 / (M Q_kk) for the group's
    covariance M, in the mean over its rows, and at most 1. The residual of its own error is
    ρ M k / w, with the covariance ρ M. Without correlations, that is the residual itself.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._means: Floats  # of M Q_kk in the plain adjustment
        self._shares: Floats
        self._counts: Floats  # of each group's rows that have a variance; NaN for none

    def prepare(self, plain: Adjusted) -> Floats:
        solution = plain.observations.solution
        M = self._blocks(plain, solution.cov)
        counts = (np.einsum("gii->gi", M) > 0).sum(axis=1)
        traces = np.einsum("gij,gij->g", M, self._blocks(plain, solution.multiplier_cofactor))
        self._counts = np.where(counts, counts, np.nan)
        self._means = traces / np.maximum(counts, 1)
        self._shares = 1 / np.maximum(self._means, 1.0)
        return self._shares

    def redundancy(self, first: Adjusted) -> Floats:
        return self._shares * self._means

    def __call__(self, adjusted: Adjusted, factors: Floats | float) -> Floats:
        solution = adjusted.observations.solution
        k = solution.multipliers[: adjusted.observations.conditions].reshape(-1, self._rows)
        inflation = 1 + self._shares * (factors - 1)
        forms = np.einsum("gi,gij,gj->g", k, self._blocks(adjusted, solution.cov), k) / inflation
        return factors * np.sqrt(self._shares * np.abs(forms) / self._counts)

    def _blocks(self, adjusted: Adjusted, matrix: SymmetricMatrix) -> Floats:
        count = adjusted.observations.conditions
        if self._rows == 1:
            return matrix._diagonal()[:count, None, None]
        return matrix.block(np.arange(count).reshape(-1, self._rows))


class _ByWeightedResiduals:
    """Judges an observation by g / w, for its weighted residual g = Q⁻¹ v.

    Those of one condition must be judged alike. So it is divided by its standard deviation in the
    plain adjustment, raised by the mean redundancy to that of an observation.
    """

    def __init__(self) -> None:
        self._deviations: Floats

    def prepare(self, plain: Adjusted) -> Floats:
        variances = plain.observations.weighted_variances
        redundancy = plain.observations.cov._diagonal() * variances
        controlled = redundancy > CONTROLLED_FROM
        raised = variances * controlled.sum() / max(plain.dof, 1)
        self._deviations = np.sqrt(np.where(controlled, raised, np.nan))
        return 1 / np.maximum(redundancy, 1.0)

    def __call__(self, adjusted: Adjusted, factors: Floats | float) -> Floats:
        return factors * np.abs(adjusted.observations.weighted_residuals) / self._deviations


def rounding_of(values: Floats, variances: Floats) -> float:
    """A scale that is safely above the rounding of these observations."""
    inexact = variances > 0
    if not inexact.any():
        return 0.0
    return _ROUNDING * float(np.median(np.abs(values[inexact]) / np.sqrt(variances[inexact])))
