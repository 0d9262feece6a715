"""The cofactor formulas of total least squares that rest on the shifted normal matrix.

With N = Aᵀ P A, H = N − Ω Q₀ and s = zᵀ Q₀ z for z = [x, −1], Kupferer's is s H⁻¹ and Schaffrin's
H⁻¹ N H⁻¹ (Popović 2016, eq. 3.14 and 3.33).
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.estimators.blame import open_unknowns
from cofactor.estimators.eiv.rayleigh import SeparableProblem
from cofactor.linalg.dense.qr import qr_triangle
from cofactor.linalg.matrices import dense, diagonal_matrix
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.symmetric import Explicit, Sandwich, Scaled, SymmetricMatrix


def shifted_cofactor(
    problem: SeparableProblem, adjusted: Adjusted, sandwiched: bool
) -> SymmetricMatrix:
    """H⁻¹ N H⁻¹ if `sandwiched`, and otherwise s H⁻¹."""
    if adjusted.defect:
        null_space = adjusted.null_space
        raise NotDeterminedError(
            "this cofactor formula needs an A of full rank",
            unknowns=open_unknowns(null_space.vectors, null_space.scale),
        )
    A = problem.A
    u = A.shape[1]
    z = np.append(adjusted.x, -1.0)
    s = float(z @ problem.column_cov @ z)

    if isinstance(A, np.ndarray):
        # With N = Rᵀ R, H⁻¹ is R⁻¹ (I − Ω R⁻ᵀ Q₀ R⁻¹)⁻¹ R⁻ᵀ, which does not square the condition.
        R_inverse = np.asarray(np.linalg.inv(qr_triangle(problem.row_cov._whiten(A))), np.float64)
        Q0 = dense(problem.column_cov._stored())[:u, :u]
        core = np.linalg.inv(np.eye(u) - adjusted.omega * R_inverse.T @ Q0 @ R_inverse)
        return Sandwich(R_inverse, Explicit(core @ core if sandwiched else s * core))

    # A stays sparse only if P and Q₀ are diagonal.
    P = diagonal_matrix(1 / problem.row_cov._diagonal())
    _, lower = NormalProduct(A, P)(A, P)
    on_diagonal = lower.indptr[:-1]  # the first entry of each column of the lower triangle
    lower.data[on_diagonal] -= adjusted.omega * problem.column_cov._diagonal()[:u]
    H_inverse = SparseInverse(SparseFactor.of(lower))
    if sandwiched:
        return _SymmetricSandwich(H_inverse, Sandwich(A.T, Explicit(P)))
    return Scaled(s, H_inverse)


class _SymmetricSandwich(SymmetricMatrix):
    """outer · inner · outer, where both are known only by their products."""

    def __init__(self, outer: SymmetricMatrix, inner: SymmetricMatrix) -> None:
        super().__init__(outer.shape[0])
        self._outer = outer
        self._inner = inner

    def _times(self, matrix: Floats) -> Floats:
        return self._outer._times(self._inner._times(self._outer._times(matrix)))
