"""Observations so wrong that least squares would not survive them: a mistyped name or digit.

They are found by a robust adjustment, in which a misclosure is measured by the limit from which it
is gross, not by its σ. Smaller blunders are left to the statistical tests.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.irls import Schedule, irls
from cofactor.engine.robust.weights import WeightFunction, weight
from cofactor.errors import NotDeterminedError
from cofactor.network.earth.ellipsoid import GRS80
from cofactor.network.model.adjustment_model import ScreeningModel
from cofactor.network.model.conditions import Conditions
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.flattening import geocentric_vectors
from cofactor.network.model.observation_types import ANGULAR, ENDS, LENGTHS, TARGETS, among
from cofactor.network.screening.outliers import rivals
from cofactor.network.screening.selection import Selection
from cofactor.stochastic import Diagonal

# A misclosure is gross if no optimistic σ explains it, and if it also bends the linearisation.
_GROSS_SIGMAS = 100.0
_GROSS_METRES = 1.0  # at the target
_GROSS_SHARE_OF_SIGHT = 0.05  # takes the place of that for a short sight
# On the ellipsoid the limit is at least this share of a usual sight. The geoid slopes so much, and
# a network of long lines that has none fits badly, but has no blunder.
_GROSS_SLOPE = 1e-4
_SMEARING = 10.0  # a redundancy number of 0.1 leaves a blunder's own residual this much smaller

_ATTEMPTS = 8  # steps in a round of IRLS; by then their damping has grown a millionfold
_SIGHTED = (ANGULAR & (ENDS > 1)) | among(*LENGTHS, *TARGETS)


class Consensus(NamedTuple):
    """The unknowns that most observations agree on, and whether their iteration has converged."""

    x: Floats
    converged: bool


class _Graduated(Schedule):
    """Begins with the median misclosure as the scale, and halves it in each round.

    So the first rounds are nearly least squares, and mend a poor start before anything is rejected
    (Blake and Zisserman 1987).
    """

    rounds = 60  # about ten halvings from a wild start, and the rest to settle
    _LAST_SCALE = 0.1  # of the gross limit: at least 10 σ, so sound observations keep their weight
    _SETTLED = 0.02  # of the scale; the result is only compared with limits ten times as large

    def __init__(self, function: WeightFunction, residuals: Floats) -> None:
        self._function = function
        self._first_scale = float(np.median(np.abs(residuals)))

    def scale(self, round_: int, residuals: Floats) -> float:
        return max(self._LAST_SCALE, self._first_scale / 2**round_)

    def weights(self, u: Floats) -> Floats:
        return weight(self._function, u)

    def has_settled(self, round_: int, change: Floats, weights: Floats, scale: float) -> bool:
        return scale == self._LAST_SCALE and bool(np.abs(change).max() < self._SETTLED * scale)


class BlunderScreen:
    """Finds the gross blunders among the observations of some equations."""

    def __init__(self, equations: NetworkEquations, sigma: Floats, conditions: Conditions) -> None:
        self._conditions = conditions
        self._equations = equations
        self._sigma = sigma

    def suspects(self, adjusted: Adjusted) -> bool:
        """Whether these least-squares residuals could come from a gross blunder."""
        blunders = _SMEARING * adjusted.observations.residuals()
        large = np.abs(blunders) > _GROSS_SIGMAS * self._sigma
        return bool(large.any() and (large & self._gross(adjusted.x, blunders)).any())

    def consensus(self, x: Floats) -> Consensus:
        """Adjust robustly from x.

        Cauchy's weights keep a good start. If several misclosures are still gross, the start may
        have been led astray, and the L1 norm, which is convex, gets a turn first.
        """
        limits = self._limits(x)

        def gross_count(found: Consensus) -> int:
            return int((np.abs(self._equations(found.x).l) > limits).sum())

        direct = self._reweighted(x, limits, WeightFunction.CAUCHY)
        if gross_count(direct) <= 1:
            return direct
        convex = self._reweighted(x, limits, WeightFunction.SMOOTH_L1)
        after_convex = self._reweighted(convex.x, limits, WeightFunction.CAUCHY)
        return min(direct, after_convex, key=gross_count)

    def gross_at(self, x: Floats) -> Flags:
        """Mark the observations whose misclosures at x are gross."""
        return self._gross(x, self._equations(x).l)

    def leave_against_given(self, selection: Selection, x: Floats, tested: Flags) -> bool:
        """Leave out those of the `tested` observations that the given coordinates x contradict."""
        misclosures = np.where(tested, self._equations(x).l, 0.0)
        offsets = self._in_words(x, misclosures)
        return selection.leave_rows(
            self._gross(x, misclosures),
            "gross",
            lambda row: f"misses the given coordinates by {offsets(row)}",
        )

    def leave_against_others(self, selection: Selection, consensus: Consensus, asked: bool) -> None:
        """Leave out the observations that the consensus contradicts.

        If the caller has `asked` for outliers to go, that is no error.
        """
        x = consensus.x
        gross = self.gross_at(x)
        if not gross.any():
            return
        offsets = self._in_words(x, self._equations(x).l)
        clauses = self._rivals(selection, x, gross)
        doubt = "" if consensus.converged else ", in a robust adjustment that did not converge"

        def why(row: int) -> str:
            return f"misses the other observations by {offsets(row)}{doubt}{clauses.get(row, '')}"

        selection.leave_rows(gross, "gross", why, asked)

    def _reweighted(self, x: Floats, limits: Floats, function: WeightFunction) -> Consensus:
        equations = self._equations

        def improve(factors: Floats, x: Floats) -> tuple[Floats, Floats]:
            """One step is enough for each set of weights, and costs one factorisation."""
            model = ScreeningModel(equations, Diagonal(factors * limits**2))
            # Where the weights leave a point too weak, the adjustment that follows names it.
            with contextlib.suppress(NotDeterminedError):
                constraints = self._conditions.constraints()
                x = Adjustment(model, x, constraints, equations.step).improve(_ATTEMPTS)
            return x, equations(x).l / limits

        residuals = equations(x).l / limits
        found = irls(x, residuals, improve, _Graduated(function, residuals))
        return Consensus(found.state, found.converged)

    def _rivals(self, selection: Selection, x: Floats, gross: Flags) -> dict[int, str]:
        l, A = self._equations(x)
        cov = Diagonal(self._sigma**2)
        try:
            solution = self._equations.step(*self._conditions.below(A, l, cov, x))
            observations = Observations(l.shape, cov, solution)
            return rivals(selection, observations, np.flatnonzero(gross))
        except NotDeterminedError:
            return {}

    def _in_words(self, x: Floats, misclosures: Floats) -> Callable[[int], str]:
        """A function that gives the misclosure of a row in metres, for a message."""
        offsets = np.abs(misclosures) * self._levers(x)
        components = geocentric_vectors(self._equations.rows)
        offsets[components] = np.linalg.norm(offsets[components], axis=1, keepdims=True)
        angular = ANGULAR[self._equations.rows.kind]
        return lambda row: f"{offsets[row]:.3f} m{' at its target' if angular[row] else ''}"

    def _levers(self, x: Floats) -> Floats:
        """What turns each misclosure into metres: the length of the sight for an angle, else 1."""
        rows = self._equations.rows
        lengths = np.where(ENDS[rows.kind] == 1, GRS80.mean_radius, self._equations.lengths(x))
        return np.where(ANGULAR[rows.kind], lengths, 1.0)

    def _limits(self, x: Floats) -> Floats:
        """The misclosure from which each observation is gross, in its own unit."""
        rows = self._equations.rows
        lengths = self._equations.lengths(x)
        metres = np.full(len(rows), _GROSS_METRES)
        is_sight = ENDS[rows.kind] > 1
        if self._equations.survey.site is not None and is_sight.any():
            metres[:] = max(_GROSS_METRES, _GROSS_SLOPE * float(np.median(lengths[is_sight])))
        metres = np.where(
            _SIGHTED[rows.kind], np.minimum(metres, _GROSS_SHARE_OF_SIGHT * lengths), metres
        )
        return np.maximum(_GROSS_SIGMAS * self._sigma, metres / self._levers(x))

    def _gross(self, x: Floats, misclosures: Floats) -> Flags:
        """Mark those beyond their limits; or in a Gama file, those that Gama would leave out.

        Gama acts once any offset is past its tolerance, and then weighs the offsets of angles.
        """
        rules = self._equations.survey.rules
        if rules is None:
            return self._whole_vectors(np.abs(misclosures) > self._limits(x))
        offsets = np.abs(misclosures) * self._levers(x)
        weights = np.where(ANGULAR[self._equations.rows.kind], rules.unit / self._sigma, 1.0)
        gross = (offsets * weights > rules.tolerance) & (offsets > rules.tolerance).any()
        return self._whole_vectors(gross)

    def _whole_vectors(self, marked: Flags) -> Flags:
        """Extend a mark to all components of a geocentric vector, whose axes mean nothing apart."""
        components = geocentric_vectors(self._equations.rows)
        marked[components] = marked[components].any(axis=1, keepdims=True)
        return marked
