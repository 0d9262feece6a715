"""The means of the distances, angles and azimuths that traverses are made of.

Angles here turn from +x towards +y. Observations count as uncorrelated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.observation_types import CODES, wrapped

_PPM = 1e-6


class Means(NamedTuple):
    """Weighted means, by rising keys."""

    keys: Indices
    values: Floats
    variances: Floats

    @classmethod
    def of(cls, keys: Indices, values: Floats, variances: Floats, angular: bool = False) -> "Means":
        distinct, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        offsets = values - values[firsts][places]
        # An exact value is given a weight that outdoes any other, and stays finite.
        weights = 1 / np.maximum(variances, np.finfo(float).tiny ** 0.5)
        total = np.bincount(places, weights)
        shifts = np.bincount(places, weights * (wrapped(offsets) if angular else offsets)) / total
        return cls(distinct, values[firsts] + shifts, 1 / total)

    def at(self, keys: Indices) -> tuple[Floats, Floats]:
        """The values and the variances, with NaN for a key that is not there."""
        places = np.searchsorted(self.keys, keys)
        places[np.append(self.keys, -1)[places] != keys] = -1
        return np.append(self.values, np.nan)[places], np.append(self.variances, np.nan)[places]


class Legs:
    """What has been measured between points, and at them.

    A *bundle* is the readings at a station that share their zero: a set of directions, the angles
    from one backsight, or the azimuths. The +x axis counts as one more target, called `axis`.

    Attributes
    ----------
    sense : 1 if the observed angles turn as those here do, and else −1
    distances : horizontal ones, by `line`
    azimuths : by `sight`; each is there from both ends
    """

    def __init__(self, survey: NetworkData, is_fixed: Flags) -> None:
        self.axis = len(is_fixed)
        self._rows = survey.rows[~np.isnan(survey.rows.value)]
        self.sense = survey.frame.sense
        self._is_fixed = is_fixed
        self._positions = survey.points.coordinates[:, :2] @ [1, 1j]
        self.distances = self._distances()
        self.azimuths = self._azimuths(survey.frame.azimuth_of_x)
        self._readings, station = self._bundles()
        bundle, target = np.divmod(self._readings.keys, self.axis + 1)
        sights = self.sight(station[bundle], target)
        order = np.argsort(sights, kind="stable")
        self._sights, self._bundle_of_sight = sights[order], bundle[order]

    def sight(self, station: Indices, target: Indices | int) -> Indices:
        """A key for each pair of numbers."""
        return station.astype(np.int64) * (self.axis + 1) + target

    def line(self, one: Indices, other: Indices) -> Indices:
        """A key that is the same from both ends."""
        return self.sight(np.minimum(one, other), np.maximum(one, other))

    def is_read(self, station: Indices, target: Indices) -> Flags:
        """Whether any bundle at the station has the target."""
        sights = self.sight(station, target)
        return np.append(self._sights, -1)[np.searchsorted(self._sights, sights)] == sights

    def angles(self, station: Indices, back: Indices, fore: Indices) -> tuple[Floats, Floats]:
        """The mean angles over the bundles that have both targets, and their variances; or NaN."""
        sights = self.sight(station, np.minimum(back, fore))
        first = np.searchsorted(self._sights, sights)
        counts = np.searchsorted(self._sights, sights, side="right") - first
        asked = np.repeat(np.arange(len(sights)), counts)
        within = np.arange(len(asked)) - np.repeat(np.cumsum(counts) - counts, counts)
        bundle = self._bundle_of_sight[first[asked] + within]
        to_back, back_variance = self._readings.at(self.sight(bundle, back[asked]))
        to_fore, fore_variance = self._readings.at(self.sight(bundle, fore[asked]))
        angles = to_fore - to_back
        found = ~np.isnan(angles)
        variances = back_variance[found] + fore_variance[found]
        return Means.of(asked[found], angles[found], variances, angular=True).at(
            np.arange(len(sights))
        )

    def _of_kind(self, kind: str) -> ObservationTable:
        return self._rows[self._rows.kind == CODES[kind]]

    def _distances(self) -> Means:
        """Those that were measured, and s = d |sin z| from slope distances and zenith angles."""
        level, sloping, zenith = map(self._of_kind, ("distance", "slope_distance", "zenith_angle"))
        ends = [np.append(getattr(sloping, n), getattr(zenith, n)) for n in ("station", "target")]
        lines = np.unique(self.sight(*ends), return_inverse=True)[1]
        rises = np.unique(np.append(sloping.rise, zenith.rise), return_inverse=True)[1]
        sights = lines * (len(rises) + 1) + rises
        slopes = Means.of(sights[: len(sloping)], sloping.value, _length_variances(sloping))
        in_face_one = np.abs(wrapped(zenith.value))
        z, z_variance = Means.of(sights[len(sloping) :], in_face_one, zenith.sigma**2).at(
            slopes.keys
        )
        firsts = np.unique(sights[: len(sloping)], return_index=True)[1]
        keys = self.line(level.station, level.target), self.line(*ends)[firsts]
        values = np.append(level.value, slopes.values * np.sin(z))
        reduced = slopes.variances * np.sin(z) ** 2 + (slopes.values * np.cos(z)) ** 2 * z_variance
        variances = np.append(_length_variances(level), reduced)
        found = values > 0
        return Means.of(np.concatenate(keys)[found], values[found], variances[found])

    def _lengths(self, station: Indices, target: Indices) -> Floats:
        """The measured length of each sight, or else that between its given coordinates."""
        measured, _ = self.distances.at(self.line(station, target))
        given = np.abs(self._positions[target] - self._positions[station])
        return np.where(np.isnan(measured), np.where(given > 0, given, np.inf), measured)

    def _bearing_variances(self, rows: ObservationTable) -> Floats:
        """σ² + (c₁² + c₂²) / s², with the centring c of the two ends."""
        if not rows.centring.any():
            return rows.sigma**2
        lengths = self._lengths(rows.station, rows.target)
        return rows.sigma**2 + np.square(rows.centring).sum(axis=1) / lengths**2

    def _angle_variances(self, rows: ObservationTable) -> Floats:
        """That of the foresight, and what centring adds with a backsight at the distance b."""
        fore, back = (self._lengths(rows.station, end) for end in (rows.target, rows.backsight))
        at_station, at_targets = np.square(rows.centring).T
        added = (at_station + at_targets) / back**2 - 2 * at_station * np.cos(rows.value) / (
            fore * back
        )
        return self._bearing_variances(rows) + added

    def _azimuths(self, azimuth_of_x: float) -> Means:
        rows = self._of_kind("azimuth")
        angles = self.sense * (rows.value - azimuth_of_x)
        keys = np.append(
            self.sight(rows.station, rows.target), self.sight(rows.target, rows.station)
        )
        variances = np.tile(self._bearing_variances(rows), 2)
        return Means.of(keys, np.append(angles, angles + np.pi), variances, angular=True)

    def _bundles(self) -> tuple[Means, Indices]:
        """The readings by bundle and target, and the station of each bundle."""
        directions, angles = self._of_kind("direction"), self._of_kind("angle")
        _, first_direction, sets = np.unique(directions.set, return_index=True, return_inverse=True)
        backsights, fans = np.unique(
            self.sight(angles.station, angles.backsight), return_inverse=True
        )
        fan_stations, fan_zeros = np.divmod(backsights, self.axis + 1)
        station = np.append(directions.station[first_direction], fan_stations)
        fan_numbers = len(first_direction) + np.arange(len(backsights))
        exact = np.zeros(len(backsights))
        parts = [
            (
                self.sight(sets, directions.target),
                self.sense * directions.value,
                self._bearing_variances(directions),
            ),
            (
                self.sight(fan_numbers[fans], angles.target),
                self.sense * angles.value,
                self._angle_variances(angles),
            ),
            (self.sight(fan_numbers, fan_zeros), exact, exact),
        ]
        read = _joined_angles(parts)

        # A sight between fixed points tells where its bundle reads the axis.
        bundle, target = np.divmod(read.keys, self.axis + 1)
        known = np.flatnonzero(self._is_fixed[station[bundle]] & self._is_fixed[target])
        bearings = np.angle(
            self._positions[target[known]] - self._positions[station[bundle[known]]]
        )
        axis = (
            self.sight(bundle[known], self.axis),
            read.values[known] - bearings,
            read.variances[known],
        )

        origins, targets = np.divmod(self.azimuths.keys, self.axis + 1)
        compass_stations, compasses = np.unique(origins, return_inverse=True)
        numbers = len(station) + np.arange(len(compass_stations))
        exact = np.zeros(len(numbers))
        azimuths = self.azimuths._replace(keys=self.sight(numbers[compasses], targets))
        parts = [read, axis, azimuths, (self.sight(numbers, self.axis), exact, exact)]
        readings = _joined_angles(parts)
        return readings, np.append(station, compass_stations)


def _length_variances(rows: ObservationTable) -> Floats:
    return (rows.sigma + _PPM * rows.ppm * rows.value) ** 2 + np.square(rows.centring).sum(axis=1)


def _joined_angles(parts: Sequence[tuple[Indices, Floats, Floats]]) -> Means:
    """The means over several lists of keys, angles and variances."""
    keys, values, variances = map(np.concatenate, zip(*parts, strict=True))
    return Means.of(keys, values, variances, angular=True)
