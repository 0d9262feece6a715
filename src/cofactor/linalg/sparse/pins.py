"""From the inverse of a pinned matrix to a generalised inverse and the null space.

A singular matrix K is made regular by *pins*: weights on the diagonal of a few unknowns, which
add no entry to its pattern. A pin doubles its diagonal entry, so the pinned matrix is K + P Pᵀ
with a column √K_ii eᵢ in P for each. With G as its inverse, the null space of K lies in the span
of G P, and Woodbury's identity takes the pins out again:

    K⁻ = G + G P (I − Pᵀ G P)⁺ Pᵀ G.

More pins than the defect do no harm, so they can be guessed. All eigenvalues here are those of the
matrix scaled to a unit diagonal.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats, Indices, Matrix
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import (
    identity,
    row_products,
    scale_columns,
    scale_rows,
    selection,
)
from cofactor.linalg.sparse.parts import svd
from cofactor.linalg.symmetric import LowRank, Sum, SymmetricMatrix, leading

# Rounding the entries moves an eigenvalue by a few EPS, so one up to this cannot be told from zero.
NULL_UP_TO = 16 * EPS


class Inverted(NamedTuple):
    """A generalised inverse of K, and what was learnt of K on the way."""

    inverse: SymmetricMatrix
    null_space: Matrix  # in the free unknowns; orthonormal when they are divided by `scale`
    scale: Floats  # 1 / √K_ii for the free unknowns
    condition: float  # an estimate, for the scaled matrix on its range


class Pinned(NamedTuple):
    """The inverse of the part of K that is in the sparse factor, with pins on it."""

    inverse: SymmetricMatrix
    pins: Indices
    diagonal: Floats  # that of K, in the free unknowns
    least_eigenvalue: float
    has_surplus: bool  # whether there may be more pins than this part has rank defects


def best_pins(null_space: Floats) -> Indices:
    """One unknown for each null vector, such that holding them fixes all of them best.

    They are the first pivots of a QR decomposition, with column pivoting, of an orthonormal basis.
    """
    basis, _ = np.linalg.qr(null_space)
    _, order = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    return order[: basis.shape[1]].astype(np.int64)


def completed(pinned: Pinned, border: Floats) -> Inverted:
    """Add the `border`, which is the rows of K past the sparse factor, and take the pins out.

    With Y = G P, B = Pᵀ G P and H = I − B, a vector x = Y v has xᵀ K x = vᵀ B H v, and is a null
    vector where H v = 0. Rounding disturbs H by EPS · YᵀY, with Y in the scaled unknowns. So the
    eigenvalues of H are measured against I + YᵀY.
    """
    G, pins, diagonal, least, has_surplus = pinned
    root = np.sqrt(diagonal)
    of_border = LowRank(_border_root(G, border)) if len(border) else None
    if of_border is not None:
        G = Sum(leading(G, of_border.shape[0]), of_border, -1.0)
    if not len(pins):
        return Inverted(G, np.empty((len(root), 0)), 1 / root, 1 / least)

    P = scale_columns(selection(pins, G.shape[0]).T, root[pins])
    Y = G._times_sparse(P)
    H: Matrix
    if has_surplus:
        H = identity(len(pins)) - P.T @ Y
    elif of_border is not None:  # only the border can make a pin needless
        H = P.T @ of_border._times_sparse(P)
    else:
        H = 0.0 * identity(len(pins))
    scaled_Y = scale_rows(Y[: len(root)], root)
    values, vectors = _relative_eigensystem(H, scaled_Y)

    surplus = values > NULL_UP_TO
    if surplus.any():
        G = Sum(G, LowRank(Y @ scale_columns(vectors[:, surplus], values[surplus] ** -0.5)))
        least = min(least, values[surplus].min())
    basis = svd(scaled_Y @ vectors[:, ~surplus]).U
    return Inverted(G, scale_rows(basis, 1 / root), 1 / root, 1 / least)


def _border_root(G: SymmetricMatrix, rows: Floats) -> Floats:
    """The U with which the inverse of [[G⁻¹, Cᵀ], [C, E]] is diag(G, 0) − U Uᵀ.

    `rows` are C and the lower triangle of E. With the negated Schur complement C G Cᵀ − E = L Lᵀ,
    it is Uᵀ = L⁻¹ [−C G, I].
    """
    size = G.shape[0]
    C = rows[:, :size]
    E = rows[:, size:] + np.tril(rows[:, size:], -1).T
    G_Ct = G @ C.T
    schur = C @ G_Ct - E
    try:
        L = np.linalg.cholesky((schur + schur.T) / 2)
    except np.linalg.LinAlgError:
        raise NotDeterminedError("the exact conditions are too nearly dependent") from None
    return scipy.linalg.solve_triangular(L, np.hstack([-G_Ct.T, np.eye(len(C))]), lower=True).T


def _relative_eigensystem(H: Matrix, Y: Matrix) -> tuple[Floats, Matrix]:
    """λ and V with H V = (I + YᵀY) V diag(λ) and Vᵀ (I + YᵀY) V = I, for a semidefinite H."""
    _, lengths, axes = svd(Y)
    T = scale_columns(axes, 1 / np.hypot(1.0, lengths))
    reduced = T.T @ (H @ T)
    left, values, right = svd(0.5 * (reduced + reduced.T))
    signs = np.sign(row_products(left.T, right.T))  # rounding may leave a zero below zero
    return signs * values, T @ right
