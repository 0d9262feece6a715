"""The misclosures and the sparse Jacobian of some groups of observations.

The pattern follows from the blocks that the groups touch. It is found once, and keeps its
structural zeros, so one analysis of the normal equations serves all iterations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.jit import kernel
from cofactor.compiled.threads import Workers
from cofactor.engine.observation_groups import ObservationGroup
from cofactor.engine.parameters import HELD, Parameters

Answer = TypeVar("Answer")

_THREADS_FROM = 1 << 16  # rows; fewer take less time than starting a thread gains
_WIDEST = np.iinfo(np.int16).max  # a slot is kept in two bytes, which matters at ten million rows


class Linearised(NamedTuple):
    """The rows A dx ≈ l."""

    l: Floats
    A: Sparse


class ObservationEquations:
    """The rows of all groups, as functions of the unknowns.

    Attributes
    ----------
    count : the number of rows
    positions : for each group, the places of its rows among all
    """

    def __init__(self, parameters: Parameters, groups: Sequence[ObservationGroup]) -> None:
        self.parameters = parameters
        self.groups = groups
        self.count = sum(group.count for group in groups)
        self.positions = _positions(groups)

        table_of = functools.cache(functools.partial(_column_table, parameters))
        widths = np.full(self.count, -1, np.int32)

        def sort(k: int) -> tuple[Indices, Indices]:
            columns = _touched_columns(groups[k], table_of)
            return columns, _find_slots(columns, self.positions[k], widths)

        sorted_groups = self._for_each_group(sort)
        if (widths < 0).any():
            raise ValueError(f"no group has a position for row {np.argmin(widths)}")
        self._slots = [slots for _, slots in sorted_groups]
        self._indptr = _row_starts(widths)
        self._indices = np.empty(self._indptr[-1], np.int32)
        self._for_each_group(
            lambda k: _place_columns(
                *sorted_groups[k], self.positions[k], self._indptr, self._indices
            )
        )

    def __call__(self, x: Floats) -> Linearised:
        """Observed minus computed at x, and the derivative of the latter."""
        parameters = self.parameters
        values = {blocks.name: parameters.values(x, blocks.name) for blocks in parameters.kinds}
        l = np.empty(self.count)
        data = np.empty(len(self._indices))

        def fill(k: int) -> None:
            group = self.groups[k]
            slots = self._slots[k]
            misclosures, jacobian = map(_writable_doubles, group.linearise(values))
            if misclosures.shape != (group.count,) or jacobian.shape != slots.shape:
                raise ValueError(
                    f"{type(group).__name__} gave the shapes {misclosures.shape} and "
                    f"{jacobian.shape}, but its rows and touches need {slots.shape}"
                )
            _place_rows(misclosures, jacobian, slots, self.positions[k], self._indptr, l, data)

        self._for_each_group(fill)
        shape = self.count, parameters.size
        return Linearised(l, scipy.sparse.csr_array((data, self._indices, self._indptr), shape))

    @functools.cached_property
    def magnitudes(self) -> Floats:
        """The size of the observed value of each row."""
        magnitudes = np.empty(self.count)
        for group, positions in zip(self.groups, self.positions, strict=True):
            magnitudes[positions] = group.magnitudes()
        return magnitudes

    def describe(self, row: int) -> str:
        """What a message calls this row."""
        for group, positions in zip(self.groups, self.positions, strict=True):
            if row in positions:
                return group.describe(int(np.argmax(positions == row)))
        raise IndexError(row)

    def _for_each_group(self, function: Callable[[int], Answer]) -> list[Answer]:
        numbers = range(len(self.groups))
        if self.count <= _THREADS_FROM:
            return [function(k) for k in numbers]
        with Workers() as workers:
            return workers.map(function, numbers)


def _positions(groups: Sequence[ObservationGroup]) -> list[Indices]:
    """Those that each group names; the other groups follow them, one after another."""
    total = sum(group.count for group in groups)
    following = sum(group.count for group in groups if group.positions is not None)
    found = []
    for group in groups:
        positions = group.positions
        if positions is None:
            positions = np.arange(following, following + group.count)
            following += group.count
        elif len(positions) != group.count or ((positions < 0) | (positions >= total)).any():
            raise ValueError(f"{type(group).__name__} needs a position below {total} for each row")
        found.append(np.ascontiguousarray(positions, np.int64))
    return found


def _column_table(parameters: Parameters, kind: str, components: tuple[int, ...] | None) -> Indices:
    """The columns of these components of each block, and a last row for the block −1."""
    columns = parameters.columns(kind)
    if components is not None:
        columns = columns[:, list(components)]
    return np.vstack([columns, np.full(columns.shape[1], HELD, np.int32)])


def _touched_columns(group: ObservationGroup, table_of: Callable[..., Indices]) -> Indices:
    """(count, width) the column of A for each entry of the group's Jacobian, or `HELD`."""
    parts = [np.empty((group.count, 0), np.int32)]
    for kind, blocks, components in group.touches():
        table = table_of(kind, components)
        each = np.broadcast_to(blocks, group.count)
        if group.count and not -1 <= each.min() <= each.max() < len(table) - 1:
            raise ValueError(
                f"{type(group).__name__} touches a block of {kind!r} that does not exist"
            )
        parts.append(table.take(each, axis=0))
    columns = np.hstack(parts)
    if columns.shape[1] > _WIDEST:
        raise ValueError(f"a group may touch at most {_WIDEST} components in a row")
    return columns


