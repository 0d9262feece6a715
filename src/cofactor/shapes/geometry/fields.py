"""The parts of a shape's `describe` kernel: points, directions and lengths in the caller's axes.

A shape's *fields* are what the caller sees, such as its centre and its radius. Each function that
writes one takes x, the field's own entries, and J, the Jacobian of the fields by the nine motions
(see `pose`), from the field's first row on. J starts as zeros. A field in the plane has an x of two
entries.
"""

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.geometry.pose import (
    CENTROID,
    ORIGIN,
    POSE,
    SIZE_STEP,
    SIZES,
    TURN,
    X_ROW,
    Y_ROW,
    Z_ROW,
    Triple,
    cross,
    dot,
    placement,
    triple_at,
)

ZERO = 0.0, 0.0, 0.0  # the zero vector
X = 1.0, 0.0, 0.0
Y = 0.0, 1.0, 0.0
Z = 0.0, 0.0, 1.0
ALL_AXES = 1.0, 1.0, 1.0  # the `mask` of a point whose motion counts in every direction
NOT_DOWN = 0.0  # the `sign` of a direction that has no sense of its own

# A component of a unit vector up to this may be rounding alone, and must not decide its sense.
_ZERO_UP_TO = 1e-12
# How far the points reach from their centroid, in the frame's unit: about two standard deviations.
_REACH = 2.0


@inline
def unit_of(frame: Floats) -> float:
    """The frame's unit of length, in the caller's units."""
    axis = triple_at(frame, X_ROW)
    return 1.0 / np.sqrt(dot(axis, axis))


@routine
def resolution_of(frame: Floats) -> float:
    """The spacing of floating-point numbers at the coordinates, in the frame's unit."""
    x, y, z = triple_at(frame, CENTROID)
    return EPS * (max(abs(x), abs(y), abs(z)) / unit_of(frame) + _REACH)


@routine
def to_caller(frame: Floats, p: Triple) -> Triple:
    """The caller's coordinates of a point p of the frame."""
    square = unit_of(frame) ** 2
    point = triple_at(frame, CENTROID)
    for k in range(3):
        axis = triple_at(frame, 3 * k)
        along = square * p[k]
        point = point[0] + along * axis[0], point[1] + along * axis[1], point[2] + along * axis[2]
    return point


@kernel
def reframed(pose: Floats, old: Floats, new: Floats, size_powers: Triple) -> Floats:
    """The pose in the frame `new` of the shape that has `pose` in `old`.

    Size k is a length to the power `size_powers[k]`.
    """
    keep_loops_plain()
    old_unit, new_unit = unit_of(old), unit_of(new)
    moved = np.empty(POSE)
    for k in range(3):
        new_axis = triple_at(new, 3 * k)
        in_old = (
            dot(new_axis, triple_at(old, X_ROW)),
            dot(new_axis, triple_at(old, Y_ROW)),
            dot(new_axis, triple_at(old, Z_ROW)),
        )
        for row in X_ROW, Y_ROW, Z_ROW:
            moved[row + k] = old_unit * new_unit * dot(in_old, triple_at(pose, row))
        moved[ORIGIN + k] = old_unit**2 * dot(in_old, triple_at(pose, ORIGIN))
        for i in range(3):
            moved[ORIGIN + k] += new_axis[i] * (old[CENTROID + i] - new[CENTROID + i])
        moved[SIZES + k] = pose[SIZES + k] * (old_unit / new_unit) ** size_powers[k]
    return moved


@routine
def centroid_in(frame: Floats, pose: Floats) -> Triple:
    """The centroid of the points, in the local axes."""
    x, y, z = placement(frame, pose).offset
    return -x, -y, -z


@routine
def to_caller_axes(frame: Floats, pose: Floats, v: Triple) -> Triple:
    """Rotate a vector from the local axes into the caller's. Its length stays as it is."""
    _, x, y, z, _ = placement(frame, pose)
    unit = unit_of(frame)
    return (
        unit * dot(v, (x[0], y[0], z[0])),
        unit * dot(v, (x[1], y[1], z[1])),
        unit * dot(v, (x[2], y[2], z[2])),
    )


@routine
def upward_sign(direction: Triple) -> float:
    """The sign that makes a unit vector's z positive; if that is 0 its y, and failing that x."""
    x, y, z = direction
    leading = x
    if abs(z) > _ZERO_UP_TO:
        leading = z
    elif abs(y) > _ZERO_UP_TO:
        leading = y
    return 1.0 if leading > 0 else -1.0


@inline
def unit_vector(k: int) -> Triple:
    """The unit vector along coordinate axis k."""
    return 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)


@routine
def write_point(frame: Floats, pose: Floats, p: Triple, mask: Triple, x: Floats, J: Floats) -> None:
    """Write the point with the local coordinates p, and its derivatives by the shifts and turns.

    A shift along the local axis e moves it by e, and a turn about e by e × p. That is multiplied by
    `mask`, which has 0 for each local axis along which the point's position means nothing, as along
    the axis of a cylinder, and 1 for the others.
    """
    unit = unit_of(frame)
    c = centroid_in(frame, pose)
    from_centroid = to_caller_axes(frame, pose, (p[0] - c[0], p[1] - c[1], p[2] - c[2]))
    for motion in range(SIZE_STEP):
        v = unit_vector(motion) if motion < TURN else cross(unit_vector(motion - TURN), p)
        derivative = to_caller_axes(frame, pose, (v[0] * mask[0], v[1] * mask[1], v[2] * mask[2]))
        for i in range(len(x)):
            x[i] = frame[CENTROID + i] + unit * from_centroid[i]
            J[i, motion] = unit * derivative[i]


@routine
def write_direction(
    frame: Floats, pose: Floats, v: Triple, sign: float, x: Floats, J: Floats
) -> None:
    """Write the local direction v times `sign`, and its derivatives e × v by the turns about e.

    With the sign `NOT_DOWN`, it is made not to point down, or in the plane not to −x.
    """
    d = to_caller_axes(frame, pose, v)
    if sign == NOT_DOWN:
        sign = upward_sign(d if len(x) == 3 else (d[1], d[0], 0.0))
    for k in range(3):
        derivative = to_caller_axes(frame, pose, cross(unit_vector(k), v))
        for i in range(len(x)):
            x[i] = sign * d[i]
            J[i, TURN + k] = sign * derivative[i]


@routine
def write_length(frame: Floats, pose: Floats, k: int, x: Floats, J: Floats) -> None:
    """Write size k, which is a length, without its sign into x[0], and its derivative."""
    signed_unit = np.copysign(unit_of(frame), pose[SIZES + k])
    x[0] = signed_unit * pose[SIZES + k]
    J[0, SIZE_STEP + k] = signed_unit
