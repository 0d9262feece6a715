"""What gets one robust weight, and how its residuals are standardised.

A *group* is an observation, a row, or a point. Its variances are divided by its weight and its
correlations are kept (Yang, Song and Xu 2002). Its *standardised residual* is the root mean square
of its misclosures over their given standard deviations, and NaN if it cannot be judged.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.record import Adjusted

# The redundancy number from which an observation is judged. Below it, a residual shows less than a
# thousandth of the error, and the observation counts as uncontrolled.
CONTROLLED_FROM = 1e-3
_ROUNDING = 1e-13  # relative; some hundreds of roundings, more than a misclosure collects

# Takes an adjustment, and the factors on the variances that it was made with.
Standardise: TypeAlias = Callable[[Adjusted, Floats | float], Floats]


class WeightGroups(NamedTuple):
    """How an estimator's groups are judged.

    Attributes
    ----------
    standardised_residuals : gives one for each group
    rows : the number of conditions in each
    least_scale : the scale is not estimated below this
    start : marks the groups to begin with, for a start that outliers do not reach
    """

    standardised_residuals: Standardise
    rows: int = 1
    least_scale: float = 0.0
    start: Flags | None = None


def by_conditions(rows: int = 1) -> Standardise:
    """For groups that are so many consecutive rows of the linear step each."""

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


class ByResiduals:
    """For single observations that share their conditions.

    Those of one condition must be judged alike. So each residual is divided by its standard
    deviation in the first adjustment, raised by the mean redundancy to that of an observation.
    """

    def __init__(self) -> None:
        self._deviations: Floats | None = None

    def __call__(self, adjusted: Adjusted, factors: Floats | float) -> Floats:
        observations = adjusted.observations
        if self._deviations is None:
            variances = observations.residual_cofactor().diagonal()
            variances[variances <= CONTROLLED_FROM * observations.cov.diagonal()] = np.nan
            controlled = np.isfinite(variances).sum()
            self._deviations = np.sqrt(variances * controlled / max(adjusted.dof, 1))
        return np.abs(observations.residuals().ravel()) / self._deviations


def rounding_of(values: Floats, variances: Floats) -> float:
    """A scale that is safely above the rounding of these observations."""
    inexact = variances > 0
    if not inexact.any():
        return 0.0
    return _ROUNDING * float(np.median(np.abs(values[inexact]) / np.sqrt(variances[inexact])))
