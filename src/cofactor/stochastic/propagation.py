"""The covariance B Q Bᵀ of conditions, in the type that its structure allows."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix
from cofactor.linalg.matrices import diagonal_matrix, row_products
from cofactor.stochastic.arguments import from_matrix
from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.diagonal import Diagonal

# A propagated variance counts as zero up to this share of what it would be if its terms were
# uncorrelated. That is about 45 roundings, so that what is left of a sum of terms that cancel is
# not taken for a very precise condition.
CANCELLED_UP_TO = 1e-14


def propagate(cov: Covariance, B: Matrix) -> Covariance:
    """B Q Bᵀ for a dense or sparse B. A row whose variance cancels to rounding is exact."""
    BQ = _left_product(B, cov)
    inexact = diagonal_matrix(np.sign(_variances(BQ, B, cov)))
    M = inexact @ (BQ @ B.T) @ inexact
    return from_matrix(0.5 * (M + M.T))


def propagated_variances(cov: Covariance, B: Matrix) -> Floats:
    """The diagonal of what `propagate` gives, without the rest of it."""
    return _variances(_left_product(B, cov), B, cov)


def _left_product(B: Matrix, cov: Covariance) -> Matrix:
    """B Q, which is sparse if both are."""
    QBt = cov @ B.T if isinstance(B, np.ndarray) else cov._times_sparse(B.T)
    return QBt.T


def _variances(BQ: Matrix, B: Matrix, cov: Covariance) -> Floats:
    """The diagonal of B Q Bᵀ, with 0 where it cancels to rounding."""
    variances = row_products(BQ, B)
    uncorrelated = (B * B) @ cov._diagonal()
    return np.where(variances > CANCELLED_UP_TO * uncorrelated, variances, 0.0)


class PointCovariances:
    """The covariance of n independent points of k coordinates, laid out for conditions on each.

    The Gauss-Helmert model propagates it in every iteration. So this is a transposed copy, in which
    each entry is contiguous over the points and NumPy's inner loops have the length n, not k.

    Parameters
    ----------
    variances : (k, n)
    blocks : (k, k, n), or None if the coordinates are uncorrelated
    """

    def __init__(self, variances: Floats, blocks: Floats | None) -> None:
        self._variances = variances
        self._blocks = blocks

    @classmethod
    def of(cls, cov: Covariance, count: int, k: int) -> "PointCovariances | None":
        """`cov` point by point, or None if it correlates points."""
        variances = np.ascontiguousarray(cov._diagonal().reshape(count, k).T)
        if isinstance(cov, Diagonal):
            return cls(variances, None)
        stored = scipy.sparse.coo_array(cov._stored())
        points = stored.row // k
        if (points != stored.col // k).any():
            return None
        blocks = np.zeros((k, k, count))
        blocks[stored.row % k, stored.col % k, points] = stored.data
        return cls(variances, blocks)

    def times(self, values: Floats) -> Floats:
        """Each point's covariance times its column of `values` (k, n)."""
        if self._blocks is None:
            return self._variances * values
        return np.einsum("ijn,jn->in", self._blocks, values)

    def propagate(self, B: Floats) -> Covariance:
        """B Q Bᵀ for the Jacobian (k, n, c) of c conditions on each point.

        A condition whose variance cancels to rounding is exact.
        """
        DB = self._variances[:, :, None] * B  # D is the diagonal of Q
        if self._blocks is None:
            M = np.einsum("knc,knd->ncd", B, DB)
        else:
            QB = np.einsum("ijn,jnc->inc", self._blocks, B)
            M = np.einsum("knc,knd->ncd", B, QB)
            uncorrelated = np.einsum("knc,knc->nc", B, DB)
            inexact = np.einsum("ncc->nc", M) > CANCELLED_UP_TO * uncorrelated
            M *= inexact[:, :, None] & inexact[:, None, :]
        return Diagonal(M.ravel()) if B.shape[2] == 1 else BlockDiagonal(M)
