"""Weights from the residuals, for any estimator: robust ones, variance components, or both.

Each of the two needs the other. A blunder inflates the component of its group, and a group that is
worse than was said looks like a crowd of blunders. So they alternate: the components are estimated
without the outliers, and the outliers are found with the components as their scale.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.components import VarianceComponents
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups
from cofactor.engine.robust.m_estimation import m_estimate, warn_of_indispensable
from cofactor.engine.robust.rounds import least_weights
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.engine.variance_components import SharesOf, warn_of_held, with_components
from cofactor.errors import AccuracyWarning, UnsolvedError, warn

_ROUNDS = 30  # each changes the set of outliers; a few do as a rule
# Blunders that have inflated their component hide within it. They show at this share of its scale,
# which cuts the tails off sound errors too, and so lowers their variance by a factor of 1.6.
_UNMASKING_SCALE = 0.5
_UNMASKED_FROM = 2.5  # a component that falls by more than this had blunders

# Takes the factors of the components and the robust ones on the variances, either of which may be
# None, and the adjustment to go on from.
Adjust: TypeAlias = Callable[[Floats | None, Floats | None, Adjusted | None], Adjusted]


class Components(NamedTuple):
    """The variance components to estimate."""

    names: list[Any]
    shares: SharesOf


def with_weights(
    adjust: Adjust,
    robust: RobustLike,
    make_groups: Callable[[], WeightGroups],
    components: Components | None,
) -> Adjusted:
    """`estimate_weights`, with warnings of components and unknowns that were not estimated."""
    adjusted = estimate_weights(adjust, robust, make_groups, components)
    warn_of_held(adjusted)
    warn_of_indispensable(adjusted)
    return adjusted


def estimate_weights(
    adjust: Adjust,
    robust: RobustLike,
    make_groups: Callable[[], WeightGroups],
    components: Components | None,
) -> Adjusted:
    """The adjustment with whichever of the two is asked for; the plain one, for neither."""
    estimator = as_robust(robust)
    if components is None:
        return m_estimate(functools.partial(adjust, None), estimator, make_groups)
    alternation = _Alternation(adjust, make_groups, components)
    return alternation.without(None) if estimator is None else alternation.run(estimator)


class _Alternation:
    """Robust estimates and variance components in turn."""

    def __init__(
        self, adjust: Adjust, make_groups: Callable[[], WeightGroups], components: Components
    ) -> None:
        self._adjust = adjust
        self._make_groups = make_groups
        self._components = components

    def run(self, estimator: Robust) -> Adjusted:
        """Alternate until a set of outliers comes again. They are found by Tukey's weights."""
        found = self._unmasked(_components_of(self.without(None)))
        seen = []
        for _ in range(_ROUNDS):
            trial = self._robustly(found, Robust(scale=1.0))
            outliers = _outliers_of(trial).tobytes()
            if outliers in seen:
                break
            seen.append(outliers)
            found = _components_of(self.without(trial))
        else:
            warn(
                f"the outliers and the variance components did not settle in {_ROUNDS} rounds",
                AccuracyWarning,
            )
        estimator = dataclasses.replace(estimator, scale=1.0)
        final = trial if estimator == Robust(scale=1.0) else self._robustly(found, estimator)
        return final._replace(components=found)

    def without(self, trial: Adjusted | None) -> Adjusted:
        """The adjustment with its components, less the outliers of a robust `trial`."""
        left_out = factors = None
        if trial is not None and trial.robust is not None:
            left_out = _outliers_of(trial)
            u = np.nan_to_num(trial.robust.standardised_residuals)
            factors = np.where(left_out, 1 / least_weights(u), 1.0)

        def adjust(scales: Floats, last: Adjusted | None) -> Adjusted:
            return self._adjust(scales, factors, trial if last is None else last)

        names, shares = self._components
        return with_components(adjust, lambda last, scales: shares(last, scales, left_out), names)

    def _unmasked(self, found: VarianceComponents) -> VarianceComponents:
        """The components, brought down for as long as blunders turn out to have raised them."""
        for _ in range(_ROUNDS):
            try:
                trial = self._robustly(found, Robust(scale=_UNMASKING_SCALE))
                lower = _components_of(self.without(trial))
            except UnsolvedError:  # too few observations are left to tell
                break
            if not (found.factors > _UNMASKED_FROM * lower.factors).any():
                break
            found = lower
        return found

    def _robustly(self, found: VarianceComponents, estimator: Robust) -> Adjusted:
        adjust = functools.partial(self._adjust, found.factors)
        return m_estimate(adjust, estimator, self._make_groups)


def _components_of(adjusted: Adjusted) -> VarianceComponents:
    assert adjusted.components is not None
    return adjusted.components


def _outliers_of(adjusted: Adjusted) -> Flags:
    assert adjusted.robust is not None
    return np.isin(np.arange(len(adjusted.robust.weights)), adjusted.robust.outliers)
