"""Observations in a grid, whose covariance is a product of one along each direction."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.linalg.matrices import dense, diagonal_matrix, row_products, selection
from cofactor.linalg.sparse.parts import semidefinite_root
from cofactor.linalg.symmetric import Apart, Scaled, SymmetricMatrix
from cofactor.memory import require_dense, require_room
from cofactor.stochastic.arguments import from_matrix, named_covariance
from cofactor.stochastic.base import Covariance, SparseWeights
from cofactor.stochastic.low_rank import SparsePlusLowRank

_SPARSE_COPIES = 4  # a value and two indices for each entry, and their compressed form


class Kronecker(Covariance):
    """The covariance `first` ⊗ `second`, which is never formed.

    For the stacked columns vec(A) of a matrix (n, u), `first` is the (u, u) covariance between the
    columns and `second` the (n, n) one between the rows.

    Parameters
    ----------
    first, second : each a dense or sparse matrix or a covariance type, and either may be singular
    """

    def __init__(self, first: object, second: object) -> None:
        self._first = named_covariance(first, "the first factor")
        self._second = named_covariance(second, "the second factor")
        self._product = _Product(self._first, self._second)
        super().__init__(self._product.shape[0])
        self._rounding = max(self._first._rounding, self._second._rounding)

    def _times(self, matrix: Floats) -> Floats:
        return self._product._times(matrix)

    def _diagonal(self) -> Floats:
        return self._product._diagonal()

    def _block(self, indices: Indices) -> Floats:
        return self._product._block(indices)

    def _apart(self) -> Apart:
        """F ⊗ (S + U Uᵀ) = F ⊗ S + (R ⊗ U) (R ⊗ U)ᵀ, with R Rᵀ = F."""
        rest, U = self._second._apart()
        if U is None:
            return Apart(self, None)
        root = semidefinite_root(self._first._stored())
        return Apart(Kronecker(self._first, rest), scipy.sparse.kron(root, U, "csr"))

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        """By F ⊗ S = (I ⊗ S) (F ⊗ I), whose factors are far sparser than their product."""
        F = self._first._stored()
        S = self._second._stored()
        if isinstance(S, np.ndarray) and matrix.shape[1] <= len(S):
            # For so few columns, the dense matrix is no larger than I ⊗ S would be.
            return self._times(dense(matrix))
        mixed = scipy.sparse.kron(F, scipy.sparse.eye_array(S.shape[0]), "csr") @ matrix
        return scipy.sparse.kron(scipy.sparse.eye_array(F.shape[0]), S, "csr") @ mixed

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        """For sparse L and R, the sum of Lᵢₐ Qₐᵦ Rᵢᵦ over the pairs of entries in each row i."""
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return super()._product_diagonal(left, right)
        L = scipy.sparse.coo_array(left)
        # Row e of `pairs` has the entries of R that are in the same row as entry e of L.
        pairs = scipy.sparse.coo_array(scipy.sparse.csr_array(right)[L.row])
        terms = L.data[pairs.row] * pairs.data * self._entries(L.col[pairs.row], pairs.col)
        return np.bincount(L.row[pairs.row], terms, L.shape[0]).astype(np.float64)

    def _entries(self, rows: Indices, columns: Indices) -> Floats:
        """The entries at the places (rows[e], columns[e])."""
        if not len(rows):
            return np.empty(0)
        first_rows, second_rows = np.divmod(rows, self._second.shape[0])
        first_columns, second_columns = np.divmod(columns, self._second.shape[0])
        # Two arrays of indices pick a dense vector, from a sparse matrix too.
        first = np.asarray(self._first._stored()[first_rows, first_columns])
        second = np.asarray(self._second._stored()[second_rows, second_columns])
        return first * second

    def _restricted(self, indices: Indices) -> Sparse:
        """The rows and columns `indices`, as a sparse matrix with the pattern of `second`."""
        n = self._second.shape[0]
        rows = selection(indices % n, n)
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
        rest, U = self._apart()
        if U is not None:
            return SparsePlusLowRank(rest, U)._sparse_weights()
        if all(isinstance(factor._stored(), np.ndarray) for factor in (self._first, self._second)):
            return None
        return self._formed._sparse_weights()

    @functools.cached_property
    def _formed(self) -> Covariance:
        """The product written out, which only the sparse path needs."""
        return from_matrix(self._stored())

    def _null_rows(self) -> Sparse:
        return self._null_space

    @functools.cached_property
    def _null_space(self) -> Sparse:
        """The null rows, in three sets that are orthogonal to one another.

        First come those of the zero variances. Among the other observations, with N₁ and N₂ the
        null rows of the factors' correlation matrices, follow N₁ ⊗ I and then C₁ ⊗ N₂, where the
        rows of C₁ complete N₁ to an orthonormal basis.
        """
        N1, scaling1 = _correlation_null_space(self._first)
        N2, scaling2 = _correlation_null_space(self._second)
        sets = [selection(np.flatnonzero(self._diagonal() == 0), self.shape[0])]
        if N1.shape[0]:
            sets.append(scipy.sparse.kron(N1 @ scaling1, scaling2))
        if N2.shape[0]:
            C1 = scipy.linalg.null_space(dense(N1)).T @ scaling1 if N1.shape[0] else scaling1
            sets.append(scipy.sparse.kron(C1, N2 @ scaling2))
        null_rows = scipy.sparse.csr_array(scipy.sparse.vstack(sets, format="csr"))
        null_rows.eliminate_zeros()
        return null_rows

    def _stored(self) -> Matrix:
        F = self._first._stored()
        S = self._second._stored()
        if isinstance(F, np.ndarray) and isinstance(S, np.ndarray):
            require_dense(*self.shape)
            return np.asarray(np.kron(F, S), np.float64)
        require_room((_SPARSE_COPIES, _count(F), _count(S)), "writing out the Kronecker product")
        return scipy.sparse.csr_array(scipy.sparse.kron(F, S, "csr"))


def _count(matrix: Matrix) -> int:
    return matrix.size if isinstance(matrix, np.ndarray) else matrix.nnz


class _CorrelationNullSpace(NamedTuple):
    """The null space of the correlation matrix of those observations that have a variance.

    Attributes
    ----------
    rows : an orthonormal basis of it
    scaling : picks those observations out of all, and divides each by its standard deviation
    """

    rows: Sparse
    scaling: Sparse


def _correlation_null_space(factor: Covariance) -> _CorrelationNullSpace:
    deviations = np.sqrt(factor._diagonal())
    inexact = np.flatnonzero(deviations)
    rows = factor._null_rows()[:, inexact] @ diagonal_matrix(deviations[inexact])
    scaling = diagonal_matrix(1 / deviations[inexact]) @ selection(inexact, len(deviations))
    # The row of a zero variance now has the length 0, and any other the length 1.
    return _CorrelationNullSpace(rows[row_products(rows, rows) > 0.5], scaling)


class _Product(SymmetricMatrix):
    """The Kronecker product F ⊗ S of any two symmetric matrices: covariances, or their weights."""

    def __init__(self, first: SymmetricMatrix, second: SymmetricMatrix) -> None:
        super().__init__(first.shape[0] * second.shape[0])
        self._first = first
        self._second = second

    def apply(
        self,
        times_first: Callable[[Floats], Floats],
        times_second: Callable[[Floats], Floats],
        matrix: Floats,
    ) -> Floats:
        """(F ⊗ S) `matrix`, for functions that multiply by some F (u, u) and S (n, n).

        Each column is read as a grid (u, n). F acts along its first axis, and S along its second.
        """
        u = self._first.shape[0]
        n = self._second.shape[0]
        count = matrix.shape[1]
        mixed = times_first(matrix.reshape(u, n * count))
        u = len(mixed)  # a whitening may add rows
        product = times_second(mixed.reshape(u, n, count).transpose(1, 0, 2).reshape(n, u * count))
        n = len(product)
        return product.reshape(n, u, count).transpose(1, 0, 2).reshape(u * n, count)

    def _times(self, matrix: Floats) -> Floats:
        return self.apply(self._first._times, self._second._times, matrix)

    def _diagonal(self) -> Floats:
        return np.outer(self._first._diagonal(), self._second._diagonal()).ravel()

    def _block(self, indices: Indices) -> Floats:
        in_first, in_second = np.divmod(indices, self._second.shape[0])
        return self._first._block(in_first) * self._second._block(in_second)
