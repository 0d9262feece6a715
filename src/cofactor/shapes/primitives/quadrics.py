"""What the ellipse and the ellipsoid share: algebraic starts, and the nearest point.

Their origin is the centre, their local axes are their own, and their sizes are the semi-axes.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise, least_squares
from cofactor.shapes.geometry.fields import ZERO, X, Y, Z, write_length
from cofactor.shapes.geometry.pose import (
    POSE,
    SIZES,
    TURN,
    Triple,
    dot,
    retract,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.primitives.curved import centre_of, taubin_pose

# Far below any eigenvalue of a fitted conic, so that the plane's normal sorts last.
_SORTS_LAST = -1e9
# The eigenvalues of a fitted quadric average 1. With this floor, a start is at most about a hundred
# times as long as it is wide, even where the fit is a parabola.
_LEAST_EIGENVALUE = 1e-4
# A round start leaves its turns undetermined, so two of its radii are changed by a tenth.
_STRETCHED = 1.1
_SQUEEZED = 0.9
_ASKEW = 0.1  # of the least semi-axis; it takes a start off a line of symmetry, yet not far
# Added to each coordinate, this gives a point in a plane of symmetry a side to find its foot on.
# It is lost in rounding anywhere else, and its square does not underflow.
_NUDGE = 1e-100
# Newton's method converges quadratically, so a relative step this small leaves only rounding.
_CONVERGED_STEP = 1e-8
_MAX_NEWTON_STEPS = 60  # a safeguard; a point near the surface needs a few
# The relative difference of two semi-axes. The normal equations have its square for the turn
# between them, so up to here that turn is lost in rounding.
_EQUAL_UP_TO = 1e-8


@kernel
def algebraic_quadric(points: Floats, weights: Floats, dimension: int) -> tuple[Floats, Triple]:
    """M (3, 3) and b of the algebraic fit pᵀ M p + b · p + c = 0 to points (m, 3).

    The trace of M is held at the `dimension`, a constraint that no rotation or shift changes
    (Gander, Golub and Strebel 1994, for conics). So M is I plus a part without trace, and the fit
    is a linear regression of −|p|² on 1, x, y, z, xy, xz, yz, x² − y² and x² + y² − 2 z². In two
    dimensions, z and the last term are left out, and M[2, 2] means nothing.
    """
    in_space = 1.0 if dimension == 3 else 0.0
    table = np.zeros((len(points), 10))
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], in_space * points[i, 2]
        sectoral = x * x - y * y
        zonal = in_space * (x * x + y * y - 2 * z * z)
        terms = 1.0, x, y, z, x * y, x * z, y * z, sectoral, zonal, -(x * x + y * y + z * z)
        for k in range(len(terms)):
            table[i, k] = terms[k]
    coefficients, _ = least_squares(table, weights)
    _, bx, by, bz, xy, xz, yz, sectoral, zonal = coefficients
    M = np.empty((3, 3))
    M[0, 0], M[1, 1], M[2, 2] = 1 + sectoral + zonal, 1 - sectoral + zonal, 1 - 2 * zonal
    M[0, 1] = M[1, 0] = xy / 2
    M[0, 2] = M[2, 0] = xz / 2
    M[1, 2] = M[2, 1] = yz / 2
    return M, (bx, by, bz)


@kernel
def guess_ellipsoids(points: Floats, weights: Floats, dimension: int) -> Floats:
    """Six starts for an ellipsoid, or with `dimension` 2 for an ellipse in the frame's x and y.

    The first is the algebraic fit, and the second comes from the points' spread. Three are
    Taubin's sphere or circle, stretched in three ways. All of those have any symmetry that the
    points have, and a descent would keep it, and end on a saddle. So the last is the first, turned
    a little.
    """
    poses = np.empty((6, POSE))
    _pose_of_quadric(points, weights, dimension, poses[0])
    _pose_of_spread(points, weights, dimension, poses[1])
    round_pose = np.empty(POSE)
    taubin_pose(points, weights, Z if dimension == 2 else ZERO, round_pose)
    centre = centre_of(round_pose)
    radius = abs(1 / round_pose[SIZES])
    semi_axes = _STRETCHED * radius, _SQUEEZED * radius, radius
    for k, y in enumerate((Y, X, (1.0, 1.0, 0.0))):
        set_pose(poses[2 + k], y, Z, centre, semi_axes)
    a, b, _ = triple_at(poses[0], SIZES)
    turns = TURN + np.arange(2 if dimension == 2 else 0, 3)
    turned = retract(poses[0], turns, np.full(3, _ASKEW * min(a, b) / max(a, b)))
    for k in range(POSE):
        poses[5, k] = turned[k]
    return poses


@routine
def _pose_of_quadric(points: Floats, weights: Floats, dimension: int, pose: Floats) -> None:
    """Write the pose of the `algebraic_quadric`, closed by making its eigenvalues λₖ positive.

    Along the eigenvector eₖ, the centre c is at −b · eₖ / 2λₖ. The semi-axis is √(level / λₖ),
    where the level is the mean of Σ λₖ ((p − c) · eₖ)² over the points.
    """
    M, b = algebraic_quadric(points, weights, dimension)
    if dimension == 2:
        M[2, 2] = _SORTS_LAST
    axes = diagonalise(M)
    eigenvalues = np.ones(3)
    centre = ZERO
    for k in range(dimension):
        eigenvalues[k] = max(abs(M[k, k]), _LEAST_EIGENVALUE)
        along = -dot(b, row_of(axes, k)) / (2 * eigenvalues[k])
        centre = combined(centre, along, row_of(axes, k))
    level = 0.0
    for k in range(dimension):
        for i in range(len(points)):
            along = dot(combined(row_of(points, i), -1.0, centre), row_of(axes, k))
            level += weights[i] * eigenvalues[k] * along**2
    first, second, third = triple_at(eigenvalues, 0)
    semi_axes = np.sqrt(level / first), np.sqrt(level / second), np.sqrt(level / third)
    set_pose(pose, row_of(axes, 1), row_of(axes, 2), centre, semi_axes)


@routine
def _pose_of_spread(points: Floats, weights: Floats, dimension: int, pose: Floats) -> None:
    """Write the pose along the principal axes that suits points which cover all of the shape.

    Points spread evenly over a sphere or a circle have the variance radius² / dimension.
    """
    squares = np.ones(3)
    for k in range(dimension):
        squares[k] = 0.0
        for i in range(len(points)):
            squares[k] += dimension * weights[i] * points[i, k] ** 2
    set_pose(pose, Y, Z, ZERO, (np.sqrt(squares[0]), np.sqrt(squares[1]), np.sqrt(squares[2])))


@inline
def ellipsoid_distance(p: Triple, semi_axes: Triple) -> tuple[float, Triple, Triple]:
    """The signed distance d of p from an ellipsoid, the normal n, and −∂d/∂a for its semi-axes a.

    The foot f of p satisfies p − f = t g, where gₖ = fₖ / aₖ² is along the normal there and t is a
    Lagrange multiplier. So gₖ = pₖ / (t + aₖ²), and f lies on the ellipsoid if

        L² = Σ (aₖ pₖ / (t + aₖ²))² = 1.

    The nearest foot belongs to the one root above −min aₖ² (Eberly 2013). Then

        d = t |g|,        n = g / |g|,        −∂d/∂aₖ = nₖ gₖ aₖ.

    The unknown is s = t + min aₖ², which keeps its digits near that pole. Newton's method runs on
    1/L = 1 from t = 0. As 1/L is concave, the first step ends below the root, and the others rise
    to it. No term of L² exceeds 1 at the root, which bounds s from below.
    """
    squares = semi_axes[0] ** 2, semi_axes[1] ** 2, semi_axes[2] ** 2
    least = min(squares)
    gaps = squares[0] - least, squares[1] - least, squares[2] - least  # t + aₖ² = s + gaps[k]
    p = p[0] + _NUDGE, p[1] + _NUDGE, p[2] + _NUDGE
    ap = abs(semi_axes[0] * p[0]), abs(semi_axes[1] * p[1]), abs(semi_axes[2] * p[2])
    lower_bound = max(ap[0] - gaps[0], ap[1] - gaps[1], ap[2] - gaps[2])
    s = least
    for _ in range(_MAX_NEWTON_STEPS):
        inverse = 1 / (s + gaps[0]), 1 / (s + gaps[1]), 1 / (s + gaps[2])
        terms = (ap[0] * inverse[0]) ** 2, (ap[1] * inverse[1]) ** 2, (ap[2] * inverse[2]) ** 2
        L_squared = terms[0] + terms[1] + terms[2]
        step = (np.sqrt(L_squared) - 1) * L_squared / dot(terms, inverse)
        s = max(s + step, lower_bound)
        if not abs(step) > _CONVERGED_STEP * s:  # NaN ends the loop too.
            break
    g = p[0] / (s + gaps[0]), p[1] / (s + gaps[1]), p[2] / (s + gaps[2])
    length = np.sqrt(dot(g, g))
    n = g[0] / length, g[1] / length, g[2] / length
    d_semi_axes = n[0] * g[0] * semi_axes[0], n[1] * g[1] * semi_axes[1], n[2] * g[2] * semi_axes[2]
    return (s - least) * length, n, d_semi_axes


@routine
def write_semi_axes(frame: Floats, pose: Floats, x: Floats, J: Floats) -> Indices:
    """Write the semi-axes, the longest first, and return the local axis of each.

    x and J are as in `fields`. Equal semi-axes keep their order.
    """
    order = np.zeros(len(x), np.int64)
    for k in range(len(x)):
        length = abs(pose[SIZES + k])
        rank = 0
        for j in range(len(x)):
            other = abs(pose[SIZES + j])
            if other > length or (other == length and j < k):
                rank += 1
        write_length(frame, pose, k, x[rank:], J[rank:])
        order[rank] = k
    return order


def symmetry_turns(pose: Floats, dimension: int) -> list[int]:
    """The turns that change nothing, since the two semi-axes that they mix are equal."""
    sizes = np.abs(pose[SIZES:POSE])
    tolerance = _EQUAL_UP_TO * sizes.max()
    axes = range(3) if dimension == 3 else [2]
    return [TURN + k for k in axes if abs(sizes[k - 1] - sizes[k - 2]) <= tolerance]
