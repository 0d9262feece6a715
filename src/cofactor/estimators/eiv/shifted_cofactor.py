"""The cofactor formulas of total least squares that rest on the shifted normal matrix.

With N = Aᵀ P A, H = N − Ω Q₀ and s = zᵀ Q₀ z for z = [x, −1], Kupferer's is s H⁻¹ and Schaffrin's
H⁻¹ N H⁻¹ (Popović 2016, eq. 3.14 and 3.33). Constraints Z x = z with the covariance Q_c border H:

    ⎡ G    L ⎤   ⎡ H   Zᵀ       ⎤⁻¹
    ⎣ Lᵀ   · ⎦ = ⎣ Z   −Q_c / s ⎦

The two are then s G, and G N G + L Q_c Lᵀ (eq. 3.75). The thesis prints that corner with a plus,
which its own normal equations (3.73) do not have, and with which a constraint would add variance.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Floats, Matrix, reciprocals
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.estimators.blame import open_unknowns
from cofactor.estimators.eiv.rayleigh import SeparableProblem
from cofactor.linalg.dense.qr import DenseQR
from cofactor.linalg.matrices import dense, diagonal_matrix, identity, stack_rows
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.symmetric import Explicit, LowRank, Sandwich, Scaled, Sum, SymmetricMatrix
from cofactor.stochastic.stacked import stack

# Relative to the largest eigenvalue of the constraints' correlations. Those that repeat others give
# a zero, which the inverse of H may have left with half of the digits.
_REPEATED_UP_TO = 1e-9


class _Normals(NamedTuple):
    """N and H⁻¹ for unknowns y with x = `to_x` y."""

    N: SymmetricMatrix
    H_inverse: SymmetricMatrix
    to_x: Matrix


def shifted_cofactor(
    problem: SeparableProblem, adjusted: Adjusted, constraints: Constraints, sandwiched: bool
) -> SymmetricMatrix:
    """Schaffrin's if `sandwiched`, and otherwise Kupferer's."""
    if adjusted.defect:
        raise _lacking_rank(adjusted.null_space.vectors, adjusted.null_space.scale)
    a, _, s = problem.corrections(adjusted.x)
    omega = s * float(a @ problem.row_cov._weights() @ a)  # without the constraints' share
    N, G, to_x = _sparse_normals(problem, omega) or _dense_normals(problem, omega)

    rows = ConstraintRows(constraints, adjusted.x)
    if not len(rows.values):
        return Sandwich(to_x, _SymmetricSandwich(G, N) if sandwiched else Scaled(s, G))
    Z = dense(stack_rows(rows.jacobians(adjusted.x)) @ to_x)
    Q_c = stack(rows.covariances)
    response = G @ Z.T
    L = response @ _generalised_inverse(Z @ response + Q_c.toarray() / s)
    G = Sum(G, LowRank(L, response), -1.0)
    if sandwiched:
        return Sandwich(to_x, Sum(_SymmetricSandwich(G, N), Sandwich(L, Q_c)))
    return Sandwich(to_x, Scaled(s, G))


def _dense_normals(problem: SeparableProblem, omega: float) -> _Normals:
    """In the unknowns for which N is the identity, so that the condition is not squared."""
    A = dense(problem.A)
    n, u = A.shape
    qr = DenseQR(problem.row_cov._whiten(A), np.zeros(n))
    if qr.null_space.size:
        raise _lacking_rank(qr.null_space, qr.scale)
    Q0 = dense(problem.column_cov._stored())[:u, :u]
    H = np.eye(u) - omega * qr.root.T @ Q0 @ qr.root
    return _Normals(Explicit(np.eye(u)), Explicit(scipy.linalg.inv(H)), qr.root)


def _sparse_normals(problem: SeparableProblem, omega: float) -> _Normals | None:
    """For a sparse A, which has diagonal P and Q₀; None if constraints have made H indefinite."""
    A = problem.A
    if isinstance(A, np.ndarray):
        return None
    u = A.shape[1]
    P = diagonal_matrix(1 / problem.row_cov._diagonal())
    _, lower = NormalProduct(A, P)(A, P)
    factor = SparseFactor(lower)
    if factor.factorise_shifted(lower.data, -omega * problem.column_cov._diagonal()[:u]) is None:
        return None
    return _Normals(Sandwich(A.T, Explicit(P)), SparseInverse(factor), identity(u))


def _generalised_inverse(S: Floats) -> Floats:
    units = np.sqrt(reciprocals(np.abs(S.diagonal())))
    scales = np.outer(units, units)
    return scales * np.linalg.pinv(scales * S, _REPEATED_UP_TO, hermitian=True)


def _lacking_rank(null_vectors: Matrix, scale: Floats) -> NotDeterminedError:
    return NotDeterminedError(
        "this cofactor formula needs an A of full rank", unknowns=open_unknowns(null_vectors, scale)
    )


class _SymmetricSandwich(SymmetricMatrix):
    """outer · inner · outer, where both are known only by their products."""

    def __init__(self, outer: SymmetricMatrix, inner: SymmetricMatrix) -> None:
        super().__init__(outer.shape[0])
        self._outer = outer
        self._inner = inner

    def _times(self, matrix: Floats) -> Floats:
        return self._outer._times(self._inner._times(self._outer._times(matrix)))
