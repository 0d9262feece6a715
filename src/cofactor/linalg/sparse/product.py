"""Sparse products on a pattern that is computed once and keeps its structural zeros.

SciPy's product drops entries that cancel. The pattern of normal equations must not depend on
their values: it is analysed once for all iterations, and the selected inverse is read on it.
"""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.compiled.jit import kernel, routine
from cofactor.compiled.threads import Workers, spans
from cofactor.linalg.matrices import is_diagonal, pattern_of

_Pattern = tuple[Indices, Indices]

_TASKS = 8
_LEAST_ROWS = 1 << 13  # of a task


class SparseProduct:
    """The product of two CSR matrices with fixed patterns, by Gustavson's (1978) method.

    With `upper`, only the upper triangle is formed and its diagonal is always stored. For a
    symmetric product, those arrays are also the lower triangle in compressed columns. `places`
    says where each entry of the left matrix stands among the values that a call passes.
    """

    def __init__(
        self, left: Sparse, right: Sparse, upper: bool = False, places: Indices | None = None
    ) -> None:
        self._left, self._right, self._places = pattern_of(left), pattern_of(right), places
        self._shape = rows, width = left.shape[0], right.shape[1]
        self._spans = spans(rows, max(_LEAST_ROWS, -(-rows // _TASKS)))
        counts = np.zeros(rows + 1, np.int64)
        with Workers() as workers:
            pieces = workers.map(
                lambda span: _find_pattern(*span, self._left, self._right, upper, width, counts),
                self._spans,
            )
        self.indptr = np.cumsum(counts)
        self.indices = np.concatenate([np.empty(0, np.int32), *pieces])

    def __call__(self, left: Floats, right: Floats) -> Sparse:
        """The product of the matrices with these stored entries, in CSR form."""
        data = np.empty(len(self.indices))
        given: Any = self._left, left, self._places, self._right, right, self._shape[1]
        given += (self.indptr, self.indices), data
        with Workers() as workers:
            workers.map(lambda span: _multiply(*span, *given), self._spans)
        return self._matrix(data)

    def _matrix(self, data: Floats | Indices) -> Sparse:
        indptr = self.indptr.astype(np.int32) if len(self.indices) < 2**31 else self.indptr
        return scipy.sparse.csr_array((data, self.indices, indptr), shape=self._shape)


class NormalProduct:
    """Assembles W A and Aᵀ W A, for fixed patterns of A and W."""

    def __init__(self, A: Sparse, W: Sparse) -> None:
        self._patterns = A.indptr, A.indices, W.indptr, W.indices
        self._weigh = None if is_diagonal(W) else SparseProduct(W, A)
        numbers = np.arange(A.nnz, dtype=np.int32 if A.nnz < 2**31 else np.int64)
        transposed = scipy.sparse.csr_array((numbers, A.indices, A.indptr), A.shape).T.tocsr()
        weighted = (
            self._weigh._matrix(np.zeros(len(self._weigh.indices), np.int8)) if self._weigh else A
        )
        self._contract = SparseProduct(transposed, weighted, True, transposed.data)

    def fits(self, A: Sparse, W: Sparse) -> bool:
        """Whether these matrices have the patterns that the product was planned for."""
        return all(map(np.array_equal, self._patterns, (A.indptr, A.indices, W.indptr, W.indices)))

    def __call__(self, A: Sparse, W: Sparse) -> tuple[Sparse, Sparse]:
        """W A in CSR form, and the lower triangle of Aᵀ W A in CSC form."""
        if self._weigh:
            weighted = self._weigh(W.data, A.data)
        else:
            values = W.data.repeat(np.diff(A.indptr))
            values *= A.data
            weighted = scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape)
        return weighted, self._contract(A.data, weighted.data).T


def absolute_product(A: Matrix, x: Floats) -> Floats:
    """|A| |x|, without a copy of a large sparse A."""
    if isinstance(A, np.ndarray) or A.format != "csr" or A.shape[0] < _LEAST_ROWS:
        return abs(A) @ np.abs(x)
    return _absolute_product(A.indptr, A.indices, A.data, x)


@kernel
def _absolute_product(indptr: Indices, indices: Indices, data: Floats, x: Floats) -> Floats:
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        for p in range(indptr[i], indptr[i + 1]):
            sums[i] += abs(data[p] * x[indices[p]])
    return sums


@kernel
def _find_pattern(
    start: int, stop: int, left: _Pattern, right: _Pattern, upper: bool, width: int, counts: Indices
) -> Indices:
    """The sorted columns of these rows. The length of row i goes to `counts[i + 1]`."""
    left_starts, left_columns = left
    right_starts, right_columns = right
    seen, row = np.full(width, -1, np.int32), np.empty(width + 1, np.int32)
    indices, total = np.empty(1024, np.int32), 0
    for i in range(start, stop):
        row[0], count, lowest = i, int(upper), i + 1 if upper else 0
        for p in range(left_starts[i], left_starts[i + 1]):
            k = left_columns[p]
            for q in range(right_starts[k], right_starts[k + 1]):
                j = np.uint32(right_columns[np.uint64(q)])
                row[np.uint64(count)] = j
                count += (j >= lowest) & (seen[j] != i)
                seen[j] = i
        if total + count > len(indices):
            longer = np.empty(2 * (total + count), np.int32)
            for p in range(total):
                longer[p] = indices[p]
            indices = longer
        _sort(row, count)
        for p in range(count):
            indices[total + p] = row[p]
        counts[i + 1], total = count, total + count
    return indices[:total]


@routine
def _sort(values: Indices, count: int) -> None:
    """Shell's method: most rows are short, and Numba's own sort takes seconds to compile."""
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for p in range(gap, count):
            value, q = values[p], p
            while q >= gap and values[q - gap] > value:
                values[q] = values[q - gap]
                q -= gap
            values[q] = value
        gap //= 3


@kernel
def _multiply(
    start: int,
    stop: int,
    left: _Pattern,
    left_values: Floats,
    places: Indices | None,
    right: _Pattern,
    right_values: Floats,
    width: int,
    product: _Pattern,
    data: Floats,
) -> None:
    left_starts, left_columns = left
    right_starts, right_columns = right
    indptr, indices = product
    row = np.zeros(width)
    for i in range(start, stop):
        # Left of the diagonal, `row` collects sums that are never read: cheaper than a branch.
        for p in range(left_starts[i], left_starts[i + 1]):
            k, value = left_columns[p], left_values[p if places is None else places[p]]
            for q in range(np.uint64(right_starts[k]), np.uint64(right_starts[k + 1])):
                row[np.uint32(right_columns[q])] += value * right_values[q]
        for p in range(indptr[i], indptr[i + 1]):
            data[p] = row[indices[p]]
            row[indices[p]] = 0.0
