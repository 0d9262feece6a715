"""The covariance B Q Bᵀ of conditions, in the type that its structure allows."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix
from cofactor.linalg.matrices import diagonal_matrix, row_products
from cofactor.stochastic.arguments import from_matrix
from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.diagonal import Diagonal

CANCELLED_UP_TO = 1e-14  # of the variance that the terms would have if they were uncorrelated


def propagate(cov: Covariance, B: Matrix) -> Covariance:
    """B Q Bᵀ for a dense or sparse B. A row whose variance cancels to rounding is exact."""
    BQ = _times(B, cov)
    kept = diagonal_matrix(np.sign(_variances(BQ, B, cov)))
    Q = kept @ (BQ @ B.T) @ kept
    return from_matrix((Q + Q.T) / 2)


def propagated_variances(cov: Covariance, B: Matrix) -> Floats:
    """The diagonal of that."""
    return _variances(_times(B, cov), B, cov)


def _times(B: Matrix, cov: Covariance) -> Matrix:
    return (cov @ B.T if isinstance(B, np.ndarray) else cov._times_sparse(B.T)).T


def _variances(BQ: Matrix, B: Matrix, cov: Covariance) -> Floats:
    variances = row_products(BQ, B)
    return np.where(variances > CANCELLED_UP_TO * ((B * B) @ cov._diagonal()), variances, 0.0)


class PointCovariances:
    """The covariance of `count` independent points of k coordinates, for conditions on each.

    Arrays over the points are (k, count, ...), so that each coordinate is contiguous.
    """

    def __init__(self, variances: Floats, blocks: Floats | None) -> None:
        self._variances, self._blocks = variances, blocks

    @classmethod
    def of(cls, cov: Covariance, count: int, k: int) -> "PointCovariances | None":
        """`cov` point by point, or None if it correlates points."""
        variances = np.ascontiguousarray(cov._diagonal().reshape(count, k).T)
        if isinstance(cov, Diagonal):
            return cls(variances, None)
        stored = scipy.sparse.coo_array(cov._stored())
        if (stored.row // k != stored.col // k).any():
            return None
        blocks = np.zeros((k, k, count))
        blocks[stored.row % k, stored.col % k, stored.row // k] = stored.data
        return cls(variances, blocks)

    def times(self, values: Floats) -> Floats:
        if self._blocks is None:
            return self._variances * values
        return np.einsum("ijn,jn->in", self._blocks, values)

    def propagate(self, B: Floats) -> Covariance:
        """B Q Bᵀ for the derivatives (k, count, c) of c conditions a point."""
        plain = self._variances[:, :, None] * B
        QB = plain if self._blocks is None else np.einsum("ijn,jnc->inc", self._blocks, B)
        Q = np.einsum("knc,knd->ncd", B, QB)
        if self._blocks is not None:
            kept = np.einsum("ncc->nc", Q) > CANCELLED_UP_TO * np.einsum("knc,knc->nc", B, plain)
            Q *= kept[:, :, None] & kept[:, None, :]
        return Diagonal(Q.ravel()) if B.shape[2] == 1 else BlockDiagonal(Q)
