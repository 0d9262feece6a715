"""The linear step for a dense design matrix: whitening, then QR.

With Tᵀ T = W, the step is the plain least-squares solution of T A x = T l. Exact rows C x = c are
met by the null-space method (Lawson and Hanson 1974): x = C⁺ c + Z y, for a right inverse C⁺ of C
and a basis Z of its null space, and QR solves T A Z y = T (l − A C⁺ c).
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Floats, reciprocals
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.linalg.dense.compensated import residual
from cofactor.linalg.dense.qr import REFINE_FROM, DenseQR
from cofactor.linalg.matrices import dense
from cofactor.linalg.symmetric import Explicit, LowRank, Sum, SymmetricMatrix
from cofactor.memory import require_dense
from cofactor.stochastic import Covariance, Diagonal

_COPIES = 3  # A, its whitened form, and what LAPACK overwrites


class DenseSolution(Solution):
    """The solution by QR. Its auxiliary unknowns are the multipliers of the exact rows.

    Only a `reusable` one keeps the decomposition, which is twice the size of A, for other l.
    """

    A: Floats

    def __init__(
        self,
        A: Floats,
        l: Floats,
        cov: Covariance,
        exact: ExactRows | None,
        precision: float,
        reusable: bool = False,
    ) -> None:
        super().__init__(A, cov, exact, precision)
        n, u = A.shape
        require_dense(max(n, u), u, _COPIES)
        white_A = cov._whiten(A)
        white_l = cov._whiten(l[:, None])[:, 0]
        C = dense(exact.matrix) if exact else np.empty((0, u))
        c = exact.rows @ l if exact else np.empty(0)
        self._Z: Floats | None = None  # None stands for the identity
        if exact is None:
            qr = DenseQR(white_A, white_l, precision=precision)
            self.x = qr.x
            self.null_space = qr.null_space
            self.scale = qr.scale
            self._root = qr.root
        else:
            self.scale = exact.scale
            qr = self._solve_with(white_A, white_l, C, c, np.empty((u, 0)))

        is_doubtful = qr.condition > REFINE_FROM or (exact is not None and qr.null_space.size)
        if is_doubtful and (exact is not None or not isinstance(cov, Diagonal)):
            null_space = self._plain_null_space(C)
            if null_space.size:
                qr = self._solve_with(white_A, white_l, C, c, null_space)
        self.condition = self.amplification = qr.condition
        self.cofactor = LowRank(self._root)
        self._qr = qr if reusable else None
        self._find_residuals(l)

    def solutions(self, L: Floats) -> Floats:
        assert self._qr is not None
        if self._Z is None:
            return self._qr.solve(self.cov._whiten(L))
        particular = self._C_inverse @ (self.exact.rows @ L if self.exact else L[:0])
        return particular + self._Z @ self._qr.solve(self.cov._whiten(L - self.A @ particular))

    def _solve_again(self, l: Floats) -> None:
        self.x = self.solutions(l[:, None])[:, 0]
        self._find_residuals(l)
        self.__dict__.pop("multipliers", None)

    def _find_residuals(self, l: Floats) -> None:
        """In an ill-conditioned model the terms of A x cancel, and need twice the precision."""
        cancels = self.condition > REFINE_FROM
        self.residuals = residual(self.A, self.x, l) if cancels else self.A @ self.x - l
        self.omega = float(np.square(self.cov._whiten(self.residuals[:, None])).sum())

    def _solve_with(
        self, white_A: Floats, white_l: Floats, C: Floats, c: Floats, null_space: Floats
    ) -> DenseQR:
        """The null-space method, with a `null_space` of the whole model that is kept out of Z."""
        self._C_inverse, Z = _general_solution(C, self.scale, null_space)
        self._Z = Z
        particular = self._C_inverse @ c
        unit_scale = np.ones(Z.shape[1])  # Z has scaled the unknowns
        qr = DenseQR(white_A @ Z, white_l - white_A @ particular, unit_scale, self.precision)
        self.x = particular + Z @ qr.x
        self.null_space = np.hstack([null_space, Z @ qr.null_space])
        self._root = Z @ qr.root
        return qr

    def _plain_null_space(self, C: Floats) -> Floats:
        """That of the exact rows C, and of the other rows of A over their standard deviations.

        Z is off by EPS times the condition of C, and T A by EPS times that of the correlations.
        Either could pass for information, and hide a rank defect. These rows have neither error.
        """
        weights = reciprocals(np.sqrt(self.cov._diagonal()))
        rows = np.vstack([weights[:, None] * self.A, C])
        vectors = DenseQR(rows, np.zeros(len(rows)), precision=self.precision).null_space
        return self.scale[:, None] * np.linalg.qr(vectors / self.scale[:, None]).Q

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        return self.cov._weights()

    @functools.cached_property
    def weighted_design(self) -> Floats:
        """F = [W A, Nᵀ], where N are the exact rows, so that C = N A."""
        WA = self.weights @ self.A
        return np.hstack([WA, dense(self.exact.rows).T]) if self.exact else WA

    @functools.cached_property
    def inverse(self) -> SymmetricMatrix:
        """That of [[M, Cᵀ], [C, 0]] for M = Aᵀ W A.

        With the cofactor matrix R Rᵀ of x, and H = C⁺ᵀ M, it is

            [R; −H R] [R; −H R]ᵀ + [[0, C⁺], [C⁺ᵀ, −H C⁺]].
        """
        if self.exact is None:
            return self.cofactor
        u = len(self.x)
        R = self._root
        C_inverse = self._C_inverse
        H = (self.A @ C_inverse).T @ self.weighted_design[:, :u]
        border = scipy.linalg.block_diag(np.zeros((u, u)), -H @ C_inverse)
        border[:u, u:] = C_inverse
        border[u:, :u] = C_inverse.T
        return Sum(LowRank(np.vstack([R, -H @ R])), Explicit(border))

    @functools.cached_property
    def multipliers(self) -> Floats:
        """k = W v + Nᵀ λ, with the λ = −C⁺ᵀ Aᵀ W v that makes Aᵀ k zero."""
        Wv = self.weights @ self.residuals
        if self.exact is None:
            return Wv
        return Wv - ((Wv @ self.A) @ self._C_inverse) @ self.exact.rows


class _GeneralSolution(NamedTuple):
    """Every x with C x = c is `C_inverse` c + `Z` y for some y."""

    C_inverse: Floats
    Z: Floats


def _general_solution(C: Floats, scale: Floats, null_space: Floats) -> _GeneralSolution:
    """With D = diag(scale) and (C D)ᵀ = [Q₁ Q₂] [R; 0], it is C⁺ = D Q₁ R⁻ᵀ and Z = D Q₂.

    Z is then reduced to what is orthogonal to the `null_space`, in the scaled unknowns.
    """
    count = len(C)
    columns = np.hstack([(C * scale).T, null_space / scale[:, None]])
    basis, R = np.linalg.qr(columns, mode="complete")
    basis *= scale[:, None]
    C_inverse = np.linalg.solve(R[:count, :count], basis[:, :count].T).T
    return _GeneralSolution(C_inverse, basis[:, columns.shape[1] :])
