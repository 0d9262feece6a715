"""The types of observation.

Each is a function of the vector from the instrument to the target, its `measure`, which returns
the value and its gradient. A measure is compiled into the kernel, and also takes whole arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.compiled.jit import inline

_Measured = tuple[Any, Any, Any, Any]
_TINY = 1e-300


@inline
def along_x(dx: Any, dy: Any, dz: Any) -> _Measured:
    return dx, 1.0, 0.0, 0.0


@inline
def along_y(dx: Any, dy: Any, dz: Any) -> _Measured:
    return dy, 0.0, 1.0, 0.0


@inline
def along_z(dx: Any, dy: Any, dz: Any) -> _Measured:
    return dz, 0.0, 0.0, 1.0


@inline
def horizontal(dx: Any, dy: Any, dz: Any) -> _Measured:
    length = np.sqrt(dx * dx + dy * dy)
    return length, dx / length, dy / length, 0.0


@inline
def slope(dx: Any, dy: Any, dz: Any) -> _Measured:
    length = np.sqrt(dx * dx + dy * dy + dz * dz)
    return length, dx / length, dy / length, dz / length


@inline
def bearing(dx: Any, dy: Any, dz: Any) -> _Measured:
    square = dx * dx + dy * dy
    return np.arctan2(dy, dx), -dy / square, dx / square, 0.0


@inline
def zenith(dx: Any, dy: Any, dz: Any) -> _Measured:
    """A plumb sight has no derivative by x and y, and gets zero."""
    flat = np.sqrt(dx * dx + dy * dy)
    square = flat * flat + dz * dz
    rate, across = dz / square, np.maximum(flat, _TINY)
    return np.arctan2(flat, dz), dx / across * rate, dy / across * rate, -flat / square


class ObservationType(NamedTuple):
    """An observation is its measure, less that of any backsight, less any orientation.

    Attributes
    ----------
    axes : the coordinates that it depends on
    ends : the number of its points. With one, the vector is that point's coordinates.
    level : whether it needs the direction of the plumb line, which is +z
    """

    name: str
    measure: Callable[..., _Measured]
    axes: str
    ends: int = 2
    angular: bool = False
    level: bool = True


OBSERVATION_TYPES = (
    ObservationType("height_difference", along_z, "z"),
    ObservationType("distance", horizontal, "xy"),
    ObservationType("slope_distance", slope, "xyz", level=False),
    ObservationType("direction", bearing, "xy", angular=True),
    ObservationType("angle", bearing, "xy", ends=3, angular=True),
    ObservationType("azimuth", bearing, "xy", angular=True),
    ObservationType("zenith_angle", zenith, "xyz", angular=True),
    ObservationType("dx", along_x, "x", level=False),
    ObservationType("dy", along_y, "y", level=False),
    ObservationType("dz", along_z, "z", level=False),
    ObservationType("x", along_x, "x", ends=1, level=False),
    ObservationType("y", along_y, "y", ends=1, level=False),
    ObservationType("z", along_z, "z", ends=1, level=False),
)
CODES = {kind.name: code for code, kind in enumerate(OBSERVATION_TYPES)}

# Tables that the code of a kind indexes.
NAMES = np.array(list(CODES))
AXES = np.array([[axis in kind.axes for axis in "xyz"] for kind in OBSERVATION_TYPES])
PLANE = AXES[:, 0] | AXES[:, 1]
ENDS = np.array([kind.ends for kind in OBSERVATION_TYPES])
ANGULAR = np.array([kind.angular for kind in OBSERVATION_TYPES])


def among(*names: str) -> Any:
    """The table that says whether a kind is one of these."""
    return np.isin(np.arange(len(OBSERVATION_TYPES)), [CODES[name] for name in names])


def are_angular(names: Any) -> Any:
    return np.isin(names, NAMES[ANGULAR])


def spoken(code: int) -> str:
    kind = OBSERVATION_TYPES[code]
    return f"coordinate {kind.name}" if kind.ends == 1 else kind.name.replace("_", " ")


@inline
def wrapped(angle: Any) -> Any:
    """The same angle between −π and π."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
