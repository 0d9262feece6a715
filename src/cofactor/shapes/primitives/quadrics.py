"""What the ellipse and the ellipsoid share: algebraic starts, and the nearest point."""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise, least_squares
from cofactor.shapes.geometry.fields import HERE, X, Y, Z, put_size
from cofactor.shapes.geometry.pose import (
    POSE,
    SIZES,
    TURN,
    Triple,
    dot,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.primitives.curved import algebraic_pose, centre_of


@kernel
def quadric(points: Floats, weights: Floats, dimension: int) -> tuple[Floats, Triple]:
    """M and b of the algebraic fit pᵀ M p + b · p + c = 0, in which |p|² has the factor 1."""
    table, space = np.zeros((len(points), 10)), 1.0 * (dimension == 3)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], space * points[i, 2]
        squares = x * x - y * y, space * (x * x + y * y - 2 * z * z), -(x * x + y * y + z * z)
        terms = 1.0, x, y, z, x * y, x * z, y * z, squares[0], squares[1], squares[2]
        for k in range(10):
            table[i, k] = terms[k]
    c, M = least_squares(table, weights)[0], np.empty((3, 3))
    diagonal = 1 + c[7] + c[8], 1 - c[7] + c[8], 1 - 2 * c[8]
    for j in range(3):
        for k in range(3):
            M[j, k] = diagonal[j] if j == k else c[3 + j + k] / 2
    return M, triple_at(c, 1)


@kernel
def central_poses(points: Floats, weights: Floats, dimension: int) -> Floats:
    """The algebraic fit, made closed if it is not; the same from the points' spread, as if they
    covered all of the shape; and a circle or a sphere, drawn out one way or another."""
    (M, b), poses = quadric(points, weights, dimension), np.empty((5, POSE))
    if dimension == 2:
        M[2, 2] = -1e9  # sorts it last
    axes, centre, sizes, spreads = diagonalise(M), HERE, np.ones(3), np.ones(3)
    for k in range(dimension):
        value = max(abs(M[k, k]), 1e-4)
        along = -dot(b, row_of(axes, k)) / (2 * value)
        centre, sizes[k] = combined(centre, along, row_of(axes, k)), value
    c = 0.0
    for k in range(dimension):
        spreads[k] = 0.0
        for i in range(len(points)):
            c += (
                weights[i]
                * sizes[k]
                * dot(combined(row_of(points, i), -1.0, centre), row_of(axes, k)) ** 2
            )
            spreads[k] += dimension * weights[i] * points[i, k] ** 2
    radii = np.sqrt(c / sizes[0]), np.sqrt(c / sizes[1]), np.sqrt(c / sizes[2])
    set_pose(poses[0], row_of(axes, 1), row_of(axes, 2), centre, radii)
    set_pose(poses[1], Y, Z, HERE, (np.sqrt(spreads[0]), np.sqrt(spreads[1]), np.sqrt(spreads[2])))
    algebraic_pose(points, weights, Z if dimension == 2 else HERE, poses[2])
    centre, r = centre_of(poses[2]), abs(1 / poses[2, SIZES])
    for k, y in enumerate((Y, X, (1.0, 1.0, 0.0))):
        set_pose(poses[2 + k], y, Z, centre, (1.1 * r, 0.9 * r, r))
    return poses


@inline
def nearest_on_ellipsoid(p: Triple, radii: Triple) -> tuple[float, Triple, Triple]:
    """The signed distance, the normal, and the negative derivatives of the first by the radii.

    The foot is aₖ² pₖ / (t + aₖ²) for the one root t above −min aₖ² (Eberly 2013). Newton's method
    on the reciprocal length rises to it from below.
    """
    squares = radii[0] ** 2, radii[1] ** 2, radii[2] ** 2
    least = min(squares)
    gaps = squares[0] - least, squares[1] - least, squares[2] - least
    p = p[0] + 1e-100, p[1] + 1e-100, p[2] + 1e-100
    scaled = abs(radii[0] * p[0]), abs(radii[1] * p[1]), abs(radii[2] * p[2])
    low, s = max(scaled[0] - gaps[0], scaled[1] - gaps[1], scaled[2] - gaps[2]), least
    for _ in range(60):
        inverse = 1 / (s + gaps[0]), 1 / (s + gaps[1]), 1 / (s + gaps[2])
        terms = (
            (scaled[0] * inverse[0]) ** 2,
            (scaled[1] * inverse[1]) ** 2,
            (scaled[2] * inverse[2]) ** 2,
        )
        square = terms[0] + terms[1] + terms[2]
        step = (np.sqrt(square) - 1) * square / dot(terms, inverse)
        s = max(s + step, low)
        if not abs(step) > 1e-8 * s:
            break
    g = p[0] / (s + gaps[0]), p[1] / (s + gaps[1]), p[2] / (s + gaps[2])
    length = np.sqrt(dot(g, g))
    n = g[0] / length, g[1] / length, g[2] / length
    return (
        (s - least) * length,
        n,
        (n[0] * g[0] * radii[0], n[1] * g[1] * radii[1], n[2] * g[2] * radii[2]),
    )


@routine
def put_semi_axes(frame: Floats, pose: Floats, x: Floats, J: Floats) -> Indices:
    """Write them, the longest first, and return which local axis each is."""
    order = np.zeros(len(x), np.int64)
    for k in range(len(x)):
        place, size = 0, abs(pose[SIZES + k])
        for j in range(len(x)):
            place += abs(pose[SIZES + j]) > size or (abs(pose[SIZES + j]) == size and j < k)
        put_size(frame, pose, k, x[place:], J[place:])
        order[place] = k
    return order


def idle_turns(pose: Floats, dimension: int) -> list[int]:
    """The turns about an axis across which the semi-axes are equal."""
    sizes = np.abs(pose[SIZES:POSE])
    about = range(3) if dimension == 3 else [2]
    return [TURN + k for k in about if abs(sizes[k - 1] - sizes[k - 2]) <= 1e-8 * sizes.max()]
