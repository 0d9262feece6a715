"""The types of observation.

Each has a *measure*: a function of the vector (dx, dy, dz) from the instrument to the target, which
returns the value and then its derivatives by dx, dy and dz. A measure is compiled into the kernel
of its type, and also takes whole arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags
from cofactor.compiled.jit import inline

_ValueAndGradient: TypeAlias = tuple[Any, Any, Any, Any]
Measure: TypeAlias = Callable[[Any, Any, Any], _ValueAndGradient]

_TINY = 1e-300  # keeps 0 / 0 from a plumb sight, and changes no other quotient


@inline
def along_x(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The difference of x."""
    return dx, 1.0, 0.0, 0.0


@inline
def along_y(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The difference of y."""
    return dy, 0.0, 1.0, 0.0


@inline
def along_z(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The difference of z."""
    return dz, 0.0, 0.0, 1.0


@inline
def horizontal(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The horizontal distance s = √(dx² + dy²), with the gradient (dx, dy, 0) / s."""
    s = np.sqrt(dx * dx + dy * dy)
    return s, dx / s, dy / s, 0.0


@inline
def slope(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The slope distance d = √(dx² + dy² + dz²), with the gradient (dx, dy, dz) / d."""
    d = np.sqrt(dx * dx + dy * dy + dz * dz)
    return d, dx / d, dy / d, dz / d


@inline
def bearing(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The angle atan2(dy, dx) from +x towards +y, with the gradient (−dy, dx, 0) / s²."""
    s_squared = dx * dx + dy * dy
    return np.arctan2(dy, dx), -dy / s_squared, dx / s_squared, 0.0


@inline
def zenith(dx: Any, dy: Any, dz: Any) -> _ValueAndGradient:
    """The zenith angle atan2(s, dz), with the gradient (dx dz / s, dy dz / s, −s) / d².

    A plumb sight has no derivative by x and y, and gets zero.
    """
    s = np.sqrt(dx * dx + dy * dy)
    d_squared = s * s + dz * dz
    by_s = dz / d_squared
    safe_s = np.maximum(s, _TINY)
    return np.arctan2(s, dz), dx / safe_s * by_s, dy / safe_s * by_s, -s / d_squared


class ObservationType(NamedTuple):
    """An observation is its measure, less that of any backsight, less any orientation.

    Attributes
    ----------
    axes : the coordinates that it depends on
    ends : the number of its points. With one, the vector is that point's coordinates.
    level : whether it needs the direction of the plumb line, which is +z
    oriented : whether each set of such observations has an unknown orientation
    """

    name: str
    measure: Measure
    axes: str
    ends: int = 2
    angular: bool = False
    level: bool = True
    oriented: bool = False


OBSERVATION_TYPES = (
    ObservationType("height_difference", along_z, "z"),
    ObservationType("distance", horizontal, "xy"),
    ObservationType("slope_distance", slope, "xyz", level=False),
    ObservationType("direction", bearing, "xy", angular=True, oriented=True),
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

# Tables that the code of a type indexes.
NAMES = np.array(list(CODES))
AXES = np.array([[axis in kind.axes for axis in "xyz"] for kind in OBSERVATION_TYPES])
PLANE = AXES[:, 0] | AXES[:, 1]
ENDS = np.array([kind.ends for kind in OBSERVATION_TYPES])
ANGULAR = np.array([kind.angular for kind in OBSERVATION_TYPES])


def among(*names: str) -> Flags:
    """The table that says whether a type is one of these."""
    return np.isin(np.arange(len(OBSERVATION_TYPES)), [CODES[name] for name in names])


def are_angular(names: Any) -> Flags:
    """Whether the types with these names are angles."""
    return np.isin(names, NAMES[ANGULAR])


def spoken(code: int) -> str:
    """What a message calls a type."""
    kind = OBSERVATION_TYPES[code]
    return f"coordinate {kind.name}" if kind.ends == 1 else kind.name.replace("_", " ")


@inline
def wrapped(angle: Any) -> Any:
    """The same angle between −π and π."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
