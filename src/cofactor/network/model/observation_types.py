"""The types of observation.

Each has a *measure*: a function of the vector (dx, dy, dz) from the instrument to the target, which
returns the value and then its derivatives by dx, dy and dz. A measure is compiled into the kernel
of its type, and also takes whole arrays. On the curved Earth, a type's `Space` says in which
coordinates that vector is taken.
"""

import enum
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


class Space(enum.Enum):
    """The coordinates that a measure is given. In the flat frame, all are the network's own."""

    HORIZON = enum.auto()  # about the station's plumb line
    NORMAL = enum.auto()  # about its normal to the ellipsoid
    LEVEL = enum.auto()  # the orthometric height is z
    GRID = enum.auto()  # the map's easting and northing, and that height
    COMPASS = enum.auto()  # metres east and north
    GEOCENTRIC = enum.auto()
    ELLIPSOID = enum.auto()  # geocentric, of the point's foot on the ellipsoid
    GEOID = enum.auto()  # the same on the geoid
    GEODETIC = enum.auto()  # longitude, latitude and ellipsoidal height
    ASTRONOMIC = enum.auto()  # longitude and latitude of the plumb line


class ObservationType(NamedTuple):
    """An observation is its measure, less that of any backsight, less any orientation.

    Attributes
    ----------
    axes : the coordinates that it depends on
    ends : the number of its points. With one, the vector is that point's coordinates.
    level : whether it needs the direction of the plumb line, which is +z
    oriented : whether each set of such observations has an unknown orientation
    posed : whether the vector is taken in the axes of an instrument, whose rotation is unknown
    arc : whether the measure is a chord, and the observation the arc above it
    flat : for a type that needs the curved Earth, the one that stands for it in the flat frame.
        There "x" and "y" stand for east and north.
    """

    name: str
    measure: Measure
    axes: str
    ends: int = 2
    angular: bool = False
    level: bool = True
    oriented: bool = False
    space: Space = Space.HORIZON
    posed: bool = False
    arc: bool = False
    flat: str | None = None


def _curved(name: str, like: ObservationType, space: Space, **changes: Any) -> ObservationType:
    """The type that is measured like a flat one, in this space."""
    return like._replace(name=name, space=space, flat=like.name, **changes)


_DISTANCE = ObservationType("distance", horizontal, "xy")
_AZIMUTH = ObservationType("azimuth", bearing, "xy", angular=True, space=Space.GRID)
_DX = ObservationType("dx", along_x, "x", level=False, space=Space.GRID)
_DY = ObservationType("dy", along_y, "y", level=False, space=Space.GRID)
_DZ = ObservationType("dz", along_z, "z", level=False, space=Space.LEVEL)
_X, _Y, _Z = (kind._replace(name=kind.axes, ends=1) for kind in (_DX, _DY, _DZ))

OBSERVATION_TYPES = (
    ObservationType("height_difference", along_z, "z", space=Space.LEVEL),
    _DISTANCE,
    ObservationType("slope_distance", slope, "xyz", level=False),
    ObservationType("direction", bearing, "xy", angular=True, oriented=True),
    ObservationType("angle", bearing, "xy", ends=3, angular=True),
    _AZIMUTH,
    ObservationType("zenith_angle", zenith, "xyz", angular=True),
    *(_DX, _DY, _DZ, _X, _Y, _Z),
    # In an instrument's own axes.
    ObservationType("target_x", along_x, "xyz", level=False, posed=True),
    ObservationType("target_y", along_y, "xyz", level=False, posed=True),
    ObservationType("target_z", along_z, "xyz", level=False, posed=True),
    ObservationType("tilted_direction", bearing, "xyz", angular=True, level=False, posed=True),
    ObservationType("tilted_zenith_angle", zenith, "xyz", angular=True, level=False, posed=True),
    # On the curved Earth.
    _curved("grid_azimuth", _AZIMUTH, Space.GRID),
    _curved("geodetic_azimuth", _AZIMUTH, Space.NORMAL),
    _curved("astronomic_azimuth", _AZIMUTH, Space.HORIZON),
    _curved("grid_distance", _DISTANCE, Space.GRID),
    _curved("ellipsoid_chord", _DISTANCE, Space.ELLIPSOID, measure=slope),
    _curved("ellipsoid_distance", _DISTANCE, Space.ELLIPSOID, measure=slope, arc=True),
    _curved("sea_level_distance", _DISTANCE, Space.GEOID, measure=slope, arc=True),
    _curved("orthometric_height", _Z, Space.LEVEL),
    _curved("ellipsoidal_height", _Z, Space.GEODETIC),
    _curved("longitude", _X, Space.GEODETIC, axes="xy", angular=True),
    _curved("latitude", _Y, Space.GEODETIC, axes="xy", angular=True),
    _curved("astronomic_longitude", _X, Space.ASTRONOMIC, axes="xy", angular=True),
    _curved("astronomic_latitude", _Y, Space.ASTRONOMIC, axes="xy", angular=True),
    _curved("east", _X, Space.COMPASS, axes="xy"),
    _curved("north", _Y, Space.COMPASS, axes="xy"),
    *(
        _curved(kind.name[:-1] + kind.axes.upper(), kind, Space.GEOCENTRIC, axes="xyz")
        for kind in (_DX, _DY, _DZ, _X, _Y, _Z)
    ),
)
CODES = {kind.name: code for code, kind in enumerate(OBSERVATION_TYPES)}

# Tables that the code of a type indexes.
NAMES = np.array(list(CODES))
AXES = np.array([[axis in kind.axes for axis in "xyz"] for kind in OBSERVATION_TYPES])
PLANE = AXES[:, 0] | AXES[:, 1]
ENDS = np.array([kind.ends for kind in OBSERVATION_TYPES])
ANGULAR = np.array([kind.angular for kind in OBSERVATION_TYPES])
POSED = np.array([kind.posed for kind in OBSERVATION_TYPES])

# Families of types, by name.
AZIMUTHS = "azimuth", "grid_azimuth", "geodetic_azimuth", "astronomic_azimuth"
REDUCED_LENGTHS = "grid_distance", "ellipsoid_chord", "ellipsoid_distance", "sea_level_distance"
LENGTHS = "distance", "slope_distance", *REDUCED_LENGTHS
VECTORS = "dx", "dy", "dz", "dX", "dY", "dZ"
TARGETS = "target_x", "target_y", "target_z"


def among(*names: str) -> Flags:
    """The table that says whether a type is one of these."""
    return np.isin(np.arange(len(OBSERVATION_TYPES)), [CODES[name] for name in names])


def are_angular(names: Any) -> Flags:
    """Whether the types with these names are angles."""
    return np.isin(names, NAMES[ANGULAR])


def spoken(code: int) -> str:
    """What a message calls a type."""
    kind = OBSERVATION_TYPES[code]
    is_coordinate = len(kind.name) == 1 or kind.space is Space.COMPASS
    return f"coordinate {kind.name}" if is_coordinate else kind.name.replace("_", " ")


@inline
def wrapped(angle: Any) -> Any:
    """The same angle between −π and π."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
