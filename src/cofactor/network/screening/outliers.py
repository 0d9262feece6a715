"""Outliers by data snooping, and the observations that no test can tell from a blamed one."""

import numpy as np

from cofactor.arrays import Indices, listing
from cofactor.engine.results.hypotheses import data_snooping
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.network.screening.selection import Selection

_RIVALS_FOR = 20  # blamed observations; each costs a solve, and a reader looks at no more
_RIVALS_NAMED = 4  # keeps the sentence readable
_INSEPARABLE_FROM = 0.999  # the squared correlation of two tests, at which they agree to 0.03


def leave_outliers(selection: Selection, adjusted: Adjusted, alpha: float, apriori: bool) -> bool:
    """Leave out what iterated data snooping rejects at the level `alpha`. Say if there was any."""
    if adjusted.dof < (1 if apriori else 2):  # τ is always ±1 with one degree of freedom
        return False
    found = data_snooping(adjusted, alpha, "w" if apriori else "tau")
    statistics = dict(zip(found.outliers.tolist(), found.statistics, strict=True))
    clauses = rivals(selection, adjusted.observations, found.outliers)

    def why(row: int) -> str:
        return (
            f"is an outlier, with a test statistic of {statistics[row]:.1f}{clauses.get(row, '')}"
        )

    rejected = np.isin(np.arange(len(selection.rows)), found.outliers)
    return selection.leave_rows(rejected, "outlier", why, asked=True)


def rivals(selection: Selection, observations: Observations, blamed: Indices) -> dict[int, str]:
    """For the first few `blamed` rows, a clause on any others whose tests are the same as theirs.

    That is so along a levelling line or a traverse, where only the sum of the errors shows. The
    correlation of two w-tests is that of the weighted residuals (Förstner 1983).
    """
    variances = observations.weighted_variances
    clauses = {}
    for row in blamed[:_RIVALS_FOR].tolist():
        covariances = observations.weighted_cofactor @ (np.arange(len(variances)) == row)
        inseparable = covariances**2 >= _INSEPARABLE_FROM * variances[row] * variances
        inseparable &= variances > 0
        inseparable[blamed] = False
        if variances[row] and inseparable.any():
            described = map(selection.survey.observation, selection.rows.index[inseparable])
            names = listing(described, _RIVALS_NAMED)
            clauses[row] = f"; the fault may as well lie in {names}, which no test can tell from it"
    return clauses
