"""What the linear step returns, and the statistics that follow from it on either path."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Indices, Matrix
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.linalg.matrices import row_lengths, scale_rows
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Covariance

_SHORTEST_ROW = EPS**8  # only keeps a row of zeros from giving 0 / 0


class Solution(ABC):
    """A least-squares solution of l + v = A x, where l has the covariance Q.

    Either path extends the unknowns by auxiliary ones, such as the multipliers of exact rows, and
    supplies three matrices: the `inverse` Z of the extended normal equations, the `weighted_design`
    extended design matrix F, and the `weights` W. Then

        x = the head of Z Fᵀ l,        k = −(W − F Z Fᵀ) l,        v = Q k.

    In the plainest case, with no auxiliary unknowns, W = Q⁻¹, F = W A and Z = (Aᵀ W A)⁻¹.

    Attributes
    ----------
    x, cofactor : with a rank defect, a solution and its cofactor matrix in an arbitrary datum
    residuals, omega : v, and Ω = vᵀ Q⁻ v
    null_space : columns that span the null space of A; orthonormal when divided by `scale`. They
        are sparse where A falls apart into many parts.
    scale : for each unknown, the step that changes the weighted observations by about 1
    condition : an estimate of the factor by which rounding errors grow in the cofactors
    amplification : an estimate of the condition number of the weighted and scaled A. Normal
        equations square it, and an orthogonal factorisation does not.
    precision : the relative error of the entries of A
    exact : the exact part of the model, if it has one
    auxiliary : the number of auxiliary unknowns in the sparse factor and its border
    """

    x: Floats
    cofactor: SymmetricMatrix
    residuals: Floats
    omega: float
    null_space: Matrix
    scale: Floats
    condition: float
    amplification: float
    auxiliary = 0
    _first: "Solution | None" = None  # the one whose factor this has taken over

    def __init__(
        self, A: Matrix, cov: Covariance, exact: ExactRows | None, precision: float
    ) -> None:
        self.precision = precision
        self.A = A
        self.cov = cov
        self.exact = exact

    @property
    @abstractmethod
    def inverse(self) -> SymmetricMatrix:
        """Z, over the unknowns and then the auxiliary ones."""

    @property
    @abstractmethod
    def weighted_design(self) -> Matrix:
        """F, with a row for each row of A and a column for each of Z."""

    @property
    @abstractmethod
    def weights(self) -> SymmetricMatrix:
        """W, with a row for each row of A."""

    @property
    @abstractmethod
    def multipliers(self) -> Floats:
        """The Lagrange multipliers k of the rows, which are Q⁻¹ v for a regular Q."""

    @abstractmethod
    def solutions(self, L: Floats) -> Floats:
        """x for each column of other observations L, as accurately as this one was found."""

    @abstractmethod
    def _solve_again(self, l: Floats) -> None:
        """Replace all that depends on the observations."""

    def for_observations(self, l: Floats) -> Self:
        """The solution for other observations. It shares the factor and what follows from that."""
        other = copy.copy(self)
        other._first = self._first or self
        other._solve_again(l)
        return other

    @property
    def defect(self) -> int:
        """The rank defect of A."""
        return self.null_space.shape[1]

    @property
    def dof(self) -> int:
        """The degrees of freedom, rank [Q A] − rank A."""
        n, u = self.A.shape
        redundant = self.exact.count - self.exact.rows.shape[0] if self.exact else 0
        return (n - redundant) - (u - self.defect)

    @functools.cached_property
    def multiplier_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of k, which is Q_kk = W − F Z Fᵀ."""
        return Sum(self.weights, Sandwich(self.weighted_design, self.inverse), -1.0)

    def multiplier_variances(self) -> Floats:
        """The diagonal of Q_kk."""
        return self.multiplier_cofactor._diagonal()

    @functools.cached_property
    def redundancy(self) -> Floats:
        """The redundancy numbers, which are the diagonal of Q Q_kk. Their sum is `dof`.

        They are computed as diag(P) − diag(P [A 0] Z Fᵀ). The projection P onto the range of Q is
        I − S² Nᵀ N, for the null rows N and the standard deviations S, and I if nothing is exact.
        """
        if self._first is not None:
            return self._first.redundancy
        P_diagonal = np.ones(self.A.shape[0])
        PA = self.A
        if self.exact:
            N = self.exact.null
            variances = self.cov._diagonal()
            P_diagonal -= np.where(variances > 0, variances, 1.0) * (N * N).sum(axis=0)
            PA = self.A - self.cov._exact_part(self.A)
        return P_diagonal - self.inverse._product_diagonal(self.padded(PA), self.weighted_design)

    def loose_unknowns(self, share: float) -> Indices:
        """The unknowns that the null space moves by more than this share of the largest motion."""
        motions = row_lengths(self.null_space) / self.scale
        return np.flatnonzero(motions > share * motions.max())

    def null_image(self, scale: Floats) -> float:
        """The most that a null vector leaves of the rows of A, relative to what others would.

        The null vectors over `scale` and the rows of A · diag(scale) are made unit vectors, so the
        weights of the rows do not enter. A random vector then has an image of length √(n / u).
        """
        n, u = self.A.shape
        lengths = np.maximum(np.sqrt((self.A * self.A) @ scale**2), _SHORTEST_ROW)
        images = row_lengths(scale_rows(self.A @ self.null_space, 1 / lengths).T)
        sizes = row_lengths(scale_rows(self.null_space, 1 / scale).T)
        return float((images / sizes).max() * np.sqrt(u / max(n, 1)))

    def estimate(self, l: Floats) -> Floats:
        """The solution x for other observations, without refinement."""
        return (self.inverse @ (self.weighted_design.T @ l))[: len(self.x)]

    def require_consistent(self, size: Floats, name: Callable[[int], str]) -> None:
        """Refuse exact rows that contradict one another; see `ExactRows.require_consistent`."""
        if self.exact:
            self.exact.require_consistent(self.residuals, size, name)

    def padded(self, A: Matrix) -> Matrix:
        """[A 0]: functions of the unknowns, with zero columns for the auxiliary ones."""
        rows, columns = A.shape
        width = self.inverse.shape[0]
        if width == columns:
            return A
        if isinstance(A, np.ndarray):
            return np.hstack([A, np.zeros((rows, width - columns))])
        return scipy.sparse.csr_array((A.data, A.indices, A.indptr), shape=(rows, width))
