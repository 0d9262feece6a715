"""Cells on a shape's chart, which show where it has points."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.kernels.traits import Traits, is_surface

SECTORS = 16  # A stem with a few dozen points still has some in each.
_LEAST_RANGE = 1e-300  # of an open coordinate in which all points agree


class Charted(NamedTuple):
    """For each of some points, its signed distance from a shape, and its place on the chart."""

    d: Floats
    u: Floats
    v: Floats


class Grid(NamedTuple):
    """Equal cells: so many `columns` in u, and `rows` in v. They are numbered row by row."""

    columns: int
    rows: int
    least_u: float
    columns_per_u: float
    least_v: float
    rows_per_v: float


@routine
def new_charted(count: int) -> Charted:
    """Room for so many points."""
    return Charted(np.empty(count), np.empty(count), np.empty(count))


@routine
def divisions(traits: Traits) -> tuple[int, int]:
    """The columns and rows that give a shape cells of about square form."""
    if not is_surface(traits):
        return SECTORS, 1
    if traits.closed == 0:
        return SECTORS // 2, SECTORS // 2
    return (SECTORS if traits.closed == 1 else SECTORS // 2), SECTORS // 4


@kernel
def grid_over(traits: Traits, charted: Charted, band: float, columns: int, rows: int) -> Grid:
    """A grid whose open coordinates reach as far as the points within the `band` do."""
    least_u = least_v = np.inf
    most_u = most_v = -np.inf
    for i in range(len(charted.d)):
        if abs(charted.d[i]) <= band:
            least_u, most_u = min(least_u, charted.u[i]), max(most_u, charted.u[i])
            least_v, most_v = min(least_v, charted.v[i]), max(most_v, charted.v[i])
    if traits.closed >= 1:
        least_u, most_u = 0.0, 1.0
    if traits.closed == 2:
        least_v, most_v = 0.0, 1.0
    columns_per_u = columns / max(most_u - least_u, _LEAST_RANGE)
    return Grid(
        columns, rows, least_u, columns_per_u, least_v, rows / max(most_v - least_v, _LEAST_RANGE)
    )


@inline
def cell_of(grid: Grid, u: float, v: float) -> int:
    """The number of the cell that holds this place, or is nearest to it."""
    column = _clipped((u - grid.least_u) * grid.columns_per_u, grid.columns)
    return _clipped((v - grid.least_v) * grid.rows_per_v, grid.rows) * grid.columns + column


@inline
def _clipped(place: float, count: int) -> int:
    """The cell of a place, among `count` of unit width; the ends take what is beyond them."""
    return int(min(place, count - 1.0)) if place > 0.0 else 0  # NaN gives 0 too


@kernel
def counts_between(grid: Grid, charted: Charted, low: float, high: float) -> Floats:
    """For each cell, the number of its points with low ≤ |d| ≤ high."""
    counts = np.zeros(grid.columns * grid.rows)
    for i in range(len(charted.d)):
        if low <= abs(charted.d[i]) <= high:
            counts[cell_of(grid, charted.u[i], charted.v[i])] += 1.0
    return counts


@kernel
def in_cells(grid: Grid, marked: Flags, charted: Charted) -> Flags:
    """Mark the points that lie in the marked cells."""
    inside = np.empty(len(charted.d), np.bool_)
    for i in range(len(inside)):
        inside[i] = marked[cell_of(grid, charted.u[i], charted.v[i])]
    return inside


@kernel
def largest_patch(grid: Grid, counts: Floats, wraps: bool) -> Flags:
    """Mark the connected cells with positive counts that have the largest sum.

    Cells touch at their sides and corners; and if u `wraps`, across its ends.
    """
    patches = np.zeros(len(counts), np.int64)
    waiting = np.empty(len(counts), np.int64)
    largest = -1
    most = 0.0
    for seed in range(len(counts)):
        if counts[seed] > 0.0 and not patches[seed]:
            total = _flood(grid, counts, wraps, seed, patches, waiting)
            if total > most:
                largest, most = patches[seed], total
    marked = np.empty(len(counts), np.bool_)
    for cell in range(len(counts)):
        marked[cell] = patches[cell] == largest
    return marked


@routine
def _flood(
    grid: Grid, counts: Floats, wraps: bool, seed: int, patches: Indices, waiting: Indices
) -> float:
    """Give all cells that are connected with the seed one number in `patches`; return their sum."""
    patches[seed] = seed + 1
    waiting[0] = seed
    left = 1
    total = 0.0
    while left:
        left -= 1
        row, column = divmod(waiting[left], grid.columns)
        total += counts[waiting[left]]
        for i in range(max(row - 1, 0), min(row + 2, grid.rows)):
            for j in range(column - 1, column + 2):
                if 0 <= j < grid.columns or wraps:
                    wrapped = j + grid.columns * ((j < 0) - (j == grid.columns))
                    cell = i * grid.columns + wrapped
                    if counts[cell] > 0.0 and not patches[cell]:
                        patches[cell] = seed + 1
                        waiting[left] = cell
                        left += 1
    return total
