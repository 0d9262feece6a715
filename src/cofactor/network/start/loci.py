"""Where a point lies, given some lines of position (loci) of which a few may be wrong.

Each locus is a line or a circle, so two of them cross in at most two places. Every crossing is a
candidate, and the one that agrees best with all loci is refined by least squares. This is RANSAC
with a truncated quadratic cost, on so few loci that all pairs can be tried.

Places and gradients are complex numbers, and the dot product of two is Re(ū v). Residuals are in
units of their locus's tolerance, so a place *meets* a locus if its residual is at most 1 in size.
"""

from typing import NamedTuple

import numpy as np

from cofactor.compiled.jit import inline, routine

# The forms of a locus.
HALF_LINE = 0  # from p along w
CIRCLE = 1  # about p, with its radius
ARC = 2  # through p and q, from which the sight to q is that to p turned by w
STRAIGHT = 3  # through p, with the normal w

# The grades of a value, from the best known to the worst.
CHECKED = 0  # Redundancy would have shown a blunder.
UNCHECKED = 1  # It is well determined, but a blunder could hide in it.
WEAK = 2  # The loci cross at a narrow angle.
DISPUTED = 3  # Some evidence speaks against it, and too little for it.
AMBIGUOUS = 4  # Another place fits as well.
OPEN = 5  # It is not determined.

# Places closer than this, in metres, are one mark, and the bearing between them is mere noise.
_COINCIDENT_UP_TO = 1e-4
# An arc's ends are crossings with every other arc through them, and come out of the arithmetic
# with an error that grows with the chord. This share of the chord is added for them.
_ARC_END_SHARE = 1e-6
_MISSED = 1e9  # the residual where none is defined; anything above 1 would do

# Curves have unit gradients. If their difference is below this, it is rounding: they are parallel
# or concentric.
_PARALLEL_UP_TO = 1e-12

# A locus that is met costs at most this share of one that is missed. So the number of loci that
# agree counts for more than how closely they do.
_INLIER_COST = 0.2

# A crossing is already within the tolerances, so Gauss-Newton needs few steps. It ends sooner if a
# step leaves more than this share of the cost.
_REFINEMENTS = 3
_STALLED_FROM = 0.9

# Limits of the point's error over that of a single locus. For two like loci that cross at the angle
# γ, the ratio is √2 / sin γ. So a place is weak below about 7°, and open below about 3″.
_WEAK_FROM = 12.0
_OPEN_FROM = 1e5

# A locus with the leverage h shows only 1 − h of its own error in its residual. A lower limit would
# catch smaller blunders, but fewer points would count as checked.
_CHECKED_UP_TO = 0.93

# Of two places, one fits clearly worse if its residuals are three times the other's. The margin
# keeps two exact fits from being told apart by their rounding errors.
WORSE_COST_FROM = 3.0**2
_COST_MARGIN = 1e-5


class Locus(NamedTuple):
    """A line of position. What its form does not use of `q`, `w` and `radius` is zero.

    Attributes
    ----------
    form : HALF_LINE, CIRCLE, ARC or STRAIGHT
    p, q : places
    w : a number of modulus 1
    tolerance : in radians for a half-line or an arc, and otherwise in the frame's units
    weight : what missing it costs, at most 1
    links : the two links behind an arc; for the other forms, one link twice
    """

    form: int
    p: complex
    q: complex
    w: complex
    radius: float
    tolerance: float
    weight: float
    links: tuple[int, int]


class Estimate(NamedTuple):
    """The value of a node, and its grade. An OPEN value means nothing."""

    value: complex
    grade: int


class _Curve(NamedTuple):
    """The circle A |z|² + Re(B̄ z) + C = 0, which is a line if A is zero."""

    A: float
    B: complex
    C: float


class _Candidate(NamedTuple):
    """A place, its truncated cost, and the number of loci that it misses."""

    z: complex
    cost: float
    missed: int


class _Normals(NamedTuple):
    """The normal equations N dz = right of a place, from the residuals r with the gradients g.

    N = Σ g gᵀ acts as N dz = (trace · dz + skew · conj dz) / 2, with trace = Σ |g|² and
    skew = Σ g². Its determinant is (trace² − |skew|²) / 4, and right = −Σ r g.
    """

    trace: float
    skew: complex
    right: complex


@inline
def unit(z: complex) -> complex:
    """z / |z|. It is NaN for zero, where Numba's complex division would raise."""
    return z * (1.0 / abs(z))


@inline
def phase(z: complex) -> float:
    """arg z, between −π and π."""
    return np.arctan2(z.imag, z.real)


