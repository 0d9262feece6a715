"""Symmetric matrices that are held by their structure and never formed unless asked.

Every cofactor matrix in the package is built from these few: an explicit matrix, a product of two
thin factors, the inverse of a sparse factor (`sparse/inverse.py`), J M Jᵀ, and sums.

A subclass must supply `_times`. The other underscored methods have general forms that are built on
it, and a subclass replaces those for which its structure has a cheaper way.
"""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, Matrix, Sparse, index_array, real_array
from cofactor.compiled.threads import spans
from cofactor.errors import InputError
from cofactor.linalg.matrices import (
    dense,
    identity,
    product,
    row_products,
    selection,
    stack_columns,
)
from cofactor.linalg.sparse.parts import DENSE_UP_TO
from cofactor.memory import require_dense

# Dense columns are multiplied in batches of 64 MiB: wide enough for BLAS, yet small in memory.
_ENTRIES_AT_ONCE = 1 << 23
_CANCELLED_BELOW = 1e-3  # of a term; the difference has then lost three of its digits
_MOST_MENDED = 16  # each costs a solve, and so many cost as much as the whole diagonal


class Apart(NamedTuple):
    """A matrix as `rest` + U Uᵀ, where U Uᵀ would fill it. U is None if there is no such part."""

    rest: "SymmetricMatrix"
    U: Matrix | None


