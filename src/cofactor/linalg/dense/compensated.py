"""Residuals as if in twice the working precision (Ogita, Rump and Oishi 2005)."""

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.compiled.intrinsics import fma
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.matrices import pattern_of


def residual(A: Matrix, x: Floats, b: Floats) -> Floats:
    """A x − b, right to the last digit even where nearly all of it cancels."""
    x = np.ascontiguousarray(x)
    if not isinstance(A, np.ndarray):
        return _add_sparse_product(*pattern_of(A), A.data, A.format == "csc", x, -b)
    transposed = A.flags.f_contiguous  # then Aᵀ is read, in the order of the memory
    rows = np.ascontiguousarray(A.T if transposed else A)
    return _add_matrix_product(rows, transposed, x, -b)


@inline
def two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded a + b, and its rounding error, which is itself a double (Knuth's TwoSum)."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)


@inline
def add_product(total: float, a: float, b: float) -> tuple[float, float]:
    """The rounded `total` + a b, and the rounding errors of its product and its sum."""
    product = fma(a, b, 0.0)  # a plain product could be fused with the sum, and not be rounded
    total, sum_error = two_sum(total, product)
    return total, sum_error + fma(a, b, -product)


@kernel
def _add_matrix_product(A: Floats, transposed: bool, x: Floats, sums: Floats) -> Floats:
    """Add A x, or Aᵀ x if `transposed`, to `sums` in place, by the paper's algorithm Dot2.

    The rounding errors are summed apart, and added at the end.
    """
    errors = np.zeros(len(sums))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            at = j if transposed else i
            sums[at], error = add_product(sums[at], A[i, j], x[i] if transposed else x[j])
            errors[at] += error
    for at in range(len(sums)):
        sums[at] += errors[at]
    return sums


@kernel
def _add_sparse_product(
    indptr: Indices, indices: Indices, data: Floats, by_columns: bool, x: Floats, sums: Floats
) -> Floats:
    """Add A x to `sums` in the same way, for the arrays of a CSR matrix, or else of a CSC one."""
    errors = np.zeros(len(sums))
    for major in range(len(indptr) - 1):
        for p in range(indptr[major], indptr[major + 1]):
            minor = np.int64(indices[p])
            row, column = (minor, major) if by_columns else (major, minor)
            sums[row], error = add_product(sums[row], data[p], x[column])
            errors[row] += error
    for row in range(len(sums)):
        sums[row] += errors[row]
    return sums
