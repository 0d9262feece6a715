"""Observations so wrong that least squares would not survive them: a mistyped name or digit.

Smaller blunders are left to the statistical tests.
"""

import contextlib

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, listing
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import Observations
from cofactor.errors import NotDeterminedError
from cofactor.network.model.equations import Equations
from cofactor.network.model.observation_types import ANGULAR, among
from cofactor.network.screening.selection import Selection
from cofactor.stochastic import Diagonal

# A miss is gross from so many σ, if it is also as large as one of the other two.
_SIGMAS, _METRES, _SHARE = 100.0, 1.0, 0.05

_SMEAR = 10.0  # Least squares may spread a blunder until its own residual is this much smaller.
_CORNER = 0.1  # of the gross limit, where the robust weights begin to fall
_LEAST_WEIGHT = 1e-8
_ROUNDS = 60
_RIVALS_FOR = 20
_ALIKE_FROM = 0.999  # the squared correlation of two tests

_SIGHTED = ANGULAR | among("distance", "slope_distance")


class Screen:
    def __init__(self, equations: Equations, sigma: Floats) -> None:
        self._equations, self._sigma = equations, sigma

    def suspects(self, x: Floats, residuals: Floats) -> bool:
        """Whether these least-squares residuals could come from a gross blunder."""
        large = _SMEAR * np.abs(residuals) > _SIGMAS * self._sigma
        return bool(large.any() and (large & self._gross(x, _SMEAR * residuals)).any())

    def gross_at(self, x: Floats) -> Flags:
        return self._gross(x, self._equations(x)[0])

    def leave_gross(
        self, selection: Selection, x: Floats, tested: Flags | bool = True, asked: bool = False
    ) -> bool:
        """Leave out those of the `tested` observations that miss x grossly."""
        misses = np.where(tested, self._equations(x)[0], 0.0)
        offsets, angular = misses * self._levers(x), ANGULAR[self._equations.rows.kind]
        gross = self._gross(x, misses)
        against = "the other observations" if tested is True else "the given coordinates"
        doubts: dict[int, str] = {}
        if tested is True and gross.any():
            (l, A), cov = self._equations(x), Diagonal(self._sigma**2)
            with contextlib.suppress(NotDeterminedError):
                observations = Observations(l.shape, cov, self._equations.step(A, l, cov))
                doubts = rivals(selection, observations, np.flatnonzero(gross))

        def why(k: int) -> str:
            where = " at its target" if angular[k] else ""
            return f"misses {against} by {abs(offsets[k]):.3f} m{where}{doubts.get(k, '')}"

        return selection.leave_rows(gross, "gross", why, asked)

    def consensus(self, x: Floats) -> Floats:
        """The unknowns that most observations agree on, by a robust adjustment from x.

        Cauchy's weights keep a good start. If several observations still miss, the start may have
        been led astray, and the least sum of absolute values gets a turn first.
        """
        step, limits = self._equations.step, self._limits(x)
        found = [self._reweighted(step, x, limits, 2.0)]
        if self._misses(found[0], limits) > 1:
            found.append(
                self._reweighted(step, self._reweighted(step, x, limits, 1.0), limits, 2.0)
            )
        return min(found, key=lambda x: self._misses(x, limits))

    def _misses(self, x: Floats, limits: Floats) -> int:
        return int((np.abs(self._equations(x)[0]) > limits).sum())

    def _reweighted(self, step: Step, x: Floats, limits: Floats, power: float) -> Floats:
        """Iterate with weights that fall as this power of the miss."""

        def spread(l: Floats) -> Floats:
            return np.hypot(1.0, l / (corner * limits))

        def cost(l: Floats) -> float:
            return float((spread(l) if power == 1 else np.log(spread(l))).sum())

        l, A = self._equations(x)
        corner = max(_CORNER, float(np.median(np.abs(l) / limits)))
        with contextlib.suppress(NotDeterminedError):
            for _ in range(_ROUNDS):
                variances = limits**2 * np.minimum(spread(l) ** power, 1 / _LEAST_WEIGHT)
                dx = step(A, l, Diagonal(variances)).x
                for share in 0.5 ** np.arange(8):
                    trial = self._equations(x + share * dx)
                    if cost(trial[0]) <= cost(l):
                        break
                else:
                    break
                change = np.abs((trial[0] - l) / limits).max()
                x, (l, A) = x + share * dx, trial
                if corner == _CORNER and change < 0.02 * _CORNER:
                    break
                corner = max(_CORNER, corner / 2)
        return x

    def _levers(self, x: Floats) -> Floats:
        """What turns a miss into metres."""
        rows = self._equations.rows
        return np.where(ANGULAR[rows.kind], rows.lengths(self._equations.coordinates(x)), 1.0)

    def _limits(self, x: Floats) -> Floats:
        rows = self._equations.rows
        lengths = rows.lengths(self._equations.coordinates(x))
        metres = np.where(_SIGHTED[rows.kind], np.minimum(_METRES, _SHARE * lengths), _METRES)
        return np.maximum(_SIGMAS * self._sigma, metres / self._levers(x))

    def _gross(self, x: Floats, misses: Floats) -> Flags:
        """Gama acts once any offset is past its tolerance, and then weighs those of angles."""
        rules = self._equations.survey.rules
        if rules is None:
            return np.abs(misses) > self._limits(x)
        offsets = np.abs(misses) * self._levers(x)
        weights = np.where(ANGULAR[self._equations.rows.kind], rules.unit / self._sigma, 1.0)
        return (offsets * weights > rules.tolerance) & (offsets > rules.tolerance).any()


def rivals(selection: Selection, observations: Observations, blamed: Indices) -> dict[int, str]:
    """For the first few `blamed` rows, a clause on any others whose tests are the same as theirs.

    That is so along a levelling line or a traverse, where only the sum of the errors shows.
    """
    variances, found = observations.weighted_variances, {}
    for k in blamed[:_RIVALS_FOR].tolist():
        column = observations.weighted_cofactor @ (np.arange(len(variances)) == k)
        alike = (column**2 >= _ALIKE_FROM * variances[k] * variances) & (variances > 0)
        alike[blamed] = False
        if variances[k] and alike.any():
            names = listing(map(selection.survey.observation, selection.rows.index[alike]), 4)
            found[k] = f"; the fault may as well lie in {names}, which no test can tell from it"
    return found
