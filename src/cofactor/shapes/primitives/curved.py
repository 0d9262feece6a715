"""What the sphere, the cylinder and the circle in the plane share.

Their one size is the curvature κ, and their origin lies on the surface. That is then
z + κ/2 · (x² + e y² + z²) = 0, with e 1 for the sphere and 0 for an axis along y. Unlike centre and
radius, this form passes through the plane at κ = 0 (Lukács, Martin and Marshall 1998). So a shallow
arc converges as fast as a full one, a wrong start can bend over to the other side, and no radius is
ever negative.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, routine
from cofactor.linalg.dense.packed import diagonalise, gram
from cofactor.shapes.diagnostics import (
    FLAT_UP_TO,
    NO_CURVATURE,
    DegeneracyChecks,
    FitDiagnostics,
    is_weak,
)
from cofactor.shapes.geometry.fields import HERE, Z, unit_of, world
from cofactor.shapes.geometry.pose import (
    ORIGIN,
    SIZE_STEP,
    SIZES,
    Triple,
    dot,
    other_than,
    row_of,
    set_pose,
    triple_at,
    unit_across,
)
from cofactor.shapes.kernels.tiles import (
    FOOT,
    POINT,
    WORK,
    covariance,
    store,
    times_covariance,
    times_symmetric,
    triple,
)
from cofactor.shapes.model import Shape, ShapeModel

_SETTLED = 3e-5  # The normal follows that last step too, which leaves the square of it.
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


@inline
def project_sphere(tile: Floats, count: int, sizes: Triple) -> None:
    _project(tile, count, sizes[0], True)


@inline
def project_circle(tile: Floats, count: int, sizes: Triple) -> None:
    """Or onto a cylinder, whose axis is y."""
    _project(tile, count, sizes[0], False)


@inline
def _project(tile: Floats, count: int, curvature: float, whole: bool) -> None:
    """Find the points of the surface that are nearest in the metric of each covariance.

    The unit normal there is n = (I + μ Q)⁻¹ g, for the gradient g at the observed point. Newton's
    method on 1/|n| = 1 (Moré and Sorensen 1983) finds the one μ with I + μ Q positive definite,
    which marks the nearest of the stationary points. All points of the tile iterate together, from
    the series of μ to second order, so that one round does as a rule.
    `whole` is a constant: true for the sphere, false where y does not count.
    """
    for i in range(count):
        p = triple(tile, POINT, i)
        g = curvature * p[0], curvature * p[1] if whole else 0.0, (1.0 + curvature * p[2]) + 1e-100
        t = times_covariance(tile, i, g)
        t, square = (t[0], t[1] if whole else 0.0, t[2]), dot(g, g)
        excess, inverse = np.sqrt(square) - 1.0, 1.0 / dot(g, t)
        bend = 1.5 * excess * ((dot(t, t) * inverse) * (square * inverse) - 1.0)
        mu = excess * square * inverse * (1.0 + (bend if abs(bend) < 0.5 else 0.0))
        store(tile, WORK, i, (mu, -np.inf, 0.0))
        store(tile, FOOT, i, g)
    for _ in range(80):
        unsettled = 0
        for i in range(count):
            p = triple(tile, POINT, i)
            mu, low, safe = triple(tile, WORK, i)  # `low` is past the pole, `safe` is not
            diagonal, off = covariance(tile, i)
            g = curvature * p[0], curvature * p[1], (1.0 + curvature * p[2]) + 1e-100
            n, rate, determinant, definite = _normal(diagonal, off, mu, g, whole)
            square = dot(n, n)  # n is times the determinant, and its rate times the square of that
            excess = np.sqrt(square) - determinant
            step = excess * square / dot(rate, n)
            newton = mu + step
            n = combined(combined(HERE, determinant, n), -step, rate)
            low, safe = (low, mu) if definite else (mu, safe)
            mu = newton if definite & (newton > low) else 0.5 * (low + safe)
            store(tile, WORK, i, (mu, low, safe))
            store(tile, FOOT, i, n if definite else triple(tile, FOOT, i))
            # Where the errors graze the surface, n turns much while its length hardly changes.
            small = step * step * dot(rate, rate) <= (_SETTLED * determinant * determinant) ** 2
            unsettled += not (definite & small)
        if not unsettled:
            break
    for i in range(count):
        p, n = triple(tile, POINT, i), triple(tile, FOOT, i)
        scale = 1.0 / np.sqrt(dot(n, n))
        n = n[0] * scale, n[1] * scale, n[2] * scale
        t = times_covariance(tile, i, n)
        q = p[0], p[1] if whole else 0.0, p[2]
        both = n[0] + curvature * q[0], n[1] + curvature * q[1], n[2] + 1.0 + curvature * q[2]
        length = (2.0 * p[2] + curvature * dot(q, q)) / dot(both, t)
        store(tile, FOOT, i, (p[0] - length * t[0], p[1] - length * t[1], p[2] - length * t[2]))


@inline
def _normal(
    diagonal: Triple, off: Triple, mu: float, g: Triple, whole: bool
) -> tuple[Triple, Triple, float, bool]:
    """adj(M) g and adj(M) Q adj(M) g for M = I + μ Q; det M; and whether M is definite."""
    a, b, c = 1.0 + mu * diagonal[0], 1.0 + mu * diagonal[1], 1.0 + mu * diagonal[2]
    ab, ac, bc = mu * off[0], mu * off[1], mu * off[2]
    if not whole:
        x, z, determinant = c * g[0] - ac * g[2], a * g[2] - ac * g[0], a * c - ac * ac
        u, w = diagonal[0] * x + off[1] * z, off[1] * x + diagonal[2] * z
        definite = (a > 0.0) & (determinant > 0.0)
        return (x, 0.0, z), (c * u - ac * w, 0.0, a * w - ac * u), determinant, definite
    minors = b * c - bc * bc, a * c - ac * ac, a * b - ab * ab
    mixed = ac * bc - ab * c, ab * bc - ac * b, ab * ac - a * bc
    determinant = dot((a, ab, ac), (minors[0], mixed[0], mixed[1]))
    n = times_symmetric(minors, mixed, g)
    rate = times_symmetric(minors, mixed, times_symmetric(diagonal, off, n))
    return n, rate, determinant, (a > 0.0) & (minors[2] > 0.0) & (determinant > 0.0)


@routine
def algebraic_pose(points: Floats, weights: Floats, axis: Triple, pose: Floats) -> None:
    """Write the pose of Taubin's (1991) fit: of a cylinder along `axis`, or of a sphere if it is 0.

    `points` are (m, 3) in the frame, about their own mean, and `weights` sum to 1.
    """
    table, mean = np.empty((4, len(points))), 1e-200
    for i in range(len(points)):
        p = row_of(points, i)
        p = combined(p, -dot(p, axis), axis)
        table[0, i], table[1, i], table[2, i], table[3, i] = p[0], p[1], p[2], dot(p, p)
        mean += weights[i] * table[3, i]
    scale = 0.5 / np.sqrt(mean)
    for i in range(len(points)):
        table[3, i] = (table[3, i] - mean) * scale
    matrix = gram(table, weights)
    for k in range(9):
        matrix[k // 3, k % 3] += 4.0 * mean * (axis[k // 3] * axis[k % 3])  # no normal along it
    best = diagonalise(matrix)[3]
    normal = best[0], best[1], best[2]
    length = np.sqrt(dot(normal, normal))
    z = unit_across(normal if length > 1e-8 else other_than(axis), axis)
    curvature = 2.0 * best[3] * scale
    out = curvature * mean / (1.0 + length)
    y = axis if dot(axis, axis) > 0.0 else other_than(z)
    set_pose(pose, y, z, (out * z[0], out * z[1], out * z[2]), (curvature, 0.0, 0.0))


@routine
def centre_of(pose: Floats) -> Triple:
    """That of a sphere or a circle, or a point of a cylinder's axis."""
    return combined(triple_at(pose, ORIGIN), -1 / pose[SIZES], triple_at(pose, 6))


