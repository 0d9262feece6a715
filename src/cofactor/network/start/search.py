"""Starting coordinates that one blunder does not wreck.

A blunder that places a point unchecked carries everything after it along, and many good links then
conflict. The links that those rest on are blamed, and the next attempt avoids them where it can.
The blunder is blamed every time, so it soon becomes the last choice, and the only conflict.
"""

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES
from cofactor.network.start.frames import Growth
from cofactor.network.start.growth import causes, conflicts
from cofactor.network.start.links import Complex, Links, height_links, plane_links

_PATIENCE = 6  # attempts in a row that are no better
_ATTEMPTS = 30


def starting_coordinates(
    rows: ObservationTable, frame: Frame, given: Floats, needed: Flags
) -> Floats:
    """A copy of `given` with the `needed` coordinates filled in, or left NaN where that fails."""
    coordinates = given.copy()
    for axis, name in enumerate("xyz"):
        observed = np.flatnonzero(rows.kind == CODES[name])[::-1]
        observed = observed[np.isnan(given[rows.station[observed], axis])]
        coordinates[rows.station[observed], axis] = rows.value[observed]
    lacking = np.inf
    while 0 < (count := int((needed & np.isnan(coordinates)).sum())) < lacking:
        lacking, (x, y, z) = count, coordinates.T
        if (needed[:, :2] & np.isnan(coordinates[:, :2])).any():
            found = _best(plane_links(rows, frame, coordinates), x + 1j * y)
            x[:], y[:] = np.where(np.isnan(found), coordinates.T[:2], [found.real, found.imag])
        if (needed[:, 2] & np.isnan(z)).any():
            z[:] = _best(height_links(rows, coordinates), z + 0j).real
    return coordinates


def _best(links: Links, given: Complex) -> Complex:
    blame, rng = np.zeros(len(links.a)), np.random.default_rng(0)
    least, best, since = (np.inf, np.inf), given, 0
    for attempt in range(_ATTEMPTS):
        growth = Growth(links, given, blame, flip=attempt % 2 == 1)
        places, missed = growth.at[: links.north], conflicts(links, growth.at)
        faults = int(np.isnan(places).sum()), len(np.unique(links.row[missed]))
        since += 1
        if faults < least:
            least, best, since = faults, places, 0
        computed = np.isnan(given[links.a[missed]] + given[links.b[missed]])
        if since == _PATIENCE or not computed.any() or (least[1] <= 1 and not least[0]):
            break
        counts = causes(links, growth.log, rng.permutation(missed)[:64])
        blame += counts / counts.max() * rng.uniform(1, 1.1, len(blame))
    return best
