"""The kernel for small problems of weighted total least squares, whose rows are independent.

A row p = [a l] with the covariance Q must meet pᵀ z = 0 for z = [x, −1]. It has

    w = −pᵀ z              the misclosure,
    m = zᵀ Q z             its variance,
    p̂ = p + Q z w / m      the adjusted row,

and a step solves âᵀ dx ≈ w with the weights 1 / m, as the fused pass of `eiv/rowwise.py` does for
long tables. The start is that of `eiv/start.py`, so both lead to the same minimum.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.compiled.intrinsics import keep_loops_plain, unowned
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Status, iterate
from cofactor.estimators.small.fits import (
    MOST_STEPS,
    Fits,
    Progress,
    Triangle,
    covariance,
    note_solution,
    own,
    progress_for,
    rounding_floor,
    triangle_cost,
    undamped_step,
    unsolved_fits,
)
from cofactor.linalg.dense.packed import diagonalise
from cofactor.linalg.dense.small import back_substituted, column_length, invert_triangle, triangle

# The closed form is clear of having no solution, or several, if the gap to the next singular value
# times the share of l in its vector is this much. `least_quotient` judges the nearer cases.
_CLEAR_FROM = 1e-7
# An m under this share of its uncorrelated terms has cancelled, and may be an exact condition.
_CANCELLED_BELOW = 1e-6


class _Problem(NamedTuple):
    """One problem, with room for its whitened `columns` (u + 1, n)."""

    A: Floats
    l: Floats
    Q: Floats
    columns: Floats
    progress: Progress


@kernel
def total_fits(
    count: int, A: Floats, l: Floats, Q: Floats, tolerance: float, max_iterations: int
) -> Fits:
    """Solve `count` problems, for stacks A and l, and the errors of [A l]."""
    _, n, u = A.shape
    fits = unsolved_fits(count, u, u)
    columns = np.empty((u + 1, n))
    A, l, Q = unowned(A), unowned(l), unowned(Q)
    for index in range(count):
        room = unowned(columns)  # the next problem needs them too, which keeps them alive
        progress = progress_for(fits, index, n - u, tolerance)
        problem = _Problem(own(A, index), own(l, index), own(Q, index), room, progress)
        status, _, x, system, step = iterate(
            _linearise,
            undamped_step,
            triangle_cost,
            _advance,
            problem,
            _start(problem),
            min(max_iterations, MOST_STEPS),
            bool(0),
        )
        if status == Status.CONVERGED:
            R = system.R
            note_solution(fits, index, _advance(problem, x, step), R, R[u, u] ** 2)
    return fits


@routine
def _linearise(problem: _Problem, x: Floats) -> Triangle:
    """The triangle of the rows [â w] / √m."""
    keep_loops_plain()
    A, l, Q, columns, _ = problem
    n, u = A.shape
    is_correlated = Q.shape[1] > 1
    for i in range(n):
        at = min(i, len(Q) - 1)
        w = l[i]
        m = 0.0
        uncorrelated = 0.0
        for a in range(u + 1):
            z = x[a] if a < u else -1.0
            if is_correlated:
                Q_z = -Q[at, a, u]
                for b in range(u):
                    Q_z += Q[at, a, b] * x[b]
                uncorrelated += Q[at, a, a] * z * z
            else:
                Q_z = Q[at, 0, a] * z
            columns[a, i] = Q_z
            m += z * Q_z
            if a < u:
                w -= A[i, a] * z
        root_weight = 1.0 / np.sqrt(m) if m > _CANCELLED_BELOW * uncorrelated else np.nan
        correlate = w * root_weight * root_weight
        for a in range(u):
            columns[a, i] = (A[i, a] + columns[a, i] * correlate) * root_weight
        columns[u, i] = w * root_weight
    R = triangle(columns)
    terms = 0.0
    for j in range(u):
        terms += column_length(R, j) * abs(x[j])
    return Triangle(R, rounding_floor(terms))


@routine
def _advance(problem: _Problem, x: Floats, step: Floats) -> Floats:
    """x + dx."""
    keep_loops_plain()
    moved = np.empty(len(x))
    for j in range(len(x)):
        moved[j] = x[j] + step[j]
    return moved


@routine
def _start(problem: _Problem) -> Floats:
    """The better of least squares and of the closed form for separable weights; or NaN.

    Those weights take each variance as the product of its column's mean and a factor for its row.
    """
    keep_loops_plain()
    A, l, Q, columns, _ = problem
    n, u = A.shape
    column_variances = np.zeros(u + 1)
    for a in range(u + 1):
        for i in range(len(Q)):
            column_variances[a] += covariance(Q, i, a, a)
    for i in range(n):
        row_variance = 0.0
        for a in range(u + 1):
            if column_variances[a] != 0.0:
                row_variance += covariance(Q, i, a, a) / column_variances[a]
        root_weight = 1.0 / np.sqrt(row_variance)
        for a in range(u):
            columns[a, i] = A[i, a] * root_weight
        columns[u, i] = l[i] * root_weight
    R = triangle(columns)
    ordinary = back_substituted(R)
    total = _least_quotient(R, column_variances)
    is_better = _rough_omega(problem, ordinary) < _rough_omega(problem, total)
    return ordinary if is_better else total


@routine
def _least_quotient(R: Floats, variances: Floats) -> Floats:
    """The x with the least |R z|² / |S z|² for S² = diag(variances); NaN unless that is clear.

    With y = R z, it is the largest eigenvector y of (S R⁻¹)ᵀ (S R⁻¹).
    """
    keep_loops_plain()
    u = len(R) - 1
    R[u, u] = max(R[u, u], EPS * column_length(R, u))  # exact data leave a zero
    inverse = np.empty((u + 1, u + 1))
    scale = np.empty(u + 1)
    invert_triangle(R, inverse, scale)
    product = np.zeros((u + 1, u + 1))
    for a in range(u + 1):
        for b in range(u + 1):
            for k in range(u + 1):
                product[a, b] += variances[k] * inverse[k, a] * inverse[k, b]
    y = diagonalise(product)[0]
    gap = 1.0 - product[1, 1] / product[0, 0]

    z = np.zeros(u + 1)
    largest = 0.0
    for a in range(u + 1):
        for b in range(a, u + 1):
            z[a] += inverse[a, b] * y[b]
        largest = max(largest, abs(z[a]) / scale[a])
    is_clear = gap * abs(z[u]) / scale[u] > _CLEAR_FROM * largest
    x = np.empty(u)
    for a in range(u):
        x[a] = -z[a] / z[u] if is_clear else np.nan
    return x


@routine
def _rough_omega(problem: _Problem, x: Floats) -> float:
    """The sum of squares at x, without any correlations."""
    keep_loops_plain()
    A, l, Q, _, _ = problem
    n, u = A.shape
    omega = 0.0
    for i in range(n):
        w = l[i]
        m = covariance(Q, i, u, u)
        for a in range(u):
            w -= A[i, a] * x[a]
            m += covariance(Q, i, a, a) * x[a] * x[a]
        omega += w * w / m
    return omega
