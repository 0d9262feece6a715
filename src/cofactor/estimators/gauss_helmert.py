"""The Gauss-Helmert model, f(l + v, x) = 0."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, entry
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import (
    ByResiduals,
    WeightGroups,
    by_conditions,
    rounding_of,
)
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.estimators.implicit_function import ImplicitFunction, as_matrix
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.propagation import PointCovariances, propagate
from cofactor.stochastic.rescaled import rescaled

_SETTLING_ROUNDS = 25
_LAG_UP_TO = 0.1  # of the gain that the last step predicted


def gauss_helmert(
    f: Callable[[Floats, Floats], ArrayLike],
    x0: ArrayLike,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    jac: Callable[[Floats, Floats], Any] | None = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    sparsity: Any = None,
    robust: RobustLike = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Result:
    """Adjust observations that must meet conditions with unknowns: f(l + v, x) = 0.

    It keeps Pope's (1972) rules: both Jacobians are taken at the adjusted observations, and the
    misclosure is f(l + v, x) − B v. Without them the iteration converges, but not to the minimum.

    If l has a row a point and each row of f depends on that point alone, time and memory are
    linear in the points. That is detected, and needs neither `jac` nor `sparsity`.

    Parameters
    ----------
    f : f(l, x) returns the conditions: a vector, or (n,) or (n, c) for n points. It may return NaN
        outside its domain; the step is then shortened.
    x0 : (u,) starting values; empty for conditions without unknowns
    l : (m,) array, or (n, k) for n points
    sigma : one for all, or shaped like l; for points also one a point or one a coordinate
    cov : over the flattened l, as for `gauss_markov`; for points also one (k, k) for all
    jac : jac(l, x) returns (A, B) = (∂f/∂x, ∂f/∂l). Each is a dense or sparse matrix over the
        flattened f, or None to have it numerical. For points, A may be (n, c, u) and B (n, k) or
        (n, c, k).
    constraints, datum : as for `gauss_markov`
    sparsity : a pair of patterns (or None) for numerical A and B; see `nonlinear_gauss_markov`
    robust : True, a method's name or a `Robust`, to weigh down points that miss; or single
        observations, if the conditions are not point by point

    Raises
    ------
    NotConvergedError : after `max_iterations` steps
    NotDeterminedError : if the iteration ends where the model has lost rank

    Examples
    --------
    >>> import cofactor as cf
    >>> points = [[1, 7], [2, 6], [5, 8], [7, 7], [9, 5], [3, 7]]
    >>> circle = lambda p, x: np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]
    >>> cf.gauss_helmert(circle, [5, 4, 3], points).x.round(4)
    array([4.7398, 2.9835, 4.7142])
    """
    start, observed = starting_values(x0), np.asfortranarray(observation_array(l))
    covariance = as_covariance(sigma, cov, observed.shape)
    function, step = ImplicitFunction(f, jac, observed, start, sparsity), Step()

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        each = None if factors is None else factors.repeat(observed.size // len(factors))
        model = _Implicit(function, start, observed, rescaled(covariance, each))
        return Adjustment(model, start, constraints, step, None if last is None else last.x).run(
            max_iterations, datum
        )

    def groups() -> WeightGroups:
        least = rounding_of(observed.ravel(), covariance._diagonal())
        if not function.pointwise:
            return WeightGroups(ByResiduals(), least_scale=least)
        rows = math.prod(function.shape) // len(observed)
        return WeightGroups(by_conditions(rows), rows, least)

    return Result(reweighted(adjust, robust, groups))


class _Carried(NamedTuple):
    g: Floats  # the weighted residuals, of which v = Q g
    gain: float


class _Implicit(Model):
    """Arrays over the observations are held transposed, as (k, n) for points."""

    def __init__(self, function: ImplicitFunction, x0: Floats, l: Floats, cov: Covariance) -> None:
        self.parameters = Parameters(vector_blocks(x0))
        self.function, self.l, self.cov = function, l, cov
        self.by_point = PointCovariances.of(cov, *l.shape) if function.pointwise else None

    def times_covariance(self, g: Floats) -> Floats:
        if self.by_point:
            return self.by_point.times(g)
        return (self.cov @ g.T.ravel()).reshape(self.l.shape).T

    def linearise(self, x: Floats, state: _Carried | None) -> Linearisation | None:
        """Let the adjusted observations settle at x, as far as the next step needs.

        Far from a curved surface their plain iteration overshoots, so Aitken's rule relaxes it.
        """
        g = np.zeros(self.l.T.shape) if state is None else state.g
        axis = 0 if self.by_point else None
        relaxation, last = np.ones(1), None
        best = None
        for _ in range(_SETTLING_ROUNDS):
            near = _Near.at(self, x, g)
            if near is None:
                break
            k = near.cov._weights() @ -near.l
            dg = near.weighted_residuals(k) - g
            dv = self.times_covariance(dg)
            near.lag, omega = abs(float(np.vdot(dg, dv))), abs(float(k @ near.l))
            best = near if best is None or near.lag < best.lag else best
            gain = omega if state is None else min(state.gain, omega)
            if near.lag <= _LAG_UP_TO * max(gain, tolerance_for(0) ** 2 * omega):
                break
            if last is not None:
                change = ((dg - last[0]) * (dv - last[1])).sum(axis)
                with np.errstate(all="ignore"):
                    relaxation = -relaxation * (last[0] * (dv - last[1])).sum(axis) / change
                relaxation = np.where(relaxation > 0, np.clip(relaxation, 0.01, 1.0), 1.0)
            g, last = g + relaxation * dg, (dg, dv)
        if best is None and state is None:
            raise InputError("at the start, the derivatives of f by l are not finite")
        return best

    def describe_row(self, row: int) -> str:
        return entry("f", np.unravel_index(row, self.function.shape))


class _Near(Linearisation):
    def __init__(
        self, model: _Implicit, x: Floats, adjusted: Floats, given_A: Any, B: Matrix
    ) -> None:
        self._model = model
        self._x = x
        self._adjusted = adjusted
        self._given_A = given_A
        self._B = B
        if B.ndim == 3 and model.by_point:
            self.cov = model.by_point.propagate(B)
        else:
            self.cov = propagate(model.cov, as_matrix(B))

    @classmethod
    def at(cls, model: _Implicit, x: Floats, g: Floats) -> "_Near | None":
        v, function = model.times_covariance(g), model.function
        adjusted = (model.l.T + v).T
        values = function(adjusted, x)
        if not np.isfinite(values).all():
            return None
        given_A, given_B = function.given(adjusted, x)
        B = function.B(given_B, adjusted, x)
        if not np.abs(B if isinstance(B, np.ndarray) else B.data).max(initial=0.0) < 1e100:
            return None
        near = cls(model, x, adjusted, given_A, B)
        near.l = _times(B, v) - values
        return near

    def weighted_residuals(self, k: Floats) -> Floats:
        """−Bᵀ k."""
        B = self._B
        if B.ndim == 3:
            return np.einsum("knc,nc->kn", B, -k.reshape(B.shape[1:]))
        return -(k @ B).reshape(self._adjusted.shape).T

    def design(self) -> Design:
        function = self._model.function
        return Design(function.A(self._given_A, self._adjusted, self._x), function.precision)

    def magnitudes(self) -> Floats:
        return _times(abs(self._B), np.abs(self._adjusted.T))

    def state(self, solution: Solution, predicted_reduction: float) -> _Carried:
        return _Carried(
            self.weighted_residuals(solution.multipliers[: len(self.l)]), predicted_reduction
        )

    def observations(self, solution: Solution) -> Observations:
        return Observations(self._adjusted.shape, self._model.cov, solution, as_matrix(self._B))


def _times(B: Matrix, v: Floats) -> Floats:
    return np.einsum("knc,kn->nc", B, v).ravel() if B.ndim == 3 else B @ v.T.ravel()
