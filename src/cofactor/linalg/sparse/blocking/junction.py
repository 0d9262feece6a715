"""The elimination of the junctions between two sets of regions, whose equations are dense."""

import numpy as np
import scipy.linalg

from cofactor.arrays import Floats
from cofactor.compiled.pools import serial_blas
from cofactor.linalg.matrices import entries
from cofactor.linalg.sparse.blocking.elimination import FAILED, Elimination, Reduced, Submatrix
from cofactor.memory import require_dense

_COPIES = 4  # of the equations: themselves, the children's, the factor with S, and their product


class Junction(Elimination):
    """N_II = L Σ Lᵀ with Σ = diag(±1), and W = L⁻¹ N_IB. Then S = −Wᵀ Σ W."""

    def __init__(self, pattern: Submatrix, L: Floats, signs: Floats, W: Floats) -> None:
        self._pattern = pattern
        self._L = L
        self._signs = signs[:, None]
        self._W = W

    def forward(self, b_I: Floats, *from_children: Floats) -> tuple[Floats, Floats]:
        is_inner = self._pattern.is_inner
        b = np.zeros((len(is_inner), b_I.shape[1]))
        b[is_inner] = b_I
        for places, g in zip(self._pattern.places, from_children, strict=True):
            b[places] += g
        with serial_blas():
            w = _solved(self._L, b[is_inner])
            return w, b[~is_inner] - self._W.T @ (self._signs * w)

    def backward(self, kept: Floats, x_B: Floats) -> tuple[Floats, ...]:
        is_inner = self._pattern.is_inner
        x = np.empty((len(is_inner), kept.shape[1]))
        x[~is_inner] = x_B
        with serial_blas():
            x[is_inner] = _solved(self._L, self._signs * (kept - self._W @ x_B), "T")
        return x[is_inner], *(x[places] for places in self._pattern.places)

    def invert(self, Z_BB: Floats) -> tuple[Floats, ...]:
        pattern = self._pattern
        inner, boundary = np.flatnonzero(pattern.is_inner), np.flatnonzero(~pattern.is_inner)
        Z = np.empty(pattern.lower.shape)
        with serial_blas():
            X = _solved(self._L, self._signs * self._W, "T")
            Z_IB = -X @ Z_BB
            root, _ = scipy.linalg.lapack.dtrtri(self._L, lower=True)
            Z_II = root.T @ (self._signs * root) - Z_IB @ X.T
        Z[np.ix_(inner, inner)] = (Z_II + Z_II.T) / 2
        Z[np.ix_(inner, boundary)] = Z_IB
        Z[np.ix_(boundary, inner)] = Z_IB.T
        Z[np.ix_(boundary, boundary)] = Z_BB
        i, j, _ = entries(pattern.lower)
        return Z[i, j], *(Z[np.ix_(places, places)] for places in pattern.places)

    def __sizeof__(self) -> int:
        """What Dask takes for its size, when it decides what to move or to spill."""
        return self._L.nbytes + self._W.nbytes


def reduce_junction(pattern: Submatrix, values: Floats, *from_children: Floats | None) -> Reduced:
    """Add the children's S to the submatrix with these stored entries, and eliminate."""
    if any(S is None for S in from_children):
        return FAILED
    size = len(pattern.is_inner)
    inner, boundary = np.flatnonzero(pattern.is_inner), np.flatnonzero(~pattern.is_inner)
    require_dense(size, size, _COPIES)
    N = np.zeros((size, size))
    i, j, _ = entries(pattern.lower)
    own = pattern.is_inner[i] | pattern.is_inner[j]
    N[i[own], j[own]] = N[j[own], i[own]] = values[own]
    for places, S in zip(pattern.places, from_children, strict=True):
        N[np.ix_(places, places)] += S

    signs = np.where(inner < size - pattern.negative, 1.0, -1.0)
    positive = int((signs > 0).sum())
    with serial_blas():
        try:
            L = _signed_cholesky(N[np.ix_(inner, inner)], positive)
        except np.linalg.LinAlgError:
            return FAILED
        W = _solved(L, N[np.ix_(inner, boundary)])
        reduced = N[np.ix_(boundary, boundary)]
        reduced -= W[:positive].T @ W[:positive]
        if positive < len(inner):
            reduced += W[positive:].T @ W[positive:]
    return Junction(pattern, L, signs, W), L.diagonal() ** 2, reduced


def _signed_cholesky(N: Floats, positive: int) -> Floats:
    """L with N = L diag(I, −I) Lᵀ, where the first identity has the order `positive`."""
    if positive == len(N):
        return scipy.linalg.cholesky(N, lower=True, check_finite=False)
    first, second = slice(positive), slice(positive, None)
    L = np.zeros(N.shape)
    L[first, first] = np.linalg.cholesky(N[first, first])
    L[second, first] = _solved(L[first, first], N[first, second]).T
    L[second, second] = np.linalg.cholesky(
        L[second, first] @ L[second, first].T - N[second, second]
    )
    return L


def _solved(L: Floats, right: Floats, trans: str = "N") -> Floats:
    """L⁻¹ `right`, or with "T" L⁻ᵀ `right`."""
    if not right.size:
        return np.zeros(right.shape)
    return scipy.linalg.solve_triangular(L, right, trans=trans, lower=True, check_finite=False)
