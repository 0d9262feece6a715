"""The circle, in the plane and in space."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics, insignificant
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import (
    ALL,
    HERE,
    X,
    Y,
    Z,
    basis,
    put_direction,
    put_place,
    put_size,
)
from cofactor.shapes.geometry.pose import POSE, SHIFT, SIZE_STEP, SIZES, TURN, Triple, dot, set_pose
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.curved import (
    Curved,
    algebraic_pose,
    curved_distance,
    project_circle,
    put_radius,
)
from cofactor.shapes.primitives.revolution import circle_in, radial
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
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, foot = curved_distance(x, 0.0, z, sizes[0])
    return (n[2], -foot[0], -0.5 * dot(foot, foot), d), n


@kernel
def _guess_in_plane(points: Floats, weights: Floats, most: int) -> Floats:
    """The algebraic fit, and the best line to bend from."""
    poses = np.empty((2, POSE))
    algebraic_pose(points, weights, Z, poses[0])
    set_pose(poses[1], Z, Y, HERE, HERE)
    return poses[:most]


@kernel
def _describe_in_plane(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, (0.0, 0.0, -1 / pose[SIZES]), ALL, x[:2], J)
    put_radius(frame, pose, x, J, 2)


class _InPlane(Curved[Circle]):
    name, kind, dimension, thin = "circle", Circle, 2, 1
    free = np.array([SHIFT + 2, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 2, "radius": 1})
    kernels = compile_shape(
        "circle2", len(free), _in_plane, _guess_in_plane, _describe_in_plane, project_circle
    )

    def surface_coordinates(self, shape: Circle, points: Floats) -> dict[str, Floats]:
        return {"around": np.arctan2(*(points[:, :2] - shape.center).T[::-1])}


@inline
def _outwards(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    """Both rows are taken at the foot. What that takes from their gradient cancels in the sum."""
    rho, c, s = radial(x, y)
    return (c, s, 0.0, 0.0, 0.0, 1.0, rho - sizes[0]), (c, s, 0.0)


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    _, c, s = radial(x, y)
    return (0.0, 0.0, 1.0, sizes[0] * s, -sizes[0] * c, 0.0, z), Z


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    poses = np.empty((min(most, 2), POSE))
    for k in range(len(poses)):
        centre, radius = circle_in(points, weights, basis(2 - k))
        set_pose(poses[k], X, basis(2 - k), centre, (radius, 0.0, 0.0))
    return poses


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, HERE, ALL, x[:3], J)
    put_size(frame, pose, 0, x[3:], J[3:])
    put_direction(frame, pose, Z, 0.0, x[4:], J[4:])


class _InSpace(ShapeModel[Circle]):
    name, kind, rows, thin = "circle", Circle3D, 2, 1
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"center": 3, "radius": 1, "normal": 3})
    kernels = compile_shape("circle3", len(free), _outwards, _guess, _describe, second=_upwards)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield insignificant(diagnostics, 0, "radius")

    def surface_coordinates(self, shape: Circle3D, points: Floats) -> dict[str, Floats]:
        return {"around": cylindrical(points, shape.center, shape.normal)[0]}


MODELS: dict[int, ShapeModel[Circle]] = {2: _InPlane(), 3: _InSpace()}
