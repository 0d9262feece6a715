"""Normal equations of a few unknowns, for compiled code, where a LAPACK call would cost more.

**The packed layout.** Observations l with the design matrix A and the weights P give N = Aᵀ P A,
b = Aᵀ P l and Ω = lᵀ P l. These are summed in one flat array, `sums`, which holds the upper
triangle of [[N, b], [bᵀ, Ω]] row by row. For two unknowns it is

    N₀₀  N₀₁  b₀    N₁₁  b₁    Ω

The shapes' passes append one more entry, the sum of the weights. In their sums Ω is `sums[OMEGA]`,
and that last entry is `sums[WEIGHT_SUM]`. The functions here read from the start of the array, so
they take both forms.
"""

import functools
from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.intrinsics import add_product, keep_loops_plain, peek
from cofactor.compiled.jit import kernel, routine

# Places in sums that end with the sum of the weights.
OMEGA = -2
WEIGHT_SUM = -1

# A pivot is its diagonal entry less a sum of squares, so rounding leaves it an error of some EPS
# times that entry. At this fraction of the entry, 450 EPS, hardly two of its digits are right.
_SINGULAR_UP_TO = 1e-13
# Damping keeps each pivot above this fraction of its entry: a hundred times `_SINGULAR_UP_TO`.
_REGULARISATION = 1e-11
# Rounding can take the Ω of an exact fit to zero or below. This keeps ratios of two Ω defined.
_LEAST_OMEGA = 1e-300
# Jacobi's method converges quadratically, in a few sweeps. The limit ends it on a matrix with NaN.
_MOST_SWEEPS = 30


class PackedStep(NamedTuple):
    """The solution of damped normal equations."""

    update: Floats  # dx
    predicted_reduction: float  # of Ω by the linear model: 2 bᵀ dx − dxᵀ N dx
    squared_length: float  # dxᵀ N dx


class LinearFit(NamedTuple):
    """A least-squares solution, and its weighted sum of squared residuals."""

    x: Floats
    omega: float


def unpack(sums: Floats, size: int) -> Floats:
    """The symmetric matrix of order `size` whose packed upper triangle starts `sums`."""
    return sums[packed_places(size)]


@functools.cache
def packed_places(size: int) -> Indices:
    """Where each entry of a symmetric matrix stands in its packed upper triangle."""
    row, column = np.sort(np.indices((size, size)), axis=0)
    return row * size - row * (row + 1) // 2 + column


@routine
def cholesky(sums: Floats, count: int, damping: float) -> Floats:
    """Factorise N + D = Rᵀ R for `count` unknowns, with Marquardt's D = damping · diag N.

    The answer is square, of order `count + 1`:

        [:count, :count]   R in the upper triangle; the rest is not set
        [:count, count]    R⁻ᵀ b
        [count, :count]    the diagonal of D, which is `damping` itself where N has a zero

    R and R⁻ᵀ b are NaN from the first pivot that is lost in rounding.
    """
    keep_loops_plain()
    R = np.empty((count + 1, count + 1))
    diagonal = 0  # the place of N[i, i] in `sums`
    for i in range(count):
        R[count, i] = damping * sums[diagonal] if sums[diagonal] > 0.0 else damping
        for j in range(i, count + 1):
            total = sums[diagonal + j - i] + (R[count, i] if j == i else 0.0)
            for k in range(i):
                total -= R[k, i] * R[k, j]
            if j > i:
                R[i, j] = total / R[i, i]
            else:
                R[i, i] = np.sqrt(total) if total > _SINGULAR_UP_TO * sums[diagonal] else np.nan
        diagonal += count + 1 - i
    return R


