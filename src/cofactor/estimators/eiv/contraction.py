"""B Q Bᵀ for one B after another, on a pattern that is found once, and without forming Q."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.estimators.eiv.bilinear import Bilinear, filled
from cofactor.estimators.eiv.covariance import Errors, Term
from cofactor.linalg.matrices import assemble, dense, diagonal_matrix, entries, identity
from cofactor.linalg.sparse.product import NormalProduct, SparseProduct
from cofactor.linalg.symmetric import Explicit
from cofactor.stochastic import BlockDiagonal, Covariance, Dense, Diagonal, Kronecker, Propagated
from cofactor.stochastic import Sparse as SparseCovariance
from cofactor.stochastic.propagation import CANCELLED_UP_TO

_BLOCK_UP_TO = 32


class Contraction:
    """Gives the covariance of the misclosures in the simplest type that holds its pattern."""

    def __init__(self, conditions: Bilinear, errors: Errors) -> None:
        self._plain = _Uncorrelated(conditions, errors.matrix._diagonal())
        self._pieces = [_piece(term, conditions) for term in errors.terms]
        self._count = count = conditions.pattern.shape[0]
        self._last: SparseCovariance | None = None
        probe = np.ones(conditions.pattern.data.max() + 1)
        parts = [piece(probe) if piece.sparse else None for piece in self._pieces]
        self._dense = any(part is None or 2 * part.nnz > count**2 > 1024 for part in parts)
        if self._dense:
            return
        keys = [_keys(part) for part in [*parts, identity(count)]]
        union = np.sort(np.concatenate(keys), kind="stable")
        union = union[np.append(True, np.diff(union) > 0)]
        *self._slots, self._diagonal = (np.searchsorted(union, key) for key in keys)
        self._rows, self._columns = i, j = np.divmod(union, count)
        self._block = _block_size(i, j, count)
        if not self._block:
            slots, off = np.arange(len(union)), i != j
            self._mirror = assemble([(i, j, slots), (j[off], i[off], slots[off])], (count, count))

    def __call__(self, z: Floats) -> Covariance:
        """A condition whose variance cancels to rounding is exact."""
        least = CANCELLED_UP_TO * self._plain(z).data
        if self._dense:
            M = np.triu(sum(dense(piece(z)) for piece in self._pieces))
            kept = M.diagonal() > least
            return Dense((M + np.triu(M, 1).T) * np.outer(kept, kept))
        values, i, j = np.zeros(len(self._rows)), self._rows, self._columns
        for piece, slots in zip(self._pieces, self._slots, strict=True):
            values[slots] += piece(z).data
        if not (kept := values[self._diagonal] > least).all():
            values *= kept[i] & kept[j]
        if self._block == 1:
            return Diagonal(np.abs(values))
        if size := self._block:
            blocks = np.zeros((self._count // size, size, size))
            blocks[i // size, i % size, j % size] = blocks[i // size, j % size, i % size] = values
            return BlockDiagonal(blocks)
        self._last = SparseCovariance(filled(self._mirror, values), _like=self._last)
        return self._last


class _Piece(ABC):
    """One term's share: its upper triangle on a fixed pattern if `sparse`, or else dense."""

    sparse: bool

    @abstractmethod
    def __call__(self, z: Floats) -> Matrix: ...


class _Separable(_Piece):
    """(zᵀ ⊗ I) (Q₀ ⊗ Q₁) (z ⊗ I) = (zᵀ Q₀ z) Q₁."""

    def __init__(self, product: Kronecker, columns: Indices) -> None:
        self._Q0, self._columns, Q1 = product._first, columns, product._second._stored()
        self.sparse = not isinstance(Q1, np.ndarray)
        self._Q1 = scipy.sparse.triu(Q1, format="csr") if self.sparse else Q1

    def __call__(self, z: Floats) -> Matrix:
        return float(z[self._columns] @ self._Q0 @ z[self._columns]) * self._Q1


class _Uncorrelated(_Piece):
    """The diagonal for a diagonal Q, which is all if each observation enters one condition."""

    sparse = True

    def __init__(self, conditions: Bilinear, variances: Floats) -> None:
        pattern = conditions.pattern
        arrays = variances[pattern.indices], pattern.data.copy(), pattern.indptr.copy()
        self._table = scipy.sparse.csr_array(arrays, (pattern.shape[0], pattern.data.max() + 1))
        self._table.eliminate_zeros()

    def __call__(self, z: Floats) -> Matrix:
        return diagonal_matrix(self._table @ z**2)


class _Factored(_Piece):
    """(B G) Q (B G)ᵀ."""

    def __init__(self, conditions: Bilinear, G: Matrix, Q: Matrix) -> None:
        self._Bt = conditions.pattern.T.tocsr()
        self._Gt, self._Q = scipy.sparse.csr_array(G.T), Q
        self.sparse = not (isinstance(Q, np.ndarray) or isinstance(G, np.ndarray))
        if self.sparse:
            self._mix = SparseProduct(self._Gt, self._Bt)
            self._contract = NormalProduct(self._mix(self._Gt.data, np.ones(self._Bt.nnz)), Q)

    def __call__(self, z: Floats) -> Matrix:
        if self.sparse:
            return self._contract(self._mix(self._Gt.data, z[self._Bt.data]), self._Q)[1].T
        mixed = (self._Gt @ filled(self._Bt, z)).T
        if mixed.nnz > mixed.shape[0] * mixed.shape[1] / 8:
            mixed = dense(mixed)
        return dense(mixed @ (mixed @ self._Q).T)


def _piece(term: Term, conditions: Bilinear) -> _Piece:
    M, G, columns = term
    if isinstance(M, Kronecker) and columns is not None and M._first.shape[0] == len(columns):
        return _Separable(M, columns)
    if _is_diagonal(term) and np.bincount(conditions.pattern.indices).max() == 1:
        return _Uncorrelated(conditions, M._diagonal() if G is None else (G * G) @ M._diagonal())
    G = identity(M.shape[0]) if G is None else G
    while isinstance(M, Propagated):
        G, M = G @ M._J, M._inner
    assert isinstance(M, Explicit | Covariance)
    return _Factored(conditions, G, M.matrix if isinstance(M, Explicit) else M._stored())


def _is_diagonal(term: Term) -> bool:
    M, G, _ = term
    stored: Sparse = M.matrix if isinstance(M, Explicit) else None
    plain = isinstance(M, Diagonal) or (
        scipy.sparse.issparse(stored) and stored.count_nonzero() == np.count_nonzero(M._diagonal())
    )
    return plain and (G is None or np.bincount(G.indices, minlength=1).max() <= 1)


def _keys(matrix: Sparse) -> Indices:
    i, j, _ = entries(matrix)
    return i * matrix.shape[0] + j


def _block_size(i: Indices, j: Indices, count: int) -> int:
    """The least size of equal diagonal blocks that hold these entries, or 0."""
    for size in range(int((j - i).max()) + 1, _BLOCK_UP_TO + 1):
        if count % size == 0 and (i // size == j // size).all():
            return size
    return 0
