"""Factorisations of a few columns for compiled code, where a LAPACK call would cost more.

`packed.py` has their like for normal equations. These keep the accuracy of QR.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import add_product, keep_loops_plain, peek, poke
from cofactor.compiled.jit import routine

# The lengths of columns whose squares and products neither overflow nor lose digits to underflow.
_SHORTEST, _LONGEST = 1e-100, 1e100
# A pivot under this share of its variance has lost half of its digits. Whether such a covariance
# counts as singular is left to `stochastic`.
_PIVOT_FROM = 1e-8
_UNSYMMETRIC_FROM = 1e-14  # of the product of two standard deviations; a few roundings


@routine
def triangle(columns: Floats) -> Floats:
    """R of the QR decomposition of a matrix whose `columns` are given as rows, and overwritten.

    It is the modified Gram-Schmidt method, which on [A l] solves least squares as stably as
    Householder's does (Björck 1967).
    """
    order, n = columns.shape
    R = np.zeros((order, order))
    for j in range(order):
        square = 0.0
        for k in range(j, order):
            product = 0.0
            for i in range(n):
                product = add_product(product, peek(columns, j * n + i), peek(columns, k * n + i))
            if k == j:
                square = product
                R[j, j] = np.sqrt(square)
                continue
            R[j, k] = product / R[j, j]
            factor = product / square
            for i in range(n):
                rest = peek(columns, k * n + i) - factor * peek(columns, j * n + i)
                poke(columns, k * n + i, rest)
    return R


@routine
def back_substituted(R: Floats) -> Floats:
    """The least-squares solution x, from the triangle R of [A l]."""
    keep_loops_plain()
    u = len(R) - 1
    x = np.empty(u)
    for i in range(u - 1, -1, -1):
        total = R[i, u]
        for j in range(i + 1, u):
            total -= R[i, j] * x[j]
        x[i] = total / R[i, i]
    return x


@routine
def column_length(R: Floats, j: int) -> float:
    """That of column j of a triangle, and so of the matrix that it came from."""
    keep_loops_plain()
    square = 0.0
    for i in range(j + 1):
        square += R[i, j] * R[i, j]
    return np.sqrt(square)


@routine
def invert_triangle(R: Floats, inverse: Floats, scale: Floats) -> float:
    """Invert as much of R as `inverse` holds, and put 1 over each column's length into `scale`.

    Return the bound on the condition of R diag(scale) that `DenseQR` uses: its 1-norm, times the
    Frobenius norm of its inverse. It is NaN or infinite for a singular or an extreme R.
    """
    keep_loops_plain()
    order = len(inverse)
    norm = 1.0
    squares = 0.0
    for j in range(order):
        length = column_length(R, j)
        scale[j] = 1.0 / length if _SHORTEST < length < _LONGEST else np.nan
        column_sum = 0.0
        for i in range(order - 1, -1, -1):
            total = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                total -= R[i, k] * inverse[k, j]
            inverse[i, j] = total / R[i, i] if i <= j else 0.0
            column_sum += abs(R[i, j])
        for i in range(j + 1):
            squares += (inverse[i, j] / scale[i]) ** 2
        norm = max(norm, column_sum * scale[j])
    return norm * np.sqrt(squares)


@routine
def factor_covariance(Q: Floats, L: Floats) -> bool:
    """Write the lower triangle L with L Lᵀ = Q, and return whether Q is safely a covariance.

    That is so if it is symmetric, and far from singular but for rows that are all zero.
    """
    keep_loops_plain()
    is_sound = True
    for i in range(len(Q)):
        for j in range(i + 1):
            total = Q[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            if j == i:
                L[i, i] = np.sqrt(total)
                is_sound &= (total >= _PIVOT_FROM * Q[i, i]) & (0.0 <= Q[i, i] < _LONGEST**2)
            else:
                L[i, j] = total / L[j, j] if total != 0.0 else 0.0
                is_sound &= (Q[i, j] - Q[j, i]) ** 2 <= _UNSYMMETRIC_FROM**2 * Q[i, i] * Q[j, j]
    return is_sound


@routine
def whiten(L: Floats, columns: Floats) -> None:
    """Multiply by L⁻¹ a matrix whose `columns` are given as rows."""
    keep_loops_plain()
    for i in range(len(L)):
        reciprocal = 1.0 / L[i, i]
        for column in range(len(columns)):
            total = columns[column, i]
            for k in range(i):
                total -= L[i, k] * columns[column, k]
            columns[column, i] = total * reciprocal
