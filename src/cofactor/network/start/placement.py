"""The value of one node, from the nodes of its frame that are known.

A point lies where its loci meet. An orientation, or the scale, is voted on by its links between
known points. Either comes with a grade, and with its *support*: the links that agree with it.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import inline, routine
from cofactor.network.start.links import OFFSET, RANGE, RAY, Complex, Links
from cofactor.network.start.loci import (
    ARC,
    CHECKED,
    CIRCLE,
    DISPUTED,
    HALF_LINE,
    OPEN,
    STRAIGHT,
    UNCHECKED,
    Estimate,
    Locus,
    locate,
    residual,
    unit,
)

# Trying all crossings of n loci against all loci takes n³ steps, and all votes against all n². A
# dozen candidates keep that cheap, and still outvote several blunders.
_LOCI_UP_TO = 12
_CANDIDATE_VOTES_UP_TO = 12

# Repeats of one sight cross nowhere. Two check each other; more would crowd out the other loci.
_REPEATS_UP_TO = 2

# From this many rays, the last and the first give an arc too. With that ring closed, the other rays
# stay connected if one is wrong. Of three rays, the two others would not fix the point anyway.
_RING_FROM = 4

# The relative tolerance of a distance taken from the main frame, like that of a measured one.
_MAIN_DISTANCE_TOLERANCE = 0.01

# Between equal numbers of votes, the longer sights win. A vote gains up to this share, far too
# little to outweigh another vote, and half of it at the length of an ordinary sight.
_LENGTH_BONUS = 1e-3
_ORDINARY_SIGHT = 100.0

# A measured heading has the weight of a sight a thousand times as long, and so decides the mean.
_HEADING_WEIGHT = 1000.0**2


class Workspace(NamedTuple):
    """A frame while it grows.

    Attributes
    ----------
    values : (nodes,) NaN where a node is not placed
    main : for a local frame, the values of the main one; for the main frame, empty
    blame : (links,) how much each link was involved in the conflicts of earlier attempts
    stamp : (nodes,) counts up when a node joins the queue and when it leaves, so it is odd between
    """

    values: Complex
    main: Complex
    blame: Floats
    stamp: Indices


@inline
def known(value: complex) -> bool:
    """Whether a node with this value is placed."""
    return not np.isnan(value.real)


@inline
def line_sign(links: Links, link: int) -> float:
    """1 if the link runs along the heading of its line, and −1 if against it."""
    return 1.0 if links.a[link] < links.b[link] else -1.0


@routine
def place_point(
    links: Links, frame: Workspace, point: int, anchor: int, flip: bool, support: list[int]
) -> Estimate:
    """Locate a point, and append the links of the loci that it meets to `support`.

    `anchor` is a point that a local frame shares with the main one, or −1. If the main frame knows
    this point too, their distance there can stand in for a missing second locus.
    """
    loci = _loci_of(links, frame.values, point)
    if len(loci) == 1 and anchor >= 0:
        radius = abs(frame.main[point] - frame.main[anchor]) * frame.values[links.scale].real
        if not np.isnan(radius):
            centre = frame.values[anchor]
            tolerance = _MAIN_DISTANCE_TOLERANCE * radius
            _add(loci, Locus(CIRCLE, centre, 0j, 0j, radius, tolerance, 1.0, loci[0].links))
    if len(loci) < 2:
        return Estimate(0j, OPEN)

    # Move the origin near the point, and trust a locus less the more its links were blamed.
    origin = loci[0].p
    for k in range(len(loci)):
        form, p, q, w, radius, tolerance, _, (first, second) = loci[k]
        if form == ARC:
            q -= origin
        weight = 1 / (1 + frame.blame[first] + frame.blame[second])
        loci[k] = Locus(form, p - origin, q, w, radius, tolerance, weight, (first, second))

    z, grade = locate(loci, flip)
    for locus in loci:
        r, _ = residual(locus, z)
        if abs(r) <= 1:
            for link in locus.links:
                support.append(link)
    return Estimate(origin + z, grade)


@routine
def _loci_of(links: Links, values: Complex, point: int) -> list[Locus]:
    """The loci that the placed nodes give a point, all with the weight 1.

    The point's links are taken a group at a time. If the group's node is known, each link gives
    loci by itself. Of rays with an unknown orientation, only the angles between them are of use.
    """
    loci = [Locus(0, 0j, 0j, 0j, 0.0, 0.0, 0.0, (0, 0))]  # tells Numba the type
    loci.clear()
    start = links.starts[point]
    end = links.starts[point + 1]
    while start < end:
        group = links.group[links.incident[start]]
        stop = start + 1
        while stop < end and links.group[links.incident[stop]] == group:
            stop += 1
        members = links.incident[start:stop]
        if known(values[group]):
            _add_direct_loci(links, values, point, members, loci)
        elif links.north < group < links.scale:
            _add_resection_arcs(links, values, point, members, loci)
        start = stop
    return loci


@routine
def _add_direct_loci(
    links: Links, values: Complex, point: int, members: Indices, loci: list[Locus]
) -> None:
    """Add the loci of links whose group is known, and whose other end p is placed.

    A ray gives a half-line from p, and a range a circle about p. An offset gives the place itself,
    as one line along each axis.
    """
    scale = values[links.scale].real
    for link in members:
        outward = links.a[link] == point
        p = values[links.b[link] if outward else links.a[link]]
        if not known(p):
            continue
        from_p = links.value[link] * values[links.group[link]] * (-1.0 if outward else 1.0)
        tolerance = links.tolerance[link]
        source = link, link
        if links.form[link] == RAY:
            _add(loci, Locus(HALF_LINE, p, 0j, from_p, 0.0, tolerance, 1.0, source))
        elif links.form[link] == RANGE:
            _add(loci, Locus(CIRCLE, p, 0j, 0j, abs(from_p), tolerance * scale, 1.0, source))
        elif links.form[link] == OFFSET and known(from_p * scale):
            place = p + from_p * scale
            for normal in (1 + 0j, 1j):
                _add(loci, Locus(STRAIGHT, place, 0j, normal, 0.0, tolerance * scale, 1.0, source))


@routine
def _add_resection_arcs(
    links: Links, values: Complex, point: int, members: Indices, loci: list[Locus]
) -> None:
    """Add an arc for each two successive rays of one set, from the point to placed targets."""
    first = -1
    previous = -1
    count = 0
    for ray in members:
        if links.a[ray] != point or not known(values[links.b[ray]]):
            continue
        if count == 0:
            first = ray
        elif links.b[ray] == links.b[previous]:
            continue
        else:
            _add_arc(links, values, previous, ray, loci)
        previous = ray
        count += 1
    if count >= _RING_FROM:
        _add_arc(links, values, previous, first, loci)


@routine
def _add_arc(links: Links, values: Complex, first: int, second: int, loci: list[Locus]) -> None:
    """Add the arc from which the targets of two rays are seen at the angle between those rays."""
    p = values[links.b[first]]
    q = values[links.b[second]]
    if p != q:
        turn = links.value[second] * links.value[first].conjugate()
        _add(loci, Locus(ARC, p, q, turn, 0.0, links.tolerance[first], 1.0, (first, second)))


@routine
def _add(loci: list[Locus], locus: Locus) -> None:
    """Append a locus if there is room, unless it repeats others of its form about its point p."""
    repeats = 0
    if locus.form != STRAIGHT:
        for other in loci:
            repeats += other.form == locus.form and other.p == locus.p
    if len(loci) < _LOCI_UP_TO and repeats < _REPEATS_UP_TO:
        loci.append(locus)


@routine
def place_group(links: Links, frame: Workspace, node: int, support: list[int]) -> Estimate:
    """Find an orientation or the scale, and append the links that agree to the empty `support`.

    The value is the mean of the votes that agree with the winning one, weighted by their sights'
    squared lengths. Where another set has measured the heading of a ray's line, the vote is taken
    from that. The errors of coordinates would otherwise pass into orientations, and from there,
    enlarged, into the next coordinates.
    """
    values = frame.values
    voters = [0][:0]  # an empty list whose type Numba can tell
    for link in links.incident[links.starts[node] : links.starts[node + 1]]:
        if np.isfinite(abs(_vote(links, values, link))):
            voters.append(link)
    winner = _winning_vote(links, frame, voters)

    weighted_votes = 0j
    weights = 0.0
    for link in voters:
        vote = _vote(links, values, link)
        if not _agrees(links, link, vote, winner):
            continue
        weight = abs(values[links.b[link]] - values[links.a[link]]) ** 2
        heading = values[links.line[link]] * line_sign(links, link)
        measured = heading * links.value[link].conjugate()
        if links.form[link] == RAY and _agrees(links, link, measured, winner):
            vote = measured
            weight *= _HEADING_WEIGHT
        weighted_votes += weight * vote
        weights += weight
        support.append(link)
    if not weights > 0:
        return Estimate(0j, OPEN)

    value = weighted_votes * (1.0 / weights) if node == links.scale else unit(weighted_votes)
    if len(support) > 1 and 2 * len(support) > len(voters):
        return Estimate(value, CHECKED)
    return Estimate(value, DISPUTED if len(support) < len(voters) else UNCHECKED)


@routine
def _winning_vote(links: Links, frame: Workspace, voters: list[int]) -> complex:
    """The vote that most others agree with, where a link counts as 1 / (1 + blame); 0 if none."""
    values = frame.values
    winner = 0j
    most = 0.0
    for proposer in voters[:_CANDIDATE_VOTES_UP_TO]:
        candidate = _vote(links, values, proposer)
        tally = 0.0
        for link in voters:
            if _agrees(links, link, _vote(links, values, link), candidate):
                length = abs(values[links.b[link]] - values[links.a[link]])
                bonus = _LENGTH_BONUS * length / (length + _ORDINARY_SIGHT)
                tally += (1 + bonus) / (1 + frame.blame[link])
        if tally > most:
            winner = candidate
            most = tally
    return winner


@inline
def _vote(links: Links, values: Complex, link: int) -> complex:
    """The value of its group that would make a link fit exactly, or NaN.

    It is (b − a) / (|b − a| · value) for a ray, and |b − a| / value for a range. Offsets have none.
    """
    sight = values[links.b[link]] - values[links.a[link]]
    if links.form[link] == RAY:
        return unit(sight) * links.value[link].conjugate()
    if links.form[link] == RANGE:
        return abs(sight) / links.value[link].real + 0j
    return complex(np.nan)


@inline
def _agrees(links: Links, link: int, vote: complex, value: complex) -> bool:
    """Whether a link that votes so is within its tolerance if its group has this value.

    The relative difference is an angle for a ray. For a range, the length turns it into metres.
    """
    length = links.value[link].real if links.form[link] == RANGE else 1.0
    return abs(vote - value) * length <= links.tolerance[link] * abs(value)
