"""Many small problems: their division among kernels and threads, and their result in columns."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices
from cofactor.compiled.threads import Workers, spans
from cofactor.display.tabular import Columns, Tables, Tabular
from cofactor.engine.results.result import Result
from cofactor.errors import (
    CofactorError,
    NotConvergedError,
    NotDeterminedError,
    collected_warnings,
)
from cofactor.estimators.small.fits import UNKNOWNS_UP_TO, Fits
from cofactor.memory import require_room

# Up to this condition, QR without refinement leaves the estimates and their cofactors ten digits.
_CONDITION_UP_TO = 1e6
# Of the tables of one task. That hides the cost of a call from Python, and stays in the cache.
_ENTRIES_PER_TASK = 1 << 16

_STATUS: dict[type[CofactorError], str] = {
    NotDeterminedError: "not determined",
    NotConvergedError: "not converged",
}
_STATUS_TYPE = "U14"  # holds the longest of them

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class BatchResult(Tabular):
    """Columns with a row for each problem. A row that failed holds NaN.

    For residuals and tests, give a problem to the single estimator.

    Attributes
    ----------
    status : "ok"; "doubtful" for a solution that a single call warns of; or for a failure
        "bad input", "not determined" or "not converged". A rank defect is "not determined".
    messages : by the number of each problem that is not "ok", why
    x, cofactor : (k, u) and (k, u, u)
    omega, dof, iterations : (k,), as for a `Result`
    """

    status: NDArray[np.str_]
    messages: dict[int, str]
    x: Floats
    cofactor: Floats
    omega: Floats
    dof: Indices
    iterations: Indices

    @property
    def sigma0(self) -> Floats:
        """(k,) the standard deviations of unit weight; NaN without redundancy."""
        return np.sqrt(self.omega / np.where(self.dof > 0, self.dof, np.nan))

    @property
    def std_apriori(self) -> Floats:
        """(k, u) the standard deviations that follow from the given errors alone."""
        return np.sqrt(np.maximum(self.cofactor.diagonal(axis1=1, axis2=2), 0.0))

    @property
    def std(self) -> Floats:
        """(k, u) the same times `sigma0`."""
        return self.sigma0[:, None] * self.std_apriori

    def _tables(self) -> Tables:
        return {"problems": self._columns}

    def _columns(self) -> Columns:
        count = len(self.x)
        columns = {"problem": np.arange(count), "status": self.status}
        columns |= {"dof": self.dof, "sigma0": self.sigma0}
        for prefix, values in ("", self.x), ("std_", self.std), ("std_apriori_", self.std_apriori):
            columns |= {f"{prefix}x{j}": column for j, column in enumerate(values.T)}
        return columns | {"message": [self.messages.get(row, "") for row in range(count)]}

    def __repr__(self) -> str:
        failed = int(np.isnan(self.omega).sum())
        return f"<{type(self).__name__} of {len(self.x)} problems, of which {failed} failed>"


class BatchColumns:
    """The columns of a batch while it is being solved."""

    def __init__(self, count: int, unknowns: int, dof: int) -> None:
        require_room((count, unknowns + 1, unknowns), "the cofactors of all problems")
        self.status = np.full(count, "ok", _STATUS_TYPE)
        self.messages: dict[int, str] = {}
        self.x = np.empty((count, unknowns))
        self.cofactor = np.empty((count, unknowns, unknowns))
        self.omega = np.empty(count)
        self.dof = np.full(count, dof)
        self.iterations = np.zeros(count, np.int64)

    def solve(
        self, compiled: Callable[[int, int], Fits] | None, alone: Callable[[int], Result], size: int
    ) -> None:
        """Run a kernel on all threads, and then the single estimator on what that has left.

        `compiled` takes the start and stop of some problems, each of whose tables has this `size`.
        """
        count, unknowns = self.x.shape
        is_solved = np.zeros(count, bool)

        def run(span: tuple[int, int]) -> None:
            assert compiled is not None
            rows = slice(*span)
            with np.errstate(all="ignore"):  # the rows of an unsolved problem hold anything
                fits = compiled(*span)
                np.matmul(fits.root, fits.root.transpose(0, 2, 1).copy(), out=self.cofactor[rows])
            self.x[rows] = fits.x
            self.omega[rows] = fits.omega
            self.iterations[rows] = fits.iterations
            is_solved[rows] = fits.condition <= _CONDITION_UP_TO

        if compiled is not None and unknowns <= UNKNOWNS_UP_TO:
            with Workers() as workers:
                workers.map(run, spans(count, max(1, _ENTRIES_PER_TASK // size)))
        left = np.flatnonzero(~is_solved).tolist()
        _log.debug("%d of %d problems are solved one by one", len(left), count)
        for row in left:
            self._solve_alone(row, alone)

    def fields(self) -> dict[str, Any]:
        """The arguments of a `BatchResult`."""
        return dict(vars(self))

    def _solve_alone(self, row: int, alone: Callable[[int], Result]) -> None:
        try:
            with collected_warnings() as doubts:
                result = alone(row)
            if result.defect:
                raise NotDeterminedError(f"the model has a rank defect of {result.defect}")
        except CofactorError as error:
            self.status[row] = _STATUS.get(type(error), "bad input")
            self.messages[row] = str(error)
            self.x[row] = self.cofactor[row] = self.omega[row] = np.nan
            self.dof[row] = self.iterations[row] = 0
            return
        self.x[row] = result.x
        self.cofactor[row] = result.cofactor.toarray()
        self.omega[row] = result.omega
        self.dof[row] = result.dof
        self.iterations[row] = result.iterations
        if doubts:
            self.status[row] = "doubtful"
            self.messages[row] = "; ".join(doubts)
