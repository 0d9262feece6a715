"""A k-d tree that kernels can search (Friedman, Bentley and Finkel 1977).

The trees of SciPy and pykdtree are called from Python, and return a table of all neighbours. Here a
kernel uses each point's neighbours while they are in the cache, and starts from a bound that the
point before has left. `docs/performance.md` has the comparison.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, peek, poke
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.registration.neighbours.vectors import Vector, put_row, row, squared_distance

NONE = -1  # in place of a point's index
_LEAF = 24  # points; to test so many costs about as much as to descend to them
# Halving a box adapts to the density, but points at ever smaller distances would make the tree as
# deep as they are many. So from this depth on a node is halved by count, which ends within 40 more.
_BY_COUNT_FROM = 120
_DEEPEST = _BY_COUNT_FROM + 40

# The columns of `Tree.nodes`.
_START, _STOP, _CHILD, _AXIS = range(4)
# Those of `Tree.boxes`.
_LOW, _HIGH, _SPLIT, _BOX = 0, 3, 6, 7


class Tree(NamedTuple):
    """Points in an order in which each node has a run of them, so neighbours lie close in memory.

    Attributes
    ----------
    points : (n, 3) in that order
    order : (n,) the index that each had before
    nodes : (m, 4) the start and stop of the run; the first of two children, or 0; the axis split
    boxes : (m, 7) the lowest and the highest coordinates of the run, and where it is split
    """

    points: Floats
    order: Indices
    nodes: Indices
    boxes: Floats


def build_tree(points: Floats) -> Tree:
    """The tree of one or more finite points (n, 3), which are copied."""
    points = np.array(points, np.float64, order="C")
    order = np.arange(len(points))
    capacity = len(points) // 4 + 64  # enough unless the leaves are unusually small
    while True:
        nodes = np.empty((capacity, 4), np.int64)
        boxes = np.empty((capacity, _BOX))
        count = _split_nodes(points, order, nodes, boxes)
        if count:
            return Tree(points, order, nodes[:count], boxes[:count])
        capacity *= 4


@kernel
def _split_nodes(points: Floats, order: Indices, nodes: Indices, boxes: Floats) -> int:
    """Halve each box across its longest side. Return the number of nodes, or 0 if room ran out."""
    keep_loops_plain()
    waiting = np.empty((_DEEPEST + 2, 2), np.int64)  # nodes, and their depths
    waiting[0, 0] = waiting[0, 1] = 0
    nodes[0, _START], nodes[0, _STOP] = 0, len(points)
    top = count = 1
    while top:
        top -= 1
        node, depth = waiting[top, 0], waiting[top, 1]
        start, stop = nodes[node, _START], nodes[node, _STOP]
        axis = _enclose(points, start, stop, boxes, node)
        low, high = boxes[node, _LOW + axis], boxes[node, _HIGH + axis]
        nodes[node, _CHILD], nodes[node, _AXIS] = 0, axis
        if stop - start <= _LEAF:
            continue
        if count + 2 > len(nodes):
            return 0
        boxes[node, _SPLIT] = split = low / 2 + high / 2
        middle = _partition(points, order, start, stop, axis, split)
        if middle == start or depth >= _BY_COUNT_FROM:
            middle = (start + stop) // 2
            boxes[node, _SPLIT] = np.nan  # no plane parts the children
        nodes[node, _CHILD] = count
        nodes[count, _START], nodes[count, _STOP] = start, middle
        nodes[count + 1, _START], nodes[count + 1, _STOP] = middle, stop
        waiting[top, 0], waiting[top + 1, 0] = count + 1, count
        waiting[top, 1] = waiting[top + 1, 1] = depth + 1
        top += 2
        count += 2
    return count


@routine
def _enclose(points: Floats, start: int, stop: int, boxes: Floats, node: int) -> int:
    """Write the box of a run of points, and return the axis of its longest side."""
    x0 = y0 = z0 = np.inf
    x1 = y1 = z1 = -np.inf
    for i in range(start, stop):
        x, y, z = row(points, i)
        x0, y0, z0 = min(x0, x), min(y0, y), min(z0, z)
        x1, y1, z1 = max(x1, x), max(y1, y), max(z1, z)
    boxes[node, _LOW], boxes[node, _LOW + 1], boxes[node, _LOW + 2] = x0, y0, z0
    boxes[node, _HIGH], boxes[node, _HIGH + 1], boxes[node, _HIGH + 2] = x1, y1, z1
    if x1 - x0 >= max(y1 - y0, z1 - z0):
        return 0
    return 1 if y1 - y0 >= z1 - z0 else 2


@routine
def _partition(
    points: Floats, order: Indices, start: int, stop: int, axis: int, split: float
) -> int:
    """Put the points below `split` first, and return where the others start.

    Every point is swapped (Lomuto's scheme), which is faster than a branch that cannot be foreseen.
    """
    keep_loops_plain()
    middle = start
    for i in range(start, stop):
        is_below = peek(points, 3 * i + axis) < split
        here, there = row(points, i), row(points, middle)
        put_row(points, i, there)
        put_row(points, middle, here)
        index = peek(order, i)
        poke(order, i, peek(order, middle))
        poke(order, middle, index)
        middle += is_below
    return middle


@inline
def _squared_gap(boxes: Floats, node: int, p: Vector) -> float:
    """The squared distance from p to the box of a node."""
    at = _BOX * node
    x = max(peek(boxes, at + _LOW) - p[0], p[0] - peek(boxes, at + _HIGH), 0.0)
    y = max(peek(boxes, at + _LOW + 1) - p[1], p[1] - peek(boxes, at + _HIGH + 1), 0.0)
    z = max(peek(boxes, at + _LOW + 2) - p[2], p[2] - peek(boxes, at + _HIGH + 2), 0.0)
    return x * x + y * y + z * z


@routine
def new_stack() -> tuple[Indices, Floats]:
    """Room for the nodes that a search has still to visit, and their least squared distances."""
    return np.empty(_DEEPEST + 2, np.int64), np.empty(_DEEPEST + 2)


@inline
def begin_search(stack: tuple[Indices, Floats]) -> int:
    """Put the root on the stack, and return its height."""
    poke(stack[0], 0, 0)
    poke(stack[1], 0, 0.0)
    return 1


@inline
def next_leaf(
    nodes: Indices, boxes: Floats, p: Vector, bound: float, stack: tuple[Indices, Floats], top: int
) -> tuple[int, int, int]:
    """The run of the next leaf that may have a point with |q − p|² < bound, the nearer side first.

    It returns the start, the stop and the new height of the stack. The last run is empty.
    """
    waiting, gaps = stack
    while top:
        top -= 1
        node = peek(waiting, top)
        if peek(gaps, top) >= bound or _squared_gap(boxes, node, p) >= bound:
            continue
        child = peek(nodes, 4 * node + _CHILD)
        while child:
            axis = peek(nodes, 4 * node + _AXIS)
            coordinate = p[0] if axis == 0 else (p[1] if axis == 1 else p[2])
            beyond = coordinate - peek(boxes, _BOX * node + _SPLIT)
            is_above = beyond >= 0.0
            poke(waiting, top, child + 1 - is_above)
            poke(gaps, top, beyond * beyond)
            top += not beyond * beyond >= bound  # NaN, where no plane parts them, is kept
            node = child + is_above
            child = peek(nodes, 4 * node + _CHILD)
        return peek(nodes, 4 * node + _START), peek(nodes, 4 * node + _STOP), top
    return 0, 0, 0


@inline
def nearest(
    points: Floats,
    nodes: Indices,
    boxes: Floats,
    p: Vector,
    bound: float,
    stack: tuple[Indices, Floats],
) -> tuple[int, float]:
    """The point q with the least |q − p|² below `bound`, and that value; else NONE and `bound`."""
    found = NONE
    start, stop, top = next_leaf(nodes, boxes, p, bound, stack, begin_search(stack))
    while stop:
        for i in range(start, stop):
            square = squared_distance(row(points, i), p)
            found = i if square < bound else found
            bound = min(square, bound)
        start, stop, top = next_leaf(nodes, boxes, p, bound, stack, top)
    return found, bound


@inline
def k_nearest(
    points: Floats,
    nodes: Indices,
    boxes: Floats,
    p: Vector,
    bound: float,
    stack: tuple[Indices, Floats],
    found: Indices,
    squares: Floats,
) -> int:
    """Fill `found` with the nearest points below `bound`, and `squares` with their |q − p|².

    Both ascend. It returns how many there are.
    """
    k = len(found)
    count = 0
    start, stop, top = next_leaf(nodes, boxes, p, bound, stack, begin_search(stack))
    while stop:
        for i in range(start, stop):
            square = squared_distance(row(points, i), p)
            if square < bound:
                count = min(count + 1, k)
                at = count - 1
                while at and peek(squares, at - 1) > square:
                    poke(squares, at, peek(squares, at - 1))
                    poke(found, at, peek(found, at - 1))
                    at -= 1
                poke(squares, at, square)
                poke(found, at, i)
                if count == k:
                    bound = peek(squares, k - 1)
        start, stop, top = next_leaf(nodes, boxes, p, bound, stack, top)
    return count
