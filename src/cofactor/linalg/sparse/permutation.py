"""Permutations, and the pattern of a symmetric matrix whose unknowns are renumbered."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Indices, Sparse
from cofactor.compiled.jit import kernel


def inverse_permutation(order: Indices) -> Indices:
    """The place of each index in `order`."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places


def renumbered(lower: Sparse, numbers: Indices) -> Sparse:
    """The lower triangle, in sorted CSC form, in which unknown i has the number `numbers[i]`.

    Its entries say where in `lower` each comes from. Unknowns with one number are merged.
    """
    size = int(numbers.max()) + 1
    dtype = lower.indices.dtype
    starts, columns, places = _by_row(lower.indptr, lower.indices, numbers.astype(dtype), size)
    by_row = scipy.sparse.csr_array((places, columns, starts.astype(dtype)), (size, size))
    return by_row.tocsc()  # which sorts


@kernel
def _by_row(
    indptr: Indices, indices: Indices, numbers: Indices, size: int
) -> tuple[Indices, Indices, Indices]:
    """The `indptr`, `indices` and `data` of `renumbered` in CSR form, with unsorted rows.

    An entry between the new numbers a and b goes to row max(a, b) and column min(a, b).
    """
    # A counting sort by row. A row's cursor moves from its start to its end.
    cursor = np.zeros(size + 1, np.int64)
    for j in range(len(numbers)):
        for p in range(indptr[j], indptr[j + 1]):
            cursor[max(numbers[indices[p]], numbers[j]) + 1] += 1
    for i in range(size):
        cursor[i + 1] += cursor[i]
    columns = np.empty_like(indices)
    places = np.empty_like(indices)
    for j in range(len(numbers)):
        for p in range(indptr[j], indptr[j + 1]):
            a, b = numbers[indices[p]], numbers[j]
            at = cursor[max(a, b)]
            columns[at] = min(a, b)
            places[at] = p
            cursor[max(a, b)] = at + 1

    # Of the entries that merged unknowns have put in one place, keep the first. Every entry is
    # copied, but only a new one is counted: cheaper than a branch.
    starts = np.zeros(size + 1, np.int64)
    new_from_row = np.zeros(size, np.int64)
    kept = 0
    begin = 0
    for i in range(size):
        for p in range(begin, cursor[i]):
            j = columns[p]
            columns[kept] = j
            places[kept] = places[p]
            kept += new_from_row[j] <= i
            new_from_row[j] = i + 1
        starts[i + 1] = kept
        begin = cursor[i]
    return starts, columns[:kept], places[:kept]
