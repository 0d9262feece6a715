"""A cheap sign that a sparse design matrix is that of a free network."""

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.matrices import pattern_of

_LONGEST_ROW = 12


def has_translation(A: Sparse) -> bool:
    """Whether adding the same number to some large set of unknowns changes no row.

    An observation between two points has equal and opposite entries for their coordinates along one
    axis. The largest set of unknowns that is linked by such pairs is tried.
    """
    group = _link(*pattern_of(A), A.data, A.shape[1])
    shift = 1.0 * (group == np.bincount(group).argmax())
    return bool(np.abs(A @ shift).max() <= 1e-12 * np.abs(A.data).max(initial=0.0))


@kernel
def _link(indptr: Indices, indices: Indices, data: Floats, count: int) -> Indices:
    parent = np.arange(count)
    for i in range(len(indptr) - 1):
        if indptr[i + 1] - indptr[i] <= _LONGEST_ROW:
            for p in range(indptr[i], indptr[i + 1]):
                for q in range(indptr[i], p):
                    if data[p] == -data[q] and data[p] != 0.0:
                        a, b = _root(parent, indices[p]), _root(parent, indices[q])
                        parent[max(a, b)] = min(a, b)
    for j in range(count):
        parent[j] = parent[parent[j]]
    return parent


@inline
def _root(parent: Indices, j: int) -> int:
    at = np.int64(j)
    while parent[at] != at:
        parent[at] = parent[parent[at]]
        at = parent[at]
    return at  # type: ignore[return-value]
