"""Programs in which rows may be violated at a price: the L1 norm, and the search for blunders."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InconsistentError
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.highs import Program
from cofactor.linalg.matrices import selection

_VIOLATED_FROM = 1e-7  # of a row's unit
_CANDIDATES = 12  # of each sort
_ONE_BY_ONE_UP_TO = 60  # violated rows


class Elastic:
    """The least sum of violations of the `soft` rows, in their units and at their `prices`."""

    def __init__(self, polytope: Polytope, soft: Flags, prices: Floats | float = 1.0) -> None:
        (n, self._size), self.soft = polytope.A.shape, np.flatnonzero(soft)
        give = selection(self.soft, n).T
        A = scipy.sparse.hstack([scipy.sparse.csr_array(polytope.A), give, -give])
        self._cost = np.r_[
            np.zeros(self._size), np.tile(np.broadcast_to(prices, len(self.soft)), 2)
        ]
        self.program = Program(A, polytope.lower, polytope.upper, np.where(self._cost, 0, -np.inf))

    def least(self) -> float:
        if (total := self.program.minimum(self._cost)) == np.inf:
            raise InconsistentError("the exact conditions contradict one another")
        return total

    def solution(self) -> tuple[Floats, Floats, Floats]:
        """The unknowns, and for each soft row its violation and its price."""
        values, duals = self.program.solution()
        violations = values[self._size :].reshape(2, -1).sum(axis=0)
        return values[: self._size], violations, np.abs(duals[self.soft])


def blunders(polytope: Polytope, soft: Flags) -> Indices:
    """Few soft rows without which an empty polytope is not, by Chinneck's (2001) heuristic.

    Each round frees the row that lowers the sum of violations most. Rows that prove needless are
    put back at the end.
    """
    elastic, found = Elastic(polytope, soft), list[int]()

    def free(row: int, loose: bool = True) -> float:
        limits = (-np.inf, np.inf) if loose else (polytope.lower[row], polytope.upper[row])
        elastic.program.limit(row, *limits)
        return elastic.least()

    def without(row: int) -> float:
        total = free(row)
        free(row, False)
        return total if total > _VIOLATED_FROM else 0.0

    while elastic.least() > _VIOLATED_FROM or not found:
        _, violations, prices = elastic.solution()
        ranked = np.lexsort((-prices, -violations))
        ranked = ranked[~np.isin(elastic.soft[ranked], found)]
        count = int((violations > _VIOLATED_FROM).sum())
        if count > _ONE_BY_ONE_UP_TO:
            chosen = elastic.soft[ranked[: count // 4]]
        else:
            tried = np.r_[ranked[: min(count, _CANDIDATES)], ranked[count:][:_CANDIDATES]]
            chosen = np.array([min(elastic.soft[tried].tolist(), key=without)])
        for row in chosen.tolist():
            found.append(row)
            elastic.program.limit(row, -np.inf, np.inf)
    for row in found[-2::-1]:
        if free(row, False) > _VIOLATED_FROM:
            free(row)
        else:
            found.remove(row)
    return np.sort(found)
