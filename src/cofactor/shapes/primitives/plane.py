"""The plane. It is z = 0 in its local axes, and has no sizes."""

from dataclasses import dataclass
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
    equal_within_noise,
    is_thin,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import flat_chart
from cofactor.shapes.geometry.fields import (
    NOT_DOWN,
    ZERO,
    X,
    Y,
    Z,
    centroid_in,
    to_caller_axes,
    upward_sign,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    ORIGIN,
    POSE,
    SHIFT,
    TURN,
    Z_ROW,
    Triple,
    cross,
    not_parallel_to,
    set_pose,
    unit_perpendicular,
)
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.kernels.tiles import FOOT, POINT, read_triple, times_covariance, write_triple
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.fit import Fit

# The cosine of about 26°. Nearer to the first principal axis, a normal is crossed with the second.
_PARALLEL_FROM = 0.9
# The cosine of about 18°. A plane that slopes less counts as a floor, and is mapped in x and y,
# since the direction of its level line is unsteady.
_FLOOR_FROM = 0.95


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
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = z.

    The Jacobian's columns are −∂d by the shift along z and the turns about x and y.
    """
    d_shift_z = 1.0
    d_turn_x = y
    d_turn_y = -x
    return (d_shift_z, d_turn_x, d_turn_y, z), Z


@routine
def _project(tile: Floats, count: int, sizes: Triple) -> None:
    """Write the foot points p − Q n · d / nᵀ Q n, which are exact for a plane, into the tile."""
    for i in range(count):
        x, y, z = read_triple(tile, POINT, i)
        Qn = times_covariance(tile, i, Z)
        multiplier = z / Qn[2]
        write_triple(tile, FOOT, i, (x - multiplier * Qn[0], y - multiplier * Qn[1], 0.0))


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The planes through the mean that are perpendicular to each principal axis, the last first.

    The first makes Σ w (n · p)² least, so with isotropic errors it is the solution (Pearson 1901).
    """
    poses = np.empty((3, POSE))
    set_pose(poses[0], Y, Z, ZERO, ZERO)
    set_pose(poses[1], X, Y, ZERO, ZERO)
    set_pose(poses[2], Z, X, ZERO, ZERO)
    return poses[:most]


@routine
def _through(a: Triple, b: Triple, c: Triple, pose: Floats) -> None:
    """Write the pose of the plane through three points, whose normal is (b − a) × (c − a)."""
    normal = unit_perpendicular(cross(combined(b, -1.0, a), combined(c, -1.0, a)), ZERO)
    set_pose(pose, not_parallel_to(normal), normal, a, ZERO)


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the foot of the centroid into x[0:3], and the normal into x[3:6].

    Only the foot's motion along the normal counts.
    """
    cx, cy, _ = centroid_in(frame, pose)
    write_point(frame, pose, (cx, cy, 0.0), Z, x[:3], J)
    write_direction(frame, pose, Z, NOT_DOWN, x[3:], J[3:])


def _at_right_angles(pose: Floats) -> Floats:
    """The pose of the plane that contains this one's normal and the first principal axis."""
    normal = pose[Z_ROW : Z_ROW + 3]
    new_normal = np.cross(normal, X if abs(normal[0]) < _PARALLEL_FROM else Y)
    new_normal /= np.linalg.norm(new_normal)
    turned = pose.copy()
    turned[:ORIGIN] = np.concatenate([normal, np.cross(new_normal, normal), new_normal])
    return turned


class _Model(ShapeModel[Plane]):
    """The model of a plane."""

    name = "plane"
    kind = Plane
    last_spread_axis = 1
    flat = True
    closed = 0
    free = np.array([SHIFT + 2, TURN, TURN + 1])
    fields = MappingProxyType({"point": 3, "normal": 3})
    kernels = compile_shape(
        name, len(free), _distance, _guess, _describe, flat_chart, _project, through=_through
    )

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for a plane that fits no better than the one at right angles, along the points.

        The formal standard deviation does not show that: about a line, noise passes for width.
        """
        thick = ~is_thin(diagnostics.spreads, 1)
        _, other, best = diagnostics.spreads.T  # the mean squares about the two planes
        if diagnostics.omega_at and thick:
            best = diagnostics.omega_at(diagnostics.pose)
            other = diagnostics.omega_at(_at_right_angles(diagnostics.pose))
        reason = "normal is not determined: the points scatter as much off the plane as across it"
        yield thick & equal_within_noise(best, other, diagnostics.dof), reason

    def outward(self, frame: Floats, pose: Floats) -> float:
        """Distances are positive on the side to which `normal` points."""
        return upward_sign(to_caller_axes(frame, pose, Z))

    def surface_coordinates(self, shape: Plane, points: Floats) -> dict[str, Floats]:
        """Along the plane's level line, and up its slope; for a floor, along x and y."""
        if shape.normal[2] < _FLOOR_FROM:
            level = np.cross(Z, shape.normal) / np.hypot(*shape.normal[:2])
            axes = np.array([level, np.cross(shape.normal, level)])
        else:
            axes = across(shape.normal)
        first, second = axes @ (points - shape.point).T
        return {"along": first, "across": second}


MODELS = {3: _Model()}
