"""The cone.

Its axis is the local z. Its sizes are the distance s from the origin to the surface and the half
angle α. So it passes through the cylinder at α = 0, where an apex would run off to infinity.
"""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import axial_chart
from cofactor.shapes.geometry.fields import (
    Z,
    centroid_in,
    to_caller_axes,
    unit_of,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    MOTION,
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Y_ROW,
    Triple,
    not_parallel_to,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.geometry.surface_coordinates import (
    around_and_along,
)
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ANGLE, Fields, ShapeModel
from cofactor.shapes.primitives.curved import (
    centre_of,
)
from cofactor.shapes.primitives.cylinder import guess_cylinders
from cofactor.shapes.primitives.revolution import (
    axes_of_revolution,
    polar,
    profile,
)
from cofactor.shapes.results.fit import Fit

# A slender cone is close to a cylinder, so up to this many starts take their axis from one.
_CYLINDER_STARTS = 3


@dataclass(frozen=True, eq=False)
class Cone:
    """A cone.

    Attributes
    ----------
    point : (3,) the point of the axis that is nearest to the centroid of the points
    direction : (3,) the unit vector along the axis, towards the wider end
    radius : that at `point`, at right angles to the axis
    half_angle : between the axis and the surface, in radians
    apex : (3,) which means little unless the half angle is many times its standard deviation
    """

    point: Floats
    direction: Floats
    radius: float
    half_angle: float = field(metadata=ANGLE)
    apex: Floats


def fit_cone(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Cone]:
    """Fit a cone to at least six points. Arguments and errors are those of `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = ρ cos α − z sin α − s, where ρ = √(x² + y²).

    The Jacobian's columns are −∂d by the shifts along x and y, the turns about x and y, s, and α.
    The lever of the turns and of α is the distance along the generator, ρ sin α + z cos α.
    """
    offset, half_angle, _ = sizes
    rho, cos, sin = polar(x, y)
    cos_alpha, sin_alpha = np.cos(half_angle), np.sin(half_angle)
    lever = rho * sin_alpha + z * cos_alpha
    n = cos * cos_alpha, sin * cos_alpha, -sin_alpha
    d_shift_x, d_shift_y, _ = n
    d_turn_x = -sin * lever
    d_turn_y = cos * lever
    d_offset = 1.0
    d_half_angle = lever
    d = rho * cos_alpha - z * sin_alpha - offset
    return (d_shift_x, d_shift_y, d_turn_x, d_turn_y, d_offset, d_half_angle, d), n


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The best cone about each of the `axes_of_revolution`, and about the axes of some cylinders.

    The former leave room for two of the latter.
    """
    directions, through = axes_of_revolution(points, weights, max(most - 2, 1))
    cylinders = guess_cylinders(points, weights, min(most, _CYLINDER_STARTS))
    poses = np.empty((min(most, len(directions) + len(cylinders)), POSE))
    for k in range(len(poses)):
        if k < len(directions):
            axis = row_of(directions, k)
            point = row_of(through, k)
        else:
            cylinder = cylinders[k - len(directions)]
            axis = triple_at(cylinder, Y_ROW)
            point = centre_of(cylinder)
        _pose_about(points, weights, axis, point, poses[k])
    return poses


@routine
def _pose_about(points: Floats, weights: Floats, axis: Triple, point: Triple, pose: Floats) -> None:
    """Write the pose of the best cone about the axis through `point`.

    Its generator is the orthogonal regression line (Pearson 1901) of the centred `profile` (ρ, h):
    tan 2α = 2 Σ w ρ h / Σ w (h² − ρ²). The origin is at the mean height.
    """
    rows, (mean_radius, mean_height, _) = profile(points, weights, axis, point)
    numerator = 0.0
    denominator = 0.0
    for i in range(len(rows)):
        rho, h, _ = row_of(rows, i)
        numerator += weights[i] * 2 * rho * h
        denominator += weights[i] * (h**2 - rho**2)
    half_angle = np.arctan2(numerator, denominator) / 2
    sizes = mean_radius * np.cos(half_angle), half_angle, 0.0
    set_pose(pose, not_parallel_to(axis), axis, combined(point, mean_height, axis), sizes)


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write a point of the axis into x[0:3], its direction into x[3:6], the radius there into x[6],
    and the half angle into x[7].

    The point is the foot (0, 0, c_z) of the centroid c, where the radius is s / cos α + c_z tan α.
    A turn ω changes c_z by c_x ω_y − c_y ω_x, which slides the point and so changes the radius.
    """
    radius_row = 6
    angle_row = 7
    unit = unit_of(frame)
    cx, cy, cz = centroid_in(frame, pose)
    offset, half_angle, _ = triple_at(pose, SIZES)
    secant = 1 / np.cos(half_angle)
    taper = np.tan(half_angle)
    widening = np.copysign(1.0, taper)  # the sense of z in which the cone widens

    across_axis = 1.0, 1.0, 0.0
    write_point(frame, pose, (0.0, 0.0, cz), across_axis, x[:3], J)
    axis = to_caller_axes(frame, pose, Z)
    for i in range(3):
        J[i, TURN] -= unit * cy * axis[i]
        J[i, TURN + 1] += unit * cx * axis[i]

    write_direction(frame, pose, Z, widening, x[3:6], J[3:])

    x[radius_row] = unit * (offset * secant + cz * taper)
    J[radius_row, TURN] = -unit * taper * cy
    J[radius_row, TURN + 1] = unit * taper * cx
    J[radius_row, SIZE_STEP] = unit * secant
    J[radius_row, SIZE_STEP + 1] = unit * secant * (offset * taper + cz * secant)

    x[angle_row] = np.arctan(abs(taper))
    J[angle_row, SIZE_STEP + 1] = widening


class _Model(ShapeModel[Cone]):
    """The model of a cone."""

    name = "cone"
    kind = Cone
    size_powers = 1.0, 0.0, 0.0
    free = np.array([SHIFT, SHIFT + 1, TURN, TURN + 1, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1, "half_angle": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, axial_chart)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for points that a plane fits about as well."""
        yield curvature_insignificant(diagnostics, self.last_spread_axis, "radius")

    def as_free_motions(self, pose: Floats) -> Floats:
        """A shift along the axis moves the surface as a change of the offset by −sin α does."""
        motions = np.eye(MOTION, SIZE_STEP)
        motions[SIZE_STEP, SHIFT + 2] = -np.sin(pose[SIZES + 1])
        return motions[self.free]

    def outward(self, frame: Floats, pose: Floats) -> float:
        """The distance grows away from the axis if cos α is positive."""
        return np.sign(np.cos(pose[SIZES + 1]))

    def derived(self, fields: Fields) -> Fields:
        """The apex."""
        length = np.asarray(fields["radius"] / np.tan(fields["half_angle"]))
        return {"apex": fields["point"] - length[..., None] * fields["direction"]}

    def surface_coordinates(self, shape: Cone, points: Floats) -> dict[str, Floats]:
        """The angle about the axis, and the height along it from `point`."""
        return around_and_along(points, shape.point, shape.direction)


MODELS = {3: _Model()}
