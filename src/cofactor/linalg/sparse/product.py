"""Sparse products on a pattern that is computed once and keeps its structural zeros.

SciPy's product drops entries that cancel. The pattern of normal equations must not depend on
their values: it is analysed once for all iterations, and the selected inverse is read on it.

In the inner loops, indices are cast to unsigned types, which spares the test for a negative one.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.compiled.jit import kernel, routine
from cofactor.compiled.threads import Workers, spans
from cofactor.linalg.matrices import Pattern, index_type, is_diagonal, pattern_of
from cofactor.memory import require_dense

_MOST_TASKS = 8  # Each clears a work array as long as a row of the product, so they are kept few.
_LEAST_ROWS = 1 << 13  # A task of fewer rows would take hardly longer than a thread takes to start.
_KERNEL_FROM = 1 << 13  # rows of A, below which the copy |A| is too cheap to compile a kernel for
_FIRST_CAPACITY = 1024  # of an array of columns that doubles whenever it is full
# Of the block that a row fills: the normal equations, their factor and its inverse.
_FILL_COPIES = 3


class SparseProduct:
    """The product of two CSR matrices with fixed patterns, by Gustavson's (1978) method.

    Parameters
    ----------
    upper : whether to form only the upper triangle, with a diagonal that is always stored. For a
        symmetric product, those arrays are also the lower triangle in compressed columns.
    places : where each entry of the left matrix stands among the values that a call passes, if
        they come in another order
    """

    def __init__(
        self, left: Sparse, right: Sparse, upper: bool = False, places: Indices | None = None
    ) -> None:
        height, width = left.shape[0], right.shape[1]
        self._shape = height, width
        self._left = pattern_of(left)
        self._right = Pattern(right.indptr, right.indices)  # shared, and converted for each use
        right_pattern = pattern_of(right)
        self._places = places
        self._spans = spans(height, max(_LEAST_ROWS, math.ceil(height / _MOST_TASKS)))
        counts = np.zeros(height + 1, np.int64)

        def find_columns(span: tuple[int, int]) -> Indices:
            start, stop = span
            return _find_pattern(start, stop, self._left, right_pattern, upper, width, counts)

        with Workers() as workers:
            pieces = workers.map(find_columns, self._spans)
        indices = np.concatenate([np.empty(0, np.int32), *pieces])
        self._product = Pattern(np.cumsum(counts), indices)

    def __call__(self, left: Floats, right: Floats, between: Floats | None = None) -> Sparse:
        """The product of the matrices with these stored entries, in CSR form.

        The diagonal matrix of `between` may stand between the two.
        """
        _, width = self._shape
        data = np.empty(len(self._product.indices))
        right_pattern = pattern_of(self._right)

        def multiply(span: tuple[int, int]) -> None:
            start, stop = span
            _multiply(
                start,
                stop,
                self._left,
                left,
                self._places,
                between,
                right_pattern,
                right,
                width,
                self._product,
                data,
            )

        with Workers() as workers:
            workers.map(multiply, self._spans)
        return self._matrix(data)

    def structure(self) -> Sparse:
        """The product's pattern, as a CSR matrix whose entries are zeros of one byte."""
        return self._matrix(np.zeros(len(self._product.indices), np.int8))

    def _matrix(self, data: Floats | Indices) -> Sparse:
        indptr, indices = self._product
        indptr = indptr.astype(index_type(len(indices)), copy=False)
        return scipy.sparse.csr_array((data, indices, indptr), shape=self._shape)


class NormalMatrices(NamedTuple):
    """The two products that normal equations need."""

    weighted: Sparse  # W A, in CSR form
    lower: Sparse  # the lower triangle of Aᵀ W A, in CSC form


class NormalProduct:
    """Assembles W A and Aᵀ W A, for CSR matrices A and W with fixed patterns."""

    def __init__(self, A: Sparse, W: Sparse) -> None:
        self._patterns = A.indptr, A.indices, W.indptr, W.indices
        longest_row = np.diff(A.indptr).max(initial=0, where=W.diagonal() != 0)
        require_dense(longest_row, longest_row, _FILL_COPIES)
        self._weigh = None if is_diagonal(W) else SparseProduct(W, A)
        # Aᵀ is never filled: its entries are their places among those of A.
        places = np.arange(A.nnz, dtype=index_type(A.nnz))
        transposed = scipy.sparse.csr_array((places, A.indices, A.indptr), A.shape).T.tocsr()
        weighted = A if self._weigh is None else self._weigh.structure()
        self._contract = SparseProduct(transposed, weighted, upper=True, places=transposed.data)

    def fits(self, A: Sparse, W: Sparse) -> bool:
        """Whether these matrices have the patterns that the product was planned for."""
        return all(map(np.array_equal, self._patterns, (A.indptr, A.indices, W.indptr, W.indices)))

    def __call__(self, A: Sparse, W: Sparse) -> NormalMatrices:
        if self._weigh is None:
            values = W.data.repeat(np.diff(A.indptr))
            values *= A.data
            weighted = scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape)
        else:
            weighted = self._weigh(W.data, A.data)
        return NormalMatrices(weighted, self._contract(A.data, weighted.data).T)

    def lower_alone(self, A: Sparse, W: Sparse) -> Sparse:
        """The lower triangle of Aᵀ W A for a diagonal W, without the memory for W A."""
        return self._contract(A.data, A.data, W.data).T


