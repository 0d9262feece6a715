"""The covariance B Q Bᵀ of conditions, in the type that its structure allows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.linalg.matrices import (
    diagonal_matrix,
    entries,
    product,
    row_lengths,
    row_products,
    scale_columns,
    selection,
    stack_columns,
)
from cofactor.linalg.sparse.parts import semidefinite_root
from cofactor.stochastic.arguments import from_matrix
from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.low_rank import SparsePlusLowRank

# A propagated variance counts as zero up to this share of what it would be if its terms were
# uncorrelated. That is about 45 roundings, so that what is left of a sum of terms that cancel is
# not taken for a very precise condition.
CANCELLED_UP_TO = 1e-14

# A quantity that enters k functions puts k² entries into their covariance. It is *shared*, and is
# kept apart, if k is more than the size of a cheap block, and several times the length of a row. A
# band, whose columns are as long as its rows, stays as it is.
_SHARED_ABOVE = 32
_LONGER_THAN_ROWS = 4


class Separated(NamedTuple):
    """J Q Jᵀ as `J` `cov` `J`ᵀ + U Uᵀ, where U has the errors that many rows share, or is None."""

    J: Matrix
    cov: Covariance
    U: Matrix | None


def propagate(cov: Covariance, B: Matrix) -> Covariance:
    """B Q Bᵀ for a dense or sparse B. A row whose variance cancels to rounding is exact."""
    U = None
    if not isinstance(B, np.ndarray):
        B, cov, U = separated(B, cov)
    BQ = _left_product(B, cov)
    inexact = diagonal_matrix(np.sign(_variances(BQ, B, cov)))
    M = inexact @ product(BQ, B.T) @ inexact
    own = from_matrix(0.5 * (M + M.T))
    own._rounding = max(own._rounding, cov._rounding)
    return own if U is None else SparsePlusLowRank(own, U)


def separated(J: Matrix, cov: Covariance) -> Separated:
    """Take out of J Q Jᵀ what Q has of low rank, and the quantities that many rows of J share."""
    rest, inner_U = cov._apart()
    assert isinstance(rest, Covariance)
    parts = [] if inner_U is None else [J @ inner_U]
    shared = _with_correlated(_shared_columns(J), rest)
    if len(shared):
        picked = selection(shared, J.shape[1])
        parts.append(J @ picked.T @ semidefinite_root(picked @ rest._times_sparse(picked.T)))
        J = scale_columns(scipy.sparse.csr_array(J, copy=True), 1.0 - picked.sum(axis=0))
        J.eliminate_zeros()
    return Separated(J, rest, stack_columns(parts) if parts else None)


def _shared_columns(J: Matrix) -> Indices:
    rows, columns = J.shape
    if isinstance(J, np.ndarray):
        heights, entries_a_row = np.full(columns, rows), float(columns)
    else:
        heights, entries_a_row = np.bincount(J.tocsr().indices), J.nnz / max(rows, 1)
    return np.flatnonzero(heights > max(_SHARED_ABOVE, _LONGER_THAN_ROWS * entries_a_row))


def _with_correlated(shared: Indices, cov: Covariance) -> Indices:
    """These quantities and all that are correlated with them; or none, if those are many."""
    members = shared
    while len(members):
        reached, _, _ = entries(cov._times_sparse(selection(members, cov.shape[0]).T))
        wider = np.union1d(members, reached)
        if len(wider) == len(members):
            break
        members = wider if len(wider) <= len(shared) + _SHARED_ABOVE else wider[:0]
    return members


def propagated_variances(cov: Covariance, B: Matrix) -> Floats:
    """The diagonal of what `propagate` gives, without the rest of it."""
    rest, U = cov._apart()
    assert isinstance(rest, Covariance)
    variances = _variances(_left_product(B, rest), B, rest)
    return variances if U is None else variances + row_lengths(B @ U) ** 2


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
        if cov._apart().U is not None:
            return None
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
