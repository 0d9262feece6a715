"""Puts a network on the curved Earth: from what was given in a CRS to geodetic coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, listing
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.network.data.columns import NetworkData
from cofactor.network.earth.crs import Crs, Geocentric, Grid, Stereographic
from cofactor.network.earth.earth import Earth
from cofactor.network.earth.ellipsoid import Ellipsoid, local_axes, towards
from cofactor.network.earth.site import Site
from cofactor.network.model.observation_types import CODES, OBSERVATION_TYPES, Space, among

_NEEDS_EARTH = np.array([kind.flat is not None for kind in OBSERVATION_TYPES])
_PLACED = Space.NORMAL, Space.COMPASS, Space.GEOCENTRIC, Space.GEODETIC, Space.ASTRONOMIC
_NEEDS_CRS = np.array([kind.space in _PLACED for kind in OBSERVATION_TYPES])
_NEEDS_CRS |= among("astronomic_azimuth")
_NEEDS_GRID = among("grid_azimuth", "grid_distance")

# Degrees. Surveys reach over the edge of a zone, but swapped axes or feet for metres go further.
_AREA_MARGIN = 3.0
_DEEPEST = -1e5  # metres; below it, geocentric coordinates were meant as something else


class OtherCrs(NamedTuple):
    """Points that are given otherwise than the network's `Earth` says. None is as it says."""

    numbers: Indices
    crs: Crs | None
    ellipsoidal: Flags | bool | None


class GeoidValues(NamedTuple):
    """(n, 3) N, ξ and η at some points."""

    names: list[str]
    values: Floats
    line: Indices


def require_flat_types(survey: NetworkData, geoid: Sequence[GeoidValues]) -> None:
    """Refuse what has no meaning in the flat frame."""
    if any(kind.flat for kind, _ in survey.rows.by_kind()):
        _refuse_rows(survey, _NEEDS_EARTH[survey.rows.kind], "needs the curved Earth, with a CRS")
    if geoid:
        raise InputError(survey.prefixed("a geoid needs the curved Earth"))


def located(
    survey: NetworkData, others: Sequence[OtherCrs], geoid: Sequence[GeoidValues]
) -> NetworkData:
    """The network with its `site`, geodetic points, and each type named for what it is there."""
    earth = survey.frame.earth
    assert earth is not None
    crs = earth._crs or _local_map(survey, earth)
    count = len(survey.points.names)
    plane = crs if isinstance(crs, Stereographic) else Stereographic(crs.ellipsoid, np.zeros(2))
    values = _geoid_values(survey, geoid)
    site = Site(earth, crs, plane, survey.frame.compass, values, np.full(count, np.nan))

    geodetic, is_ellipsoidal = _geodetic(survey, site, others)
    survey = survey._replace(points=survey.points._replace(coordinates=geodetic), site=site)
    if site.is_local:
        _refuse_rows(survey, _NEEDS_CRS[survey.rows.kind], "needs a CRS, unlike a local survey")
    else:
        survey = _centred(_with_own_types(survey))
    return _with_orthometric_heights(survey, is_ellipsoidal)


def observed_places(survey: NetworkData) -> Floats:
    """(n, 3) geodetic coordinates from observations of single points, and NaN where there are none.

    The plumb line's direction serves only if nothing else places any point.
    """
    site = site_of(survey)
    rows = survey.rows

    def observed(*names: str, values: Floats = rows.value) -> Floats:
        table = np.full((len(survey.points.names), len(names)), np.nan)
        for column, name in enumerate(names):
            chosen = np.flatnonzero(rows.kind == CODES[name])[::-1]  # The last one written stays.
            table[rows.station[chosen], column] = values[chosen]
        return np.where(np.isnan(table).any(axis=1, keepdims=True), np.nan, table)

    places = site.ellipsoid.geodetic(observed("X", "Y", "Z"))
    positions = [observed("longitude", "latitude")]
    if site.observed is not None:
        for name in "east", "north":
            positions.append(np.hstack([observed(name, values=v) for v in site.observed.T]))
    if all(
        np.isnan(table[:, 0]).all() for table in (survey.points.coordinates, places, *positions)
    ):
        positions.append(observed("astronomic_longitude", "astronomic_latitude"))
    for position in positions:
        places[:, :2] = np.where(np.isnan(places[:, :2]), position, places[:, :2])
    return places


