"""Observations in a grid, whose covariance is a product of one along each direction."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.linalg.matrices import dense, diagonal_matrix, row_products, selection
from cofactor.linalg.symmetric import Scaled, SymmetricMatrix
from cofactor.stochastic.arguments import from_matrix, named_covariance
from cofactor.stochastic.base import Covariance, SparseWeights


class Kronecker(Covariance):
    """The covariance `first` ⊗ `second`, which is never formed.

    For the stacked columns vec(A) of a matrix (n, u), `first` is the (u, u) covariance between the
    columns and `second` the (n, n) one between the rows.

    Parameters
    ----------
    first, second : each a dense or sparse matrix or a covariance type, and either may be singular
    """

    def __init__(self, first: Any, second: Any) -> None:
        self._first = named_covariance(first, "the first factor")
        self._second = named_covariance(second, "the second factor")
        self._product = _Product(self._first, self._second)
        super().__init__(self._product.shape[0])

    def _times(self, matrix: Floats) -> Floats:
        return self._product._times(matrix)

    def _diagonal(self) -> Floats:
        return self._product._diagonal()

    def _block(self, indices: Indices) -> Floats:
        return self._product._block(indices)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        """Through the two factors in turn."""
        identities = [scipy.sparse.eye_array(f.shape[0]) for f in (self._first, self._second)]
        first, second = self._first._stored(), self._second._stored()
        if isinstance(second, np.ndarray) and matrix.shape[1] <= len(second):
            return self._times(dense(matrix))
        mixed = scipy.sparse.kron(first, identities[1], "csr") @ matrix
        return scipy.sparse.kron(identities[0], second, "csr") @ mixed

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return super()._product_diagonal(left, right)
        # Each pair of an entry of `left` and one of `right` in the same row needs one entry.
        left, right = scipy.sparse.coo_array(left), scipy.sparse.csr_array(right)
        pairs = scipy.sparse.coo_array(right[left.row])
        values = left.data[pairs.row] * pairs.data * self._entries(left.col[pairs.row], pairs.col)
        return np.bincount(left.row[pairs.row], values, left.shape[0]).astype(np.float64)

    def _entries(self, rows: Indices, columns: Indices) -> Floats:
        if not len(rows):
            return np.empty(0)
        (a, i), (b, j) = (np.divmod(at, self._second.shape[0]) for at in (rows, columns))
        return self._first._stored()[a, b] * self._second._stored()[i, j]

    def _restricted(self, indices: Indices) -> Sparse:
        """The rows and columns `indices`, as a sparse matrix."""
        rows = selection(indices % self._second.shape[0], self._second.shape[0])
        matrix = scipy.sparse.coo_array(rows @ self._second._stored() @ rows.T)
        matrix.data = self._entries(indices[matrix.row], indices[matrix.col])
        return matrix.tocsr()

    def _whiten(self, matrix: Floats) -> Floats:
        return self._product.apply(self._first._whiten, self._second._whiten, matrix)

    def _weights(self) -> SymmetricMatrix:
        if self._first.shape[0] == 1:
            return Scaled(self._first._weights().toarray().item(), self._second._weights())
        return _Product(self._first._weights(), self._second._weights())

    def _sparse_weights(self) -> SparseWeights | None:
        if all(isinstance(f._stored(), np.ndarray) for f in (self._first, self._second)):
            return None
        return self._formed._sparse_weights()

    @functools.cached_property
    def _formed(self) -> Covariance:
        return from_matrix(self._stored())

    def _null_rows(self) -> Sparse:
        return self._null

    @functools.cached_property
    def _null(self) -> Sparse:
        """Those of the zero variances, then N₁ ⊗ I, then the complement of N₁ ⊗ N₂."""
        (N1, units1), (N2, units2) = _scaled_null(self._first), _scaled_null(self._second)
        parts = [selection(np.flatnonzero(self._diagonal() == 0), self.shape[0])]
        if N1.shape[0]:
            parts.append(scipy.sparse.kron(N1 @ units1, units2))
        if N2.shape[0]:
            rest = scipy.linalg.null_space(dense(N1)).T @ units1 if N1.shape[0] else units1
            parts.append(scipy.sparse.kron(rest, N2 @ units2))
        null = scipy.sparse.csr_array(scipy.sparse.vstack(parts, format="csr"))
        null.eliminate_zeros()
        return null

    def _stored(self) -> Matrix:
        first, second = self._first._stored(), self._second._stored()
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return np.kron(first, second)
        return scipy.sparse.csr_array(scipy.sparse.kron(first, second, "csr"))


def _scaled_null(factor: Covariance) -> tuple[Sparse, Sparse]:
    """The null rows of the correlations among nonzero variances; and the rows of S⁻¹ for those."""
    deviations = np.sqrt(factor._diagonal())
    live = np.flatnonzero(deviations)
    null = factor._null_rows()[:, live] @ diagonal_matrix(deviations[live])
    units = diagonal_matrix(1 / deviations[live]) @ selection(live, len(deviations))
    return null[row_products(null, null) > 0.5], units


class _Product(SymmetricMatrix):
    def __init__(self, first: SymmetricMatrix, second: SymmetricMatrix) -> None:
        super().__init__(first.shape[0] * second.shape[0])
        self._first, self._second = first, second

    def apply(self, first: Any, second: Any, matrix: Floats) -> Floats:
        """(F ⊗ S) `matrix`, for functions that multiply by F and by S."""
        u, n, count = self._first.shape[0], self._second.shape[0], matrix.shape[1]
        mixed = first(matrix.reshape(u, n * count)).reshape(u, n, count)
        done = second(mixed.transpose(1, 0, 2).reshape(n, u * count))
        return done.reshape(n, u, count).transpose(1, 0, 2).reshape(u * n, count)

    def _times(self, matrix: Floats) -> Floats:
        return self.apply(self._first._times, self._second._times, matrix)

    def _diagonal(self) -> Floats:
        return np.outer(self._first._diagonal(), self._second._diagonal()).ravel()

    def _block(self, indices: Indices) -> Floats:
        outer, inner = np.divmod(indices, self._second.shape[0])
        return self._first._block(outer) * self._second._block(inner)
