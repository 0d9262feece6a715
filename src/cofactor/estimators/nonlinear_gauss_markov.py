"""The nonlinear Gauss-Markov model, l + v = f(x)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, entry, require_finite
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.functions import Function
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.rescaled import rescaled


def nonlinear_gauss_markov(
    f: Callable[[Floats], ArrayLike],
    x0: ArrayLike,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    jac: Callable[[Floats], Any] | None = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    sparsity: Any = None,
    robust: RobustLike = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Result:
    """Adjust observations l that are a function of the unknowns: l + v = f(x).

    Parameters
    ----------
    f : returns the observations that x predicts, in the shape of l. It may return NaN for an x
        outside its domain; the step is then shortened.
    x0 : (u,) starting values
    l : (n,) or (n, k) array
    sigma, cov, constraints, datum, robust : as for `gauss_markov`, over the flattened l
    jac : returns ∂f/∂x at x, dense or sparse. Numerical if left out.
    sparsity : a matrix with entries where ∂f/∂x can have them. It makes a numerical Jacobian
        sparse, and its cost independent of u.

    Raises
    ------
    NotConvergedError : after `max_iterations` steps
    NotDeterminedError : if the iteration ends where the model has lost rank

    Examples
    --------
    >>> import cofactor as cf
    >>> stations = np.array([[0, 0], [100, 0], [0, 100]])
    >>> distances = lambda x: np.hypot(*(stations - x).T)
    >>> cf.nonlinear_gauss_markov(distances, [10, 10], [50.00, 80.62, 67.08]).x.round(2)
    array([30., 40.])
    """
    start, observed = starting_values(x0), observation_array(l)
    if not len(start):
        raise InputError("x0 is empty")
    function = Function(f, jac, "f", sparsity)
    function.shape = observed.shape
    covariance, step = as_covariance(sigma, cov, observed.shape), Step()

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        model = _Explicit(function, start, observed, rescaled(covariance, factors))
        return Adjustment(model, start, constraints, step, None if last is None else last.x).run(
            max_iterations, datum
        )

    def groups() -> WeightGroups:
        return WeightGroups(
            by_conditions(), least_scale=rounding_of(observed.ravel(), covariance._diagonal())
        )

    return Result(reweighted(adjust, robust, groups))


class _Explicit(Model):
    def __init__(self, function: Function, x0: Floats, l: Floats, cov: Covariance) -> None:
        self.parameters = Parameters(vector_blocks(x0))
        self.function, self.l, self.cov = function, l, cov

    def linearise(self, x: Floats, state: Any) -> Linearisation | None:
        predicted = self.function(x)
        if state is None:
            require_finite(predicted.reshape(self.l.shape), "f(x0)")
        return _Near(self, x, predicted) if np.isfinite(predicted).all() else None

    def describe_row(self, row: int) -> str:
        return entry("l", np.unravel_index(row, self.l.shape))


class _Near(Linearisation):
    def __init__(self, model: _Explicit, x: Floats, predicted: Floats) -> None:
        self._model, self._x = model, x
        self.l, self.cov = model.l.ravel() - predicted, model.cov

    def design(self) -> Design:
        return Design(self._model.function.jacobian(self._x), self._model.function.precision)

    def magnitudes(self) -> Floats:
        return np.abs(self._model.l).ravel()

    def observations(self, solution: Solution) -> Observations:
        return Observations(self._model.l.shape, self.cov, solution)
