"""The structure of a sparse Cholesky factor: its pattern, supernodes and their tree.

A supernode is a run of columns that share their rows below the diagonal block. Patterns are
lower triangles in compressed columns, with sorted rows and a stored diagonal.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel

_TASKS = 64
_SMALLEST_TASK = 2e7  # operations; about a millisecond


class Supernodes:
    """The supernodes of a factor.

    Attributes
    ----------
    first : the first column of each supernode, and last the number of columns
    owner : the supernode of each column
    """

    def __init__(self, indptr: Indices, indices: Indices) -> None:
        count = np.diff(indptr)
        following = indices[np.minimum(indptr[:-2] + 1, len(indices) - 1)]
        continues = (count[:-1] == count[1:] + 1) & (following == np.arange(1, len(count)))
        starts = np.concatenate([[True], ~continues])
        self.first = np.append(np.flatnonzero(starts), len(count))
        self.owner = np.cumsum(starts) - 1
        self._width = np.diff(self.first)
        self._height = count[self.first[:-1]]
        below = np.minimum(indptr[self.first[:-1]] + self._width, len(indices) - 1)
        self._parent = np.where(self._height > self._width, self.owner[indices[below]], -1)

    def schedule(self) -> list[list[Indices]]:
        """Order the supernodes from the roots down, in stages of independent tasks.

        A task lists supernodes, parents first. Its ancestors are in it or in an earlier stage.
        """
        work = self._width * (self._height + 30.0) ** 2
        stage, task = _assign(self._parent, work, max(work.sum() / _TASKS, _SMALLEST_TASK))
        order = np.lexsort((-np.arange(len(task)), task, stage))
        stages: list[list[Indices]] = [[] for _ in range(stage.max() + 1)]
        for nodes in np.split(order, np.flatnonzero(np.diff(task[order])) + 1):
            stages[stage[nodes[0]]].append(nodes)
        return [sorted(tasks, key=lambda nodes: -work[nodes].sum()) for tasks in stages]


@kernel
def _assign(parent: Indices, work: Floats, share: float) -> tuple[Indices, Indices]:
    """Give each supernode a stage and a task.

    Subtrees of at most `share` work are bundled into the tasks of the last stage. Above them, a
    task is a chain of supernodes that ends where the tree forks.
    """
    count = len(parent)
    subtree = work.copy()
    forks = np.zeros(count, np.int64)
    for s in range(count):
        if parent[s] >= 0:
            subtree[parent[s]] += subtree[s]
            if subtree[s] > share:
                forks[parent[s]] += 1
    stage = np.zeros(count, np.int64)
    task = np.zeros(count, np.int64)
    last, bundle, load = 0, 0, np.inf
    for s in range(count - 1, -1, -1):
        p = parent[s]
        if subtree[s] > share:
            task[s] = task[p] if p >= 0 and forks[p] == 1 else s
            if p >= 0:
                stage[s] = stage[p] + (forks[p] > 1)
            last = max(last, stage[s] + 1)
        elif p >= 0 and subtree[p] <= share:
            task[s] = task[p]
        else:
            if load + subtree[s] > share:
                bundle, load = s, 0.0
            task[s] = bundle
            load += subtree[s]
    for s in range(count):
        if subtree[s] <= share:
            stage[s] = last
    return stage, task


def factor_pattern(indptr: Indices, indices: Indices) -> tuple[Indices, Indices]:
    """The pattern of the factor of a matrix whose lower triangle is given by compressed *rows*."""
    size = len(indptr) - 1
    counts = np.zeros(size, np.int64)
    _walk_rows(indptr, indices, counts, np.empty(0, np.int32))
    starts = np.concatenate([[0], np.cumsum(counts)])
    rows = np.empty(starts[-1], np.int32)
    _walk_rows(indptr, indices, starts[:-1].copy(), rows)
    return starts, rows


@kernel
def _walk_rows(indptr: Indices, indices: Indices, cursor: Indices, rows: Indices) -> None:
    """Visit each entry of the factor: advance its column's cursor, and fill `rows` if not empty.

    Row i of the factor is the union of the paths up the elimination tree from the entries of row
    i of the matrix. The tree is built on the way.
    """
    size = len(cursor)
    parent = np.full(size, -1, np.int64)
    seen = np.full(size, -1, np.int64)
    for i in range(size):
        for p in range(indptr[i] - 1, indptr[i + 1]):
            j = i if p < indptr[i] else indices[p]
            while seen[j] != i:
                seen[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                if j != i:
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
