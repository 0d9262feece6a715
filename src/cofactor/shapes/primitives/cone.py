"""The cone. Its axis is the local z, and its sizes are the distance from the origin to the surface
and the half angle. So it passes through the cylinder, where an apex would run off to infinity."""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics, curvature_insignificant
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import Z, centroid_in, put_direction, put_place, unit_of, world
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    other_than,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.geometry.surface_coordinates import around_and_along
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ANGLE, ShapeModel
from cofactor.shapes.primitives.curved import centre_of
from cofactor.shapes.primitives.cylinder import guess_cylinders
from cofactor.shapes.primitives.revolution import axes_of_revolution, profile, radial
from cofactor.shapes.results.fit import Fit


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
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    (rho, c, s), cos, sin = radial(x, y), np.cos(sizes[1]), np.sin(sizes[1])
    lever = rho * sin + z * cos
    row = c * cos, s * cos, -s * lever, c * lever, 1.0, lever, rho * cos - z * sin - sizes[0]
    return row, (c * cos, s * cos, -sin)


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The best line through the profile about each likely axis, and about those of cylinders."""
    axes = axes_of_revolution(points, weights, max(most - 2, 1))
    tubes = guess_cylinders(points, weights, min(most, 3))
    poses = np.empty((min(most, len(axes) + len(tubes)), POSE))
    for k in range(len(poses)):
        if k < len(axes):
            axis, point = row_of(axes, k), triple_at(axes[k], 3)
        else:
            tube = tubes[k - len(axes)]
            axis, point = triple_at(tube, 3), centre_of(tube)
        (rows, mean), across, along = profile(points, weights, axis, point), 0.0, 0.0
        for i in range(len(rows)):
            across += weights[i] * 2 * rows[i, 0] * rows[i, 1]
            along += weights[i] * (rows[i, 1] ** 2 - rows[i, 0] ** 2)
        angle = np.arctan2(across, along) / 2
        sizes = mean[0] * np.cos(angle), angle, 0.0
        set_pose(poses[k], other_than(axis), axis, combined(point, mean[1], axis), sizes)
    return poses


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    c, unit = centroid_in(frame, pose), unit_of(frame)
    secant, taper = 1 / np.cos(pose[SIZES + 1]), np.tan(pose[SIZES + 1])
    put_place(frame, pose, (0.0, 0.0, c[2]), (1.0, 1.0, 0.0), x[:3], J)
    put_direction(frame, pose, Z, np.copysign(1.0, taper), x[3:6], J[3:])
    x[6], x[7] = unit * (pose[SIZES] * secant + c[2] * taper), np.arctan(abs(taper))
    J[6, TURN], J[6, TURN + 1] = -unit * taper * c[1], unit * taper * c[0]
    J[6, SIZE_STEP] = unit * secant
    J[6, SIZE_STEP + 1] = unit * secant * (pose[SIZES] * taper + c[2] * secant)
    J[7, SIZE_STEP + 1] = np.copysign(1.0, taper)
    slide = world(frame, pose, Z)  # As the axis turns, the foot of the centroid slides along it.
    for i in range(3):
        J[i, TURN] -= unit * c[1] * slide[i]
        J[i, TURN + 1] += unit * c[0] * slide[i]


class _Model(ShapeModel[Cone]):
    name, kind = "cone", Cone
    free = np.array([SHIFT, SHIFT + 1, TURN, TURN + 1, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1, "half_angle": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield curvature_insignificant(diagnostics, 2, "radius")

    def outward(self, frame: Floats, pose: Floats) -> float:
        return np.sign(np.cos(pose[SIZES + 1]))

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        length = np.asarray(fields["radius"] / np.tan(fields["half_angle"]))
        return {"apex": fields["point"] - length[..., None] * fields["direction"]}

    def surface_coordinates(self, shape: Cone, points: Floats) -> dict[str, Floats]:
        return around_and_along(shape, points)


MODELS = {3: _Model()}