@routine
def residual(locus: Locus, z: complex) -> tuple[float, complex]:
    """The signed residual of the place z in tolerances, and its gradient ∂/∂x + i ∂/∂y.

    With u = z − p and v = z − q, and before the division by the tolerance, they are

        STRAIGHT     Re(u w̄)             w
        CIRCLE       |u| − radius        u / |u|
        HALF_LINE    arg(u w̄)            i u / |u|²
        ARC          arg(v ū w̄)          i (v / |v|² − u / |u|²)
    """
    scale = 1.0 / locus.tolerance
    u = z - locus.p
    if locus.form == STRAIGHT:
        return scale * (u * locus.w.conjugate()).real, scale * locus.w
    length = abs(u)
    apart = length > _COINCIDENT_UP_TO
    if locus.form == CIRCLE:
        gradient = scale / length * u if apart else scale + 0j
        return scale * (length - locus.radius), gradient
    if not apart:
        return _MISSED, 0j
    if locus.form == HALF_LINE:
        return scale * phase(u * locus.w.conjugate()), scale / length**2 * 1j * u
    v = z - locus.q
    if not min(length, abs(v)) > _COINCIDENT_UP_TO + _ARC_END_SHARE * abs(locus.q - locus.p):
        return _MISSED, 0j
    gradient = 1j * (v * (1.0 / abs(v) ** 2) - u * (1.0 / length**2))
    return scale * phase(v * (u * locus.w).conjugate()), scale * gradient


@routine
def _curve(locus: Locus) -> _Curve:
    """The whole line or circle of a locus, scaled to a unit gradient on it.

    A is then half the signed curvature. The equations are |z − p|² = radius² for a circle,
    Im((z − q) conj((z − p) w)) = 0 for an arc, and Re(n̄ (z − p)) = 0 for a line with the normal n.
    """
    p = locus.p
    w = locus.w
    if locus.form == CIRCLE:
        scale = 0.5 / max(locus.radius, _COINCIDENT_UP_TO)
        return _Curve(scale, -2 * scale * p, scale * (abs(p) ** 2 - locus.radius**2))
    if locus.form == ARC:
        q = locus.q
        scale = 1.0 / abs(q - p)
        B = 1j * (w.conjugate() * q - w * p)
        return _Curve(-scale * w.imag, scale * B, scale * (q * (p * w).conjugate()).imag)
    normal = w if locus.form == STRAIGHT else 1j * w
    return _Curve(0.0, normal, -(normal.conjugate() * p).real)


@routine
def _crossings(first: Locus, second: Locus) -> tuple[complex, complex]:
    """Where two loci cross, or else come nearest. A crossing that does not exist is not finite.

    Taking a multiple of the more curved equation from the other removes |z|², and leaves the line
    through both crossings: the radical axis, z = foot + t · along. In the more curved equation,
    that gives A t² + linear · t + constant = 0. The roots are taken in the form that does not
    cancel, which also holds for two straight lines, where A is zero.
    """
    curved = _curve(first)
    other = _curve(second)
    if abs(other.A) > abs(curved.A):
        curved, other = other, curved
    A, B, C = curved
    multiple = other.A / A if A else 0.0
    normal = other.B - multiple * B
    if not abs(normal) > _PARALLEL_UP_TO:
        return complex(np.nan), complex(np.nan)
    foot = (multiple * C - other.C) / abs(normal) ** 2 * normal
    along = 1j * unit(normal)

    linear = (B.conjugate() * along).real
    constant = A * abs(foot) ** 2 + C + (B.conjugate() * foot).real
    discriminant = linear**2 - 4 * A * constant
    half = -0.5 * (linear + np.copysign(np.sqrt(max(discriminant, 0.0)), linear))
    far_root = half / A
    near_root = constant / half if discriminant > 0 else far_root
    return foot + near_root * along, foot + far_root * along


@routine
def _scored(loci: list[Locus], z: complex) -> _Candidate:
    """The place with its cost Σ weight · ρ(r). ρ is `_INLIER_COST` · r² up to |r| = 1, then 1."""
    if not np.isfinite(abs(z)):
        return _Candidate(z, np.inf, len(loci))
    cost = 0.0
    missed = 0
    for locus in loci:
        r, _ = residual(locus, z)
        if r**2 <= 1:
            cost += locus.weight * (_INLIER_COST * r**2)
        else:
            cost += locus.weight
            missed += 1
    return _Candidate(z, cost, missed)


