"""Places the nodes of a frame one after another, those first that redundancy checks.

Each node is looked at once for each neighbour that is placed before it, so the time is nearly
linear in the links.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.network.start import loci as L
from cofactor.network.start.links import OFFSET, RANGE, RAY, Complex, Links
from cofactor.network.start.loci import locate, miss, turn, unit

ENOUGH_COMMON = 4  # points that a local frame shares with the main one

_LOCI_UP_TO = 12
_VOTERS_UP_TO = 12
_HEADING_WEIGHT = 1e6


class Canvas(NamedTuple):
    """A frame, and the room that growth needs.

    Attributes
    ----------
    at : the value of each node
    main : that in the main frame, for a local one; otherwise empty
    blame : for each link, how often it has been among the causes of a conflict
    stamp : for each node, a count that is odd while it waits to be looked at
    """

    at: Complex
    main: Complex
    blame: Floats
    stamp: Indices


@inline
def _known(z: complex) -> bool:
    return not np.isnan(z.real)


@routine
def _add(loci: Complex, sources: Indices, count: int, locus: Any, links: tuple[int, int]) -> int:
    """Append a locus, unless it repeats two others."""
    alike = 0
    for k in range(count):
        alike += loci[k, L.FORM] == locus[0] and loci[k, L.P] == locus[1]
    if count == _LOCI_UP_TO or (alike >= 2 and locus[0] != L.STRAIGHT):
        return count
    for k in range(5):
        loci[count, k] = locus[k]
    sources[count, 0], sources[count, 1] = links
    return count + 1


@routine
def _gather(links: Links, at: Complex, point: int, loci: Complex, sources: Indices) -> int:
    """The loci that the placed nodes give a point."""
    count, scale, first, last, seen = 0, at[links.scale].real, -1, -1, 0
    stop = links.starts[point + 1]
    for k in range(links.starts[point], stop):
        i = links.incident[k]
        outward = links.a[i] == point
        p, group = at[links.b[i] if outward else links.a[i]], at[links.group[i]]
        value, tolerance = links.value[i] * group * (1 - 2 * outward), links.tolerance[i] + 0j
        partner = -1
        if not _known(p):
            pass
        elif _known(group) and links.form[i] == RAY:
            count = _add(loci, sources, count, (L.HALF_LINE + 0j, p, 0j, value, tolerance), (i, i))
        elif _known(group) and links.form[i] == RANGE:
            circle = L.CIRCLE + 0j, p, abs(value) + 0j, 0j, tolerance * scale
            count = _add(loci, sources, count, circle, (i, i))
        elif links.form[i] == OFFSET and _known(value * scale):
            for w in (1 + 0j, 1j):
                straight = L.STRAIGHT + 0j, p + value * scale, 0j, w, tolerance * scale
                count = _add(loci, sources, count, straight, (i, i))
        elif links.form[i] == RAY and links.group[i] != links.north and outward:
            repeated = last >= 0 and links.b[last] == links.b[i]
            if not repeated:
                partner, last, seen = last, i, seen + 1
                first = i if first < 0 else first
        if partner >= 0:
            count = _add_arc(links, at, partner, i, loci, sources, count)
        if k + 1 == stop or links.group[links.incident[k + 1]] != links.group[i]:
            if seen > 3:  # closing the ring keeps the other rays together if one is wrong
                count = _add_arc(links, at, last, first, loci, sources, count)
            first, last, seen = -1, -1, 0
    return count


@routine
def _add_arc(
    links: Links, at: Complex, i: int, j: int, loci: Complex, sources: Indices, count: int
) -> int:
    p, q, w = at[links.b[i]], at[links.b[j]], links.value[j] * links.value[i].conjugate()
    arc = L.ARC + 0j, p, q, w, links.tolerance[i] + 0j
    return _add(loci, sources, count, arc, (i, j)) if p != q else count


@routine
def _place_point(
    links: Links, canvas: Canvas, point: int, common: int, flip: bool, support: list[int]
) -> tuple[complex, int]:
    at = canvas.at
    loci, sources = np.empty((_LOCI_UP_TO, 6), np.complex128), np.empty((_LOCI_UP_TO, 2), np.int64)
    count = _gather(links, at, point, loci, sources)
    if count == 1 and common >= 0:  # its distance from another point of the main frame is known
        radius = abs(canvas.main[point] - canvas.main[common]) * at[links.scale]
        if _known(radius):
            circle = L.CIRCLE + 0j, at[common], radius, 0j, 0.01 * radius
            count = _add(loci, sources, count, circle, (sources[0, 0], sources[0, 1]))
    if count < 2:
        return 0j, L.OPEN
    origin = loci[0, L.P]
    for k in range(count):
        loci[k, L.P] -= origin
        loci[k, L.Q] -= origin * (loci[k, L.FORM] == L.ARC)
        loci[k, L.WEIGHT] = 1 / (1 + canvas.blame[sources[k, 0]] + canvas.blame[sources[k, 1]])
    z, grade = locate(loci[:count], flip)
    for k in range(count):
        if abs(miss(loci[k], z)[0]) <= 1:
            support.append(sources[k, 0])
            support.append(sources[k, 1])
    return origin + z, grade


@inline
def _vote(links: Links, at: Complex, i: int) -> complex:
    """The value of its group that would make a link fit."""
    sight = at[links.b[i]] - at[links.a[i]]
    if links.form[i] == RAY:
        return unit(sight) * links.value[i].conjugate()
    return abs(sight) / links.value[i].real + 0j if links.form[i] == RANGE else complex(np.nan)


@inline
def _agrees(links: Links, i: int, vote: complex, value: complex) -> bool:
    reach = links.value[i].real if links.form[i] == RANGE else 1.0
    return abs(vote - value) * reach <= links.tolerance[i] * abs(value)


@routine
def _place_group(
    links: Links, canvas: Canvas, node: int, support: list[int]
) -> tuple[complex, int]:
    """An orientation, or the scale, by the vote of its links between placed points.

    A heading that another set has measured counts far more than one from coordinates, whose errors
    would otherwise feed on themselves.
    """
    at, members = canvas.at, links.incident[links.starts[node] : links.starts[node + 1]]
    voters = [i for i in members if np.isfinite(abs(_vote(links, at, i)))]
    best, most = 0j, 0.0
    for i in voters[:_VOTERS_UP_TO]:
        value, weight = _vote(links, at, i), 0.0
        for j in voters:
            if _agrees(links, j, _vote(links, at, j), value):
                length = abs(at[links.b[j]] - at[links.a[j]])
                weight += (1 + 1e-3 * length / (length + 100)) / (1 + canvas.blame[j])
        if weight > most:
            best, most = value, weight
    total, weights = 0j, 0.0
    for j in voters:
        vote, weight = _vote(links, at, j), abs(at[links.b[j]] - at[links.a[j]]) ** 2
        if _agrees(links, j, vote, best):
            measured = at[links.line[j]] * _sign(links, j) * links.value[j].conjugate()
            if links.form[j] == RAY and _agrees(links, j, measured, best):
                vote, weight = measured, weight * _HEADING_WEIGHT
            total, weights = total + weight * vote, weights + weight
            support.append(j)
    if not weights > 0:
        return 0j, L.OPEN
    value = total * (1.0 / weights) if node == links.scale else unit(total)
    if len(support) > 1 and 2 * len(support) > len(voters):
        return value, L.CHECKED
    return value, L.DISPUTED if len(support) < len(voters) else L.UNCHECKED


@inline
def _sign(links: Links, i: int) -> float:
    return 1.0 if links.a[i] < links.b[i] else -1.0


@routine
def _wake(links: Links, canvas: Canvas, node: int, waiting: list[int], placed: list[int]) -> None:
    """Queue the nodes that this one may have made placeable, and note the headings it gives."""
    at, stamp = canvas.at, canvas.stamp
    for i in links.incident[links.starts[node] : links.starts[node + 1]]:
        a, b, group, line = links.a[i], links.b[i], links.group[i], links.line[i]
        if node == group and links.form[i] == RAY and not _known(at[line]):
            at[line] = at[group] * links.value[i] * _sign(links, i)
            placed.append(line)
        if _known(at[a]) or _known(at[b]):
            other = b if not _known(at[b]) else a if not _known(at[a]) else group
            if not _known(at[other]) and stamp[other] % 2 == 0:
                stamp[other] += 1
                waiting.append(other)


@kernel
def grow(links: Links, canvas: Canvas, seeds: Indices, flip: bool) -> tuple[Indices, Indices, bool]:
    """Place all that the `seeds` lead to; in a local frame, until it has enough common points.

    Return the nodes placed; pairs of a node and a link that it rests on, in order; and whether the
    frame might as well be its mirror image.
    """
    at, stamp, local = canvas.at, canvas.stamp, len(canvas.main) > 0
    waiting, placed, log, support = [0][:0], [0][:0], [0][:0], [0][:0]
    heap = [(0.0, 0, 0, 0)][:0]
    head, points, commons, common, mirror, clock = 0, 0, 0, -1, False, 0
    fresh = [seed for seed in seeds]  # noqa: C416 (Numba's list() takes no array)
    while True:
        for node in fresh:
            _wake(links, canvas, node, waiting, placed)
            points += node < links.north
            if local and node < links.north and _known(canvas.main[node]):
                commons, common = commons + 1, node if common < 0 else common
        fresh.clear()
        if commons >= ENOUGH_COMMON or not (head < len(waiting) or len(heap)):
            break
        forced = head == len(waiting)
        if forced:
            _, _, node, version = heapq.heappop(heap)
            if version != stamp[node] or _known(at[node]):
                continue
        else:
            node, head = waiting[head], head + 1
            stamp[node] += 1
        support.clear()
        if node < links.north:
            value, grade = _place_point(links, canvas, node, common, flip, support)
        else:
            value, grade = _place_group(links, canvas, node, support)
        if grade == L.OPEN or (grade == L.AMBIGUOUS and not (local and points == 2)):
            continue
        if grade == L.CHECKED or forced:
            at[node], mirror = value, mirror or grade == L.AMBIGUOUS
            placed.append(node)
            fresh.append(node)
            for i in support:
                log.append(node)
                log.append(i)
        else:
            cost, clock = 0.0, clock + 1
            for i in support:
                cost = max(cost, canvas.blame[i])
            cost += 1e9 if grade == L.AMBIGUOUS else 0.2 * grade
            heapq.heappush(heap, (cost, clock, node, stamp[node]))
    for node in waiting[head:]:
        stamp[node] += 1
    return np.array(placed), np.array(log).reshape(-1, 2), mirror


@kernel
def conflicts(links: Links, at: Complex) -> Indices:
    """The links that miss their placed nodes by more than the tolerance."""
    found = [0][:0]
    for i in range(len(links.a)):
        sight, expected = at[links.b[i]] - at[links.a[i]], links.value[i] * at[links.group[i]]
        if links.form[i] == RAY:
            off = turn(sight * expected.conjugate())
        else:
            off = abs(sight) - expected.real if links.form[i] == RANGE else abs(sight - expected)
        if abs(off) > links.tolerance[i]:
            found.append(i)
    return np.array(found)


@kernel
def causes(links: Links, log: Indices, missed: Indices) -> Floats:
    """For each link, how many of the `missed` ones, at most 64, rest on it or are it."""
    by_link, by_node = np.zeros(len(links.a), np.uint64), np.zeros(links.scale + 1, np.uint64)
    for k in range(len(missed) + len(log)):
        if k < len(missed):
            i, bits = missed[k], np.uint64(1) << np.uint64(k)
        else:
            node, i = log[len(missed) - 1 - k]
            bits = by_node[node]
        by_link[i] |= bits
        for node in (links.a[i], links.b[i], links.group[i]):
            by_node[node] |= bits
    counts = np.zeros(len(by_link))
    for i, bits in enumerate(by_link):
        while bits:
            counts[i] += 1
            bits &= bits - np.uint64(1)
    return counts
