"""Where the points of a network on the curved Earth have come to lie."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.tabular import Columns, by_axis
from cofactor.network.earth.crs import Crs, Geocentric, Grid
from cofactor.network.earth.site import Site
from cofactor.network.model.charts import EarthCharts
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.observation_types import Space, wrapped


class Positions(NamedTuple):
    """(n, 3) longitude, latitude and orthometric height, or NaN; and (n,) the undulations."""

    site: Site
    geodetic: Floats
    undulations: Floats

    def coordinates_in(self, crs: Crs | None = None, ellipsoidal: bool | None = None) -> Floats:
        """(n, 3) along the network's axes. None is as the network has it."""
        crs = crs or self.site.crs
        if ellipsoidal is None:
            ellipsoidal = self.site.earth._ellipsoidal
        geodetic = self.geodetic.copy()
        if ellipsoidal or isinstance(crs, Geocentric):
            geodetic[:, 2] += self.undulations
        return self.site.coordinates(geodetic, crs)

    def on_map(self, rows: Indices) -> tuple[Floats, Floats]:
        """These points (m, 2) on the CRS's map, or else on the site's, along the network's axes.

        Also returns (m, 2, 2) the rotations from their horizons to that map: by the angle between
        true north and the map's, which near a pole can be any.
        """
        site = self.site
        grid = site.crs if isinstance(site.crs, Grid) else site.plane
        geodetic = self.geodetic[rows]
        east, north = grid.derivatives(site.filled(geodetic))[:, :, 1].T
        cos, sin = np.array([north, east]) / np.hypot(east, north)
        turns = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
        compass = site.compass[:2, :2]
        return site.coordinates(geodetic, grid)[:, :2], compass @ turns @ compass.T

    def columns(self) -> Columns:
        """The coordinates that do not depend on the CRS. Longitudes count from Greenwich."""
        longitude, latitude, H = self.geodetic.T
        h = H + self.undulations
        xyz = self.site.ellipsoid.geocentric(np.column_stack([longitude, latitude, h]))
        return {
            "latitude": np.degrees(latitude),
            "longitude": np.degrees(wrapped(longitude)),
            "ellipsoidal_height": h,
            "orthometric_height": H,
            "undulation": self.undulations,
            **by_axis("", np.where(np.isnan(xyz).any(axis=1, keepdims=True), np.nan, xyz), "XYZ"),
        }


class EarthLayout(NamedTuple):
    """The charts of all points of the survey.

    Attributes
    ----------
    unknown : (points, 3) which of their components lead x
    kept : the point of each row of the result
    known : (rows, 3) which geodetic coordinates of those are adjusted or were given
    """

    site: Site
    charts: EarthCharts
    unknown: Flags
    kept: Indices
    known: Flags

    @classmethod
    def of(cls, equations: NetworkEquations, kept: Indices) -> "EarthLayout | None":
        survey, charts = equations.survey, equations.charts
        if survey.site is None or not isinstance(charts, EarthCharts):
            return None
        known = equations.unknown | ~np.isnan(survey.points.coordinates)
        return cls(survey.site, charts, equations.unknown, kept, known[kept])

    @property
    def is_geocentric(self) -> bool:
        return isinstance(self.site.crs, Geocentric)

    @property
    def has_grid(self) -> bool:
        return isinstance(self.site.crs, Grid)

    def positions(self, x: Floats) -> Positions:
        geodetic = self.charts.coordinates(self._values(x))[self.kept]
        undulations = self.charts.undulations[self.kept]
        return Positions(self.site, np.where(self.known, geodetic, np.nan), undulations)

    def geocentric(self, x: Floats) -> Floats:
        """(rows, 3) with a stand-in for a position or a height that a point lacks."""
        return self.charts.geocentric(self._values(x))[self.kept]

    def differences(self, x: Floats, a: Indices, b: Indices) -> Floats:
        """(m, 3) the vectors from the rows a to the rows b, in the axes of the former."""
        places = self.geocentric(x)
        return np.einsum("nij,nj->ni", self.charts.axes[self.kept[a]], places[b] - places[a])

    def turns(self, a: Indices, b: Indices) -> Floats:
        """(m, 3, 3) the rotations from the axes of the rows b to those of the rows a."""
        return self.charts.axes[self.kept[a]] @ self.charts.axes[self.kept[b]].transpose(0, 2, 1)

    def north(self, x: Floats, points: Indices) -> Floats:
        """What turns a bearing in the horizons of these points of the survey into an azimuth."""
        laplace, turning = self.charts.north(Space.HORIZON, points)
        return laplace + (turning * self._values(x)[points]).sum(axis=1)

    def _values(self, x: Floats) -> Floats:
        values = self.charts.start.copy()
        values[self.unknown] = x[: np.count_nonzero(self.unknown)]
        return values
