"""Total least squares by iteration, for errors in all entries of a matrix that may be sparse.

The sum of squares is the quotient wᵀ P w / zᵀ Q₀ z, and the corrections have rank one: V = w zᵀ Q₀
over that denominator. So the adjusted design is A + a bᵀ. It stays sparse by one more unknown,
which has the column a, and which an exact row ties to bᵀ dx.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.nonlinear.strategies import AndersonAcceleration, Move, Strategy
from cofactor.engine.parameters import Blocks, Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotConvergedError, NotDeterminedError
from cofactor.estimators.eiv.bilinear import Entries, Rows
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.rules import corrected
from cofactor.estimators.eiv.start import least_squares
from cofactor.linalg.dense.qr import triangle_of
from cofactor.linalg.matrices import assemble, dense, diagonal_matrix, entries
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.symmetric import Explicit, Sandwich, Scaled, SymmetricMatrix
from cofactor.stochastic import Covariance, Diagonal, Kronecker
from cofactor.stochastic.stacked import stack

_NO_SOLUTION = (
    "no single total least-squares solution exists: the columns of A come as close to dependence "
    "as l comes to their span"
)


def newton_tls(
    table: Rows | Entries,
    errors: Errors,
    A: Matrix,
    l: Floats,
    rows: Covariance,
    columns: Covariance,
    constraints: Constraints,
    max_iterations: int,
) -> TotalResult:
    """Start from least squares. `rows` and `columns` are the covariances P⁻¹ and Q₀."""
    u = A.shape[1]
    given = ConstraintRows(constraints, np.zeros(u))
    start = least_squares(np.c_[A, l] if isinstance(table, Rows) else table.table, rows, given)
    model = _Quotient(table, errors, A, l, rows, columns)
    if given.fixed_linear().shape[0] == len(given.values):
        model.bound = _bound(start, columns)
    try:
        found = Adjustment(model, np.append(start.x, 0.0), constraints).run(max_iterations)
    except (NotConvergedError, NotDeterminedError):
        if model.bound is None or model.least < model.bound:
            raise
        raise NotDeterminedError(_NO_SOLUTION) from None
    if model.bound is not None and found.omega >= (1 - 1e-7) * model.bound:
        raise NotDeterminedError(_NO_SOLUTION)
    found = found._replace(null_space=found.null_space._replace(origin=np.zeros(u))).in_datum(None)
    return _RankOne(found, table, model.factors(found.x)[:2])


def _bound(start: Solution, columns: Covariance) -> float:
    """The least of the quotient for A alone. A single solution exists if one with l is below it."""
    u = len(start.x)
    root = columns._stored()[:u][:, :u]
    if isinstance(root, np.ndarray):
        values, vectors = np.linalg.eigh(root)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
    else:
        root = root.sqrt()
    if (
        np.abs(root.T @ start.null_space).max(initial=0.0)
        > 1e-7 * (abs(root).T @ start.scale).max()
    ):
        raise NotDeterminedError(_NO_SOLUTION)
    spread = Sandwich(root.T, start.cofactor)
    if u <= 100 or not abs(root).sum():
        largest = np.linalg.eigvalsh(spread.toarray())[-1] if u <= 100 else 0.0
    else:
        operator = scipy.sparse.linalg.LinearOperator(spread.shape, spread.__matmul__, dtype=float)
        v0 = np.random.default_rng(0).standard_normal(u)
        largest = scipy.sparse.linalg.eigsh(operator, 1, v0=v0, tol=1e-8)[0][0]
    return float(1 / largest) if largest > 0 else np.inf


class _RankOne(TotalResult):
    def __init__(
        self, adjusted: Adjusted, table: Rows | Entries, factors: tuple[Floats, Floats]
    ) -> None:
        super().__init__(adjusted, table)
        self._factors = factors

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self._table, self._factors)

    @property
    def residuals_A(self) -> Any:
        if isinstance(self._table, Rows):
            return super().residuals_A
        from cofactor.linalg.operator import Operator

        a, b = self._factors
        return Operator(
            (len(a), len(b)), lambda M: np.outer(a, b @ M), lambda M: np.outer(b, a @ M)
        )


class _Quotient(Model):
    """The unknowns are x and the auxiliary one.

    Attributes
    ----------
    bound : the sum of squares below which Newton's matrix is positive definite, if that is known
    least : the least sum of squares so far
    """

    def __init__(
        self,
        table: Rows | Entries,
        errors: Errors,
        A: Matrix,
        l: Floats,
        rows: Covariance,
        columns: Covariance,
    ) -> None:
        self.table, self.errors, self.A, self.l = table, errors, A, l
        self.rows, self.columns = rows, columns
        self.bound: float | None = None
        self.least = np.inf
        tie = Blocks("auxiliary unknown", np.zeros((1, 1)), auxiliary=True)
        self.parameters = Parameters(vector_blocks(np.zeros(A.shape[1])), tie)

    def strategies(self) -> Sequence[Strategy]:
        return [_Newton()]

    def factors(self, x: Floats) -> tuple[Floats, Floats, float]:
        """a and b of V_A = a bᵀ, and the denominator."""
        z = np.append(x, -1.0)
        b = self.columns @ z
        return (self.l - self.A @ x) / (z @ b), b[:-1], float(z @ b)

    def linearise(self, x: Floats, state: Any) -> Linearisation | None:
        return _Near(self, x) if np.abs(x).max() < 1e100 else None

    def describe_row(self, row: int) -> str:
        return f"row {row}"


class _Newton(AndersonAcceleration):
    """Newton's step where its matrix is known to be positive definite, and Anderson's elsewhere."""

    def propose_step(self, move: Move) -> Floats | None:
        linearisation = move.system.linearisation
        assert isinstance(linearisation, _Near)
        dx = linearisation.newton_step(move.solution, move.step.dx)
        return super().propose_step(move) if dx is None else dx


class _Near(Linearisation):
    def __init__(self, model: _Quotient, x: Floats) -> None:
        self._model, self._x = model, x
        self._a, self._b, size = model.factors(x[:-1])
        rows, w = model.rows, self._a * size
        scaled = (
            Diagonal(size * rows._diagonal())
            if isinstance(rows, Diagonal)
            else Kronecker([[size]], rows)
        )
        self.l, self.cov = np.append(w, 0.0), stack([scaled, Diagonal([0.0])])
        self._W = scaled._weights()
        self._omega, self._size = float(w @ self._W @ w), size
        model.least = min(model.least, self._omega)

    def design(self) -> Design:
        A, (n, u) = self._model.A, self._model.A.shape
        if isinstance(A, np.ndarray):
            return Design(np.block([[A, self._a[:, None]], [self._b, -1.0]]))
        column = np.arange(n), np.full(n, u), self._a
        tie = np.full(u + 1, n), np.arange(u + 1), np.append(self._b, -1.0)
        return Design(assemble([entries(A), column, tie], (n + 1, u + 1)))

    def magnitudes(self) -> Floats:
        return np.append(np.abs(self._model.l), 0.0)

    def newton_step(self, solution: Solution, dx: Floats) -> Floats | None:
        """Newton's step has the matrix Aᵀ W A − Ω Q₀ / zᵀ Q₀ z (Popović 2016, eq. 3.31)."""
        model, u = self._model, self._model.A.shape[1]
        if model.bound is None or self._omega >= model.bound:
            return None
        pull, weight = self._W @ self._a @ model.A, self._a @ self._W @ self._a

        def excess(d: Floats) -> Floats:
            d, b = d[:u], self._b
            shift = self._omega / self._size * (model.columns @ np.append(d, 0.0))[:u]
            return np.append(-shift - pull * (b @ d) - b * (pull @ d + weight * (b @ d)), 0.0)

        return corrected(solution, dx, excess)

    def observations(self, solution: Solution) -> Observations:
        table = self._model.table
        B = table.B(np.append(self._x[:-1], -1.0))
        B.resize(B.shape[0] + 1, B.shape[1])
        return Observations(table.shape, self._model.errors.matrix, solution, B)


