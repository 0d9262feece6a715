"""The cylinder."""

import functools
import math
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.linalg.jit import inline, kernel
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
from cofactor.shapes.model import Evidence, ShapeModel, upward
from cofactor.shapes.passes import compile_passes, times_symmetric
from cofactor.shapes.pose import GROWTH, ORIGIN, POSE, SHIFT, SIZES, TURN, Triple, dot

_DIRECTIONS = 160  # on a half sphere: about 11° apart
_APART = math.cos(math.radians(20))
_ANY_AZIMUTH = math.pi / math.sqrt(3)  # the standard deviation of a uniform angle


@dataclass(frozen=True, eq=False)
class Cylinder:
    """A cylinder.

    Attributes
    ----------
    point : (3,) the point of the axis that is nearest to the centroid of the points. Its standard
        deviations describe the position of the axis there, so they lie across the axis.
    direction : (3,) the unit vector along the axis that does not point down
    tilt : the angle between `direction` and +z, in radians
    azimuth : where the axis leans to, from +x towards +y, in [0, 2π). It means little unless the
        tilt is several times its standard deviation.
    """

    point: Floats
    direction: Floats
    radius: float
    tilt: float = field(metadata={"angle": True})
    azimuth: float = field(metadata={"angle": True})


def fit_cylinder(
    points: ArrayLike, *, sigma: ArrayLike | None = None, cov: Any = None
) -> Fit[Cylinder]:
    """Fit a cylinder to points with errors in all three coordinates. No start is needed.

    This is the Gauss-Helmert solution: the adjusted points lie on the cylinder, and vᵀ C⁻¹ v is
    least. With the same σ in all directions, that is the orthogonal-distance fit. Every point
    counts, so cut away what belongs to other objects first.

    Parameters
    ----------
    points : (n, 3) array of any real type and layout, with n ≥ 5. Through just five points
        pass up to six cylinders, or none; the result is one of them.
    sigma : standard deviations: one for all, (n,) one a point, (3,) one an axis, or (n, 3).
        A zero marks an exact coordinate.
    cov : covariance matrices instead: (n, 3, 3), or one (3, 3) for all. They may be singular.
        With neither, the weights are 1, and `sigma0` is the scatter about the surface.

    Raises
    ------
    InputError : for malformed input, with the place
    NotDeterminedError : if the points do not determine a field, as a flat floor does no radius
    NotConvergedError : if no minimum is reached

    Examples
    --------
    >>> import cofactor as cf
    >>> rng = np.random.default_rng(1)
    >>> angle, z = rng.uniform(0, 3, 500), rng.uniform(0, 2, 500)
    >>> pipe = np.c_[0.15 * np.cos(angle), 0.15 * np.sin(angle), z] + rng.normal(0, 0.002, (500, 3))
    >>> fit = cf.fit_cylinder(pipe)
    >>> print(f"{fit.shape.radius:.3f} ± {fit.shape_std.radius:.4f}")
    0.150 ± 0.0002
    """
    return fit_shape(_Model(), points, sigma, cov)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, foot = curved_distance(x, 0.0, z, sizes[0])
    bend = -0.5 * (foot[0] * foot[0] + foot[2] * foot[2])
    return (n[2], y * n[2], -foot[0], -y * n[0], bend, d), (n[0], 0.0, n[2])


@inline
def _project(tile: Floats, count: int, sizes: Triple) -> None:
    project_curved(tile, count, sizes[0], 0.0)


@functools.cache
def _directions() -> Floats:
    """The principal axes, then a spiral over the half sphere."""
    k = np.arange(_DIRECTIONS)
    z, angle = (k + 0.5) / _DIRECTIONS, k * np.pi * (3 - 5**0.5)
    across = np.sqrt(1 - z * z)
    return np.vstack([np.eye(3), np.c_[across * np.cos(angle), across * np.sin(angle), z]])


