"""What the sphere, the cylinder and the circle in the plane share.

Their one size is the curvature κ. Their origin lies on the surface, with z along the normal there:

    F(p) = z + κ/2 · (x² + y² + z²) = 0.

That is the sphere about (0, 0, −1/κ). The cylinder, whose axis is along y, and the circle, which
lies in the plane of x and z, leave y out. The gradient is g = (κ x, κ y, 1 + κ z). As
|g|² = 1 + 2 κ F, it is the unit normal on the surface.

Unlike centre and radius, this form passes through the plane at κ = 0 (Lukács, Martin and Marshall
1998). So a shallow arc converges as fast as a full one, a wrong start can bend over to the other
side, and no radius is ever negative. No distance or projection here divides by κ.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, routine
from cofactor.linalg.dense.packed import diagonalise, gram
from cofactor.shapes.diagnostics import (
    FLAT_UP_TO,
    NO_CURVATURE,
    UNIFORM_LENGTH_SQUARED,
    DegeneracyChecks,
    FitDiagnostics,
    fails_t_test,
)
from cofactor.shapes.geometry.charts import turn
from cofactor.shapes.geometry.fields import ZERO, Z, to_caller_axes, unit_of
from cofactor.shapes.geometry.pose import (
    MOTION,
    ORIGIN,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Z_ROW,
    Triple,
    dot,
    not_parallel_to,
    row_of,
    set_pose,
    triple_at,
    unit_perpendicular,
)
from cofactor.shapes.kernels.tiles import (
    FOOT,
    POINT,
    WORK,
    covariance,
    read_triple,
    times_covariance,
    times_symmetric,
    write_triple,
)
from cofactor.shapes.model import Shape, ShapeModel

# Added to the gradient, these give a point at the very centre a direction, and are lost in rounding
# anywhere else. Their squares must not underflow, nor that of the second times a variance.
_NUDGE = 1e-150
_PROJECTION_NUDGE = 1e-100
# Keeps the scale of Taubin's fit finite if all points project onto one.
_LEAST_MEAN_SQUARE = 1e-200
# Below about the root of the rounding unit, Taubin's b is noise: the centre is the points' mean.
_CENTRED_UP_TO = 1e-8

# The last turn of a projection's normal, in radians. The normal follows that step too, to first
# order, which leaves an error of about the square: 10⁻⁹.
_CONVERGED_TURN = 3e-5
# Room for bisection to run through the 53 bits of μ, with some of Newton's steps beside it.
_MAX_NEWTON_STEPS = 80
# The series of μ is trusted only while its second term is under this share of the first.
_SERIES_HOLDS_BELOW = 0.5

# Radians of arc. The value is empirical: it trades passing an uneven floor as a huge radius against
# refusing a narrow and noisy strip of a true one.
_SHALLOW_UP_TO = 0.2
# Radians of arc. If the normal equations are singular, so small an arc is taken for the cause: its
# rise is about 10⁻⁷ of its length, where `FLAT_UP_TO` begins.
_STRAIGHT_UP_TO = 1e-6


class Curved(ShapeModel[Shape]):
    """A shape whose one size is its curvature."""

    size_powers = -1.0, 0.0, 0.0

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for a radius that the points cannot tell from an infinite one.

        That is so if the curvature is not significant. For a surface it is also so if a shallow arc
        explains less of the points' departure from a plane than it leaves, which is t² < dof. The
        fit has then found the unevenness of a floor.
        """
        spreads = diagnostics.spreads
        curvature = diagnostics.size(0)
        t_squared = diagnostics.t_squared(0)
        arc = np.abs(curvature) * (UNIFORM_LENGTH_SQUARED * spreads[..., 0]) ** 0.5
        degenerate = fails_t_test(t_squared, curvature, diagnostics.dof)
        degenerate |= np.isnan(t_squared) & (arc < _STRAIGHT_UP_TO)
        degenerate |= spreads[..., self.last_spread_axis] < FLAT_UP_TO
        if self.dimension == 3:
            degenerate |= (t_squared < diagnostics.dof) & (arc < _SHALLOW_UP_TO)
        yield degenerate, f"radius {NO_CURVATURE}"

    def outward(self, frame: Floats, pose: Floats) -> float:
        """The gradient points away from the centre if the curvature is positive."""
        return np.sign(pose[SIZES])

    def as_free_motions(self, pose: Floats) -> Floats:
        """A shift along a tangent moves the centre as a turn does, if the shape is curved there."""
        motions = np.eye(MOTION, SIZE_STEP)
        motions[TURN + 1, SHIFT] = -pose[SIZES]
        if self.closed == 2:
            motions[TURN, SHIFT + 1] = pose[SIZES]
        return motions[self.free]


