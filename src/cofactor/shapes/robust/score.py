"""How far a hypothesis stands out from what clutter would give by chance.

A *band* holds the points within some distance of the shape, and its *flanks* those up to four times
as far. Clutter would put as many into the band as an even spread over the cloud does, or as the
flanks suggest, whichever is more. The *evidence* is the logarithm of the likelihood ratio of the
count m against that expectation e, among n points:

    m log(m / e) + (n − m) log((n − m) / (n − e)).

It is taken for a ladder of bands, and the best counts. So there is no threshold: a wide band gains
little from each point, and a narrow one has the rest of the surface in its flanks.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.compiled.intrinsics import add_product, peek, poke, variable
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.geometry.pose import SIZES
from cofactor.shapes.kernels.cells import (
    Charted,
    Grid,
    cell_of,
    counts_between,
    divisions,
    grid_over,
    largest_patch,
)
from cofactor.shapes.kernels.traits import Traits, is_surface, minimal_sample, radii

# Rung k of the ladder is the band with d² < 2^(k + _LOWEST), in the frame's unit. The lowest is a
# millionth wide, so that a few points which happen to agree exactly do not outweigh all others.
_LOWEST = -40
_RUNGS = 48
_WIDTHS = 2.0 ** ((_LOWEST + np.arange(_RUNGS)) / 2)
_FLANK_RUNGS = 4
_FLANK = 2.0 ** (_FLANK_RUNGS / 2)
_EXPONENT_BIAS = 1023
_EXPONENT_MASK = 0x7FF
_MANTISSA_BITS = 52

# The values from here to `_CHANCE_SHARE` are empirical, from real tree stems and rooms.
_CLUMPING = 1.5  # Real clutter is not even, and some band holds this many times its share.
_ROUND_FACTOR = 3.6  # At a mean distance of so many radii, a circle takes what a line does.
_MOST_EVIDENCE = 4.0  # of one point. On a raster, a few lie exactly on one circle by chance.
_SHORT_ARC = 0.25  # is added to the share of a turn, since any arc below it is alike in being short
_ROUNDNESS_POWER = 8
_CONTIGUITY_POWER = 0.25
_INTERIOR_POWER = 8
_INSIDE_FROM = 2.0  # bands
_THIN_FROM = 16.0  # bands in a radius
# Of the evidence by chance, for a band to have merit. A thinly scanned stem stays below the whole.
_CHANCE_SHARE = 0.3

# For the support of cells, the flanks start so many bands out, where the surface's own errors end.
_CLEAR_FROM = 1.5
_SPARSE_BELOW = 0.25  # of the count in a typical cell
_CHANCE_UP_TO = 1e-3  # of a cell's count, for it to be more than clutter
_POOLED_CHANCE_UP_TO = 0.03  # the same for all doubtful cells together


class Band(NamedTuple):
    """The half width of a band, the points in it, and their evidence.

    The *merit* is the evidence beyond chance, times a power of the *contrast*, which is the
    evidence of one point. So many points that are hardly denser than their flanks count for little.
    """

    width: float
    inliers: int
    evidence: float
    merit: float


class Support(NamedTuple):
    """Marks the `cells` of a grid in which the surface is there, or that have no clutter."""

    grid: Grid
    cells: Flags


@kernel
def best_band(traits: Traits, pose: Floats, d: Floats, count: int, by_chance: float) -> Band:
    """For the distances d of `count` points, and then of the reference points.

    Some shape passes through any minimal sample, so that many points are not counted.
    """
    within = np.zeros(_RUNGS + 1, np.int64)
    lowest = _RUNGS
    for i in range(count):
        square = np.float64(peek(d, i) * peek(d, i))
        exponent = int(square.view(np.int64)) >> _MANTISSA_BITS & _EXPONENT_MASK
        rung = min(max(exponent - (_EXPONENT_BIAS + _LOWEST - 1), 0), _RUNGS)
        poke(within, rung, peek(within, rung) + 1)
        lowest = min(lowest, rung)
    for k in range(lowest, _RUNGS):
        poke(within, k + 1, peek(within, k + 1) + peek(within, k))

    spent = minimal_sample(traits)
    n = count - spent
    least_radius, greatest_radius = radii(traits, pose)
    evenly = n * _chance_of_unit_band(traits, d, count, greatest_radius)
    by_flank = 1 / _flank_ratio(traits)
    least_evidence = _CHANCE_SHARE * by_chance
    best = Band(0.0, 0, 0.0, 0.0)
    for k in range(lowest, _RUNGS - _FLANK_RUNGS):
        width = _WIDTHS[k]
        inliers = peek(within, k)
        m = inliers - spent
        if m <= 0 or (k and inliers == peek(within, k - 1)):
            continue
        if width > traits.widest_band * least_radius:
            break
        in_flanks = peek(within, k + _FLANK_RUNGS) - inliers
        e = max(evenly * (width if traits.rows == 1 else width * width), by_flank * in_flanks)
        # Pearson's χ² is never below the evidence, and spares most of the logarithms.
        if m > e and (m - e) ** 2 * n > least_evidence * e * (n - e):
            evidence = m * np.log(m / e) + ((n - m) * np.log((n - m) / (n - e)) if m < n else 0.0)
            contrast = min(evidence / m, _MOST_EVIDENCE)
            merit = (m * contrast - least_evidence) * contrast ** _strictness(traits)
            if merit > best.merit:
                best = Band(width, inliers, m * contrast, merit)
    return best


@inline
def _strictness(traits: Traits) -> int:
    """The power of the contrast and of the thinness.

    A thick shell in a room takes in walls and furniture, which are far more points than any twigs.
    """
    return 3 if is_surface(traits) else 1


@inline
def _chance_of_unit_band(traits: Traits, d: Floats, count: int, radius: float) -> float:
    """The share of even clutter in a narrow band, over its width to the power of the rows.

    It follows from the mean distance of the reference points. A plane through the middle of a box
    of length L has L / 4, and a band of half width w about it takes 2 w / L. A tube about a circle
    that fills the box takes about (w / mean)². A closed shape that is small in the box takes less.
    """
    total = 0.0
    for i in range(count, len(d)):
        total = add_product(total, abs(peek(d, i)), 1.0)
    mean = total / (len(d) - count)
    smallness = min(_ROUND_FACTOR * radius / mean, 1.0)
    share = 0.5 / mean if traits.rows == 1 else 1 / (mean * mean)
    return _CLUMPING * share * smallness**traits.closed


@kernel
def evidence_by_chance(traits: Traits, count: int) -> float:
    """What the best of all minimal samples and all bands might reach in clutter alone.

    It is the logarithm of their number (Moisan and Stival 2004).
    """
    tests = float(_RUNGS)
    for k in range(minimal_sample(traits)):
        tests *= (count - k) / (k + 1)
    return np.log(tests)


# Clutter has shapes of its own, such as twigs that line up along a large circle. Two factors of up
# to 1 tell an object from those. Their product is the *plausibility*.


@kernel
def solidity(traits: Traits, pose: Floats, d: Floats, count: int, band: Band) -> float:
    """A closed shape is thin beside its radius, and has fewer points inside than clutter would."""
    if not traits.closed:
        return 1.0
    radius, _ = radii(traits, pose)
    thinness = min(radius / (_THIN_FROM * band.width), 1.0) ** _strictness(traits)
    if traits.rows > 1:
        return thinness
    depth = -np.copysign(_INSIDE_FROM * band.width, pose[SIZES])
    share_inside = _beyond(d, count, len(d), depth) / (len(d) - count)
    by_chance = _CLUMPING * (count - band.inliers) * share_inside
    inside = max(_beyond(d, variable(0), count, depth) - by_chance, 0.0)
    return thinness * (band.inliers / (band.inliers + inside)) ** _INTERIOR_POWER


@kernel
def wholeness(traits: Traits, charted: Charted, count: int, band: float, needed: float) -> float:
    """An object covers many cells, which are contiguous, and go all round it if it closes.

    The counts in the cells are net of the clutter in their flanks. A value below what is `needed`
    may come out too high, but stays below that.
    """
    d, u, v = charted
    columns, rows = divisions(traits)
    grid = grid_over(traits, Charted(d[count:], u[count:], v[count:]), np.inf, columns, rows)
    counts = np.zeros(columns * rows)
    of_flank = -1 / _flank_ratio(traits)
    for i in range(count):
        distance = abs(peek(d, i))
        if distance <= _FLANK * band:
            counts[cell_of(grid, peek(u, i), peek(v, i))] += 1.0 if distance <= band else of_flank
    occupied = 0
    for cell in range(len(counts)):
        occupied += counts[cell] > 0.0
    if traits.closed and rows == 1 and _roundness(occupied / columns) < needed:
        return 0.0

    total, coverage = _evenness(counts)
    factor = coverage
    if traits.closed == 1 and rows > 1:
        by_sector = np.zeros(columns)
        for cell in range(len(counts)):
            by_sector[cell % columns] += counts[cell]
        _, coverage = _evenness(by_sector)
    if traits.closed:
        factor *= _roundness(coverage)
    if factor <= needed or not total:
        return factor
    patch = largest_patch(grid, counts, traits.closed > 0)
    connected = 0.0
    for cell in range(len(counts)):
        connected += counts[cell] * patch[cell]
    return factor * (connected / total) ** _CONTIGUITY_POWER


@inline
def _roundness(coverage: float) -> float:
    """((c + c₀) / (1 + c₀))ᵖ for the coverage c: 1 for a whole ring, and little for a short arc."""
    return ((coverage + _SHORT_ARC) / (1 + _SHORT_ARC)) ** _ROUNDNESS_POWER


@inline
def _flank_ratio(traits: Traits) -> float:
    """The volume of the flanks over that of their band."""
    return (_FLANK if traits.rows == 1 else _FLANK * _FLANK) - 1


@routine
def _evenness(counts: Floats) -> tuple[float, float]:
    """The sum of the positive counts; and the exponential of their entropy, over the cells."""
    total = logarithms = 0.0
    for cell in range(len(counts)):
        if counts[cell] > 0.0:
            total += counts[cell]
            logarithms += counts[cell] * np.log(counts[cell])
    return total, total * np.exp(-logarithms / total) / len(counts) if total else 0.0


@inline
def _beyond(d: Floats, first: int, stop: int, limit: float) -> int:
    """How many of these distances are on the side of the limit, and further out than it."""
    count = 0
    for i in range(first, stop):
        count += peek(d, i) * limit > limit * limit
    return count


@kernel
def support_of(traits: Traits, charted: Charted, band: float) -> Support:
    """Rule out the cells whose few points in the band may all be clutter.

    Such points, as on the hidden side of a pipe, have a long lever. They would pull the shape to
    themselves, and make it look well determined.
    """
    columns, rows = divisions(traits)
    grid = grid_over(traits, charted, band, columns, rows)
    counts = counts_between(grid, charted, 0.0, band)
    flanks = counts_between(grid, charted, _CLEAR_FROM * band, (_CLEAR_FROM + 3) * band)
    flank_ratio = (_CLEAR_FROM + 3) ** traits.rows - _CLEAR_FROM**traits.rows
    total = squares = mean_flank = 0.0
    for cell in range(len(counts)):
        total += counts[cell]
        squares += counts[cell] ** 2
        mean_flank += flanks[cell] / len(counts)
    cells = np.empty(len(counts), np.bool_)
    doubtful = by_chance = 0.0
    for cell in range(len(counts)):
        expected = max(flanks[cell], mean_flank) / flank_ratio
        is_sparse = counts[cell] * total < _SPARSE_BELOW * squares
        cells[cell] = not (is_sparse and _may_be_chance(counts[cell], expected, _CHANCE_UP_TO))
        if not cells[cell]:
            doubtful += counts[cell]
            by_chance += (flanks[cell] + mean_flank) / 2 / flank_ratio
    if not (by_chance and _may_be_chance(doubtful, by_chance, _POOLED_CHANCE_UP_TO)):
        cells[:] = True  # Together they show a surface that is only thinly scanned.
    return Support(grid, cells)


@routine
def _may_be_chance(count: float, expected: float, level: float) -> bool:
    """By Chernoff's bound on the tail of Poisson's distribution."""
    if count <= expected:
        return True
    return count * np.log(count / expected) - count + expected < -np.log(level)
