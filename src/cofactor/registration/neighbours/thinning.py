"""Thinning a cloud to the means of its points in the cells of a grid (a voxel filter)."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, flat
from cofactor.compiled.intrinsics import keep_loops_plain, peek, poke
from cofactor.compiled.jit import kernel
from cofactor.registration.neighbours.vectors import minus, plus, product, put_row, row, times
from cofactor.transforms.rotations import rotation_by

# The grid stands askew. A face of it that ran along a floor would part the high errors from the low
# ones, and give two layers of means. No small whole numbers relate these axes to those of a scan.
_AXES = rotation_by(np.array([0.41, 0.67, 0.29])).R
# Cell numbers are mixed by odd 64-bit factors (Knuth's multiplicative hashing). Two of a million
# cells get the same key with a chance of 3e-8.
_FACTORS = -7046029254386353131, -4417276706812531889, 1609587929392839161
_FARTHEST_CELL = 2.0**60  # keeps the number of a stray point's cell within an integer

_CLOSE_ENOUGH = 1.2  # the factor by which the number of cells may miss the one wanted
_MOST_TRIALS = 8


class Thinned(NamedTuple):
    """The means (m, 3) of the cells that have points, and how many each has."""

    points: Floats
    counts: Indices


def thinned(points: Floats, center: Floats, spacing: float, most: int | None = None) -> Thinned:
    """The means of points − center in cubes of this side; none if they are more than `most`."""
    most = len(points) if most is None else min(most, len(points))
    sums, counts = np.zeros((most, 3)), np.zeros(most, np.int64)
    bits = (2 * most).bit_length()
    slots, keys = np.zeros(1 << bits, np.int32), np.empty(most, np.int64)
    cells = _sum_cells(
        flat(points), flat(center), flat(_AXES / spacing), slots, bits, keys, sums, counts
    )
    return Thinned(sums[:cells].copy(), counts[:cells].copy())


def thinned_to(points: Floats, center: Floats, wanted: int, size: float) -> Thinned:
    """About so many means, for a cloud whose points lie some `size` from their center.

    On a surface the number of cells goes with 1 / spacing². Where the points are too sparse for
    that, the exponent is lower, and it is taken from the last two trials.
    """
    spacing = 4 * size / np.sqrt(wanted)  # right for a sphere
    exponent = 2.0
    before = None
    best = None
    for _ in range(_MOST_TRIALS):
        trial = thinned(points, center, spacing, 8 * wanted)
        if not len(trial.counts):
            spacing *= 3
            continue
        best, excess = trial, len(trial.counts) / wanted
        if 1 / _CLOSE_ENOUGH < excess < _CLOSE_ENOUGH:
            break
        if before is not None:
            exponent = np.log(before[1] / excess) / np.log(spacing / before[0])
        before = spacing, excess
        spacing *= np.clip(excess ** (1 / np.clip(exponent, 0.5, 3.0)), 0.25, 4.0)
    return best or thinned(points, center, spacing)


@kernel
def _sum_cells(
    points: Floats,
    center: Floats,
    axes: Floats,
    slots: Indices,
    bits: int,
    keys: Indices,
    sums: Floats,
    counts: Indices,
) -> int:
    """Average the flat points by cell. Return the number of cells, or 0 if there is no room.

    `slots` is a hash table with linear probing, of 2^bits entries: each a cell's row plus 1, or 0.
    """
    keep_loops_plain()
    origin = row(center, 0)
    to_grid = row(axes, 0), row(axes, 1), row(axes, 2)
    mask = len(slots) - 1
    cells = 0
    for i in range(len(points) // 3):
        p = minus(row(points, i), origin)
        in_grid = product(to_grid, p)
        key = 0
        for k in range(3):
            # The center is in the middle of a cell, as it may be one of the points.
            number = np.floor(min(max(in_grid[k] + 0.5, -_FARTHEST_CELL), _FARTHEST_CELL))
            key += int(number) * _FACTORS[k]
        slot = (key >> (64 - bits)) & mask
        cell = peek(slots, slot) - 1
        while cell >= 0 and peek(keys, cell) != key:
            slot = (slot + 1) & mask
            cell = peek(slots, slot) - 1
        if cell < 0:
            if cells == len(keys):
                return 0
            cell = cells
            cells += 1
            slots[slot] = cells
            poke(keys, cell, key)
        put_row(sums, cell, plus(row(sums, cell), p))
        poke(counts, cell, peek(counts, cell) + 1)
    for cell in range(cells):
        put_row(sums, cell, times(1 / counts[cell], row(sums, cell)))
    return cells
