"""The linear step for a few unknowns whose normal equations a kernel has summed directly."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import kernel
from cofactor.linalg.dense.packed import cholesky


@kernel
def normal_step(sums: Floats, count: int, damping: float) -> tuple[Floats, float, float]:
    """Solve (N + damping · diag N) dx = b; return dx, the predicted gain, and dxᵀ N dx.

    `sums` starts with the upper triangle of [[N, b], [bᵀ, Ω]], row by row, for `count` unknowns.
    All three answers are NaN if N is singular.
    """
    keep_loops_plain()
    R, dx = cholesky(sums, count, damping), np.empty(count)
    along, damped = 0.0, 0.0
    for i in range(count - 1, -1, -1):
        total = R[i, count]
        along += total * total
        for j in range(i + 1, count):
            total -= R[i, j] * dx[j]
        dx[i] = total / R[i, i]
        damped += R[count, i] * dx[i] * dx[i]
    return dx, along + damped, along - damped
