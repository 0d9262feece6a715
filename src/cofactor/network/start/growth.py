"""Places the nodes of a frame one after another, first those that redundancy checks.

A placed node puts its unplaced neighbours in a queue. A node from the queue is placed at once if
its value is checked, and is otherwise deferred. Only when the queue is empty is the most
trustworthy of the deferred nodes placed. So a blunder rarely gets to place anything unchecked.

Each node is looked at once for each neighbour that is placed before it, so the time is nearly
linear in the links.
"""

import heapq
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Indices
from cofactor.compiled.jit import kernel, routine
from cofactor.network.start.links import RAY, Links
from cofactor.network.start.loci import AMBIGUOUS, CHECKED, OPEN
from cofactor.network.start.placement import Workspace, known, line_sign, place_group, place_point

# A local frame stops growing when it shares this many points with the main one. Two fix the
# similarity between them, a third tells a mirror image, and a fourth allows one to be wrong.
_ENOUGH_COMMON = 4

# The cost of a deferred node is its blame, plus this for each grade. An attempt adds about 1 to
# the blame of its chief suspect, which outweighs any difference of grades.
_GRADE_COST = 0.2
_AMBIGUOUS_COST = 1e9  # above any blame, since a guess is the last resort


class Grown(NamedTuple):
    """What `grow` has added to a frame.

    Attributes
    ----------
    placed : the nodes that got a value, headings included
    log : (k, 2) pairs of a node and a link in its support, in the order of placing
    mirror : whether the frame might as well be its mirror image
    """

    placed: Indices
    log: Indices
    mirror: bool


class _Deferred(NamedTuple):
    """An entry of the heap. The cheapest comes first, and of equal ones the oldest.

    It is out of date if the node has been queued again since, and so has another `stamp`.
    """

    cost: float
    serial: int
    node: int
    stamp: int


@kernel
def grow(links: Links, frame: Workspace, seeds: Indices, flip: bool) -> Grown:
    """Place all that the placed `seeds` lead to; in a local frame, until it can be fitted.

    An ambiguous place is taken only for the third point of a local frame, where the choice does no
    more than mirror the frame. `flip` makes that choice.
    """
    values = frame.values
    stamp = frame.stamp
    local = len(frame.main) > 0
    # A slice gives an empty list whose type Numba can tell.
    placed = [0][:0]
    log = [0][:0]
    support = [0][:0]
    deferred = [_Deferred(0.0, 0, 0, 0)][:0]
    queue = [0][:0]
    head = 0  # the next place in the queue
    serial = 0
    points = 0
    common_points = 0
    anchor = -1  # the first common point
    mirror = False

    just_placed = [seed for seed in seeds]  # noqa: C416 (Numba's list() takes no array)
    while True:
        for node in just_placed:
            _queue_neighbours(links, frame, node, queue, placed)
            if node < links.north:
                points += 1
                if local and known(frame.main[node]):
                    common_points += 1
                    if anchor < 0:
                        anchor = node
        just_placed.clear()
        queue_empty = head == len(queue)
        if common_points >= _ENOUGH_COMMON or (queue_empty and not len(deferred)):
            break

        # Take the next node from the queue, or failing that from the deferred ones.
        if queue_empty:
            entry = heapq.heappop(deferred)
            node = entry.node
            if entry.stamp != stamp[node] or known(values[node]):
                continue
        else:
            node = queue[head]
            head += 1
            stamp[node] += 1

        support.clear()
        if node < links.north:
            value, grade = place_point(links, frame, node, anchor, flip, support)
        else:
            value, grade = place_group(links, frame, node, support)
        may_guess = local and points == 2
        if grade == OPEN or (grade == AMBIGUOUS and not may_guess):
            continue

        # Place it, or defer it.
        if grade == CHECKED or queue_empty:
            values[node] = value
            mirror |= grade == AMBIGUOUS
            placed.append(node)
            just_placed.append(node)
            for link in support:
                log.append(node)
                log.append(link)
        else:
            cost = 0.0
            for link in support:
                cost = max(cost, frame.blame[link])
            cost += _AMBIGUOUS_COST if grade == AMBIGUOUS else _GRADE_COST * grade
            serial += 1
            heapq.heappush(deferred, _Deferred(cost, serial, node, stamp[node]))

    for node in queue[head:]:  # The stamps serve the next call too.
        stamp[node] += 1
    return Grown(np.array(placed), np.array(log).reshape(-1, 2), mirror)


@routine
def _queue_neighbours(
    links: Links, frame: Workspace, node: int, queue: list[int], placed: list[int]
) -> None:
    """Queue the nodes that this newly placed one may have made placeable.

    For each of its links with a placed end, that is the other end, or the group if both are placed.
    An orientation also gives the lines of its rays their headings, which are added to `placed`.
    """
    values = frame.values
    stamp = frame.stamp
    for link in links.incident[links.starts[node] : links.starts[node + 1]]:
        group = links.group[link]
        line = links.line[link]
        if node == group and links.form[link] == RAY and not known(values[line]):
            values[line] = values[group] * links.value[link] * line_sign(links, link)
            placed.append(line)

        a_known = known(values[links.a[link]])
        b_known = known(values[links.b[link]])
        if a_known and b_known:
            neighbour = group
        elif a_known:
            neighbour = links.b[link]
        elif b_known:
            neighbour = links.a[link]
        else:
            continue
        queued = stamp[neighbour] % 2 == 1
        if not (queued or known(values[neighbour])):
            stamp[neighbour] += 1
            queue.append(neighbour)
