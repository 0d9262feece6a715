"""A cheap sign that a sparse design matrix is that of a free network."""

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.matrices import pattern_of

# The search for pairs is quadratic in a row's length. This admits the observations of a network:
# an angle between three points in space has nine entries.
_LONGEST_ROW = 12
# Entries that cancel leave a few EPS of the largest. This allows for thousands, and a wrong answer
# costs only time.
_CANCELLED_UP_TO = 1e-12


def has_translation(A: Sparse) -> bool:
    """Whether adding the same number to some large set of unknowns changes no row.

    An observation between two points has equal and opposite entries for their coordinates along one
    axis. The largest set of unknowns that is linked by such pairs is tried.
    """
    indptr, indices = pattern_of(A)
    labels = _linked_sets(indptr, indices, A.data, A.shape[1])
    largest_set = np.bincount(labels).argmax()
    translation = (labels == largest_set).astype(np.float64)
    change = np.abs(A @ translation).max()
    return bool(change <= _CANCELLED_UP_TO * np.abs(A.data).max(initial=0.0))


@kernel
def _linked_sets(indptr: Indices, indices: Indices, data: Floats, count: int) -> Indices:
    """Label each of the `count` columns of a CSR matrix with the lowest column of its set.

    Two columns are in one set if some row has equal and opposite entries in them. The sets are
    merged by union-find.
    """
    parent = np.arange(count)
    for i in range(len(indptr) - 1):
        if indptr[i + 1] - indptr[i] <= _LONGEST_ROW:
            for p in range(indptr[i], indptr[i + 1]):
                for q in range(indptr[i], p):
                    if data[p] == -data[q] and data[p] != 0.0:
                        a = _root(parent, np.int64(indices[p]))
                        b = _root(parent, np.int64(indices[q]))
                        parent[max(a, b)] = min(a, b)
    for j in range(count):  # A parent is lower than its child, so it already names its root.
        parent[j] = parent[parent[j]]
    return parent


@inline
def _root(parent: Indices, j: np.int64) -> np.int64:
    """The root of j's tree. The path to it is halved on the way."""
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    return j
