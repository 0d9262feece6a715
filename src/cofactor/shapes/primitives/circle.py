"""The circle, in the plane and in space.

In the plane, it is the section of a cylinder: it lies in the local x and z, its origin is on the
curve, and its size is the curvature (see `curved`). In space, it lies in the local x and y, its
origin is the centre, and its size is the radius.
"""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics, size_insignificant
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import axial_chart
from cofactor.shapes.geometry.fields import (
    ALL_AXES,
    NOT_DOWN,
    ZERO,
    X,
    Y,
    Z,
    unit_vector,
    write_direction,
    write_length,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    dot,
    set_pose,
    unit_perpendicular,
)
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.curved import (
    Curved,
    curved_distance,
    project_circle,
    section_chart,
    taubin_pose,
    write_radius,
)
from cofactor.shapes.primitives.revolution import polar, taubin_circle
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Circle:
    """A circle in the plane, with its `center` (2,) and `radius`."""

    center: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class Circle3D(Circle):
    """A circle in space. Its unit `normal` does not point down."""

    normal: Floats


def fit_circle(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Any]:
    """Fit a circle to at least three points (n, 2) or (n, 3), by their geometric distances.

    In space, each point has two conditions: its distances from the plane and from the cylinder
    through the circle. Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.fit_circle([[1, 7], [2, 6], [5, 8], [7, 7], [9, 5], [3, 7]]).x.round(4)
    array([4.7398, 2.9835, 4.7142])
    """
    source = as_source(points)
    return fit_shape(MODELS[source.dimension], source, sigma, cov, options)


@inline
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = (|(κ x, 1 + κ z)| − 1) / κ from a circle in the plane.

    The Jacobian's columns are −∂d by the shift along z, the turn about y, and κ. They follow from
    the foot as for the sphere.
    """
    d, n, foot = curved_distance(x, 0.0, z, sizes[0])
    d_shift_z = n[2]
    d_turn_y = -foot[0]
    d_curvature = -0.5 * dot(foot, foot)
    return (d_shift_z, d_turn_y, d_curvature, d), n


@kernel
def _guess_in_plane(points: Floats, weights: Floats, most: int) -> Floats:
    """Taubin's (1991) algebraic fit of a |p|² + b · p + c = 0, and the best line to bend from."""
    poses = np.empty((2, POSE))
    taubin_pose(points, weights, Z, poses[0])
    set_pose(poses[1], Z, Y, ZERO, ZERO)
    return poses[:most]


@routine
def _through(a: Triple, b: Triple, c: Triple, pose: Floats) -> None:
    """Write the pose of the circle through three points, with its origin at a.

    With p = b − a and q = c − a, the tangent at a is along t = |q|² p − |p|² q. For the normal z,
    the curvature follows from z · p + κ |p|² / 2 = 0.
    """
    p, q = combined(b, -1.0, a), combined(c, -1.0, a)
    tangent = combined(combined(ZERO, dot(q, q), p), -dot(p, p), q)
    z = unit_perpendicular(cross(tangent, Z), ZERO)
    set_pose(pose, Z, z, a, (-2 * dot(z, p) / dot(p, p), 0.0, 0.0))


@kernel
def _describe_in_plane(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre into x[0:2], and the radius into x[2]."""
    centre = 0.0, 0.0, -1 / pose[SIZES]
    write_point(frame, pose, centre, ALL_AXES, x[:2], J)
    write_radius(frame, pose, x, J, 2)


class _InPlane(Curved[Circle]):
    """The model of a circle in the plane."""

    name = "circle"
    kind = Circle
    dimension = 2
    last_spread_axis = 1
    free = np.array([SHIFT + 2, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 2, "radius": 1})
    kernels = compile_shape(
        "circle2",
        len(free),
        _in_plane,
        _guess_in_plane,
        _describe_in_plane,
        section_chart,
        project_circle,
        through=_through,
    )

    def surface_coordinates(self, shape: Circle, points: Floats) -> dict[str, Floats]:
        """The angle about the centre, from +x towards +y."""
        x, y = (points[:, :2] - shape.center).T
        return {"around": np.arctan2(y, x)}


@inline
def _outwards(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = √(x² + y²) − r from the cylinder through a circle in space.

    The Jacobian's columns are −∂d by the shifts along x, y and z, the turns about x and y, and r.

    Here and in `_upwards`, the turns' columns are f × n for the foot f on the circle, not p × n.
    The differences cancel in Aᵀ d over the two conditions, as p − f is the sum of their d n. So the
    gradient of the sum of squares is exact.
    """
    rho, cos, sin = polar(x, y)
    d_shift_x, d_shift_y, d_shift_z = cos, sin, 0.0
    d_turn_x = d_turn_y = 0.0
    d_radius = 1.0
    d = rho - sizes[0]
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_radius, d), (cos, sin, 0.0)


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = z from the plane of a circle in space, with the columns of `_outwards`."""
    radius = sizes[0]
    _, cos, sin = polar(x, y)
    d_shift_x, d_shift_y, d_shift_z = Z
    d_turn_x = radius * sin
    d_turn_y = -radius * cos
    d_radius = 0.0
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_radius, z), Z


@kernel
def _guess_in_space(points: Floats, weights: Floats, most: int) -> Floats:
    """Taubin's (1991) algebraic fit of a |q|² + b · q + c = 0, to the points q in their best plane.

    The second start is the same in the plane of the first and the third principal axis, for a short
    arc that rises less than its noise.
    """
    poses = np.empty((min(most, 2), POSE))
    for k in range(len(poses)):
        normal = unit_vector(2 - k)
        centre, radius = taubin_circle(points, weights, normal)
        set_pose(poses[k], X, normal, centre, (radius, 0.0, 0.0))
    return poses


@kernel
def _describe_in_space(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre into x[0:3], the radius into x[3], and the normal into x[4:7]."""
    write_point(frame, pose, ZERO, ALL_AXES, x[:3], J)
    write_length(frame, pose, 0, x[3:], J[3:])
    write_direction(frame, pose, Z, NOT_DOWN, x[4:], J[4:])


class _InSpace(ShapeModel[Circle]):
    """The model of a circle in space."""

    name = "circle"
    kind = Circle3D
    rows = 2
    size_powers = 1.0, 0.0, 0.0
    last_spread_axis = 1
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 3, "radius": 1, "normal": 3})
    kernels = compile_shape(
        "circle3",
        len(free),
        _outwards,
        _guess_in_space,
        _describe_in_space,
        axial_chart,
        second=_upwards,
    )

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for a radius that is not significant."""
        yield size_insignificant(diagnostics, 0, "radius")

    def surface_coordinates(self, shape: Circle3D, points: Floats) -> dict[str, Floats]:
        """The angle about the normal."""
        return {"around": cylindrical(points, shape.center, shape.normal).around}


MODELS: dict[int, ShapeModel[Circle]] = {2: _InPlane(), 3: _InSpace()}
