"""Coordinates on a shape, in which its extent and its deviations are shown.

Points are (n, 3) in the caller's axes, and angles are in radians.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats

PERIODIC = "around", "tube"  # the names of the coordinates that close on themselves
ANGULAR = *PERIODIC, "latitude"  # the names of all that are angles


class Cylindrical(NamedTuple):
    """The cylindrical coordinates of some points about an axis."""

    around: Floats  # the angle about the axis, from the first row of `across`
    radial: Floats  # the distance from the axis
    along: Floats  # the height along it


def across(direction: Floats) -> Floats:
    """Two unit rows (2, 3) that make a right-handed triple with the unit vector `direction`.

    They are the x and y axes after the shortest rotation that takes z to `direction`. That is
    singular at −z, so a downward direction takes the rows of its opposite, the second reversed.
    """
    points_up = direction[2] >= 0
    x, y, z = direction if points_up else -direction
    rows = np.eye(3)[:2] - np.outer([x, y], [x, y, 1 + z]) / (1 + z)
    return rows if points_up else rows * [[1], [-1]]


def cylindrical(points: Floats, origin: Floats, direction: Floats) -> Cylindrical:
    """The coordinates about the axis through `origin` along the unit vector `direction`."""
    x, y, z = np.vstack([across(direction), direction]) @ (points - origin).T
    return Cylindrical(np.arctan2(y, x), np.hypot(x, y), z)


def around_and_along(points: Floats, origin: Floats, direction: Floats) -> dict[str, Floats]:
    """The coordinates on a cylinder or a cone with that axis."""
    around, _, along = cylindrical(points, origin, direction)
    return {"around": around, "along": along}


def spherical(points: Floats) -> dict[str, Floats]:
    """The longitude and the latitude of points about the origin."""
    x, y, z = points.T
    return {"around": np.arctan2(y, x), "latitude": np.arctan2(z, np.hypot(x, y))}
