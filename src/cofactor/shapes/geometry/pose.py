"""Where a shape is, and how a step moves it.

There are three systems of coordinates: the caller's, the cloud's frame, and the shape's local axes.

The *frame* has its origin at the centroid of the points, lies along their principal axes, and has
their standard deviation along the first of those as its unit of length. It is 12 numbers:

    X_ROW, Y_ROW, Z_ROW   the principal axes in the caller's coordinates, divided by the unit
    CENTROID              the centroid in the caller's coordinates

The *pose* places a shape in the frame. It is 15 numbers:

    X_ROW, Y_ROW, Z_ROW   the local axes, which are orthonormal and right-handed
    ORIGIN                the local origin
    SIZES                 up to three sizes, whose meaning is up to the shape

A step is a *motion* of the shape in its own local axes, so no orientation is singular. It is 9
numbers, of which each shape frees those that change it:

    SHIFT                 a translation along x, y and z
    TURN                  a rotation vector about the local origin
    SIZE_STEP             what is added to the sizes
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.triples import Triple as Triple
from cofactor.linalg.dense.triples import cross as cross
from cofactor.linalg.dense.triples import dot as dot

# Where each part of three numbers starts in a frame or a pose, and the length of a pose.
X_ROW = 0
Y_ROW = 3
Z_ROW = 6
CENTROID = 9
ORIGIN = 9
SIZES = 12
POSE = 15

# The same for a motion.
SHIFT = 0
TURN = 3
SIZE_STEP = 6
MOTION = 9

# About cos 45°. No unit vector is much nearer than 45° to both the x and the y axis.
_NEAR_AXIS_FROM = 0.7


class Placement(NamedTuple):
    """The map from the caller's coordinates to the local axes: p ↦ M (p − centroid) − offset.

    The rows of M are `x`, `y` and `z`: the local axes, divided by the frame's unit.
    """

    centroid: Triple
    x: Triple
    y: Triple
    z: Triple
    offset: Triple


@routine
def placement(frame: Floats, pose: Floats) -> Placement:
    """Compose a frame and a pose into one map, so that a pass transforms each point once."""
    x, offset_x = _placed_axis(frame, pose, X_ROW)
    y, offset_y = _placed_axis(frame, pose, Y_ROW)
    z, offset_z = _placed_axis(frame, pose, Z_ROW)
    return Placement(triple_at(frame, CENTROID), x, y, z, (offset_x, offset_y, offset_z))


@inline
def _placed_axis(frame: Floats, pose: Floats, row: int) -> tuple[Triple, float]:
    """The row of M and the entry of the offset for the local axis that starts at pose[row]."""
    a, b, c = triple_at(pose, row)
    axis = (
        a * frame[X_ROW] + b * frame[Y_ROW] + c * frame[Z_ROW],
        a * frame[X_ROW + 1] + b * frame[Y_ROW + 1] + c * frame[Z_ROW + 1],
        a * frame[X_ROW + 2] + b * frame[Y_ROW + 2] + c * frame[Z_ROW + 2],
    )
    return axis, a * pose[ORIGIN] + b * pose[ORIGIN + 1] + c * pose[ORIGIN + 2]


@inline
def to_local(place: Placement, point: Triple) -> Triple:
    """A point of the caller's in the local axes.

    The centroid is subtracted first. That is exact as a rule, so coordinates of a national grid
    lose no digits in the rotation.
    """
    centroid, x, y, z, offset = place
    p = point[0] - centroid[0], point[1] - centroid[1], point[2] - centroid[2]
    return dot(x, p) - offset[0], dot(y, p) - offset[1], dot(z, p) - offset[2]


@inline
def local_point(place: Placement, points: Floats, i: int) -> Triple:
    """Point i of a flat array (3 n,) in the local axes."""
    return to_local(place, (points[3 * i], points[3 * i + 1], points[3 * i + 2]))


@routine
def set_pose(pose: Floats, y: Triple, z: Triple, origin: Triple, sizes: Triple) -> None:
    """Fill `pose` from a unit z axis, and a y axis that is made perpendicular to it."""
    y = unit_perpendicular(y, z)
    for k, part in enumerate((cross(y, z), y, z, origin, sizes)):
        for i in range(3):
            pose[3 * k + i] = part[i]


@kernel
def retract(pose: Floats, free: Indices, update: Floats) -> Floats:
    """The retraction of a motion onto the poses: where `pose` is after that motion.

    The motion's entries `free` are `update`, and the others are 0. With its shift t, its turn ω and
    the matrix A whose rows are the local axes,

        A ← Rᵀ A,        origin ← origin + Aᵀ t,        sizes ← sizes + their steps.

    R is Cayley's form of the rotation. With K the cross-product matrix of ω/2,

        R = (I − K)⁻¹ (I + K) = I + 2 (K + K²) / (1 + |ω/2|²).

    This is an exact rotation about ω by 2 arctan(|ω|/2). So it agrees with the exponential map to
    second order, needs no trigonometry, and never turns by more than half a circle.
    """
    keep_loops_plain()
    motion = np.empty(MOTION)
    for k in range(MOTION):
        motion[k] = 0.0
    for k in range(len(free)):
        motion[free[k]] = update[k]
    tx, ty, tz = triple_at(motion, SHIFT)
    a, b, c = 0.5 * motion[TURN], 0.5 * motion[TURN + 1], 0.5 * motion[TURN + 2]
    factor = 2.0 / (1.0 + a * a + b * b + c * c)
    new = np.empty(POSE)
    for k in range(3):
        x, y, z = pose[X_ROW + k], pose[Y_ROW + k], pose[Z_ROW + k]  # column k of A
        u, v, w = c * y - b * z, a * z - c * x, b * x - a * y  # Kᵀ times that
        new[X_ROW + k] = x + factor * (u + c * v - b * w)
        new[Y_ROW + k] = y + factor * (v + a * w - c * u)
        new[Z_ROW + k] = z + factor * (w + b * u - a * v)
        new[ORIGIN + k] = pose[ORIGIN + k] + tx * x + ty * y + tz * z
        new[SIZES + k] = pose[SIZES + k] + motion[SIZE_STEP + k]
    return new


# Vectors are tuples, which Numba keeps in registers.


@inline
def row_of(matrix: Floats, i: int) -> Triple:
    """The first three entries of row i."""
    return matrix[i, 0], matrix[i, 1], matrix[i, 2]


@inline
def triple_at(values: Floats, at: int) -> Triple:
    """Three entries of a vector, from `at` on."""
    return values[at], values[at + 1], values[at + 2]


@inline
def unit_perpendicular(v: Triple, other: Triple) -> Triple:
    """The direction of the part of v that is perpendicular to `other`, a unit vector or 0."""
    along = dot(v, other)
    w = v[0] - along * other[0], v[1] - along * other[1], v[2] - along * other[2]
    scale = 1.0 / np.sqrt(dot(w, w))
    return w[0] * scale, w[1] * scale, w[2] * scale


@inline
def not_parallel_to(v: Triple) -> Triple:
    """A coordinate axis that is far from parallel to the unit vector v."""
    return (1.0, 0.0, 0.0) if abs(v[0]) < _NEAR_AXIS_FROM else (0.0, 1.0, 0.0)
