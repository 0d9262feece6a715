"""Grows the main frame, and where that gets stuck, local frames that are then fitted to it.

A local frame starts from one link, with its first end at the origin and its second on the real
axis, or at its offset. It is related to the main frame by a similarity z ↦ t + m z, which the
points that both have placed determine.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.network.start.growth import grow
from cofactor.network.start.links import OFFSET, RANGE, RAY, Complex, Links
from cofactor.network.start.loci import WORSE_COST_FROM
from cofactor.network.start.placement import Workspace

# The tolerance of a fitted frame, as a share of the common points' spread and of the scale. Each of
# the two frames may be off by the 1 % that a link tolerates.
_FIT_TOLERANCE = 0.02

# Costs of a frame and its mirror image that differ by less than this, a hundredth of the tolerance
# squared, do not tell them apart. That happens where the common points are in line.
_COST_MARGIN = 1e-4

# The length given to a seed that is a ray. Any would do, but the limits in metres of `loci.py`
# and `placement.py` suit that of an ordinary sight.
_RAY_SEED_LENGTH = 100.0


class _LocalFrame(NamedTuple):
    """A grown local frame.

    Attributes
    ----------
    points, places : the points that it has placed, and where
    north, scale : the values of those nodes, or NaN
    mirror, log : as in `Grown`
    """

    points: Indices
    places: Complex
    north: complex
    scale: float
    mirror: bool
    log: Indices


class _Fit(NamedTuple):
    """The places of a local frame's points in the main frame, and the cost of that fit."""

    cost: float
    places: Complex


class Attempt:
    """One attempt to place all points, from the `given` places, which are NaN where unknown.

    `blame` is as in `Workspace`, and `flip` as for `grow`.

    Attributes
    ----------
    values : (nodes,) the main frame
    log : (k, 2) pairs of a node and a link that it rests on, in the order of placing
    """

    def __init__(self, links: Links, given: Complex, blame: Floats, flip: bool) -> None:
        self._links = links
        self._flip = flip
        self.values = np.full(links.nodes, np.nan, np.complex128)
        self.values[: links.north] = given
        self.values[[links.north, links.scale]] = 1.0
        stamp = np.zeros(links.nodes, np.int64)
        self._main = Workspace(self.values, np.empty(0, np.complex128), blame, stamp)
        self._local = Workspace(np.full_like(self.values, np.nan), self.values, blame, stamp)
        self._logs: list[Indices] = []

        self._grow_main(np.flatnonzero(~np.isnan(self.values)))
        while self._add_local_frames():
            pass
        self.log = np.concatenate(self._logs)

    def _grow_main(self, seeds: Indices) -> None:
        self._logs.append(grow(self._links, self._main, seeds, self._flip).log)

    def _add_local_frames(self) -> bool:
        """Grow a round of local frames, and adopt those that fit. Say if any point is new."""
        unfitted = []
        progress = False
        for frame in self._local_frames():
            places = _fitted(frame, self.values[frame.points])
            if places is None:
                unfitted.append(frame)
            else:
                progress |= self._adopt(frame, places)
        if progress or not unfitted:
            return progress
        return self._adopt_free(unfitted)

    def _adopt_free(self, frames: list[_LocalFrame]) -> bool:
        """Adopt frames as they lie where there is nothing to fit them to. Say if any point is new.

        A connected part of the network with at most one placed point is free to turn. It takes its
        largest frame, shifted onto that point, and with north and scale set right if it has them.
        """
        links = self._links
        count = links.north
        graph = scipy.sparse.coo_array((np.ones(len(links.a)), (links.a, links.b)), (count, count))
        _, part_of = scipy.sparse.csgraph.connected_components(graph, directed=False)
        placed_in_part = np.bincount(part_of, ~np.isnan(self.values[:count]))
        served = set()
        progress = False
        for frame in sorted(frames, key=lambda frame: -len(frame.points)):
            part = part_of[frame.points[0]]
            main = self.values[frame.points]
            common = np.flatnonzero(~np.isnan(main))
            if part not in served and placed_in_part[part] == len(common) <= 1:
                north, scale = np.nan_to_num([frame.north, frame.scale], nan=1)
                places = frame.places / (north * scale)
                shift = (main - places)[common].sum()  # zero without a common point
                progress |= self._adopt(frame, places + shift)
                served.add(part)
        return progress

    def _adopt(self, frame: _LocalFrame, places: Complex) -> bool:
        """Put a frame's new points in the main frame, and grow on. Say if there were any."""
        new = np.isnan(self.values[frame.points])
        self.values[frame.points[new]] = places[new]
        self._logs.append(frame.log)
        self._grow_main(frame.points[new])
        return bool(new.any())

    def _local_frames(self) -> Iterator[_LocalFrame]:
        """A frame from each link that, in its turn, has an end that no frame has reached."""
        links = self._links
        reached = np.zeros(links.north, bool)
        for link in self._ranked_seeds().tolist():
            ends = links.a[link], links.b[link]
            if all(reached[end] or not np.isnan(self.values[end]) for end in ends):
                continue
            frame = self._grow_local(link)
            if len(frame.points) > len(ends):
                reached[frame.points] = True
            yield frame

    def _ranked_seeds(self) -> Indices:
        """The links with an unplaced end, in the order in which they are tried as seeds.

        Those come first that fix most of a frame: offsets, ranges with a ray on their line, other
        ranges, and then rays. Among equals it is the least blamed, and then the best connected.
        """
        links = self._links
        seeds = np.flatnonzero(np.isnan(self.values[links.a] + self.values[links.b]))
        form = links.form[seeds]
        lines = links.line[seeds]
        has_ray = np.isin(lines, lines[form == RAY])
        rank = np.select([form == OFFSET, (form == RANGE) & has_ray, form == RANGE], [0, 1, 2], 3)
        degree = np.diff(links.starts)
        least_degree = np.minimum(degree[links.a[seeds]], degree[links.b[seeds]])
        return seeds[np.lexsort((-least_degree, self._main.blame[seeds], rank))]

    def _grow_local(self, link: int) -> _LocalFrame:
        """Grow the frame of one seed, and leave the workspace empty again."""
        links = self._links
        values = self._local.values
        a, b = links.a[link], links.b[link]
        values[a] = 0.0
        if links.form[link] == RAY:
            values[b] = _RAY_SEED_LENGTH
        else:
            values[b] = links.value[link]
            values[links.scale] = 1.0
        if links.form[link] == OFFSET:
            values[links.north] = 1.0

        grown = grow(links, self._local, np.array([a, b]), self._flip)
        points = np.append([a, b], grown.placed[grown.placed < links.north])
        frame = _LocalFrame(
            points=points,
            places=values[points],
            north=values[links.north],
            scale=values[links.scale].real,
            mirror=grown.mirror,
            log=np.vstack([[b, link], grown.log]),
        )
        values[[a, b, links.north, links.scale]] = np.nan
        values[grown.placed] = np.nan
        return frame