class SymmetricMatrix(ABC):
    """A cofactor or covariance matrix, of which any part can be had without forming the rest."""

    __array_ufunc__ = None  # so that `array @ self` comes to `__rmatmul__`

    def __init__(self, size: int) -> None:
        self.shape = size, size

    def diagonal(self) -> Floats:
        """The diagonal."""
        return self._diagonal().copy()

    def block(self, indices: ArrayLike | slice) -> Floats:
        """The submatrix in the rows and columns `indices`.

        Indices of shape (m, k) give the m submatrices as a stack (m, k, k), at far less cost than
        m calls.
        """
        chosen = index_array(indices, self.shape[0], "indices")
        if chosen.ndim > 2:
            raise InputError(f"indices must have one or two dimensions, not {chosen.ndim}")
        require_dense(chosen.size, chosen.shape[-1], copies=2)
        if chosen.ndim == 2:
            return self._stacked_blocks(chosen)
        block = self._block(chosen)
        return (block + block.T) / 2

    def toarray(self) -> Floats:
        """The whole matrix, dense."""
        return self.block(slice(None))

    def __matmul__(self, other: ArrayLike) -> Floats:
        array = real_array(other, "the factor").astype(np.float64, copy=False)
        if array.ndim not in (1, 2) or len(array) != self.shape[0]:
            raise InputError(f"cannot multiply shapes {self.shape} and {array.shape}")
        return self._times(array if array.ndim == 2 else array[:, None]).reshape(array.shape)

    def __rmatmul__(self, other: ArrayLike) -> Floats:
        return (self @ np.transpose(other)).T

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.toarray(), dtype)

    def __repr__(self) -> str:
        return f"<symmetric matrix of order {self.shape[0]}>"

    @abstractmethod
    def _times(self, matrix: Floats) -> Floats:
        """The product with a dense matrix."""

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        """The product with a sparse matrix, itself sparse where the structure allows."""
        return self._times(dense(matrix))

    def _times_any(self, matrix: Matrix) -> Matrix:
        """The product with a dense or a sparse matrix."""
        return self._times(matrix) if isinstance(matrix, np.ndarray) else self._times_sparse(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        """The diagonal of `left @ self @ right.T`. This general way costs a product a row."""
        answer = np.empty(left.shape[0])
        for start, stop in self._batches(len(answer)):
            columns = self._times(dense(right[start:stop]).T)
            answer[start:stop] = row_products(left[start:stop], columns.T)
        return answer

    def _diagonal(self) -> Floats:
        """The diagonal, which may be the matrix's own array."""
        unit = identity(self.shape[0])
        return self._product_diagonal(unit, unit)

    def _block(self, indices: Indices) -> Floats:
        """One submatrix, which rounding may leave slightly unsymmetric."""
        return self._sandwiched(selection(indices, self.shape[0]))

    def _apart(self) -> Apart:
        """Its part of low rank and the rest, for a caller that multiplies it by a sparse matrix."""
        return Apart(self, None)

    def _stacked_blocks(self, indices: Indices) -> Floats:
        """The submatrices (m, k, k) for `indices` (m, k), from one product for all entries."""
        count, order = indices.shape
        i, j = np.triu_indices(order)
        left = selection(indices[:, i].ravel(), self.shape[0])
        right = selection(indices[:, j].ravel(), self.shape[0])
        values = self._product_diagonal(left, right).reshape(count, len(i))
        blocks = np.empty((count, order, order))
        blocks[:, i, j] = blocks[:, j, i] = values
        return blocks

    def _sandwiched(self, J: Matrix) -> Floats:
        """J M Jᵀ as a dense matrix."""
        require_dense(J.shape[0], J.shape[0])
        answer = np.empty((J.shape[0],) * 2)
        for start, stop in self._batches(len(answer)):
            answer[:, start:stop] = J @ self._times(dense(J[start:stop]).T)
        return answer

    def _batches(self, count: int) -> list[tuple[int, int]]:
        """Spans of `count` dense columns, of which each has at most `_ENTRIES_AT_ONCE`."""
        return spans(count, max(1, _ENTRIES_AT_ONCE // max(1, self.shape[0])))


class Explicit(SymmetricMatrix):
    """A matrix that is stored, dense or in CSR form."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.shape[0])
        self.matrix = matrix

    def _times(self, matrix: Floats) -> Floats:
        return self.matrix @ matrix

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self.matrix @ matrix

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return row_products(left @ self.matrix, right)

    def _diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def _block(self, indices: Indices) -> Floats:
        return dense(self.matrix[indices][:, indices])


class LowRank(SymmetricMatrix):
    """U Vᵀ, where that is symmetric; U Uᵀ if there is no V. Either may be sparse."""

    def __init__(self, U: Matrix, V: Matrix | None = None) -> None:
        super().__init__(U.shape[0])
        self.U = _by_rows(U)
        self.V = self.U if V is None else _by_rows(V)

    def _times(self, matrix: Floats) -> Floats:
        return self.U @ (self.V.T @ matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        """Rows and columns that the factors do not reach stay empty."""
        inner = self.V.T @ matrix
        if matrix.shape[1] <= DENSE_UP_TO:
            return self.U @ dense(inner)
        return product(scipy.sparse.csr_array(self.U), scipy.sparse.csr_array(inner))

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        left_U = left @ self.U
        right_V = left_U if left is right and self.V is self.U else right @ self.V
        return row_products(left_U, right_V)

    def _diagonal(self) -> Floats:
        return row_products(self.U, self.V)

    def _block(self, indices: Indices) -> Floats:
        return dense(self.U[indices] @ self.V[indices].T)


def _by_rows(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix)
    return scipy.sparse.csr_array(matrix)


class Sandwich(SymmetricMatrix):
    """J M Jᵀ for the `inner` matrix M: the law of propagation of covariances."""

    def __init__(self, J: Matrix, inner: SymmetricMatrix) -> None:
        super().__init__(J.shape[0])
        self._J: Matrix = J if isinstance(J, np.ndarray) else scipy.sparse.csr_array(J)
        self._inner = inner

    def _times(self, matrix: Floats) -> Floats:
        return self._J @ self._inner._times(self._J.T @ matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return product(self._J, self._inner._times_any(self._J.T @ matrix))

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        left_J = left @ self._J
        right_J = left_J if left is right else right @ self._J
        return self._inner._product_diagonal(left_J, right_J)

    def _diagonal(self) -> Floats:
        return self._inner._product_diagonal(self._J, self._J)

    def _block(self, indices: Indices) -> Floats:
        return self._inner._sandwiched(self._J[indices])


class Sum(SymmetricMatrix):
    """The sum of two matrices, or with `sign` −1 their difference."""

    def __init__(self, first: SymmetricMatrix, second: SymmetricMatrix, sign: float = 1.0) -> None:
        super().__init__(first.shape[0])
        self._first = first
        self._second = second
        self._sign = sign

    def _times(self, matrix: Floats) -> Floats:
        return self._first._times(matrix) + self._sign * self._second._times(matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self._first._times_sparse(matrix) + self._sign * self._second._times_sparse(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        first = self._first._product_diagonal(left, right)
        second = self._second._product_diagonal(left, right)
        return first + self._sign * second

    def _diagonal(self) -> Floats:
        return self._first._diagonal() + self._sign * self._second._diagonal()

    def _block(self, indices: Indices) -> Floats:
        return self._first._block(indices) + self._sign * self._second._block(indices)


class Difference(Sum):
    """A difference whose diagonal may be far smaller than those of its terms.

    The two diagonals are rounded apart, but a product with the whole is not. So the few entries
    that cancel most are taken from products.
    """

    def __init__(self, first: SymmetricMatrix, second: SymmetricMatrix) -> None:
        super().__init__(first, second, -1.0)

    def _diagonal(self) -> Floats:
        return self._mended(self._first._diagonal(), self._second._diagonal(), None)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        if left is not right:
            return super()._product_diagonal(left, right)
        terms = [term._product_diagonal(left, left) for term in (self._first, self._second)]
        return self._mended(terms[0], terms[1], left)

    def _mended(self, first: Floats, second: Floats, J: Matrix | None) -> Floats:
        """The diagonal of J M Jᵀ, or of M itself, from those of the two terms."""
        diagonal = first - second
        cancelled = np.flatnonzero(np.abs(diagonal) < _CANCELLED_BELOW * first)
        if len(cancelled):
            worst = cancelled[np.argsort(diagonal[cancelled] / first[cancelled])[:_MOST_MENDED]]
            rows = selection(worst, len(diagonal)) if J is None else J[worst]
            diagonal[worst] = SymmetricMatrix._product_diagonal(self, rows, rows)
        return diagonal


class Updated(Sum):
    """M + U Uᵀ, where U has few columns."""

    def __init__(self, M: SymmetricMatrix, U: Matrix) -> None:
        super().__init__(M, LowRank(U))
        self._U = U

    def _apart(self) -> Apart:
        rest, U = self._first._apart()
        return Apart(rest, self._U if U is None else stack_columns([U, self._U]))


class Scaled(SymmetricMatrix):
    """A multiple of a matrix."""

    def __init__(self, factor: float, inner: SymmetricMatrix) -> None:
        super().__init__(inner.shape[0])
        self._factor = factor
        self._inner = inner

    def _times(self, matrix: Floats) -> Floats:
        return self._factor * self._inner._times(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self._factor * self._inner._product_diagonal(left, right)


class Semidefinite(SymmetricMatrix):
    """A matrix known to be positive semidefinite, as a caller gets it.

    Its diagonal is kept once computed, and a variance that rounding has left below zero is zero.
    """

    def __init__(self, inner: SymmetricMatrix) -> None:
        super().__init__(inner.shape[0])
        self.inner = inner

    @functools.cached_property
    def _variances(self) -> Floats:
        return np.maximum(self.inner._diagonal(), 0.0)

    def _times(self, matrix: Floats) -> Floats:
        return self.inner._times(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self.inner._product_diagonal(left, right)

    def _diagonal(self) -> Floats:
        return self._variances

    def _block(self, indices: Indices) -> Floats:
        block = self.inner._block(indices)
        np.fill_diagonal(block, np.maximum(block.diagonal(), 0.0))
        return block


def leading(matrix: SymmetricMatrix, size: int) -> SymmetricMatrix:
    """The leading block of order `size`; if that is the larger, the matrix padded with zeros."""
    if size == matrix.shape[0]:
        return matrix
    return Sandwich(scipy.sparse.eye_array(size, matrix.shape[0], format="csr"), matrix)
