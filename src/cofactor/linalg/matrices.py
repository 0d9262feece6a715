"""Small operations that treat dense and sparse matrices alike, and keep stored zeros."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, overload

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.memory import require_dense

Entries = tuple[Indices, Indices, Floats | Indices]  # rows, columns, values

_SPARSE_COPIES = 4  # a full sparse matrix has indices too, and is copied on its way to a factor
_ALWAYS_FITS = 1 << 23  # entries; the product need not be looked at


class Pattern(NamedTuple):
    """Where a compressed matrix has entries, in the types that kernels are compiled for."""

    indptr: Indices  # of 64 bits
    indices: Indices  # of 32 bits


def dense(matrix: Matrix) -> Floats:
    """The matrix as a dense array, if there is room for it. A dense one is not copied."""
    if isinstance(matrix, np.ndarray):
        return matrix
    require_dense(*matrix.shape)
    return matrix.toarray()


def diagonal_matrix(values: Floats) -> Sparse:
    """The CSR matrix with this diagonal."""
    steps = np.arange(len(values) + 1, dtype=index_type(len(values)))
    return scipy.sparse.csr_array((values, steps[:-1], steps), shape=(len(values),) * 2)


def identity(size: int) -> Sparse:
    """The identity in CSR form."""
    return diagonal_matrix(np.ones(size))


def pattern_of(matrix: Sparse | Pattern) -> Pattern:
    """The pattern of a compressed matrix, which shares its arrays where their types allow."""
    indptr = matrix.indptr.astype(np.int64, copy=False)
    return Pattern(indptr, matrix.indices.astype(np.int32, copy=False))


def index_type(count: int) -> type[np.int32] | type[np.int64]:
    """The narrower of SciPy's two types of indices that can hold `count`."""
    return np.int32 if count < 2**31 else np.int64


def is_diagonal(matrix: Sparse) -> bool:
    """Whether a CSR matrix stores its whole diagonal and nothing else."""
    rows, columns = matrix.shape
    if not matrix.nnz == rows == columns:
        return False
    steps = np.arange(rows + 1)
    return np.array_equal(matrix.indptr, steps) and np.array_equal(matrix.indices, steps[:-1])


@functools.lru_cache(64)
def no_rows(columns: int) -> Sparse:
    """A CSR matrix without rows.

    It is shared, since SciPy takes longer to make one than a small adjustment takes for a step.
    """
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
        np.concatenate([np.ravel(piece) for piece in pieces]) for pieces in zip(*parts, strict=True)
    )
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def mirrored(lower: Sparse) -> Sparse:
    """The symmetric CSC matrix that has this lower triangle, with 32-bit indices for SuperLU."""
    rows, columns, values = entries(lower)
    off = rows != columns
    upper = columns[off], rows[off], values[off]
    whole = assemble([(rows, columns, values), upper], lower.shape)
    whole.indices = whole.indices.astype(np.int32)
    whole.indptr = whole.indptr.astype(np.int32)
    return whole.T


@overload
def stack_rows(parts: Sequence[Sparse]) -> Sparse: ...
@overload
def stack_rows(parts: Sequence[Matrix]) -> Matrix: ...
def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """Stack matrices; the result is sparse if the first is."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return np.vstack([dense(part) for part in parts])
    return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")


def stack_columns(parts: Sequence[Matrix]) -> Matrix:
    """Put matrices side by side; the result is sparse if any of them is."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack([dense(part) for part in parts])
    return scipy.sparse.hstack([scipy.sparse.csr_array(part) for part in parts], format="csr")


@overload
def scale_rows(matrix: Sparse, factors: Floats) -> Sparse: ...
@overload
def scale_rows(matrix: Matrix, factors: Floats) -> Matrix: ...
def scale_rows(matrix: Matrix, factors: Floats) -> Matrix:
    """diag(factors) `matrix`."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    scaled = scipy.sparse.csr_array(matrix)
    scaled.data = scaled.data * factors.repeat(np.diff(scaled.indptr))
    return scaled


@overload
def scale_columns(matrix: Sparse, factors: Floats) -> Sparse: ...
@overload
def scale_columns(matrix: Matrix, factors: Floats) -> Matrix: ...
def scale_columns(matrix: Matrix, factors: Floats) -> Matrix:
    """`matrix` diag(factors)."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    scaled = scipy.sparse.csr_array(matrix)
    scaled.data = scaled.data * factors[scaled.indices]
    return scaled


def lower_triangle(symmetric: Sparse) -> Sparse:
    """The lower triangle in CSC form with its whole diagonal stored, as a factor needs it."""
    steps = np.arange(symmetric.shape[0])
    zero_diagonal = steps, steps, np.zeros(len(steps))
    return assemble([entries(scipy.sparse.triu(symmetric)), zero_diagonal], symmetric.shape).T


def product(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`, if there is room for it.

    For sparse factors, the test is whether one long column and its row would fill the memory.
    """
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        require_dense(left.shape[0], right.shape[1])
    elif min(left.nnz, right.nnz) and left.shape[0] * right.shape[1] > _ALWAYS_FITS:
        heights = np.bincount(left.tocsr().indices, minlength=left.shape[1])
        widths = np.diff(right.tocsr().indptr)
        largest = np.argmax(heights * widths)
        require_dense(heights[largest], widths[largest], _SPARSE_COPIES)
    return left @ right


def row_lengths(matrix: Matrix) -> Floats:
    """The Euclidean length of each row."""
    return np.sqrt(row_products(matrix, matrix))


def row_products(left: Matrix, right: Matrix) -> Floats:
    """The diagonal of `left @ right.T`."""
    if not isinstance(left, np.ndarray):
        product = left.multiply(right)
    elif not isinstance(right, np.ndarray):
        product = right.multiply(left)
    else:
        return np.einsum("ij,ij->i", left, right)
    return product @ np.ones(left.shape[1])
