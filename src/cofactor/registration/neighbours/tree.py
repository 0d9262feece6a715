"""A k-d tree that kernels can search (Friedman, Bentley and Finkel 1977).

The trees of SciPy and pykdtree are called from Python, and return a table of all neighbours. Here a
kernel uses each point's neighbours while they are in the cache, and starts from what the
search before has found. `docs/performance.md` has the comparison.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, peek, poke
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.compiled.threads import Workers
from cofactor.registration.neighbours.vectors import (
    Vector,
    higher,
    lower,
    minus,
    put_row,
    row,
    squared_distance,
)

NONE = -1  # in place of a point's index
_LEAF = 32  # points; to test so many costs about as much as to descend to them
_POINTS_FOR_A_CUT = 16  # so many of a run show well enough where to halve it
_BRANCHES, _LEAST_BRANCH = 8, 100_000  # a smaller tree is not worth sharing among threads
# A cut at the mean adapts to the density, but points at ever smaller distances would make the tree
# as deep as they are many. So from this depth of the top, or of a branch, runs are halved by count.
_BY_COUNT_FROM = 120
_DEEPEST = 2 * (_BY_COUNT_FROM + 40)
# Coordinates that lie on a grid would tie at exactly a half. Rounding would then decide the order
# of the points, and so an offset or another unit would change it.
_NEARLY_HALF = 0.4987654321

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
    """The tree of one or more finite points (n, 3), which are copied.

    The top of a large tree is built first, and the branches below it on the threads. A run of m
    points has fewer than 2 m nodes, so each branch gets rows of its own, most of which stay unused.
    """
    points = np.array(points, np.float64, order="C")
    count = len(points)
    tree = Tree(
        points, np.arange(count), np.empty((4 * count, 4), np.int64), np.empty((4 * count, _BOX))
    )
    tree.nodes[0, :_CHILD] = 0, count
    branch = max(count // _BRANCHES, _LEAST_BRANCH) if count > _LEAST_BRANCH else _LEAF
    top = _split_nodes(*tree, 0, 1, branch)
    if branch == _LEAF:
        _enclose_nodes(tree.points, tree.nodes, tree.boxes, 0, top)
        return tree._replace(nodes=tree.nodes[:top].copy(), boxes=tree.boxes[:top].copy())

    def build_branch(root: int) -> None:
        first = 2 * (count + int(tree.nodes[root, _START]))
        stop = _split_nodes(*tree, root, first, _LEAF)
        _enclose_nodes(tree.points, tree.nodes, tree.boxes, first, stop)

    with Workers() as workers:
        workers.map(build_branch, np.flatnonzero(tree.nodes[:top, _CHILD] == 0).tolist())
    _enclose_nodes(tree.points, tree.nodes, tree.boxes, 0, top)
    return tree


@kernel
def _split_nodes(
    points: Floats, order: Indices, nodes: Indices, boxes: Floats, root: int, count: int, most: int
) -> int:
    """Halve the runs from `root` down until none has over `most` points.

    New nodes take the rows from `count` on. It returns the first row that is still free.
    """
    keep_loops_plain()
    waiting = np.empty((_DEEPEST + 2, 2), np.int64)  # nodes, and their depths
    waiting[0, 0], waiting[0, 1] = root, 0
    top = 1
    while top:
        top -= 1
        node, depth = waiting[top, 0], waiting[top, 1]
        start, stop = nodes[node, _START], nodes[node, _STOP]
        nodes[node, _CHILD] = 0
        if stop - start <= most:
            continue
        axis, split = _cut(points, start, stop, 1 + (stop - start) // _POINTS_FOR_A_CUT)
        if np.isnan(split):
            axis, split = _cut(points, start, stop, 1)
        middle = _partition(points, order, start, stop, axis, split)
        if middle in (start, stop) or depth >= _BY_COUNT_FROM:
            middle, split = (start + stop) // 2, np.nan  # no plane parts the children
        nodes[node, _CHILD], nodes[node, _AXIS], boxes[node, _SPLIT] = count, axis, split
        nodes[count, _START], nodes[count, _STOP] = start, middle
        nodes[count + 1, _START], nodes[count + 1, _STOP] = middle, stop
        waiting[top, 0], waiting[top + 1, 0] = count + 1, count
        waiting[top, 1] = waiting[top + 1, 1] = depth + 1
        top += 2
        count += 2
    return count


@inline
def _extent(points: Floats, start: int, stop: int, step: int) -> tuple[Vector, Vector]:
    """The lowest and the highest coordinates of every so many points of a run."""
    low = high = row(points, start)
    for i in range(start + step, stop, step):
        low, high = lower(low, row(points, i)), higher(high, row(points, i))
    return low, high


@inline
def _cut(points: Floats, start: int, stop: int, step: int) -> tuple[int, float]:
    """The axis along which every so many points spread most, and their mean on it; NaN for none."""
    low, high = _extent(points, start, stop, step)
    x, y, z = minus(high, low)
    x, y, z = x / 2, y * _NEARLY_HALF, z * (1 - _NEARLY_HALF)
    axis = 0 if x >= max(y, z) else (1 if y >= z else 2)
    total, count = 0.0, 0
    for i in range(start, stop, step):
        total += peek(points, 3 * i + axis) - low[axis]
        count += 1
    return axis, low[axis] + 2 * _NEARLY_HALF * total / count if total else np.nan


@kernel
def _enclose_nodes(points: Floats, nodes: Indices, boxes: Floats, first: int, stop: int) -> None:
    """Write the boxes of these rows, last to first, so that children come before their parent."""
    keep_loops_plain()
    for node in range(stop - 1, first - 1, -1):
        child = nodes[node, _CHILD]
        if child:
            for k in range(3):
                boxes[node, _LOW + k] = min(boxes[child, _LOW + k], boxes[child + 1, _LOW + k])
                boxes[node, _HIGH + k] = max(boxes[child, _HIGH + k], boxes[child + 1, _HIGH + k])
        else:
            low, high = _extent(points, nodes[node, _START], nodes[node, _STOP], 1)
            for k in range(3):
                boxes[node, _LOW + k], boxes[node, _HIGH + k] = low[k], high[k]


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
