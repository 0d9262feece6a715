"""What the engine asks of a covariance matrix."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.linalg.matrices import diagonal_matrix, lower_triangle, no_rows
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix


class SparseWeights(NamedTuple):
    """A weight matrix as the Schur complement W₁₁ − W₁₂ W₂₂⁻¹ W₂₁ of a sparse `matrix`.

    The rows past the observations belong to auxiliary unknowns, which join the normal equations.
    That keeps them sparse where the weight matrix itself is dense. W₁₁ is positive semidefinite,
    and W₂₂ positive definite but for its last `negative` rows, in which it is negative definite.

    - A covariance with a sparse inverse needs no auxiliary unknowns.
    - D + G Gᵀ has one for each column of G; see `SparsePlusLowRank`.
    - Any sparse Q has a negative one for each row; see `sparse.Sparse`.
    """

    matrix: Sparse
    negative: int = 0


class Covariance(SymmetricMatrix):
    """A positive semidefinite matrix Q with `diagonal()`, `block(indices)`, `toarray()` and `@`.

    The methods with an underscore are all that the engine uses. A new structure implements
    `_times`, `_diagonal`, `_whiten` and `_sparse_weights`, and the others only to be faster or
    singular. They are internal to the package and may change.

    For a singular Q, the weight matrix W is S⁻¹ (S⁻¹ Q S⁻¹)⁺ S⁻¹, where S holds the standard
    deviations, with 1 in place of 0.
    """

    # The largest eigenvalue of the correlations that is taken for zero because a file has rounded
    # them, or the like for a small gap to the next. The null rows are only as good as that. A type
    # that is factorised on demand raises it in `_null_rows`.
    _rounding = 0.0

    @abstractmethod
    def _whiten(self, matrix: Floats) -> Floats:
        """T `matrix` for a T with Tᵀ T = W, which may have more rows than columns."""

    @abstractmethod
    def _sparse_weights(self) -> SparseWeights | None:
        """W for the sparse path, or None if Q is dense."""

    def _null_rows(self) -> Sparse:
        """The combinations N of observations that are exact: N Q = 0, with N S orthonormal."""
        return no_rows(self.shape[0])

    def _exact_part(self, matrix: Matrix) -> Matrix:
        """(I − Q W) `matrix`: the part of its rows that the weights do not see."""
        N = self._null_rows()
        variances = self._diagonal()
        S_squared = diagonal_matrix(np.where(variances > 0, variances, 1.0))
        return S_squared @ (N.T @ (N @ matrix))

    def _weights(self) -> SymmetricMatrix:
        """W itself: the Schur complement W₁₁ − W₁₂ W₂₂⁻¹ W₂₁ of the sparse weights."""
        weights = self._sparse_weights()
        assert weights is not None
        n = self.shape[0]
        W = weights.matrix
        if W.shape[0] == n:
            return Explicit(W)
        factor = SparseFactor.of(lower_triangle(W[n:, n:]), weights.negative)
        return Sum(Explicit(W[:n, :n]), Sandwich(W[:n, n:], SparseInverse(factor)), -1.0)

    def _stored(self) -> Matrix:
        """Q as a sparse matrix where it is one, and dense otherwise."""
        return self.toarray()


class StoredCovariance(Covariance):
    """A covariance whose `_stored` matrix is cheap, and answers all questions about entries."""

    def _times(self, matrix: Floats) -> Floats:
        return Explicit(self._stored())._times(matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self._stored() @ matrix

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return Explicit(self._stored())._product_diagonal(left, right)

    def _diagonal(self) -> Floats:
        return Explicit(self._stored())._diagonal()

    def _block(self, indices: Indices) -> Floats:
        return Explicit(self._stored())._block(indices)

    @abstractmethod
    def _stored(self) -> Matrix:
        """Q as a sparse or dense matrix."""
