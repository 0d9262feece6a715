"""The three unknowns of each point, and how they show in the space of each type of observation.

In the flat frame they are the point's coordinates. On the curved Earth each point has a *chart*:
Cartesian axes along east, north and up at its *anchor*, which is where the iteration starts. Its
unknowns are its offsets from there in the first two, and its orthometric height. So a point is
fixed or free by those axes, and nothing is singular at a pole or at the date line.

Plumb lines, heights and map coordinates are taken to first order about the anchors. If a point
moves so far that this matters, the network is adjusted again from new anchors.
"""

import functools
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InputError
from cofactor.network.data.columns import Cartesian, NetworkData
from cofactor.network.data.locating import site_of
from cofactor.network.earth.crs import Grid
from cofactor.network.earth.ellipsoid import GRS80, feet, local_axes, towards
from cofactor.network.model.observation_types import Space

# Metres from the Earth's axis. Any nearer, a point is judged as if it were this far, since east and
# north mean nothing on the axis itself.
_LEAST_PARALLEL = 1.0
# A change of the undulation counts as an error of this share. Geoids are known to centimetres, so
# a tenth of a millimetre of one is worth a micrometre of geometry.
_GEOID_SHARE = 0.01

_NO_HORIZONS = np.empty((0, 3, 3))


class View(NamedTuple):
    """The points in one space. One with the unknowns x is at origin + axesᵀ x.

    Attributes
    ----------
    origin, axes : (n, 3) and (n, 3, 3)
    up : (n, 3) how it moves there with each metre of an instrument's or a target's height
    horizon : (n, 3, 3) the axes that a station's sights are turned into; empty if they are not
    curvature : (n, 2) by how much the plumb line tilts with a metre along each horizontal axis
    """

    origin: Floats
    axes: Floats
    up: Floats
    horizon: Floats
    curvature: Floats


class Charts:
    """Those of the flat frame, which are all the same.

    Attributes
    ----------
    start : (n, 3) the values of the unknowns at the `coordinates`
    """

    def __init__(self, coordinates: Floats) -> None:
        self.start = np.ascontiguousarray(np.nan_to_num(coordinates))

    def coordinates(self, values: Floats) -> Floats:
        """(n, 3) like those of `Points`, from the values of the unknowns."""
        return values

    def values(self, coordinates: Floats) -> Floats:
        """The inverse of `coordinates`."""
        return coordinates

    def cartesian(self, values: Floats) -> Cartesian:
        return Cartesian(values)

    def departure(self, values: Floats) -> float:
        """By how many metres the charts may be wrong at these values."""
        return 0.0

    def view(self, space: Space) -> View:
        return self._own_view

    @functools.cached_property
    def _own_view(self) -> View:
        """The unknowns themselves. The curvature serves only a coefficient of refraction."""
        count = len(self.start)
        axes = np.tile(np.eye(3), (count, 1, 1))
        curvature = np.full((count, 2), 1 / GRS80.mean_radius)
        return View(np.zeros((count, 3)), axes, axes[:, 2].copy(), _NO_HORIZONS, curvature)


