"""Which rows of a matrix depend on others, and which columns of normal equations."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Matrix, Sparse
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense, identity, row_products
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.product import NormalProduct

_SHIFTS = 1e-13, 1e-11  # relative to the diagonal, and well above its rounding
_DENSE_UP_TO = 1 << 18  # entries
_PEELINGS = 8


def dependent_unknowns(factor: SparseFactor, values: Floats, diagonal: Floats) -> Indices:
    """The unknowns whose columns depend on those eliminated before, in a semidefinite matrix.

    Shifted by δ times `diagonal`, the matrix is definite, and the pivot of a dependent column is
    proportional to δ while the others hardly move. Two shifts tell them apart, however large the
    null vector makes that pivot. Only the first `len(diagonal)` unknowns are shifted and tested.
    """
    count = len(diagonal)
    for widening in (1.0, 1e2, 1e4):
        pivots = []
        for shift in _SHIFTS:
            shifted = values.copy()
            shifted[factor.lower.indptr[:count]] += widening * shift * diagonal
            pivots.append(factor.factorise(shifted))
        if pivots[0] is not None and pivots[1] is not None:
            return np.flatnonzero(pivots[1][:count] > 2 * pivots[0][:count])
    raise NotDeterminedError("the normal equations are not positive semidefinite")


def independent_rows(C: Matrix, precision: float) -> Flags:
    """Mark a largest set of rows of which each is further than `precision` from the others' span.

    No row is longer than 1.
    """
    if isinstance(C, np.ndarray):
        return _independent_dense(C, precision)
    lengths = row_products(C, C)
    keep = np.zeros(C.shape[0], bool)
    rest = np.flatnonzero(lengths > precision**2)
    for _ in range(_PEELINGS):  # A row with a column to itself depends on no other.
        part = C[rest]
        lone = np.bincount(part.indices, minlength=C.shape[1]) == 1
        alone = abs(part) @ lone > 1e-3
        keep[rest[alone]] = True
        rest = rest[~alone]
    part = C[rest]
    part = part[:, np.unique(part.indices)]
    if part.shape[0] * part.shape[1] <= _DENSE_UP_TO or part.shape[0] <= 32:
        keep[rest] = _independent_dense(dense(part), precision)
    else:
        gram = gram_matrix(part)
        keep[rest] = True
        keep[rest[dependent_unknowns(SparseFactor(gram), gram.data, lengths[rest])]] = False
    return keep


def combination(C: Matrix, row: Floats) -> Floats:
    """The coefficients that make `row` of the independent rows of C."""
    if isinstance(C, np.ndarray) or not C.shape[0]:
        return scipy.linalg.lstsq(dense(C).T, row)[0]
    return SparseFactor.of(gram_matrix(C)).solve(C @ row)


def gram_matrix(C: Sparse) -> Sparse:
    """The lower triangle of C Cᵀ."""
    transposed, unit = C.T.tocsr(), identity(C.shape[1])
    return NormalProduct(transposed, unit)(transposed, unit)[1]


def _independent_dense(C: Floats, precision: float) -> Flags:
    keep = np.zeros(len(C), bool)
    if C.size:
        # The slight taper settles ties in favour of earlier rows, the same way in every iteration.
        taper = np.linspace(1.0, 1.0 - 1e-6, len(C))
        R, order = scipy.linalg.qr(C.T * taper, mode="r", pivoting=True)
        rank = (np.abs(R.diagonal()) > precision).sum()
        keep[order[:rank]] = True
    return keep
