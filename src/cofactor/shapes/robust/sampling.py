"""The points on which RANSAC works: distinct, ordered by place, and with a frame."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import combined, peek, poke, read_only
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.geometry.fields import to_caller
from cofactor.shapes.geometry.pose import CENTROID, dot, triple_at
from cofactor.shapes.kernels.borrowing import borrowed
from cofactor.shapes.kernels.frames import find_frame
from cofactor.shapes.kernels.traits import chosen_points

REFERENCE_POINTS = 32  # They give a mean distance to about a tenth.
# Spread evenly through a cube of unit variance, by the additive recurrence of Roberts (2018).
_CUBE = 12**0.5 * (
    (0.5 + np.arange(REFERENCE_POINTS)[:, None] * 1.2207440846 ** -np.arange(1.0, 4.0)) % 1 - 0.5
)
# Times the geometric mean of the distances from the middle. Further points would stretch the frame
# until the rest were a dot, and are left out of it.
_FAR_FROM = 20.0
_LEVELS_BY_DRAWS = 3  # halvings of a neighbourhood; more draws than 2³ were no better
_BY_DRAWS_UP_TO = 3  # points. Some draws are far off, and a larger subset would mostly have one.
_GOLDEN = (5**0.5 - 1) / 2


class Sample(NamedTuple):
    """Points in the order of `spatial_order`, followed by the reference points.

    Those stand for clutter: they are spread evenly over a box with the points' own variances.
    """

    points: Floats  # flat (3 (size + REFERENCE_POINTS),)
    size: int
    frame: Floats


@kernel
def spatial_order(points: Floats) -> Indices:
    """The distinct ones of flat points (3 n,), in the order of the leaves of a k-d tree.

    So a run of them is a neighbourhood. A cell is split across its longest side, at the mean.
    """
    count = len(points) // 3
    order = np.arange(count)
    stops = np.empty(count + 1, np.int64)  # of the cells that wait, which follow one another
    stops[0] = count
    waiting = 1
    first = 0
    distinct = 0
    while waiting:
        stop = stops[waiting - 1]
        middle = _split(points, order, first, stop) if stop - first > 1 else stop
        if middle < stop:
            stops[waiting] = middle
            waiting += 1
        else:
            order[distinct] = order[first]
            distinct += 1
            first = stop
            waiting -= 1
    return order[:distinct]


@routine
def _split(points: Floats, order: Indices, first: int, stop: int) -> int:
    """Partition a cell, and return where its upper part starts; `stop` if its points coincide."""
    axis = 0
    longest = 0.0
    limit = 0.0
    for k in range(3):
        least = most = points[3 * order[first] + k]
        total = 0.0
        for i in range(first, stop):
            value = points[3 * order[i] + k]
            least, most = min(least, value), max(most, value)
            total += value
        if most - least > longest:
            mean = total / (stop - first)
            axis, longest = k, most - least
            limit = mean if least <= mean < most else least  # Rounding may put a mean outside.
    if not longest:
        return stop
    middle = first
    for i in range(first, stop):
        own = order[i]
        order[i] = order[middle]
        order[middle] = own
        middle += points[3 * own + axis] <= limit
    return middle


@kernel
def evenly(chosen: Indices, most: int) -> Indices:
    """Up to `most` of these, one from each of so many equal runs."""
    if len(chosen) <= most:
        return chosen
    taken = np.empty(most, np.int64)
    for k in range(most):
        taken[k] = chosen[
            (k * len(chosen) + int(k * k * _GOLDEN % 1 * (len(chosen) - most))) // most
        ]
    return taken


@kernel
def sample_of(points: Floats, chosen: Indices) -> Sample:
    """The sample of the chosen ones among flat points."""
    own = chosen_points(points, chosen)
    frame = np.empty(CENTROID + 3)
    spreads = np.empty(3)
    find_frame(own, _without_far_points(own), frame, spreads)
    both = np.empty(len(own) + 3 * REFERENCE_POINTS)
    for k in range(len(own)):
        both[k] = own[k]
    x, y, z = np.sqrt(spreads[0]), np.sqrt(spreads[1]), np.sqrt(spreads[2])
    for i in range(REFERENCE_POINTS):
        point = to_caller(frame, (x * _CUBE[i, 0], y * _CUBE[i, 1], z * _CUBE[i, 2]))
        for k in range(3):
            both[len(own) + 3 * i + k] = point[k]
    return Sample(read_only(both), len(chosen), frame)


@routine
def _without_far_points(points: Floats) -> Floats:
    """A σ for each point, which is 1, or infinite for one that is far from all others."""
    count = len(points) // 3
    x, y, z = triple_at(points, 3 * (count // 2))
    sigma = np.empty(count)
    logarithms = 0.0
    for i in range(count):
        sigma[i] = (
            (points[3 * i] - x) ** 2 + (points[3 * i + 1] - y) ** 2 + (points[3 * i + 2] - z) ** 2
        )
        logarithms += np.log(sigma[i]) if sigma[i] else 0.0
    limit = _FAR_FROM**2 * np.exp(logarithms / max(count - 1, 1))
    for i in range(count):
        sigma[i] = 1.0 if sigma[i] <= limit else np.inf
    return read_only(sigma)


@routine
def random_below(state: Indices, limit: int) -> int:
    """A whole number from 0 up to `limit`, by Knuth's 64-bit congruential generator."""
    state[0] = state[0] * 6364136223846793005 + 1442695040888963407
    return (((state[0] >> 33) & 0x7FFFFFFF) * limit) >> 31


@kernel
def local_subset(state: Indices, sample: Sample, size: int, narrowest: int) -> Indices:
    """The places of `size` different points of the sample: a random one, and some neighbours.

    Neighbours are more likely to lie on one object (Myatt and others 2002), but determine it less
    well. So the neighbourhood has all points, or half of them, and so on down to `narrowest`, with
    even odds. A run in the sample's order is a neighbourhood, but ends at the cuts of the tree,
    which may go through the object. So a longer run is taken, and the nearest of a few draws in it.
    """
    state, (points, count, _) = borrowed((state, sample))
    levels = 1
    while count >> levels >= narrowest:
        levels += 1
    level = random_below(state, levels)
    by_draws = min(level, _LEVELS_BY_DRAWS) if size <= _BY_DRAWS_UP_TO else 0
    length = count >> (level - by_draws)
    seed = random_below(state, count)
    first = min(max(seed - length // 2, 0), count - length)
    centre = triple_at(points, 3 * seed)
    subset = np.empty(size, np.int64)
    poke(subset, 0, seed)
    for k in range(1, size):
        nearest, least = seed, np.inf
        draws = 0
        while draws < 1 << by_draws:
            other = first + random_below(state, length)
            is_new = True
            for j in range(k):
                is_new &= peek(subset, j) != other
            offset = combined(triple_at(points, 3 * other), -1.0, centre)
            square = dot(offset, offset)
            is_nearer = is_new & (square <= least)
            nearest = other if is_nearer else nearest
            least = square if is_nearer else least
            draws += is_new
        poke(subset, k, nearest)
    return subset