class EarthCharts(Charts):
    """Those on the curved Earth, anchored at `coordinates`; what is not `unknown` stays as given.

    Attributes
    ----------
    anchors : (n, 3) longitude, latitude and orthometric height
    undulations : (n,) there
    axes : (n, 3, 3) the geocentric unit vectors of each chart, in the order of the network's axes
    """

    def __init__(self, survey: NetworkData, coordinates: Floats, unknown: Flags) -> None:
        self._site = site = site_of(survey)
        self._compass = survey.frame.compass
        self._sense = 1 if survey.frame.clockwise else -1
        given = survey.points.coordinates
        held = ~unknown[:, survey.frame.east_first] & ~np.isnan(given)
        self.anchors = site.filled(np.where(held, given, coordinates))

        geoid = site.geoid(self.anchors)
        outside = np.isnan(geoid[:, 0]) & (unknown | survey.points.fixed).any(axis=1)
        if outside.any():
            point = survey.point(int(np.argmax(outside)))
            raise InputError(survey.prefixed(f"{point} lies outside the geoid's grid"))
        self.undulations, self._xi, self._eta = np.nan_to_num(geoid.T)
        holds_h = held[:, 2] & ~np.isnan(site.ellipsoidal)
        self.anchors[holds_h, 2] = (site.ellipsoidal - self.undulations)[holds_h]

        self._local_axes = local_axes(self.anchors)
        self.axes = self._in_own_order(self._local_axes)
        self._origin = site.ellipsoid.geocentric(self._at_height(self.undulations))
        self._surface_radii = site.ellipsoid.radii(self.anchors[:, 1])
        self._radii = self._surface_radii + (self.anchors[:, 2] + self.undulations)[:, None]
        self._curvature = np.ascontiguousarray(1 / self._radii[:, survey.frame.east_first[:2]])
        self._views: dict[Space, View] = {}
        super().__init__(self.anchors * [0.0, 0.0, 1.0])

    def geocentric(self, values: Floats) -> Floats:
        """(n, 3) X, Y and Z."""
        return self._origin + np.einsum("nij,ni->nj", self.axes, values)

    def coordinates(self, values: Floats) -> Floats:
        """The height is the unknown itself, as it is for the observations."""
        moved = values[:, :2].any(axis=1)
        coordinates = np.column_stack([self.anchors[:, :2], values[:, 2]])
        coordinates[moved, :2] = self._site.ellipsoid.geodetic(self.geocentric(values)[moved])[
            :, :2
        ]
        return coordinates

    def values(self, coordinates: Floats) -> Floats:
        geodetic = np.where(np.isnan(coordinates), self.anchors, coordinates)
        geodetic[:, 2] += self.undulations
        offsets = self._site.ellipsoid.geocentric(geodetic) - self._origin
        return np.einsum("nij,nj->ni", self.axes, offsets)

    def cartesian(self, values: Floats) -> Cartesian:
        return Cartesian(self.geocentric(values), self.axes)

    def departure(self, values: Floats) -> float:
        """The terms of second order are at most s d / p.

        Here s is a point's horizontal move, d its whole one, and p the diameter of its parallel.
        """
        moves = np.square(values - self.start)
        horizontal = moves[:, 0] + moves[:, 1]
        parallel = np.maximum(self._radii[:, 0] * self._local_axes[:, 1, 2], _LEAST_PARALLEL)
        errors = np.sqrt(horizontal * (horizontal + moves[:, 2])) / (2 * parallel)
        if self._site.earth._geoid is not None:
            changes = self._site.geoid(self.coordinates(values))[:, 0] - self.undulations
            errors = np.fmax(errors, _GEOID_SHARE * np.abs(changes))
        return float(errors.max())

    def view(self, space: Space) -> View:
        if space not in self._views:
            self._views[space] = View(*map(np.ascontiguousarray, self._new_view(space)))
        return self._views[space]

    def north(self, space: Space, points: Indices) -> tuple[Floats, Floats]:
        """What turns a bearing in the horizon of these points into an azimuth: a + b·x.

        A horizon is carried along without turning, while the meridian turns by tan φ / N with each
        metre east. With deflections, a is Laplace's term η tan φ. Returns a (m,) and b (m, 3).
        """
        turning = np.tan(self.anchors[points, 1]) / self._radii[points, 0]
        horizon = self._compass.T @ self.view(space).horizon[points]
        east, north, _ = local_axes(towards(horizon[:, 2])).transpose(1, 0, 2)
        laplace = np.arctan2(
            (horizon[:, 1] * east).sum(axis=1), (horizon[:, 1] * north).sum(axis=1)
        )
        return self._sense * laplace, self._sense * np.outer(turning, self._compass[:, 0])

    def offsets(self, points: Indices, positions: Floats) -> Floats:
        """(m, 2) how far east and north of these points' anchors the geodetic `positions` lie."""
        heights = self.anchors[points, 2] + self.undulations[points]
        places = self._site.ellipsoid.geocentric(np.column_stack([positions, heights]))
        return np.einsum("nij,nj->ni", self._local_axes[points, :2], places - self._origin[points])

    def _new_view(self, space: Space) -> View:
        count = len(self.anchors)
        own = self._own_view._replace(curvature=self._curvature)
        geocentric = own._replace(origin=self._origin, axes=self.axes, up=self.axes[:, 2])
        match space:
            case Space.LEVEL:
                return own
            case Space.COMPASS:
                return own._replace(axes=np.tile(self._compass, (count, 1, 1)))
            case Space.NORMAL:
                return geocentric._replace(horizon=self.axes)
            case Space.HORIZON:
                return geocentric._replace(up=self._horizons[:, 2], horizon=self._horizons)
            case Space.GEOCENTRIC:
                return geocentric._replace(up=self._horizons[:, 2])
            case Space.ELLIPSOID | Space.GEOID:
                height = self.undulations if space is Space.GEOID else np.zeros(count)
                shrinking = (self._surface_radii + height[:, None]) / self._radii
                axes = self._local_axes * np.column_stack([shrinking, np.zeros(count)])[:, :, None]
                origin = self._site.ellipsoid.geocentric(self._at_height(height))
                return own._replace(origin=origin, axes=self._in_own_order(axes), up=0 * origin)
            case Space.GRID:
                grid = self._site.crs
                assert isinstance(grid, Grid)
                by_metre = grid.derivatives(self.anchors).transpose(0, 2, 1)
                axes = own.axes.copy()
                axes[:, :2, :2] = by_metre * (self._surface_radii / self._radii)[:, :, None]
                origin = feet(grid.eastings(self.anchors)) @ self._compass.T
                return own._replace(origin=origin, axes=self._in_own_order(axes) @ self._compass.T)
            case Space.GEODETIC | Space.ASTRONOMIC:
                origin = self._at_height(self.undulations)
                cos_latitude = np.cos(origin[:, 1])
                if space is Space.ASTRONOMIC:
                    origin[:, :2] += np.column_stack([self._eta / cos_latitude, self._xi])
                axes = own.axes.copy()
                axes[:, 0, 0] = 1 / (self._radii[:, 0] * cos_latitude)
                axes[:, 1, 1] = 1 / self._radii[:, 1]
                return own._replace(origin=origin, axes=self._in_own_order(axes))

    @functools.cached_property
    def _horizons(self) -> Floats:
        """(n, 3, 3) the charts' axes, after the least rotation that makes up the plumb line.

        That is g ∝ up + η east + ξ north, and an axis a becomes a − (a·g) (up + g) / (1 + up·g).
        """
        if not (self._xi.any() or self._eta.any()):
            return self.axes
        east, north, up = self._local_axes.transpose(1, 0, 2)
        plumb = up + self._eta[:, None] * east + self._xi[:, None] * north
        plumb /= np.linalg.norm(plumb, axis=1, keepdims=True)
        along = self.axes @ plumb[:, :, None]
        horizons = self.axes - along / (1 + along[:, 2:]) * (up + plumb)[:, None]
        horizons[:, 2] = plumb
        return horizons

    def _in_own_order(self, axes: Floats) -> Floats:
        """Rows (n, 3, 3) for east, north and up, as rows for the network's x, y and z."""
        return axes if self._compass[0, 0] == self._compass[1, 1] == 1 else self._compass @ axes

    def _at_height(self, heights: Floats) -> Floats:
        return np.column_stack([self.anchors[:, :2], heights])


def charts_of(survey: NetworkData, coordinates: Floats, unknown: Flags) -> Charts:
    return Charts(coordinates) if survey.site is None else EarthCharts(survey, coordinates, unknown)
