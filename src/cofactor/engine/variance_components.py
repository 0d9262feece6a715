"""Variance components by restricted maximum likelihood, for any estimator.

For Q = Σ θₖ Qₖ, let Ωₖ be a component's share of the sum of squares and rₖ its share of the
redundancy. The likelihood is greatest where Ωₖ = rₖ. Förstner's (1979) step θₖ ← θₖ Ωₖ / rₖ leads
near there, and Fisher's scoring finishes. Its matrix T, twice the information on log θ, would need
the whole inverse; but ∂rₖ/∂log θₗ = δₖₗ rₖ − Tₖₗ, so differences of selected inverses give it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import Floats, Indices, listing
from cofactor.engine.results.components import VarianceComponents
from cofactor.engine.results.record import Adjusted
from cofactor.errors import CofactorWarning, NotConvergedError, warn

_ROUNDS = 200
_NUDGE = 1e-3
_SETTLED = 1e-4  # the last step, in standard deviations
_LEAST_REDUNDANCY = 1e-4
_SEPARABLE_FROM = 2e-3  # an eigenvalue of T, scaled to a unit diagonal
_LEAST_FACTOR = 1e-10  # beside the largest


def with_components(
    adjust: Callable[[Floats, Adjusted | None], Adjusted],
    shares: Callable[[Adjusted, Floats], tuple[Floats, Floats]],
    names: list[Any],
) -> Adjusted:
    """The adjustment with the estimated factors, which it has as its `components`.

    `adjust` takes the factors and a result to start from, and `shares` gives Ω and r for it.
    """
    factors, held = np.ones(len(names)), dict[Any, str]()
    result, T, age = adjust(factors, None), None, 0.0
    for _ in range(_ROUNDS):
        omega, r = shares(result, factors)
        free = np.flatnonzero([name not in held for name in names])
        if not len(free):
            break
        step, fault = np.zeros(len(names)), _vanishing(free, factors, omega, r)
        if fault is None:
            step[free] = np.log(omega[free] / r[free])
        if fault is None and np.abs(step).max() < 0.3:
            if T is None or age > 0.05:
                T, age = _information(adjust, shares, result, factors, r), 0.0
            inner = T[np.ix_(free, free)]
            if (fault := _inseparable(free, inner, names)) is None:
                step[free] = np.linalg.solve(inner, (omega - r)[free])
                if step[free] @ inner @ step[free] <= _SETTLED**2:
                    if age < _NUDGE:
                        result = adjust(factors, result)  # the nudged ones have taken its factor
                        break
                    T = None
                step *= min(1.0, 1 / np.abs(step).max())
        if fault is not None:
            held[names[fault[0]]], factors, T = fault[1], np.ones(len(names)), None
        else:
            factors, age = factors * np.exp(step), age + np.abs(step).max()
        result = adjust(factors, result)
    else:
        raise NotConvergedError(
            f"the variance components did not settle in {_ROUNDS} rounds", last_iterate=result.x
        )
    covariance = np.full((len(names),) * 2, np.nan)
    if len(free):
        covariance[np.ix_(free, free)] = 2 * np.linalg.inv(inner)
    for name, reason in held.items():
        message = f"the variance of {name!r} cannot be estimated, and stays as given: {reason}"
        warn(message, CofactorWarning)
    found = VarianceComponents(names, factors, covariance * np.outer(factors, factors), r, held)
    return result._replace(components=found)


def by_groups(groups: Indices) -> Callable[[Any, Floats], tuple[Any, Any]]:
    """The shares of disjoint groups, numbered from 0, that no covariance links."""

    def shares(result: Any, factors: Floats) -> tuple[Any, Any]:
        observations = result.observations
        squares = observations.residuals().ravel() * observations.weighted_residuals
        return np.bincount(groups, squares), np.bincount(groups, observations.redundancy())

    return shares


def _information(
    adjust: Callable[..., Any], shares: Callable[..., Any], result: Any, factors: Floats, r: Floats
) -> Floats:
    rates = np.empty((len(r), len(r)))
    for k, nudged in enumerate(factors * np.exp(_NUDGE * np.eye(len(r)))):
        rates[:, k] = (shares(adjust(nudged, result), nudged)[1] - r) / _NUDGE
    return np.diag(r) - (rates + rates.T) / 2


def _vanishing(free: Indices, factors: Floats, omega: Floats, r: Floats) -> tuple[int, str] | None:
    for k in free.tolist():
        if r[k] < _LEAST_REDUNDANCY and factors[k] == 1:
            return k, "other observations do not control it"
        lost = r[k] < 100 * _LEAST_REDUNDANCY and omega[k] < r[k]
        if lost or omega[k] <= 1e-20 * r[k] or factors[k] < _LEAST_FACTOR * factors.max():
            return k, "its estimate falls to zero"
    return None


def _inseparable(free: Indices, T: Floats, names: list[Any]) -> tuple[int, str] | None:
    scale = np.sqrt(np.maximum(T.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(T / np.outer(scale, scale))
    if values[0] > _SEPARABLE_FROM:
        return None
    involved = np.flatnonzero(np.abs(vectors[:, 0]) > 0.05)
    weakest, *others = free[involved[np.argsort(scale[involved], kind="stable")]].tolist()
    rivals = listing(repr(names[k]) for k in others)
    return weakest, f"the residuals cannot tell it from {rivals}" if others else "it hardly shows"
