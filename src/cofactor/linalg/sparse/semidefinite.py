"""The search for the pins (`pins.py`) that make sparse normal equations regular.

All eigenvalues here are those of the matrix scaled to a unit diagonal.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense
from cofactor.linalg.sparse.dependence import SHIFT_RATIO, dependent_unknowns, least_eigenpair
from cofactor.linalg.sparse.factor import Factor, FactorKind, SparseFactor
from cofactor.linalg.sparse.free_network_hint import has_translation
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.pins import NULL_UP_TO, Inverted, Pinned, best_pins, completed

if TYPE_CHECKING:
    from cofactor.linalg.sparse.orthogonal import OrthogonalFactor

# The estimate of the least eigenvalue is kept for later matrices if it is this far from zero, and
# while no pivot changes by more than this fraction. A matrix that had come four orders nearer to a
# singular one would show it in a pivot.
_REGULAR_FROM = 1e-10
_ALIKE_UP_TO = 0.1
# A bound on that eigenvalue stands in for a new estimate from here on, where it costs no statistic
# a digit that is printed.
_BOUND_SERVES_FROM = 1e-8
_MOST_SEARCHES = 6  # One search finds all pins as a rule. The others are for rounding's sake.

# From this many unknowns, the factorisations of a search cost more than surplus pins do.
_GUESS_FROM = 5_000
# The guess pins three points, which fix a rigid body, by three neighbouring unknowns each. They are
# at these fractions of the unknowns: far apart, and uneven so as to miss any one line of a grid.
_GUESSED_PLACES = np.array([0.03, 0.31, 0.62])
_GUESSED_RUN = 3

_ILL_CONDITIONED = "the model is so ill-conditioned that rounding leaves it no digit"


class Layout(NamedTuple):
    """The numbers of the unknowns of K, in order, by kind."""

    free: int  # those in which K may be singular
    other: int  # further ones with positive pivots
    negative: int  # in these K is negative definite
    multipliers: int  # of constraints that are eliminated within the sparse factor
    border: int  # of a few constraints that are eliminated densely, after it


class WeightedRows(NamedTuple):
    """The terms of K = Aᵀ diag(weights) A, whose weights are all positive."""

    A: Sparse
    weights: Floats


class _Regular(NamedTuple):
    """A pinned matrix that was found to be far from singular."""

    pivots: Floats
    least_eigenvalue: float
    rows: WeightedRows | None

    def vouches_for(self, pivots: Floats, rows: WeightedRows | None) -> float | None:
        """The least eigenvalue of another matrix, if this one tells enough about it.

        Weights that change by factors from a to b keep both K and its diagonal between a and b
        times what they were. So that eigenvalue falls by the factor a / b at most.
        """
        if (np.abs(pivots / self.pivots - 1) < _ALIKE_UP_TO).all():
            return self.least_eigenvalue
        if rows is None or self.rows is None or rows.A is not self.rows.A:
            return None
        factors = rows.weights / self.rows.weights
        bound = self.least_eigenvalue * float(factors.min() / factors.max())
        return bound if bound >= _BOUND_SERVES_FROM else None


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
    kind : what makes the factor of a pattern
    """

    def __init__(
        self, groups: Indices | None = None, anchored: bool = False, kind: FactorKind = SparseFactor
    ) -> None:
        self._kind = kind
        self._groups = groups
        self._anchored = anchored
        self._factor: Factor | None = None
        self._pins: Indices = np.empty(0, np.int64)
        self._regular: _Regular | None = None
        self._previous: _Previous | None = None

    def leave_factor(self) -> None:
        """Go on with a copy of the factor, so that the last inverse stays valid."""
        if self._factor is not None:
            self._factor = self._factor.twin()
        self._previous = None

    def invert(
        self,
        lower: Sparse,
        layout: Layout,
        null_space: Floats | None,
        A: Sparse,
        magnitudes: Floats | None = None,
        rows: WeightedRows | None = None,
    ) -> Inverted:
        """Invert the matrix with this lower triangle, in place of the last one.

        A `null_space` that is known, whole or in part, saves the search for it. If the design
        matrix A looks like a free network's, the search starts without a factorisation that fails.
        The rank is judged by the diagonal; or, if that is what cancellation has left of larger
        terms, by their `magnitudes`. Its `rows` may spare the next matrix a new estimate of the
        condition, if that differs only in the weights.
        """
        size = lower.shape[0] - layout.border
        core = lower[:size, :size] if layout.border else lower
        negative = layout.negative + layout.multipliers
        is_first = self._factor is None
        if self._factor is None or not self._factor.fits(core, negative, layout.multipliers):
            self._factor = self._kind(core, negative, layout.multipliers, self._groups)
            self._regular = None
        elif self._previous is not None and self._previous.equals(lower.data, layout):
            return self._previous.inverted
        self._previous = None

        diagonal, unobserved = _diagonal(lower, layout, magnitudes)
        may_guess = is_first and not self._anchored and layout.free >= _GUESS_FROM
        if null_space is not None:
            self._pins = best_pins(null_space * np.sqrt(diagonal)[:, None])
        elif may_guess and has_translation(A):
            self._pins = _guessed_pins(layout.free)
        self._pins = np.union1d(self._pins, unobserved)
        least = self._pin_until_regular(self._factor, core.data, diagonal, rows)

        pinned = Pinned(SparseInverse(self._factor), self._pins, diagonal, least, has_surplus=True)
        inverted = completed(pinned, _border(lower, layout))
        if not layout.border:  # `fits` would not notice a change in the border's pattern
            self._previous = _Previous(lower.data, layout, inverted)
        return inverted

    def _pin_until_regular(
        self, factor: Factor, values: Floats, diagonal: Floats, rows: WeightedRows | None
    ) -> float:
        """Factorise, with more pins until the matrix is regular; return its least eigenvalue."""
        for _ in range(_MOST_SEARCHES):
            pivots = factor.factorise_shifted(values, _pin_weights(self._pins, diagonal))
            suspects = np.empty(0, np.int64)
            if pivots is not None:
                known = self._regular and self._regular.vouches_for(pivots, rows)
                if known:
                    return known
                least, vector = least_eigenpair(factor.solve, len(pivots), diagonal)
                self._regular = _Regular(pivots, least, rows) if least > _REGULAR_FROM else None
                if least > NULL_UP_TO:
                    return least
                suspects = np.array([np.argmax(np.abs(vector))])
            self._pins = np.union1d(self._pins, self._more_pins(factor, diagonal, suspects))
        raise NotDeterminedError(_ILL_CONDITIONED)

    def _more_pins(self, factor: Factor, diagonal: Floats, suspects: Indices) -> Indices:
        """The guess, if the matrix is large and that is untried; else the outcome of a search."""
        guess = _guessed_pins(len(diagonal))
        if len(diagonal) >= _GUESS_FROM and not np.isin(guess, self._pins).all():
            return guess
        pivots_with = functools.partial(factor.factorise_shifted, factor.lower.data)
        return np.union1d(suspects, dependent_unknowns(pivots_with, diagonal))