def site_of(survey: NetworkData) -> Site:
    assert survey.site is not None
    return survey.site


def _local_map(survey: NetworkData, earth: Earth) -> Stereographic:
    """That of a sphere, about the mean of the positions that are given or observed."""
    rows = survey.rows
    centre = np.zeros(3)
    for axis, name in enumerate("xy"):
        known = np.append(survey.points.coordinates[:, axis], rows.value[rows.kind == CODES[name]])
        if not np.isnan(known).all():
            centre[axis] = np.nanmean(known)
    radius = earth._ellipsoid.mean_radius
    origin = (centre @ survey.frame.compass)[:2]
    scale = 1 + earth._reference_height / radius
    return Stereographic(Ellipsoid(radius, 0.0), np.zeros(2), origin, scale)


def _geoid_values(survey: NetworkData, given: Sequence[GeoidValues]) -> Floats:
    """(n, 3) A name that the network lacks is passed over, since one list may serve many."""
    count = len(survey.points.names)
    table = np.full((count + 1, 3), np.nan)  # the last row takes those
    numbers = dict(zip(survey.points.names, range(count), strict=True)) if given else {}
    for names, values, lines in given:
        points = np.array([numbers.get(name, count) for name in names], np.int64)
        earlier = table[points]
        table[points] = values
        differs = (np.abs(earlier - values) > 0) | (table[points] != values)
        for k in np.flatnonzero(differs.any(axis=1) & (points < count))[:1]:
            point = survey.sources.point(names[k], lines[k])
            raise InputError(survey.prefixed(f"{point} has two different values of the geoid"))
    return table[:count]


def _geodetic(survey: NetworkData, site: Site, others: Sequence[OtherCrs]) -> tuple[Floats, Flags]:
    """(n, 3) for all points, and whether each height is ellipsoidal."""
    given = survey.points.coordinates
    geodetic = np.empty(given.shape)
    is_ellipsoidal = np.empty(len(given), bool)
    as_stated = np.ones(len(given), bool)
    for other in others:
        as_stated[other.numbers] = False
    for numbers, own, ellipsoidal in [OtherCrs(np.flatnonzero(as_stated), None, None), *others]:
        crs = own or site.crs
        found = site.geodetic(given[numbers], crs)
        lacking = np.isnan(given[numbers])
        if isinstance(crs, Geocentric):
            ellipsoidal = True
            partial = lacking.any(axis=1) & ~lacking.all(axis=1)
            _refuse_points(survey, numbers[partial], "needs all of X, Y and Z, or none")
            deep = found[:, 2] < _DEEPEST
            _refuse_points(survey, numbers[deep], "is deep inside the Earth, if it is geocentric")
        nowhere = ~lacking[:, 0] & ~np.isfinite(found[:, :2]).all(axis=1)
        _refuse_points(survey, numbers[nowhere], f"is nowhere in {crs.name}; are the axes swapped?")
        _warn_of_area(survey, numbers, found, crs)
        geodetic[numbers] = found
        is_ellipsoidal[numbers] = site.earth._ellipsoidal if ellipsoidal is None else ellipsoidal
    return geodetic, is_ellipsoidal


def _warn_of_area(survey: NetworkData, numbers: Indices, geodetic: Floats, crs: Crs) -> None:
    if crs.area is None:
        return
    west, south, east, north = crs.area
    longitude, latitude = np.degrees(geodetic[:, :2].T)
    width = east - west if east > west else east - west + 360
    beside = (longitude - west + _AREA_MARGIN) % 360 > width + 2 * _AREA_MARGIN
    outside = beside | (latitude < south - _AREA_MARGIN) | (latitude > north + _AREA_MARGIN)
    if outside.any():
        names = listing((repr(survey.points.names[k]) for k in numbers[outside]), 4)
        advice = "check the CRS, the order of the axes and the unit"
        warn(
            survey.prefixed(f"{crs.name} is not meant for where {names} would lie; {advice}"),
            CofactorWarning,
        )


