"""Where a point lies, given some lines of position of which one may be wrong.

A locus is a row of a complex table: its form, two places p and q, a unit number w, a tolerance, and
a weight that says how far it is trusted. Places are relative to a point nearby.
"""

import numpy as np

from cofactor.compiled.jit import inline, routine
from cofactor.network.start.links import Complex

HALF_LINE = 0  # from p along w
CIRCLE = 1  # about p, with the radius q
ARC = 2  # from which the sight to q is that to p turned by w
STRAIGHT = 3  # through p, across w

FORM, P, Q, W, TOLERANCE, WEIGHT = range(6)

CHECKED, UNCHECKED, WEAK, DISPUTED, AMBIGUOUS, OPEN = range(6)  # how well a place is known

_APART_FROM = 1e-4  # metres
_WEAK_FROM, _OPEN_FROM = 12.0, 1e5  # the point's error over that of a polar point, about
_CHECKED_UP_TO = 0.93  # the leverage of a locus
_FAR = 1e9


@inline
def unit(z: complex) -> complex:
    return z * (1.0 / abs(z))


@inline
def turn(z: complex) -> float:
    return np.arctan2(z.imag, z.real)


@routine
def miss(locus: Complex, z: complex) -> tuple[float, complex]:
    """By how many tolerances z misses the locus, and the gradient of that."""
    form, p, q, w = locus[FORM].real, locus[P], locus[Q], locus[W]
    scale, away = 1.0 / locus[TOLERANCE].real, z - p
    if form == STRAIGHT:
        return scale * (away * w.conjugate()).real, scale * w
    length = abs(away)
    if not length > _APART_FROM:
        return (scale * (length - q.real), scale + 0j) if form == CIRCLE else (_FAR, 0j)
    if form == CIRCLE:
        return scale * (length - q.real), scale / length * away
    if form == HALF_LINE:
        return scale * turn(away * w.conjugate()), scale / length**2 * 1j * away
    other = z - q
    if not min(length, abs(other)) > _APART_FROM + 1e-6 * abs(q - p):
        return _FAR, 0j
    gradient = 1j * (other * (1.0 / abs(other) ** 2) - away * (1.0 / length**2))
    return scale * turn(other * (away * w).conjugate()), scale * gradient


@routine
def _curve(locus: Complex) -> tuple[float, complex, float]:
    """A, B and C of A |z|² + Re(B̄ z) + C = 0, scaled to a unit gradient on the curve."""
    form, p, q, w = locus[FORM].real, locus[P], locus[Q], locus[W]
    if form == CIRCLE:
        size = 0.5 / max(q.real, _APART_FROM)
        return size, -2 * size * p, size * (abs(p) ** 2 - q.real**2)
    if form == ARC:
        size = 1.0 / abs(q - p)
        B = 1j * (w.conjugate() * q - w * p)
        return -size * w.imag, size * B, size * (q * (p * w).conjugate()).imag
    across = w if form == STRAIGHT else 1j * w
    return 0.0, across, -(across.conjugate() * p).real


@routine
def _crossings(first: Complex, second: Complex) -> tuple[complex, complex]:
    """Where two loci cross, or come nearest. What does not exist is not finite."""
    one, other = _curve(first), _curve(second)
    if abs(other[0]) > abs(one[0]):
        one, other = other, one
    A, B, C = one
    share = other[0] / A if A else 0.0
    across = other[1] - share * B  # both crossings lie on a line
    if not abs(across) > 1e-12:
        return complex(np.nan), complex(np.nan)
    foot, along = (share * C - other[2]) / abs(across) ** 2 * across, 1j * unit(across)
    linear, constant = (B.conjugate() * along).real, A * abs(foot) ** 2 + C
    constant += (B.conjugate() * foot).real
    square = linear**2 - 4 * A * constant
    half = -0.5 * (linear + np.copysign(np.sqrt(max(square, 0.0)), linear))
    return foot + (constant / half if square > 0 else half / A) * along, foot + half / A * along


@routine
def _score(loci: Complex, z: complex) -> tuple[float, int]:
    """A cost to which no locus adds more than its weight, and the number of loci missed."""
    if not np.isfinite(abs(z)):
        return np.inf, len(loci)
    cost, missed = 0.0, 0
    for locus in loci:
        square = miss(locus, z)[0] ** 2
        missed += not square <= 1
        cost += locus[WEIGHT].real * (0.2 * square if square <= 1 else 1.0)
    return cost, missed


@routine
def _normal(loci: Complex, z: complex) -> tuple[float, complex, complex]:
    """The normal equations of the loci that z meets: N dz = (trace · dz + skew · conj dz) / 2."""
    trace, skew, right = 0.0, 0j, 0j
    for locus in loci:
        off, gradient = miss(locus, z)
        if abs(off) <= 1:
            trace += abs(gradient) ** 2
            skew += gradient * gradient
            right -= off * gradient
    return trace, skew, right


@inline
def _solved(trace: float, skew: complex, right: complex) -> complex:
    return (trace * right - skew * right.conjugate()) * (2.0 / (trace**2 - abs(skew) ** 2))


@routine
def _refined(loci: Complex, z: complex) -> tuple[complex, float]:
    cost = _score(loci, z)[0]
    for _ in range(3):
        trace, skew, right = _normal(loci, z)
        better = z + _solved(trace, skew, right)
        lower = _score(loci, better)[0]
        if not lower < cost:
            break
        z, cost, done = better, lower, lower > 0.9 * cost
        if done:
            break
    return z, cost


@routine
def locate(loci: Complex, flip: bool) -> tuple[complex, int]:
    """The place that most loci agree on, and how well it is known.

    If two places fit alike, `flip` chooses between them.
    """
    z, twin, least, missed = 0j, 0j, np.inf, 1
    for j in range(1, len(loci)):
        for i in range(j):
            if missed:
                crossings = _crossings(loci[i], loci[j])
                for k in range(2):
                    cost, count = _score(loci, crossings[k])
                    if cost < least and count <= len(loci) - 2:
                        z, twin, least, missed = crossings[k], crossings[1 - k], cost, count
    if least == np.inf:
        return z, OPEN
    z, least = _refined(loci, z)
    trace, skew, _ = _normal(loci, z)
    spread = np.sqrt(4 * trace / (trace**2 - abs(skew) ** 2))  # in the tolerances' own terms
    usual, leverage = 0.0, 0.0
    for locus in loci:
        off, gradient = miss(locus, z)
        if abs(off) <= 1:
            reach = max(abs(z - locus[P]), abs(z - locus[Q])) if locus[FORM].real == ARC else 0.0
            usual = max(usual, reach * locus[TOLERANCE].real if reach else 1 / abs(gradient))
            leverage = max(leverage, (gradient.conjugate() * _solved(trace, skew, gradient)).real)
    if not spread < _OPEN_FROM * usual:
        return z, OPEN
    if _score(loci, twin)[1] <= missed:
        twin, cost = _refined(loci, twin)
        if abs(twin - z) > usual:
            if cost < least:
                z, twin, least, cost = twin, z, cost, least
            if missed or cost > 9 * least + 1e-5:
                return z, DISPUTED
            return twin if flip else z, AMBIGUOUS
    if spread > _WEAK_FROM * usual:
        return z, DISPUTED if missed else WEAK
    if leverage <= _CHECKED_UP_TO and 2 * missed < len(loci):
        return z, CHECKED
    return z, DISPUTED if missed else UNCHECKED
