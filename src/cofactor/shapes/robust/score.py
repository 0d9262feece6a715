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

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.intrinsics import add_product, peek, poke, use_widest_vectors, variable
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.geometry.pose import SIZES
from cofactor.shapes.kernels.bits import exponent_of, place_of_largest, rough_log
from cofactor.shapes.kernels.borrowing import borrowed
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
_RUNGS = 52
_WIDTHS = 2.0 ** ((_LOWEST + np.arange(_RUNGS)) / 2)
_FLANK_RUNGS = 4
_BANDS = _RUNGS - _FLANK_RUNGS  # the rungs that have flanks; a whole number of vectors
_FLANK = 2.0 ** (_FLANK_RUNGS / 2)

# The values from here to `_CHANCE_SHARE` are empirical, from real tree stems and rooms.
_CLUMPING = 1.5  # Real clutter is not even, and some band holds this many times its share.
_ROUND_FACTOR = 3.6  # At a mean distance of so many radii, a circle takes what a line does.
_MOST_EVIDENCE = 4.0  # of one point. On a raster, a few lie exactly on one circle by chance.
_SHORT_ARC = 0.25  # is added to the share of a turn, since any arc below it is alike in being short
_ROUNDNESS_POWER = 8
_CONTIGUITY_POWER = 0.25
_STRICT_POWER = 3
_INTERIOR_POWER = 12
_INNER_FLANK_POWER = 3
_INSIDE_FROM = 2.0  # bands
_LEAST_OUTSIDE = 0.1  # of the box; the reference points tell a smaller share too roughly
_ALLOWANCE = 2.0  # The more clutter there is for each inlier, the less surely its amount is known.
_THIN_FROM = 16.0  # bands in a radius
# Of the evidence by chance, for a band to have merit. A thinly scanned stem stays below the whole.
_CHANCE_SHARE = 0.3

# For the support of cells, the flanks start so many bands out, where the surface's own errors end.
_CLEAR_FROM = 1.5
_SPARSE_BELOW = 0.25  # of the count in a typical cell; a single point is sparse anyway
_CHANCE_UP_TO = 1e-3  # of a cell's count, for it to be more than clutter
_POOLED_CHANCE_UP_TO = 0.03  # the same for all doubtful cells together


class Band(NamedTuple):
    """The half width of a band, the points in it, and their evidence.

    The *merit* is the evidence beyond chance, times a power of the *contrast*, which is the
    evidence for each inlier. So many points that are hardly denser than their flanks count for
    little, and so do a few that are hardly more than a minimal sample.
    """

    width: float
    inliers: int
    evidence: float
    merit: float


class Support(NamedTuple):
    """Marks the `cells` of a grid in which the surface is there, or that have no clutter."""

    grid: Grid
    cells: Flags


class Ladder(NamedTuple):
    """Room for the figures of each rung."""

    counts: Indices  # of the points that it adds, and then of all others
    within: Floats  # 0, and then the points in its band
    evidence: Floats
    merits: Floats


@routine
def new_ladder() -> Ladder:
    """One that serves all hypotheses of a search."""
    counts, within = np.empty(_RUNGS + 1, np.int64), np.zeros(_RUNGS + 1)
    return Ladder(counts, within, np.empty(_BANDS), np.empty(_BANDS))


@kernel
def best_band(
    traits: Traits, pose: Floats, d: Floats, count: int, by_chance: float, ladder: Ladder
) -> Band:
    """For the distances d of `count` points, and then of the reference points."""
    traits, pose, d, ladder = borrowed((traits, pose, d, ladder))
    counts, within, evidence, merits = ladder
    for k in range(_RUNGS + 1):
        poke(counts, k, 0)
    for i in range(count):
        rung = min(max(exponent_of(peek(d, i) * peek(d, i)) + 1 - _LOWEST, 0), _RUNGS)
        poke(counts, rung, peek(counts, rung) + 1)
    total = 0
    for k in range(_RUNGS):
        total += peek(counts, k)
        poke(within, k + 1, float(total))

    least_radius, greatest_radius = radii(traits, pose)
    unit_chance = _chance_of_unit_band(traits, d, count, greatest_radius)
    _weigh_rungs(traits, count, unit_chance, by_chance, traits.widest_band * least_radius, ladder)
    best = place_of_largest(merits)
    if not peek(merits, best) > 0.0:
        return Band(0.0, 0, 0.0, 0.0)
    inliers = int(peek(within, best + 1))
    return Band(_WIDTHS[best], inliers, peek(evidence, best), peek(merits, best))