def _with_own_types(survey: NetworkData) -> NetworkData:
    """Name the types whose meaning depends on the CRS: vectors, coordinates and azimuths."""
    site = site_of(survey)
    rows = survey.rows
    meanings = {"dx": "dX", "dy": "dY", "dz": "dZ", "azimuth": "grid_azimuth"}
    if not isinstance(site.crs, Grid):
        _refuse_rows(survey, _NEEDS_GRID[rows.kind], "needs a projected CRS")
        meanings["azimuth"] = "geodetic_azimuth"
    _refuse_rows(survey, among("east", "north")[rows.kind], "must be given as x or y")

    value = rows.value
    if isinstance(site.crs, Geocentric):
        meanings |= {"x": "X", "y": "Y", "z": "Z"}
    else:
        horizontal = [("east", "north")[axis] for axis in survey.frame.east_first[:2]]
        height = "ellipsoidal_height" if site.earth._ellipsoidal else "orthometric_height"
        meanings |= dict(zip("xyz", [*horizontal, height], strict=True))
        in_plane = among("x", "y")[rows.kind]
        if in_plane.any():
            site = site._replace(observed=_observed_positions(survey))
            value = np.where(in_plane, 0 * value, value)

    codes = np.array([CODES[meanings.get(name, name)] for name in CODES], np.int8)
    renamed = dataclasses.replace(rows, kind=codes[rows.kind], value=value)
    return survey._replace(rows=renamed, site=site)


def _observed_positions(survey: NetworkData) -> Floats:
    """(observations, 2) the longitude and latitude that each observed x or y is a part of.

    A point's k-th x goes with its k-th y. One that has no partner takes the point's given one.
    """
    site = site_of(survey)
    rows = survey.rows
    chosen = np.flatnonzero(among("x", "y")[rows.kind])
    axis = (rows.kind[chosen] == CODES["y"]).astype(int)
    series = 2 * rows.station[chosen].astype(np.int64) + axis
    order = np.argsort(series, kind="stable")
    rank = np.empty(len(chosen), np.int64)
    rank[order] = np.arange(len(chosen)) - np.searchsorted(series[order], series[order])
    keys, pair = np.unique(rows.station[chosen] * np.int64(len(rows)) + rank, return_inverse=True)

    pairs = site.coordinates(survey.points.coordinates[keys // len(rows)])
    pairs[pair, axis] = rows.value[chosen]
    positions = np.full((len(rows), 2), np.nan)
    positions[chosen] = site.geodetic(pairs)[pair, :2]
    faulty = among("x", "y")[rows.kind] & ~np.isnan(rows.value) & ~np.isfinite(positions).all(1)
    _refuse_rows(survey, faulty, f"gives no position in {site.crs.name}")
    return positions


def _centred(survey: NetworkData) -> NetworkData:
    """Put the site's plane at the mean direction of the known positions."""
    site = site_of(survey)
    known = survey.points.coordinates
    if np.isnan(known[:, 0]).all():
        known = observed_places(survey)
    known = known[~np.isnan(known[:, 0])]
    if not len(known):
        raise InputError(survey.prefixed("no point has a position, so the network is nowhere"))
    centre = towards(local_axes(known)[:, 2].mean(axis=0, keepdims=True))[0]
    return survey._replace(site=site._replace(plane=Stereographic(site.ellipsoid, centre)))


def _with_orthometric_heights(survey: NetworkData, is_ellipsoidal: Flags) -> NetworkData:
    """H = h − N. The site keeps h, which stays as it is if the point moves over the geoid."""
    site = site_of(survey)
    coordinates = survey.points.coordinates.copy()
    ellipsoidal = np.where(is_ellipsoidal, coordinates[:, 2], np.nan)
    if is_ellipsoidal.any():
        coordinates[:, 2] -= is_ellipsoidal * np.nan_to_num(site.geoid(coordinates)[:, 0])
    heights = coordinates[~np.isnan(coordinates[:, 2]), 2]
    usual = float(np.median(heights)) if len(heights) else site.earth._reference_height
    site = site._replace(ellipsoidal=ellipsoidal, usual_height=usual)
    return survey._replace(points=survey.points._replace(coordinates=coordinates), site=site)


def _refuse_rows(survey: NetworkData, faulty: Flags, fault: str) -> None:
    if faulty.any():
        raise InputError(survey.prefixed(f"{survey.observation(int(np.argmax(faulty)))} {fault}"))


def _refuse_points(survey: NetworkData, faulty: Indices, fault: str) -> None:
    if len(faulty):
        raise InputError(survey.prefixed(f"{survey.point(faulty[0])} {fault}"))
