"""Programs in which rows may be violated at a price: the L1 norm, and the search for blunders."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InconsistentError
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.highs import Program
from cofactor.linalg.matrices import selection

# In a row's unit. It is a hundred times the solver's tolerance, so that is not taken for a blunder.
_VIOLATED_FROM = 1e-7
# Each candidate for removal costs two programs. More of them might find a smaller set of blunders.
_CANDIDATES = 12  # of the violated rows, and as many of the others
# With more violated rows than this, removing them one by one would take thousands of programs. So
# the worst quarter goes at once, and any that went needlessly are put back at the end.
_ONE_BY_ONE_UP_TO = 60
_SHARE_AT_ONCE = 0.25


class ElasticSolution(NamedTuple):
    """Where the sum of violations is least."""

    y: Floats  # the polytope's unknowns
    violations: Floats  # of each soft row, in its unit
    sensitivities: Floats  # of the sum to each soft row's limits: the size of its dual value


class Elastic:
    """A polytope's program in which the `soft` rows may be violated, at their `prices` per unit.

    minimise Σ priceᵢ (pᵢ + qᵢ)    with    lower ≤ A y + p − q ≤ upper,    p ≥ 0,    q ≥ 0
    """

    def __init__(self, polytope: Polytope, soft: Flags, prices: Floats | float = 1.0) -> None:
        rows, self._unknowns = polytope.A.shape
        self._polytope = polytope
        self.soft = np.flatnonzero(soft)
        slack = selection(self.soft, rows).T
        A = scipy.sparse.hstack([scipy.sparse.csr_array(polytope.A), slack, -slack])
        prices = np.broadcast_to(prices, len(self.soft))
        self._cost = np.concatenate([np.zeros(self._unknowns), prices, prices])
        least = np.where(self._cost, 0, -np.inf)
        self._program = Program(A, polytope.lower, polytope.upper, least)

    def least(self) -> float:
        """Solve the program, and return the least sum of violations."""
        total = self._program.minimum(self._cost)
        if total == np.inf:
            raise InconsistentError("the exact conditions contradict one another")
        return total

    def solution(self) -> ElasticSolution:
        """Where the last `least` was reached."""
        x, duals = self._program.solution()
        p, q = x[self._unknowns :].reshape(2, -1)
        return ElasticSolution(x[: self._unknowns], p + q, np.abs(duals[self.soft]))

    def remove(self, row: int) -> None:
        """Lift the limits of a row."""
        self._program.limit(row, -np.inf, np.inf)

    def restore(self, row: int) -> None:
        """Give a row its limits again."""
        self._program.limit(row, self._polytope.lower[row], self._polytope.upper[row])


def blunders(polytope: Polytope, soft: Flags) -> Indices:
    """A small set of soft rows whose removal gives an empty polytope a solution.

    This is Chinneck's (2001) heuristic for the maximum feasible subsystem. Each round removes the
    row that lowers the sum of violations most. Rows that prove needless are put back at the end.
    """
    elastic = Elastic(polytope, soft)
    removed: list[int] = []
    while elastic.least() > _VIOLATED_FROM or not removed:
        for row in _next_to_remove(elastic, removed):
            elastic.remove(row)
            removed.append(row)
    for row in reversed(removed[:-1]):  # the last is needed, or the loop would have ended sooner
        elastic.restore(row)
        if elastic.least() > _VIOLATED_FROM:
            elastic.remove(row)
            elastic.least()
        else:
            removed.remove(row)
    return np.sort(removed)


def _next_to_remove(elastic: Elastic, removed: list[int]) -> list[int]:
    """The best of some candidates, or the worst rows in bulk. The program must be solved."""
    solution = elastic.solution()
    worst_first = elastic.soft[np.lexsort((-solution.sensitivities, -solution.violations))]
    ranked = worst_first[~np.isin(worst_first, removed)].tolist()
    violated = int((solution.violations > _VIOLATED_FROM).sum())
    if violated > _ONE_BY_ONE_UP_TO:
        return ranked[: int(_SHARE_AT_ONCE * violated)]
    candidates = ranked[:violated][:_CANDIDATES] + ranked[violated:][:_CANDIDATES]
    return [min(candidates, key=lambda row: _violation_without(elastic, row))]


def _violation_without(elastic: Elastic, row: int) -> float:
    """The least sum of violations if this row were removed too."""
    elastic.remove(row)
    total = elastic.least()
    elastic.restore(row)
    elastic.least()  # so that each candidate starts from an optimum of the same program
    return total if total > _VIOLATED_FROM else 0.0