@routine
def _normals(loci: list[Locus], z: complex) -> _Normals:
    """The normal equations at z of the loci that it meets."""
    trace = 0.0
    skew = 0j
    right = 0j
    for locus in loci:
        r, gradient = residual(locus, z)
        if abs(r) <= 1:
            trace += abs(gradient) ** 2
            skew += gradient * gradient
            right -= r * gradient
    return _Normals(trace, skew, right)


@inline
def _solved(N: _Normals, b: complex) -> complex:
    """N⁻¹ b = 2 (trace · b − skew · b̄) / (trace² − |skew|²)."""
    return (N.trace * b - N.skew * b.conjugate()) * (2.0 / (N.trace**2 - abs(N.skew) ** 2))


@routine
def _refined(loci: list[Locus], start: _Candidate) -> _Candidate:
    """Take Gauss-Newton steps on the loci that are met, as long as they lower the cost."""
    current = start
    for _ in range(_REFINEMENTS):
        N = _normals(loci, current.z)
        trial = _scored(loci, current.z + _solved(N, N.right))
        if not trial.cost < current.cost:
            return current
        if trial.cost > _STALLED_FROM * current.cost:
            return trial
        current = trial
    return current


@routine
def _best_crossing(loci: list[Locus]) -> tuple[_Candidate, complex]:
    """The cheapest crossing that meets at least two loci, and the other crossing of its pair.

    The search ends with the first pair that gives a place on all loci. If no crossing will do, the
    cost is infinite.
    """
    best = _Candidate(0j, np.inf, len(loci))
    twin = 0j
    for j in range(1, len(loci)):
        for i in range(j):
            crossings = _crossings(loci[i], loci[j])
            for k in range(2):
                candidate = _scored(loci, crossings[k])
                if candidate.cost < best.cost and len(loci) - candidate.missed >= 2:
                    best = candidate
                    twin = crossings[1 - k]
            if best.missed == 0:
                return best, twin
    return best, twin


class _Strength(NamedTuple):
    """How firmly the loci that a place meets hold it, with their tolerances as standard deviations.

    Attributes
    ----------
    point_error : Helmert's, √(tr N⁻¹)
    locus_error : the largest error across a single locus, 1 / |g|. For an arc it is that of a ray
        over the longer sight, since 1 / |g| grows without bound as the arc's ends draw together.
    leverage : the largest gᵀ N⁻¹ g
    """

    point_error: float
    locus_error: float
    leverage: float


@routine
def _strength(loci: list[Locus], z: complex) -> _Strength:
    """The precision and reliability of the place z, as `_Strength` defines them."""
    N = _normals(loci, z)
    point_error = np.sqrt(4 * N.trace / (N.trace**2 - abs(N.skew) ** 2))
    locus_error = 0.0
    leverage = 0.0
    for locus in loci:
        r, gradient = residual(locus, z)
        if abs(r) <= 1:
            if locus.form == ARC:
                across = max(abs(z - locus.p), abs(z - locus.q)) * locus.tolerance
            else:
                across = 1 / abs(gradient)
            locus_error = max(locus_error, across)
            leverage = max(leverage, (gradient.conjugate() * _solved(N, gradient)).real)
    return _Strength(point_error, locus_error, leverage)


@routine
def locate(loci: list[Locus], flip: bool) -> Estimate:
    """The place that the loci agree on best, and its grade.

    The curves' equations hold squares of coordinates, so the origin should be near the place. If
    two places fit alike, as the crossings of two circles do, `flip` chooses the second.
    """
    crossing, twin = _best_crossing(loci)
    if crossing.cost == np.inf:
        return Estimate(0j, OPEN)
    missed = crossing.missed
    best = _refined(loci, crossing)
    strength = _strength(loci, best.z)
    if not strength.point_error < _OPEN_FROM * strength.locus_error:
        return Estimate(best.z, OPEN)

    rival = _scored(loci, twin)
    if rival.missed <= missed:
        rival = _refined(loci, rival)
        if abs(rival.z - best.z) > strength.locus_error:
            if rival.cost < best.cost:
                best, rival = rival, best
            if missed or rival.cost > WORSE_COST_FROM * best.cost + _COST_MARGIN:
                return Estimate(best.z, DISPUTED)
            return Estimate(rival.z if flip else best.z, AMBIGUOUS)

    if strength.point_error > _WEAK_FROM * strength.locus_error:
        return Estimate(best.z, DISPUTED if missed else WEAK)
    if strength.leverage <= _CHECKED_UP_TO and 2 * missed < len(loci):
        return Estimate(best.z, CHECKED)
    return Estimate(best.z, DISPUTED if missed else UNCHECKED)