def absolute_product(A: Matrix, x: Floats) -> Floats:
    """|A| |x|, without a copy of a large sparse A."""
    if isinstance(A, np.ndarray) or A.format != "csr" or A.shape[0] < _KERNEL_FROM:
        return abs(A) @ np.abs(x)
    return _absolute_product(A.indptr, A.indices, A.data, x)


@kernel
def _absolute_product(indptr: Indices, indices: Indices, data: Floats, x: Floats) -> Floats:
    """|A| |x| for the arrays of a CSR matrix A."""
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        for p in range(indptr[i], indptr[i + 1]):
            sums[i] += abs(data[p] * x[indices[p]])
    return sums


@kernel
def _find_pattern(
    start: int, stop: int, left: Pattern, right: Pattern, upper: bool, width: int, counts: Indices
) -> Indices:
    """The symbolic phase: the sorted columns of the product's rows from `start` up to `stop`.

    Row i is the union of the rows k of `right` for which `left` has an entry (i, k). Its length
    goes to `counts[i + 1]`. The product has `width` columns.
    """
    left_starts, left_columns = left
    right_starts, right_columns = right
    last_row = np.full(width, -1, np.int32)  # in which each column was met
    row = np.empty(width + 1, np.int32)
    indices = np.empty(_FIRST_CAPACITY, np.int32)
    total = 0
    for i in range(start, stop):
        row[0] = i  # the diagonal, which is kept only if it is counted
        count = 1 if upper else 0
        lowest = i + 1 if upper else 0
        for p in range(left_starts[i], left_starts[i + 1]):
            k = left_columns[p]
            for q in range(right_starts[k], right_starts[k + 1]):
                # Every column is written, but only a new one is counted: cheaper than a branch.
                j = np.uint32(right_columns[np.uint64(q)])
                row[np.uint64(count)] = j
                count += (j >= lowest) & (last_row[j] != i)
                last_row[j] = i
        if total + count > len(indices):
            longer = np.empty(2 * (total + count), np.int32)
            for p in range(total):
                longer[p] = indices[p]
            indices = longer
        _sort(row, count)
        for p in range(count):
            indices[total + p] = row[p]
        counts[i + 1] = count
        total += count
    return indices[:total]


@routine
def _sort(values: Indices, count: int) -> None:
    """Sort the first `count` values by Shell's (1959) method, with Knuth's gaps 1, 4, 13, ...

    Most rows are short, and Numba's own sort takes seconds to compile.
    """
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for p in range(gap, count):
            value = values[p]
            q = p
            while q >= gap and values[q - gap] > value:
                values[q] = values[q - gap]
                q -= gap
            values[q] = value
        gap //= 3


@kernel
def _multiply(
    start: int,
    stop: int,
    left: Pattern,
    left_values: Floats,
    places: Indices | None,
    between: Floats | None,
    right: Pattern,
    right_values: Floats,
    width: int,
    product: Pattern,
    data: Floats,
) -> None:
    """The numeric phase: write the product's rows from `start` up to `stop` into `data`.

    Row i is Σₖ left[i, k] · right[k, :]. It is summed in a dense row of `width` entries, from which
    those on the pattern of `product` are read and cleared.
    """
    left_starts, left_columns = left
    right_starts, right_columns = right
    indptr, indices = product
    row = np.zeros(width)
    for i in range(start, stop):
        # Left of the diagonal, `row` collects sums that are never read: cheaper than a branch.
        for p in range(left_starts[i], left_starts[i + 1]):
            k = left_columns[p]
            value = left_values[p if places is None else places[p]]
            if between is not None:
                value *= between[k]
            for q in range(np.uint64(right_starts[k]), np.uint64(right_starts[k + 1])):
                row[np.uint32(right_columns[q])] += value * right_values[q]
        for p in range(indptr[i], indptr[i + 1]):
            data[p] = row[indices[p]]
            row[indices[p]] = 0.0
