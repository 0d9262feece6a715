"""Residuals as if in twice the working precision (Ogita, Rump and Oishi 2005)."""

import functools

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import fma
from cofactor.compiled.jit import kernel


def residual(A: Floats, x: Floats, b: Floats) -> Floats:
    """A x − b, right to the last digit even where nearly all of it cancels."""
    transposed = A.flags.f_contiguous  # then Aᵀ is read, in the order of the memory
    rows = np.ascontiguousarray(A.T if transposed else A)
    return _add_product(rows, transposed, np.ascontiguousarray(x), -b)


@functools.partial(kernel, fused=False)
def _add_product(A: Floats, transposed: bool, x: Floats, sums: Floats) -> Floats:
    """Add A x, or Aᵀ x if `transposed`, to `sums` in place, by the paper's algorithm Dot2.

    The rounding error of each product and of each sum is itself a double, and is found exactly.
    Those errors are summed apart and added at the end.
    """
    errors = np.zeros(len(sums))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            at = j if transposed else i
            factor = x[i] if transposed else x[j]
            product = A[i, j] * factor
            product_error = fma(A[i, j], factor, -product)
            # Knuth's TwoSum.
            total = sums[at] + product
            added = total - sums[at]
            sum_error = (sums[at] - (total - added)) + (product - added)
            errors[at] += sum_error + product_error
            sums[at] = total
    for at in range(len(sums)):
        sums[at] += errors[at]
    return sums
