"""The sphere. Its origin lies on the surface, and its size is the curvature (see `curved`)."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import on_globe
from cofactor.shapes.geometry.fields import ALL_AXES, ZERO, Y, Z, write_point
from cofactor.shapes.geometry.pose import POSE, SHIFT, SIZE_STEP, SIZES, TURN, Triple, dot, set_pose
from cofactor.shapes.geometry.surface_coordinates import spherical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.primitives.curved import (
    Curved,
    curved_distance,
    project_sphere,
    taubin_pose,
    write_radius,
)
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Sphere:
    """A sphere with its `center` (3,) and `radius`."""

    center: Floats
    radius: float


def fit_sphere(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Sphere]:
    """Fit a sphere to at least four points. Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> corners = [[3, 0, 0], [-1, 0, 0], [1, 2, 0], [1, -2, 0], [1, 0, 2]]
    >>> round(cf.fit_sphere(corners).shape.radius, 9)
    2.0
    """
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = (|(κ x, κ y, 1 + κ z)| − 1) / κ.

    The Jacobian's columns are −∂d by the shift along z, the turns about x and y, and κ. At the foot
    f the normal is n = κ f + (0, 0, 1), so p × n = f × n = (f_y, −f_x, 0). And ∂d/∂κ = |f|² / 2.
    """
    d, n, foot = curved_distance(x, y, z, sizes[0])
    d_shift_z = n[2]
    d_turn_x = foot[1]
    d_turn_y = -foot[0]
    d_curvature = -0.5 * dot(foot, foot)
    return (d_shift_z, d_turn_x, d_turn_y, d_curvature, d), n


@inline
def _chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """The direction of the gradient."""
    curvature = sizes[0]
    return on_globe(-1.0 - curvature * z, curvature * x, curvature * y)


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """Taubin's (1991) algebraic fit of a |p|² + b · p + c = 0, and the best plane to bend from."""
    poses = np.empty((2, POSE))
    taubin_pose(points, weights, ZERO, poses[0])
    set_pose(poses[1], Y, Z, ZERO, ZERO)
    return poses[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre into x[0:3], and the radius into x[3]."""
    centre = 0.0, 0.0, -1 / pose[SIZES]
    write_point(frame, pose, centre, ALL_AXES, x[:3], J)
    write_radius(frame, pose, x, J, 3)


class _Model(Curved[Sphere]):
    """The model of a sphere."""

    name = "sphere"
    kind = Sphere
    closed = 2
    free = np.array([SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 3, "radius": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, _chart, project_sphere)

    def surface_coordinates(self, shape: Sphere, points: Floats) -> dict[str, Floats]:
        """The longitude and the latitude about the centre, in the caller's axes."""
        return spherical(points - shape.center)


MODELS = {3: _Model()}