@inline
def curved_distance(x: float, y: float, z: float, curvature: float) -> tuple[float, Triple, Triple]:
    """The signed distance d of p from the sphere, the normal n = g / |g|, and the foot p − d n.

    d = (|g| − 1) / κ cancels for a small κ, so it is computed as 2 F / (1 + |g|). One division
    serves both d and n.
    """
    gx, gy, gz = curvature * x, curvature * y, (1.0 + curvature * z) + _NUDGE
    length = np.sqrt(gx * gx + gy * gy + gz * gz)
    inverse = 1.0 / (length * (1.0 + length))
    d = (2.0 * z + curvature * (x * x + y * y + z * z)) * (inverse * length)
    scale = inverse * (1.0 + length)
    n = gx * scale, gy * scale, gz * scale
    return d, n, (x - d * n[0], y - d * n[1], z - d * n[2])


@inline
def section_chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """The chart of a circle or a cylinder: the angle of the gradient, and y."""
    return turn(-1.0 - sizes[0] * z, sizes[0] * x), y


@inline
def project_sphere(tile: Floats, count: int, sizes: Triple) -> None:
    """Write the foot points on a sphere into the tile."""
    _project(tile, count, sizes[0], True)


@inline
def project_circle(tile: Floats, count: int, sizes: Triple) -> None:
    """Write the foot points on a circle, or on a cylinder, into the tile."""
    _project(tile, count, sizes[0], False)


@inline
def _project(tile: Floats, count: int, curvature: float, is_sphere: bool) -> None:
    """Find for each point p the foot f of the surface that makes (p − f)ᵀ Q⁻¹ (p − f) least.

    With a Lagrange multiplier λ and the unit normal n at the foot, f = p − λ Q n. The gradient is
    linear in the point, so n = g − κ λ Q n, where g is the gradient at p. With μ = κ λ,

        n(μ) = (I + μ Q)⁻¹ g,        |n(μ)| = 1.

    This is the secular equation of a trust region. Of its roots, the one for which I + μ Q is
    positive definite marks the nearest foot. Newton's method finds it on 1/|n| = 1, which is almost
    linear in μ (Moré and Sorensen 1983).

    There are three loops over the tile, none with a branch, so that they vectorise: the start, the
    step, and the feet. All points step until the last has converged, and as a rule one step does.
    Meanwhile the rows `FOOT` hold the normal, of any length. The rows `WORK` hold μ, the last μ for
    which I + μ Q was indefinite, and the last for which it was definite. The loops stand in one
    function because Numba would count references to the tile around each call.

    `is_sphere` is a constant. If it is false, g and n have no y.
    """
    for i in range(count):
        g = _gradient(read_triple(tile, POINT, i), curvature, is_sphere)
        Qg = times_covariance(tile, i, g)
        write_triple(tile, WORK, i, (_first_multiplier(g, Qg, is_sphere), -np.inf, 0.0))
        write_triple(tile, FOOT, i, g)

    for _ in range(_MAX_NEWTON_STEPS):
        unconverged = 0
        for i in range(count):
            g = _gradient(read_triple(tile, POINT, i), curvature, is_sphere)
            mu, indefinite_at, definite_at = read_triple(tile, WORK, i)
            diagonal, off = covariance(tile, i)
            newton, n, definite, converged = _newton_step(diagonal, off, mu, g, is_sphere)
            indefinite_at, definite_at = (indefinite_at, mu) if definite else (mu, definite_at)
            # Bisect where μ is past the pole of n(μ), or the step would take it there again.
            bisected = 0.5 * (indefinite_at + definite_at)
            mu = newton if definite & (newton > indefinite_at) else bisected
            write_triple(tile, WORK, i, (mu, indefinite_at, definite_at))
            write_triple(tile, FOOT, i, n if definite else read_triple(tile, FOOT, i))
            unconverged += not (definite & converged)
        if not unconverged:
            break

    for i in range(count):
        p = read_triple(tile, POINT, i)
        n = read_triple(tile, FOOT, i)
        scale = 1.0 / np.sqrt(dot(n, n))
        n = n[0] * scale, n[1] * scale, n[2] * scale
        Qn = times_covariance(tile, i, n)
        write_triple(tile, FOOT, i, _foot(p, n, Qn, curvature, is_sphere))


