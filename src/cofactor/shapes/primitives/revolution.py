"""Starts for surfaces of revolution: likely axes, and the points' profile about one."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.packed import diagonalise, least_squares
from cofactor.shapes.geometry.fields import HERE
from cofactor.shapes.geometry.pose import (
    POSE,
    SIZES,
    Triple,
    cross,
    dot,
    other_than,
    row_of,
    unit_across,
)
from cofactor.shapes.primitives.curved import algebraic_pose, centre_of
from cofactor.shapes.primitives.quadrics import quadric

_APART = np.cos(np.radians(18))


def _spiral(count: int) -> Floats:
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]


DIRECTIONS = np.vstack([np.eye(3), _spiral(160)])  # the principal axes, then others 11° apart


@inline
def radial(x: float, y: float) -> Triple:
    """The distance from the z axis, and its gradient. A point on the axis is given one."""
    x += 1e-150
    rho = np.sqrt(x * x + y * y)
    return rho, x / rho, y / rho


@kernel
def axes_of_revolution(points: Floats, weights: Floats, most: int) -> Floats:
    """Rows of a direction and a point. First come the axes of the quadric that fits best, then the
    principal ones, and then the directions about which a quadric of revolution fits best."""
    own = diagonalise(quadric(points, weights, 3)[0])
    axes = np.empty((max(most, 6) + len(DIRECTIONS), 7))
    count = 3 if most <= 3 else 3 + len(DIRECTIONS)
    for k in range(count):
        _about(points, weights, row_of(own, k) if k < 3 else row_of(DIRECTIONS, k - 3), axes[k])
    found = np.empty((min(most, 16), 6))
    for k in range(len(found)):
        best, among = k, 3 if k < 3 else count
        if not 3 <= k < 6:
            for j in range(among):
                best = j if axes[j, 6] < axes[best, 6] else best
        for i in range(6):
            found[k, i] = axes[best, i]
        for j in range(6, count):
            axes[j, 6] *= (
                1e3 if abs(dot(row_of(axes, j), row_of(found, k))) > _APART and k >= 6 else 1
            )
        axes[best, 6] = np.inf
    return found


@kernel
def _about(points: Floats, weights: Floats, axis: Triple, out: Floats) -> None:
    """Fit |p⊥|² = b · p⊥ + a parabola in the height. Write the axis, and the misfit."""
    u = unit_across(other_than(axis), axis)
    v, table = cross(axis, u), np.empty((len(points), 6))
    for i in range(len(points)):
        p = row_of(points, i)
        x, y, h = dot(p, u), dot(p, v), dot(p, axis)
        for k, term in enumerate((x, y, 1.0, h, h * h, x * x + y * y)):
            table[i, k] = term
    c, squares = least_squares(table, weights)
    slopes = 0.0
    for i in range(len(points)):
        gradient = 2 * table[i, 0] - c[0], 2 * table[i, 1] - c[1], c[3] + 2 * c[4] * table[i, 3]
        slopes += weights[i] * dot(gradient, gradient)
    point = combined(combined(HERE, c[0] / 2, u), c[1] / 2, v)
    for k in range(3):
        out[k], out[3 + k] = axis[k], point[k]
    out[6] = squares / slopes if squares / slopes < np.inf else 1e100


@kernel
def profile(points: Floats, weights: Floats, axis: Triple, point: Triple) -> tuple[Floats, Triple]:
    """Rows of the distance from the axis, the height, and 0, less their mean; and that mean."""
    rows, mean = np.zeros((len(points), 3)), HERE
    for i in range(len(points)):
        p = combined(row_of(points, i), -1.0, point)
        h = dot(p, axis)
        rows[i, 0], rows[i, 1] = np.sqrt(max(dot(p, p) - h * h, 0.0)), h
        mean = combined(mean, weights[i], row_of(rows, i))
    for i in range(len(points)):
        rows[i, 0] -= mean[0]
        rows[i, 1] -= mean[1]
    return rows, mean


@kernel
def circle_in(points: Floats, weights: Floats, axis: Triple) -> tuple[Triple, float]:
    """The centre and the radius of the algebraic fit, as seen along `axis`."""
    pose = np.empty(POSE)
    algebraic_pose(points, weights, axis, pose)
    return centre_of(pose), abs(1 / pose[SIZES])
