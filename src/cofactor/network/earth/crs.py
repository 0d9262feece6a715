"""Coordinate reference systems on one ellipsoid. No datum is ever transformed."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.network.earth.ellipsoid import Ellipsoid, displaced, feet, local_axes

# Metres, of a central difference. Rounding and the third derivative then both stay below 1e-9.
_DIFFERENCE_STEP = 10.0


class Crs(ABC):
    """Coordinates (n, 3): two of the position, east first, and a height that passes unchanged.

    Attributes
    ----------
    area : west, south, east and north in degrees, of where it is meant to be used; or None
    has_heights : whether its definition includes a vertical datum
    """

    area: tuple[float, float, float, float] | None = None
    has_heights = False

    def __init__(self, name: str, ellipsoid: Ellipsoid) -> None:
        self.name = name
        self.ellipsoid = ellipsoid

    @abstractmethod
    def geodetic(self, coordinates: Floats) -> Floats:
        """Longitude, latitude and height. A position that does not exist is not finite."""

    @abstractmethod
    def coordinates(self, geodetic: Floats) -> Floats:
        """The inverse of `geodetic`."""


class Geocentric(Crs):
    """X, Y and Z, whose heights are ellipsoidal."""

    def geodetic(self, coordinates: Floats) -> Floats:
        return self.ellipsoid.geodetic(coordinates)

    def coordinates(self, geodetic: Floats) -> Floats:
        return self.ellipsoid.geocentric(geodetic)


class Geographic(Crs):
    """Longitude and latitude in degrees. The `meridian` of longitude 0 is in radians."""

    def __init__(self, name: str, ellipsoid: Ellipsoid, meridian: float = 0.0) -> None:
        super().__init__(name, ellipsoid)
        self._meridian = meridian

    def geodetic(self, coordinates: Floats) -> Floats:
        longitude, latitude = np.radians(coordinates[:, :2].T)
        latitude = np.where(np.abs(latitude) > np.pi / 2, np.inf, latitude)
        return np.column_stack([longitude + self._meridian, latitude, coordinates[:, 2]])

    def coordinates(self, geodetic: Floats) -> Floats:
        position = np.degrees(geodetic[:, :2] - [self._meridian, 0.0])
        return np.column_stack([position, geodetic[:, 2]])


class Grid(Crs):
    """A map projection, in metres.

    Attributes
    ----------
    compass : (2, 2) takes its coordinates to easting and northing, if it counts south or west
    """

    compass: Floats = np.eye(2)

    def eastings(self, geodetic: Floats) -> Floats:
        """(n, 2) easting and northing."""
        return self.coordinates(geodetic)[:, :2] @ self.compass.T

    def derivatives(self, geodetic: Floats) -> Floats:
        """(n, 2, 2) those of `eastings`, by a metre east and a metre north on the ellipsoid."""
        return gradient(self.eastings, self.ellipsoid, geodetic, _DIFFERENCE_STEP)


class Stereographic(Grid):
    """The projection onto the tangent plane at `centre`, from a point one diameter below it.

    A point of the ellipsoid that lies (e, n, u) from the centre has the coordinates

        origin + scale · (e, n) / (1 + u / 2R),

    for Gauss's mean radius R. That is conformal on a sphere, and nearly so on the ellipsoid.
    """

    def __init__(
        self, ellipsoid: Ellipsoid, centre: Floats, origin: Any = (0.0, 0.0), scale: float = 1.0
    ) -> None:
        super().__init__("local", ellipsoid)
        foot = np.array([[centre[0], centre[1], 0.0]])
        self.centre = foot[0]
        self.axes = local_axes(foot)[0]
        self._diameter = 2 * np.sqrt(ellipsoid.radii(foot[:, 1]).prod())
        self._eye = ellipsoid.geocentric(foot)[0] - self._diameter * self.axes[2]
        self._origin = np.asarray(origin)
        self._scale = scale

    def coordinates(self, geodetic: Floats) -> Floats:
        rays = (self.ellipsoid.geocentric(feet(geodetic)) - self._eye) @ self.axes.T
        position = self._origin + self._scale * self._diameter * rays[:, :2] / rays[:, 2:]
        return np.column_stack([position, geodetic[:, 2]])

    def geodetic(self, coordinates: Floats) -> Floats:
        """Where the ray from the eye leaves the ellipsoid, which is stretched to a unit sphere."""
        position = (coordinates[:, :2] - self._origin) / self._scale
        rays = position @ self.axes[:2] + self._diameter * self.axes[2]
        semi_axes = np.array([self.ellipsoid.a, self.ellipsoid.a, self.ellipsoid.b])
        eye, stretched = self._eye / semi_axes, rays / semi_axes
        squared, along = np.square(stretched).sum(axis=1), stretched @ eye
        with np.errstate(invalid="ignore"):
            reach = (np.sqrt(along**2 + squared * (1 - eye @ eye)) - along) / squared
        found = self.ellipsoid.geodetic(self._eye + reach[:, None] * rays)
        return np.column_stack([found[:, :2], coordinates[:, 2]])


class Projected(Grid):
    """A projection of PROJ's. Its coordinates are metres here, whatever unit it is defined in."""

    def __init__(self, name: str, ellipsoid: Ellipsoid, definition: Any) -> None:
        super().__init__(name, ellipsoid)
        self._definition = definition
        self._metres = definition.axis_info[0].unit_conversion_factor
        self._radians = definition.geodetic_crs.axis_info[0].unit_conversion_factor
        self._meridian = np.array([_meridian(definition), 0.0])
        directions = [axis.direction for axis in definition.axis_info[:2]]
        if sorted(directions) == ["south", "west"]:
            self.compass = -np.eye(2)[[directions.index("west"), directions.index("south")]]

    @functools.cached_property
    def _transformer(self) -> Any:
        with offline_proj("a projection") as pyproj:
            source = self._definition.geodetic_crs
            try:
                return pyproj.Transformer.from_crs(source, self._definition, always_xy=True)
            except pyproj.exceptions.ProjError:
                raise InputError(f"PROJ cannot compute the projection of {self.name}") from None

    def coordinates(self, geodetic: Floats) -> Floats:
        angles = (geodetic[:, :2] - self._meridian) / self._radians
        return np.column_stack([self._metres * self._project(angles, "FORWARD"), geodetic[:, 2]])

    def geodetic(self, coordinates: Floats) -> Floats:
        """Some inverse projections are series that miss by millimetres, so that is taken off."""
        position = coordinates[:, :2] / self._metres
        with np.errstate(invalid="ignore"):
            miss = self._project(self._project(position, "INVERSE"), "FORWARD") - position
        angles = self._radians * self._project(position - miss, "INVERSE") + self._meridian
        return np.column_stack([angles, coordinates[:, 2]])

    def _project(self, pairs: Floats, direction: str) -> Floats:
        """(n, 2) NaN for NaN, and infinite where PROJ fails."""
        given = ~np.isnan(pairs).any(axis=1)
        found = np.full(pairs.shape, np.nan)
        found[given] = np.column_stack(
            transformed(self._transformer, *pairs[given].T, direction=direction)
        )
        return found


