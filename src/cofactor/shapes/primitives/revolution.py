"""What surfaces of revolution share: likely axes to start from, and the points' profile about one.

Points are (m, 3) in the frame and about their own mean, and their weights sum to 1.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise, least_squares
from cofactor.shapes.geometry.fields import ZERO
from cofactor.shapes.geometry.pose import (
    POSE,
    SIZES,
    Triple,
    cross,
    dot,
    not_parallel_to,
    row_of,
    unit_perpendicular,
)
from cofactor.shapes.primitives.curved import centre_of, taubin_pose
from cofactor.shapes.primitives.quadrics import algebraic_quadric


def _fibonacci_hemisphere(count: int) -> Floats:
    """Unit vectors spread evenly over z > 0, by equal steps in z and in the golden angle."""
    z = (np.arange(count) + 0.5) / count
    angle = np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - z * z)
    return np.c_[radius * np.cos(angle), radius * np.sin(angle), z]


# The directions in which an axis is sought: the principal axes, and then others about 11° apart.
DIRECTIONS = np.vstack([np.eye(3), _fibonacci_hemisphere(160)])
# The factor on the misfit of a direction near one that was taken, which would most likely lead to
# the same minimum. It is finite, so that such a direction can still be taken if all others are bad.
NEIGHBOUR_PENALTY = 1e3

_NEIGHBOUR_FROM = np.cos(np.radians(18))  # takes in the ring of `DIRECTIONS` about one of them
_MAX_AXES = 16  # Each costs a descent, so this trades time against missing the least minimum.
# The candidates for an axis are the quadric's three, and then `DIRECTIONS`. These are their ends.
_QUADRIC_END = 3
_PRINCIPAL_END = 6
# The misfit of a failed fit: behind all others, but ahead of a candidate once taken.
_FAILED = 1e100
# Gives a point on the axis a direction. It is lost in rounding elsewhere, and can still be squared.
_NUDGE = 1e-150


@inline
def polar(x: float, y: float) -> Triple:
    """The distance ρ of (x, y) from the origin, and the cosine and sine of its direction."""
    x += _NUDGE
    rho = np.sqrt(x * x + y * y)
    return rho, x / rho, y / rho


@kernel
def axes_of_revolution(points: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """The directions (k, 3) of up to `most` likely axes of revolution, and a point (k, 3) of each.

    First come the three axes of the `algebraic_quadric`, in the order of their misfits (see
    `_fit_about`). Then come the principal axes, and then the other `DIRECTIONS` that fit best.
    """
    quadric, _ = algebraic_quadric(points, weights, 3)
    quadric_axes = diagonalise(quadric)
    count = _QUADRIC_END if most <= _QUADRIC_END else _QUADRIC_END + len(DIRECTIONS)
    directions = np.empty((count, 3))
    through = np.empty((count, 3))
    misfits = np.empty(count)
    for j in range(count):
        if j < _QUADRIC_END:
            direction = row_of(quadric_axes, j)
        else:
            direction = row_of(DIRECTIONS, j - _QUADRIC_END)
        point, misfits[j] = _fit_about(points, weights, direction)
        directions[j, 0], directions[j, 1], directions[j, 2] = direction
        through[j, 0], through[j, 1], through[j, 2] = point

    taken_directions = np.empty((min(most, _MAX_AXES), 3))
    taken_through = np.empty((len(taken_directions), 3))
    for k in range(len(taken_directions)):
        best = _take_candidate(directions, misfits, k)
        for i in range(3):
            taken_directions[k, i] = directions[best, i]
            taken_through[k, i] = through[best, i]
    return taken_directions, taken_through


@routine
def _take_candidate(directions: Floats, misfits: Floats, k: int) -> int:
    """Choose the candidate for axis k, and raise the `misfits` so that it is not chosen again."""
    best = k
    if not _QUADRIC_END <= k < _PRINCIPAL_END:
        for j in range(_QUADRIC_END if k < _QUADRIC_END else len(misfits)):
            if misfits[j] < misfits[best]:
                best = j
    if k >= _PRINCIPAL_END:
        for j in range(_PRINCIPAL_END, len(misfits)):
            if abs(dot(row_of(directions, j), row_of(directions, best))) > _NEIGHBOUR_FROM:
                misfits[j] *= NEIGHBOUR_PENALTY
    misfits[best] = np.inf
    return best


@kernel
def _fit_about(points: Floats, weights: Floats, direction: Triple) -> tuple[Triple, float]:
    """Fit a quadric of revolution about a direction. Return a point of its axis, and its misfit.

    With x and y across the direction and h along it, this is the linear regression

        x² + y² = bx x + by y + c₀ + c₁ h + c₂ h²,

    whose axis passes through (bx/2, by/2). The misfit is its sum of squares over that of the
    equation's gradient, which is about the mean square distance (Taubin 1991).
    """
    u = unit_perpendicular(not_parallel_to(direction), direction)
    v = cross(direction, u)
    table = np.empty((len(points), 6))
    for i in range(len(points)):
        p = row_of(points, i)
        x, y, h = dot(p, u), dot(p, v), dot(p, direction)
        for k, term in enumerate((x, y, 1.0, h, h * h, x * x + y * y)):
            table[i, k] = term
    coefficients, squares = least_squares(table, weights)
    bx, by, _, c1, c2 = coefficients
    gradient_squares = 0.0
    for i in range(len(points)):
        x, y, h = table[i, 0], table[i, 1], table[i, 3]
        gradient = 2 * x - bx, 2 * y - by, -(c1 + 2 * c2 * h)
        gradient_squares += weights[i] * dot(gradient, gradient)
    point = combined(combined(ZERO, bx / 2, u), by / 2, v)
    misfit = squares / gradient_squares
    return point, misfit if misfit < np.inf else _FAILED


@kernel
def profile(points: Floats, weights: Floats, axis: Triple, point: Triple) -> tuple[Floats, Triple]:
    """The points' profile about the axis through `point`, as rows (ρ, h, 0) less their mean.

    ρ is the distance from the axis, and h the height along it. The mean is returned too.
    """
    rows = np.zeros((len(points), 3))
    mean = ZERO
    for i in range(len(points)):
        p = combined(row_of(points, i), -1.0, point)
        h = dot(p, axis)
        rows[i, 0] = np.sqrt(max(dot(p, p) - h * h, 0.0))
        rows[i, 1] = h
        mean = combined(mean, weights[i], row_of(rows, i))
    for i in range(len(points)):
        rows[i, 0] -= mean[0]
        rows[i, 1] -= mean[1]
    return rows, mean


@kernel
def taubin_circle(points: Floats, weights: Floats, axis: Triple) -> tuple[Triple, float]:
    """The centre and the radius of Taubin's circle through the points as seen along `axis`."""
    pose = np.empty(POSE)
    taubin_pose(points, weights, axis, pose)
    return centre_of(pose), abs(1 / pose[SIZES])
