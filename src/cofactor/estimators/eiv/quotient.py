"""The closed form of total least squares: the least of |R z|² / |S z|² over z = [x, −1].

R is the triangle of the weighted [A l], and Sᵀ S the covariance between its columns. With S = I
that is the SVD of Golub and Van Loan (1980). Fixed columns, column weights and fixed constraints
all make it a generalised SVD, which is taken here through an orthonormal basis of [R; S].
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.qr import unit_scale

_ROUNDING = 100 * EPS  # relative; with room for what two SVDs of small matrices add up

_NO_ERRORS_LEFT = "the constraints leave no solution with errors in A or l"


class _GeneralisedSVD(NamedTuple):
    """The stationary points z of the quotient, from the largest value to the least.

    Attributes
    ----------
    cosines : |R z| for |R z|² + |S z|² = 1, which rises with the quotient
    vectors : a column z for each
    """

    cosines: Floats
    vectors: Floats


def least_quotient(R: Floats, S: Floats, constraints: Floats, sides: int = 1) -> Floats:
    """The x at which the quotient is least, among those with `constraints` z = 0.

    For several right-hand `sides`, so many of the least z span [X; −I], and x is X row by row.

    Raises
    ------
    NotDeterminedError : if there is no such x, or more than one beyond a rank defect
    """
    scale = unit_scale(R)
    if len(constraints):
        cosines, vectors = _constrained_svd(R * scale, S * scale, constraints * scale)
    else:
        cosines, vectors = _generalised_svd(R * scale, S * scale)
    _require_one_solution(cosines, shares_of_l=vectors[-sides:])
    Z = scale[:, None] * vectors[:, -sides:]
    if sides == 1:
        return -Z[:-1, 0] / Z[-1, 0]
    return -scipy.linalg.solve(Z[-sides:].T, Z[:-sides].T).T.ravel()


def _constrained_svd(R: Floats, S: Floats, constraints: Floats) -> _GeneralisedSVD:
    """The generalised SVD within the space of the z with `constraints` z = 0."""
    basis = scipy.linalg.null_space(constraints * unit_scale(constraints.T)[:, None])
    if np.abs(basis[-1]).max(initial=0.0) <= _ROUNDING:  # no such z is a multiple of [x, −1]
        raise NotDeterminedError(_NO_ERRORS_LEFT)
    cosines, vectors = _generalised_svd(R @ basis, S @ basis)
    return _GeneralisedSVD(cosines, basis @ vectors)


def _generalised_svd(R: Floats, S: Floats) -> _GeneralisedSVD:
    """By the SVD of the upper part of an orthonormal basis of [R; S] (Paige and Saunders 1981).

    Directions that neither matrix sees are a rank defect, and are left out.
    """
    if not S.any():
        raise NotDeterminedError(_NO_ERRORS_LEFT)
    stacked = np.concatenate([R, S / np.linalg.norm(S)])
    U, values, Vt = np.linalg.svd(stacked, full_matrices=False)
    rank = int((values > _ROUNDING * values[0]).sum())
    upper_part = U[: len(R), :rank]
    if len(R) < rank:  # rows of zeros give a cosine for each direction
        upper_part = np.vstack([upper_part, np.zeros((rank - len(R), rank))])
    _, cosines, directions = np.linalg.svd(upper_part, full_matrices=False)
    return _GeneralisedSVD(cosines, (Vt[:rank].T / values[:rank]) @ directions.T)


def _require_one_solution(cosines: Floats, shares_of_l: Floats) -> None:
    """The least cosines must stand apart, and their z must have last entries to divide by.

    There are as many of each as right-hand sides. The rounding error of a singular vector grows as
    the gap to the next singular value shrinks, so those entries count only as far as that is wide.
    """
    sides = len(shares_of_l)
    tied = cosines <= cosines[-min(sides, len(cosines))] + _ROUNDING
    is_single = tied.sum() == sides
    gap = cosines[-sides - 1] - cosines[-sides] if is_single and len(cosines) > sides else 1.0
    least_share = (
        np.linalg.norm(shares_of_l[:, tied], -2)
        if sides > 1
        else np.abs(shares_of_l[0, tied]).max()
    )
    if tied.sum() < sides or least_share * gap <= _ROUNDING * np.abs(shares_of_l).max():
        raise NotDeterminedError(
            "no total least-squares solution exists: the columns of A come closer to dependence "
            "than l comes to their span, so the corrections only shrink as x grows without bound"
        )
    if not is_single:
        raise NotDeterminedError(
            "the total least-squares solution is not unique: the two least singular values of "
            "[A l] are equal"
        )
