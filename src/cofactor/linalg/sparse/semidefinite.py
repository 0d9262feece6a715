"""A generalised inverse and the null space of sparse normal equations that may be singular.

A singular matrix K is made regular by *pins*: weights on the diagonal of a few unknowns, which
add no entry to its pattern. With G the inverse of the pinned matrix and P the pins' columns, the
null space of K lies in the span of G P, and Woodbury's identity takes the pins out again:

    K⁻ = G + G P (I − Pᵀ G P)⁺ Pᵀ G.

More pins than the defect do no harm, so they can be guessed.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats, Indices, Sparse
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense, selection
from cofactor.linalg.sparse.dependence import dependent_unknowns
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.free_network_hint import has_translation
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.symmetric import LowRank, Sum, SymmetricMatrix, leading

_NULL_UP_TO = 16 * EPS  # an eigenvalue of the matrix scaled to a unit diagonal
_GUESS_FROM = 5_000  # unknowns, from which a saved factorisation is worth a guess
_FIRM_FROM = 1e-10
_ALIKE_UP_TO = 0.1  # the relative change of every pivot
_SEARCHES = 6


class Layout(NamedTuple):
    """The unknowns of K, in order, by kind."""

    free: int  # those in which K may be singular
    other: int  # further ones with positive pivots
    negative: int  # in these K is negative definite
    multipliers: int  # of constraints that are eliminated within the sparse factor
    border: int  # of a few constraints that are eliminated densely, after it


class Inverted(NamedTuple):
    inverse: SymmetricMatrix
    null_space: Floats  # in the free unknowns; orthonormal when they are divided by `scale`
    scale: Floats
    condition: float  # an estimate, for the scaled matrix on its range


class SemidefiniteSolver:
    """Inverts one matrix after another, and keeps the analysis and the pins while they serve."""

    def __init__(self, groups: Indices | None = None, anchored: bool = False) -> None:
        self._groups, self._anchored = groups, anchored
        self._factor: SparseFactor | None = None
        self._pins: Indices = np.empty(0, np.int64)
        self._firm: tuple[Floats, float] | None = None  # the pivots, and the least eigenvalue
        self._last: tuple[Floats, Layout, Inverted] | None = None

    def invert(
        self, lower: Sparse, layout: Layout, null_space: Floats | None, A: Sparse
    ) -> Inverted:
        """Invert the matrix with this lower triangle, in place of the last one.

        A `null_space` that is known, whole or in part, saves the search for it. If the design
        matrix A looks like a free network's, the search starts without a factorisation that fails.
        """
        size = lower.shape[0] - layout.border
        core = lower[:size, :size] if layout.border else lower
        kinds = layout.negative + layout.multipliers, layout.multipliers
        first = self._factor is None
        if self._factor is None or not self._factor.fits(core, *kinds):
            self._factor, self._firm = SparseFactor(core, *kinds, self._groups), None
        elif self._last and self._last[1] == layout and np.array_equal(self._last[0], lower.data):
            return self._last[2]  # as in a model that is linear after all
        self._last = None
        diagonal = core.data[core.indptr[: layout.free]]
        empty = np.flatnonzero(diagonal <= 0)
        diagonal[empty] = 1.0
        if null_space is not None:
            self._pins = firmest(null_space * np.sqrt(diagonal)[:, None])
        elif first and not self._anchored and layout.free >= _GUESS_FROM and has_translation(A):
            self._pins = _guess(layout.free)
        self._pins = np.union1d(self._pins, empty)

        smallest = self._pin(self._factor, core.data, diagonal)
        inverse: SymmetricMatrix = SparseInverse(self._factor)
        if layout.border:
            inverse = _bordered(inverse, dense(lower[size:]))
        if len(self._pins):
            inverted = _unpinned(inverse, self._pins, diagonal, smallest)
        else:
            inverted = Inverted(inverse, np.empty((layout.free, 0)), diagonal**-0.5, 1 / smallest)
        self._last = None if layout.border else (lower.data, layout, inverted)
        return inverted

    def _pin(self, factor: SparseFactor, values: Floats, diagonal: Floats) -> float:
        """Factorise, with more pins until the matrix is regular; return its least eigenvalue."""
        for _ in range(_SEARCHES):
            pinned = values.copy()
            pinned[factor.lower.indptr[self._pins]] += diagonal[self._pins]
            more = np.empty(0, np.int64)
            if (pivots := factor.factorise(pinned)) is not None:
                # A matrix that had come near to a singular one would show it in a pivot.
                if self._firm and (np.abs(pivots / self._firm[0] - 1) < _ALIKE_UP_TO).all():
                    return self._firm[1]
                smallest, vector = _least_eigenvalue(factor, diagonal)
                self._firm = (pivots, smallest) if smallest > _FIRM_FROM else None
                if smallest > _NULL_UP_TO:
                    return smallest
                more = np.array([np.argmax(np.abs(vector))])
            guess = _guess(len(diagonal))
            if len(diagonal) >= _GUESS_FROM and not np.isin(guess, self._pins).all():
                more = guess
            else:
                more = np.union1d(more, dependent_unknowns(factor, pinned, diagonal))
            self._pins = np.union1d(self._pins, more)
        raise NotDeterminedError("the normal equations are too ill-conditioned to be factorised")


def _guess(count: int) -> Indices:
    """Runs of neighbours, to catch each coordinate of a point, at places far apart."""
    places = (count * np.array([0.03, 0.31, 0.62])).astype(np.int64)
    return (places[:, None] + np.arange(3)).ravel()


def firmest(null_space: Floats) -> Indices:
    """One unknown for each null vector, such that holding them fixes all of them best."""
    basis = np.linalg.qr(null_space)[0]
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].astype(np.int64)


@np.errstate(all="ignore")
def _least_eigenvalue(factor: SparseFactor, diagonal: Floats) -> tuple[float, Floats]:
    """An estimate of it and of its unit vector, by two inverse iterations."""
    root, right = np.sqrt(diagonal), np.zeros(factor.lower.shape[0])
    z = np.random.default_rng(0).standard_normal(len(diagonal))
    for _ in range(2):
        right[: len(z)] = root * z / np.linalg.norm(z)
        z = root * factor.solve(right)[: len(z)]
    value = float(np.nan_to_num(1 / np.linalg.norm(z), posinf=1.0))
    return value, z * value


def _bordered(inverse: SymmetricMatrix, rows: Floats) -> SymmetricMatrix:
    """The inverse after these last rows (a lower triangle) have joined the matrix."""
    size = inverse.shape[0]
    C, corner = rows[:, :size], rows[:, size:] + np.tril(rows[:, size:], -1).T
    solved = inverse @ C.T
    schur = C @ solved - corner
    try:
        root = np.linalg.cholesky((schur + schur.T) / 2)
    except np.linalg.LinAlgError:
        raise NotDeterminedError("the exact conditions are too nearly dependent") from None
    U = scipy.linalg.solve_triangular(root, np.hstack([-solved.T, np.eye(len(C))]), lower=True).T
    return Sum(leading(inverse, size + len(C)), LowRank(U), -1.0)


def _unpinned(
    inverse: SymmetricMatrix, pins: Indices, diagonal: Floats, smallest: float
) -> Inverted:
    free, root = len(diagonal), np.sqrt(diagonal)
    Y = inverse @ (dense(selection(pins, inverse.shape[0])).T * root[pins])
    B = root[pins, None] * Y[pins]
    scaled = root[:, None] * Y[:free]
    # With H = I − B, the vector Y v has the energy vᵀ B H v, and is a null vector where H v = 0.
    # Rounding disturbs H by EPS · YᵀY, so that is what its eigenvalues are measured against.
    values, vectors = scipy.linalg.eigh(
        np.eye(len(pins)) - (B + B.T) / 2, np.eye(len(pins)) + scaled.T @ scaled
    )
    null = values <= _NULL_UP_TO
    if not null.all():
        inverse = Sum(inverse, LowRank(Y @ (vectors[:, ~null] / np.sqrt(values[~null]))))
        smallest = min(smallest, values[~null].min())
    null_space = np.linalg.qr(scaled @ vectors[:, null])[0] / root[:, None]
    return Inverted(inverse, null_space, 1 / root, 1 / smallest)
