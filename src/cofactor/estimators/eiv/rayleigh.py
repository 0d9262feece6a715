"""Total least squares by iteration, for errors in all entries of a matrix that may be sparse.

With z = [x, −1] and the misclosures w = l − A x, the sum of squares is the Rayleigh quotient

    Ω = wᵀ P w / s,        s = zᵀ Q₀ z,

and the corrections to [A l] have rank one: V = w zᵀ Q₀ / s. So the adjusted design is A + a bᵀ. It
stays sparse by an auxiliary unknown, which has the column a, and which an exact row ties to bᵀ dx.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Matrix
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.control import Control
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.nonlinear.strategies import AndersonAcceleration, Move, Strategy
from cofactor.engine.parameters import Blocks, Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError, UnsolvedError
from cofactor.estimators.eiv.bilinear import LARGEST_COEFFICIENT, Rows, Table
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.rules import corrected
from cofactor.estimators.eiv.start import least_squares
from cofactor.estimators.lanczos import largest_eigenvalue
from cofactor.linalg.matrices import assemble, entries, row_lengths
from cofactor.linalg.sparse.parts import semidefinite_root
from cofactor.linalg.symmetric import Sandwich
from cofactor.stochastic import Covariance, Diagonal, Kronecker
from cofactor.stochastic.stacked import stack

if TYPE_CHECKING:
    from cofactor.linalg.operator import Operator

_NO_SOLUTION = (
    "no single total least-squares solution exists: the columns of A come as close to dependence "
    "as l comes to their span"
)

# The bound on Ω is an eigenvalue. For up to so many unknowns the whole matrix takes no more solves
# than Lanczos's method may, and is exact.
_WHOLE_MATRIX_UP_TO = 100
_BOUND_TOLERANCE = 1e-8  # relative; half of the digits, which normal equations may leave
_AT_THE_BOUND = 1e-7  # ten times that: an Ω so near the bound cannot be told from it

# A null vector of A may move a column with errors by this share, which is still its own rounding.
_NULL_VECTOR_ERROR = 1e-7


class RankOne(NamedTuple):
    """The corrections V_A = a bᵀ at some x, and the denominator s of the quotient there."""

    a: Floats
    b: Floats
    s: float

    def as_operator(self) -> "Operator":
        """V_A, without forming it."""
        # This is imported only when needed, since it loads SciPy's iterative solvers.
        from cofactor.linalg.operator import Operator

        a, b, _ = self
        return Operator(
            (len(a), len(b)), lambda M: np.outer(a, b @ M), lambda M: np.outer(b, a @ M)
        )


class SeparableProblem(NamedTuple):
    """A and l, where vec([A l]) has the covariance Q₀ ⊗ P⁻¹.

    Attributes
    ----------
    row_cov, column_cov : P⁻¹ and Q₀
    table, errors : the same as observations with their covariance, for the statistics
    """

    A: Matrix
    l: Floats
    row_cov: Covariance
    column_cov: Covariance
    table: Table
    errors: Errors

    def corrections(self, x: Floats) -> RankOne:
        """The least corrections to A for these unknowns."""
        z = np.append(x, -1.0)
        Q0_z = self.column_cov @ z
        s = float(z @ Q0_z)
        return RankOne(a=(self.l - self.A @ x) / s, b=Q0_z[:-1], s=s)


def newton_tls(problem: SeparableProblem, constraints: Constraints, control: Control) -> Adjusted:
    """Minimise the quotient, starting from least squares."""
    table = problem.table
    u = problem.A.shape[1]
    constraint_rows = ConstraintRows(constraints, np.zeros(u))
    A_and_l = np.column_stack(table.parts) if isinstance(table, Rows) else table.table
    start = least_squares(A_and_l, problem.row_cov, constraint_rows)
    # The bound is known only under the constraints that the start has met.
    all_are_met = constraint_rows.fixed_linear().shape[0] == len(constraint_rows.values)
    bound = _bound(start, problem.column_cov) if all_are_met else None

    model = _QuotientModel(problem, start.x, bound)
    try:
        adjusted = Adjustment(model, model.parameters.start(), constraints, control=control).run()
    except UnsolvedError as error:
        # The caller does not know of the auxiliary unknown.
        error.unknowns = tuple(unknown for unknown in error.unknowns if unknown < u)
        if error.last_iterate is not None:
            error.last_iterate = error.last_iterate[:u]
        if bound is None or model.least_omega < bound:
            raise
        raise NotDeterminedError(_NO_SOLUTION, last_iterate=error.last_iterate) from None
    if bound is not None and adjusted.omega >= (1 - _AT_THE_BOUND) * bound:
        raise NotDeterminedError(_NO_SOLUTION, last_iterate=adjusted.x)

    # A rank defect gets the solution of least norm, and not the one nearest to the start.
    about_zero = adjusted.null_space._replace(origin=np.zeros(u))
    return adjusted._replace(null_space=about_zero).in_datum(None)


def _bound(start: Solution, column_cov: Covariance) -> float:
    """The least of the quotient for A alone. A single solution exists if Ω gets below it.

    That is the condition of Golub and Van Loan (1980). With the cofactors Q_x of least squares, and
    S Sᵀ for the part of Q₀ that belongs to A, it is 1 over the largest eigenvalue of Sᵀ Q_x S.
    """
    u = len(start.x)
    S = semidefinite_root(column_cov._stored()[:u][:, :u])
    magnitudes: Matrix = np.abs(S) if isinstance(S, np.ndarray) else abs(S)
    errors_in_null_space = row_lengths(S.T @ start.null_space).max()
    if errors_in_null_space > _NULL_VECTOR_ERROR * (magnitudes.T @ start.scale).max():
        raise NotDeterminedError(_NO_SOLUTION)  # the bound is zero
    if not magnitudes.sum():
        return np.inf  # A is exact

    product = Sandwich(S.T, start.cofactor)
    if u <= _WHOLE_MATRIX_UP_TO:
        largest = float(np.linalg.eigvalsh(product.toarray())[-1])
    else:
        largest = largest_eigenvalue(product.__matmul__, u, _BOUND_TOLERANCE)
    return 1 / largest if largest > 0 else np.inf


class _QuotientModel(Model):
    """The quotient as a sum of squares in x and the auxiliary unknown.

    Attributes
    ----------
    bound : the sum of squares below which Newton's matrix is positive definite, if that is known
    least_omega : the least sum of squares so far
    """

    def __init__(self, problem: SeparableProblem, x0: Floats, bound: float | None) -> None:
        self.problem = problem
        self.bound = bound
        self.least_omega = np.inf
        auxiliary = Blocks("auxiliary unknown", np.zeros((1, 1)), auxiliary=True)
        self.parameters = Parameters(vector_blocks(x0), auxiliary)

    def strategies(self) -> Sequence[Strategy]:
        return [_Newton(self.bound)]

    def linearise(self, x: Floats, state: object) -> Linearisation | None:
        if not np.abs(x).max() < LARGEST_COEFFICIENT:
            return None
        linearisation = _QuotientLinearisation(self.problem, x[: self.parameters.visible])
        self.least_omega = min(self.least_omega, linearisation.omega)
        return linearisation

    def describe_row(self, row: int) -> str:
        return f"row {row}"


class _QuotientLinearisation(Linearisation):
    """The rows below, for the step dx and that of the auxiliary unknown, dy.

    A dx + a dy ≈ w        with the covariance s P⁻¹, whose weights are W
    bᵀ dx − dy = 0         exactly
    """

    def __init__(self, problem: SeparableProblem, x: Floats) -> None:
        self._problem = problem
        self._x = x
        self._corrections = problem.corrections(x)
        a, _, s = self._corrections
        w = a * s
        cov = _times(s, problem.row_cov)
        self._W = cov._weights()
        self.omega = float(w @ self._W @ w)
        self.l = np.append(w, 0.0)
        self.cov = stack([cov, Diagonal([0.0])])

    def design(self) -> Design:
        A = self._problem.A
        a, b, _ = self._corrections
        tie = np.append(b, -1.0)
        if isinstance(A, np.ndarray):
            return Design(np.block([[A, a[:, None]], [tie]]))
        n, u = A.shape
        last_column = np.arange(n), np.full(n, u), a
        last_row = np.full(u + 1, n), np.arange(u + 1), tie
        return Design(assemble([entries(A), last_column, last_row], (n + 1, u + 1)))

    def magnitudes(self) -> Floats:
        return np.append(np.abs(self._problem.l), 0.0)

    def newton_step(self, solution: Solution, dx: Floats) -> Floats:
        """The step for Newton's matrix H = Aᵀ W A − Ω Q₀ / s (Popović 2016, eq. 3.31).

        The engine's dx is for N = (A + a bᵀ)ᵀ W (A + a bᵀ). With p = Aᵀ W a, the difference is

            H − N = −Ω Q₀ / s − p bᵀ − b pᵀ − (aᵀ W a) b bᵀ.
        """
        a, b, s = self._corrections
        u = len(b)
        p = self._W @ a @ self._problem.A
        aWa = a @ self._W @ a

        def excess(step: Floats) -> Floats:
            d = step[:u]
            Q0_d = (self._problem.column_cov @ np.append(d, 0.0))[:u]
            product = -self.omega / s * Q0_d - p * (b @ d) - b * (p @ d + aWa * (b @ d))
            return np.append(product, 0.0)

        return corrected(solution, dx, excess)

    def observations(self, solution: Solution) -> Observations:
        table = self._problem.table
        B = table.B(np.append(self._x, -1.0))
        conditions, observations = B.shape
        B.resize(conditions + 1, observations)  # no observation enters the exact row
        return _WithTie(table.shape, self._problem.errors.matrix, solution, B)


class _WithTie(Observations):
    """Observations whose last condition ties the auxiliary unknown, and is not the caller's."""

    @property
    def _to_conditions(self) -> Matrix:
        return super()._to_conditions[:-1]


class _Newton(AndersonAcceleration):
    """Newton's step where Ω is below the `bound`, which makes it safe, and Anderson's elsewhere."""

    def __init__(self, bound: float | None) -> None:
        super().__init__()
        self._bound = bound

    def propose_step(self, move: Move) -> Floats | None:
        linearisation = move.system.linearisation
        assert isinstance(linearisation, _QuotientLinearisation)
        if self._bound is None or linearisation.omega >= self._bound:
            return super().propose_step(move)
        return linearisation.newton_step(move.solution, move.step.dx)


def _times(factor: float, cov: Covariance) -> Covariance:
    """A multiple of a covariance, which shares the factorisation of a full one."""
    if isinstance(cov, Diagonal):
        return Diagonal(factor * cov._diagonal())
    return Kronecker([[factor]], cov)
