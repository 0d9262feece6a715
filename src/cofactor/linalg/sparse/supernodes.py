"""The structure of a sparse Cholesky factor: its pattern, supernodes and their tree.

A supernode is a run of columns that share their rows below the diagonal block. Patterns are
lower triangles in compressed columns, with sorted rows and a stored diagonal.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.linalg.matrices import Pattern

_TASKS = 64  # several for each thread of a large machine, so that unequal tasks even out
_SMALLEST_TASK = 2e7  # operations; about a millisecond, beside which a call from Python is cheap
_OVERHEAD_ROWS = 30.0  # added to a supernode's height, for the fixed cost of its calls to BLAS


class Supernodes:
    """The supernodes of a factor. A new one starts at the column `split`, if there is such.

    Attributes
    ----------
    first : the first column of each supernode, and last the number of columns
    owner : the supernode of each column
    height, parent : for each supernode, the entries of its first column; its parent, or −1
    """

    def __init__(self, indptr: Indices, indices: Indices, split: int = 0) -> None:
        lengths = np.diff(indptr)
        size = len(lengths)
        last_entry = len(indices) - 1
        # Column j + 1 continues a supernode if it is the parent of column j, and one entry shorter.
        parents = indices[np.minimum(indptr[:-2] + 1, last_entry)]
        continues = (lengths[:-1] == lengths[1:] + 1) & (parents == np.arange(1, size))
        is_first = np.concatenate([[True], ~continues])
        is_first[split : split + 1] = True
        self.first = np.append(np.flatnonzero(is_first), size)
        self.owner = np.cumsum(is_first) - 1
        self._width = np.diff(self.first)
        self.height = lengths[self.first[:-1]]
        # A supernode's parent owns its first row below the diagonal block. A root has none.
        below = np.minimum(indptr[self.first[:-1]] + self._width, last_entry)
        self.parent = np.where(self.height > self._width, self.owner[indices[below]], -1)

    def postorder(self) -> Indices:
        """The supernodes in an order in which each comes right after all its descendants."""
        return postorder(self.parent)

    def schedule(self) -> list[list[Indices]]:
        """Order the supernodes from the roots down, in stages of independent tasks.

        A task lists supernodes, parents first. Its ancestors are in it or in an earlier stage.
        """
        work = self._width * (self.height + _OVERHEAD_ROWS) ** 2
        share = max(work.sum() / _TASKS, _SMALLEST_TASK)
        stage, task = _assign(self.parent, work, share)
        parents_first = -np.arange(len(task))
        order = np.lexsort((parents_first, task, stage))
        stages: list[list[Indices]] = [[] for _ in range(stage.max() + 1)]
        for nodes in np.split(order, np.flatnonzero(np.diff(task[order])) + 1):
            stages[stage[nodes[0]]].append(nodes)
        # The longest tasks start first, so that the threads end together.
        return [sorted(tasks, key=lambda nodes: -work[nodes].sum()) for tasks in stages]


@kernel
def postorder(parent: Indices) -> Indices:
    """Give each subtree a run of places that ends with its root. Parents follow their children."""
    count = len(parent)
    size = np.ones(count + 1, np.int64)  # the last entry is for a common parent of the roots
    for s in range(count):
        size[parent[s]] += size[s]
    free_up_to = np.full(count + 1, count)  # for each supernode, the end of its children's places
    order = np.empty(count, np.int64)
    for s in range(count - 1, -1, -1):
        free_up_to[s] = free_up_to[parent[s]] - 1
        order[free_up_to[s]] = s
        free_up_to[parent[s]] -= size[s]
    return order


@kernel
def _assign(parent: Indices, work: Floats, share: float) -> tuple[Indices, Indices]:
    """Give each supernode a stage and a task.

    Subtrees of at most `share` work are bundled into the tasks of the last stage. Above them, a
    task is a chain of supernodes that ends where the tree forks. A task is named by its first
    supernode. A `parent` comes after its children, and is −1 for a root.
    """
    count = len(parent)
    subtree = work.copy()  # the work of each supernode with all its descendants
    heavy_children = np.zeros(count, np.int64)  # those whose subtrees exceed the share
    for s in range(count):
        if parent[s] >= 0:
            subtree[parent[s]] += subtree[s]
            if subtree[s] > share:
                heavy_children[parent[s]] += 1

    stage = np.zeros(count, np.int64)
    task = np.zeros(count, np.int64)
    last_stage = 0
    bundle = 0
    bundle_work = np.inf  # so that the first light subtree opens a bundle
    for s in range(count - 1, -1, -1):
        p = parent[s]
        if subtree[s] > share:  # in a chain
            task[s] = task[p] if p >= 0 and heavy_children[p] == 1 else s
            if p >= 0:
                stage[s] = stage[p] + 1 if heavy_children[p] > 1 else stage[p]
            last_stage = max(last_stage, stage[s] + 1)
        elif p >= 0 and subtree[p] <= share:  # within a light subtree
            task[s] = task[p]
        else:  # the root of a light subtree
            if bundle_work + subtree[s] > share:
                bundle = s
                bundle_work = 0.0
            task[s] = bundle
            bundle_work += subtree[s]
    for s in range(count):
        if subtree[s] <= share:
            stage[s] = last_stage
    return stage, task


def factor_pattern(indptr: Indices, indices: Indices) -> Pattern:
    """The pattern of the factor of a matrix whose lower triangle is given by compressed *rows*."""
    size = len(indptr) - 1
    counts = np.zeros(size, np.int64)
    _walk_rows(indptr, indices, counts, np.empty(0, np.int32))  # only counts
    starts = np.concatenate([[0], np.cumsum(counts)])
    rows = np.empty(starts[-1], np.int32)
    _walk_rows(indptr, indices, starts[:-1].copy(), rows)
    return Pattern(starts, rows)


@kernel
def _walk_rows(indptr: Indices, indices: Indices, cursor: Indices, rows: Indices) -> None:
    """Visit each entry of the factor: advance its column's cursor, and fill `rows` if not empty.

    Row i of the factor is the union of the paths up the elimination tree from the entries of row
    i of the matrix (Liu 1990). The tree is built on the way.
    """
    size = len(cursor)
    parent = np.full(size, -1, np.int64)
    last_row = np.full(size, -1, np.int64)  # in which each column was visited
    for i in range(size):
        # One turn ahead of the row's entries visits the diagonal, at which every path ends.
        for p in range(indptr[i] - 1, indptr[i + 1]):
            j = i if p < indptr[i] else indices[p]
            while last_row[j] != i:
                last_row[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                if j != i:
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
