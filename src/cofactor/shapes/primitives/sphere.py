"""The sphere."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import ALL, HERE, Y, Z, put_place
from cofactor.shapes.geometry.pose import POSE, SHIFT, SIZE_STEP, SIZES, TURN, Triple, dot, set_pose
from cofactor.shapes.geometry.surface_coordinates import spherical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.primitives.curved import (
    Curved,
    algebraic_pose,
    curved_distance,
    project_sphere,
    put_radius,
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
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, foot = curved_distance(x, y, z, sizes[0])
    return (n[2], foot[1], -foot[0], -0.5 * dot(foot, foot), d), n


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The algebraic fit, and the best plane to bend from."""
    poses = np.empty((2, POSE))
    algebraic_pose(points, weights, HERE, poses[0])
    set_pose(poses[1], Y, Z, HERE, HERE)
    return poses[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, (0.0, 0.0, -1 / pose[SIZES]), ALL, x[:3], J)
    put_radius(frame, pose, x, J, 3)


class _Model(Curved[Sphere]):
    name, kind = "sphere", Sphere
    free = np.array([SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 3, "radius": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, project_sphere)

    def surface_coordinates(self, shape: Sphere, points: Floats) -> dict[str, Floats]:
        return spherical(points - shape.center)


MODELS = {3: _Model()}
