"""A generalised inverse and the null space of sparse normal equations that may be singular.

A singular matrix K is made regular by *pins*: weights on the diagonal of a few unknowns, which
add no entry to its pattern. A pin doubles its diagonal entry, so the pinned matrix is K + P Pᵀ
with a column √K_ii eᵢ in P for each. With G as its inverse, the null space of K lies in the span
of G P, and Woodbury's identity takes the pins out again:

    K⁻ = G + G P (I − Pᵀ G P)⁺ Pᵀ G.

More pins than the defect do no harm, so they can be guessed. All eigenvalues here are those of the
matrix scaled to a unit diagonal.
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

# Rounding the entries moves an eigenvalue by a few EPS, so one up to this cannot be told from zero.
_NULL_UP_TO = 16 * EPS
# The estimate of the least eigenvalue is kept for later matrices if it is this far from zero, and
# while no pivot changes by more than this fraction. A matrix that had come four orders nearer to a
# singular one would show it in a pivot.
_REGULAR_FROM = 1e-10
_ALIKE_UP_TO = 0.1
# Each inverse iteration shrinks the other directions by the ratio of the eigenvalues. That ratio is
# tiny where the answer matters, at a null vector.
_INVERSE_ITERATIONS = 2
_MOST_SEARCHES = 6  # One search finds all pins as a rule. The others are for rounding's sake.

# From this many unknowns, the factorisations of a search cost more than surplus pins do.
_GUESS_FROM = 5_000
# The guess pins three points, which fix a rigid body, by three neighbouring unknowns each. They are
# at these fractions of the unknowns: far apart, and uneven so as to miss any one line of a grid.
_GUESSED_PLACES = np.array([0.03, 0.31, 0.62])
_GUESSED_RUN = 3


class Layout(NamedTuple):
    """The numbers of the unknowns of K, in order, by kind."""

    free: int  # those in which K may be singular
    other: int  # further ones with positive pivots
    negative: int  # in these K is negative definite
    multipliers: int  # of constraints that are eliminated within the sparse factor
    border: int  # of a few constraints that are eliminated densely, after it


class Inverted(NamedTuple):
    """A generalised inverse of K, and what was learnt of K on the way."""

    inverse: SymmetricMatrix
    null_space: Floats  # in the free unknowns; orthonormal when they are divided by `scale`
    scale: Floats  # 1 / √K_ii for the free unknowns
    condition: float  # an estimate, for the scaled matrix on its range


class _Regular(NamedTuple):
    """A pinned matrix that was found to be far from singular."""

    pivots: Floats
    least_eigenvalue: float

    def resembles(self, pivots: Floats) -> bool:
        return bool((np.abs(pivots / self.pivots - 1) < _ALIKE_UP_TO).all())


class _Previous(NamedTuple):
    """The last matrix and its inverse. A model that is linear after all gives it again."""

    values: Floats
    layout: Layout
    inverted: Inverted

    def equals(self, values: Floats, layout: Layout) -> bool:
        return self.layout == layout and np.array_equal(self.values, values)


class SemidefiniteSolver:
    """Inverts one matrix after another, and keeps the analysis and the pins while they serve.

    Parameters
    ----------
    groups : as for `SparseFactor`
    anchored : whether no rank defect is expected, so that no pins are guessed at the start
    """

    def __init__(self, groups: Indices | None = None, anchored: bool = False) -> None:
        self._groups = groups
        self._anchored = anchored
        self._factor: SparseFactor | None = None
        self._pins: Indices = np.empty(0, np.int64)
        self._regular: _Regular | None = None
        self._previous: _Previous | None = None

    def invert(
        self,
        lower: Sparse,
        layout: Layout,
        null_space: Floats | None,
        A: Sparse,
        magnitudes: Floats | None = None,
    ) -> Inverted:
        """Invert the matrix with this lower triangle, in place of the last one.

        A `null_space` that is known, whole or in part, saves the search for it. If the design
        matrix A looks like a free network's, the search starts without a factorisation that fails.
        The rank is judged by the diagonal; or, if that is what cancellation has left of larger
        terms, by their `magnitudes`.
        """
        size = lower.shape[0] - layout.border
        core = lower[:size, :size] if layout.border else lower
        negative = layout.negative + layout.multipliers
        is_first = self._factor is None
        if self._factor is None or not self._factor.fits(core, negative, layout.multipliers):
            self._factor = SparseFactor(core, negative, layout.multipliers, self._groups)
            self._regular = None
        elif self._previous is not None and self._previous.equals(lower.data, layout):
            return self._previous.inverted
        self._previous = None

        diagonal = (
            core.data[core.indptr[: layout.free]] if magnitudes is None else magnitudes.copy()
        )
        unobserved = np.flatnonzero(diagonal <= 0)
        diagonal[unobserved] = 1.0
        may_guess = is_first and not self._anchored and layout.free >= _GUESS_FROM
        if null_space is not None:
            self._pins = best_pins(null_space * np.sqrt(diagonal)[:, None])
        elif may_guess and has_translation(A):
            self._pins = _guessed_pins(layout.free)
        self._pins = np.union1d(self._pins, unobserved)
        least = self._pin_until_regular(self._factor, core.data, diagonal)

        inverse: SymmetricMatrix = SparseInverse(self._factor)
        if layout.border:
            inverse = _bordered(inverse, dense(lower[size:]))
        if len(self._pins):
            inverted = _unpinned(inverse, self._pins, diagonal, least)
        else:
            inverted = Inverted(inverse, np.empty((layout.free, 0)), diagonal**-0.5, 1 / least)
        if not layout.border:  # `fits` would not notice a change in the border's pattern
            self._previous = _Previous(lower.data, layout, inverted)
        return inverted

    def _pin_until_regular(self, factor: SparseFactor, values: Floats, diagonal: Floats) -> float:
        """Factorise, with more pins until the matrix is regular; return its least eigenvalue."""
        for _ in range(_MOST_SEARCHES):
            pinned = values.copy()
            pinned[factor.lower.indptr[self._pins]] += diagonal[self._pins]
            pivots = factor.factorise(pinned)
            suspects = np.empty(0, np.int64)
            if pivots is not None:
                if self._regular is not None and self._regular.resembles(pivots):
                    return self._regular.least_eigenvalue
                least, vector = _least_eigenpair(factor, diagonal)
                self._regular = _Regular(pivots, least) if least > _REGULAR_FROM else None
                if least > _NULL_UP_TO:
                    return least
                suspects = np.array([np.argmax(np.abs(vector))])
            self._pins = np.union1d(self._pins, self._more_pins(factor, pinned, diagonal, suspects))
        raise NotDeterminedError("the normal equations are too ill-conditioned to be factorised")

    def _more_pins(
        self, factor: SparseFactor, pinned: Floats, diagonal: Floats, suspects: Indices
    ) -> Indices:
        """The guess, if the matrix is large and that is untried; else the outcome of a search."""
        guess = _guessed_pins(len(diagonal))
        if len(diagonal) >= _GUESS_FROM and not np.isin(guess, self._pins).all():
            return guess
        return np.union1d(suspects, dependent_unknowns(factor, pinned, diagonal))


def best_pins(null_space: Floats) -> Indices:
    """One unknown for each null vector, such that holding them fixes all of them best.

    They are the first pivots of a QR decomposition, with column pivoting, of an orthonormal basis.
    """
    basis, _ = np.linalg.qr(null_space)
    _, order = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    return order[: basis.shape[1]].astype(np.int64)


def _guessed_pins(count: int) -> Indices:
    """Unknowns that are likely to fix the datum of a free network with `count` unknowns."""
    starts = (count * _GUESSED_PLACES).astype(np.int64)
    return (starts[:, None] + np.arange(_GUESSED_RUN)).ravel()


@np.errstate(all="ignore")
def _least_eigenpair(factor: SparseFactor, diagonal: Floats) -> tuple[float, Floats]:
    """Estimate the least eigenvalue and its unit vector, by inverse iteration in the free unknowns.

    The eigenvalue is zero if the solves overflow.
    """
    free = len(diagonal)
    root = np.sqrt(diagonal)
    right = np.zeros(factor.lower.shape[0])
    z = np.random.default_rng(0).standard_normal(free)
    for _ in range(_INVERSE_ITERATIONS):
        right[:free] = root * z / np.linalg.norm(z)
        z = root * factor.solve(right)[:free]
    value = float(np.nan_to_num(1 / np.linalg.norm(z), posinf=1.0))
    return value, z * value


def _bordered(G: SymmetricMatrix, rows: Floats) -> SymmetricMatrix:
    """The inverse of [[G⁻¹, Cᵀ], [C, E]], from its last `rows`, which are C and E's lower triangle.

    With the negated Schur complement C G Cᵀ − E = L Lᵀ, it is diag(G, 0) − U Uᵀ, where
    Uᵀ = L⁻¹ [−C G, I].
    """
    size = G.shape[0]
    C = rows[:, :size]
    E = rows[:, size:] + np.tril(rows[:, size:], -1).T
    G_Ct = G @ C.T
    schur = C @ G_Ct - E
    try:
        L = np.linalg.cholesky((schur + schur.T) / 2)
    except np.linalg.LinAlgError:
        raise NotDeterminedError("the exact conditions are too nearly dependent") from None
    U = scipy.linalg.solve_triangular(L, np.hstack([-G_Ct.T, np.eye(len(C))]), lower=True).T
    return Sum(leading(G, size + len(C)), LowRank(U), -1.0)


def _unpinned(G: SymmetricMatrix, pins: Indices, diagonal: Floats, least: float) -> Inverted:
    """Take the pins out of G by the module's formula. `least` is the least eigenvalue with them.

    With Y = G P, B = Pᵀ G P and H = I − B, a vector x = Y v has xᵀ K x = vᵀ B H v, and is a null
    vector where H v = 0. Rounding disturbs H by EPS · YᵀY, with Y in the scaled unknowns. So the
    eigenvalues of H are measured against I + YᵀY.
    """
    root = np.sqrt(diagonal)
    P = dense(selection(pins, G.shape[0])).T * root[pins]
    Y = G @ P
    B = root[pins, None] * Y[pins]
    scaled_Y = root[:, None] * Y[: len(diagonal)]
    I = np.eye(len(pins))
    values, vectors = scipy.linalg.eigh(I - (B + B.T) / 2, I + scaled_Y.T @ scaled_Y)
    null = values <= _NULL_UP_TO
    surplus = ~null
    inverse = G
    if surplus.any():
        inverse = Sum(G, LowRank(Y @ (vectors[:, surplus] / np.sqrt(values[surplus]))))
        least = min(least, values[surplus].min())
    basis, _ = np.linalg.qr(scaled_Y @ vectors[:, null])
    return Inverted(inverse, basis / root[:, None], 1 / root, 1 / least)
