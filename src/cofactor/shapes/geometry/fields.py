"""What the shapes' `describe` kernels are made of: places and directions in the caller's axes.

Each writes a field into x, and its derivatives by the nine motions into the rows J.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, routine
from cofactor.shapes.geometry.pose import (
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    dot,
    placement,
)


@inline
def unit_of(frame: Floats) -> float:
    return 1.0 / np.sqrt(frame[0] * frame[0] + frame[1] * frame[1] + frame[2] * frame[2])


@routine
def centroid_in(frame: Floats, pose: Floats) -> Triple:
    """The centroid of the points, in the local axes."""
    offset = placement(frame, pose)[4]
    return -offset[0], -offset[1], -offset[2]


@routine
def world(frame: Floats, pose: Floats, v: Triple) -> Triple:
    """A local direction in the caller's axes."""
    _, x, y, z, _ = placement(frame, pose)
    unit = unit_of(frame)
    return (
        unit * dot(v, (x[0], y[0], z[0])),
        unit * dot(v, (x[1], y[1], z[1])),
        unit * dot(v, (x[2], y[2], z[2])),
    )


@routine
def upward(d: Triple) -> float:
    """The sign that makes z positive; for a level direction y, and then x."""
    leading = d[2] if abs(d[2]) > 1e-12 else d[1] if abs(d[1]) > 1e-12 else d[0]
    return 1.0 if leading > 0 else -1.0


@inline
def basis(k: int) -> Triple:
    return 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)


@routine
def put_place(frame: Floats, pose: Floats, p: Triple, seen: Triple, x: Floats, J: Floats) -> None:
    """The local place p, into all of x. Only its motions along the local axes `seen` count."""
    unit, c = unit_of(frame), centroid_in(frame, pose)
    place = world(frame, pose, (p[0] - c[0], p[1] - c[1], p[2] - c[2]))
    for k in range(6):
        m = basis(k) if k < TURN else cross(basis(k - TURN), p)
        rate = world(frame, pose, (m[0] * seen[0], m[1] * seen[1], m[2] * seen[2]))
        for i in range(len(x)):
            x[i], J[i, SHIFT + k] = frame[9 + i] + unit * place[i], unit * rate[i]


@routine
def put_direction(
    frame: Floats, pose: Floats, v: Triple, sign: float, x: Floats, J: Floats
) -> None:
    """The local direction v times `sign`, into all of x. With 0, so that it does not point down."""
    d = world(frame, pose, v)
    if not sign:
        sign = upward(d if len(x) == 3 else (d[1], d[0], 0.0))
    for k in range(3):
        rate = world(frame, pose, cross(basis(k), v))
        for i in range(len(x)):
            x[i], J[i, TURN + k] = sign * d[i], sign * rate[i]


@routine
def put_size(frame: Floats, pose: Floats, k: int, x: Floats, J: Floats) -> None:
    """A size that is a length, without its sign."""
    unit = np.copysign(unit_of(frame), pose[SIZES + k])
    x[0], J[0, SIZE_STEP + k] = unit * pose[SIZES + k], unit


ALL = 1.0, 1.0, 1.0
HERE = 0.0, 0.0, 0.0
X, Y, Z = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
