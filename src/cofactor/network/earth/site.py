"""Where on the Earth one network lies."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.network.earth.crs import Crs, Geocentric, Stereographic
from cofactor.network.earth.earth import Earth
from cofactor.network.earth.ellipsoid import Ellipsoid


class Site(NamedTuple):
    """An `Earth`, with what the network's points add to it. Tables have a row for each point.

    Attributes
    ----------
    crs : that of the coordinates; for a local survey, its map
    plane : a map about the network's centre, for what is found in the flat frame
    compass : (3, 3) as for `Frame`
    geoid_values : (n, 3) N, ξ and η where they are given, and else NaN
    ellipsoidal : (n,) the heights that were given as ellipsoidal ones, and else NaN
    usual_height : stands in where a point has none
    observed : (observations, 2) the longitude and latitude that an "east" or a "north" is counted
        from; None if there are no such observations
    """

    earth: Earth
    crs: Crs
    plane: Stereographic
    compass: Floats
    geoid_values: Floats
    ellipsoidal: Floats
    usual_height: float = 0.0
    observed: Floats | None = None

    @property
    def ellipsoid(self) -> Ellipsoid:
        return self.crs.ellipsoid

    @property
    def is_local(self) -> bool:
        return self.earth._crs is None

    def filled(self, geodetic: Floats) -> Floats:
        """The same, with the centre and the usual height for what is NaN."""
        return np.where(np.isnan(geodetic), [*self.plane.centre[:2], self.usual_height], geodetic)

    def geoid(self, geodetic: Floats) -> Floats:
        """(n, 3) N, ξ and η of all points, if they are at these places. NaN is outside the grid."""
        grid = self.earth._geoid
        otherwise = 0.0 if grid is None else grid(self.filled(geodetic))
        return np.where(np.isnan(self.geoid_values), otherwise, self.geoid_values)

    def geodetic(self, coordinates: Floats, crs: Crs | None = None) -> Floats:
        """From coordinates along the network's axes, in its own system or in another."""
        crs = crs or self.crs
        return crs.geodetic(
            coordinates if isinstance(crs, Geocentric) else _turned(coordinates, self.compass.T)
        )

    def coordinates(self, geodetic: Floats, crs: Crs | None = None) -> Floats:
        """The inverse of `geodetic`."""
        crs = crs or self.crs
        coordinates = crs.coordinates(geodetic)
        return coordinates if isinstance(crs, Geocentric) else _turned(coordinates, self.compass)


def _turned(vectors: Floats, axes: Floats) -> Floats:
    """The components along `axes`, which only swap and reverse; so a NaN stays in its place."""
    order = np.abs(axes).argmax(axis=1)
    return vectors[:, order] * axes[range(3), order]
