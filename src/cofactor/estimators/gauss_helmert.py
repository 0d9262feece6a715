"""The Gauss-Helmert model, f(l + v, x) = 0."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.constraints import Constraints
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.engine.datum import Datum
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.linear.step import Step
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import (
    WeightGroups,
    condition_groups,
    observation_groups,
    rounding_of,
)
from cofactor.engine.robust.weights import RobustLike
from cofactor.engine.weighting import with_weights
from cofactor.errors import UnsolvedError
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.estimators.implicit_function import ImplicitFunction
from cofactor.estimators.implicit_model import ImplicitModel
from cofactor.estimators.labels import Labels, each_observation
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.inflated import inflated
from cofactor.stochastic.propagation import PointCovariances
from cofactor.stochastic.rescaled import rescaled


def gauss_helmert(
    f: Callable[[Floats, Floats], ArrayLike],
    x0: ArrayLike,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
    jac: Callable[[Floats, Floats], Any] | None = None,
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
    weights : in place of those, as for `gauss_markov`
    jac : jac(l, x) returns (A, B) = (∂f/∂x, ∂f/∂l). Each is a dense or sparse matrix over the
        flattened f, or None to have it numerical. For points, A may be (n, c, u) and B (n, k) or
        (n, c, k).
    constraints, datum : as for `gauss_markov`
    sparsity : a pair of patterns (or None) for numerical A and B; see `nonlinear_gauss_markov`
    robust : True, a method's name or a `Robust`, to weigh down points that miss; or single
        observations, if the conditions are not point by point
    components : a label for each observation, point or coordinate. A factor on the variances of
        each label is then estimated, as by `variance_components`.
    bounds, inequalities, max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`

    Raises
    ------
    NotConvergedError : after `max_iterations` steps, on a plateau, or at the callback's wish
    NotDeterminedError : if the iteration ends where the model has lost rank

    Examples
    --------
    >>> import cofactor as cf
    >>> points = [[1, 7], [2, 6], [5, 8], [7, 7], [9, 5], [3, 7]]
    >>> circle = lambda p, x: np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]
    >>> cf.gauss_helmert(circle, [5, 4, 3], points).x.round(4)
    array([4.7398, 2.9835, 4.7142])
    """
    x0 = starting_values(x0)
    observed = np.asfortranarray(observation_array(l))  # so that each coordinate is contiguous
    covariance = as_covariance(sigma, cov, observed.shape, weights=weights)
    labels = None if components is None else Labels.of(components, observed.shape, "components")
    limits = Inequalities.of(bounds, inequalities, len(x0))
    control = Control(max_iterations, tolerance, callback)

    def solve(function: ImplicitFunction) -> Adjusted:
        problem = _Problem(function, x0, observed, covariance, labels)
        adjust = functools.partial(problem.adjust, constraints, limits, datum, control)
        to_estimate = labels and labels.components(covariance)
        with control:
            return with_weights(adjust, robust, problem.weight_groups, to_estimate)

    function = ImplicitFunction(f, jac, observed, x0, sparsity)
    try:
        adjusted = solve(function)
    except UnsolvedError as error:
        if error.last_iterate is None or function.keeps_its_structure(error.last_iterate):
            raise
    else:
        if function.keeps_its_structure(adjusted.x):
            return Result(adjusted)
    # The points were independent at the start, but the unknowns have come to link them.
    return Result(solve(ImplicitFunction(f, jac, observed, x0, sparsity, may_be_pointwise=False)))


class _Problem:
    """The conditions and their observations, to be adjusted with ever other weights."""

    def __init__(
        self,
        function: ImplicitFunction,
        x0: Floats,
        observed: Floats,
        cov: Covariance,
        labels: Labels | None,
    ) -> None:
        self._function = function
        self._x0 = x0
        self._observed = observed
        self._cov = cov
        self._labels = labels
        self._parameters = Parameters(vector_blocks(x0))
        self._step = Step(self._parameters)

    def adjust(
        self,
        constraints: Constraints,
        limits: Inequalities | None,
        datum: Datum | None,
        control: Control,
        scales: Floats | None,
        factors: Floats | None,
        last: Adjusted | None,
    ) -> Adjusted:
        """The last three arguments are those of `weighting.Adjust`."""
        cov = self._cov
        if factors is not None and self._points_are_independent:
            cov = rescaled(cov, factors.repeat(self._observed.shape[1]))  # which keeps its factors
        else:
            cov = inflated(cov, factors)
        cov = rescaled(cov, each_observation(self._labels, scales))
        model = ImplicitModel(self._parameters, self._function, self._observed, cov)
        start = None if last is None else last.x
        return Adjustment(
            model, self._x0, constraints, self._step, start, control=control, inequalities=limits
        ).run(datum=datum)

    def weight_groups(self) -> WeightGroups:
        """The points; or single observations, if the conditions are not point by point."""
        least_scale = rounding_of(self._observed.ravel(), self._cov._diagonal())
        if not self._function.pointwise:
            return observation_groups(least_scale)
        rows = math.prod(self._function.shape) // len(self._observed)
        return condition_groups(rows, not self._points_are_independent, least_scale)

    @functools.cached_property
    def _points_are_independent(self) -> bool:
        if not self._function.pointwise:
            return False
        return PointCovariances.of(self._cov, *self._observed.shape) is not None
