"""Which rows of a matrix depend on others, and which columns of normal equations."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Matrix, Sparse
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense, identity, row_products
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.product import NormalProduct

# Two shifts, relative to the diagonal. For normal equations the smaller is some hundreds of EPS,
# well above rounding.
_SMALL_SHIFT = 1e-13
SHIFT_RATIO = 100
_WIDENINGS = 1.0, 1e2, 1e4  # of both shifts, for a matrix that rounding has left indefinite
# Between the shifts, the pivot of a dependent column grows up to a hundredfold. One that doubles
# owes at least half of its size to the larger shift.
_DEPENDENT_GROWTH = 2

# Dense QR resolves twice the digits that C Cᵀ does. It is used while it is cheap: up to 2 MiB of
# entries, or for so few rows that its work is a small multiple of the entries.
_DENSE_ENTRIES_UP_TO = 1 << 18
_DENSE_ROWS_UP_TO = 32
# A long chain of rows loses only its ends in each round of peeling, so the rounds are limited.
_PEELINGS = 8
# A smaller entry in a column of its own leaves a row so near the others that the full test decides.
_OWN_ENTRY_FROM = 1e-3
# Earlier rows are longer by up to this fraction: more than rounding, too little to alter a rank.
_TAPER = 1e-6

# Each inverse iteration shrinks the other directions by the ratio of the eigenvalues. That ratio is
# tiny where the answer matters, at a null vector.
_INVERSE_ITERATIONS = 2


def dependent_unknowns(
    pivots_with: Callable[[Floats], Floats | None], diagonal: Floats, shift: float = _SMALL_SHIFT
) -> Indices:
    """The unknowns whose columns depend on those eliminated before, in a semidefinite matrix.

    Shifted by δ times `diagonal`, the matrix is definite, and the pivot of a dependent column is
    proportional to δ while the others hardly move. Two shifts tell them apart, however large the
    null vector makes that pivot. Only the first `len(diagonal)` unknowns are shifted and tested.

    `pivots_with` factorises with its argument added to the diagonal. `shift` is the smaller δ.
    """
    count = len(diagonal)
    for widening in _WIDENINGS:
        small = pivots_with(widening * shift * diagonal)
        large = pivots_with(widening * shift * SHIFT_RATIO * diagonal)
        if small is not None and large is not None:
            return np.flatnonzero(large[:count] > _DEPENDENT_GROWTH * small[:count])
    raise NotDeterminedError("the normal equations are not positive semidefinite")


@np.errstate(all="ignore")
def least_eigenpair(
    solve: Callable[[Floats], Floats], size: int, diagonal: Floats
) -> tuple[float, Floats]:
    """Estimate the least eigenvalue and its unit vector, of a matrix scaled to a unit diagonal.

    It is inverse iteration in the first `len(diagonal)` of the `size` unknowns. The eigenvalue is
    zero if the solves overflow. Pivots cannot replace it: they stay large if the null vector is
    small where the elimination ends.
    """
    count = len(diagonal)
    root = np.sqrt(diagonal)
    right = np.zeros(size)
    z = np.random.default_rng(0).standard_normal(count)
    for _ in range(_INVERSE_ITERATIONS):
        right[:count] = root * z / np.linalg.norm(z)
        z = root * solve(right)[:count]
    value = float(np.nan_to_num(1 / np.linalg.norm(z), posinf=1.0))
    return value, z * value


def independent_rows(C: Matrix, precision: float) -> Flags:
    """Mark a largest set of rows of which each is further than `precision` from the others' span.

    No row of C may be longer than 1.
    """
    if isinstance(C, np.ndarray):
        return _independent_dense(C, precision)
    squared_lengths = row_products(C, C)
    keep = squared_lengths > precision**2
    doubtful = _peel(C, np.flatnonzero(keep))
    part = C[doubtful]
    part = part[:, np.unique(part.indices)]
    height, width = part.shape
    if height * width <= _DENSE_ENTRIES_UP_TO or height <= _DENSE_ROWS_UP_TO:
        keep[doubtful] = _independent_dense(dense(part), precision)
    else:
        gram = gram_matrix(part)
        pivots_with = functools.partial(SparseFactor(gram).factorise_shifted, gram.data)
        dependent = dependent_unknowns(pivots_with, squared_lengths[doubtful])
        keep[doubtful[dependent]] = False
    return keep


def _peel(C: Sparse, rows: Indices) -> Indices:
    """These rows, less those that have a column to themselves and so depend on no other.

    Taking such rows away may give others a column to themselves, so it is repeated.
    """
    for _ in range(_PEELINGS):
        part = C[rows]
        used_once = np.bincount(part.indices, minlength=C.shape[1]) == 1
        independent = abs(part) @ used_once > _OWN_ENTRY_FROM
        rows = rows[~independent]
    return rows


def combination(C: Matrix, row: Floats) -> Floats:
    """The coefficients y with Cᵀ y = `row`, by least squares, for a C with independent rows."""
    if isinstance(C, np.ndarray) or not C.shape[0]:
        coefficients, *_ = scipy.linalg.lstsq(dense(C).T, row)
        return coefficients
    return SparseFactor.of(gram_matrix(C)).solve(C @ row)


def gram_matrix(C: Sparse) -> Sparse:
    """The lower triangle of C Cᵀ, in CSC form."""
    transposed = C.T.tocsr()
    unit = identity(C.shape[1])
    product = NormalProduct(transposed, unit)
    return product(transposed, unit).lower


def _independent_dense(C: Floats, precision: float) -> Flags:
    """`independent_rows` by a QR decomposition of Cᵀ with column pivoting."""
    keep = np.zeros(len(C), bool)
    if C.size:
        # The taper settles ties in favour of earlier rows, the same way in every iteration.
        taper = np.linspace(1.0, 1.0 - _TAPER, len(C))
        R, order = scipy.linalg.qr(C.T * taper, mode="r", pivoting=True)
        rank = (np.abs(R.diagonal()) > precision).sum()
        keep[order[:rank]] = True
    return keep