@kernel
def normal_step(sums: Floats, count: int, damping: float) -> PackedStep:
    """Solve (N + D) dx = b for `count` unknowns, with D = damping · diag N.

    With y = R⁻ᵀ b from `cholesky`, dx = R⁻¹ y and bᵀ dx = yᵀ y. So the predicted reduction is
    yᵀ y + dxᵀ D dx, and dxᵀ N dx is yᵀ y − dxᵀ D dx. All answers are NaN if N + D is singular.
    """
    keep_loops_plain()
    R = cholesky(sums, count, damping)
    dx = np.empty(count)
    b_dx = 0.0
    dx_D_dx = 0.0
    for i in range(count - 1, -1, -1):
        total = R[i, count]
        b_dx += total * total
        for j in range(i + 1, count):
            total -= R[i, j] * dx[j]
        dx[i] = total / R[i, i]
        dx_D_dx += R[count, i] * dx[i] * dx[i]
    return PackedStep(dx, b_dx + dx_D_dx, b_dx - dx_D_dx)


@kernel
def inverse_root(sums: Floats, count: int) -> Floats:
    """The upper triangle F = R⁻¹ of order `count`, for which F Fᵀ = N⁻¹."""
    keep_loops_plain()
    R = cholesky(sums, count, 0.0)
    F = np.empty((count, count))
    for j in range(count):
        for i in range(count - 1, -1, -1):
            total = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                total -= R[i, k] * F[k, j]
            F[i, j] = total / R[i, i] if i <= j else 0.0
    return F


@routine
def gram(table: Floats, weights: Floats) -> Floats:
    """T diag(weights) Tᵀ for a contiguous `table` T with a column for each weight."""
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
def least_squares(table: Floats, weights: Floats) -> LinearFit:
    """Minimise Σ wᵢ (aᵢᵀ x − lᵢ)² for a `table` [A l] with a row for each weight.

    A slight damping gives a solution whatever the rank of A, as starting values need. The sum of
    squares is lᵀ P l − bᵀ x, which includes the damping's share.
    """
    count = table.shape[1] - 1
    sums = np.zeros((count + 1) * (count + 2) // 2)
    for row in range(len(table)):
        diagonal = 0
        for i in range(count + 1):
            weighted = weights[row] * table[row, i]
            for j in range(i, count + 1):
                sums[diagonal + j - i] += weighted * table[row, j]
            diagonal += count + 1 - i
    step = normal_step(sums, count, _REGULARISATION)
    l_P_l = sums[len(sums) - 1]
    b_x = 0.5 * (step.predicted_reduction + step.squared_length)
    return LinearFit(step.update, max(l_P_l - b_x, _LEAST_OMEGA))


@routine
def diagonalise(matrix: Floats) -> Floats:
    """Diagonalise a symmetric matrix in place, and return its eigenvectors as rows.

    The eigenvalues are left on the diagonal, the largest first. This is the cyclic Jacobi method,
    which rotates until |a_pq| ≤ EPS √|a_pp a_qq| for all p < q. So it keeps the relative accuracy
    of the small eigenvalues of a graded matrix, which methods based on a tridiagonal form do not
    (Demmel and Veselić 1992).
    """
    keep_loops_plain()
    size = len(matrix)
    vectors = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(_MOST_SWEEPS):
        converged = True
        for p in range(size):
            for q in range(p + 1, size):
                off = matrix[p, q]
                gap = matrix[p, p] - matrix[q, q]
                if gap >= 0.0 and off * off <= EPS * EPS * abs(matrix[p, p] * matrix[q, q]):
                    continue
                converged = False
                # Of the two rotations that clear the entry, take the one that also sorts: (c, s)
                # is the eigenvector of the 2×2 block for its larger eigenvalue.
                major = 0.5 * abs(gap) + np.sqrt(0.25 * gap * gap + off * off)
                scale = 1.0 / np.sqrt(major * major + off * off)
                c, s = (major * scale, off * scale) if gap >= 0.0 else (off * scale, major * scale)
                for k in range(size):
                    a, b = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = c * a + s * b, c * b - s * a
                    a, b = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = c * a + s * b, c * b - s * a
                for k in range(size):
                    a, b = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = c * a + s * b, c * b - s * a
                matrix[p, q] = matrix[q, p] = 0.0
        if converged:
            break
    return vectors


@routine
def as_array(values: tuple[float, ...]) -> Floats:
    """A tuple of sums as an array, by a loop, which compiles faster than `np.array` does."""
    array = np.empty(len(values))
    for k in range(len(values)):
        array[k] = values[k]
    return array
