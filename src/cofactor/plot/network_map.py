"""What the map of a network shows, apart from how it is drawn. North is at the top."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.units import Notation
from cofactor.network.model.frame import horizons
from cofactor.network.results.result import NetworkResult, layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.quality.regions import Region

_LINES_UP_TO = 100_000  # more would only fill the map with grey, and make it slow
_SIGHTS_UP_TO = 5 * _LINES_UP_TO  # more observations hardly have so few lines; none are sought
_NEIGHBOURS = 8  # among so many, nearly every point has one that goes before it
COMPASS = {"e": "east", "n": "north", "w": "west", "s": "south"}


class Sheet(NamedTuple):
    """How coordinates lie on the paper. Each pair is for the axis across it, and the one up it.

    Attributes
    ----------
    at : (n, 2) the points' coordinates on those axes, in the report's unit
    order : which of the horizontal axes they are
    senses : 1 if an axis grows to the right or upwards, and −1 if not
    turns : (n, 2, 2) with a CRS, the rotations from each point's horizon to the map
    """

    at: Floats
    order: list[int]
    senses: Floats
    labels: list[str]
    turns: Floats | None = None

    def turned(self, ellipses: Region) -> Region:
        """Ellipses about vectors at the points, as they lie on the map."""
        if self.turns is None:
            return ellipses
        centres = np.einsum("nij,nj->ni", self.turns, ellipses.center)
        axes = ellipses.axes @ self.turns.transpose(0, 2, 1)
        return dataclasses.replace(ellipses, center=centres, axes=axes)


class NetworkMap(NamedTuple):
    """Points are rows of `names`.

    Attributes
    ----------
    lines, suspects : (m, 2) the ends of the observed lines, and of the suspect sights. There are
        no `lines` (None) if they are too many to draw.
    adjusted, fixed, datum : the roles of the points' positions
    ellipses : one for each point, in metres
    ellipse_name : such as "95 % ellipse"
    """

    names: list[str]
    sheet: Sheet
    lines: Indices | None
    suspects: Indices
    adjusted: Flags
    fixed: Flags
    datum: Flags
    ellipses: Region
    ellipse_name: str
    notation: Notation

    @property
    def flagged(self) -> Flags:
        """The ends of the suspect sights."""
        return np.isin(np.arange(len(self.names)), self.suspects)

    def by_importance(self) -> Indices:
        """The points with a position, in the order in which they get room on a crowded map.

        The weakest point leads. Then come the fixed points, the ends of suspect sights and the
        datum points. Equals are shuffled, so that the first few are spread over the map.
        """
        count = len(self.names)
        weakest = np.arange(count) == np.argmax(self.ellipses.semi_axes[:, 0])
        shuffled = np.random.default_rng(0).permutation(count)
        order = np.lexsort((shuffled, ~self.datum, ~self.flagged, ~self.fixed, ~weakest))
        return order[np.isfinite(self.sheet.at[order]).all(axis=1)]


def network_map(tables: NetworkTables, confidence: float | None, notation: Notation) -> NetworkMap:
    """That of a result, with standard ellipses or with those of a `confidence`."""
    result = tables.result
    layout = layout_of(result)
    drawable = len(layout.rows) <= _SIGHTS_UP_TO and len(result.lines) <= _LINES_UP_TO
    sheet = sheet_of(result, np.arange(len(result.names)), result.coordinates, notation)
    return NetworkMap(
        names=result.names,
        sheet=sheet,
        lines=result.lines if drawable else None,
        suspects=suspect_sights(tables),
        adjusted=_in_plan(result.columns >= 0),
        fixed=_in_plan(result.fixed),
        datum=_in_plan(result.datum),
        ellipses=sheet.turned(result.ellipses(confidence=confidence)),
        ellipse_name="standard ellipse"
        if confidence is None
        else f"{100 * confidence:g} % ellipse",
        notation=notation,
    )


def _in_plan(marks: Flags) -> Flags:
    """The points of which x or y is marked (n, 3)."""
    return marks[:, 0] | marks[:, 1]


def sheet_of(
    result: NetworkResult, points: Indices, coordinates: Floats, notation: Notation
) -> Sheet:
    """That of these rows of a result, at these coordinates.

    A network that has no map of its own is shown on one about its middle.
    """
    layout = layout_of(result)
    frame = layout.frame
    unit = notation.length
    about_middle = [f"{way} of the middle ({unit.name})" for way in ("east", "north")]
    if frame.geocentric:
        middle = np.nanmean(coordinates, axis=0)
        (east_and_north,) = horizons(middle[None])
        at = (coordinates - middle) @ east_and_north.T / unit.size
        return Sheet(at, [0, 1], np.ones(2), about_middle)
    order = [0, 1] if frame.axes[0] in "ew" else [1, 0]
    senses = np.array([1.0 if frame.axes[k] in "en" else -1.0 for k in order])
    labels = [f"{notation.axes.names[k]}, {COMPASS[frame.axes[k]]} ({unit.name})" for k in order]
    if layout.earth is None or not frame.has_crs:
        return Sheet(coordinates[:, order] / unit.size, order, senses, labels)
    on_map, turns = layout.earth.positions(result.x).on_map(points)
    labels = labels if layout.earth.has_grid else about_middle
    return Sheet(on_map[:, order] / unit.size, order, senses, labels, turns)


def clearances(at: Floats) -> Floats:
    """For each of the places (n, 2), at most its distance from the nearest one before it.

    The distance is the larger of those in x and in y. So if a box of side s is drawn at each place
    with a clearance of s or more, no two boxes overlap.
    """
    found = np.full(len(at), np.inf)
    start = 1
    while start < len(at):  # Half of each tree's places, or more, go before the ones looked up.
        stop = min(2 * start, len(at))
        tree = scipy.spatial.KDTree(at[:stop])
        distances, neighbours = tree.query(at[start:stop], min(_NEIGHBOURS, stop), p=np.inf)
        is_before = neighbours < np.arange(start, stop)[:, None]
        found[start:stop] = np.where(is_before, distances, distances[:, -1:]).min(axis=1)
        start = stop
    return found


def suspect_sights(tables: NetworkTables) -> Indices:
    """(m, 2) their ends. An angle has two sights, and an observed coordinate one of no length."""
    layout = layout_of(tables.result)
    suspect = tables.suspects.outliers
    stations, targets, backsights = (layout.renumbered[end[suspect]] for end in layout.rows.ends)
    to_targets = np.c_[stations, np.where(targets >= 0, targets, stations)]
    to_backsights = np.c_[stations, backsights][backsights >= 0]
    return np.r_[to_targets, to_backsights]
