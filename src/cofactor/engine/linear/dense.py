"""The linear step for a dense design matrix: whitening, then QR."""

import functools

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.linalg.dense.compensated import residual
from cofactor.linalg.dense.qr import REFINE_FROM, DenseQR
from cofactor.linalg.matrices import dense
from cofactor.linalg.symmetric import Explicit, LowRank, Sum, SymmetricMatrix
from cofactor.stochastic import Covariance


class DenseSolution(Solution):
    """Exact rows C x = c are met by x = C⁺ c + Z y, for a basis Z of the null space of C."""

    def __init__(
        self, A: Floats, l: Floats, cov: Covariance, exact: ExactRows | None, precision: float
    ) -> None:
        super().__init__(A, cov, exact)
        white_A, white_l = cov._whiten(A), cov._whiten(l[:, None])[:, 0]
        if exact is None:
            qr = DenseQR(white_A, white_l, precision=precision)
            self.x, self._root, self.null_space = qr.x, qr.root, qr.null_space
            self.scale = qr.scale
        else:
            self.scale, count = exact.scale, exact.rows.shape[0]
            basis, R = np.linalg.qr((dense(exact.matrix) * self.scale).T, mode="complete")
            basis *= self.scale[:, None]
            self._C_inverse = np.linalg.solve(R[:count], basis[:, :count].T).T
            free, x = basis[:, count:], self._C_inverse @ (exact.rows @ l)
            qr = DenseQR(white_A @ free, white_l - white_A @ x, np.ones(free.shape[1]), precision)
            self.x, self._root = x + free @ qr.x, free @ qr.root
            self.null_space = free @ qr.null_space
        self.condition = qr.condition
        self.cofactor = LowRank(self._root)
        self.residuals = residual(A, self.x, l) if qr.condition > REFINE_FROM else A @ self.x - l
        self.omega = float(np.square(cov._whiten(self.residuals[:, None])).sum())

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        return self.cov._weights()

    @functools.cached_property
    def weighted(self) -> Floats:
        weighted = self.weights @ self.A
        return np.hstack([weighted, dense(self.exact.rows).T]) if self.exact else weighted

    @functools.cached_property
    def inverse(self) -> SymmetricMatrix:
        if self.exact is None:
            return self.cofactor
        C_inverse, u = self._C_inverse, len(self.x)
        pulled = (self.A @ C_inverse).T @ self.weighted[:, :u]
        rest = scipy.linalg.block_diag(np.zeros((u, u)), -pulled @ C_inverse)
        rest[:u, u:], rest[u:, :u] = C_inverse, C_inverse.T
        return Sum(LowRank(np.vstack([self._root, -pulled @ self._root])), Explicit(rest))

    @functools.cached_property
    def multipliers(self) -> Floats:
        k = self.weights @ self.residuals
        return k - ((k @ self.A) @ self._C_inverse) @ self.exact.rows if self.exact else k
