"""The largest eigenvalue of a symmetric matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.errors import NotConvergedError


def largest_eigenvalue(times: Callable[[Floats], Floats], order: int, tolerance: float) -> float:
    """That of a semidefinite matrix, to a relative `tolerance`, by Lanczos's method in ARPACK.

    The start is seeded, so the answer is always the same.
    """
    operator = scipy.sparse.linalg.LinearOperator((order, order), times, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(order)
    try:
        values, _ = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=tolerance)
    except scipy.sparse.linalg.ArpackNoConvergence:
        raise NotConvergedError(
            "the iteration for an extreme singular value of A did not converge",
            advice="; pass A as a dense array",
        ) from None
    return float(values[0])
