"""Linear algebra on a sparse matrix that falls apart into dense blocks, one block at a time.

The null space of a thousand detached networks is such a matrix. As a dense array it would grow with
the square of their number. A dense matrix counts as one block, so a caller need not tell them
apart.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse, reciprocals
from cofactor.linalg.matrices import Entries, assemble, dense, entries, scale_columns, scale_rows
from cofactor.memory import require_dense

# So few columns are cheaper to treat as dense ones than to look for the parts.
DENSE_UP_TO = 16
_SVD_COPIES = 4  # of a stack: itself, LAPACK's copy, the left vectors, and their entries


class SVD(NamedTuple):
    """U diag(values) Vᵀ, with a value for each column, in no order. V is orthogonal.

    U has the shape of the matrix. Its columns are orthonormal where the value is not zero.
    """

    U: Matrix
    values: Floats
    V: Matrix


class _Stack(NamedTuple):
    """The m blocks of one shape (k, w), and the rows (m, k) and columns (m, w) that they cover."""

    blocks: Floats
    rows: Indices
    columns: Indices


def svd(matrix: Matrix) -> SVD:
    """The singular value decomposition, whose factors have the blocks of the matrix."""
    if isinstance(matrix, np.ndarray) or matrix.shape[1] <= DENSE_UP_TO:
        U, values, V = _stacked_svd(dense(matrix)[None])
        return SVD(U[0], values[0], V[0])
    width = matrix.shape[1]
    all_values = np.zeros(width)
    left, right = [], []
    for blocks, rows, columns in _stacks(matrix):
        U, all_values[columns], V = _stacked_svd(blocks)
        left.append(_placed(U, rows, columns))
        right.append(_placed(V, columns, columns))
    return SVD(assemble(left, matrix.shape), all_values, assemble(right, (width, width)))


def semidefinite_root(Q: Matrix) -> Matrix:
    """A square R with R Rᵀ = Q. It is taken from the correlations, so no unit enters."""
    deviations = np.sqrt(Q.diagonal())
    units = reciprocals(deviations)
    _, values, vectors = svd(scale_rows(scale_columns(Q, units), units))
    root = scale_rows(scale_columns(vectors, np.sqrt(values)), deviations)
    return root if isinstance(Q, np.ndarray) else scipy.sparse.csr_array(root)


def solve_by_parts(pattern: Sparse, solve: Callable[[Floats], Floats], right: Sparse) -> Sparse:
    """N⁻¹ `right`, with only the entries that the `pattern` of N allows. `solve` applies N⁻¹.

    Each connected part of N responds only to the columns that touch it. The parts do not see one
    another, so one solve serves the first such column of them all, one the second, and so on.
    """
    ones = np.ones(pattern.nnz)
    links = scipy.sparse.csr_array((ones, pattern.indices, pattern.indptr), pattern.shape)
    count, part_of = scipy.sparse.csgraph.connected_components(links, directed=False)
    i, j, values = entries(right)
    width = max(right.shape[1], 1)
    pairs, pair_of = np.unique(part_of[i].astype(np.int64) * width + j, return_inverse=True)
    part, column = np.divmod(pairs, width)
    place = np.arange(len(pairs)) - np.searchsorted(part, part)  # among its part's columns

    widest = int(place.max(initial=-1)) + 1
    require_dense(len(part_of), widest, copies=4)
    packed = np.zeros((len(part_of), widest))
    packed[i, place[pair_of]] = values
    solved = solve(packed)

    columns_by_part = np.full((count, widest), -1)
    columns_by_part[part, place] = column
    columns = columns_by_part[part_of]
    used = columns >= 0
    return assemble([(np.nonzero(used)[0], columns[used], solved[used])], right.shape)


def _stacked_svd(blocks: Floats) -> tuple[Floats, Floats, Floats]:
    """U, the values and V of blocks (m, k, w). Rows of zeros give each column a value."""
    count, height, width = blocks.shape
    if not width:
        return blocks, np.empty((count, 0)), np.empty((count, 0, 0))
    if height < width:
        blocks = np.concatenate([blocks, np.zeros((count, width - height, width))], axis=1)
    U, values, Vt = np.linalg.svd(blocks, full_matrices=False)
    return U[:, :height], values, Vt.transpose(0, 2, 1)


def _stacks(matrix: Sparse) -> Iterator[_Stack]:
    """The blocks, grouped by shape. Each column is in one of them, even if it has no entry."""
    height, width = matrix.shape
    i, j, values = entries(matrix)
    graph = assemble([(i, height + j, np.ones(len(i)))], (height + width,) * 2)
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    heights = np.bincount(labels[:height], minlength=count)
    widths = np.bincount(labels[height:], minlength=count)

    # In the order of their shapes, the blocks stand along the diagonal.
    shapes = heights * (width + 1) + widths
    by_shape = np.argsort(shapes, kind="stable")
    places = np.argsort(by_shape)
    all_rows = np.argsort(places[labels[:height]], kind="stable")
    all_columns = np.argsort(places[labels[height:]], kind="stable")
    ordered = scipy.sparse.csr_array(matrix)[all_rows][:, all_columns]

    top = left = 0
    for shape, m in zip(*np.unique(shapes, return_counts=True), strict=True):
        k, w = divmod(shape, width + 1)
        if w:
            require_dense(m * max(k, w), w, _SVD_COPIES)
            i, j, values = entries(ordered[top : top + m * k])
            blocks = np.zeros((m * k, w))
            blocks[i, (j - left) % w] = values
            rows = all_rows[top : top + m * k].reshape(m, k)
            columns = all_columns[left : left + m * w].reshape(m, w)
            yield _Stack(blocks.reshape(m, k, w), rows, columns)
        top += m * k
        left += m * w


def _placed(blocks: Floats, rows: Indices, columns: Indices) -> Entries:
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return i, j, blocks
