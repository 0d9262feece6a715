"""The closed form of total least squares: the least of |R z|² / |S z|² over z = [x, −1].

R is the triangle of the weighted [A l], and Sᵀ S the covariance between its columns. With S = I
that is the SVD of Golub and Van Loan (1980). Fixed columns, column weights and fixed constraints
all make it a generalised SVD, which is taken here through an orthonormal basis of [R; S].
"""

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.qr import unit_scale

_ROUNDING = 100 * EPS


def least_quotient(R: Floats, S: Floats, constraints: Floats) -> Floats:
    """The x at which the quotient is least, among those with `constraints` z = 0.

    Raises
    ------
    NotDeterminedError : if there is no such x, or more than one beyond a rank defect
    """
    scale = unit_scale(R)
    basis = np.eye(len(scale))
    if len(constraints):
        basis = scipy.linalg.null_space(
            (constraints * scale) * unit_scale((constraints * scale).T)[:, None]
        )
    R, S = (R * scale) @ basis, (S * scale) @ basis
    if not S.any() or np.abs(basis[-1]).max(initial=0.0) <= _ROUNDING:
        raise NotDeterminedError("the constraints leave no solution with errors in A or l")
    left, values, right = np.linalg.svd(np.vstack([R, S / np.linalg.norm(S)]), False)
    rank = int((values > _ROUNDING * values[0]).sum())
    back = basis @ (right[:rank].T / values[:rank])
    top = np.vstack([left[: len(R), :rank], np.zeros((max(rank - len(R), 0), rank))])
    _, cosines, directions = np.linalg.svd(top, False)
    gap = cosines[-2] - cosines[-1] if rank > 1 else 1.0
    z, last = back @ directions[-1], np.abs(back[-1] @ directions.T)
    tied = cosines <= cosines[-1] + _ROUNDING
    if last[tied].max() * (gap if tied.sum() == 1 else 1.0) <= _ROUNDING * last.max():
        raise NotDeterminedError(
            "no total least-squares solution exists: the columns of A come closer to dependence "
            "than l comes to their span, so the corrections only shrink as x grows without bound"
        )
    if tied.sum() > 1:
        raise NotDeterminedError(
            "the total least-squares solution is not unique: the two least singular values of "
            "[A l] are equal"
        )
    z *= scale
    return -z[:-1] / z[-1]
