"""The plane."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics, alike, is_thin
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import (
    HERE,
    Z,
    basis,
    centroid_in,
    put_direction,
    put_place,
    upward,
    world,
)
from cofactor.shapes.geometry.pose import ORIGIN, POSE, SHIFT, TURN, Triple, set_pose
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.tiles import FOOT, POINT, store, times_covariance, triple
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.fit import Fit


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


def fit_plane(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Plane]:
    """Fit a plane to at least three points. Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.fit_plane([[0, 0, 0], [4, 0, 3], [0, 5, 0], [4, 5, 3]]).shape.normal.round(9) + 0
    array([-0.6,  0. ,  0.8])
    """
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (1.0, y, -x, z), (0.0, 0.0, 1.0)


@routine
def _project(tile: Floats, count: int, sizes: Triple) -> None:
    for i in range(count):
        p, t = triple(tile, POINT, i), times_covariance(tile, i, (0.0, 0.0, 1.0))
        length = p[2] / t[2]
        store(tile, FOOT, i, (p[0] - length * t[0], p[1] - length * t[1], 0.0))


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    poses = np.empty((3, POSE))
    for k in range(3):
        set_pose(poses[k], basis((4 - k) % 3), basis(2 - k), HERE, HERE)
    return poses[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    centroid = centroid_in(frame, pose)
    put_place(frame, pose, (centroid[0], centroid[1], 0.0), Z, x[:3], J)
    put_direction(frame, pose, Z, 0.0, x[3:], J[3:])


class _Model(ShapeModel[Plane]):
    name, kind, thin, flat = "plane", Plane, 1, True
    free = np.array([SHIFT + 2, TURN, TURN + 1])
    fields = MappingProxyType({"point": 3, "normal": 3})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, _project)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Doubt a plane that fits no better than the one at right angles, along the points.

        The formal standard deviation does not show that: about a line, noise passes for width.
        """
        thick, best, other = ~is_thin(diagnostics.spreads, 1), *diagnostics.spreads.T[:0:-1]
        if diagnostics.omega_at and thick:
            normal, turned = diagnostics.pose[6:ORIGIN], diagnostics.pose.copy()
            side = np.cross(normal, np.eye(3)[0 if abs(normal[0]) < 0.9 else 1])
            side /= np.linalg.norm(side)
            turned[:ORIGIN] = np.concatenate([normal, np.cross(side, normal), side])
            best, other = diagnostics.omega_at(diagnostics.pose), diagnostics.omega_at(turned)
        reason = "normal is not determined: the points scatter as much off the plane as across it"
        yield thick & alike(best, other, diagnostics.dof), reason

    def outward(self, frame: Floats, pose: Floats) -> float:
        return upward(world(frame, pose, Z))

    def surface_coordinates(self, shape: Plane, points: Floats) -> dict[str, Floats]:
        """Along the plane's level line, and up its slope; for a floor, along x and y."""
        axes = across(shape.normal)
        if shape.normal[2] < 0.95:
            level = np.cross([0, 0, 1], shape.normal) / np.hypot(*shape.normal[:2])
            axes = np.array([level, np.cross(shape.normal, level)])
        return dict(zip(("along", "across"), axes @ (points - shape.point).T, strict=True))


MODELS = {3: _Model()}
