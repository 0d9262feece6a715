"""A covariance with other standard deviations and the same correlations."""

import numpy as np

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.linalg.matrices import diagonal_matrix, scale_columns, scale_rows
from cofactor.linalg.symmetric import Apart, Sandwich, SymmetricMatrix
from cofactor.stochastic.base import Covariance, SparseWeights
from cofactor.stochastic.diagonal import Diagonal


def rescaled(cov: Covariance, factors: Floats | None) -> Covariance:
    """S Q S, where S holds the roots of the `factors` on the variances. Patterns stay the same."""
    if factors is None:
        return cov
    if isinstance(cov, Diagonal):
        return Diagonal(cov._diagonal() * factors)
    return _Rescaled(cov, np.where(cov._diagonal() > 0, np.sqrt(factors), 1.0))


class _Rescaled(Covariance):
    """S Q S with the `roots` on the diagonal of S. It reuses the factors of the `inner` Q."""

    def __init__(self, inner: Covariance, roots: Floats) -> None:
        super().__init__(len(roots))
        self._inner = inner
        self._roots = roots
        self._rounding = inner._rounding
        self._product = Sandwich(diagonal_matrix(roots), inner)

    def _diagonal(self) -> Floats:
        return self._inner._diagonal() * self._roots**2

    def _times(self, matrix: Floats) -> Floats:
        return self._roots[:, None] * self._inner._times(self._roots[:, None] * matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self._product._times_sparse(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self._product._product_diagonal(left, right)

    def _apart(self) -> Apart:
        rest, U = self._inner._apart()
        if U is None:
            return Apart(self, None)
        assert isinstance(rest, Covariance)
        return Apart(_Rescaled(rest, self._roots), scale_rows(U, self._roots))

    def _whiten(self, matrix: Floats) -> Floats:
        return self._inner._whiten(matrix / self._roots[:, None])

    def _weights(self) -> SymmetricMatrix:
        return Sandwich(diagonal_matrix(1 / self._roots), self._inner._weights())

    def _sparse_weights(self) -> SparseWeights | None:
        weights = self._inner._sparse_weights()
        if weights is None:
            return None
        auxiliary = np.ones(weights.matrix.shape[0] - self.shape[0])
        scales = np.concatenate([1 / self._roots, auxiliary])
        return weights._replace(matrix=scale_rows(scale_columns(weights.matrix, scales), scales))

    def _null_rows(self) -> Sparse:
        null_rows = self._inner._null_rows()
        self._rounding = self._inner._rounding
        return null_rows @ diagonal_matrix(1 / self._roots)

    def _stored(self) -> Matrix:
        return scale_rows(scale_columns(self._inner._stored(), self._roots), self._roots)
