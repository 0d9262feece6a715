"""The elimination of the unknowns within a region, whose equations are sparse.

The region's submatrix is factorised whole, with its boundary last. It is the network's with all
other points held, so it is regular whenever that is, and a region needs no datum of its own. The
last columns of its factor give

    S = L_BB D_B L_BBᵀ − N_BB,

and are then replaced by an identity. Forward substitution so leaves g in the boundary's rows, and
back-substitution takes x_B from them.
"""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse, reciprocals
from cofactor.compiled.pools import serial_blas
from cofactor.linalg.matrices import entries, mirrored, selection
from cofactor.linalg.sparse.backends.fill import factor_entries
from cofactor.linalg.sparse.blocking.elimination import FAILED, Elimination, Reduced, Submatrix
from cofactor.linalg.sparse.factor import new_backend, order_by_places
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse_permutation, renumbered
from cofactor.linalg.sparse.selected_inverse import SelectedInverse
from cofactor.memory import require_dense

_ENTRY_BYTES = 12  # of a factor: a double, and its row
_BOUNDARY_COPIES = 4  # of S: its part of the factor in two forms, a dense one, and itself


class OrderedRegion:
    """A region's pattern with its order of elimination.

    Attributes
    ----------
    order : the unknowns in that order, which ends with the boundary in ascending order
    sources : the lower triangle in that order, whose entries are their places in the submatrix
    signs : those of the pivots, in that order
    inner : the number of inner unknowns
    factor_bytes : the size that the factor will have
    """

    def __init__(self, pattern: Submatrix) -> None:
        size = len(pattern.is_inner)
        boundary = np.flatnonzero(~pattern.is_inner)
        require_dense(len(boundary), len(boundary), _BOUNDARY_COPIES)
        places = _fill_reducing_places(pattern)
        order = order_by_places(pattern.lower, places, pattern.negative, pattern.multipliers)
        self.order = np.append(order[pattern.is_inner[order]], boundary)
        self.sources = renumbered(pattern.lower, inverse_permutation(self.order))
        self.signs = np.where(self.order < size - pattern.negative, 1.0, -1.0)
        self.inner = size - len(boundary)
        self.is_inner = pattern.is_inner
        self.factor_bytes = _ENTRY_BYTES * factor_entries(pattern.lower, self.order)
        self._multipliers = self.inner + np.flatnonzero(boundary >= size - pattern.multipliers)

    def matrix(self, values: Floats) -> Sparse:
        """The lower triangle in this order, for these stored entries of the submatrix.

        A constraint on the boundary may reach past the region, and what is left of it need not be
        independent. So its multiplier gets the diagonal −Σ c² / N_jj, which S is rid of again.
        """
        lower = scipy.sparse.csc_array(self.sources)
        lower.data = values[self.sources.data]
        if len(self._multipliers):
            rows = mirrored(lower)[self._multipliers]
            sizes = (rows * rows) @ reciprocals(np.abs(lower.diagonal()))
            lower.data[lower.indptr[self._multipliers]] = -np.where(sizes > 0, sizes, 1.0)
        return lower

    def __sizeof__(self) -> int:
        """What Dask takes for its size, when it decides what to move or to spill."""
        return self.sources.data.nbytes + self.sources.indices.nbytes + 3 * self.order.nbytes