def invert_orthogonally(
    factor: "OrthogonalFactor",
    lower: Sparse,
    layout: Layout,
    resolution: float,
    magnitudes: Floats | None,
) -> Inverted:
    """Like `SemidefiniteSolver.invert`, where an orthogonal `factor` has all but the border.

    A singular value of its rows counts as zero up to `resolution`. No pin is guessed, since the
    stiffness that shows a surplus one would be lost in the rounding of 1 − Pᵀ G P.
    """
    diagonal, pins = _diagonal(lower, layout, magnitudes)
    null_up_to = resolution**2
    for _ in range(_MOST_SEARCHES):
        weights = _pin_weights(pins, diagonal)
        pivots = factor.factorise(weights)
        loosest = []
        if pivots is not None:
            least, vector = least_eigenpair(factor.solve, len(pivots), diagonal)
            if least > null_up_to:
                pinned = Pinned(SparseInverse(factor), pins, diagonal, least, has_surplus=False)
                return completed(pinned, _border(lower, layout))
            loosest = [int(np.argmax(np.abs(vector)))]

        def pivots_with(shift: Floats, weights: Floats = weights) -> Floats | None:
            return factor.factorise(weights + shift)

        dependent = dependent_unknowns(pivots_with, diagonal, null_up_to / SHIFT_RATIO)
        pins = np.union1d(pins, dependent if len(dependent) else np.array(loosest, np.int64))
    raise NotDeterminedError(_ILL_CONDITIONED)


def _diagonal(lower: Sparse, layout: Layout, magnitudes: Floats | None) -> tuple[Floats, Indices]:
    """The diagonal in the free unknowns, with 1 for the unobserved ones; and which those are."""
    diagonal = lower.data[lower.indptr[: layout.free]] if magnitudes is None else magnitudes.copy()
    unobserved = np.flatnonzero(diagonal <= 0)
    diagonal[unobserved] = 1.0
    return diagonal, unobserved


def _border(lower: Sparse, layout: Layout) -> Floats:
    size = lower.shape[0]
    return dense(lower[size - layout.border :]) if layout.border else np.empty((0, size))


def _pin_weights(pins: Indices, diagonal: Floats) -> Floats:
    weights = np.zeros(len(diagonal))
    weights[pins] = diagonal[pins]
    return weights


def _guessed_pins(count: int) -> Indices:
    """Unknowns that are likely to fix the datum of a free network with `count` unknowns."""
    starts = (count * _GUESSED_PLACES).astype(np.int64)
    return (starts[:, None] + np.arange(_GUESSED_RUN)).ravel()