def _guess(points: Floats, weights: Floats) -> Floats:
    """The fewer the points, the more local minima there are, and the less it costs to try them."""
    return _guess_along(points, weights, _directions(), 3 + min(480 // len(points), 48))


@kernel
def _guess_along(points: Floats, weights: Floats, directions: Floats, most: int) -> Floats:
    """Algebraic fits along the principal axes, and along the directions that look roundest."""
    misfits = _misfits(points, weights, directions)
    poses = np.empty((most, POSE))
    for count in range(most):
        best = count
        if count >= 3:
            for k in range(len(directions)):
                best = k if misfits[k] < misfits[best] else best
        axis = directions[best, 0], directions[best, 1], directions[best, 2]
        algebraic_pose(points, weights, axis, poses[count])
        for k in range(len(directions)):
            if abs(dot(axis, (directions[k, 0], directions[k, 1], directions[k, 2]))) > _APART:
                misfits[k] *= 1e3 if count >= 3 else 1.0
        misfits[best] = np.inf
    return poses


@kernel
def _misfits(points: Floats, weights: Floats, directions: Floats) -> Floats:
    """About the mean square distance from the best circle, as seen along each direction.

    The moments of the points up to the fourth order make that cost nothing a point.
    """
    moments, terms = np.zeros((9, 9)), np.empty(9)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for k, term in enumerate((x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)):
            terms[k] = term
        for j in range(9):
            for k in range(9):
                moments[j, k] += weights[i] * terms[j] * terms[k]
    means = moments[0, 0], moments[1, 1], moments[2, 2], moments[0, 1], moments[0, 2], moments[1, 2]
    misfits = np.empty(len(directions))
    for i in range(len(directions)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        square = 1 - x * x, 1 - y * y, 1 - z * z, -2 * x * y, -2 * x * z, -2 * y * z
        mean, fourth = 0.0, 0.0
        for j in range(9):
            terms[j] = 0.0
            for k in range(6):
                terms[j] += moments[j, 3 + k] * square[k]
        for k in range(6):
            mean += means[k] * square[k]
            fourth += terms[3 + k] * square[k]
        # Taubin's matrix is [[S, m], [mᵀ, q]], with S the scatter in the plane of the circle.
        along = terms[0] * x + terms[1] * y + terms[2] * z
        m = terms[0] - along * x, terms[1] - along * y, terms[2] - along * z
        across = m[1] * z - m[2] * y, m[2] * x - m[0] * z, m[0] * y - m[1] * x
        xx, yy, zz, xy, xz, yz = means
        adjugate = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        mixed = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        area = dot((x, y, z), times_symmetric(adjugate, mixed, (x, y, z)))
        q = fourth - mean * mean
        determinant = q * area - dot(across, times_symmetric((xx, yy, zz), (xy, xz, yz), across))
        misfit = determinant / (4 * mean * area + q * mean - dot(m, m))
        misfits[i] = max(misfit, 1e-300) if misfit < np.inf else 1e300
    return misfits


class _Model(ShapeModel[Cylinder]):
    name = "cylinder"
    free = np.array([SHIFT + 2, TURN, TURN + 1, TURN + 2, GROWTH])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1})
    passes = compile_passes(name, _distance, _project, len(free))

    def start(self, cloud: Cloud) -> Floats:
        return best_poses(cloud, _guess, _search, self.free)

    def doubt(self, evidence: Evidence) -> str | None:
        return flatness(evidence)

    def describe(self, cloud: Cloud, pose: Floats) -> tuple[Floats, Floats]:
        axes, r = pose[:ORIGIN].reshape(3, 3), 1 / pose[SIZES]  # r has the curvature's sign
        origin, world = pose[ORIGIN:SIZES], cloud.direction(axes)
        s, sign = -(origin @ axes[1]), upward(world[1])
        x, J = np.empty(7), np.zeros((7, 5))
        x[:3] = cloud.position(origin + s * axes[1] - r * axes[2])
        x[3:6], x[6] = sign * world[1], abs(r) * cloud.unit
        across = world[::2].T
        J[:3] = across @ (cloud.unit * np.array([[0, 0, -r, -s, 0], [1, s, 0, 0, r * r]]))
        J[3:6] = across @ np.array([[0, 0, 0, -sign, 0], [0, sign, 0, 0, 0]])
        J[6, 4] = -r * x[6]
        return x, J

    def shape(self, x: Floats) -> Cylinder:
        tilt, azimuth = _angles(x)
        return Cylinder(**self.split(x), tilt=tilt, azimuth=azimuth)

    def deviations(self, x: Floats, covariance: Floats) -> Cylinder:
        tilt, azimuth = _angles(x)
        sine, cosine = math.sin(azimuth), math.cos(azimuth)
        turns = np.array(
            [[math.cos(tilt) * cosine, math.cos(tilt) * sine, -math.sin(tilt)], [-sine, cosine, 0]]
        )
        lean, swing = np.sqrt(np.abs(((turns @ covariance[3:6, 3:6]) * turns).sum(axis=1))).tolist()
        lever = abs(math.sin(tilt))
        spin = _ANY_AZIMUTH if swing >= _ANY_AZIMUTH * lever else swing / (lever or 1.0)
        return Cylinder(**self.split(np.sqrt(covariance.diagonal())), tilt=lean, azimuth=spin)


def _angles(x: Floats) -> tuple[float, float]:
    dx, dy, dz = x[3:6].tolist()
    return math.atan2(math.hypot(dx, dy), dz), math.atan2(dy, dx) % math.tau % math.tau


_search = compile_search(_Model.name, _Model.passes.isotropic)
