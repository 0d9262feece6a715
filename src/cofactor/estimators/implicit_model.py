"""The conditions f(l + v, x) = 0 as a model for the engine, by the rules of Pope (1972).

With A = ∂f/∂x and B = ∂f/∂l at the adjusted observations l + v, the engine gets the rows

    A dx ≈ w,       w = B v − f(l + v, x),       with the covariance M = B Q Bᵀ.

Their sum of squares is the true one only if v is the least correction that meets the conditions at
x. So v is first left to *settle*, by the fixed-point iteration

    g ← Bᵀ M⁻¹ w,       v = Q g,

in which g are the weighted residuals. Arrays over the observations are held transposed: as (k, n)
for n points of k coordinates.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, entry
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.observations import Observations
from cofactor.errors import InputError
from cofactor.estimators.implicit_function import (
    ImplicitFunction,
    ObservationJacobian,
    PointJacobian,
)
from cofactor.stochastic import Covariance
from cofactor.stochastic.propagation import PointCovariances, propagate

# Each round costs a Jacobian B. The limit only bounds the work at one x, since the settling goes on
# at the next one.
_SETTLING_ROUNDS = 25

# The lag that is left, as a share of the reduction that the last step predicted. It is well below
# the quarter at which the loop calls a step poor, so that it does not sway that verdict.
_LAG_UP_TO = 0.1

_LEAST_RELAXATION = 0.01  # Aitken's factor is an estimate, and must not bring a point to a halt
_LARGEST_DERIVATIVE = 1e100  # its square times the largest variance would overflow in M
# Standard deviations; the residual that a one-sided derivative's error may give.
_ON_THE_EDGE = 1e-2


class _State(NamedTuple):
    """What a step tells the next linearisation."""

    weighted_residuals: Floats  # g, from which the settling starts
    predicted_reduction: float


class _Change(NamedTuple):
    """What a round of the settling would add to the weighted residuals, and to the residuals."""

    dg: Floats
    dv: Floats


class _Round(NamedTuple):
    """One round of the settling."""

    linearisation: "_ImplicitLinearisation"
    g: Floats  # where it was taken
    change: _Change
    omega: float  # wᵀ M⁻¹ w


class ImplicitModel(Model):
    """The observations l with the covariance `cov`, which must meet the conditions `function`."""

    may_level_off = True

    def __init__(
        self, parameters: Parameters, function: ImplicitFunction, l: Floats, cov: Covariance
    ) -> None:
        self.parameters = parameters
        self.function = function
        self.l = l
        self.cov = cov
        self._by_point = PointCovariances.of(cov, *l.shape) if function.pointwise else None

    def linearise(self, x: Floats, state: _State | None) -> Linearisation | None:
        """Let the adjusted observations settle at x, as far as the next step needs.

        Falling short of that is harmless. The best round says by its `lag` how far it is from
        settled, and the engine counts the lag in the size of its step. So the adjustment does not
        converge before the observations have.
        """
        g = np.zeros(self.l.T.shape) if state is None else state.weighted_residuals
        aitken = _AitkenRelaxation(by_point=self._by_point is not None)
        best = None
        for _ in range(_SETTLING_ROUNDS):
            round_ = self._settling_round(x, g)
            if round_ is None:
                break
            linearisation, g, change, omega = round_
            if best is None or linearisation.lag < best.lag:
                best = linearisation
            if linearisation.lag <= _tolerable_lag(omega, state):
                break
            g = g + aitken.factor(change) * change.dg
        if best is None and state is None:
            raise InputError("at the start, the derivatives of f by l are not finite")
        return best

    def describe_row(self, row: int) -> str:
        return entry("f", np.unravel_index(row, self.function.shape))

    def _settling_round(self, x: Floats, g: Floats) -> _Round | None:
        """Linearise at the observations l + Q g; None if those are outside the domain of f.

        An observation on the edge of the domain leaves it by the least residual, and is put back.
        If the minimum does lie outside, the lag stays, and the adjustment does not converge.
        """
        v = self._times_covariance(g)
        adjusted = (self.l.T + v).T
        values = self.function(adjusted, x)
        if not np.isfinite(values).all():
            g = np.where(self._may_have_left_domain(v, values), 0.0, g)
            v = self._times_covariance(g)
            adjusted = (self.l.T + v).T
            values = self.function(adjusted, x)
            if not np.isfinite(values).all():
                return None
        given = self.function.given(adjusted, x)
        B = self.function.B(given.B, adjusted, x)
        if not B.largest() < _LARGEST_DERIVATIVE:
            return None

        M = self._propagated(B)
        w = B.times(v) - values
        multipliers = M._weights() @ w
        dg = B.transposed_times(multipliers) - g
        dv = self._times_covariance(dg)
        lag = abs(float(np.vdot(dg, dv)))
        linearisation = _ImplicitLinearisation(self, x, adjusted, given.A, B, w, M, lag)
        return _Round(linearisation, g, _Change(dg, dv), omega=abs(float(multipliers @ w)))

    def _may_have_left_domain(self, v: Floats, values: Floats) -> Flags:
        """The points whose conditions are not finite; or the observations that hardly moved."""
        if self.function.pointwise:
            return np.isfinite(values.reshape(len(self.l), -1)).min(axis=1) == 0
        return v**2 <= _ON_THE_EDGE**2 * self.cov._diagonal().reshape(self.l.shape).T

    def _times_covariance(self, g: Floats) -> Floats:
        """Q g."""
        if self._by_point:
            return self._by_point.times(g)
        return (self.cov @ g.T.ravel()).reshape(self.l.shape).T

    def _propagated(self, B: ObservationJacobian) -> Covariance:
        """B Q Bᵀ."""
        if self._by_point and isinstance(B, PointJacobian):
            return self._by_point.propagate(B.blocks)
        return propagate(self.cov, B.matrix())


def _tolerable_lag(omega: float, state: _State | None) -> float:
    """A share of what the next step can be expected to lower Ω by, or of a negligible amount."""
    expected = omega if state is None else min(state.predicted_reduction, omega)
    negligible = tolerance_for(0) ** 2 * omega
    return _LAG_UP_TO * max(expected, negligible)


class _AitkenRelaxation:
    """Shortens the rounds of the settling, which overshoot far from a curved surface.

    It is Aitken's rule in the form of Irons and Tuck (1969). With the changes d₀ and d₁ of two
    rounds, and products in the metric of Q, the factor ω becomes

        −ω d₀ᵀ (d₁ − d₀) / ‖d₁ − d₀‖².

    Independent points settle apart from one another, so `by_point` gives each its own factor.
    """

    def __init__(self, by_point: bool) -> None:
        self._axis = 0 if by_point else None
        self._factor = np.ones(1)
        self._last: _Change | None = None

    def factor(self, change: _Change) -> Floats:
        """The share of this change to apply."""
        last = self._last
        self._last = change
        if last is not None:
            dv_difference = change.dv - last.dv
            numerator = (last.dg * dv_difference).sum(self._axis)
            denominator = ((change.dg - last.dg) * dv_difference).sum(self._axis)
            with np.errstate(all="ignore"):
                factor = -self._factor * numerator / denominator
            self._factor = np.where(factor > 0, np.clip(factor, _LEAST_RELAXATION, 1.0), 1.0)
        return self._factor


class _ImplicitLinearisation(Linearisation):
    """The rows A dx ≈ w at the `adjusted` observations. `given_A` is what `jac` has returned."""

    def __init__(
        self,
        model: ImplicitModel,
        x: Floats,
        adjusted: Floats,
        given_A: object,
        B: ObservationJacobian,
        w: Floats,
        M: Covariance,
        lag: float,
    ) -> None:
        self._model = model
        self._x = x
        self._adjusted = adjusted
        self._given_A = given_A
        self._B = B
        self.l = w
        self.cov = M
        self.lag = lag

    def design(self) -> Design:
        function = self._model.function
        return Design(function.A(self._given_A, self._adjusted, self._x), function.precision)

    def magnitudes(self) -> Floats:
        return self._B.absolute().times(np.abs(self._adjusted.T))

    def state(self, solution: Solution, predicted_reduction: float) -> _State:
        multipliers = solution.multipliers[: len(self.l)]
        return _State(self._B.transposed_times(-multipliers), predicted_reduction)

    def observations(self, solution: Solution) -> Observations:
        return Observations(self._adjusted.shape, self._model.cov, solution, self._B.matrix())
