"""Where the points of a network on the curved Earth have come to lie."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.earth.crs import Crs, Geocentric
from cofactor.network.earth.site import Site
from cofactor.network.model.charts import EarthCharts
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.observation_types import Space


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
