"""A linear model that keeps its analysis and its factor, to be solved again and again."""

import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_vector, real_array, require_finite
from cofactor.compiled.threads import spans
from cofactor.engine.constraints import ConstraintRows, Constraints, row_names
from cofactor.engine.datum import Datum, NullSpace, STransformation
from cofactor.engine.linear.accuracy import warn_of_doubts
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import adjusted_linear
from cofactor.engine.results.result import Result
from cofactor.errors import InputError, prefixing
from cofactor.estimators.arguments import design_matrix
from cofactor.linalg.matrices import stack_rows
from cofactor.linalg.sparse.product import absolute_product
from cofactor.memory import require_dense
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.stacked import stack

# Right-hand sides are solved for in blocks of 128 MiB, which bounds the memory of their residuals.
_ENTRIES_AT_ONCE = 1 << 24


class _Factorised(NamedTuple):
    """The solution for l = 0, and the S-transformation to the datum if there is a rank defect."""

    solution: Solution
    to_datum: STransformation | None


class PreparedModel:
    """The model l + v = A x of `gauss_markov`, factorised once for any number of l.

    Its answers are those of `gauss_markov`. Threads may share it, and take turns. A pickled copy
    factorises again when it is first used.

    Parameters
    ----------
    A, sigma, cov, weights, datum : as for `gauss_markov`
    constraints : as for `gauss_markov`, but only linear ones

    Examples
    --------
    >>> import cofactor as cf
    >>> model = cf.PreparedModel([[1, 0], [1, 1], [1, 2], [1, 3]], sigma=0.1)
    >>> model.solve([0.1, 0.9, 2.1, 2.9]).round(3)
    array([0.06, 0.96])
    >>> model.update(sigma=[0.1, 0.1, 0.1, 10.0])
    >>> model.adjust([0.1, 0.9, 2.1, 2.9]).std_apriori.round(3)
    array([0.091, 0.071])
    """

    def __init__(
        self,
        A: Any,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        weights: Any = None,
        constraints: Constraints = None,
        datum: Datum | None = None,
    ) -> None:
        matrix = design_matrix(A)
        self._shape = n, u = matrix.shape
        self._constraints = ConstraintRows(constraints, np.zeros(u))
        if not self._constraints.linear:
            raise InputError("a prepared model takes only constraints that are given as matrices")
        self._datum = datum
        self._A = self._with_constraints(matrix)
        self._cov = as_covariance(sigma, cov, (n,), weights=weights)
        self._start_afresh()
        self._replace(self._A, self._cov)

    def solve(self, l: ArrayLike) -> Floats:
        """The estimates alone: x for l (n,), or a column of x for each column of l (n, k)."""
        n, u = self._shape
        observed = real_array(l, "l")
        if observed.ndim not in (1, 2) or len(observed) != n:
            raise InputError(f"l must have shape ({n},) or ({n}, k), but has {observed.shape}")
        require_finite(observed, "l")
        L = observed[:, None] if observed.ndim == 1 else observed
        require_dense(u, L.shape[1])
        X = np.empty((u, L.shape[1]))
        with self._lock, np.errstate(over="ignore", invalid="ignore"):
            for start, stop in spans(L.shape[1], max(1, _ENTRIES_AT_ONCE // n)):
                X[:, start:stop] = self._solve_columns(L[:, start:stop], start)
        if not np.isfinite(X).all():
            raise InputError("the solution overflows; rescale the model")
        return X[:, 0] if observed.ndim == 1 else X

    def adjust(self, l: ArrayLike) -> Result:
        """The whole result for l (n,). It stays valid after an `update`.

        Cofactors and redundancy numbers do not depend on l, and results share their computation.
        """
        n, _ = self._shape
        observed = finite_vector(l, "l")
        if len(observed) != n:
            raise InputError(f"A has {n} rows, but l has {len(observed)} entries")
        rows = np.concatenate([observed, self._constraints.values])
        with self._lock, np.errstate(over="ignore", invalid="ignore"):
            solution = self._factorised.solution.for_observations(rows)
            self._factor_is_lent = True
            if solution.exact:
                self._require_consistent(rows, solution.x)
            return Result(adjusted_linear(Observations((n,), self._cov, solution), self._datum))

    def update(
        self, A: Any = None, *, sigma: ArrayLike | None = None, cov: Any = None, weights: Any = None
    ) -> None:
        """Take new values of A, a new precision of l, or both. What is left out stays.

        A sparse model keeps its ordering and analysis as long as the same entries are stored, zeros
        included. After an error the model is as it was.
        """
        matrix = None if A is None else design_matrix(A)
        if matrix is not None and matrix.shape != self._shape:
            raise InputError(f"A has shape {matrix.shape}, but the model has {self._shape}")
        covariance = None
        if not (sigma is None and cov is None and weights is None):
            covariance = as_covariance(sigma, cov, self._shape[:1], weights=weights)
        with self._lock:
            self._replace(
                self._A if matrix is None else self._with_constraints(matrix),
                self._cov if covariance is None else covariance,
            )

    def __repr__(self) -> str:
        return "<PreparedModel of {} observations and {} unknowns>".format(*self._shape)

    def __getstate__(self) -> dict[str, Any]:
        kept = "_shape", "_constraints", "_datum", "_A", "_cov"
        with self._lock:
            return {name: self.__dict__[name] for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._lock = threading.Lock()
        self._step = Step(reusable=True)
        self._kept: _Factorised | None = None
        self._factor_is_lent = False  # to a result, which may still need it

    def _with_constraints(self, A: Matrix) -> Matrix:
        return stack_rows([A, *self._constraints.jacobians(np.zeros(A.shape[1]))])

    @property
    def _factorised(self) -> _Factorised:
        if self._kept is None:
            self._kept = self._factorise(self._A, self._cov)
        return self._kept

    def _replace(self, A: Matrix, cov: Covariance) -> None:
        """Factorise in place of the old factor. If that fails, the old one is made again later."""
        self._kept = None
        if self._factor_is_lent:
            self._step.leave_factor()
            self._factor_is_lent = False
        self._kept = self._factorise(A, cov)
        self._A = A
        self._cov = cov

    def _factorise(self, A: Matrix, cov: Covariance) -> _Factorised:
        cov_of_rows = stack([cov, *self._constraints.covariances])
        solution = self._step(A, np.zeros(A.shape[0]), cov_of_rows)
        warn_of_doubts(solution)
        if self._datum is None and not solution.defect:
            return _Factorised(solution, None)
        null_space = NullSpace(solution.null_space, solution.scale, np.zeros(A.shape[1]))
        return _Factorised(solution, STransformation(self._datum, null_space))

    def _solve_columns(self, L: Floats, first: int) -> Floats:
        """x for the columns of the caller's l from the `first` on."""
        solution, to_datum = self._factorised
        rows = np.ascontiguousarray(L, np.float64)
        if len(values := self._constraints.values):
            rows = np.vstack([rows, np.tile(values[:, None], L.shape[1])])
        X = solution.solutions(rows)
        if solution.exact and len(solution.exact.independent) < solution.exact.count:
            for column, (l, x) in enumerate(zip(rows.T, X.T, strict=True), first):
                with prefixing(f"in column {column} of l,"):
                    self._require_consistent(l, x)
        return X if to_datum is None else to_datum(X)

    def _require_consistent(self, l: Floats, x: Floats) -> None:
        """Refuse exact rows that contradict one another."""
        exact = self._factorised.solution.exact
        assert exact is not None
        sizes = np.abs(l) + absolute_product(self._A, np.ascontiguousarray(x))
        names = row_names(self._shape[0], "l[{}]".format)
        exact.require_consistent(self._A @ x - l, sizes, names)
