"""Adjustment by conditions alone, B (l + v) = c."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, Matrix, finite_array, finite_matrix
from cofactor.engine.datum import Datum, NullSpace
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InconsistentError, InputError
from cofactor.estimators.arguments import condition_values, linear_model, observation_array
from cofactor.linalg.dense.qr import unit_scale
from cofactor.linalg.matrices import dense, identity
from cofactor.linalg.symmetric import Sandwich
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.propagation import propagate

# An entry of a unit vector from an SVD that is no more than some tens of roundings. Left as it is,
# it would lend a variance to a condition between exact observations.
_ZERO_UP_TO = 1e-14


def condition_adjustment(
    B: Any, l: ArrayLike, c: ArrayLike, *, sigma: ArrayLike | None = None, cov: Any = None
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
    sigma, cov : as for `gauss_markov`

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
    covariance = as_covariance(sigma, cov, observed.shape)

    # The conditions are exact rows in the adjusted observations. The independent ones are solved,
    # and the others must then hold by themselves.
    no_errors = Diagonal(np.zeros(count))
    conditions = ExactRows(B, no_errors, no_errors._null_rows(), precision=0.0)
    kept = conditions.independent
    solution = _correlates(B[kept], l, c[kept], covariance, kept)
    observations = _ConditionedObservations(
        observed.shape, covariance, solution, B[kept], identity(len(l)), kept, count
    )
    x = l + observations.residuals()
    magnitudes = abs(B) @ np.abs(x) + np.abs(c)
    conditions.require_consistent(B @ x - c, magnitudes, "condition {}".format)

    no_defect = NullSpace(np.empty((len(x), 0)), np.sqrt(covariance._diagonal()), origin=x)
    cofactor = observations.adjusted_cofactor()
    return Result(Adjusted(x, cofactor, solution.omega, solution.dof, 1, observations, no_defect))


def complement_adjustment(
    A: Any,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    datum: Datum | None = None,
) -> Result:
    """Solve l + v = A x through the orthogonal complement of A's columns (Petrash 1966).

    A basis of that complement gives conditions on l alone, as many as the redundancy. They yield
    the residuals, and x follows from the adjusted observations. Arguments and result are those of
    `gauss_markov`. The basis is dense, so for a large sparse A use that function.
    """
    A, l, covariance = linear_model(A, l, sigma, cov)
    B, inverse, null_vectors, scale = _decompose(dense(A))
    solution = _correlates(B, l, np.zeros(len(B)), covariance, np.arange(len(B)))
    # These conditions are not the caller's, so the result has no multipliers for them.
    observations = _ConditionedObservations(
        l.shape, covariance, solution, B, inverse, kept=np.arange(0), count=0
    )
    x = inverse @ (l + observations.residuals())
    cofactor = Sandwich(inverse, observations.adjusted_cofactor())

    typical_sigma = np.sqrt(covariance._diagonal().mean()) or 1.0
    null_space = NullSpace(typical_sigma * null_vectors, typical_sigma * scale, np.zeros(len(x)))
    adjusted = Adjusted(x, cofactor, solution.omega, solution.dof, 1, observations, null_space)
    return Result(adjusted.in_datum(datum))


class _Decomposition(NamedTuple):
    """What the SVD of a design matrix A (n, u) gives, once its columns have unit length."""

    complement: Floats  # (n − rank, n); orthonormal rows B with B A = 0
    inverse: Floats  # (u, n); a generalised inverse of A
    null_vectors: Floats  # (u, u − rank); orthonormal when divided by `scale`
    scale: Floats  # (u,); the factor on each column


def _decompose(A: Floats) -> _Decomposition:
    scale = unit_scale(A)
    U, values, Vt = scipy.linalg.svd(A * scale)
    rank = int((values > max(A.shape) * np.spacing(values[0])).sum())
    V = scale[:, None] * Vt.T
    B = U[:, rank:].T
    return _Decomposition(
        complement=np.where(np.abs(B) > _ZERO_UP_TO, B, 0.0),
        inverse=(V[:, :rank] / values[:rank]) @ U[:, :rank].T,
        null_vectors=V[:, rank:],
        scale=scale,
    )


def _correlates(B: Matrix, l: Floats, c: Floats, cov: Covariance, numbers: Indices) -> Solution:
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


class _ConditionedObservations(Observations):
    """The observations of a result whose `x` is `to_x` times the adjusted ones.

    The caller's conditions, of which there are `count`, take the place of constraints. The rows of
    the solution are those that were `kept`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: Covariance,
        solution: Solution,
        B: Matrix,
        to_x: Matrix,
        kept: Indices,
        count: int,
    ) -> None:
        super().__init__(shape, cov, solution, B)
        self._covariance = cov
        self._to_x = to_x
        self._kept = kept
        self._count = count

    def effect(self, bias: Floats) -> Floats:
        taken_by_residuals = self.cov @ (self.weighted_cofactor @ bias)
        return self._to_x @ (bias - taken_by_residuals)

    def weights(self) -> Floats:
        cov = self._covariance
        is_exact = abs(cov._null_rows()).sum(axis=0) > 0
        return np.where(is_exact, np.inf, cov._weights()._diagonal())

    def constraint_multipliers(self) -> Floats:
        multipliers = np.zeros(self._count)
        multipliers[self._kept] = self.solution.multipliers[: len(self._kept)]
        return multipliers

    def constraint_residuals(self) -> Floats:
        return np.zeros(self._count)
