"""Linear programs on HiGHS. One model serves many objectives, each from the basis before."""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix
from cofactor.errors import NotConvergedError

_PRIMAL, _DUAL = 4, 1  # HiGHS's simplex strategies
TOLERANCE = 1e-9


class Program:
    """lower ≤ A x ≤ upper, with x ≥ `least`. Callers scale it to numbers near 1."""

    def __init__(
        self, A: Matrix, lower: Floats, upper: Floats, least: Floats | None = None
    ) -> None:
        import highspy

        self._status, self._highs = highspy.HighsModelStatus, highspy.Highs()
        for name, value in {
            "output_flag": False,
            "presolve": "off",
            "solver": "simplex",
            "parallel": "off",
            "primal_feasibility_tolerance": TOLERANCE,
            "dual_feasibility_tolerance": TOLERANCE,
            "small_matrix_value": 1e-12,
        }.items():
            self._highs.setOptionValue(name, value)
        rows, size = scipy.sparse.csr_array(A), A.shape[1]
        self._columns, free = np.arange(size, dtype=np.int32), np.full(size, np.inf)
        self._highs.addVars(size, -free if least is None else least, free)
        pattern = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._highs.addRows(len(lower), lower, upper, rows.nnz, *pattern, rows.data)
        self._feasible = False

    def limit(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(row, lower, upper)
        self._feasible = False

    def minimum(self, cost: Floats) -> float:
        """It is −∞ if there is no bound, and +∞ if there is no solution."""
        highs, status = self._highs, self._status
        highs.changeColsCost(len(cost), self._columns, cost)
        # A new cost leaves the basis feasible, and new limits leave it optimal.
        for strategy in (_PRIMAL, _DUAL) if self._feasible else (_DUAL, _PRIMAL):
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            outcome = highs.getModelStatus()
            if outcome in (status.kOptimal, status.kUnbounded, status.kInfeasible):
                self._feasible = outcome != status.kInfeasible
                if outcome == status.kOptimal:
                    return float(highs.getObjectiveValue())
                return -np.inf if self._feasible else np.inf
            highs.clearSolver()
        raise NotConvergedError(f"a linear program failed: {highs.modelStatusToString(outcome)}")

    def solution(self) -> tuple[Floats, Floats]:
        """The last x, and the dual value of each row."""
        found: Any = self._highs.getSolution()
        return np.array(found.col_value), np.array(found.row_dual)
