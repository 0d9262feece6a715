"""Coordinates on a shape, in which its extent and its deviations are shown."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats

PERIODIC = "around", "tube"  # the coordinates of a chart that close on themselves
ANGULAR = *PERIODIC, "latitude"


def across(direction: Floats) -> Floats:
    """Two unit rows that make a right-handed triple with it: x and y, turned the shortest way."""
    x, y, z = direction * (1 if direction[2] >= 0 else -1)
    rows = np.eye(3)[:2] - np.outer([x, y], [x, y, 1 + z]) / (1 + z)
    return rows if direction[2] >= 0 else rows * [[1], [-1]]


def cylindrical(points: Floats, origin: Floats, direction: Floats) -> tuple[Floats, Floats, Floats]:
    """The angle around an axis, the distance from it, and the height along it."""
    x, y, z = np.vstack([across(direction), direction]) @ (points - origin).T
    return np.arctan2(y, x), np.hypot(x, y), z


def around_and_along(shape: Any, points: Floats) -> dict[str, Floats]:
    around, _, along = cylindrical(points, shape.point, shape.direction)
    return {"around": around, "along": along}


def spherical(points: Floats) -> dict[str, Floats]:
    x, y, z = points.T
    return {"around": np.arctan2(y, x), "latitude": np.arctan2(z, np.hypot(x, y))}
