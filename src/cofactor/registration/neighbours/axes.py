"""The principal axes of many scatter matrices S of order three, a tile at a time.

Newton's method climbs from 0 to the least root of det(S − λ I), and never overshoots it. That gives
the normal. The other two axes are those of a 2 × 2 matrix in the plane. Each matrix is a long chain
of divisions and roots, so the loops over the lanes have no branches, and are vectorised.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import peek, poke, use_widest_vectors
from cofactor.compiled.jit import inline, routine
from cofactor.compiled.simd import LANES, new_tile
from cofactor.linalg.dense.triples import cross, dot
from cofactor.registration.neighbours.vectors import (
    Matrix,
    Vector,
    minus,
    plus,
    product,
    times,
)

# The first of three rows of a tile each: S by rows; λ₀ ≤ λ₁ ≤ λ₂; the vectors of λ₀ and of λ₂.
_SCATTER, EIGENVALUES, NORMAL, LONG_AXIS = 0, 9, 12, 15
_ROWS = 18

_NEWTON_STEPS = 60  # a double root gains only one bit in each
_ROOT_TOLERANCE = 1e-9  # of λ₁; Rayleigh's quotient then squares the error


@routine
def new_axes_tile() -> Floats:
    """Room for `LANES` matrices and their axes."""
    return new_tile(_ROWS * LANES)


@inline
def vector_in(tile: Floats, first: int, i: int) -> Vector:
    """Lane i of three rows."""
    at = first * LANES + i
    return peek(tile, at), peek(tile, at + LANES), peek(tile, at + 2 * LANES)


@inline
def _put(tile: Floats, first: int, i: int, a: Vector) -> None:
    """Write lane i of three rows."""
    at = first * LANES + i
    poke(tile, at, a[0])
    poke(tile, at + LANES, a[1])
    poke(tile, at + 2 * LANES, a[2])


@inline
def put_scatter(tile: Floats, i: int, S: Matrix) -> None:
    """Write the matrix of lane i."""
    _put(tile, _SCATTER, i, S[0])
    _put(tile, _SCATTER + 3, i, S[1])
    _put(tile, _SCATTER + 6, i, S[2])


@inline
def _scaled_scatter(tile: Floats, i: int) -> tuple[Matrix, float]:
    """The matrix of lane i over its trace, and that trace."""
    x, y, z = (
        vector_in(tile, _SCATTER, i),
        vector_in(tile, _SCATTER + 3, i),
        vector_in(tile, _SCATTER + 6, i),
    )
    trace = x[0] + y[1] + z[2]
    return (times(1 / trace, x), times(1 / trace, y), times(1 / trace, z)), trace


@routine
def find_axes(tile: Floats, count: int) -> None:
    """Write the eigenvalues and the two axes of the first `count` lanes."""
    use_widest_vectors()
    roots = EIGENVALUES * LANES
    for i in range(count):
        poke(tile, roots + i, 0.0)
    for _ in range(_NEWTON_STEPS):
        climbing = 0
        for i in range(count):
            S, _ = _scaled_scatter(tile, i)
            minors = cross(S[1], S[2])[0] + cross(S[2], S[0])[1] + cross(S[0], S[1])[2]
            root = peek(tile, roots + i)
            value = dot(S[0], cross(S[1], S[2])) - root * (minors - root * (1.0 - root))
            step = value / (minors - root * (2.0 - 3.0 * root))
            climbs = (step > _ROOT_TOLERANCE * minors) & (step < 1.0)
            poke(tile, roots + i, root + step if climbs else root)
            climbing += climbs
        if not climbing:
            break

    for i in range(count):
        S, trace = _scaled_scatter(tile, i)
        normal = _null_vector(S, peek(tile, roots + i))
        normal = _null_vector(S, dot(normal, product(S, normal)))
        least = dot(normal, product(S, normal))

        u = _unit(cross(normal, _either(abs(normal[0]) < 0.7, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))))
        v = cross(normal, u)
        uu, uv, vv = dot(u, product(S, u)), dot(u, product(S, v)), dot(v, product(S, v))
        mean, half = (uu + vv) / 2, (uu - vv) / 2
        spread = np.sqrt(half * half + uv * uv)
        near_u = plus(times(half + spread, u), times(uv, v))
        near_v = plus(times(uv, u), times(spread - half, v))
        long_axis = _either(spread > 0.0, _either(half >= 0.0, near_u, near_v), u)
        _put(tile, EIGENVALUES, i, times(trace, (abs(least), mean - spread, mean + spread)))
        _put(tile, NORMAL, i, normal)
        _put(tile, LONG_AXIS, i, _unit(long_axis))


@inline
def _null_vector(S: Matrix, value: float) -> Vector:
    """The eigenvector of S for this value: the longest cross product of two rows of S − λ I."""
    x = minus(S[0], (value, 0.0, 0.0))
    y = minus(S[1], (0.0, value, 0.0))
    z = minus(S[2], (0.0, 0.0, value))
    return _unit(_longer(_longer(cross(x, y), cross(y, z)), cross(z, x)))


@inline
def _longer(a: Vector, b: Vector) -> Vector:
    """The longer of the two."""
    return _either(dot(a, a) >= dot(b, b), a, b)


@inline
def _either(is_first: bool, a: Vector, b: Vector) -> Vector:
    """a or b, chosen entry by entry, which needs no branch."""
    return a[0] if is_first else b[0], a[1] if is_first else b[1], a[2] if is_first else b[2]


@inline
def _unit(a: Vector) -> Vector:
    """a / |a|."""
    return times(1 / np.sqrt(dot(a, a)), a)
