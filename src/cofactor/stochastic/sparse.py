"""Observations of which each is correlated with a few others."""

import functools
from typing import NamedTuple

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
from cofactor.linalg.sparse.dependence import least_eigenpair
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.product import absolute_product
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic.base import SparseWeights, StoredCovariance
from cofactor.stochastic.blocks import (
    ASYMMETRY_UP_TO,
    NEGATIVE_UP_TO,
    ZERO_UP_TO,
    BlockFactors,
    factor_blocks,
    gather_blocks,
)

# A cluster is a set of observations that are linked by correlations. Inverting one as a dense block
# needs no auxiliary unknowns, but puts a weight between each two of its observations.

# Up to this size a cluster is always a block, which costs at most so many weights an observation.
_BLOCK_UP_TO = 32

# A larger cluster is a block if this share of it is filled, so that its weights take at most four
# times the room of its covariances.
_BLOCK_FILL_FROM = 0.25

# Only a block can be singular, so a singular cluster is made one up to this size. Its eigenvalue
# decomposition then takes some seconds and several arrays of 128 MB, and grows with the cube.
_SINGULAR_UP_TO = 4000


class _Group(NamedTuple):
    """The clusters of one size; row b of `members` lists the observations of cluster b."""

    members: Indices
    factors: BlockFactors

    def weight_entries(self) -> Entries:
        """The weights of these clusters, at their places among all observations."""
        return self.placed(self.factors.weights())

    def placed(self, blocks: Floats) -> Entries:
        """A block for each cluster, at its place among all observations."""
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

    _large: Indices  # the observations of the clusters that are not blocks
    _factor: SparseFactor | None  # of Q in those; None if there are none, or if it is singular

    def __init__(
        self, matrix: object, *, _like: "Sparse | None" = None, _name: str = "cov"
    ) -> None:
        # `_like` is an earlier covariance, whose symbolic analysis is reused if the pattern fits.
        Q = scipy.sparse.csr_array(finite_matrix(matrix, _name))
        if Q.shape[0] != Q.shape[1]:
            raise InputError(f"{_name} must be a square matrix, but has shape {Q.shape}")
        super().__init__(Q.shape[0])
        Q.eliminate_zeros()
        self._matrix: arrays.Sparse = Q
        self._name = _name

        # Each of these arrays has an entry for each observation, which describes its cluster.
        _, cluster = scipy.sparse.csgraph.connected_components(Q, directed=False)
        size = np.bincount(cluster)[cluster]
        stored = np.bincount(cluster, np.diff(Q.indptr))[cluster]
        large = (size > _BLOCK_UP_TO) & (stored < _BLOCK_FILL_FROM * size**2)

        self._factor = self._factorise(large, _like._factor if _like else None)
        if self._factor is None:
            large &= size > _SINGULAR_UP_TO
            self._factor = self._factorise(large)
        self._large = np.flatnonzero(large)
        if self._is_singular():
            self._require_semidefinite(large)

        by_cluster = np.argsort(cluster, kind="stable")
        in_blocks = by_cluster[~large[by_cluster]]
        self._groups = [
            self._group(in_blocks[size[in_blocks] == k].reshape(-1, k))
            for k in np.unique(size[in_blocks])
        ]
        for group in self._groups:
            if group.factors.repairs is not None:
                self._matrix += assemble([group.placed(group.factors.repairs)], self.shape)
                self._rounding = max(self._rounding, group.factors.rounding)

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
        lower = scipy.sparse.triu(self._symmetrised(Q, variances, members), format="csr").T
        lower.sort_indices()
        lower.data[lower.indptr[:-1]] *= 1 + shift  # each column starts on the diagonal
        factor = like.twin() if like and like.fits(lower, 0, 0) else SparseFactor(lower)
        if factor.factorise(lower.data) is None:
            return None
        if shift:  # the question is only whether the matrix is definite
            return factor
        largest = _eigenvalue_bound(Q)
        least = 2 - largest
        if least <= ZERO_UP_TO * largest:
            least, _ = least_eigenpair(factor.solve, len(members), variances)
        return factor if least > ZERO_UP_TO * largest else None

    def _symmetrised(self, Q: arrays.Sparse, variances: Floats, members: Indices) -> arrays.Sparse:
        """(Q + Qᵀ) / 2 for the covariance Q of the `members`, which must be nearly that already."""
        difference = Q - Q.T
        i, j, gaps = entries(difference)
        asymmetric = gaps**2 > ASYMMETRY_UP_TO**2 * variances[i] * variances[j]
        if asymmetric.any():
            first = np.argmax(asymmetric)
            row, column = members[i[first]], members[j[first]]
            raise InputError(
                f"{entry(self._name, (row, column))} and {entry(self._name, (column, row))} "
                "differ; a covariance is symmetric"
            )
        return Q - 0.5 * difference if len(gaps) else Q

    def _is_singular(self) -> bool:
        """Whether some clusters are too large for blocks, and have no factor either."""
        return self._factor is None and len(self._large) > 0

    def _require_semidefinite(self, large: Flags) -> None:
        """A semidefinite matrix becomes definite when its diagonal is raised a little."""
        if self._factorise(large, shift=NEGATIVE_UP_TO) is None:
            raise InputError(
                f"{self._name} is not positive semidefinite in the {large.sum()} observations that "
                f"are linked by correlations, from row {np.argmax(large)} on"
            )

    def _require_invertible(self) -> None:
        """A large singular cluster can be propagated, but it has no weights."""
        if self._is_singular():
            raise InputError(
                f"{self._name} is singular in the {len(self._large)} observations that are linked "
                f"by correlations, from row {self._large[0]} on. Only clusters of up to "
                f"{_SINGULAR_UP_TO} may be."
            )

    def _group(self, members: Indices) -> _Group:
        """Check and factorise the clusters whose observations are the rows of `members`."""
        count, size = members.shape
        order = members.ravel()
        if size == 1:  # as most are, in a network with a few vectors
            blocks = self._matrix.diagonal()[order].reshape(count, 1, 1)
        else:
            blocks = gather_blocks(entries(self._matrix[order][:, order]), count, size)
        factors = factor_blocks(blocks, lambda b, i, j: entry(self._name, members[b, [i, j]]))
        return _Group(members, factors)

    @functools.cached_property
    def _triangle(self) -> LDL:
        """The triangular factor of the large clusters, which whitens them."""
        assert self._factor is not None
        return self._factor.ldl()

    def _whiten(self, matrix: Floats) -> Floats:
        self._require_invertible()
        if not self._groups:
            return self._triangle.whiten(matrix)
        whitened = np.empty(matrix.shape)
        for members, factors in self._groups:
            times = np.multiply if members.shape[1] == 1 else np.matmul  # which is slow for those
            whitened[members] = times(factors.whitener, matrix[members])
        if len(self._large):
            whitened[self._large] = self._triangle.whiten(matrix[self._large])
        return whitened

    @functools.cached_property
    def _block_weights(self) -> arrays.Sparse:
        """Those of the clusters that are blocks."""
        no_entries = entries(scipy.sparse.csr_array(self.shape))  # `assemble` needs one part
        parts = [group.weight_entries() for group in self._groups]
        return assemble([no_entries, *parts], self.shape)

    def _weights(self) -> SymmetricMatrix:
        self._require_invertible()
        of_blocks = Explicit(self._block_weights)
        if self._factor is None:
            return of_blocks
        of_large = SparseInverse(self._factor)
        if not self._groups:
            return of_large
        placement = selection(self._large, self.shape[0]).T
        return Sum(of_blocks, Sandwich(placement, of_large))

    def _sparse_weights(self) -> SparseWeights:
        self._require_invertible()
        auxiliary = len(self._large)
        if not auxiliary:
            return SparseWeights(self._block_weights)
        parts = [entries(self._block_weights), *self._augmented_entries()]
        size = self.shape[0] + auxiliary
        return SparseWeights(assemble(parts, (size, size)), negative=auxiliary)

    def _augmented_entries(self) -> list[Entries]:
        """The entries of [[2 V − V Q V, I − V Q], [I − Q V, −Q]] for the large clusters.

        V = α D⁻¹ is as in the class's docstring. 1 / α bounds the correlations' eigenvalues.
        """
        n = self.shape[0]
        large = self._large
        Q = self._matrix[large][:, large]
        Q = 0.5 * (Q + Q.T)
        V = diagonal_matrix(1 / (Q.diagonal() * _eigenvalue_bound(Q)))

        i, j, values = entries(2 * V - V @ Q @ V)
        W11 = large[i], large[j], values
        i, j, values = entries(identity(len(large)) - V @ Q)
        W12 = large[i], n + j, values
        W21 = n + j, large[i], values
        W22 = entries(-Q, n, n)
        return [W11, W12, W21, W22]

    def _null_rows(self) -> arrays.Sparse:
        parts = [entries(super()._null_rows())]  # empty, but `assemble` needs one part
        count = 0
        for members, factors in self._groups:
            parts.append(factors.null_entries(members, count))
            count += len(factors.null_owners)
        return assemble(parts, (count, self.shape[0]))

    def _stored(self) -> arrays.Sparse:
        return self._matrix


def _eigenvalue_bound(Q: arrays.Sparse) -> float:
    """The largest absolute row sum ρ of the correlation matrix.

    By Gershgorin's theorem, its eigenvalues lie between 2 − ρ and ρ.
    """
    units = Q.diagonal() ** -0.5
    return float((units * absolute_product(Q, units)).max())
