"""The nonlinear Gauss-Markov model, l + v = f(x)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, entry, require_finite
from cofactor.engine.constraints import Constraints
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.engine.datum import Datum
from cofactor.engine.functions import Function
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import WeightGroups, condition_groups, rounding_of
from cofactor.engine.robust.weights import RobustLike
from cofactor.engine.weighting import with_weights
from cofactor.errors import InputError
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.estimators.labels import Labels, each_observation
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.inflated import inflated
from cofactor.stochastic.rescaled import rescaled


def nonlinear_gauss_markov(
    f: Callable[[Floats], ArrayLike],
    x0: ArrayLike,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
    jac: Callable[[Floats], Any] | None = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    sparsity: Any = None,
    robust: RobustLike = None,
    components: ArrayLike | None = None,
    bounds: Any = None,
    inequalities: Any = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Adjust observations l that are a function of the unknowns: l + v = f(x).

    Parameters
    ----------
    f : returns the observations that x predicts, in the shape of l. It may return NaN for an x
        outside its domain; the step is then shortened.
    x0 : (u,) starting values
    l : (n,) or (n, k) array
    sigma, cov, weights, constraints, datum, robust : as for `gauss_markov`, over the flattened l
    jac : returns ∂f/∂x at x, dense or sparse. Numerical if left out.
    sparsity : a matrix with entries where ∂f/∂x can have them. It makes a numerical Jacobian
        sparse, and its cost independent of u.
    components : a label for each observation, row or column of l. A factor on the variances of each
        label is then estimated, as by `variance_components`.
    bounds, inequalities : as for `gauss_markov`. The start is moved inside them, and the steps
        stay there.
    tolerance : the iteration ends with a step that moves no function of x by more than so many of
        its standard deviations. By default it is 1e-7, and in large problems up to 5e-4.
    callback : is called as callback(x, iteration) for each step, with the x that it starts from and
        its `Iteration`. It stops the iteration by returning True or raising `StopIteration`.

    Raises
    ------
    NotConvergedError : after `max_iterations` steps, on a plateau, or at the callback's wish
    NotDeterminedError : if the iteration ends where the model has lost rank

    Examples
    --------
    >>> import cofactor as cf
    >>> stations = np.array([[0, 0], [100, 0], [0, 100]])
    >>> distances = lambda x: np.hypot(*(stations - x).T)
    >>> cf.nonlinear_gauss_markov(distances, [10, 10], [50.00, 80.62, 67.08]).x.round(2)
    array([30., 40.])
    """
    x0 = starting_values(x0)
    observed = observation_array(l)
    if not len(x0):
        raise InputError("x0 is empty")
    function = predicting(observed.shape, f, jac, sparsity)
    covariance = as_covariance(sigma, cov, observed.shape, weights=weights)
    labels = None if components is None else Labels.of(components, observed.shape, "components")
    parameters = Parameters(vector_blocks(x0))
    step = Step(parameters)
    limits = Inequalities.of(bounds, inequalities, len(x0))
    control = Control(max_iterations, tolerance, callback)

    def adjust(scales: Floats | None, factors: Floats | None, last: Adjusted | None) -> Adjusted:
        cov = rescaled(inflated(covariance, factors), each_observation(labels, scales))
        model = ExplicitModel(parameters, function, observed, cov)
        start = None if last is None else last.x
        return Adjustment(
            model, x0, constraints, step, start, control=control, inequalities=limits
        ).run(datum=datum)

    def groups() -> WeightGroups:
        least_scale = rounding_of(observed.ravel(), covariance._diagonal())
        return condition_groups(1, not isinstance(covariance, Diagonal), least_scale)

    to_estimate = labels and labels.components(covariance)
    with control:
        return Result(with_weights(adjust, robust, groups, to_estimate))


def predicting(
    shape: tuple[int, ...],
    f: Callable[[Floats], ArrayLike],
    jac: Callable[[Floats], Any] | None,
    sparsity: object = None,
) -> Function:
    """f as a function that must return observations of this shape."""
    function = Function(f, jac, "f", sparsity)
    function.shape = shape
    return function


class ExplicitModel(Model):
    """The observations l with the covariance `cov`, which a function of the unknowns predicts."""

    may_level_off = True

    def __init__(
        self, parameters: Parameters, function: Function, l: Floats, cov: Covariance
    ) -> None:
        self.parameters = parameters
        self.function = function
        self.l = l
        self.cov = cov

    def linearise(self, x: Floats, state: object) -> Linearisation | None:
        predicted = self.function(x)
        if state is None:
            require_finite(predicted.reshape(self.l.shape), "f(x0)")
        if not np.isfinite(predicted).all():
            return None
        return _ExplicitLinearisation(self, x, predicted)

    def describe_row(self, row: int) -> str:
        return entry("l", np.unravel_index(row, self.l.shape))


class _ExplicitLinearisation(Linearisation):
    """The rows ∂f/∂x dx ≈ l − f(x)."""

    def __init__(self, model: ExplicitModel, x: Floats, predicted: Floats) -> None:
        self._model = model
        self._x = x
        self.l = model.l.ravel() - predicted
        self.cov = model.cov

    def design(self) -> Design:
        function = self._model.function
        return Design(function.jacobian(self._x), function.precision)

    def magnitudes(self) -> Floats:
        return np.abs(self._model.l).ravel()

    def observations(self, solution: Solution) -> Observations:
        return Observations(self._model.l.shape, self.cov, solution)
