"""Adjustment by conditions alone, B (l + v) = c."""

from typing import Any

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
from cofactor.errors import InputError
from cofactor.estimators.arguments import condition_values, observation_array
from cofactor.estimators.gauss_markov import linear_model
from cofactor.linalg.dense.qr import unit_scale
from cofactor.linalg.matrices import dense, identity
from cofactor.linalg.symmetric import Sandwich
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.propagation import propagate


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
    B = finite_matrix(B if scipy.sparse.issparse(B) else np.atleast_2d(finite_array(B, "B")), "B")
    observed = observation_array(l)
    if B.shape[1] != observed.size or not B.shape[0]:
        raise InputError(f"B has shape {B.shape}, but l has {observed.size} entries")
    values, l = condition_values(c, B), observed.ravel()
    covariance = as_covariance(sigma, cov, observed.shape)

    none = Diagonal(np.zeros(len(values)))
    exact = ExactRows(B, none, none._null_rows(), 0.0)
    kept = exact.independent
    solution = _correlates(B[kept], l, values[kept], covariance, kept)
    observations = _Conditioned(observed.shape, covariance, solution, B[kept], kept, len(values))
    x = l + observations.residuals()
    exact.require_consistent(
        B @ x - values, abs(B) @ np.abs(x) + np.abs(values), "condition {}".format
    )
    null_space = NullSpace(np.empty((len(x), 0)), np.sqrt(covariance._diagonal()), x)
    cofactor = observations.adjusted_cofactor()
    return Result(Adjusted(x, cofactor, solution.omega, solution.dof, 1, observations, null_space))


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
    A = dense(A)
    scale = unit_scale(A)
    left, values, right = scipy.linalg.svd(A * scale)
    rank = int((values > max(A.shape) * np.spacing(values[0])).sum())
    B = left[:, rank:].T
    inverse = (scale[:, None] * right[:rank].T / values[:rank]) @ left[:, :rank].T
    B = np.where(np.abs(B) > 1e-14, B, 0.0)  # rounding must not make an exact condition inexact
    solution = _correlates(B, l, np.zeros(len(B)), covariance, np.arange(len(B)))
    observations = _Conditioned(l.shape, covariance, solution, B, np.arange(0), 0, inverse)
    x = inverse @ (l + observations.residuals())
    unit = np.sqrt(covariance._diagonal().mean()) or 1.0
    null_space = NullSpace(unit * scale[:, None] * right[rank:].T, unit * scale, np.zeros(len(x)))
    cofactor = Sandwich(inverse, observations.adjusted_cofactor())
    return Result(
        Adjusted(x, cofactor, solution.omega, solution.dof, 1, observations, null_space).in_datum(
            datum
        )
    )


def _correlates(B: Matrix, l: Floats, c: Floats, cov: Covariance, numbers: Indices) -> Solution:
    """The engine's step with no unknowns."""
    solution = Step()(np.empty((len(c), 0)), c - B @ l, propagate(cov, B))
    solution.require_consistent(abs(B) @ np.abs(l) + np.abs(c), lambda i: f"condition {numbers[i]}")
    return solution


class _Conditioned(Observations):
    """Observations of a result whose `x` is `to_x` times the adjusted ones.

    The solution's rows are the conditions `kept`, out of `count`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: Covariance,
        solution: Solution,
        B: Matrix,
        kept: Indices,
        count: int,
        to_x: Matrix = None,
    ) -> None:
        super().__init__(shape, cov, solution, B)
        self._kept, self._count, self._covariance = kept, count, cov
        self._to_x = identity(cov.shape[0]) if to_x is None else to_x

    def effect(self, bias: Floats) -> Floats:
        return self._to_x @ (bias - self.cov @ (self.weighted_cofactor @ bias))

    def weights(self) -> Floats:
        cov = self._covariance
        return np.where(abs(cov._null_rows()).sum(axis=0) > 0, np.inf, cov._weights()._diagonal())

    def constraint_multipliers(self) -> Floats:
        multipliers = np.zeros(self._count)
        multipliers[self._kept] = self.solution.multipliers[: len(self._kept)]
        return multipliers

    def constraint_residuals(self) -> Floats:
        return np.zeros(self._count)
