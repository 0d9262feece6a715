"""Permutations, and the pattern of a symmetric matrix whose unknowns are renumbered."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Indices, Sparse
from cofactor.compiled.jit import kernel


def inverse(order: Indices) -> Indices:
    """The place of each index in `order`."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places


def renumbered(lower: Sparse, numbers: Indices) -> Sparse:
    """The lower triangle, in sorted CSC form, in which unknown i has the number `numbers[i]`.

    Its entries say where in `lower` each comes from. Unknowns with one number are merged.
    """
    size, index = int(numbers.max()) + 1, lower.indices.dtype
    starts, columns, places = _by_row(lower.indptr, lower.indices, numbers.astype(index), size)
    return scipy.sparse.csr_array((places, columns, starts.astype(index)), (size, size)).tocsc()


@kernel
def _by_row(
    indptr: Indices, indices: Indices, numbers: Indices, size: int
) -> tuple[Indices, Indices, Indices]:
    """The same in unsorted rows: a counting sort, of which only the first of equals is kept."""
    ends = np.zeros(size + 1, np.int64)
    for j in range(len(numbers)):
        for p in range(indptr[j], indptr[j + 1]):
            ends[max(numbers[indices[p]], numbers[j]) + 1] += 1
    for i in range(size):
        ends[i + 1] += ends[i]
    columns, places = np.empty_like(indices), np.empty_like(indices)
    for j in range(len(numbers)):
        for p in range(indptr[j], indptr[j + 1]):
            a, b = numbers[indices[p]], numbers[j]
            at = ends[max(a, b)]
            columns[at], places[at], ends[max(a, b)] = min(a, b), p, at + 1
    starts, seen, kept, begin = np.zeros(size + 1, np.int64), np.zeros(size, np.int64), 0, 0
    for i in range(size):
        for p in range(begin, ends[i]):
            j = columns[p]
            columns[kept], places[kept] = j, places[p]
            kept += seen[j] <= i
            seen[j] = i + 1
        starts[i + 1], begin = kept, ends[i]
    return starts, columns[:kept], places[:kept]
