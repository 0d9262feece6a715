"""Adjustment by conditions alone, B (l + v) = c."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, Matrix, finite_array, finite_matrix
from cofactor.engine.datum import NullSpace
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InconsistentError, InputError
from cofactor.estimators.arguments import condition_values, observation_array
from cofactor.linalg.matrices import selection
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.propagation import propagate


def condition_adjustment(
    B: Any,
    l: ArrayLike,
    c: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
) -> Result:
    """Adjust observations that must meet linear conditions: B (l + v) = c.

    The result's `x` is the adjusted observations, flattened, and its `multipliers` belong to the
    conditions. Conditions may depend on one another as long as they agree; `dof` counts the
    independent ones. For nonlinear conditions, use `gauss_helmert` with an empty `x0`.

    Parameters
    ----------
    B : (r, n) array, or SciPy sparse array or matrix
    l : (n,) array
    c : (r,) array, or one number for all
    sigma, cov, weights : as for `gauss_markov`

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.condition_adjustment([[1, 1, 1]], [60.1, 59.9, 60.3], [180]).residuals.round(9)
    array([-0.1, -0.1, -0.1])
    """
    if not scipy.sparse.issparse(B):
        B = np.atleast_2d(finite_array(B, "B"))
    B = finite_matrix(B, "B")
    observed = observation_array(l)
    count = B.shape[0]
    if B.shape[1] != observed.size or not count:
        raise InputError(f"B has shape {B.shape}, but l has {observed.size} entries")
    c = condition_values(c, B)
    l = observed.ravel()
    covariance = as_covariance(sigma, cov, observed.shape, weights=weights)

    # The conditions are exact rows in the adjusted observations. The independent ones are solved,
    # and the others must then hold by themselves.
    no_errors = Diagonal(np.zeros(count))
    conditions = ExactRows(B, no_errors, no_errors._null_rows(), precision=0.0)
    kept = conditions.independent
    solution = solve_conditions(B[kept], l, c[kept], covariance, kept)
    to_conditions = selection(kept, count).T
    observations = ConditionedObservations(
        observed.shape, covariance, solution, B[kept], to_conditions
    )
    x = l + observations.residuals()
    magnitudes = abs(B) @ np.abs(x) + np.abs(c)
    conditions.require_consistent(B @ x - c, magnitudes, "condition {}".format)

    no_defect = NullSpace(np.empty((len(x), 0)), np.sqrt(covariance._diagonal()), origin=x)
    cofactor = observations.adjusted_cofactor()
    return Result(Adjusted(x, cofactor, solution.omega, solution.dof, 1, observations, no_defect))


def solve_conditions(
    B: Matrix, l: Floats, c: Floats, cov: Covariance, numbers: Indices
) -> Solution:
    """Solve for the correlates of B (l + v) = c, which is the engine's step with no unknowns.

    An error refers to the conditions by their `numbers`.
    """
    solution = Step()(np.empty((len(c), 0)), c - B @ l, propagate(cov, B))
    magnitudes = abs(B) @ np.abs(l) + np.abs(c)
    try:
        solution.require_consistent(magnitudes, lambda row: f"condition {numbers[row]}")
    except InconsistentError as error:
        error.observations = tuple(numbers.take(error.observations).tolist())
        raise
    return solution


class ConditionedObservations(Observations):
    """The observations of a result whose `x` is the adjusted ones.

    The caller's conditions take the place of constraints. `to_conditions` takes the rows of the
    solution to them.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: Covariance,
        solution: Solution,
        B: Matrix,
        to_conditions: Matrix,
    ) -> None:
        super().__init__(shape, cov, solution, B)
        self._covariance = cov
        self._to_callers = to_conditions

    @property
    def _to_conditions(self) -> Matrix:
        return self._to_callers

    def effect(self, bias: Floats) -> Floats:
        return bias - self.cov @ (self.weighted_cofactor @ bias)

    def weights(self) -> Floats:
        cov = self._covariance
        is_exact = abs(cov._null_rows()).sum(axis=0) > 0
        return np.where(is_exact, np.inf, cov._weights()._diagonal())

    def constraint_multipliers(self) -> Floats:
        return -self.correlates()

    def constraint_residuals(self) -> Floats:
        return np.zeros(self._to_conditions.shape[0])
