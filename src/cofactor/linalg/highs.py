"""Linear programs on HiGHS. One model serves many objectives, each from the basis before."""

import contextlib
import contextvars
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix
from cofactor.errors import NotConvergedError

# HiGHS's codes for its simplex strategies.
_DUAL = 1
_PRIMAL = 4

# By how much a row, or a reduced cost, may be violated. It is a hundredth of HiGHS's default, which
# a program that is scaled to numbers near 1 can afford.
_TOLERANCE = 1e-9

_OPTIONS = {
    "output_flag": False,
    # The simplex method on the program as it is given leaves a basis for the next objective.
    "solver": "simplex",
    "presolve": "off",
    "parallel": "off",
    "threads": 1,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,  # HiGHS drops entries up to this, and allows no lower limit
}

_thread = contextvars.ContextVar[ThreadPoolExecutor | None]("solver thread", default=None)


@contextlib.contextmanager
def solver_thread() -> Iterator[ThreadPoolExecutor]:
    """A thread for HiGHS to run in. Blocks within this one share it, which saves starting others.

    A thread's first run fixes the size of its HiGHS scheduler, and any later run that asks for
    another size fails. The caller's thread must stay free to make that choice.
    """
    if outer := _thread.get():
        yield outer
        return
    with ThreadPoolExecutor(1, thread_name_prefix="cofactor") as thread:
        token = _thread.set(thread)
        try:
            yield thread
        finally:
            _thread.reset(token)


class Optimum(NamedTuple):
    """The solution of a linear program."""

    x: Floats
    duals: Floats  # of each row: the derivative of the minimum by the limit that it meets


class Program:
    """The constraints lower ≤ A x ≤ upper and x ≥ `least`, under which costs are minimised.

    The solver's tolerances are absolute, so callers scale the program to numbers near 1.
    """

    def __init__(
        self, A: Matrix, lower: Floats, upper: Floats, least: Floats | None = None
    ) -> None:
        import highspy

        self._status = highspy.HighsModelStatus
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        size = A.shape[1]
        self._columns = np.arange(size, dtype=np.int32)
        infinite = np.full(size, np.inf)
        self._highs.addVars(size, -infinite if least is None else least, infinite)
        rows = scipy.sparse.csr_array(A)
        starts = rows.indptr[:-1].astype(np.int32)
        columns = rows.indices.astype(np.int32)
        self._highs.addRows(len(lower), lower, upper, rows.nnz, starts, columns, rows.data)
        self._feasible = False  # whether the basis is known to meet all limits

    def limit(self, row: int, lower: float, upper: float) -> None:
        """Give a row other limits."""
        self._highs.changeRowBounds(row, lower, upper)
        self._feasible = False

    def minimum(self, cost: Floats) -> float:
        """The least value of costᵀ x: −∞ if there is no bound, and +∞ if there is no solution."""
        highs = self._highs
        status = self._status
        highs.changeColsCost(len(cost), self._columns, cost)
        # A new cost leaves the basis feasible, which suits the primal method, and new limits leave
        # it optimal, which suits the dual one. If that method fails, the other starts afresh.
        strategies = (_PRIMAL, _DUAL) if self._feasible else (_DUAL, _PRIMAL)
        for strategy in strategies:
            highs.setOptionValue("simplex_strategy", strategy)
            with solver_thread() as thread:
                thread.submit(highs.run).result()
            outcome = highs.getModelStatus()
            if outcome in (status.kOptimal, status.kUnbounded, status.kInfeasible):
                self._feasible = outcome != status.kInfeasible
                if outcome == status.kOptimal:
                    return float(highs.getObjectiveValue())
                return -np.inf if self._feasible else np.inf
            highs.clearSolver()
        raise NotConvergedError(f"a linear program failed: {highs.modelStatusToString(outcome)}")

    def solution(self) -> Optimum:
        """Where the last `minimum` was reached."""
        found = self._highs.getSolution()
        return Optimum(np.array(found.col_value), np.array(found.row_dual))
