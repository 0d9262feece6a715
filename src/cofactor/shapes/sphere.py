"""The sphere."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.linalg.jit import inline
from cofactor.shapes.cloud import Cloud
from cofactor.shapes.curved import (
    algebraic_pose,
    best_poses,
    curved_distance,
    flatness,
    project_curved,
)
from cofactor.shapes.descent import compile_search
from cofactor.shapes.fit import Fit
from cofactor.shapes.fitting import fit_shape
from cofactor.shapes.model import Evidence, ShapeModel
from cofactor.shapes.passes import compile_passes
from cofactor.shapes.pose import GROWTH, ORIGIN, SHIFT, SIZES, TURN, Triple, dot, pose_at


@dataclass(frozen=True, eq=False)
class Sphere:
    """A sphere with its `center` (3,) and `radius`."""

    center: Floats
    radius: float


def fit_sphere(
    points: ArrayLike, *, sigma: ArrayLike | None = None, cov: Any = None
) -> Fit[Sphere]:
    """Fit a sphere to at least four points. Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> corners = [[3, 0, 0], [-1, 0, 0], [1, 2, 0], [1, -2, 0], [1, 0, 2]]
    >>> round(cf.fit_sphere(corners).shape.radius, 9)
    2.0
    """
    return fit_shape(_Model(), points, sigma, cov)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, foot = curved_distance(x, y, z, sizes[0])
    return (n[2], foot[1], -foot[0], -0.5 * dot(foot, foot), d), n


@inline
def _project(tile: Floats, count: int, sizes: Triple) -> None:
    project_curved(tile, count, sizes[0], 1.0)


def _guess(points: Floats, weights: Floats) -> Floats:
    """The algebraic fit, and the best plane to bend from."""
    poses = np.array([pose_at(np.eye(3))] * 2)
    algebraic_pose(points, weights, (0.0, 0.0, 0.0), poses[0])
    return poses


class _Model(ShapeModel[Sphere]):
    name = "sphere"
    free = np.array([SHIFT + 2, TURN, TURN + 1, GROWTH])
    fields = MappingProxyType({"center": 3, "radius": 1})
    passes = compile_passes(name, _distance, _project, len(free))

    def start(self, cloud: Cloud) -> Floats:
        return best_poses(cloud, _guess, _search, self.free)

    def doubt(self, evidence: Evidence) -> str | None:
        return flatness(evidence)

    def describe(self, cloud: Cloud, pose: Floats) -> tuple[Floats, Floats]:
        axes, r = pose[:ORIGIN].reshape(3, 3), 1 / pose[SIZES]  # r has the curvature's sign
        J = np.zeros((4, 4))
        shifts = np.array([[0, 0, 1], [0, r, 0], [-r, 0, 0], [0, 0, r * r]])
        J[:3], J[3, 3] = (shifts @ cloud.direction(axes)).T, -r * abs(r)
        center = cloud.position(pose[ORIGIN:SIZES] - r * axes[2])
        return np.append(center, abs(r) * cloud.unit), J * cloud.unit

    def shape(self, x: Floats) -> Sphere:
        return Sphere(**self.split(x))


_search = compile_search(_Model.name, _Model.passes.isotropic)
