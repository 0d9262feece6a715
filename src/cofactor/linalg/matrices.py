"""Small operations that treat dense and sparse matrices alike, and keep stored zeros."""

import functools
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.memory import require_dense

Entries = tuple[Indices, Indices, Floats | Indices]  # rows, columns, values


def dense(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix
    require_dense(*matrix.shape)
    return matrix.toarray()


def diagonal_matrix(values: Floats) -> Sparse:
    steps = np.arange(len(values) + 1)
    return scipy.sparse.csr_array((values, steps[:-1], steps), shape=(len(values),) * 2)


def identity(size: int) -> Sparse:
    return diagonal_matrix(np.ones(size))


def pattern_of(matrix: Sparse) -> tuple[Indices, Indices]:
    """`indptr` and `indices`, in the one pair of types that kernels are compiled for."""
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


def is_diagonal(matrix: Sparse) -> bool:
    """Whether a CSR matrix stores its whole diagonal and nothing else."""
    steps = np.arange(matrix.shape[0] + 1)
    same = matrix.nnz == matrix.shape[0] == matrix.shape[1]
    return (
        same and np.array_equal(matrix.indptr, steps) and np.array_equal(matrix.indices, steps[:-1])
    )


@functools.lru_cache(64)
def no_rows(columns: int) -> Sparse:
    """Shared, since SciPy takes longer to make one than a small adjustment takes for a step."""
    return scipy.sparse.csr_array((0, columns))


def selection(indices: Indices, size: int) -> Sparse:
    """The rows `indices` of the identity of order `size`."""
    count = len(indices)
    return scipy.sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, size))


def block_diagonal(blocks: Floats) -> Sparse:
    """The CSR matrix with a stack of equal, not necessarily square, blocks on its diagonal."""
    count, height, width = blocks.shape
    columns = np.arange(count * width).reshape(count, 1, width).repeat(height, axis=1)
    return scipy.sparse.csr_array(
        (blocks.ravel(), columns.ravel(), np.arange(count * height + 1) * width),
        shape=(count * height, count * width),
    )


def entries(matrix: Matrix, top: int = 0, left: int = 0) -> Entries:
    """The stored entries of `matrix`, as if it stood at this place in a larger one."""
    coo = scipy.sparse.coo_array(matrix)
    return coo.row.astype(np.int64) + top, coo.col.astype(np.int64) + left, coo.data


def assemble(parts: Iterable[Entries], shape: tuple[int, int]) -> Sparse:
    """Sum entries into a sorted CSR matrix. Unlike SciPy's sum, this keeps zeros."""
    rows, columns, values = (
        np.concatenate([np.ravel(a) for a in p]) for p in zip(*parts, strict=True)
    )
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def mirrored(lower: Sparse) -> Sparse:
    """The symmetric CSC matrix that has this lower triangle."""
    rows, columns, values = entries(lower)
    off = rows != columns
    whole = assemble([(rows, columns, values), (columns[off], rows[off], values[off])], lower.shape)
    whole.indices, whole.indptr = whole.indices.astype(np.int32), whole.indptr.astype(np.int32)
    return whole.T


def stack_rows(parts: list[Matrix]) -> Matrix:
    """Stack matrices; the result is sparse if the first is."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return np.vstack([dense(part) for part in parts])
    return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")


def row_products(left: Matrix, right: Matrix) -> Floats:
    """The diagonal of `left @ right.T`."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.einsum("ij,ij->i", left, right)
    product = right.multiply(left) if isinstance(left, np.ndarray) else left.multiply(right)
    return product @ np.ones(left.shape[1])
