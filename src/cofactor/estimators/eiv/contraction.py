"""The covariance M = B Q Bᵀ of the misclosures, for one B after another and without forming Q.

Each term of Q has a share in M, which is computed in the way that the term's structure allows. The
pattern of B is fixed, so that of M is found once, and each iteration only fills in its values.
Errors that many rows share stay apart, as a term (B U) (B U)ᵀ of low rank.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.estimators.eiv.bilinear import Bilinear, filled
from cofactor.estimators.eiv.covariance import Errors, Term
from cofactor.linalg.matrices import assemble, dense, diagonal_matrix, entries, identity
from cofactor.linalg.sparse.product import NormalProduct, SparseProduct
from cofactor.linalg.symmetric import Explicit
from cofactor.memory import require_dense
from cofactor.stochastic import (
    BlockDiagonal,
    Covariance,
    Dense,
    Diagonal,
    Kronecker,
    Propagated,
    SparsePlusLowRank,
)
from cofactor.stochastic import Sparse as SparseCovariance
from cofactor.stochastic.propagation import CANCELLED_UP_TO

# The largest equal blocks that are looked for on the diagonal of M. It is the size up to which the
# sparse covariance type would treat them as dense blocks too, after searching for them each time.
_BLOCK_UP_TO = 32

# B G is made dense before it multiplies a dense Q if more than this share of it is filled. BLAS
# then makes up for the work on the zeros. The crossover is empirical, and only affects speed.
_DENSE_PRODUCT_FROM = 1 / 8
_DENSE_COPIES = 6  # of a dense M, while it is summed and factorised


class Contraction:
    """Gives M for the coefficients z of B, in the simplest covariance type that holds it."""

    def __init__(self, conditions: Bilinear, errors: Errors) -> None:
        self._conditions = conditions
        own, self._shared = errors.matrix._apart()
        self._uncorrelated = _Uncorrelated(conditions, own._diagonal())
        self._rounding = max(getattr(term.matrix, "_rounding", 0.0) for term in errors.terms)
        self._shares = [_share_of(term, conditions) for term in errors.terms]
        order = conditions.pattern.shape[0]
        probe = np.ones(conditions.pattern.data.max() + 1)
        self._sparse_shares = [share for share in self._shares if isinstance(share, _SparseShare)]
        triangles = [share(probe) for share in self._sparse_shares]
        all_sparse = len(self._sparse_shares) == len(self._shares)
        if all_sparse and not any(map(_is_full, triangles)):
            self._pattern: _Pattern | None = _Pattern(triangles, order)
        else:
            self._pattern = None

    def __call__(self, z: Floats) -> Covariance:
        """M for these coefficients. A condition whose variance cancels to rounding is exact."""
        M = self._own(z)
        M._rounding = max(M._rounding, self._rounding)
        if self._shared is None:
            return M
        return SparsePlusLowRank(M, self._conditions.B(z) @ self._shared)

    def _own(self, z: Floats) -> Covariance:
        least_variances = CANCELLED_UP_TO * self._uncorrelated.variances(z)
        if self._pattern is not None:
            triangles = (share(z) for share in self._sparse_shares)
            return self._pattern.covariance(triangles, least_variances)
        order = len(least_variances)
        require_dense(order, order, _DENSE_COPIES)
        upper = np.triu(sum(dense(share(z)) for share in self._shares))
        inexact = upper.diagonal() > least_variances
        return Dense((upper + np.triu(upper, 1).T) * np.outer(inexact, inexact))


def _is_full(triangle: Sparse) -> bool:
    """Whether an upper triangle has hardly a zero, and is too large to be taken as one block."""
    order = triangle.shape[0]
    return order > _BLOCK_UP_TO and 2 * triangle.nnz > order**2


class _Pattern:
    """The pattern of a sparse M: the union of the diagonal and the upper triangles of its shares.

    The values of M are a vector over that union, and a *slot* is an index into it.
    """

    def __init__(self, triangles: Sequence[Sparse], order: int) -> None:
        self._order = order
        share_keys = [_keys(triangle) for triangle in triangles]
        diagonal_keys = _keys(identity(order))
        # The keys come in ascending runs, which a stable sort merges faster than `np.unique` sorts.
        union = np.sort(np.concatenate([*share_keys, diagonal_keys]), kind="stable")
        union = union[np.append(True, np.diff(union) > 0)]
        self._share_slots = [np.searchsorted(union, keys) for keys in share_keys]
        self._diagonal_slots = np.searchsorted(union, diagonal_keys)
        self._rows, self._columns = np.divmod(union, order)
        self._block_size = _block_size(self._rows, self._columns, order)
        self._last: SparseCovariance | None = None  # lends its symbolic analysis to the next

    def covariance(self, triangles: Iterable[Sparse], least_variances: Floats) -> Covariance:
        """The sum of the shares, in which a variance up to the least one makes its row zero."""
        values = np.zeros(len(self._rows))
        for triangle, slots in zip(triangles, self._share_slots, strict=True):
            values[slots] += triangle.data
        inexact = values[self._diagonal_slots] > least_variances
        if not inexact.all():
            values *= inexact[self._rows] & inexact[self._columns]
        if self._block_size == 1:
            return Diagonal(np.abs(values))  # a negative variance times False is −0
        if self._block_size is not None:
            return BlockDiagonal(self._blocks(values, self._block_size))
        self._last = SparseCovariance(filled(self._symmetric_slots, values), _like=self._last)
        return self._last

    def _blocks(self, values: Floats, size: int) -> Floats:
        block, i = np.divmod(self._rows, size)
        j = self._columns % size
        blocks = np.zeros((self._order // size, size, size))
        blocks[block, i, j] = blocks[block, j, i] = values
        return blocks

    @functools.cached_property
    def _symmetric_slots(self) -> Sparse:
        """Both triangles of M, with its slot in place of each entry."""
        i, j = self._rows, self._columns
        slots = np.arange(len(i))
        off_diagonal = i != j
        lower = j[off_diagonal], i[off_diagonal], slots[off_diagonal]
        return assemble([(i, j, slots), lower], (self._order, self._order))


def _keys(matrix: Sparse) -> Indices:
    """The place of each stored entry in the flattened square matrix."""
    i, j, _ = entries(matrix)
    return i * matrix.shape[0] + j


def _block_size(i: Indices, j: Indices, order: int) -> int | None:
    """The least size of equal diagonal blocks that hold the entries (i, j), where i ≤ j."""
    bandwidth = int((j - i).max())
    for size in range(bandwidth + 1, _BLOCK_UP_TO + 1):
        if order % size == 0 and (i // size == j // size).all():
            return size
    return None


class _Share(ABC):
    """The share of one term of Q in M."""

    @abstractmethod
    def __call__(self, z: Floats) -> Matrix:
        """The share for the coefficients z. Only its upper triangle is read."""


class _SparseShare(_Share):
    """A share that is sparse, with a pattern that does not depend on z."""

    @abstractmethod
    def __call__(self, z: Floats) -> Sparse:
        """The upper triangle of the share, with its entries always in the same order."""


class _Uncorrelated(_SparseShare):
    """The diagonal of the share of a diagonal Q, which is Σₐ Bᵢₐ² Qₐₐ in row i.

    That is the whole share if no observation enters more than one condition.
    """

    def __init__(self, conditions: Bilinear, variances: Floats) -> None:
        # Entry (i, m) of the table is the variance that z[m]² multiplies in condition i.
        pattern = conditions.pattern
        data = variances[pattern.indices]
        shape = pattern.shape[0], pattern.data.max() + 1
        table = scipy.sparse.csr_array((data, pattern.data.copy(), pattern.indptr.copy()), shape)
        table.eliminate_zeros()
        self._table: Sparse = table

    def variances(self, z: Floats) -> Floats:
        return self._table @ z**2

    def __call__(self, z: Floats) -> Sparse:
        return diagonal_matrix(self.variances(z))


class _DenseSeparable(_Share):
    """The share (zᵀ ⊗ I) (Q₀ ⊗ Q₁) (z ⊗ I) = (zᵀ Q₀ z) Q₁ of some whole columns of the table."""

    def __init__(self, Q0: Covariance, Q1: Floats, columns: Indices) -> None:
        self._Q0 = Q0
        self._Q1 = Q1
        self._columns = columns

    def __call__(self, z: Floats) -> Floats:
        return float(z[self._columns] @ self._Q0 @ z[self._columns]) * self._Q1


class _SparseSeparable(_SparseShare):
    """The share (zᵀ Q₀ z) Q₁ for a sparse Q₁."""

    def __init__(self, Q0: Covariance, Q1: Sparse, columns: Indices) -> None:
        self._Q0 = Q0
        self._upper: Sparse = scipy.sparse.triu(Q1, format="csr")
        self._columns = columns

    def __call__(self, z: Floats) -> Sparse:
        return float(z[self._columns] @ self._Q0 @ z[self._columns]) * self._upper


class _DenseProduct(_Share):
    """The share (B G) Q (B G)ᵀ, where G or Q is dense."""

    def __init__(self, conditions: Bilinear, G: Matrix, Q: Matrix) -> None:
        self._Bt_pattern = conditions.pattern.T.tocsr()
        self._Gt: Sparse = scipy.sparse.csr_array(G.T)
        self._Q = Q

    def __call__(self, z: Floats) -> Floats:
        product = (self._Gt @ filled(self._Bt_pattern, z)).T
        rows, columns = product.shape
        BG = dense(product) if product.nnz > _DENSE_PRODUCT_FROM * rows * columns else product
        return dense(BG @ (BG @ self._Q).T)


class _SparseProduct(_SparseShare):
    """The share (B G) Q (B G)ᵀ for sparse G and Q, by kernels that keep the products' patterns."""

    def __init__(self, conditions: Bilinear, G: Sparse, Q: Sparse) -> None:
        self._Bt_pattern = conditions.pattern.T.tocsr()
        self._Gt: Sparse = scipy.sparse.csr_array(G.T)
        self._Q = Q
        self._Gt_times_Bt = SparseProduct(self._Gt, self._Bt_pattern)
        GtBt = self._Gt_times_Bt(self._Gt.data, np.ones(self._Bt_pattern.nnz))
        self._normal_product = NormalProduct(GtBt, Q)

    def __call__(self, z: Floats) -> Sparse:
        GtBt = self._Gt_times_Bt(self._Gt.data, z[self._Bt_pattern.data])
        _, lower = self._normal_product(GtBt, self._Q)
        return lower.T


