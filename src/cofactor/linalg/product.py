"""Sparse products on a pattern that is computed once and keeps its structural zeros.

SciPy's product drops entries that cancel. The pattern of normal equations must not depend on
their values: it is analysed once for all iterations, and the selected inverse is read on it.
"""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.linalg.jit import kernel

_Pattern = tuple[Indices, Indices]


class SparseProduct:
    """The product of two CSR matrices with fixed patterns, by Gustavson's (1978) method.

    With `upper`, only the upper triangle is formed and its diagonal is always stored. For a
    symmetric product, those arrays are also the lower triangle in compressed columns.
    """

    def __init__(self, left: Sparse, right: Sparse, upper: bool = False) -> None:
        self._left, self._right = _pattern(left), _pattern(right)
        self._shape = left.shape[0], right.shape[1]
        self.indptr = np.zeros(self._shape[0] + 1, np.int64)
        arguments = self._left, self._right, upper, self._shape[1], self.indptr
        _find_pattern(*arguments, np.empty(0, np.int32))
        self.indices = np.empty(self.indptr[-1], np.int32)
        _find_pattern(*arguments, self.indices)
        product = self._matrix(np.zeros(len(self.indices), np.int8))
        product.sort_indices()
        self.indices = product.indices.astype(np.int32, copy=False)

    def __call__(self, left: Floats, right: Floats) -> Sparse:
        """The product of the matrices with these stored entries, in CSR form."""
        pattern = self.indptr, self.indices
        return self._matrix(
            _multiply(self._left, left, self._right, right, self._shape[1], pattern)
        )

    def _matrix(self, data: Floats | Indices) -> Sparse:
        indptr = self.indptr.astype(np.int32) if len(self.indices) < 2**31 else self.indptr
        return scipy.sparse.csr_array((data, self.indices, indptr), shape=self._shape)


class NormalProduct:
    """Assembles W A and Aᵀ W A, for fixed patterns of A and W."""

    def __init__(self, A: Sparse, W: Sparse) -> None:
        self._weigh = SparseProduct(W, A)
        self._patterns = A.indptr, A.indices, W.indptr, W.indices
        numbered = scipy.sparse.csr_array((np.arange(A.nnz), A.indices, A.indptr), shape=A.shape)
        transposed = numbered.T.tocsr()
        self._transposition = transposed.data
        weighted = self._weigh._matrix(np.zeros(len(self._weigh.indices), np.int8))
        self._contract = SparseProduct(transposed, weighted, upper=True)

    def fits(self, A: Sparse, W: Sparse) -> bool:
        """Whether these matrices have the patterns that the product was planned for."""
        return all(map(np.array_equal, self._patterns, (A.indptr, A.indices, W.indptr, W.indices)))

    def __call__(self, A: Sparse, W: Sparse) -> tuple[Sparse, Sparse]:
        """W A in CSR form, and the lower triangle of Aᵀ W A in CSC form."""
        weighted = self._weigh(W.data, A.data)
        return weighted, self._contract(A.data[self._transposition], weighted.data).T


def _pattern(matrix: Sparse) -> _Pattern:
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


@kernel
def _find_pattern(
    left: _Pattern, right: _Pattern, upper: bool, width: int, indptr: Indices, indices: Indices
) -> None:
    """Fill `indptr`, and `indices` unless it is empty."""
    left_starts, left_columns = left
    right_starts, right_columns = right
    seen = np.full(width, -1, np.int32)
    fill = len(indices) > 0
    count = 0
    for i in range(len(indptr) - 1):
        if upper:
            if fill:
                indices[count] = i
            count += 1
        lowest = i + 1 if upper else 0
        for p in range(left_starts[i], left_starts[i + 1]):
            k = left_columns[p]
            for q in range(right_starts[k], right_starts[k + 1]):
                j = right_columns[q]
                if j >= lowest and seen[j] != i:
                    seen[j] = i
                    if fill:
                        indices[count] = j
                    count += 1
        indptr[i + 1] = count


@kernel
def _multiply(
    left: _Pattern,
    left_values: Floats,
    right: _Pattern,
    right_values: Floats,
    width: int,
    product: _Pattern,
) -> Floats:
    left_starts, left_columns = left
    right_starts, right_columns = right
    indptr, indices = product
    data = np.empty(len(indices))
    row = np.zeros(width)
    for i in range(len(indptr) - 1):
        # Left of the diagonal, `row` collects sums that are never read: cheaper than a branch.
        for p in range(left_starts[i], left_starts[i + 1]):
            k, value = left_columns[p], left_values[p]
            for q in range(right_starts[k], right_starts[k + 1]):
                row[right_columns[q]] += value * right_values[q]
        for p in range(indptr[i], indptr[i + 1]):
            data[p] = row[indices[p]]
            row[indices[p]] = 0.0
    return data
