"""The size of a factor before it is computed, and the words for one that is too large."""

import numpy as np

from cofactor.arrays import Indices, Sparse
from cofactor.compiled.jit import kernel
from cofactor.errors import InputError
from cofactor.linalg.sparse.permutation import inverse_permutation, renumbered
from cofactor.linalg.sparse.supernodes import postorder

SHORT_ENTRIES = 2**31 - 1  # the most that 32-bit indices reach
LESS_FILL = (
    "Observations between distant unknowns fill a factor; leave some of those out, split the "
    "model, or give it more memory"
)


def too_large(unknowns: int, entries: int | None, limit: str, remedy: str) -> InputError:
    """The error for a factor that exceeds this limit. None stands for entries not counted."""
    size = "" if entries is None else f", with {entries:,} entries ({8e-9 * entries:.3g} GB),"
    return InputError(f"the factor of {unknowns:,} unknowns{size} exceeds {limit}. {remedy}")


def most_entries(unknowns: int) -> int:
    """Those of a full triangle."""
    return unknowns * (unknowns + 1) // 2


def factor_entries(lower: Sparse, order: Indices) -> int:
    """The entries of L for this order of elimination, at about the cost of reading the matrix."""
    columns = renumbered(lower, inverse_permutation(order))
    rows = columns.tocsr()
    parent = _elimination_tree(rows.indptr, rows.indices)
    return _count(columns.indptr, columns.indices, parent, postorder(parent))


@kernel
def _elimination_tree(indptr: Indices, indices: Indices) -> Indices:
    """The parent of each column, or −1, for a lower triangle in compressed rows (Liu 1990)."""
    size = len(indptr) - 1
    parent = np.full(size, -1, np.int64)
    ancestor = np.full(size, -1, np.int64)  # a short cut up the tree
    for i in range(size):
        for p in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[p])
            while 0 <= j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above < 0:
                    parent[j] = i
                j = above
    return parent


@kernel
def _count(indptr: Indices, indices: Indices, parent: Indices, order: Indices) -> int:
    """The entries of the factor of a lower triangle in compressed columns; `order` is a postorder.

    Row i of L is the union of the paths from the entries of row i of the matrix up to i. Taken in
    postorder, each adds the nodes below the ancestor that it shares with the one before (Gilbert,
    Ng and Peyton 1994). That ancestor is the lowest one that is not yet finished.
    """
    size = len(parent)
    depth = np.zeros(size, np.int64)
    for j in range(size - 1, -1, -1):
        if parent[j] >= 0:
            depth[j] = depth[parent[j]] + 1
    previous = np.arange(size)  # the last entry seen in each row; at first the diagonal
    unfinished = np.arange(size)  # a chain from each node to its lowest such ancestor
    total = size
    for j in order:
        for p in range(indptr[j] + 1, indptr[j + 1]):
            shared = previous[indices[p]]
            while unfinished[shared] != shared:
                unfinished[shared] = unfinished[unfinished[shared]]
                shared = unfinished[shared]
            total += depth[j] - depth[shared]
            previous[indices[p]] = j
        if parent[j] >= 0:
            unfinished[j] = parent[j]
    return total
