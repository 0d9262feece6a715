"""Observations that are all correlated."""

import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Sparse, entry, finite_array
from cofactor.errors import InputError
from cofactor.linalg.symmetric import LowRank, SymmetricMatrix
from cofactor.memory import require_dense
from cofactor.stochastic.base import StoredCovariance
from cofactor.stochastic.blocks import factor_blocks

_COPIES = 4  # the caller's, ours, its factor, and the inverse of that


class Dense(StoredCovariance):
    """A full covariance matrix. With it, a sparse design matrix is solved as a dense one.

    Parameters
    ----------
    matrix : (n, n) array, which may be singular
    """

    def __init__(self, matrix: ArrayLike, *, _name: str = "cov") -> None:
        self._matrix = finite_array(matrix, _name)
        shape = self._matrix.shape
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"{_name} must be a square matrix, but has shape {shape}")
        require_dense(*shape, _COPIES)
        super().__init__(shape[0])
        self._factors = factor_blocks(self._matrix[None], lambda _, i, j: entry(_name, (i, j)))
        self._matrix = self._factors.repaired(self._matrix[None])[0]
        self._rounding = self._factors.rounding

    def _whiten(self, matrix: Floats) -> Floats:
        return self._factors.whitener[0] @ matrix

    def _sparse_weights(self) -> None:
        return None

    def _weights(self) -> SymmetricMatrix:
        return LowRank(self._factors.whitener[0].T)

    def _null_rows(self) -> Sparse:
        return scipy.sparse.csr_array(self._factors.null_vectors)

    def _stored(self) -> Floats:
        return self._matrix
