"""One round of a robust estimate: adjust with some weights, and standardise the residuals."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import CONTROLLED_FROM, WeightGroups
from cofactor.engine.robust.irls import LEAST_WEIGHT

_LEAST_PULL = 1e-6  # weight times residual: a rejected group shifts x by no more σ than this
_LARGEST_RESIDUAL = 1e30  # keeps the stand-in variances finite
# What a start leaves out may be off by any amount, so it gets far less than any other weight. The
# residual of a linked group is its multiplier over that weight, and must keep a few digits.
_UNTRUSTED_WEIGHT = LEAST_WEIGHT**2
_UNTRUSTED_LINKED_WEIGHT = 1e-12

# Takes a factor on each group's variances, or None, and the adjustment to go on from.
Adjust: TypeAlias = Callable[[Floats | None, Adjusted | None], Adjusted]


def least_weights(u: Floats) -> Floats:
    """What stands in for the weight 0 of these standardised residuals."""
    return np.minimum(LEAST_WEIGHT, _LEAST_PULL / np.clip(u, 1.0, _LARGEST_RESIDUAL))


def studentised(residuals: Floats, weights: Floats | float, redundancy: Floats) -> Floats:
    """What residuals t would be at full weight, over the root of their redundancy numbers r:

        t (r + w (1 − r)) / √r.

    That has the variance of an observation, whatever the group's own weight w. It is Baarda's w.
    """
    r = np.maximum(redundancy, CONTROLLED_FROM)
    return residuals * (r + weights * (1 - r)) / np.sqrt(r)


class Rounds:
    """Adjusts with the reciprocals of weights. Each method returns the standardised residuals too.

    Attributes
    ----------
    iterations : the linear steps so far
    dof : that of the first adjustment. The further errors of linked groups may raise the rank of a
        singular covariance, but add no redundancy.
    factors : the last reciprocals
    """

    def __init__(self, adjust: Adjust, groups: WeightGroups) -> None:
        self._adjust = adjust
        self._groups = groups
        self._shares: Floats | None = None  # ρ, as `groups.py` defines it
        self._redundancy: Floats | None = None
        self.iterations = 0
        self.dof = 0
        self.factors: Floats | float = 1.0

    def first(self) -> tuple[Adjusted, Floats]:
        """The adjustment of the groups that the start has marked, or else of all."""
        start, prepare = self._groups.start, self._groups.prepare
        if start is not None and prepare is None:
            adjusted, residuals = self.next(np.where(start, 1.0, 1 / _UNTRUSTED_WEIGHT), None)
            self.dof = adjusted.dof
            return adjusted, residuals
        plain = self._adjust(None, None)
        self.dof = plain.dof
        if prepare is not None:
            self._shares = prepare(plain)
        if start is None:
            return self._judged(plain)
        return self.next(np.where(start, 1.0, 1 / _UNTRUSTED_LINKED_WEIGHT), None)

    def next(self, factors: Floats, last: Adjusted | None) -> tuple[Adjusted, Floats]:
        """The adjustment with these reciprocals of the weights, which goes on from the `last`."""
        self.factors = factors
        inflation = factors if self._shares is None else 1 + self._shares * (factors - 1)
        return self._judged(self._adjust(inflation, last))

    def studentise(self, residuals: Floats, redundancy: Floats) -> Floats:
        """Give residuals as `studentised` does from now on, beginning with these last ones."""
        self._redundancy = redundancy
        return studentised(residuals, 1 / self.factors, redundancy)

    def _judged(self, adjusted: Adjusted) -> tuple[Adjusted, Floats]:
        self.iterations += adjusted.iterations
        residuals = self._groups.standardised_residuals(adjusted, self.factors)
        if self._redundancy is not None:
            residuals = studentised(residuals, 1 / self.factors, self._redundancy)
        if self._groups.ignored is not None:
            residuals[self._groups.ignored] = np.nan
        return adjusted, residuals
