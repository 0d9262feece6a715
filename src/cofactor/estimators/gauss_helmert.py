"""The Gauss-Helmert model, f(l + v, x) = 0."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.linear.step import Step
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import ByResiduals, WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.estimators.implicit_function import ImplicitFunction
from cofactor.estimators.implicit_model import ImplicitModel
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.rescaled import rescaled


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
    x0 = starting_values(x0)
    observed = np.asfortranarray(observation_array(l))  # so that each coordinate is contiguous
    covariance = as_covariance(sigma, cov, observed.shape)
    function = ImplicitFunction(f, jac, observed, x0, sparsity)
    parameters = Parameters(vector_blocks(x0))
    step = Step(parameters)

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        if factors is not None:  # that of a point goes to each of its coordinates
            factors = factors.repeat(observed.size // len(factors))
        model = ImplicitModel(parameters, function, observed, rescaled(covariance, factors))
        start = None if last is None else last.x
        return Adjustment(model, x0, constraints, step, start).run(max_iterations, datum)

    def groups() -> WeightGroups:
        least_scale = rounding_of(observed.ravel(), covariance._diagonal())
        if not function.pointwise:
            return WeightGroups(ByResiduals(), least_scale=least_scale)
        rows = math.prod(function.shape) // len(observed)
        return WeightGroups(by_conditions(rows), rows, least_scale)

    return Result(reweighted(adjust, robust, groups))
