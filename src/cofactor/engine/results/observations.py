"""The statistics of the observations, taken from the solution of the last linear step."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Matrix
from cofactor.engine.linear.solution import Solution
from cofactor.linalg.matrices import diagonal_matrix, selection, stack_rows
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Diagonal

_CONTROLLED_FROM = 1e-10  # the share of its weight that shows in an observation's own residual


class Observations:
    """Observations l with the covariance `cov`, behind the rows of a `Solution`.

    In a Gauss-Markov model they are its first rows, and `B` is None. In a Gauss-Helmert model the
    first rows are conditions with the derivative B by l. Constraints follow in both. So with
    J = −Bᵀ, padded for the constraints, and k the multipliers, the residuals are v = Q J k.
    """

    summed_rows = 0  # between the conditions and the constraints: the roots of summed groups

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: SymmetricMatrix,
        solution: Solution,
        B: Matrix | None = None,
        summed_rows: int = 0,
    ) -> None:
        self.shape = shape
        self.cov = cov
        self.solution = solution
        self.B = B
        self.summed_rows = summed_rows

    @property
    def conditions(self) -> int:
        """The number of the solution's rows that these observations stand behind."""
        return math.prod(self.shape) if self.B is None else self.B.shape[0]

    @functools.cached_property
    def _J(self) -> Matrix:
        rows = self.solution.A.shape[0]
        if self.B is None:
            return selection(np.arange(self.conditions), rows)
        padding = scipy.sparse.csr_array((rows - self.conditions, self.B.shape[1]))
        J = stack_rows([-self.B, padding]).T
        return J if isinstance(J, np.ndarray) else J.tocsr()

    @functools.cached_property
    def _QJ(self) -> Matrix:
        J = self._J
        return self.cov @ J if isinstance(J, np.ndarray) else self.cov._times_sparse(J)

    def residuals(self) -> Floats:
        if self.B is not None:
            return self.cov @ self.weighted_residuals
        v = self.solution.residuals[: self.conditions].copy()
        v[self.cov._diagonal() == 0] = 0.0
        return v

    def redundancy(self) -> Floats:
        if self.B is None:
            return self.solution.redundancy[: self.conditions].copy()
        return self.solution.multiplier_cofactor._product_diagonal(self._QJ, self._J)

    def residual_cofactor(self) -> SymmetricMatrix:
        if self.B is None:
            return Sum(self.cov, self.adjusted_cofactor(), -1.0)
        return Sandwich(self._QJ, self.solution.multiplier_cofactor)

    def adjusted_cofactor(self) -> SymmetricMatrix:
        if self.B is None:
            return Sandwich(self.solution.A[: self.conditions], self.solution.cofactor)
        return Sum(self.cov, self.residual_cofactor(), -1.0)

    @functools.cached_property
    def weighted_residuals(self) -> Floats:
        """g = J k, which is Q⁻¹ v for a regular Q."""
        k = self.solution.multipliers
        return k[: self.conditions] if self.B is None else self._J @ k

    @functools.cached_property
    def weighted_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of g."""
        return Sandwich(self._J, self.solution.multiplier_cofactor)

    @functools.cached_property
    def weighted_variances(self) -> Floats:
        """Its diagonal, with 0 for the observations that no other controls."""
        if self._uncorrelated:
            variances = self.solution.redundancy[: self.conditions] * self._weights
        else:
            variances = self.weighted_cofactor._diagonal()
        return np.where(variances > self.rounding * self.weight_scale, variances, 0.0)

    @property
    def rounding(self) -> float:
        """The share of `weight_scale` below which a variance of g cannot be told from zero."""
        return max(_CONTROLLED_FROM, 16 * EPS * self.solution.condition)

    @functools.cached_property
    def weight_scale(self) -> Floats:
        """What the variances of g would be with no unknowns; exact rows count as ordinary ones."""
        return self._weights + self._exact_weights

    def weights(self) -> Floats:
        """The diagonal of J W Jᵀ, and infinity for an observation that enters an exact row."""
        return np.where(self._exact_weights > 0, np.inf, self._weights)

    @functools.cached_property
    def _weights(self) -> Floats:
        if self._uncorrelated:
            return 1 / self.cov._diagonal()
        return self.solution.cov._weights()._product_diagonal(self._J, self._J)

    @property
    def _uncorrelated(self) -> bool:
        """Whether the solution's rows are these observations, with a weight each."""
        return self.B is None and isinstance(self.cov, Diagonal) and not self.solution.exact

    @functools.cached_property
    def _exact_weights(self) -> Floats:
        exact = self.solution.exact
        if exact is None:
            return np.zeros(math.prod(self.shape))
        shares = self._J @ (diagonal_matrix(exact.factors) @ exact.null).T
        return (shares * shares) @ np.ones(exact.count)

    def effect(self, bias: Floats) -> Floats:
        """How the unknowns change when `bias` is added to the observations, in any datum."""
        return self.solution.estimate(bias @ self._J)

    def constraint_multipliers(self) -> Floats:
        return self.solution.multipliers[self._constraint_rows].copy()

    def constraint_residuals(self) -> Floats:
        fixed = self.solution.cov._diagonal()[self._constraint_rows] == 0
        return np.where(fixed, 0.0, self.solution.residuals[self._constraint_rows])

    @property
    def _constraint_rows(self) -> slice:
        return slice(self.conditions + self.summed_rows, None)


class DeferredObservations(Observations, ABC):
    """Observations that a kernel has summed, and whose matrices are built when first needed.

    A subclass sets `shape`.
    """

    @abstractmethod
    def _linearise(self) -> Observations: ...

    @functools.cached_property
    def _built(self) -> Observations:
        return self._linearise()

    @property
    def solution(self) -> Solution:  # type: ignore[override]
        return self._built.solution

    @property
    def B(self) -> Any:
        return self._built.B

    @property
    def cov(self) -> SymmetricMatrix:  # type: ignore[override]
        return self._built.cov
