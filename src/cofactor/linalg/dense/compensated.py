"""Residuals as if in twice the working precision (Ogita, Rump and Oishi 2005)."""

import functools

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import fma
from cofactor.compiled.jit import kernel


def residual(A: Floats, x: Floats, b: Floats) -> Floats:
    """A x − b, right to the last digit even where nearly all of it cancels."""
    by_columns = A.flags.f_contiguous
    rows = np.ascontiguousarray(A.T if by_columns else A)
    return _residual(rows, by_columns, np.ascontiguousarray(x), -b)


@functools.partial(kernel, fused=False)
def _residual(A: Floats, transposed: bool, x: Floats, sums: Floats) -> Floats:
    errors = np.zeros(len(sums))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            at, factor = (j, x[i]) if transposed else (i, x[j])
            product = A[i, j] * factor
            new = sums[at] + product
            part = new - sums[at]
            lost = (sums[at] - (new - part)) + (product - part)
            errors[at] += lost + fma(A[i, j], factor, -product)
            sums[at] = new
    for at in range(len(sums)):
        sums[at] += errors[at]
    return sums
