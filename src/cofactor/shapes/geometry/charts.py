"""Charts: where a point is on a shape, in two coordinates u and v that kernels can compute.

A chart takes the local coordinates of a point and the sizes. A coordinate that *closes*, as the
angle about a cylinder does, runs from 0 to 1. An *open* one is a length in the frame's unit. A
curve has v = 0. Charts only sort points into cells, so they need not be exact.
"""

from collections.abc import Callable

import numpy as np

from cofactor.compiled.jit import inline
from cofactor.shapes.geometry.pose import Triple

Chart = Callable[[float, float, float, Triple], tuple[float, float]]

_BOW = 0.273 / (2 * np.pi)  # with it, the parabola in `turn` is within 0.004 rad of the arctangent
_NUDGE = 1e-150  # keeps the origin from giving 0 / 0


@inline
def turn(x: float, y: float) -> float:
    """The angle of (x, y) in whole turns, from 0 to 1, without a branch or a call."""
    a, b = abs(x), abs(y)
    tangent = min(a, b) / (max(a, b) + _NUDGE)
    angle = tangent * (0.125 + _BOW * (1.0 - tangent))
    angle = 0.25 - angle if b > a else angle
    angle = 0.5 - angle if x < 0.0 else angle
    return 1.0 - angle if y < 0.0 else angle


@inline
def on_globe(x: float, y: float, z: float) -> tuple[float, float]:
    """Lambert's equal-area chart of the direction (x, y, z), with its poles along z."""
    return turn(x, y), 0.5 + 0.5 * z / np.sqrt(x * x + y * y + z * z + _NUDGE)


@inline
def flat_chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """That of the plane z = 0, and of the line along x."""
    return x, y


@inline
def axial_chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """About the z axis, and along it."""
    return turn(x, y), z
