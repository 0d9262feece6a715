"""Observations that share a few errors, such as an offset or a scale, beside their own."""

import functools

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse, finite_matrix, real_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import assemble, dense, entries, identity, product, row_lengths
from cofactor.linalg.symmetric import Apart, Sandwich, Sum, SymmetricMatrix, Updated
from cofactor.stochastic.arguments import from_matrix, named_covariance
from cofactor.stochastic.base import Covariance, SparseWeights
from cofactor.stochastic.rounded import warn_of_lost_variances


class SparsePlusLowRank(Covariance):
    """The covariance Q + U Uᵀ, at a cost that is linear in the observations.

    Each column of U is the effect on all observations of one shared error of 1 σ. The sum is formed
    only if Q is singular in observations that U reaches.

    Parameters
    ----------
    cov : Q, as a sparse matrix, a stack of blocks, or a covariance type
    U : (n, r) dense or sparse, or (n,) for one shared error

    Examples
    --------
    A hundred readings of 1 mm each, with a zero point that is known to 2 mm:

    >>> import cofactor as cf
    >>> own = cf.stochastic.Diagonal(np.ones(100))
    >>> cov = cf.stochastic.SparsePlusLowRank(own, np.full(100, 2.0))
    >>> cf.gauss_markov(np.ones((100, 1)), np.zeros(100), cov=cov).std_apriori.round(4)
    array([2.0025])
    """

    def __init__(self, cov: object, U: object) -> None:
        self._own = named_covariance(cov, "the sparse part")
        if not scipy.sparse.issparse(U) and real_array(U, "U").ndim == 1:
            U = real_array(U, "U")[:, None]
        self._U = finite_matrix(U, "U")
        size = self._own.shape[0]
        if self._U.shape[0] != size or not self._U.shape[1]:
            raise InputError(f"U has shape {self._U.shape}, but the sparse part has {size} rows")
        super().__init__(size)
        self._sum = Updated(self._own, self._U)
        self._rounding = self._own._rounding

    def _times(self, matrix: Floats) -> Floats:
        return self._sum._times(matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        return self._sum._times_sparse(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self._sum._product_diagonal(left, right)

    def _block(self, indices: Indices) -> Floats:
        return self._sum._block(indices)

    @functools.cached_property
    def _variances(self) -> Floats:
        return self._sum._diagonal()

    def _diagonal(self) -> Floats:
        return self._variances

    def _apart(self) -> Apart:
        return self._sum._apart()

    def _stored(self) -> Matrix:
        Q = self._own._stored()
        shared = product(self._U, self._U.T)
        if isinstance(Q, np.ndarray) or isinstance(shared, np.ndarray):
            return dense(Q) + dense(shared)
        return Q + shared

    @functools.cached_property
    def _formed(self) -> Covariance | None:
        """The sum written out, if Woodbury's identity does not hold; and otherwise None."""
        exact = self._own._null_rows().indices
        if not len(exact) or not row_lengths(self._U)[exact].any():
            return None
        formed = from_matrix(self._stored())
        self._rounding = max(self._rounding, formed._rounding)
        warn_of_lost_variances(formed._null_rows(), self._own)
        return formed

    @functools.cached_property
    def _weighted_U(self) -> Matrix:
        """W U, for the weights W of the sparse part."""
        return self._own._weights()._times_any(self._U)

    @functools.cached_property
    def _shared_cofactor(self) -> SymmetricMatrix:
        """C = (I + Uᵀ W U)⁻¹, which is what the observations leave of the shared errors."""
        normal = identity(self._U.shape[1]) + self._U.T @ self._weighted_U
        return from_matrix(0.5 * (normal + normal.T))._weights()

    def _whiten(self, matrix: Floats) -> Floats:
        """The residuals of the shared errors z = C Uᵀ W `matrix`: T (`matrix` − U z) over z."""
        if self._formed:
            return self._formed._whiten(matrix)
        z = self._shared_cofactor._times(self._weighted_U.T @ matrix)
        return np.vstack([self._own._whiten(matrix - self._U @ z), z])

    def _weights(self) -> SymmetricMatrix:
        """W − W U C Uᵀ W, by Woodbury's identity."""
        if self._formed:
            return self._formed._weights()
        return Sum(self._own._weights(), Sandwich(self._weighted_U, self._shared_cofactor), -1.0)

    def _sparse_weights(self) -> SparseWeights | None:
        """The shared errors z join the auxiliary unknowns: (v + U z)ᵀ W (v + U z) + zᵀ z."""
        if self._formed:
            return self._formed._sparse_weights()
        own = self._own._sparse_weights()
        if own is None:
            return None
        size, rank = own.matrix.shape[0], self._U.shape[1]
        first = size - own.negative  # the place of z, which is before the negative unknowns
        steps = np.arange(size)
        placement = steps, steps + rank * (steps >= first), np.ones(size)
        T = assemble([placement, entries(self._U, left=first)], (size, size + rank))
        parts = [entries(T.T @ own.matrix @ T), entries(identity(rank), first, first)]
        return SparseWeights(assemble(parts, (size + rank,) * 2), own.negative)

    def _null_rows(self) -> Sparse:
        return (self._formed or self._own)._null_rows()
