"""Observations of which each is correlated with a few others."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor import arrays
from cofactor.arrays import Flags, Floats, Indices, entry, finite_matrix
from cofactor.errors import InputError
from cofactor.linalg.matrices import (
    Entries,
    assemble,
    diagonal_matrix,
    entries,
    identity,
    selection,
)
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic.base import SparseWeights, StoredCovariance
from cofactor.stochastic.blocks import (
    ASYMMETRY_UP_TO,
    NEGATIVE_UP_TO,
    ZERO_UP_TO,
    BlockFactors,
    factor_blocks,
)

_BLOCK_UP_TO = 32  # A larger cluster is a dense block only if a quarter of it is filled,
_SINGULAR_UP_TO = 4000  # or if it is singular and no larger than this.


class _Group(NamedTuple):
    """The clusters of one size; row b of `members` lists the observations of cluster b."""

    members: Indices
    factors: BlockFactors

    def spread(self, blocks: Floats) -> Entries:
        rows, columns = np.broadcast_arrays(self.members[:, :, None], self.members[:, None, :])
        return rows, columns, blocks


class Sparse(StoredCovariance):
    """A sparse covariance matrix: blocks of any sizes in any order, a band, or any other pattern.

    Small clusters of correlated observations are inverted as blocks. A large one, such as a band,
    has a dense inverse, which is never formed. With D its diagonal and V = α D⁻¹,

        Q⁻¹ = (2 V − V Q V) + (I − V Q) Q⁻¹ (I − Q V),

    which is the Schur complement of a sparse matrix with −Q in its corner. For α below the inverse
    of the largest eigenvalue of D⁻¹ Q, the first term is positive definite, and the normal
    equations with these auxiliary unknowns need no pivoting.

    Parameters
    ----------
    matrix : (n, n) SciPy sparse array or matrix, with both triangles stored
    """

    _factor: SparseFactor | None

    def __init__(self, matrix: Any, *, _like: "Sparse | None" = None) -> None:
        Q = scipy.sparse.csr_array(finite_matrix(matrix, "cov"))
        if Q.shape[0] != Q.shape[1]:
            raise InputError(f"cov must be a square matrix, but has shape {Q.shape}")
        super().__init__(Q.shape[0])
        Q.eliminate_zeros()
        self._matrix = Q
        _, cluster = scipy.sparse.csgraph.connected_components(Q, directed=False)
        size = np.bincount(cluster)[cluster]
        filled = np.bincount(cluster, np.diff(Q.indptr))[cluster]
        large = (size > _BLOCK_UP_TO) & (4 * filled < size**2)
        self._factor = self._factorise(large, _like._factor if _like else None)
        if self._factor is None:
            large &= size > _SINGULAR_UP_TO
            self._factor = self._factorise(large)
        self._singular = self._factor is None and bool(large.any())
        if self._singular and self._factorise(large, shift=NEGATIVE_UP_TO) is None:
            raise InputError(
                f"cov is not positive semidefinite in the {large.sum()} observations that are "
                f"linked by correlations, from row {np.argmax(large)} on"
            )
        self._large = np.flatnonzero(large)
        order = np.argsort(cluster, kind="stable")
        self._groups = [
            self._group(order[(size[order] == k) & ~large[order]].reshape(-1, k))
            for k in np.unique(size[~large])
        ]

    def _factorise(
        self, chosen: Flags, like: SparseFactor | None = None, shift: float = 0.0
    ) -> SparseFactor | None:
        """The factor of Q + shift · diag Q in the chosen rows; None if that is not safely regular.

        It takes over the analysis of `like`, if that has the same pattern.
        """
        members = np.flatnonzero(chosen)
        Q = self._matrix if chosen.all() else self._matrix[members][:, members]
        variances = Q.diagonal()
        if not len(members) or (variances <= 0).any():
            return None
        difference = Q - Q.T
        i, j, gaps = entries(difference)
        if (wrong := gaps**2 > ASYMMETRY_UP_TO**2 * variances[i] * variances[j]).any():
            at = members[i[wrong][0]], members[j[wrong][0]]
            raise InputError(
                f"{entry('cov', at)} and {entry('cov', at[::-1])} differ; a covariance is symmetric"
            )
        lower = scipy.sparse.triu(Q - difference / 2 if len(gaps) else Q, format="csr").T
        lower.sort_indices()
        lower.data[lower.indptr[:-1]] *= 1 + shift
        factor = like.twin() if like and like.fits(lower, 0, 0) else SparseFactor(lower)
        pivots = factor.factorise(lower.data)
        least = 0.0 if shift else len(members) * ZERO_UP_TO
        return factor if pivots is not None and (pivots > least * variances).all() else None

    def _require_invertible(self) -> None:
        if self._singular:
            raise InputError(
                f"cov is singular in the {len(self._large)} observations that are linked by "
                f"correlations, from row {self._large[0]} on. Only clusters of up to "
                f"{_SINGULAR_UP_TO} may be."
            )

    def _group(self, members: Indices) -> _Group:
        count, size = members.shape
        i, j, values = entries(self._matrix[members.ravel()][:, members.ravel()])
        blocks = np.zeros((count, size, size))
        blocks[i // size, i % size, j % size] = values
        return _Group(members, factor_blocks(blocks, lambda b, *at: entry("cov", members[b, at])))

    @functools.cached_property
    def _triangle(self) -> LDL:
        assert self._factor is not None
        return self._factor.triangle()

    def _whiten(self, matrix: Floats) -> Floats:
        self._require_invertible()
        if not self._groups:
            return self._triangle.whiten(matrix)
        whitened = np.empty(matrix.shape)
        for members, factors in self._groups:
            whitened[members] = factors.whitener @ matrix[members]
        if len(self._large):
            whitened[self._large] = self._triangle.whiten(matrix[self._large])
        return whitened

    def _weights(self) -> SymmetricMatrix:
        self._require_invertible()
        nothing = entries(scipy.sparse.csr_array(self.shape))
        parts = [group.spread(group.factors.weights()) for group in self._groups]
        blocks = Explicit(assemble([nothing, *parts], self.shape))
        if self._factor is None:
            return blocks
        inverse = SparseInverse(self._factor)
        if not parts:
            return inverse
        return Sum(blocks, Sandwich(selection(self._large, self.shape[0]).T, inverse))

    def _sparse_weights(self) -> SparseWeights:
        self._require_invertible()
        n, large = self.shape[0], self._large
        parts = [group.spread(group.factors.weights()) for group in self._groups]
        if len(large):
            Q = self._matrix[large][:, large]
            Q = (Q + Q.T) / 2
            scale = Q.diagonal() ** -0.5
            V = diagonal_matrix(scale**2 / (scale * (abs(Q) @ scale)).max())
            i, j, values = entries(2 * V - V @ Q @ V)
            parts.append((large[i], large[j], values))
            i, j, values = entries(identity(len(large)) - V @ Q)
            parts += [(large[i], n + j, values), (n + j, large[i], values), entries(-Q, n, n)]
        return SparseWeights(assemble(parts, (n + len(large),) * 2), len(large))

    def _null_rows(self) -> arrays.Sparse:
        parts, count = [entries(super()._null_rows())], 0
        for members, factors in self._groups:
            parts.append(factors.null_entries(members, count))
            count += len(factors.null_owners)
        return assemble(parts, (count, self.shape[0]))

    def _stored(self) -> arrays.Sparse:
        return self._matrix
