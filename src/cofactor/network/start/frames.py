"""Grows the main frame, and where that gets stuck, local frames that are then fitted to it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.network.start.growth import Canvas, grow
from cofactor.network.start.links import OFFSET, RANGE, RAY, Complex, Links

_AGREE_UP_TO = 0.02  # of the common points' spread
_SEED_WITHOUT_LENGTH = 100.0


class _Local(NamedTuple):
    points: Indices
    places: Complex
    north: complex
    scale: float
    mirror: bool
    log: Indices


class Growth:
    """One attempt. `at` is the main frame, and `log` says which links each node rests on."""

    def __init__(self, links: Links, given: Complex, blame: Floats, flip: bool) -> None:
        self._links, self._flip = links, flip
        self.at = np.full(links.nodes, np.nan, np.complex128)
        self.at[: links.north], self.at[[links.north, links.scale]] = given, 1.0
        self._main = Canvas(self.at, self.at[:0], blame, np.zeros(links.nodes, np.int64))
        self._local = self._main._replace(at=np.full_like(self.at, np.nan), main=self.at)
        self._logs: list[Indices] = []
        self._spread(np.flatnonzero(~np.isnan(self.at)))
        while self._fit_frames():
            pass
        self.log = np.concatenate(self._logs)

    def _spread(self, seeds: Indices) -> None:
        self._logs.append(grow(self._links, self._main, seeds, self._flip)[1])

    def _fit_frames(self) -> bool:
        """Fit on what can be; failing that, lay down frames for parts that have nothing to fit."""
        apart, fitted = [], False
        for frame in self._frames():
            places = _fitted(frame, self.at[frame.points])
            if places is None:
                apart.append(frame)
            else:
                fitted |= self._adopt(frame, places)
        if fitted or not apart:
            return fitted
        links, count = self._links, self._links.north
        graph = scipy.sparse.coo_array((np.ones(len(links.a)), (links.a, links.b)), (count, count))
        parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        known = np.bincount(parts, ~np.isnan(self.at[:count]))
        for frame in sorted(apart, key=lambda frame: -len(frame.points)):
            part, main = parts[frame.points[0]], self.at[frame.points]
            common = np.flatnonzero(~np.isnan(main))
            if known[part] == len(common) <= 1:
                places = frame.places / np.prod(np.nan_to_num([frame.north, frame.scale], nan=1))
                fitted |= self._adopt(frame, places + (main - places)[common].sum())
                known[part] = np.inf
        return fitted

    def _adopt(self, frame: _Local, places: Complex) -> bool:
        new = np.isnan(self.at[frame.points])
        self.at[frame.points[new]] = places[new]
        self._logs.append(frame.log)
        self._spread(frame.points[new])
        return bool(new.any())

    def _frames(self) -> Iterator[_Local]:
        """One from each link that still has an end that no frame has reached."""
        links, at = self._links, self._local.at
        seeds = np.flatnonzero(np.isnan(self.at[links.a] + self.at[links.b]))
        sighted = np.isin(links.line[seeds], links.line[seeds][links.form[seeds] == RAY])
        form, degree = links.form[seeds], np.diff(links.starts)
        rank = np.select([form == OFFSET, (form == RANGE) & sighted, form == RANGE], [0, 1, 2], 3)
        ties = np.minimum(degree[links.a[seeds]], degree[links.b[seeds]])
        tried = np.zeros(links.north, bool)
        for i in seeds[np.lexsort((-ties, self._main.blame[seeds], rank))].tolist():
            ends = [links.a[i], links.b[i]]
            if all(tried[end] or not np.isnan(self.at[end]) for end in ends):
                continue
            bare = links.form[i] == RAY
            at[ends] = 0.0, _SEED_WITHOUT_LENGTH if bare else links.value[i]
            given = [links.scale] * int(not bare) + [links.north] * int(links.form[i] == OFFSET)
            at[given] = 1.0
            placed, log, mirror = grow(links, self._local, np.array(ends), self._flip)
            points = np.append(ends, placed[placed < links.north])
            log = np.vstack([[ends[1], i], log])
            frame = _Local(points, at[points], at[links.north], at[links.scale].real, mirror, log)
            at[np.r_[ends, given, placed].astype(np.int64)] = np.nan
            tried[points] |= len(points) > 2
            yield frame


def _fitted(frame: _Local, main: Complex) -> Complex | None:
    """The frame's points in the main frame, if the common ones say where that is."""
    common = np.flatnonzero(~np.isnan(main))
    if len(common) == 1 and not (frame.mirror or np.isnan(frame.north * frame.scale)):
        return main[common] + (frame.places - frame.places[common]) / (frame.north * frame.scale)
    if len(common) < 2 + frame.mirror:
        return None
    fits = [
        _similarity(places, main, common, frame.scale)
        for places in [frame.places, frame.places.conj()][: 1 + frame.mirror]
    ]
    (cost, places), *others = sorted(fits, key=lambda fit: fit[0])
    return places if all(other > 9 * cost + 1e-4 for other, _ in others) and cost < np.inf else None


def _similarity(
    local: Complex, main: Complex, common: Indices, scale: float
) -> tuple[float, Complex]:
    """The fit through two common points that the others, and any scale, agree with best."""
    least, best, reach = np.inf, local, _AGREE_UP_TO * np.std(main[common])
    for i, j in itertools.combinations(common, 2):
        if local[i] != local[j] and main[i] != main[j]:
            factor = (main[j] - main[i]) / (local[j] - local[i])
            places = main[i] + factor * (local - local[i])
            misses = np.append(
                np.abs(places - main)[common] / reach, (abs(factor) * scale - 1) / _AGREE_UP_TO
            )
            if (cost := float(np.nansum(np.minimum(misses**2, 1)))) < least:
                least, best = cost, places
    return least, best
