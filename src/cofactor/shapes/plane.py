"""The plane."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.linalg.jit import inline, routine
from cofactor.shapes.cloud import Cloud
from cofactor.shapes.fit import Fit
from cofactor.shapes.fitting import fit_shape
from cofactor.shapes.model import Evidence, ShapeModel, upward
from cofactor.shapes.passes import FOOT, POINT, compile_passes, store, times_covariance, triple
from cofactor.shapes.pose import ORIGIN, SHIFT, SIZES, TURN, Triple, pose_at

_THIN_UP_TO = 1e-3  # the least variance of the points, over the middle one
_DISTINCT_FROM = 12.0  # a χ² with two degrees of freedom


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane.

    Attributes
    ----------
    point : (3,) the point of the plane that is nearest to the centroid of the points. Its standard
        deviations describe the position of the plane there, so they lie along the normal.
    normal : (3,) the unit normal that does not point down
    """

    point: Floats
    normal: Floats


def fit_plane(points: ArrayLike, *, sigma: ArrayLike | None = None, cov: Any = None) -> Fit[Plane]:
    """Fit a plane to at least three points. Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.fit_plane([[0, 0, 0], [4, 0, 3], [0, 5, 0], [4, 5, 3]]).shape.normal.round(9) + 0
    array([-0.6,  0. ,  0.8])
    """
    return fit_shape(_Model(), points, sigma, cov)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (1.0, y, -x, z), (0.0, 0.0, 1.0)


@routine
def _project(tile: Floats, count: int, sizes: Triple) -> None:
    for i in range(count):
        p, t = triple(tile, POINT, i), times_covariance(tile, i, (0.0, 0.0, 1.0))
        length = p[2] / t[2]
        store(tile, FOOT, i, (p[0] - length * t[0], p[1] - length * t[1], 0.0))


_PRINCIPAL = np.array([pose_at(np.roll(np.eye(3), k, axis=0)) for k in range(3)])


class _Model(ShapeModel[Plane]):
    name = "plane"
    free = np.array([SHIFT + 2, TURN, TURN + 1])
    fields = MappingProxyType({"point": 3, "normal": 3})
    passes = compile_passes(name, _distance, _project, len(free))

    def start(self, cloud: Cloud) -> Floats:
        """For isotropic errors, the first principal plane is the solution."""
        return _PRINCIPAL[: 1 if cloud.errors.isotropic or _thin(cloud) else 3]

    def doubt(self, evidence: Evidence) -> str | None:
        """Doubt a plane that fits no better than the one at right angles, along the points.

        The formal standard deviation does not show that: about a line, noise passes for width.
        """
        cloud, pose = evidence.cloud, evidence.pose
        if _thin(cloud) or not evidence.dof:
            return None
        normal = pose[6:ORIGIN]
        longest = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
        across = np.cross(normal, longest)
        across /= np.linalg.norm(across)
        turned = np.concatenate([normal, np.cross(across, normal), across, pose[ORIGIN:]])
        best, other = evidence.omega, evidence.omega_at(turned)
        if (other - best) ** 2 * evidence.dof >= 4 * _DISTINCT_FROM * other * best:
            return None
        return "normal is not determined: the points scatter as much off the plane as across it"

    def describe(self, cloud: Cloud, pose: Floats) -> tuple[Floats, Floats]:
        axes = pose[:ORIGIN].reshape(3, 3)
        world, (a, b, height) = cloud.direction(axes), axes @ pose[ORIGIN:SIZES]
        sign, J = upward(world[2]), np.zeros((6, 3))
        J[:3] = np.outer(world[2], [1, -b, a]) * cloud.unit
        J[3:, 1], J[3:, 2] = -sign * world[1], sign * world[0]
        return np.concatenate([cloud.position(height * axes[2]), sign * world[2]]), J

    def shape(self, x: Floats) -> Plane:
        return Plane(**self.split(x))


def _thin(cloud: Cloud) -> bool:
    return bool(cloud.spreads[2] <= _THIN_UP_TO * cloud.spreads[1])
