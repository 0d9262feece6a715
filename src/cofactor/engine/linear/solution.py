"""What the linear step returns, and the statistics that follow from it on either path."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Covariance


class Solution(ABC):
    """A least-squares solution of l + v = A x, where l has the covariance Q.

    Either path extends the unknowns by auxiliary ones, such as the multipliers of exact rows, and
    supplies three matrices: the `inverse` Z of the extended normal equations, the `weighted`
    extended design matrix F, and the `weights` W. Then x is the head of Z Fᵀ l, the multipliers
    are k = −(W − F Z Fᵀ) l, and v = Q k.

    Attributes
    ----------
    x, cofactor : with a rank defect, a solution and its cofactor matrix in an arbitrary datum
    null_space : columns that span the null space of A; orthonormal when divided by `scale`
    scale : for each unknown, the step that changes the weighted observations by about 1
    condition : an estimate of the factor by which rounding errors grow in the cofactors
    exact : the exact part of the model, if it has one
    """

    x: Floats
    cofactor: SymmetricMatrix
    residuals: Floats
    omega: float
    null_space: Floats
    scale: Floats
    condition: float

    def __init__(self, A: Matrix, cov: Covariance, exact: ExactRows | None) -> None:
        self.A, self.cov, self.exact = A, cov, exact

    @property
    @abstractmethod
    def inverse(self) -> SymmetricMatrix: ...

    @property
    @abstractmethod
    def weighted(self) -> Matrix: ...

    @property
    @abstractmethod
    def weights(self) -> SymmetricMatrix: ...

    @property
    @abstractmethod
    def multipliers(self) -> Floats: ...

    @property
    def amplification(self) -> float:
        """An estimate of the condition number of the weighted and scaled A."""
        return self.condition if isinstance(self.A, np.ndarray) else self.condition**0.5

    @property
    def dof(self) -> int:
        """rank [Q A] − rank A."""
        redundant = self.exact.count - self.exact.rows.shape[0] if self.exact else 0
        return self.A.shape[0] - redundant - (self.A.shape[1] - self.null_space.shape[1])

    @functools.cached_property
    def multiplier_cofactor(self) -> SymmetricMatrix:
        return Sum(self.weights, Sandwich(self.weighted, self.inverse), -1.0)

    @functools.cached_property
    def redundancy(self) -> Floats:
        """The diagonal of Q times the multipliers' cofactor matrix. Its sum is `dof`."""
        A, share = self.A, np.ones(self.A.shape[0])
        if self.exact:
            null, variances = self.exact.null, self.cov._diagonal()
            share -= np.where(variances > 0, variances, 1.0) * (null * null).sum(axis=0)
            A = A - self.cov._exact_part(A)
        return share - self.inverse._product_diagonal(self.padded(A), self.weighted)

    def loose_unknowns(self, share: float) -> Indices:
        """Those that the null space moves by at least this share of the most."""
        reach = np.abs(self.null_space / self.scale[:, None]).max(axis=1)
        return np.flatnonzero(reach > share * reach.max())

    def estimate(self, l: Floats) -> Floats:
        """The solution for other observations."""
        return (self.inverse @ (self.weighted.T @ l))[: len(self.x)]

    def require_consistent(self, size: Floats, name: Callable[[int], str]) -> None:
        """Refuse exact rows that contradict one another. Row i is called `name(i)`."""
        if self.exact:
            self.exact.require_consistent(self.residuals, size, name)

    def padded(self, A: Matrix) -> Matrix:
        """Functions of the unknowns, with zero columns for the auxiliary ones."""
        shape = A.shape[0], self.inverse.shape[0]
        if shape == A.shape:
            return A
        if isinstance(A, np.ndarray):
            return np.hstack([A, np.zeros((shape[0], shape[1] - A.shape[1]))])
        return scipy.sparse.csr_array((A.data, A.indices, A.indptr), shape=shape)
