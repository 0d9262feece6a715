"""Where a shape is, and how a step moves it.

Points are seen in the cloud's *frame*: about their centroid, along their principal axes, and in
units of their spread. There a shape has a *pose* of 15 numbers: three local axes as rows, the
local origin, and up to three sizes. What these are is up to the shape.

A step is a *motion* in the local axes: shift (0-2), turn (3-5) and growth of the sizes (6-8), of
which each shape frees those that change it. No orientation is singular that way.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import inline, kernel, routine

ORIGIN, SIZES, POSE = 9, 12, 15
SHIFT, TURN, SIZE_STEP, MOTION = 0, 3, 6, 9

Triple = tuple[float, float, float]
Placement = tuple[Triple, Triple, Triple, Triple, Triple]


@routine
def placement(frame: Floats, pose: Floats) -> Placement:
    """The centroid, three rows and an offset that take a point to the local axes.

    `frame` holds the principal axes as rows, divided by the unit of length, and then the centroid.
    """
    x, y, z = _local_row(frame, pose, 0), _local_row(frame, pose, 3), _local_row(frame, pose, 6)
    return (frame[9], frame[10], frame[11]), x[:3], y[:3], z[:3], (x[3], y[3], z[3])


@inline
def _local_row(frame: Floats, pose: Floats, at: int) -> tuple[float, float, float, float]:
    a, b, c = pose[at], pose[at + 1], pose[at + 2]
    return (
        a * frame[0] + b * frame[3] + c * frame[6],
        a * frame[1] + b * frame[4] + c * frame[7],
        a * frame[2] + b * frame[5] + c * frame[8],
        a * pose[ORIGIN] + b * pose[ORIGIN + 1] + c * pose[ORIGIN + 2],
    )


@inline
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def row_of(matrix: Floats, i: int) -> Triple:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2]


@inline
def triple_at(values: Floats, at: int) -> Triple:
    return values[at], values[at + 1], values[at + 2]


@inline
def unit_across(v: Triple, other: Triple) -> Triple:
    """The direction of the part of v that is at right angles to `other`, a unit vector or 0."""
    along = dot(v, other)
    w = v[0] - along * other[0], v[1] - along * other[1], v[2] - along * other[2]
    scale = 1.0 / np.sqrt(dot(w, w))
    return w[0] * scale, w[1] * scale, w[2] * scale


@inline
def other_than(v: Triple) -> Triple:
    return (1.0, 0.0, 0.0) if abs(v[0]) < 0.7 else (0.0, 1.0, 0.0)


@routine
def set_pose(pose: Floats, y: Triple, z: Triple, origin: Triple, sizes: Triple) -> None:
    """From a unit z, and a y that need not be at right angles to it."""
    y = unit_across(y, z)
    for k, triple in enumerate((cross(y, z), y, z, origin, sizes)):
        for i in range(3):
            pose[3 * k + i] = triple[i]


@inline
def local(place: Placement, points: Floats, i: int) -> Triple:
    """Point i of a flat array in the local axes."""
    return placed(place, (points[3 * i], points[3 * i + 1], points[3 * i + 2]))


@inline
def placed(place: Placement, point: Triple) -> Triple:
    """Centring comes first, and is exact as a rule."""
    centroid, x, y, z, offset = place
    p = point[0] - centroid[0], point[1] - centroid[1], point[2] - centroid[2]
    return dot(x, p) - offset[0], dot(y, p) - offset[1], dot(z, p) - offset[2]


@kernel
def retract(pose: Floats, free: Indices, update: Floats) -> Floats:
    """The pose after the motion whose entries `free` are `update`."""
    keep_loops_plain()
    motion = np.empty(MOTION)
    for k in range(MOTION):
        motion[k] = 0.0
    for k in range(len(free)):
        motion[free[k]] = update[k]
    # Cayley's form of the turn: an exact rotation, and never by more than half a circle.
    a, b, c = 0.5 * motion[TURN], 0.5 * motion[TURN + 1], 0.5 * motion[TURN + 2]
    f = 2.0 / (1.0 + a * a + b * b + c * c)
    new = np.empty(POSE)
    for k in range(3):
        x, y, z = pose[k], pose[3 + k], pose[6 + k]
        u, v, w = c * y - b * z, a * z - c * x, b * x - a * y
        new[k] = x + f * (u + c * v - b * w)
        new[3 + k] = y + f * (v + a * w - c * u)
        new[6 + k] = z + f * (w + b * u - a * v)
        new[ORIGIN + k] = pose[ORIGIN + k] + motion[0] * x + motion[1] * y + motion[2] * z
        new[SIZES + k] = pose[SIZES + k] + motion[SIZE_STEP + k]
    return new
