"""Dense algebra of a few unknowns, for compiled code, where a LAPACK call would cost more."""

import functools

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.intrinsics import add_product, keep_loops_plain, peek
from cofactor.compiled.jit import kernel, routine

_SINGULAR_UP_TO = 1e-13  # a pivot, relative to its diagonal entry


def unpack(sums: Floats, size: int) -> Floats:
    """The symmetric matrix whose upper triangle `intrinsics.add_products` has summed."""
    return sums[packed_places(size)]


@functools.cache
def packed_places(size: int) -> Indices:
    """Where each entry of a symmetric matrix stands in its packed upper triangle."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return low * size - low * (low + 1) // 2 + high


@routine
def cholesky(sums: Floats, count: int, damping: float) -> Floats:
    """Factorise N + damping · diag N = Rᵀ R, from the packed upper triangle of [[N, b], [bᵀ, Ω]].

    The answer has R in its upper triangle, R⁻ᵀ b in its last column, and the damping that was added
    in its last row. From a pivot that is lost in rounding on, it is NaN.
    """
    keep_loops_plain()
    R = np.empty((count + 1, count + 1))
    at = 0
    for i in range(count):
        R[count, i] = damping * sums[at] if sums[at] > 0.0 else damping
        for j in range(i, count + 1):
            total = sums[at + j - i] + (R[count, i] if j == i else 0.0)
            for k in range(i):
                total -= R[k, i] * R[k, j]
            if j > i:
                R[i, j] = total / R[i, i]
            else:
                R[i, i] = np.sqrt(total) if total > _SINGULAR_UP_TO * sums[at] else np.nan
        at += count + 1 - i
    return R


@kernel
def inverse_root(sums: Floats, count: int) -> Floats:
    """The upper triangle F with F Fᵀ = N⁻¹, from `sums` as for `cholesky`."""
    keep_loops_plain()
    R, F = cholesky(sums, count, 0.0), np.empty((count, count))
    for j in range(count):
        for i in range(count - 1, -1, -1):
            total = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                total -= R[i, k] * F[k, j]
            F[i, j] = total / R[i, i] if i <= j else 0.0
    return F


@routine
def gram(table: Floats, weights: Floats) -> Floats:
    """The weighted products of the rows of `table`."""
    size, count = table.shape
    matrix = np.empty((size, size))
    for j in range(size):
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                weighted = peek(weights, i) * peek(table, j * count + i)
                total = add_product(total, weighted, peek(table, k * count + i))
            matrix[j, k] = matrix[k, j] = total
    return matrix


@kernel
def least_squares(table: Floats, weights: Floats) -> tuple[Floats, float]:
    """For rows [A l]: the solution, slightly damped so that there is one, and its squares."""
    count = table.shape[1] - 1
    sums = np.zeros((count + 1) * (count + 2) // 2)
    for r in range(len(table)):
        at = 0
        for i in range(count + 1):
            weighted = weights[r] * table[r, i]
            for j in range(i, count + 1):
                sums[at + j - i] += weighted * table[r, j]
            at += count + 1 - i
    R, x, left = cholesky(sums, count, 1e-11), np.empty(count), sums[-1]
    for i in range(count - 1, -1, -1):
        total = R[i, count]
        left -= total * total
        for j in range(i + 1, count):
            total -= R[i, j] * x[j]
        x[i] = total / R[i, i]
    return x, max(left, 1e-300)


@routine
def diagonalise(matrix: Floats) -> Floats:
    """Turn a symmetric matrix into its falling eigenvalues; return the eigenvectors as rows.

    Jacobi's method keeps the relative accuracy of small eigenvalues in a graded matrix, which
    methods based on a tridiagonal form do not.
    """
    keep_loops_plain()
    size = len(matrix)
    vectors = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(30):
        settled = True
        for p in range(size):
            for q in range(p + 1, size):
                off, gap = matrix[p, q], matrix[p, p] - matrix[q, q]
                if gap >= 0.0 and off * off <= EPS * EPS * abs(matrix[p, p] * matrix[q, q]):
                    continue
                settled = False
                # Of the two rotations that clear the entry, take the one that also sorts.
                long = 0.5 * abs(gap) + np.sqrt(0.25 * gap * gap + off * off)
                norm = 1.0 / np.sqrt(long * long + off * off)
                c, s = (long * norm, off * norm) if gap >= 0.0 else (off * norm, long * norm)
                for k in range(size):
                    a, b = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = c * a + s * b, c * b - s * a
                    a, b = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = c * a + s * b, c * b - s * a
                for k in range(size):
                    a, b = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = c * a + s * b, c * b - s * a
                matrix[p, q] = matrix[q, p] = 0.0
        if settled:
            break
    return vectors


@routine
def as_array(values: tuple[float, ...]) -> Floats:
    array = np.empty(len(values))
    for k in range(len(values)):
        array[k] = values[k]
    return array
