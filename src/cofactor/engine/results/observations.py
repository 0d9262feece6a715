"""The statistics of the observations, taken from the solution of the last linear step.

The step knows only its rows: their multipliers k, and the cofactor matrix Q_kk of those. In a
Gauss-Helmert model the rows are conditions A dx + B v + w = 0 with the covariance B Q Bᵀ, where Q
is that of the observations. With J = −Bᵀ, everything about the observations follows from k:

    weighted residuals    g = J k        Q_gg = J Q_kk Jᵀ
    residuals             v = Q g        Q_vv = Q Q_gg Q
    redundancy numbers    r = diag(Q Q_gg)
    w-test (Baarda 1968)  wᵢ = gᵢ / √(Q_gg)ᵢᵢ

None of these inverts Q, so they hold for a singular one too. A Gauss-Markov model is the case
B = −I, in which the step has v and r already.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Matrix
from cofactor.engine.linear.solution import Solution
from cofactor.linalg.matrices import dense, diagonal_matrix, row_products, selection, stack_rows
from cofactor.linalg.symmetric import LowRank, Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Diagonal

# An observation is controlled by others if this share of its weight shows in its own residual. At
# less, only a blunder of more than 100,000 σ could be detected.
_CONTROLLED_FROM = 1e-10
# That share is a difference from 1, with an error of a few times EPS times the condition.
_ROUNDING = 16 * EPS


class _SharedErrors(NamedTuple):
    """The part U Uᵀ of Q that has low rank."""

    U: Floats
    in_rows: Floats  # Jᵀ U
    response: Floats  # Q_kk Jᵀ U


class Observations:
    """Observations l with the covariance `cov`, behind the rows of a `Solution`.

    In a Gauss-Markov model they are its first rows, and `B` is None. In a Gauss-Helmert model the
    first rows are conditions with the derivative B by l. Constraints follow in both, and J has
    columns of zeros for them.

    Attributes
    ----------
    shape : that of the observations as they were given; the arrays here are flat
    summed_rows : how many rows between the conditions and the constraints stand for groups whose
        normal equations were summed
    """

    summed_rows = 0

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: SymmetricMatrix,
        solution: Solution,
        B: Matrix | None = None,
        summed_rows: int = 0,
    ) -> None:
        self.shape = shape
        self.summed_rows = summed_rows
        self._cov = cov
        self._solution = solution
        self._B = B

    @property
    def cov(self) -> SymmetricMatrix:
        return self._cov

    @property
    def solution(self) -> Solution:
        return self._solution

    @property
    def B(self) -> Matrix | None:
        return self._B

    @property
    def conditions(self) -> int:
        """The number of the solution's rows that these observations stand behind."""
        return math.prod(self.shape) if self.B is None else self.B.shape[0]

    @functools.cached_property
    def _J(self) -> Matrix:
        """J, with a row for each observation and a column for each row of the solution."""
        rows = self.solution.A.shape[0]
        if self.B is None:
            return selection(np.arange(self.conditions), rows)
        padding = scipy.sparse.csr_array((rows - self.conditions, self.B.shape[1]))
        J = stack_rows([-self.B, padding]).T
        return J if isinstance(J, np.ndarray) else J.tocsr()

    @functools.cached_property
    def _QJ(self) -> Matrix:
        """Q J without the shared errors U, which would fill it."""
        return self.cov._apart().rest._times_any(self._J)

    @functools.cached_property
    def _shared(self) -> _SharedErrors | None:
        U = self.cov._apart().U
        if U is None:
            return None
        in_rows = dense(self._J.T @ U)
        return _SharedErrors(dense(U), in_rows, self.solution.multiplier_cofactor @ in_rows)

    def residuals(self) -> Floats:
        """v, with exact zeros for the observations that have no variance."""
        if self.B is not None:
            return self.cov @ self.weighted_residuals
        v = self.solution.residuals[: self.conditions].copy()
        v[self.cov._diagonal() == 0] = 0.0
        return v

    def redundancy(self) -> Floats:
        """The redundancy numbers r."""
        if self.B is None:
            return self.solution.redundancy[: self.conditions].copy()
        redundancy = self.solution.multiplier_cofactor._product_diagonal(self._QJ, self._J)
        if self._shared is None:
            return redundancy
        return redundancy + row_products(self._shared.U, self._J @ self._shared.response)

    def residual_cofactor(self) -> SymmetricMatrix:
        """Q_vv, which is Q less the cofactor matrix of the adjusted observations."""
        if self.B is None:
            return Sum(self.cov, self.adjusted_cofactor(), -1.0)
        own = Sandwich(self._QJ, self.solution.multiplier_cofactor)
        if self._shared is None:
            return own
        U, in_rows, response = self._shared
        Y = self._QJ @ response + U @ (in_rows.T @ response) / 2
        return Sum(own, LowRank(np.hstack([U, Y]), np.hstack([Y, U])))

    def adjusted_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of l + v, which in a Gauss-Markov model is A Q_xx Aᵀ."""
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
        """Q_gg, the cofactor matrix of g."""
        return Sandwich(self._J, self.solution.multiplier_cofactor)

    @functools.cached_property
    def weighted_variances(self) -> Floats:
        """The diagonal of Q_gg, with 0 for the observations that no other controls."""
        if self._uncorrelated:
            variances = self.solution.redundancy[: self.conditions] * self._weights
        elif self.B is None:
            variances = self.solution.multiplier_variances()[: self.conditions]
        else:
            variances = self.weighted_cofactor._diagonal()
        return np.where(variances > self.rounding * self.weight_scale, variances, 0.0)

    @property
    def rounding(self) -> float:
        """The share of `weight_scale` below which a variance of g cannot be told from zero."""
        return max(_CONTROLLED_FROM, _ROUNDING * self.solution.condition)

    @functools.cached_property
    def weight_scale(self) -> Floats:
        """What the variances of g would be with no unknowns; exact rows count as ordinary ones."""
        return self._weights + self._exact_weights

    def weights(self) -> Floats:
        """The diagonal of J W Jᵀ, and infinity for an observation that enters an exact row."""
        return np.where(self._exact_weights > 0, np.inf, self._weights)

    @functools.cached_property
    def _weights(self) -> Floats:
        """The diagonal of J W Jᵀ, for the weights W of the rows."""
        if self._uncorrelated:
            return 1 / self.cov._diagonal()
        weights = self.solution.cov._weights()
        if self.B is None:
            return weights._diagonal()[: self.conditions]
        return weights._product_diagonal(self._J, self._J)

    @property
    def _uncorrelated(self) -> bool:
        """Whether the solution's rows are these observations, with a weight each."""
        return self.B is None and isinstance(self.cov, Diagonal) and not self.solution.exact

    @functools.cached_property
    def _exact_weights(self) -> Floats:
        """The diagonal of J Nᵀ N Jᵀ, for the scaled exact rows N taken with unit weight."""
        exact = self.solution.exact
        if exact is None:
            return np.zeros(math.prod(self.shape))
        N = diagonal_matrix(exact.factors) @ exact.null
        JNt = self._J @ N.T
        return (JNt * JNt) @ np.ones(exact.count)

    def correlates(self) -> Floats:
        """The correlates −k of the conditions, with which v = Q Bᵀ (−k)."""
        return self._to_conditions @ -self.solution.multipliers

    def correlate_cofactor(self) -> SymmetricMatrix:
        """Their cofactor matrix."""
        return Sandwich(self._to_conditions, self.solution.multiplier_cofactor)

    @property
    def _to_conditions(self) -> Matrix:
        """Takes the multipliers of all rows to those of the caller's conditions."""
        return selection(np.arange(self.conditions), self.solution.A.shape[0])

    def effect(self, bias: Floats) -> Floats:
        """How the unknowns change when `bias` is added to the observations, in any datum."""
        return self.solution.estimate(bias @ self._J)

    def constraint_multipliers(self) -> Floats:
        """The Lagrange multiplier of each row of the constraints."""
        return self.solution.multipliers[self._constraint_rows].copy()

    def constraint_residuals(self) -> Floats:
        """The residual of each row of the constraints, with exact zeros for the fixed ones."""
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
    def _linearise(self) -> Observations:
        """The same observations with their matrices, at the solution."""

    @functools.cached_property
    def _built(self) -> Observations:
        return self._linearise()

    @property
    def cov(self) -> SymmetricMatrix:
        return self._built.cov

    @property
    def solution(self) -> Solution:
        return self._built.solution

    @property
    def B(self) -> Matrix | None:
        return self._built.B
