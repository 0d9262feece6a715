"""What the kernels for small problems share: their output, and their part of the engine's loop.

**Stacks.** A kernel's input has a first axis over the problems, of length 1 if all share it.

**Errors** of a table (n, m) are an array Q (problems, rows, r, m), whose first two axes have the
length 1 where it is shared. With r = m it holds each row's covariance, and with r = 1 just the
variances. A problem whose errors are faulty has NaN in them.
"""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, unowned
from cofactor.compiled.jit import inline, routine
from cofactor.engine.nonlinear.loop import Cost, Update, squares_cost, tolerance_for
from cofactor.linalg.dense.small import back_substituted, column_length, invert_triangle

# A problem that needs more plain steps gains from the general estimator's extrapolation.
MOST_STEPS = 60
# Past this width, LAPACK's blocked QR is faster than the kernels' plain loops.
UNKNOWNS_UP_TO = 32


class Fits(NamedTuple):
    """A kernel's output, with a row for each problem.

    Attributes
    ----------
    x : the unknowns, in whatever form the kernel stores them
    root : (k, u, u); the cofactor matrix of the last step is root rootᵀ
    scale, condition : as a `Solution` has them. The condition is NaN for a problem left unsolved.
    steps : (MOST_STEPS, 2); Ω before each step of the last problem, and the step's size
    """

    x: Floats
    root: Floats
    scale: Floats
    omega: Floats
    condition: Floats
    iterations: Indices
    steps: Floats


class Progress(NamedTuple):
    """What the loop needs of one problem, beside its data. Each model has one as `progress`."""

    dof: int
    tolerance: float
    steps: Floats  # as in `Fits`
    taken: Indices  # one number: how many steps so far


class Triangle(NamedTuple):
    """A linearisation: the triangle R of the whitened rows [A l], and the Ω of rounding alone."""

    R: Floats
    floor: float


@routine
def unsolved_fits(count: int, stored: int, unknowns: int) -> Fits:
    """The output for so many problems, before any is solved."""
    keep_loops_plain()
    condition = np.empty(count)
    for row in range(count):
        condition[row] = np.nan
    return Fits(
        np.empty((count, stored)),
        np.empty((count, unknowns, unknowns)),
        np.empty((count, unknowns)),
        np.empty(count),
        condition,
        np.zeros(count, np.int64),
        np.empty((MOST_STEPS, 2)),
    )


@inline
def progress_for(fits: Fits, row: int, dof: int, tolerance: float) -> Progress:
    """That of the problem in this row. A `tolerance` of 0 stands for the default."""
    taken = unowned(fits.iterations)[row : row + 1]
    steps = unowned(fits.steps)
    return Progress(dof, tolerance if tolerance > 0.0 else tolerance_for(dof), steps, taken)


@inline
def own(stack: Floats, index: int) -> Floats:
    """An item of a stack, or the only one if that is shared."""
    return stack[min(index, len(stack) - 1)]


@inline
def covariance(Q: Floats, row: int, a: int, b: int) -> float:
    """That between two entries in a row of a table, from one problem's errors (rows, r, m)."""
    at = min(row, len(Q) - 1)
    if Q.shape[1] > 1:
        return Q[at, a, b]
    return Q[at, 0, a] if a == b else 0.0


@routine
def rounding_floor(terms: float) -> float:
    """The Ω of misclosures that are all rounding. `terms` is the whitened length of what cancels.

    That is given for one side of the conditions, which the other side about equals.
    """
    return (2.0 * EPS * terms) ** 2


@routine
def undamped_step(model: Any, system: Triangle, damping: float) -> Update:
    """The loop's `solve`. It has no damped step, so a problem that needs one is left unsolved."""
    keep_loops_plain()
    R = system.R
    u = len(R) - 1
    size = 0.0 if damping == 0.0 else np.nan
    for i in range(u):
        size += R[i, u] * R[i, u]
    _, _, steps, taken = model.progress
    steps[taken[0], 0] = size + R[u, u] * R[u, u]
    steps[taken[0], 1] = size
    taken[0] += 1
    return Update(back_substituted(R), size, size, np.inf)


@routine
def triangle_cost(model: Any, system: Triangle) -> Cost:
    """The loop's `cost`: Ω is the squared length of the column l."""
    dof, tolerance, _, _ = model.progress
    omega = column_length(system.R, len(system.R) - 1) ** 2
    return squares_cost(omega, system.floor, dof, tolerance)


@inline
def note_solution(fits: Fits, row: int, x: Floats, R: Floats, omega: float) -> None:
    """Fill a row of the output, with the cofactors of the triangle R."""
    total = omega
    for j in range(len(x)):
        fits.x[row, j] = x[j]
        total += x[j]
    fits.omega[row] = omega
    condition = invert_triangle(R, unowned(fits.root)[row], unowned(fits.scale)[row])
    fits.condition[row] = condition if np.isfinite(total) else np.nan