def as_crs(given: Any, ellipsoid: Ellipsoid) -> Crs:
    """From "geocentric" or "geographic", which lie on this ellipsoid, or what pyproj takes."""
    if isinstance(given, Crs):
        return given
    if isinstance(given, str) and given.casefold() == "geocentric":
        return Geocentric("geocentric", ellipsoid)
    if isinstance(given, str) and given.casefold() == "geographic":
        return Geographic("geographic", ellipsoid)
    with offline_proj(f"the CRS {given!r}") as pyproj:
        try:
            whole = pyproj.CRS.from_user_input(given)
        except pyproj.exceptions.CRSError as error:
            raise InputError(f"PROJ does not know the CRS {given!r} ({error})") from None
    crs = _of_proj(whole.to_string(), _horizontal(whole))
    crs.area = whole.area_of_use and whole.area_of_use.bounds
    crs.has_heights = whole.is_compound
    return crs


def _horizontal(definition: Any) -> Any:
    """The same without a vertical datum, and without the way to another datum."""
    while definition.is_compound or definition.is_bound:
        definition = definition.source_crs if definition.is_bound else definition.sub_crs_list[0]
    return definition


def _of_proj(name: str, definition: Any) -> Crs:
    figure = definition.ellipsoid
    if figure is not None:
        a = figure.semi_major_metre
        ellipsoid = Ellipsoid(a, 1 - figure.semi_minor_metre / a)
        if definition.is_projected:
            return Projected(name, ellipsoid, definition)
        if definition.is_geocentric:
            return Geocentric(name, ellipsoid)
        if definition.is_geographic and not definition.is_derived:
            return Geographic(name, ellipsoid, _meridian(definition))
    raise InputError(f"the CRS {name} is not geocentric, geographic or projected")


def _meridian(definition: Any) -> float:
    """The longitude of its prime meridian, in radians east of Greenwich."""
    return definition.prime_meridian.longitude * definition.prime_meridian.unit_conversion_factor


def gradient(
    function: Callable[[Floats], Floats], ellipsoid: Ellipsoid, geodetic: Floats, step: float
) -> Floats:
    """(n, ..., 2) central differences of a function of the position, by metres east and north."""

    def along(east: float, north: float) -> Floats:
        ahead = function(displaced(ellipsoid, geodetic, east, north))
        behind = function(displaced(ellipsoid, geodetic, -east, -north))
        return (ahead - behind) / (2 * step)

    return np.stack([along(step, 0.0), along(0.0, step)], axis=-1)


def transformed(transformer: Any, *columns: Floats, **options: Any) -> list[Floats]:
    """`transformer.transform`, which would take arrays of one entry for numbers."""
    if len(columns[0]) == 1:
        return [np.array([v]) for v in transformer.transform(*np.ravel(columns), **options)]
    return list(transformer.transform(*columns, **options))


@contextlib.contextmanager
def offline_proj(purpose: str) -> Iterator[Any]:
    """pyproj, with its network access off until the block ends."""
    pyproj = optional("pyproj", "crs", purpose)
    was_enabled = pyproj.network.is_network_enabled()
    if was_enabled:
        pyproj.network.set_network_enabled(False)
    try:
        yield pyproj
    finally:
        if was_enabled:
            pyproj.network.set_network_enabled(True)
