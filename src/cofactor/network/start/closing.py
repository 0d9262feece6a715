"""The misclosure of a long traverse, spread over its legs as by Bowditch's rule.

Points that are placed one after another leave all of it in the leg where they meet. After thousands
of legs that is many times the leg's length, and no linearisation holds there.
"""

import numpy as np

from cofactor.arrays import Indices
from cofactor.engine.linear.step import Step
from cofactor.linalg.matrices import assemble
from cofactor.network.start.links import OFFSET, RANGE, RAY, Complex, Links
from cofactor.stochastic import Diagonal

_TORN_FROM = 0.5  # of a leg's length; a smaller misclosure leaves its direction about right
_LOOSE_VARIANCE = 1e6  # of a link with no vector of its own, which only carries its points along


def is_torn(links: Links, values: Complex, conflicts: Indices) -> bool:
    """Whether one of the conflicts is a length that is far from that between its ends' places."""
    ranges = conflicts[links.form[conflicts] == RANGE]
    lengths = np.abs(values[links.b[ranges]] - values[links.a[ranges]])
    measured = links.value[ranges].real
    return bool((np.abs(lengths - measured) > _TORN_FROM * measured).any())


def closed(links: Links, values: Complex, given: Complex, conflicts: Indices) -> Complex:
    """The values of all nodes, with the points moved so that the legs fit their vectors best.

    A leg's vector is its length along its ray. The points that were `given` stay. The rest is two
    levelling networks, in the real and the imaginary part.
    """
    values = _oriented_without(links, values, conflicts)
    lengths = np.full(links.nodes, np.nan)
    lengths[links.line[links.form == RANGE]] = links.value[links.form == RANGE].real
    factors = np.select([links.form == RAY, links.form == OFFSET], [lengths[links.line], 1], np.nan)
    vectors = factors * links.value * values[links.group]
    misclosures = vectors - (values[links.b] - values[links.a])
    is_leg = ~np.isnan(misclosures)

    free = np.isnan(given) & ~np.isnan(values[: links.north])
    rows = np.arange(len(links.a))
    ones = np.ones(len(rows))
    A = assemble([(rows, links.b, ones), (rows, links.a, -ones)], (len(rows), links.north))[:, free]
    l = np.where(is_leg, misclosures, 0.0)
    solution = Step()(A, l.real, Diagonal(np.where(is_leg, 1.0, _LOOSE_VARIANCE)))
    values[np.flatnonzero(free)] += solution.x + 1j * solution.estimate(l.imag)
    return values


def _oriented_without(links: Links, values: Complex, conflicts: Indices) -> Complex:
    """A copy of the values, in which no set has its orientation from a line with a conflict.

    A set that has no other line gets NaN. Its legs then rest on the rays from their far ends.
    """
    is_ray = (links.form == RAY) & (links.group != links.north)
    is_suspect = np.isin(links.line, links.line[conflicts])
    suspect_sets = links.group[is_ray & is_suspect]
    orientations = (values[links.b] - values[links.a]) * links.value.conj()
    sound = is_ray & ~is_suspect & np.isin(links.group, suspect_sets) & (np.abs(orientations) > 0)
    oriented = values.copy()
    oriented[suspect_sets] = np.nan
    oriented[links.group[sound]] = orientations[sound] / np.abs(orientations[sound])
    return oriented
