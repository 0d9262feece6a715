"""The entries of N⁻¹ on the pattern of N's factor, at about twice the factor's operations.

This is the recurrence of Takahashi, Fagan and Chen (1973), taken a supernode at a time. For a
supernode with columns J and further rows I, and with T = L_IJ L_JJ⁻¹,

    Z_IJ = −Z_II T,        Z_JJ = L_JJ⁻ᵀ D_J⁻¹ L_JJ⁻¹ − Tᵀ Z_IJ.

All of Z_II lies on the pattern, in ancestors of the supernode. So the tree is walked from its
roots, separate subtrees on separate threads, and Z takes the place of L as it goes.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.blas import (
    invert_unit_lower,
    minus_symmetric_times,
    subtract_inner,
    times_unit_lower,
    unit_lower_transposed_times,
)
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.compiled.pools import serial_blas
from cofactor.compiled.threads import Workers, spans
from cofactor.linalg.matrices import pattern_of
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse_permutation
from cofactor.linalg.sparse.supernodes import Supernodes

_PANEL = 128  # Wider supernodes are taken in panels, which spares the upper half of Z_JJ.
_ROWS_PER_TASK = 1 << 15  # enough that the call from Python costs little beside them
# Entries of Z that a product remembers. They fit the first-level cache, and hold all that the
# observations of one station ask for. A power of two.
_REMEMBERED = 1 << 10
_SCATTER = 41  # an odd factor, which gives the pairs of two runs of unknowns different slots


class Compressed(NamedTuple):
    """A sparse matrix as a kernel takes it."""

    indptr: Indices
    indices: Indices
    data: Floats


class InverseEntries:
    """Some entries of Z = N⁻¹.

    Parameters
    ----------
    Z : a lower triangle in compressed columns, sorted, with a stored diagonal
    place : the row and column of each unknown in it
    """

    def __init__(self, Z: Compressed, place: Indices) -> None:
        self._Z = Z
        self._place = place

    def diagonal(self) -> Floats:
        """The diagonal of N⁻¹."""
        return self._Z.data[self._Z.indptr[self._place]]

    def product_diagonal(self, left: Sparse, right: Sparse) -> Floats:
        """The diagonal of `left @ Z @ right.T` for CSR matrices.

        It is NaN in rows that need an entry off the pattern.
        """
        answer = np.empty(left.shape[0])
        left_rows = Compressed(*pattern_of(left), left.data)
        right_rows = Compressed(*pattern_of(right), right.data)

        def multiply(span: tuple[int, int]) -> None:
            self._multiply(*span, left_rows, right_rows, answer)

        with Workers() as workers:
            workers.map(multiply, spans(len(answer), _ROWS_PER_TASK))
        return answer

    def _multiply(
        self, start: int, stop: int, left: Compressed, right: Compressed, answer: Floats
    ) -> None:
        _product_diagonal(start, stop, left, right, self._place, self._Z, answer)


class SelectedInverse(InverseEntries):
    """The selected inverse of a factor, whose `data` it overwrites and keeps.

    In the last `known` columns, `data` holds Z already, and the recurrence goes on from those.
    """

    def __init__(self, factor: LDL, known: int = 0) -> None:
        Z = Compressed(factor.indptr, factor.indices, factor.data)
        super().__init__(Z, inverse_permutation(factor.order))
        self._first_known = len(factor.order) - known
        self._invert(factor, Supernodes(factor.indptr, factor.indices, self._first_known))

    def _invert(self, factor: LDL, nodes: Supernodes) -> None:
        def invert(task: Indices) -> None:
            task = task[nodes.first[task] < self._first_known]
            _invert(task, nodes.first, nodes.owner, factor.indptr, factor.indices, factor.data)

        with serial_blas(), Workers() as workers:
            for stage in nodes.schedule():
                workers.map(invert, stage)


@kernel
def _invert(
    task: Indices, first: Indices, owner: Indices, indptr: Indices, indices: Indices, data: Floats
) -> None:
    """Replace L by Z in the supernodes of `task`."""
    tallest = 0
    for node in task:
        tallest = max(tallest, indptr[first[node] + 1] - indptr[first[node]])
    L = np.empty(tallest * _PANEL)
    Z = np.empty(tallest * _PANEL)
    Z_II = np.empty(tallest * tallest)
    places = np.empty(tallest, np.int64)
    for node in task:
        for stop in range(first[node + 1], first[node], -_PANEL):
            start = max(stop - _PANEL, first[node])
            width = stop - start
            height = indptr[start + 1] - indptr[start]
            rows = indices[indptr[start] + width : indptr[start + 1]]
            for c in range(width):
                _copy(data[indptr[start + c] :], L[c * height + c :], height - c)
            gather(rows, first, owner, indptr, indices, data, places, Z_II)
            _invert_panel(width, height, L, Z_II, Z)
            for c in range(width):
                _copy(Z[c * height + c :], data[indptr[start + c] :], height - c)


@inline
def _copy(source: Floats, target: Floats, count: int) -> None:
    """Copy the first `count` entries, by a loop, which compiles faster than a slice does."""
    for i in range(count):
        target[i] = source[i]


@routine
def gather(
    rows: Indices,
    first: Indices,
    owner: Indices,
    indptr: Indices,
    indices: Indices,
    data: Floats,
    places: Indices,
    Z_II: Floats,
) -> None:
    """Collect the lower half of Z[rows, rows] from the supernodes that own those columns."""
    count = len(rows)
    node = -1
    for a in range(count):
        column = rows[a]
        if owner[column] != node:
            # The columns of a supernode share their rows, so one search serves them all.
            node = owner[column]
            top = indptr[first[node]]
            p = top + column - first[node]
            for b in range(a, count):
                while indices[p] != rows[b]:
                    p += 1
                places[b] = p - top
        origin = indptr[column] - (column - first[node])
        for b in range(a, count):
            Z_II[np.uint64(a * count + b)] = data[np.uint64(origin + places[np.uint64(b)])]


@routine
def _invert_panel(width: int, height: int, L: Floats, Z_II: Floats, Z: Floats) -> None:
    """Apply the recurrence to one panel. L and Z are column-major, `height` by `width`."""
    below = height - width
    invert_unit_lower(width, L, height)
    for c in range(width):
        for r in range(c):
            Z[c * height + r] = 0.0
        Z[c * height + c] = 1.0 / L[c * height + c]
        for r in range(c + 1, width):
            Z[c * height + r] = L[c * height + r] / L[r * height + r]
    unit_lower_transposed_times(width, L, Z, height)
    if below > 0:
        times_unit_lower(below, width, L[width:], L, height)
        minus_symmetric_times(below, width, Z_II, L[width:], Z[width:], height)
        subtract_inner(width, width, below, L[width:], Z[width:], Z, height)


@inline
def entry_at(i: int, j: int, indptr: Indices, indices: Indices, data: Floats) -> float:
    """Z_ij by bisection in its column, or NaN if it lies off the pattern."""
    row, column = max(i, j), min(i, j)
    low = indptr[column]
    high = min(indptr[column + 1] - 1, low + row - column)
    if indices[high] == row:  # within the supernode's diagonal block, as a rule
        return data[high]
    while low < high:
        middle = (low + high) >> 1
        if indices[middle] < row:
            low = middle + 1
        else:
            high = middle
    return data[low] if indices[low] == row else np.nan


@kernel
def _product_diagonal(
    start: int,
    stop: int,
    left: Compressed,
    right: Compressed,
    place: Indices,
    selected: Compressed,
    answer: Floats,
) -> None:
    """answer[i] = Σⱼ Σₖ left[i, j] N⁻¹[j, k] right[i, k], for i from `start` up to `stop`.

    `place` gives the row and column of each unknown in the `selected` inverse. Neighbouring rows
    ask for much the same entries of that, so each is remembered until another takes its slot.
    """
    left_starts, left_columns, left_values = left
    right_starts, right_columns, right_values = right
    indptr, indices, data = selected
    pairs = np.full(_REMEMBERED, -1, np.int64)
    remembered = np.empty(_REMEMBERED)
    for i in range(start, stop):
        total = 0.0
        for p in range(left_starts[i], left_starts[i + 1]):
            inner = 0.0
            j = np.int64(left_columns[p])
            for q in range(np.uint64(right_starts[i]), np.uint64(right_starts[i + 1])):
                k = np.int64(right_columns[q])
                low, high = min(j, k), max(j, k)
                pair = low * len(place) + high
                slot = np.uint64((_SCATTER * low + high) & (_REMEMBERED - 1))
                if pairs[slot] != pair:
                    pairs[slot] = pair
                    remembered[slot] = entry_at(place[j], place[k], indptr, indices, data)
                inner += remembered[slot] * right_values[q]
            total += left_values[p] * inner
            if np.isnan(total):
                break
        answer[i] = total
