"""An ellipsoid of revolution, and the local axes on it."""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.extras import optional

# Each step of Bowring's formula cubes the error. Three reach rounding up to the height of GNSS.
_BOWRING_STEPS = 3
_MOST_FLATTENING = 0.1  # far beyond the Earth's 0.003; more is a flattening given for its inverse


class Ellipsoid(NamedTuple):
    """Its semi-major axis a, in metres, and its flattening f."""

    a: float
    f: float

    @property
    def b(self) -> float:
        """The semi-minor axis."""
        return self.a * (1 - self.f)

    @property
    def e2(self) -> float:
        """The square of the first eccentricity."""
        return self.f * (2 - self.f)

    @property
    def mean_radius(self) -> float:
        return (2 * self.a + self.b) / 3

    def radii(self, latitude: Floats) -> Floats:
        """(n, 2) the radii of curvature towards east and north: N = a / W and M = N (1 − e²) / W².

        Here W² = 1 − e² sin²φ.
        """
        W2 = 1 - self.e2 * np.sin(latitude) ** 2
        N = self.a / np.sqrt(W2)
        return np.stack([N, N * (1 - self.e2) / W2], axis=-1)

    def geocentric(self, geodetic: Floats) -> Floats:
        """(n, 3) X, Y and Z, for ellipsoidal heights."""
        longitude, latitude, h = geodetic.T
        sin_latitude = np.sin(latitude)
        N = self.a / np.sqrt(1 - self.e2 * sin_latitude**2)
        p = (N + h) * np.cos(latitude)
        Z = (N * (1 - self.e2) + h) * sin_latitude
        return np.stack([p * np.cos(longitude), p * np.sin(longitude), Z], axis=-1)

    def geodetic(self, geocentric: Floats) -> Floats:
        """The inverse of `geocentric`, by Bowring's iteration (1976). With p = √(X² + Y²),

        tan φ = (Z + e² a² / b · sin³β) / (p − e² a · cos³β),        tan β = (1 − f) tan φ.
        """
        X, Y, Z = geocentric.T
        p = np.hypot(X, Y)
        e2_a = self.e2 * self.a
        latitude = np.arctan2(Z, p * (1 - self.e2))
        for _ in range(_BOWRING_STEPS):
            beta = np.arctan2((1 - self.f) * np.sin(latitude), np.cos(latitude))
            rise = Z + e2_a / (1 - self.f) * np.sin(beta) ** 3
            latitude = np.arctan2(rise, np.maximum(p - e2_a * np.cos(beta) ** 3, 0.0))
        sin_latitude = np.sin(latitude)
        h = p * np.cos(latitude) + Z * sin_latitude
        h -= self.a * np.sqrt(1 - self.e2 * sin_latitude**2)
        return np.stack([np.arctan2(Y, X), latitude, h], axis=-1)


GRS80 = Ellipsoid(6378137.0, 1 / 298.257222101)
WGS84 = Ellipsoid(6378137.0, 1 / 298.257223563)


def as_ellipsoid(given: Any) -> Ellipsoid:
    """From one of PROJ's names, or from a and 1 / f, which is 0 for a sphere."""
    if isinstance(given, Ellipsoid):
        return given
    if isinstance(given, str):
        return _named(given)
    try:
        a, inverse_flattening = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"ellipsoid must be a name, or a and 1/f, but is {given!r}") from None
    f = 1 / inverse_flattening if inverse_flattening else 0.0
    if not (0 < a < np.inf and 0 <= f <= _MOST_FLATTENING):
        raise InputError(
            f"no ellipsoid of the Earth has a = {a:g} and 1/f = {inverse_flattening:g}"
        )
    return Ellipsoid(a, f)


def _named(name: str) -> Ellipsoid:
    key = name.casefold().replace(" ", "")
    if key in ("grs80", "wgs84"):
        return GRS80 if key == "grs80" else WGS84
    pyproj = optional("pyproj", "crs", f"the ellipsoid {name!r}")
    known = {known.casefold(): known for known in pyproj.get_ellps_map()}
    if key not in known:
        raise InputError(f"the ellipsoid {name!r} is none of {', '.join(known.values())}")
    figure = pyproj.Geod(ellps=known[key])
    return Ellipsoid(figure.a, figure.f)


def local_axes(geodetic: Floats) -> Floats:
    """(n, 3, 3) the geocentric unit vectors of east, north and up, as rows."""
    sin_lon, cos_lon = np.sin(geodetic[:, 0]), np.cos(geodetic[:, 0])
    sin_lat, cos_lat = np.sin(geodetic[:, 1]), np.cos(geodetic[:, 1])
    east = -sin_lon, cos_lon, np.zeros(len(geodetic))
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    up = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    return np.stack([*east, *north, *up], axis=1).reshape(-1, 3, 3)


def towards(normals: Floats) -> Floats:
    """The geodetic coordinates, with the height 0, at which these vectors (n, 3) point up."""
    X, Y, Z = normals.T
    return np.column_stack([np.arctan2(Y, X), np.arctan2(Z, np.hypot(X, Y)), np.zeros(len(X))])


def displaced(ellipsoid: Ellipsoid, geodetic: Floats, east: float, north: float) -> Floats:
    """The places a few metres east and north of these, on the ellipsoid; also across a pole."""
    turns = [east, north] / ellipsoid.radii(geodetic[:, 1])
    axes = local_axes(geodetic)
    return towards(axes[:, 2] + turns[:, :1] * axes[:, 0] + turns[:, 1:] * axes[:, 1])


def feet(geodetic: Floats) -> Floats:
    """The same positions at the height 0."""
    return np.column_stack([geodetic[:, :2], np.zeros(len(geodetic))])
