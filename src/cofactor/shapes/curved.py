"""What the sphere, the cylinder and the circle in the plane share.

Their one size is the curvature κ, and their origin lies on the surface. That is then
z + κ/2 · (x² + e y² + z²) = 0, with e 1 for the sphere and 0 for an axis along y. Unlike centre and
radius, this form passes through the plane at κ = 0 (Lukács, Martin and Marshall 1998). So a shallow
arc converges as fast as a full one, a wrong start can bend over to the other side, and no radius is
ever negative.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.jit import inline, kernel, routine
from cofactor.linalg.small import diagonalise
from cofactor.shapes.fields import Z, unit_of, world
from cofactor.shapes.model import SIGNIFICANT_FROM, UNBENT, Doubts, Evidence, Shape, ShapeModel
from cofactor.shapes.passes import (
    FOOT,
    POINT,
    WORK,
    covariance,
    store,
    times_covariance,
    times_symmetric,
    triple,
)
from cofactor.shapes.pose import GROWTH, SIZES, Triple, dot, other_than, set_pose, unit_across

_SHALLOW_UP_TO = 0.2  # radians of arc


@inline
def curved_distance(x: float, y: float, z: float, curvature: float) -> tuple[float, Triple, Triple]:
    """The signed distance from the sphere, the normal, and the foot, without cancellation."""
    # The tiny term gives a point at the very centre a direction.
    gx, gy, gz = curvature * x, curvature * y, (1.0 + curvature * z) + 1e-150
    length = np.sqrt(gx * gx + gy * gy + gz * gz)
    inverse = 1.0 / (length * (1.0 + length))
    d = (2.0 * z + curvature * (x * x + y * y + z * z)) * (inverse * length)
    scale = inverse * (1.0 + length)
    n = gx * scale, gy * scale, gz * scale
    return d, n, (x - d * n[0], y - d * n[1], z - d * n[2])


@kernel
def project_curved(tile: Floats, count: int, curvature: float, e: float) -> None:
    """Find the points of the surface that are nearest in the metric of each covariance.

    The unit normal there is n = (I + μ Q)⁻¹ g, for the gradient g at the observed point. Newton's
    method on 1/|n| = 1 (Moré and Sorensen 1983) finds the one μ with I + μ Q positive definite,
    which marks the nearest of the stationary points. All points of the tile iterate together.
    """
    for i in range(count):
        store(tile, WORK, i, (0.0, -np.inf, 0.0))
    for _ in range(80):
        unsettled = 0
        for i in range(count):
            p = triple(tile, POINT, i)
            mu, low, safe = triple(tile, WORK, i)  # `low` is past the pole, `safe` is not
            diagonal, off = covariance(tile, i)
            diagonal, off = (
                (diagonal[0], e * diagonal[1], diagonal[2]),
                (e * off[0], off[1], e * off[2]),
            )
            a, b, c = 1.0 + mu * diagonal[0], 1.0 + mu * diagonal[1], 1.0 + mu * diagonal[2]
            ab, ac, bc = mu * off[0], mu * off[1], mu * off[2]
            minors = b * c - bc * bc, a * c - ac * ac, a * b - ab * ab
            mixed = ac * bc - ab * c, ab * bc - ac * b, ab * ac - a * bc
            determinant = dot((a, ab, ac), (minors[0], mixed[0], mixed[1]))
            definite = (a > 0.0) & (minors[2] > 0.0) & (determinant > 0.0)
            g = curvature * p[0], e * curvature * p[1], (1.0 + curvature * p[2]) + 1e-100
            n = times_symmetric(minors, mixed, g)  # times the determinant, like the slope
            square = dot(n, n)
            slope = dot(times_symmetric(minors, mixed, n), times_symmetric(diagonal, off, n))
            excess = np.sqrt(square) - determinant
            newton = mu + excess * square / slope
            low, safe = (low, mu) if definite else (mu, safe)
            mu = newton if definite & (newton > low) else 0.5 * (low + safe)
            store(tile, WORK, i, (mu, low, safe))
            store(tile, FOOT, i, n if definite else triple(tile, FOOT, i))
            unsettled += not (definite & (abs(excess) <= 1e-11 * determinant))
        if not unsettled:
            break
    for i in range(count):
        p, n = triple(tile, POINT, i), triple(tile, FOOT, i)
        scale = 1.0 / np.sqrt(dot(n, n))
        n = n[0] * scale, n[1] * scale, n[2] * scale
        t = times_covariance(tile, i, n)
        q = p[0], e * p[1], p[2]
        both = n[0] + curvature * q[0], n[1] + curvature * q[1], n[2] + 1.0 + curvature * q[2]
        length = (2.0 * p[2] + curvature * dot(q, q)) / dot(both, t)
        store(tile, FOOT, i, (p[0] - length * t[0], p[1] - length * t[1], p[2] - length * t[2]))


@kernel
def algebraic_pose(points: Floats, weights: Floats, axis: Triple, pose: Floats) -> None:
    """Write the pose of Taubin's (1991) fit: of a cylinder along `axis`, or of a sphere if it is 0.

    `points` are (m, 3) in the frame, about their own mean, and `weights` sum to 1.
    """
    matrix, row, mean = np.zeros((4, 4)), np.empty(4), 0.0
    for i in range(len(points)):
        p = points[i, 0], points[i, 1], points[i, 2]
        mean += weights[i] * (dot(p, p) - dot(p, axis) ** 2)
    mean = max(mean, 1e-200)
    scale = 0.5 / np.sqrt(mean)
    for i in range(len(points)):
        p = points[i, 0], points[i, 1], points[i, 2]
        along = dot(p, axis)
        for k in range(3):
            row[k] = p[k] - along * axis[k]
        row[3] = (dot(p, p) - along * along - mean) * scale
        for j in range(4):
            for k in range(4):
                matrix[j, k] += weights[i] * (row[j] * row[k])
    for j in range(3):
        for k in range(3):
            matrix[j, k] += 4.0 * mean * (axis[j] * axis[k])  # keeps the normal off the axis
    best = diagonalise(matrix)[3]
    normal = best[0], best[1], best[2]
    length = np.sqrt(dot(normal, normal))
    z = unit_across(normal if length > 1e-8 else other_than(axis), axis)
    curvature = 2.0 * best[3] * scale
    out = curvature * mean / (1.0 + length)
    y = axis if dot(axis, axis) > 0.0 else other_than(z)
    set_pose(pose, y, z, (out * z[0], out * z[1], out * z[2]), (curvature, 0.0, 0.0))


class Curved(ShapeModel[Shape]):
    reciprocal = True

    def doubts(self, evidence: Evidence) -> Doubts:
        """Doubt a radius that the points cannot tell from an infinite one.

        That is so if the curvature is not significant. For a surface it is also so if a shallow arc
        explains less of the points' departure from a plane than it leaves: then it has found the
        floor's unevenness.
        """
        curvature, significance = evidence.size(0)
        arc = np.abs(curvature) * (12 * evidence.spreads[..., 0]) ** 0.5
        weak = (significance < evidence.dof) & (arc < _SHALLOW_UP_TO) & (self.dimension == 3)
        flat = (significance < SIGNIFICANT_FROM**2) | weak | (np.isnan(significance) & (arc < 1e-6))
        yield flat, f"radius {UNBENT}"

    def outward(self, frame: Floats, pose: Floats) -> float:
        return np.sign(pose[SIZES])


@routine
def put_radius(frame: Floats, pose: Floats, x: Floats, J: Floats, at: int) -> None:
    """The radius into x[at], and its effect on the centre, whose coordinates come first."""
    r, unit, normal = 1 / pose[SIZES], unit_of(frame), world(frame, pose, Z)
    x[at], J[at, GROWTH] = unit * abs(r), -unit * r * abs(r)
    for i in range(min(at, 3)):
        J[i, GROWTH] = unit * r * r * normal[i]
