"""A set of short, independent loops in a graph of legs.

All fixed points count as one node. So a line from one of them to another is a loop too.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor.arrays import Flags, Indices, Sparse
from cofactor.compiled.jit import kernel


class Loops(NamedTuple):
    """Loop k takes the steps from bounds[k] up to bounds[k + 1].

    One that touches a fixed point starts at one and ends at one, and has none between.

    Attributes
    ----------
    leg, forward : the leg of each step, and whether it is walked from its first point
    start, end : the points of each step
    """

    bounds: Indices
    leg: Indices
    forward: Flags
    start: Indices
    end: Indices

    @property
    def number(self) -> int:
        return len(self.bounds) - 1

    @property
    def owner(self) -> Indices:
        """The loop of each step."""
        return np.repeat(np.arange(self.number), np.diff(self.bounds))

    def sums(self, of_steps: NDArray[Any]) -> NDArray[Any]:
        """The sum over each loop."""
        return np.add.reduceat(of_steps, self.bounds[:-1]) if self.number else of_steps

    def running_sums(self, of_steps: NDArray[Any]) -> NDArray[Any]:
        """For each step, the sum over its loop up to and with itself."""
        total = np.cumsum(of_steps)
        return total - (total - of_steps)[self.bounds[:-1]][self.owner]

    def signs(self, legs: int) -> Sparse:
        """The matrix with ±1 for the legs of each loop."""
        signs = np.where(self.forward, 1.0, -1.0)
        return scipy.sparse.csr_array((signs, self.leg, self.bounds), (self.number, legs))

    def only(self, kept: Flags) -> "Loops":
        steps = kept[self.owner]
        bounds = np.append(0, np.cumsum(np.diff(self.bounds)[kept]))
        return self.rearranged(bounds, steps)

    def rearranged(self, bounds: Indices, steps: Flags | Indices) -> "Loops":
        return Loops(
            bounds, self.leg[steps], self.forward[steps], self.start[steps], self.end[steps]
        )


def find_loops(first: Indices, second: Indices, is_fixed: Flags) -> Loops:
    """As many loops as there are redundant legs between these points.

    The points are taken breadth first, from the fixed ones. Each leg that joins two points that
    are connected closes a loop, with the path of fewest legs among those before it.
    """
    node = np.where(is_fixed, 0, 1 + np.arange(len(is_fixed)))
    ends = np.array([node[first], node[second]])
    rank = _breadth_first(*_adjacency(ends, len(node) + 1))[ends]
    order = np.lexsort([rank.min(axis=0), rank.max(axis=0)])
    earlier, later = np.sort(rank[:, order], axis=0)
    # The first leg that reaches a point connects it.
    closes = (np.diff(later, prepend=-1) == 0) | (earlier == later)
    ends = ends[:, order]
    lengths, steps = _walks(ends, np.flatnonzero(closes), *_adjacency(ends, len(node) + 1))
    bounds = np.append(0, np.cumsum(lengths))
    leg, forward = order[steps // 2], steps % 2 == 0
    start = np.where(forward, first[leg], second[leg])
    end = np.where(forward, second[leg], first[leg])
    return _from_fixed_points(Loops(bounds, leg, forward, start, end), is_fixed)


def _adjacency(ends: Indices, nodes: int) -> tuple[Indices, Indices, Indices]:
    """For each node its steps in the order of their legs, and where they lead.

    Step 2 k walks leg k forward, and step 2 k + 1 backward.
    """
    origins = ends.T.ravel()
    steps = np.argsort(origins, kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(origins, minlength=nodes)))
    return bounds, steps, origins[steps ^ 1]


def _from_fixed_points(loops: Loops, is_fixed: Flags) -> Loops:
    """The loops, each begun at its fixed point if it has one."""
    owner = loops.owner
    first = loops.bounds[:-1]
    shift = np.zeros(loops.number, int)
    at_fixed = np.flatnonzero(is_fixed[loops.start])
    shift[owner[at_fixed]] = at_fixed - first[owner[at_fixed]]
    within = np.arange(len(owner)) - first[owner]
    steps = first[owner] + (within + shift[owner]) % np.diff(loops.bounds)[owner]
    return loops.rearranged(loops.bounds, steps)


@kernel
def _breadth_first(bounds: Indices, steps: Indices, leads_to: Indices) -> Indices:
    """The place of each node in a search from node 0, and then from each that is still unseen."""
    rank = np.full(len(bounds) - 1, -1)
    queue = np.empty(len(rank), np.int64)
    count = 0
    for root in range(len(rank)):
        if rank[root] >= 0:
            continue
        head = count
        queue[count] = root
        rank[root] = count
        count += 1
        while head < count:
            for k in range(bounds[queue[head]], bounds[queue[head] + 1]):
                if rank[leads_to[k]] < 0:
                    queue[count] = leads_to[k]
                    rank[leads_to[k]] = count
                    count += 1
            head += 1
    return rank


@kernel
def _walks(
    ends: Indices, closing: Indices, bounds: Indices, steps: Indices, leads_to: Indices
) -> tuple[Indices, Indices]:
    """The length of the loop of each `closing` leg, and the steps of all those loops.

    The way back is sought from both ends of the leg, each time from the end that has had less work.
    So a point with very many legs, such as a GNSS base, is reached and not searched from.
    """
    nodes = len(bounds) - 1
    mark = np.full(nodes, -1)  # twice the leg whose search has seen the node, plus the side
    arrival = np.empty(nodes, np.int64)  # the step by which it was seen
    queues = np.empty((2, nodes), np.int64)
    heads = np.empty(2, np.int64)
    tails = np.empty(2, np.int64)
    work = np.empty(2, np.int64)
    lengths = np.empty(len(closing), np.int64)
    walked = np.empty(2 * nodes + 2, np.int64)
    count = 0
    for loop in range(len(closing)):
        leg = closing[loop]
        if count + nodes + 1 > len(walked):
            longer = np.empty(2 * len(walked), np.int64)
            for k in range(count):
                longer[k] = walked[k]
            walked = longer
        for side in range(2):
            queues[side, 0] = ends[side, leg]
            mark[ends[side, leg]] = 2 * leg + side
            heads[side] = 0
            tails[side] = 1
            work[side] = bounds[ends[side, leg] + 1] - bounds[ends[side, leg]]

        bridge = -1  # a step from what side 0 has seen to what side 1 has
        while bridge < 0 and ends[0, leg] != ends[1, leg]:
            side = 0 if work[0] <= work[1] else 1
            if heads[side] == tails[side]:
                side = 1 - side
            node = queues[side, heads[side]]
            heads[side] += 1
            for k in range(bounds[node], bounds[node + 1]):
                if steps[k] // 2 >= leg:
                    break
                other = leads_to[k]
                if mark[other] == 2 * leg + 1 - side:
                    bridge = steps[k] ^ side
                    break
                if mark[other] != 2 * leg + side:
                    mark[other] = 2 * leg + side
                    arrival[other] = steps[k]
                    queues[side, tails[side]] = other
                    tails[side] += 1
            if heads[side] < tails[side]:
                following = queues[side, heads[side]]
                work[side] += bounds[following + 1] - bounds[following]

        # The walk goes from the bridge to the leg's second end, back along the leg, and on to the
        # bridge again.
        begun = count
        if bridge >= 0:
            node = ends[1 - bridge % 2, bridge // 2]
            while node != ends[1, leg]:
                walked[count] = arrival[node] ^ 1
                node = ends[arrival[node] % 2, arrival[node] // 2]
                count += 1
        walked[count] = 2 * leg + 1
        count += 1
        if bridge >= 0:
            outward = count
            node = ends[bridge % 2, bridge // 2]
            while node != ends[0, leg]:
                walked[count] = arrival[node]
                node = ends[arrival[node] % 2, arrival[node] // 2]
                count += 1
            for k in range((count - outward) // 2):
                walked[outward + k], walked[count - 1 - k] = (
                    walked[count - 1 - k],
                    walked[outward + k],
                )
            walked[count] = bridge
            count += 1
        lengths[loop] = count - begun
    return lengths, walked[:count]