class Region(Elimination):
    """It keeps its factor if it is given one, and otherwise computes that for each use.

    A copy that Dask moves or spills comes without the factor.
    """

    def __init__(self, ordered: OrderedRegion, values: Floats, factor: LDL | None) -> None:
        self._ordered = ordered
        self._values = values
        self._kept = factor

    def forward(self, b_I: Floats, *from_children: Floats) -> tuple[Floats, Floats]:
        ordered = self._ordered
        b = np.zeros((len(ordered.order), b_I.shape[1]))
        b[ordered.is_inner] = b_I
        w = self._factor().whiten(b)
        inner = ordered.inner
        return ordered.signs[:inner, None] * w[:inner], w[inner:].copy()

    def backward(self, kept: Floats, x_B: Floats) -> tuple[Floats, ...]:
        return (self._factor().whiten_transposed(np.vstack([kept, x_B]))[self._ordered.is_inner],)

    def invert(self, Z_BB: Floats) -> tuple[Floats, ...]:
        ordered = self._ordered
        factor = self._factor()
        if factor is self._kept:
            factor = factor._replace(data=factor.data.copy())
        rows, columns, _ = entries(_corner(factor, ordered.inner))
        factor.data[factor.indptr[ordered.inner] :] = Z_BB[rows, columns]
        inverse = SelectedInverse(factor, known=len(Z_BB))

        rows, columns, _ = entries(ordered.sources)
        left = selection(ordered.order[rows], len(ordered.order))
        right = selection(ordered.order[columns], len(ordered.order))
        values = np.empty(len(rows))
        values[ordered.sources.data] = inverse.product_diagonal(left, right)
        return (values,)

    def _factor(self) -> LDL:
        if self._kept is not None:
            return self._kept
        factor = _factorised(self._ordered, self._ordered.matrix(self._values))
        assert factor is not None  # it has been computed before
        _clear_corner(factor, self._ordered.inner)
        return factor

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": None}

    def __sizeof__(self) -> int:
        """What Dask takes for its size, when it decides what to move or to spill."""
        return self._values.nbytes if self._kept is None else self._ordered.factor_bytes


def reduce_region(ordered: OrderedRegion, values: Floats, keep: bool) -> Reduced:
    """Factorise the submatrix with these stored entries, and reduce it to its boundary."""
    lower = ordered.matrix(values)
    factor = _factorised(ordered, lower)
    if factor is None:
        return FAILED
    inner = ordered.inner
    pivots = np.empty(len(ordered.order))
    pivots[ordered.order] = np.abs(factor.data[factor.indptr[:-1]])

    root = _corner(factor, inner).toarray()
    scales = np.sqrt(np.abs(root.diagonal()))
    np.fill_diagonal(root, 1.0)
    root *= scales
    positive = int((ordered.signs[inner:] > 0).sum())
    with serial_blas():
        S = root[:, :positive] @ root[:, :positive].T
        if positive < len(root):
            S -= root[:, positive:] @ root[:, positive:].T
    rows, columns, N_BB = entries(lower[inner:, inner:])
    S[rows, columns] = S[columns, rows] = S[rows, columns] - N_BB

    _clear_corner(factor, inner)
    return Region(ordered, values, factor if keep else None), pivots[ordered.is_inner], S


def _fill_reducing_places(pattern: Submatrix) -> Indices:
    """The place of each unknown's group in the back end's order.

    The boundary's groups are all joined to one another, as its equations will be. Otherwise the
    order would start at the region's edge, and carry the boundary through every column.
    """
    _, labels = np.unique(pattern.groups, return_inverse=True)
    graph = renumbered(pattern.lower, labels)
    graph.data = np.ones(graph.nnz)
    boundary = np.unique(labels[~pattern.is_inner]).astype(graph.indices.dtype)
    i, j = np.tril_indices(len(boundary))
    graph += scipy.sparse.csc_array((np.ones(len(i)), (boundary[i], boundary[j])), graph.shape)
    return inverse_permutation(new_backend(graph, definite=True, reorder=True).order())[labels]


def _factorised(ordered: OrderedRegion, lower: Sparse) -> LDL | None:
    """The factor of `ordered.matrix`, or None if a pivot is zero or of the wrong sign."""
    backend = new_backend(lower, definite=bool((ordered.signs > 0).all()), reorder=False)
    pivots = backend.factorise(lower)
    if pivots is None or not (pivots * ordered.signs > 0).all():
        return None
    factor = backend.ldl(give_up=True)
    if not np.array_equal(factor.order, np.arange(len(pivots))):
        raise RuntimeError("the back end has not kept the order of elimination")
    return factor._replace(order=ordered.order)


def _corner(factor: LDL, inner: int) -> Sparse:
    """The boundary's rows and columns of a factor."""
    start = factor.indptr[inner]
    arrays = factor.data[start:], factor.indices[start:] - inner, factor.indptr[inner:] - start
    return scipy.sparse.csc_array(arrays, (len(factor.order) - inner,) * 2)


def _clear_corner(factor: LDL, inner: int) -> None:
    """Make that corner an identity."""
    factor.data[factor.indptr[inner] :] = 0.0
    factor.data[factor.indptr[inner:-1]] = 1.0