def _share_of(term: Term, conditions: Bilinear) -> _Share:
    """The cheapest way to the share of a term G Q Gᵀ."""
    Q, G, columns = term
    if isinstance(Q, Kronecker) and columns is not None and Q._first.shape[0] == len(columns):
        Q1 = Q._second._stored()
        if isinstance(Q1, np.ndarray):
            return _DenseSeparable(Q._first, Q1, columns)
        return _SparseSeparable(Q._first, Q1, columns)

    if _is_diagonal(term) and _has_one_entry_a_column(conditions.pattern):
        variances = Q._diagonal() if G is None else (G * G) @ Q._diagonal()
        return _Uncorrelated(conditions, variances)

    if G is None:
        G = identity(Q.shape[0])
    while isinstance(Q, Propagated):  # G (J Q Jᵀ) Gᵀ = (G J) Q (G J)ᵀ
        G = G @ Q._J
        Q = Q._inner
    assert isinstance(Q, Explicit | Covariance)
    stored = Q.matrix if isinstance(Q, Explicit) else Q._stored()
    if isinstance(G, np.ndarray) or isinstance(stored, np.ndarray):
        return _DenseProduct(conditions, G, stored)
    return _SparseProduct(conditions, G, stored)


def _is_diagonal(term: Term) -> bool:
    """Whether the structure of a term G Q Gᵀ shows that it is diagonal."""
    Q, G, _ = term
    if isinstance(Q, Explicit) and not isinstance(Q.matrix, np.ndarray):
        is_diagonal = np.count_nonzero(Q.matrix.data) == np.count_nonzero(Q._diagonal())
    else:
        is_diagonal = isinstance(Q, Diagonal)
    if not is_diagonal or isinstance(G, np.ndarray):
        return False
    return G is None or _has_one_entry_a_column(G)


def _has_one_entry_a_column(matrix: Sparse) -> bool:
    """Whether no column of a CSR matrix has more than one stored entry."""
    return bool(np.bincount(matrix.indices, minlength=1).max() <= 1)
