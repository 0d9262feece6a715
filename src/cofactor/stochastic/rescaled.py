"""A covariance with other standard deviations and the same correlations."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.linalg.matrices import diagonal_matrix
from cofactor.linalg.symmetric import Sandwich, SymmetricMatrix
from cofactor.stochastic.base import Covariance, SparseWeights, StoredCovariance
from cofactor.stochastic.diagonal import Diagonal


def rescaled(cov: Covariance, factors: Floats | None) -> Covariance:
    """S Q S, where S holds the roots of the `factors` on the variances. Patterns stay the same."""
    if factors is None:
        return cov
    if isinstance(cov, Diagonal):
        return Diagonal(cov._diagonal() * factors)
    return _Rescaled(cov, np.where(cov._diagonal() > 0, np.sqrt(factors), 1.0))


class _Rescaled(StoredCovariance):
    """S Q S with the `roots` on the diagonal of S. It reuses the factors of the `inner` Q."""

    def __init__(self, inner: Covariance, roots: Floats) -> None:
        super().__init__(len(roots))
        self._inner = inner
        self._roots = roots

    def _diagonal(self) -> Floats:
        return self._inner._diagonal() * self._roots**2

    def _times(self, matrix: Floats) -> Floats:
        return self._roots[:, None] * self._inner._times(self._roots[:, None] * matrix)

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
        return weights._replace(matrix=_scaled(weights.matrix, scales))

    def _null_rows(self) -> Sparse:
        return self._inner._null_rows() @ diagonal_matrix(1 / self._roots)

    def _stored(self) -> Matrix:
        Q = self._inner._stored()
        if isinstance(Q, np.ndarray):
            return Q * np.outer(self._roots, self._roots)
        return _scaled(Q, self._roots)


def _scaled(matrix: Sparse, scales: Floats) -> Sparse:
    """diag(scales) `matrix` diag(scales). Unlike SciPy's product, this keeps stored zeros."""
    scaled = scipy.sparse.csr_array(matrix)
    row_scales = scales.repeat(np.diff(scaled.indptr))
    scaled.data = scaled.data * row_scales * scales[scaled.indices]
    return scaled
