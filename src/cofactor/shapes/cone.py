"""The cone. Its axis is the local z, and its sizes are the distance from the origin to the surface
and the half angle. So it passes through the cylinder, where an apex would run off to infinity."""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.linalg.intrinsics import combined
from cofactor.linalg.jit import inline, kernel
from cofactor.shapes.charts import around_and_along
from cofactor.shapes.curved import centre_of
from cofactor.shapes.cylinder import guess_cylinders
from cofactor.shapes.evidence import Doubts, Evidence, unbent
from cofactor.shapes.fields import Z, centroid_in, put_direction, put_place, unit_of, world
from cofactor.shapes.fit import Fit
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.kernels import compile_shape
from cofactor.shapes.model import ANGLE, ShapeModel
from cofactor.shapes.pose import (
    GROWTH,
    POSE,
    SHIFT,
    SIZES,
    TURN,
    Triple,
    other_than,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.revolution import axes_of_revolution, profile, radial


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
    J[6, GROWTH] = unit * secant
    J[6, GROWTH + 1] = unit * secant * (pose[SIZES] * taper + c[2] * secant)
    J[7, GROWTH + 1] = np.copysign(1.0, taper)
    slide = world(frame, pose, Z)  # As the axis turns, the foot of the centroid slides along it.
    for i in range(3):
        J[i, TURN] -= unit * c[1] * slide[i]
        J[i, TURN + 1] += unit * c[0] * slide[i]


class _Model(ShapeModel[Cone]):
    name, kind = "cone", Cone
    free = np.array([SHIFT, SHIFT + 1, TURN, TURN + 1, GROWTH, GROWTH + 1])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1, "half_angle": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe)

    def doubts(self, evidence: Evidence) -> Doubts:
        yield unbent(evidence, 2, "radius")

    def outward(self, frame: Floats, pose: Floats) -> float:
        return np.sign(np.cos(pose[SIZES + 1]))

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        length = np.asarray(fields["radius"] / np.tan(fields["half_angle"]))
        return {"apex": fields["point"] - length[..., None] * fields["direction"]}

    def chart(self, shape: Cone, points: Floats) -> dict[str, Floats]:
        return around_and_along(shape, points)


MODELS = {3: _Model()}