class Curved(ShapeModel[Shape]):
    reciprocal = True

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Doubt a radius that the points cannot tell from an infinite one.

        That is so if the curvature is not significant. For a surface it is also so if a shallow arc
        explains less of the points' departure from a plane than it leaves: then it has found the
        floor's unevenness.
        """
        curvature, significance = diagnostics.size(0)
        arc = np.abs(curvature) * (12 * diagnostics.spreads[..., 0]) ** 0.5
        weak = (significance < diagnostics.dof) & (arc < _SHALLOW_UP_TO) & (self.dimension == 3)
        flat = (
            is_weak(significance, curvature, diagnostics.dof)
            | weak
            | (np.isnan(significance) & (arc < 1e-6))
        )
        yield flat | (diagnostics.spreads[..., self.thin] < FLAT_UP_TO), f"radius {NO_CURVATURE}"

    def outward(self, frame: Floats, pose: Floats) -> float:
        return np.sign(pose[SIZES])


@routine
def put_radius(frame: Floats, pose: Floats, x: Floats, J: Floats, at: int) -> None:
    """The radius into x[at], and its effect on the centre, whose coordinates come first."""
    r, unit, normal = 1 / pose[SIZES], unit_of(frame), world(frame, pose, Z)
    x[at], J[at, SIZE_STEP] = unit * abs(r), -unit * r * abs(r)
    for i in range(min(at, 3)):
        J[i, SIZE_STEP] = unit * r * r * normal[i]