def shifted_cofactor(
    A: Matrix, rows: Covariance, columns: Covariance, result: TotalResult, sandwiched: bool
) -> SymmetricMatrix:
    """s H⁻¹, or H⁻¹ N H⁻¹ (Popović 2016, eq. 3.14 and 3.33)."""
    if result.defect:
        raise NotDeterminedError("this cofactor formula needs an A of full rank")
    u, z = A.shape[1], np.append(result.x, -1.0)
    size = float(z @ columns @ z)
    if isinstance(A, np.ndarray):
        # With N = Rᵀ R, H⁻¹ is R⁻¹ (I − Ω R⁻ᵀ Q₀ R⁻¹)⁻¹ R⁻ᵀ, which does not square the condition.
        root = np.linalg.inv(triangle_of(rows._whiten(A)))
        core = np.linalg.inv(
            np.eye(u) - result.omega * root.T @ dense(columns._stored())[:u, :u] @ root
        )
        return Sandwich(root, Explicit(core @ core if sandwiched else size * core))
    P = diagonal_matrix(1 / rows._diagonal())
    lower = NormalProduct(A, P)(A, P)[1]
    lower.data[lower.indptr[:-1]] -= result.omega * columns._diagonal()[:u]
    inverse = SparseInverse(SparseFactor.of(lower))
    return _Between(inverse, Sandwich(A.T, Explicit(P))) if sandwiched else Scaled(size, inverse)


class _Between(SymmetricMatrix):
    def __init__(self, outer: SymmetricMatrix, inner: SymmetricMatrix) -> None:
        super().__init__(outer.shape[0])
        self._outer, self._inner = outer, inner

    def _times(self, matrix: Floats) -> Floats:
        return self._outer._times(self._inner._times(self._outer._times(matrix)))