@inline
def _gradient(p: Triple, curvature: float, is_sphere: bool) -> Triple:
    """The gradient g of F at p."""
    gy = curvature * p[1] if is_sphere else 0.0
    return curvature * p[0], gy, (1.0 + curvature * p[2]) + _PROJECTION_NUDGE


@inline
def _first_multiplier(g: Triple, Qg: Triple, is_sphere: bool) -> float:
    """The series of μ to second order in e = |g| − 1.

    It is μ = e |g|² / gᵀQg · (1 + 3/2 · e (|Qg|² |g|² / (gᵀQg)² − 1)).
    """
    Qg = Qg[0], Qg[1] if is_sphere else 0.0, Qg[2]
    square = dot(g, g)
    excess = np.sqrt(square) - 1.0
    inverse = 1.0 / dot(g, Qg)
    second_order = 1.5 * excess * ((dot(Qg, Qg) * inverse) * (square * inverse) - 1.0)
    trusted = second_order if abs(second_order) < _SERIES_HOLDS_BELOW else 0.0
    return excess * square * inverse * (1.0 + trusted)


@inline
def _newton_step(
    diagonal: Triple, off: Triple, mu: float, g: Triple, is_sphere: bool
) -> tuple[float, Triple, bool, bool]:
    """The next μ, its normal, whether I + μ Q was positive definite, and whether n has converged.

    With n′ = −dn/dμ, the step is Δμ = (|n| − 1) |n|² / nᵀn′, and the normal becomes n − Δμ n′. The
    powers of the determinant that `_scaled_normal` leaves in n and n′ cancel in Δμ.

    Convergence is judged by the turn of n, not by its length. Where the errors graze the surface, n
    turns much while its length hardly changes.
    """
    n, n_prime, determinant, definite = _scaled_normal(diagonal, off, mu, g, is_sphere)
    square = dot(n, n)
    excess = np.sqrt(square) - determinant
    step = excess * square / dot(n_prime, n)
    next_n = combined(combined(ZERO, determinant, n), -step, n_prime)
    turn_squared = step * step * dot(n_prime, n_prime)
    converged = turn_squared <= (_CONVERGED_TURN * determinant * determinant) ** 2
    return mu + step, next_n, definite, converged


@inline
def _scaled_normal(
    diagonal: Triple, off: Triple, mu: float, g: Triple, is_sphere: bool
) -> tuple[Triple, Triple, float, bool]:
    """Solve for n = M⁻¹ g and n′ = M⁻¹ Q n, with M = I + μ Q, by the adjugate and no division.

    Q is given by `diagonal` and `off`. Return det M · n, (det M)² · n′, det M, and whether M is
    positive definite, which it is if its leading minors are positive.
    """
    xx, yy, zz = 1.0 + mu * diagonal[0], 1.0 + mu * diagonal[1], 1.0 + mu * diagonal[2]
    xy, xz, yz = mu * off[0], mu * off[1], mu * off[2]
    if not is_sphere:  # the 2 × 2 system in x and z
        nx, nz = zz * g[0] - xz * g[2], xx * g[2] - xz * g[0]
        determinant = xx * zz - xz * xz
        Qn_x, Qn_z = diagonal[0] * nx + off[1] * nz, off[1] * nx + diagonal[2] * nz
        n_prime = zz * Qn_x - xz * Qn_z, 0.0, xx * Qn_z - xz * Qn_x
        return (nx, 0.0, nz), n_prime, determinant, (xx > 0.0) & (determinant > 0.0)
    adjugate = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    adjugate_off = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    determinant = dot((xx, xy, xz), (adjugate[0], adjugate_off[0], adjugate_off[1]))
    n = times_symmetric(adjugate, adjugate_off, g)
    n_prime = times_symmetric(adjugate, adjugate_off, times_symmetric(diagonal, off, n))
    return n, n_prime, determinant, (xx > 0.0) & (adjugate[2] > 0.0) & (determinant > 0.0)


