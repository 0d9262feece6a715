"""Observations that are functions of other ones."""

import functools

from cofactor.arrays import Floats, Indices, Matrix, Sparse, finite_matrix
from cofactor.errors import InputError
from cofactor.linalg.symmetric import Apart, Sandwich, SymmetricMatrix
from cofactor.stochastic.arguments import named_covariance
from cofactor.stochastic.base import Covariance, SparseWeights
from cofactor.stochastic.low_rank import SparsePlusLowRank
from cofactor.stochastic.propagation import propagate, propagated_variances, separated
from cofactor.stochastic.rounded import warn_of_lost_variances


class Propagated(Covariance):
    """The covariance J Q Jᵀ of functions with the Jacobian J of quantities with the covariance Q.

    `wtls` keeps it factored. An estimator that needs its inverse forms it, sparse if both are.
    A quantity that many of the functions share, such as an offset, stays apart as a term of low
    rank.

    Parameters
    ----------
    J : (n, p) dense or sparse
    cov : Q, as a dense or sparse matrix, a stack of blocks, or a covariance type
    """

    def __init__(self, J: object, cov: object) -> None:
        self._J = finite_matrix(J, "J")
        self._inner = named_covariance(cov, "the propagated Q")
        if self._J.shape[1] != self._inner.shape[0]:
            raise InputError(f"J has {self._J.shape[1]} columns, but Q has {self._inner.shape[0]}")
        super().__init__(self._J.shape[0])
        self._product = Sandwich(self._J, self._inner)
        self._rounding = self._inner._rounding

    @functools.cached_property
    def _separated(self) -> Apart:
        J, inner, U = separated(self._J, self._inner)
        return Apart(self if U is None else Propagated(J, inner), U)

    def _apart(self) -> Apart:
        return self._separated

    def _times(self, matrix: Floats) -> Floats:
        return self._product._times(matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self._product._times_sparse(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self._product._product_diagonal(left, right)

    def _block(self, indices: Indices) -> Floats:
        return self._product._block(indices)

    @functools.cached_property
    def _formed(self) -> Covariance:
        """The product written out, for all that needs its inverse."""
        formed = propagate(self._inner, self._J)
        if isinstance(formed, SparsePlusLowRank):  # which makes this check if it must be formed
            return formed
        warn_of_lost_variances(formed._null_rows() @ self._J, self._inner)
        return formed

    @functools.cached_property
    def _variances(self) -> Floats:
        return propagated_variances(self._inner, self._J)

    def _diagonal(self) -> Floats:
        return self._variances

    def _whiten(self, matrix: Floats) -> Floats:
        return self._formed._whiten(matrix)

    def _weights(self) -> SymmetricMatrix:
        return self._formed._weights()

    def _sparse_weights(self) -> SparseWeights | None:
        return self._formed._sparse_weights()

    def _null_rows(self) -> Sparse:
        null_rows = self._formed._null_rows()
        self._rounding = self._formed._rounding
        return null_rows

    def _stored(self) -> Matrix:
        return self._formed._stored()