def _writable_doubles(array: Floats) -> Floats:
    """The one kind of array that `_place_rows` is compiled for."""
    return np.require(array, np.float64, ("C", "W"))


def _row_starts(widths: Indices) -> Indices:
    """`indptr`, in 32 bits if that is enough, as SciPy would otherwise copy it for each matrix."""
    starts = np.append(0, np.cumsum(widths, dtype=np.int64))
    return starts.astype(np.int32) if starts[-1] <= np.iinfo(np.int32).max else starts


@kernel
def _find_slots(columns: Indices, positions: Indices, widths: Indices) -> Indices:
    """(count, width) the place of each of `columns` within its sorted row of A; −1 if it is held.

    A column that a row touches twice gets one slot. The length of row i goes to
    `widths[positions[i]]`. Rows are short, so they are sorted by insertion.
    """
    count, width = columns.shape
    slots = np.empty((count, width), np.int16)
    distinct = np.empty(width, np.int32)
    for i in range(count):
        length = 0
        for k in range(width):
            column = columns[i, k]
            smaller = 0
            seen = column == HELD
            for j in range(length):
                smaller += distinct[j] < column
                seen |= distinct[j] == column
            if not seen:
                for j in range(length, smaller, -1):
                    distinct[j] = distinct[j - 1]
                distinct[smaller] = column
                length += 1
        for k in range(width):
            slot = -1
            for j in range(length):
                slot += distinct[j] <= columns[i, k]
            slots[i, k] = slot
        widths[positions[i]] = length
    return slots


@kernel
def _place_columns(
    columns: Indices, slots: Indices, positions: Indices, indptr: Indices, indices: Indices
) -> None:
    """Write a group's `columns` (count, width) into the `indices` of A."""
    for i in range(len(positions)):
        start = indptr[positions[i]]
        for k in range(slots.shape[1]):
            if slots[i, k] >= 0:
                indices[start + slots[i, k]] = columns[i, k]


@kernel
def _place_rows(
    misclosures: Floats,
    jacobian: Floats,
    slots: Indices,
    positions: Indices,
    indptr: Indices,
    l: Floats,
    data: Floats,
) -> None:
    """Write a group's `misclosures` into l, and sum its `jacobian` into the `data` of A."""
    for i in range(len(positions)):
        row = np.uint64(positions[i])  # unsigned, which spares the test for an index from the end
        l[row] = misclosures[i]
        start = indptr[row]
        for p in range(start, indptr[row + np.uint64(1)]):
            data[np.uint64(p)] = 0.0
        for k in range(slots.shape[1]):
            if slots[i, k] >= 0:
                data[np.uint64(start + slots[i, k])] += jacobian[i, k]