@inline
def _foot(p: Triple, n: Triple, Qn: Triple, curvature: float, is_sphere: bool) -> Triple:
    """The foot point f = p − λ Q n that has the unit normal n.

    λ = μ / κ fails for a plane. But F is quadratic, so F(p) − F(f) = (g + n)ᵀ (p − f) / 2 exactly,
    and F(f) = 0 gives λ = 2 F(p) / (g + n)ᵀ Q n.
    """
    x, y, z = p
    q = x, y if is_sphere else 0.0, z
    g_plus_n = n[0] + curvature * x, n[1] + curvature * q[1], n[2] + 1.0 + curvature * z
    multiplier = (2.0 * z + curvature * dot(q, q)) / dot(g_plus_n, Qn)
    return x - multiplier * Qn[0], y - multiplier * Qn[1], z - multiplier * Qn[2]


@routine
def taubin_pose(points: Floats, weights: Floats, axis: Triple, pose: Floats) -> None:
    """Write the pose of Taubin's (1991) fit: of a cylinder along `axis`, or of a sphere if it is 0.

    `points` are (m, 3) in the frame, about their own mean, and `weights` sum to 1. With q the part
    of a point perpendicular to the axis, and s the mean of |q|², the fit is

        Σ w (a (|q|² − s) + b · q)² → min,        4 a² s + |b|² = 1.

    The constraint makes the mean square gradient 1. So (b, 2 a √s) is the eigenvector of the least
    eigenvalue of the moments of (q, (|q|² − s) / 2√s). The curvature is κ = 2 a. The pose's z is
    along b, and its origin is where the surface crosses that line, κ s / (1 + |b|) from the mean.
    """
    terms = np.empty((4, len(points)))
    mean_square = _LEAST_MEAN_SQUARE
    for i in range(len(points)):
        p = row_of(points, i)
        q = combined(p, -dot(p, axis), axis)
        terms[0, i], terms[1, i], terms[2, i] = q
        terms[3, i] = dot(q, q)
        mean_square += weights[i] * terms[3, i]
    scale = 0.5 / np.sqrt(mean_square)
    for i in range(len(points)):
        terms[3, i] = (terms[3, i] - mean_square) * scale
    moments = gram(terms, weights)
    # b = axis would fit with the eigenvalue 0. Raise that above the one sought, which is at most s.
    for k in range(9):
        row, column = k // 3, k % 3
        moments[row, column] += 4.0 * mean_square * (axis[row] * axis[column])
    eigenvectors = diagonalise(moments)
    b = row_of(eigenvectors, 3)
    curvature = 2.0 * eigenvectors[3, 3] * scale
    length = np.sqrt(dot(b, b))
    z = unit_perpendicular(b if length > _CENTRED_UP_TO else not_parallel_to(axis), axis)
    y = axis if dot(axis, axis) > 0.0 else not_parallel_to(z)
    height = curvature * mean_square / (1.0 + length)
    set_pose(pose, y, z, (height * z[0], height * z[1], height * z[2]), (curvature, 0.0, 0.0))


@routine
def centre_of(pose: Floats) -> Triple:
    """The centre of a sphere or a circle in the frame, or a point of a cylinder's axis."""
    return combined(triple_at(pose, ORIGIN), -1 / pose[SIZES], triple_at(pose, Z_ROW))


@routine
def write_radius(frame: Floats, pose: Floats, x: Floats, J: Floats, at: int) -> None:
    """Write the radius 1/|κ| into x[at], and the derivatives of it and of the centre by κ.

    x and J are those of all fields, and start with the centre. That lies at −1/κ on the local z, so
    it moves along z by 1/κ².
    """
    radius = 1 / pose[SIZES]  # with the sign of κ
    unit = unit_of(frame)
    z = to_caller_axes(frame, pose, Z)
    x[at] = unit * abs(radius)
    J[at, SIZE_STEP] = -unit * radius * abs(radius)
    for i in range(min(at, 3)):
        J[i, SIZE_STEP] = unit * radius * radius * z[i]
