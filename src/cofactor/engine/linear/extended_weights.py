"""The weight matrix of the sparse path, with auxiliary unknowns for exact rows and dense rows.

A covariance supplies sparse weights W, which may have auxiliary unknowns already (`SparseWeights`).
Two more kinds are appended here:

    W̃ = ⎡ W′ + Nᵀ N   Nᵀ   Gᵀ ⎤
        ⎢ N           0    0  ⎥
        ⎣ G           0   −I  ⎦

- An exact row of N gets a Lagrange multiplier. It gets unit weight as well, which changes no
  solution since N v = 0, but makes the block of the unknowns regular.
- A dense row of A would fill the normal equations. So W′ lacks its weights, and those of any rows
  that are correlated with it, and Gᵀ G is what it lacks. Eliminating these auxiliary unknowns gives
  the weights back, as W′ − Gᵀ (−I)⁻¹ G.

The last few rows are a *border*: they stay out of the sparse factor, and are eliminated densely.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Indices, Sparse
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.linalg.matrices import Entries, assemble, entries, no_rows, selection
from cofactor.linalg.sparse.parts import semidefinite_root
from cofactor.linalg.sparse.semidefinite import Layout
from cofactor.stochastic.base import SparseWeights

# Each row of the border costs a solve and a dense column. More exact rows than these go into the
# factor, which is then indefinite and cannot be the faster, supernodal one.
_BORDER_UP_TO = 32

# A row with m entries puts m² / 2 into the triangle of Aᵀ A. It is dense if that is more than two
# for each unknown, so from m = 2 √u; but a block of this order is cheap in any factor.
_DENSE_FROM = 128
# With more dense rows than these, their dense columns in the border may themselves be the cost.
_DENSE_ROWS_UP_TO = 256
_BORDER_COPIES = 4  # of those columns, while the border is eliminated


class ExtendedWeights(NamedTuple):
    """W̃, and the kinds of unknown that its normal equations have."""

    matrix: Sparse
    layout: Layout


class _Conditions(NamedTuple):
    """The exact rows N, by where their multipliers are eliminated, and their unit weights Nᵀ N."""

    in_factor: Sparse
    in_border: Sparse
    unit_weights: list[Entries]


def extended_weights(A: Sparse, weights: SparseWeights, exact: ExactRows | None) -> ExtendedWeights:
    """W̃ for this model. Without exact or dense rows it is W itself."""
    n, u = A.shape
    W = weights.matrix
    order = W.shape[0]
    positive = order - n - weights.negative
    layout = Layout(free=u, other=positive, negative=weights.negative, multipliers=0, border=0)
    dense_rows = _separable_dense_rows(A, W)
    if exact is None and not len(dense_rows):
        return ExtendedWeights(W, layout)

    N = _Conditions(no_rows(n), no_rows(n), []) if exact is None else _conditions(exact)
    root = scipy.sparse.csr_array(semidefinite_root(W[dense_rows][:, dense_rows]))
    G = root.T @ selection(dense_rows, n)
    appended = scipy.sparse.vstack([N.in_factor, N.in_border, G], format="csr")
    total = order + appended.shape[0]
    of_G = np.arange(total - len(dense_rows), total)
    parts = [
        _remaining_weights(W, dense_rows),
        *N.unit_weights,
        entries(appended, top=order),
        entries(appended.T, left=order),
        (of_G, of_G, -np.ones(len(of_G))),
    ]
    border = N.in_border.shape[0] + len(dense_rows)
    layout = layout._replace(multipliers=N.in_factor.shape[0], border=border)
    return ExtendedWeights(assemble(parts, (total, total)), layout)


def _conditions(exact: ExactRows) -> _Conditions:
    """Place the exact rows. A dense one always goes into the border, and gets no unit weight."""
    C = exact.matrix
    assert not isinstance(C, np.ndarray)  # it is sparse like A
    is_dense = _are_dense(C) | _are_dense(exact.rows)
    sparse_rows = exact.rows[~is_dense]
    unit_weights = [entries(sparse_rows.T @ sparse_rows)]
    if sparse_rows.shape[0] > _BORDER_UP_TO:
        return _Conditions(sparse_rows, exact.rows[is_dense], unit_weights)
    return _Conditions(no_rows(exact.rows.shape[1]), exact.rows, unit_weights)


def _remaining_weights(W: Sparse, dense_rows: Indices) -> Entries:
    """W′: the entries of W, less the weights of dense rows and the stored zeros of exact ones."""
    i, j, values = entries(W)
    stays = ~np.isin(i, dense_rows) & (W.diagonal()[i] != 0)
    return i[stays], j[stays], values[stays]


def _separable_dense_rows(A: Sparse, W: Sparse) -> Indices:
    """The dense rows of A that have a weight, with those that are correlated with them.

    A cluster with auxiliary unknowns, such as a band, stays whole. So does one that would add more
    rows to the border than its dense ones have entries to fill the factor with.
    """
    n, u = A.shape
    is_dense = _are_dense(A)
    if not is_dense.any():
        return np.empty(0, np.int64)
    _, cluster = scipy.sparse.csgraph.connected_components(W.astype(bool), directed=False)
    sizes = np.bincount(cluster)
    fill = np.bincount(cluster[:n], is_dense * np.diff(A.indptr) ** 2.0, len(sizes))
    is_separated = fill >= sizes * u
    is_separated[cluster[n:]] = False
    return np.flatnonzero(is_separated[cluster[:n]] & (W.diagonal()[:n] > 0))


def _are_dense(matrix: Sparse) -> Flags:
    """Mark the rows that would fill the normal equations; or none, if that costs less.

    Together they fill no more than the square of the columns that they touch.
    """
    width = matrix.shape[1]
    is_dense = np.diff(matrix.indptr) > max(_DENSE_FROM, 2 * np.sqrt(width))
    count = int(is_dense.sum())
    if count <= _DENSE_ROWS_UP_TO:
        return is_dense
    touched = len(np.unique(matrix[is_dense].indices))
    return is_dense & (_BORDER_COPIES * count * width < touched**2)
