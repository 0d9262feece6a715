"""Starting coordinates that one blunder does not wreck.

A blunder that places a point unchecked carries everything after it along, and many good links then
conflict. The links that those rest on are blamed, and the next attempt avoids them where it can.
The blunder is blamed every time, so it soon becomes the last choice, and the only conflict.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES
from cofactor.network.start.closing import closed, is_torn
from cofactor.network.start.frames import Attempt
from cofactor.network.start.links import RANGE, RAY, Complex, Links, height_links, plane_links
from cofactor.network.start.loci import phase

# Several blunders, or points that cannot be placed, leave faults in every attempt. These limits
# trade the time that is then spent in vain against the chance of a better start.
_PATIENCE = 6  # attempts in a row that are no better
_ATTEMPTS = 30

_TRACED_CONFLICTS = 64  # one for each bit of the masks in `_involvement`

# Blame is raised at random by up to this factor. Links in one chain are blamed alike, and without
# it the attempts would never try them in another order.
_BLAME_JITTER = 1.1


class _Faults(NamedTuple):
    """What is wrong with an attempt. Attempts are ranked by these counts, in this order."""

    unplaced_points: int
    conflicting_observations: int


def starting_coordinates(
    rows: ObservationTable, frame: Frame, given: Floats, needed: Flags
) -> Floats:
    """A copy of `given` (n, 3) with the `needed` coordinates filled in, or NaN where that fails.

    Heights reduce slope distances, and positions turn zenith angles into height differences. So
    the two are sought in turn, as long as that places more.
    """
    coordinates = with_observed_coordinates(rows, given)
    x, y, z = coordinates.T  # views
    lacking = np.count_nonzero(needed & np.isnan(coordinates))
    while lacking:
        if (needed[:, :2] & np.isnan(coordinates[:, :2])).any():
            positions = _best_places(plane_links(rows, frame, coordinates), x + 1j * y)
            found = ~np.isnan(positions)
            x[found] = positions.real[found]
            y[found] = positions.imag[found]
        if (needed[:, 2] & np.isnan(z)).any():
            z[:] = _best_places(height_links(rows, coordinates), z + 0j).real
        still_lacking = np.count_nonzero(needed & np.isnan(coordinates))
        if still_lacking >= lacking:
            break
        lacking = still_lacking
    return coordinates


def with_observed_coordinates(rows: ObservationTable, given: Floats) -> Floats:
    """A copy of `given` in which a missing coordinate takes its first direct observation."""
    coordinates = given.copy()
    for axis, name in enumerate("xyz"):
        observed = np.flatnonzero(rows.kind == CODES[name])[::-1]  # The last one written stays.
        observed = observed[np.isnan(given[rows.station[observed], axis])]
        coordinates[rows.station[observed], axis] = rows.value[observed]
    return coordinates


def _best_places(links: Links, given: Complex) -> Complex:
    """The places of all points in the attempt with the fewest faults."""
    rng = np.random.default_rng(0)
    blame = np.zeros(len(links.a))
    best = given
    fewest: _Faults | None = None
    last_improvement = 0
    for number in range(_ATTEMPTS):
        attempt = Attempt(links, given, blame, flip=number % 2 == 1)
        places = attempt.values[: links.north]
        conflicts = _conflicts(links, attempt.values)
        faults = _Faults(int(np.isnan(places).sum()), len(np.unique(links.row[conflicts])))
        if fewest is None or faults < fewest:
            best = attempt.values
            fewest = faults
            last_improvement = number

        # A single conflict is the blunder itself, and no attempt mends one between given points.
        solved = fewest.unplaced_points == 0 and fewest.conflicting_observations <= 1
        mendable = np.isnan(given[links.a[conflicts]] + given[links.b[conflicts]]).any()
        if solved or not mendable or number - last_improvement == _PATIENCE:
            break
        counts = _involvement(links, attempt.log, rng.permutation(conflicts)[:_TRACED_CONFLICTS])
        blame += counts / counts.max() * rng.uniform(1, _BLAME_JITTER, len(blame))
    conflicts = _conflicts(links, best)
    if not solved and mendable and is_torn(links, best, conflicts):
        spread = closed(links, best, given, conflicts)
        if not len(_conflicts(links, spread)):  # otherwise it would only smear a blunder
            best = spread
    return best[: links.north]


@kernel
def _conflicts(links: Links, values: Complex) -> Indices:
    """The links whose misclosure in the main frame exceeds their tolerance.

    With e = value · group, the misclosure is arg((b − a) ē) for a ray, |b − a| − e for a range, and
    |b − a − e| for an offset. With an unplaced node it is NaN, which is no conflict.
    """
    found = [0][:0]  # an empty list whose type Numba can tell
    for link in range(len(links.a)):
        sight = values[links.b[link]] - values[links.a[link]]
        expected = links.value[link] * values[links.group[link]]
        if links.form[link] == RAY:
            misclosure = phase(sight * expected.conjugate())
        elif links.form[link] == RANGE:
            misclosure = abs(sight) - expected.real
        else:
            misclosure = abs(sight - expected)
        if abs(misclosure) > links.tolerance[link]:
            found.append(link)
    return np.array(found)


@kernel
def _involvement(links: Links, log: Indices, conflicts: Indices) -> Floats:
    """For each link, the number of the `conflicts`, at most 64, that rest on it or are it.

    A link rests on its ends and its group, and a node on the links that the (k, 2) `log` pairs it
    with. Each conflict has one bit of a mask. Going through the log backwards passes the masks from
    each node to all that was placed before it, so one sweep traces all conflicts.
    """
    one = np.uint64(1)
    link_masks = np.zeros(len(links.a), np.uint64)
    node_masks = np.zeros(links.scale + 1, np.uint64)
    for k in range(len(conflicts)):
        link = conflicts[k]
        mask = one << np.uint64(k)
        link_masks[link] |= mask
        for node in (links.a[link], links.b[link], links.group[link]):
            node_masks[node] |= mask
    for k in range(len(log) - 1, -1, -1):
        placed, link = log[k]
        mask = node_masks[placed]
        link_masks[link] |= mask
        for node in (links.a[link], links.b[link], links.group[link]):
            node_masks[node] |= mask

    counts = np.zeros(len(link_masks))
    for link, mask in enumerate(link_masks):
        while mask:
            counts[link] += 1
            mask &= mask - one  # clears the lowest bit that is set
    return counts
