"""A network on the curved Earth as one in the flat frame, on a conformal map about its centre.

That is good enough for starting coordinates, and it shows what the geometry determines. The
observations get the classical reductions to a map, to a few ppm and arc seconds where it is small.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.data.locating import site_of
from cofactor.network.earth.crs import Grid
from cofactor.network.earth.ellipsoid import local_axes
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import (
    AZIMUTHS,
    CODES,
    OBSERVATION_TYPES,
    ObservationType,
    Space,
    wrapped,
)


class Flattened(NamedTuple):
    """The network, some of its rows, and (n, 3) coordinates, all in the flat frame."""

    survey: NetworkData
    rows: ObservationTable
    coordinates: Floats


def flattened(survey: NetworkData, rows: ObservationTable, coordinates: Floats) -> Flattened:
    """Each type becomes its flat kin, and each parameter 0. The values are not reduced."""
    frame = Frame(survey.frame.axes, survey.frame.clockwise)
    parameters = survey.parameters
    if parameters is not None:
        parameters = parameters._replace(value=np.zeros_like(parameters.value))
    flat = survey._replace(frame=frame, site=None, heights=None, parameters=parameters)
    if survey.site is None:
        return Flattened(flat, rows, coordinates)

    plane = survey.site.plane
    points = survey.points._replace(
        coordinates=survey.site.coordinates(survey.points.coordinates, plane)
    )
    codes = np.array([CODES[_flat_name(kind, frame)] for kind in OBSERVATION_TYPES], np.int8)
    rows = dataclasses.replace(rows, kind=codes[rows.kind])
    return Flattened(
        flat._replace(points=points), rows, survey.site.coordinates(coordinates, plane)
    )


def _flat_name(kind: ObservationType, frame: Frame) -> str:
    if kind.flat in ("x", "y"):
        return "xy"[frame.east_first["xy".index(kind.flat)]]
    return kind.flat or kind.name


def geocentric_vectors(rows: ObservationTable) -> Indices:
    """(m, 3) the rows of the geocentric vectors that have all their components."""
    first = np.flatnonzero(rows.kind[:-2] == CODES["dX"])
    whole = (rows.kind[first + 1] == CODES["dY"]) & (rows.kind[first + 2] == CODES["dZ"])
    whole &= rows.index[first + 2] == rows.index[first] + 2
    return first[whole, None] + np.arange(3)


def reduced_values(survey: NetworkData, rows: ObservationTable, estimate: Floats) -> Floats:
    """What these observations would be on the map, if the points were at the geodetic `estimate`.

    A point that is NaN there is taken to be at the other end of the line, or else at the centre.
    An observation of one point gives NaN, unless it is of a height or in a local survey.
    """
    reducer = _Reducer(survey, rows, estimate)
    values = rows.value.copy()
    for kind, chosen in rows.by_kind():
        values[chosen] = reducer.reduced(kind, chosen)
    components = geocentric_vectors(rows)
    values[components] = reducer.vectors(components)
    return values


class _Reducer:
    """Each reduction is the mean of those at the two ends of the line."""

    def __init__(self, survey: NetworkData, rows: ObservationTable, estimate: Floats) -> None:
        self._site = site = site_of(survey)
        self._frame = survey.frame
        self._rows = rows
        self._is_placed = ~np.isnan(estimate[:, 0])
        self._geodetic = site.filled(estimate)
        self._on_map = site.plane.coordinates(estimate)
        self._undulations = np.nan_to_num(site.geoid(estimate)[:, 0])
        self._radius = site.ellipsoid.mean_radius
        # From metres east and north at a point's height to those on the map.
        self._lowering = self._radius / (self._radius + self._geodetic[:, 2] + self._undulations)
        self._to_map = site.plane.derivatives(self._geodetic)

    def reduced(self, kind: ObservationType, chosen: Indices) -> Floats:
        values = self._rows.value[chosen]
        if kind.name == "ellipsoidal_height":
            return values - self._undulations[self._rows.station[chosen]]
        if kind.space is Space.LEVEL or (kind.space is Space.GRID and self._site.is_local):
            return values
        if kind.ends == 1 or kind.space is Space.GEOCENTRIC:
            return np.full(len(chosen), np.nan)
        if kind.name == "zenith_angle":
            return self._zenith_angles(chosen)
        if kind.name in AZIMUTHS:
            to_map = self._at_lines(self._from(kind.space), chosen)
            turn = np.arctan2(to_map[:, 0, 1] - to_map[:, 1, 0], to_map[:, 0, 0] + to_map[:, 1, 1])
            return values + (turn if self._frame.clockwise else -turn)
        if kind.angular or kind.posed:
            return values
        scales = np.sqrt(np.abs(np.linalg.det(self._from(kind.space))))
        return values * self._at_lines(scales, chosen)

    def vectors(self, components: Indices) -> Floats:
        """(m, 3) geocentric vectors as differences of map coordinates and orthometric heights."""
        rows = self._rows
        lines = components[:, 0]
        axes = local_axes(self._geodetic)
        axes[:, :2] = self._from(Space.HORIZON) @ axes[:, :2]
        vectors = np.einsum("nij,nj->ni", self._at_lines(axes, lines), rows.value[components])
        near, far = self._ends(lines)
        vectors[:, 2] -= self._undulations[far] - self._undulations[near]
        return vectors @ self._frame.compass.T

    def _zenith_angles(self, chosen: Indices) -> Floats:
        """The level surface falls away from the sight by (1 − k) s / 2R."""
        rows = self._rows
        sights = self._on_map[rows.target[chosen], :2] - self._on_map[rows.station[chosen], :2]
        lengths = np.nan_to_num(np.hypot(*sights.T))
        dip = (1 - self._site.earth._refraction) * lengths / (2 * self._radius)
        return rows.value[chosen] - np.sign(wrapped(rows.value[chosen])) * dip

    def _from(self, space: Space) -> Floats:
        """(n, 2, 2) for each point, the map's easting and northing by those of this space."""
        if space is Space.GRID and isinstance(self._site.crs, Grid):
            return self._to_map @ np.linalg.inv(self._site.crs.derivatives(self._geodetic))
        is_lowered = space in (Space.ELLIPSOID, Space.GEOID)
        return self._to_map if is_lowered else self._to_map * self._lowering[:, None, None]

    def _ends(self, lines: Indices) -> tuple[Indices, Indices]:
        """The two points of each line, with a placed one standing in for one that is not."""
        near, far = self._rows.station[lines], self._rows.target[lines]
        near = np.where(self._is_placed[near], near, far)
        return near, np.where(self._is_placed[far], far, near)

    def _at_lines(self, of_points: Floats, lines: Indices) -> Floats:
        near, far = self._ends(lines)
        return (of_points[near] + of_points[far]) / 2
