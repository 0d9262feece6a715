"""Variance components by restricted maximum likelihood (REML), for any estimator.

For Q = Σ θₖ Qₖ, with the multipliers k and their cofactor matrix R, a component's shares of the sum
of squares and of the redundancy are

    Ωₖ = θₖ kᵀ Qₖ k,        rₖ = θₖ tr(R Qₖ).

The gradient of the restricted log-likelihood by log θ is (Ω − r) / 2, so it is greatest where
Ωₖ = rₖ. Two kinds of step lead there:

    Förstner's (1979), from afar:    Δ log θₖ = log(Ωₖ / rₖ)
    Fisher scoring, to finish:       Δ log θ = T⁻¹ (Ω − r),    Tₖₗ = θₖ θₗ tr(R Qₖ R Qₗ).

T is twice the information on log θ, whose covariance is therefore 2 T⁻¹. Its traces would need the
whole inverse; but ∂rₖ/∂log θₗ = δₖₗ rₖ − Tₖₗ, so differences of selected inverses give it.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, listing
from cofactor.engine.results.components import VarianceComponents
from cofactor.engine.results.record import Adjusted
from cofactor.errors import CofactorWarning, NotConvergedError, warn

_ROUNDS = 200  # Förstner's steps converge linearly, and begin anew for each component that is held
_SETTLED = 1e-4  # the last step, in standard deviations of the factors; it shows in no figure

# These are in log θ, and so about relative changes of the factors.
_SCORING_BELOW = 0.3  # T costs an adjustment a component, which pays only this near to the end
_LONGEST_STEP = 1.0  # scoring trusts its quadratic model for no more than a factor of e
_RENEW_FROM = 0.05  # an older T is off by some per cent, and would slow the convergence
_DIFFERENCE = 1e-3  # gives T three digits, and keeps the differences of r far above rounding

# With less redundancy, a component's estimate would have a relative error √(2 / r) of over 100.
_LEAST_REDUNDANCY = 1e-4
# A component on its way to zero loses its redundancy as it goes, and never arrives. It is given up
# once its relative error is over 10 and it is still falling.
_FADING_REDUNDANCY = 100 * _LEAST_REDUNDANCY
_ZERO_VARIANCE = 1e-20  # Ω / r of residuals under 1e-10 σ, which are rounding
_LEAST_FACTOR = 1e-10  # beside the largest; weights further apart leave too few digits for r

# An eigenvalue of T, scaled to a unit diagonal, is zero as far as its differences can tell.
_SEPARABLE_FROM = 2 * _DIFFERENCE
_INVOLVED_FROM = 0.05  # an entry of that unit eigenvector that is well above the error of T
_TINY = 1e-300  # only keeps a diagonal entry that is not positive from dividing by zero

_log = logging.getLogger(__name__)


class Shares(NamedTuple):
    """Ωₖ and rₖ of each component."""

    omega: Floats
    redundancy: Floats


# Adjusts with these factors θ, from an earlier adjustment if there is one.
Adjust: TypeAlias = Callable[[Floats, Adjusted | None], Adjusted]
# Gives Ω and r, as in `Shares`, for an adjustment and its factors.
_Shares: TypeAlias = Callable[[Adjusted, Floats], tuple[Floats, Floats]]
# The same, where a robust estimate may have left out the groups that are marked.
SharesOf: TypeAlias = Callable[[Adjusted, Floats, Flags | None], tuple[Floats, Floats]]


class _Inestimable(NamedTuple):
    """A component that must be held at 1, and the reason in words."""

    component: int
    reason: str


def with_components(adjust: Adjust, shares: _Shares, names: list[Any]) -> Adjusted:
    """The adjustment with the estimated factors, which it has as its `components`.

    A component that cannot be estimated keeps the factor 1.
    """
    iteration = _Iteration(adjust, shares, names)
    components = iteration.run()
    return iteration.adjusted._replace(components=components)


def warn_of_held(adjusted: Adjusted) -> None:
    """Warn of each component that could not be estimated."""
    held = {} if adjusted.components is None else adjusted.components.held
    for name, reason in held.items():
        message = f"the variance of {name!r} cannot be estimated, and stays as given: {reason}"
        warn(message, CofactorWarning)


def by_groups(groups: Indices, group_of: Indices | None = None) -> SharesOf:
    """The shares of disjoint groups, numbered from 0, that no covariance links.

    They are the sums over each group of vᵢ (Q⁻¹ v)ᵢ and of the redundancy numbers. `group_of` says
    under which robust weight each observation is; by default those cover equal runs.
    """

    def shares(adjusted: Adjusted, factors: Floats, left_out: Flags | None) -> Shares:
        observations = adjusted.observations
        counted = np.ones(len(groups))
        if left_out is not None:
            run = len(groups) // len(left_out)
            counted -= left_out.repeat(run) if group_of is None else left_out[group_of]
        squares = observations.residuals().ravel() * observations.weighted_residuals
        omega = np.bincount(groups, counted * squares, len(factors))
        redundancy = np.bincount(groups, counted * observations.redundancy(), len(factors))
        return Shares(np.asarray(omega, np.float64), np.asarray(redundancy, np.float64))

    return shares


class _Iteration:
    """The factors θ on their way to the maximum, and the adjustment that belongs to them."""

    def __init__(self, adjust: Adjust, shares: _Shares, names: list[Any]) -> None:
        self._adjust = adjust
        self._shares = shares
        self._names = names
        self._factors: Floats = np.ones(len(names))
        self._held: dict[Any, str] = {}
        self._T: Floats | None = None
        self._moved_since_T = 0.0  # in log θ
        self.adjusted = adjust(self._factors, None)

    def run(self) -> VarianceComponents:
        """Step and adjust in turn, until the factors have settled or all are held."""
        for _ in range(_ROUNDS):
            shares = Shares(*self._shares(self.adjusted, self._factors))
            free = np.flatnonzero([name not in self._held for name in self._names])
            if not len(free):
                return self._components(free, shares)
            _log.debug("variance components %s: factors %s", self._names, self._factors)
            settled = self._advance(free, shares)
            # Settled factors need this too: the differences for T have overwritten the sparse
            # factorisation that the adjustment's statistics are read from.
            self.adjusted = self._adjust(self._factors, self.adjusted)
            if settled:
                return self._components(free, shares)
        raise NotConvergedError(
            f"the variance components did not settle in {_ROUNDS} rounds",
            last_iterate=self.adjusted.x,
        )

    def _advance(self, free: Indices, shares: Shares) -> bool:
        """Take a step in the `free` factors, or hold one. Say whether they have settled instead."""
        inestimable = _vanishing(free, self._factors, shares)
        if inestimable is not None:
            self._hold(inestimable)
            return False
        foerstner_step = np.log(shares.omega[free] / shares.redundancy[free])
        if np.abs(foerstner_step).max() < _SCORING_BELOW:
            return self._score(free, shares)
        self._move(free, foerstner_step)
        return False

    def _score(self, free: Indices, shares: Shares) -> bool:
        """`_advance` by Fisher scoring. The factors settle only with a T that was taken at them."""
        if self._T is None or self._moved_since_T > _RENEW_FROM:
            self._T = self._information(shares.redundancy)
            self._moved_since_T = 0.0
        T = self._T[np.ix_(free, free)]
        inestimable = _inseparable(free, T, self._names)
        if inestimable is not None:
            self._hold(inestimable)
            return False

        step = np.linalg.solve(T, (shares.omega - shares.redundancy)[free])
        if step @ T @ step <= _SETTLED**2:
            if self._moved_since_T < _DIFFERENCE:
                return True
            self._T = None
        length = np.abs(step).max()
        if length > _LONGEST_STEP:
            step *= _LONGEST_STEP / length
        self._move(free, step)
        return False

    def _move(self, free: Indices, step: Floats) -> None:
        """Add a step to the logarithms of the `free` factors."""
        whole_step = np.zeros(len(self._names))
        whole_step[free] = step
        self._factors = self._factors * np.exp(whole_step)
        self._moved_since_T += np.abs(step).max()

    def _hold(self, inestimable: _Inestimable) -> None:
        """Keep a component at 1, and start the others again from there."""
        self._held[self._names[inestimable.component]] = inestimable.reason
        self._factors = np.ones(len(self._names))
        self._T = None

    def _information(self, r: Floats) -> Floats:
        """T = diag(r) − ∂r/∂log θ, by forward differences, and made symmetric."""
        jacobian = np.empty((len(r), len(r)))
        for k, factors in enumerate(self._factors * np.exp(_DIFFERENCE * np.eye(len(r)))):
            _, changed_r = self._shares(self._adjust(factors, self.adjusted), factors)
            jacobian[:, k] = (changed_r - r) / _DIFFERENCE
        return np.diag(r) - (jacobian + jacobian.T) / 2

    def _components(self, free: Indices, shares: Shares) -> VarianceComponents:
        """The present factors, with the covariance θₖ θₗ (2 T⁻¹)ₖₗ of the `free` ones."""
        count = len(self._names)
        of_logarithms = np.full((count, count), np.nan)
        if self._T is not None:
            block = np.ix_(free, free)
            of_logarithms[block] = 2 * np.linalg.inv(self._T[block])
        covariance = of_logarithms * np.outer(self._factors, self._factors)
        return VarianceComponents(
            self._names, self._factors, covariance, shares.redundancy, self._held
        )


def _vanishing(free: Indices, factors: Floats, shares: Shares) -> _Inestimable | None:
    """The first of the `free` components that has no redundancy, or whose variance tends to 0."""
    omega, r = shares
    for k in free.tolist():
        if r[k] < _LEAST_REDUNDANCY and factors[k] == 1:
            return _Inestimable(k, "other observations do not control it")
        fading = r[k] < _FADING_REDUNDANCY and omega[k] < r[k]
        without_residuals = omega[k] <= _ZERO_VARIANCE * r[k]
        negligible = factors[k] < _LEAST_FACTOR * factors.max()
        if fading or without_residuals or negligible:
            return _Inestimable(k, "its estimate falls to zero")
    return None


def _inseparable(free: Indices, T: Floats, names: list[Any]) -> _Inestimable | None:
    """If T is singular, the component with the least information among those of a null vector."""
    scale = np.sqrt(np.maximum(T.diagonal(), _TINY))
    values, vectors = np.linalg.eigh(T / np.outer(scale, scale))
    if values[0] > _SEPARABLE_FROM:
        return None
    involved = np.flatnonzero(np.abs(vectors[:, 0]) > _INVOLVED_FROM)
    weakest_first = involved[np.argsort(scale[involved], kind="stable")]
    weakest, *others = free[weakest_first].tolist()
    if not others:
        return _Inestimable(weakest, "it hardly shows")
    rivals = listing(repr(names[k]) for k in others)
    return _Inestimable(weakest, f"the residuals cannot tell it from {rivals}")