def _fitted(frame: _LocalFrame, main: Complex) -> Complex | None:
    """A frame's places in the main frame, or None if the common points do not say where that is.

    `main` has the main frame's place of each of the frame's points, or NaN. One common point is
    enough if the frame knows north and its scale. Otherwise it takes two, and three to tell the
    frame from its mirror image.
    """
    common = np.flatnonzero(~np.isnan(main))
    north_and_scale = frame.north * frame.scale
    if len(common) == 1 and not (frame.mirror or np.isnan(north_and_scale)):
        return main[common] + (frame.places - frame.places[common]) / north_and_scale
    if len(common) < (3 if frame.mirror else 2):
        return None
    best = _similarity(frame.places, main, common, frame.scale)
    if frame.mirror:
        rival = _similarity(frame.places.conj(), main, common, frame.scale)
        if rival.cost < best.cost:
            best, rival = rival, best
        if rival.cost <= WORSE_COST_FROM * best.cost + _COST_MARGIN:
            return None
    return best.places if best.cost < np.inf else None


def _similarity(local: Complex, main: Complex, common: Indices, scale: float) -> _Fit:
    """The similarity through two common points that the others, and any scale, agree with best.

    Through the points i and j it is z ↦ main_i + m (z − local_i), where
    m = (main_j − main_i) / (local_j − local_i). Its cost is Σ min(r², 1) over the residuals, in
    tolerances, of the common points and of the condition |m| · scale = 1.
    """
    best = _Fit(np.inf, local)
    tolerance = _FIT_TOLERANCE * np.std(main[common])
    for i, j in itertools.combinations(common, 2):
        if local[i] == local[j] or main[i] == main[j]:
            continue
        m = (main[j] - main[i]) / (local[j] - local[i])
        places = main[i] + m * (local - local[i])
        point_residuals = np.abs(places - main)[common] / tolerance
        scale_residual = (abs(m) * scale - 1) / _FIT_TOLERANCE  # NaN if the frame has no scale
        residuals = np.append(point_residuals, scale_residual)
        cost = float(np.nansum(np.minimum(residuals**2, 1)))
        if cost < best.cost:
            best = _Fit(cost, places)
    return best