@routine
def _weigh_rungs(
    traits: Traits, count: int, unit_chance: float, by_chance: float, widest: float, ladder: Ladder
) -> None:
    """Write the evidence and the merit of all bands, in one vectorised loop.

    Some shape passes through any minimal sample, so that many points are not counted. A band has no
    merit if it has no more points than the one below it, or than clutter would give.
    """
    use_widest_vectors()
    traits, (_, within, evidence, merits) = borrowed((traits, ladder))
    spent = minimal_sample(traits)
    n = float(count - spent)
    by_flank = 1 / _flank_ratio(traits)
    least_evidence = _CHANCE_SHARE * by_chance
    is_tube, is_strict = traits.rows > 1, _strictness(traits) > 1
    for k in range(_BANDS):
        width = _WIDTHS[k]
        inliers = peek(within, k + 1)
        m = inliers - spent
        evenly = n * unit_chance * (width * width if is_tube else width)
        e = max(evenly, by_flank * (peek(within, k + 1 + _FLANK_RUNGS) - inliers))
        own = m * rough_log(m / e) + (n - m) * rough_log((n - m) / (n - e))
        own = min(own, _MOST_EVIDENCE * m)
        contrast = own / inliers
        merit = (own - least_evidence) * (contrast**_STRICT_POWER if is_strict else contrast)
        is_fit = (m > e) & (inliers > peek(within, k)) & (width <= widest)
        poke(evidence, k, own)
        poke(merits, k, merit if is_fit else 0.0)


@inline
def _strictness(traits: Traits) -> int:
    """The power of the contrast and of the thinness.

    A thick shell in a room takes in walls and furniture, which are far more points than any twigs.
    """
    return _STRICT_POWER if is_surface(traits) else 1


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
    tests = float(_BANDS)
    for k in range(minimal_sample(traits)):
        tests *= (count - k) / (k + 1)
    return np.log(tests)


# Clutter has shapes of its own, such as twigs that line up along a large circle. Two factors of up
# to 1 tell an object from those. Their product is the *plausibility*.


@kernel
def solidity(traits: Traits, pose: Floats, d: Floats, count: int, band: Band) -> float:
    """A closed shape is thin beside its radius, and hides its inside.

    So its inner flank is nearly empty, and it has no more points further in than the clutter
    outside it suggests. Twigs grow outwards from a stem, but lie on both sides of a false circle.
    """
    traits, pose, d = borrowed((traits, pose, d))
    if not traits.closed:
        return 1.0
    radius, _ = radii(traits, pose)
    thinness = min(radius / (_THIN_FROM * band.width), 1.0) ** _strictness(traits)
    if traits.rows > 1:
        return thinness
    first, inliers = variable(0), band.inliers
    edge = -np.copysign(band.width, pose[SIZES])
    in_flank = _beyond(d, first, count, edge) - _beyond(d, first, count, _FLANK * edge)

    depth = _INSIDE_FROM * edge
    room_inside = _beyond(d, count, len(d), depth)
    room_outside = max(_beyond(d, count, len(d), -depth), _LEAST_OUTSIDE * (len(d) - count))
    by_chance = _beyond(d, first, count, -depth) * room_inside / room_outside
    by_chance *= 1 + _ALLOWANCE * by_chance / inliers
    inside = max(_beyond(d, first, count, depth) - by_chance, 0.0)
    return (
        thinness
        * (inliers / (inliers + in_flank)) ** _INNER_FLANK_POWER
        * (inliers / (inliers + inside)) ** _INTERIOR_POWER
    )


@kernel
def wholeness(traits: Traits, charted: Charted, count: int, band: float, needed: float) -> float:
    """An object covers many cells, which are contiguous, and go all round it if it closes.

    The counts in the cells are net of the clutter in their flanks. A value below what is `needed`
    may come out too high, but stays below that.
    """
    traits, (d, u, v) = borrowed((traits, charted))
    columns, rows = divisions(traits)
    is_ring = traits.closed and rows == 1  # Its cells do not depend on the reference points.
    grid = Grid(columns, rows, 0.0, float(columns), 0.0, 0.0)
    if not is_ring:
        grid = grid_over(traits, Charted(d[count:], u[count:], v[count:]), np.inf, columns, rows)
    counts = np.zeros(columns * rows)
    of_flank = -1 / _flank_ratio(traits)
    for i in range(count):
        distance = abs(peek(d, i))
        if distance <= _FLANK * band:
            cell = cell_of(grid, peek(u, i), peek(v, i))
            poke(counts, cell, peek(counts, cell) + (1.0 if distance <= band else of_flank))
    occupied = 0
    for cell in range(len(counts)):
        occupied += counts[cell] > 0.0
    most_coverage = occupied / len(counts)
    if is_ring and most_coverage * _roundness(most_coverage) < needed:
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
            logarithms += counts[cell] * rough_log(counts[cell])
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
    traits, charted = borrowed((traits, charted))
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
        is_sparse = counts[cell] <= 1 or counts[cell] * total < _SPARSE_BELOW * squares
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
