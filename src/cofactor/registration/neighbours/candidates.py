"""The k nearest neighbours of places that follow one another closely, without sorting.

The points of a ball are gathered from the tree once, and serve each place whose neighbourhood lies
inside it. A radius that holds k of them is then found by counting, and the moments are summed under
that mask. Those loops have no branches and are vectorised, which makes them some three times faster
than a search that keeps its k best in order.

A table has four rows: the points' x, y and z from the ball's center, and their squared distances.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import (
    add_product,
    keep_loops_plain,
    peek,
    poke,
    use_widest_vectors,
)
from cofactor.compiled.jit import routine
from cofactor.linalg.dense.triples import dot
from cofactor.registration.neighbours.tree import begin_search, next_leaf
from cofactor.registration.neighbours.vectors import (
    Matrix,
    Vector,
    higher,
    lower,
    minus,
    plus,
    row,
    squared_distance,
    times,
)

_BLOCK = 32  # a table is filled up to a multiple of this, so that no loop has a scalar remainder
_ROOM = 24  # for so many times k. A ball with more has run into a denser part of the cloud.
_PLACES_SERVED = 48  # at most; more would lengthen each count by more than they save in gathering
_MARGIN = 1.25  # few neighbourhoods are so much larger than the one before
_MOST_COUNTS = 16  # five find a radius as a rule. None does if the k-th distance is tied.


@routine
def new_table(k: int) -> Floats:
    """Room for the candidates for k neighbours."""
    return np.empty((4, _BLOCK * (_ROOM * k // _BLOCK + 2)))


@routine
def next_ball(places: Floats, first: int, reach: float, k: int) -> tuple[Vector, float]:
    """The center and radius of a ball for the places from `first` on, as far as they lie together.

    `reach` is the radius that their neighbourhoods are expected to have.
    """
    keep_loops_plain()
    widest = 4 * reach * reach * _PLACES_SERVED / k  # the squared diagonal of their box
    low = high = row(places, first)
    for i in range(first + 1, min(first + _PLACES_SERVED, len(places))):
        wider = lower(low, row(places, i)), higher(high, row(places, i))
        if squared_distance(wider[0], wider[1]) > widest:
            break
        low, high = wider
    return times(0.5, plus(low, high)), np.sqrt(squared_distance(low, high)) / 2 + _MARGIN * reach


@routine
def gather(
    points: Floats,
    nodes: Indices,
    boxes: Floats,
    center: Vector,
    radius: float,
    stack: tuple[Indices, Floats],
    table: Floats,
) -> int:
    """Fill the table with the points of a ball. Return its length, or 0 if they are too many."""
    width = table.shape[1]
    bound = radius * radius
    count = 0
    start, stop, top = next_leaf(nodes, boxes, center, bound, stack, begin_search(stack))
    while stop:
        if count + stop - start + _BLOCK > width:
            return 0
        for i in range(start, stop):
            offset = minus(row(points, i), center)
            for axis in range(3):
                poke(table, axis * width + count, offset[axis])
            count += dot(offset, offset) < bound
        start, stop, top = next_leaf(nodes, boxes, center, bound, stack, top)
    while count % _BLOCK:
        for axis in range(3):
            poke(table, axis * width + count, 2 * radius)  # outside the ball
        count += 1
    return count


@routine
def separating_square(
    table: Floats, length: int, p: Vector, k: int, guess: float, bound: float
) -> tuple[float, int]:
    """A squared radius up to `bound` about p that holds k points, and their number.

    That number is 0 if there is none. On a surface it grows as the squared radius, so the false
    position method suits.
    """
    use_widest_vectors()
    width = table.shape[1]
    high_count = 0
    for j in range(length):
        offset = minus((peek(table, j), peek(table, width + j), peek(table, 2 * width + j)), p)
        square = dot(offset, offset)
        poke(table, 3 * width + j, square)
        high_count += square < bound
    if high_count <= k:
        return bound, k if high_count == k else 0

    low, low_count, high = 0.0, 0, bound
    trial = min(guess, bound)
    for _ in range(_MOST_COUNTS):
        count = 0
        for j in range(length):
            count += peek(table, 3 * width + j) < trial
        if count == k:
            return trial, count
        low, low_count = (trial, count) if count < k else (low, low_count)
        high, high_count = (trial, count) if count > k else (high, high_count)
        trial = low + (high - low) * (k - low_count) / (high_count - low_count)
    return bound, 0


@routine
def masked_moments(table: Floats, length: int, p: Vector, square: float) -> tuple[Vector, Matrix]:
    """Σ d and Σ d dᵀ for d = q − p, over the points that `separating_square` has found."""
    use_widest_vectors()
    width = table.shape[1]
    sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    for j in range(length):
        inside = 1.0 if peek(table, 3 * width + j) < square else 0.0
        x = inside * (peek(table, j) - p[0])
        y = inside * (peek(table, width + j) - p[1])
        z = inside * (peek(table, 2 * width + j) - p[2])
        sx, sy, sz = (
            add_product(sx, inside, x),
            add_product(sy, inside, y),
            add_product(sz, inside, z),
        )
        xx, xy, xz = add_product(xx, x, x), add_product(xy, x, y), add_product(xz, x, z)
        yy, yz, zz = add_product(yy, y, y), add_product(yz, y, z), add_product(zz, z, z)
    return (sx, sy, sz), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
