"""A *tile* has `TILE` points as rows of one quantity each, which vectorises and stays in cache."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import peek, poke, prefetch, transpose_eight, use_widest_vectors
from cofactor.compiled.jit import inline, kernel
from cofactor.compiled.simd import new_tile
from cofactor.shapes.data.scanner import POLAR, polar_covariance
from cofactor.shapes.geometry.pose import Placement, Triple, dot, placed
from cofactor.stochastic.blocks import ASYMMETRY_UP_TO, NEGATIVE_UP_TO

TILE = 64
# The processor stops fetching ahead while a tile is worked on, so it is told to, by so many points.
_AHEAD = 2 * TILE
_ROW = TILE + 8  # Rows a power of two apart would compete for the same lines of the cache.
POINT, COVARIANCE, FOOT, WORK, _GIVEN, SIZE = (_ROW * row for row in (0, 3, 9, 12, 15, 24))

# Added to each variance, relative to the trace. A point with a singular covariance can then reach
# the surface from anywhere, at a cost that drives the iteration to where it needs no such help.
_GIVE = 1e-13


@inline
def triple(tile: Floats, row: int, i: int) -> Triple:
    return peek(tile, row + i), peek(tile, row + _ROW + i), peek(tile, row + 2 * _ROW + i)


@inline
def store(tile: Floats, row: int, i: int, values: Triple) -> None:
    poke(tile, row + i, values[0])
    poke(tile, row + _ROW + i, values[1])
    poke(tile, row + 2 * _ROW + i, values[2])


@inline
def covariance(tile: Floats, i: int) -> tuple[Triple, Triple]:
    """The entries (xx, yy, zz) and (xy, xz, yz), in the local axes."""
    return triple(tile, COVARIANCE, i), triple(tile, COVARIANCE + 3 * _ROW, i)


@inline
def times_symmetric(diagonal: Triple, off: Triple, v: Triple) -> Triple:
    return (
        dot((diagonal[0], off[0], off[1]), v),
        dot((off[0], diagonal[1], off[2]), v),
        dot((off[1], off[2], diagonal[2]), v),
    )


@inline
def times_covariance(tile: Floats, i: int, v: Triple) -> Triple:
    diagonal, off = covariance(tile, i)
    return times_symmetric(diagonal, off, v)


@kernel
def load(
    place: Placement, points: Floats, errors: Floats, start: int, count: int, tile: Floats
) -> None:
    """Turn points, and covariances if there are any, into the local axes."""
    use_widest_vectors()
    for i in range(0, count - 7, 8):
        transpose_eight(points, 3 * (start + i), 3, tile, POINT + i, _ROW)
        for k in range(3):
            prefetch(points, 3 * (start + i + _AHEAD) + 8 * k)
    _transpose_rest(points, start, count, 3, tile, POINT)
    if len(errors) == POLAR:
        polar = errors[0], errors[1], errors[2], errors[3], errors[4], errors[5], errors[6]
        for i in range(count):
            diagonal, off = polar_covariance(triple(tile, POINT, i), polar, 1.0)
            _store_covariance(place, diagonal, off, tile, i)
    elif len(errors):
        _transpose_blocks(errors, start, count, tile)
        for i in range(count):
            x, y, z = _given(tile, i)
            off = 0.5 * (x[1] + y[0]), 0.5 * (x[2] + z[0]), 0.5 * (y[2] + z[1])
            _store_covariance(place, (x[0], y[1], z[2]), off, tile, i)
    for i in range(count):
        p = placed(place, triple(tile, POINT, i))
        store(tile, POINT, i, p)
        store(tile, FOOT, i, p)


@kernel
def screen(blocks: Floats, deviations: Floats) -> int:
    """Count the blocks that are not plainly covariances, and write their root mean variances."""
    use_widest_vectors()
    tile, doubtful, widen = new_tile(SIZE), 0, 1.0 + NEGATIVE_UP_TO
    for start in range(0, len(deviations), TILE):
        count = min(TILE, len(deviations) - start)
        _transpose_blocks(blocks, start, count, tile)
        for i in range(count):
            x, y, z = _given(tile, i)
            a, b, c, ab, ac, bc = widen * x[0], widen * y[1], widen * z[2], x[1], x[2], y[2]
            good = (a >= 0.0) & (b >= 0.0) & (c >= 0.0) & (a + b + c < np.inf)
            good &= (ab * ab <= a * b) & (ac * ac <= a * c) & (bc * bc <= b * c)
            good &= a * (b * c - bc * bc) + 2.0 * ab * ac * bc >= ab * ab * c + ac * ac * b
            good &= (ab - y[0]) ** 2 <= ASYMMETRY_UP_TO**2 * a * b
            good &= (ac - z[0]) ** 2 <= ASYMMETRY_UP_TO**2 * a * c
            good &= (bc - z[1]) ** 2 <= ASYMMETRY_UP_TO**2 * b * c
            doubtful += not good
            poke(deviations, start + i, np.sqrt((x[0] + y[1] + z[2]) * (1 / 3)))
    return doubtful


@inline
def _transpose_blocks(blocks: Floats, start: int, count: int, tile: Floats) -> None:
    for i in range(0, count - 7, 8):
        transpose_eight(blocks, 9 * (start + i), 9, tile, _GIVEN + i, _ROW)
        for k in range(9):
            prefetch(blocks, 9 * (start + i + _AHEAD) + 8 * k)
    _transpose_rest(blocks, start, count, 9, tile, _GIVEN)


@inline
def _transpose_rest(
    records: Floats, start: int, count: int, width: int, tile: Floats, row: int
) -> None:
    for i in range(count - count % 8, count):
        for k in range(width):
            poke(tile, row + k * _ROW + i, peek(records, width * (start + i) + k))


@inline
def _given(tile: Floats, i: int) -> tuple[Triple, Triple, Triple]:
    at = _GIVEN + i
    return triple(tile, at, 0), triple(tile, at, 3 * _ROW), triple(tile, at, 6 * _ROW)


@inline
def _store_covariance(
    place: Placement, diagonal: Triple, off: Triple, tile: Floats, i: int
) -> None:
    _, x, y, z, _ = place
    give = _GIVE * (diagonal[0] + diagonal[1] + diagonal[2])
    diagonal = diagonal[0] + give, diagonal[1] + give, diagonal[2] + give
    a, b = times_symmetric(diagonal, off, x), times_symmetric(diagonal, off, y)
    c = times_symmetric(diagonal, off, z)
    store(tile, COVARIANCE, i, (dot(x, a), dot(y, b), dot(z, c)))
    store(tile, COVARIANCE + 3 * _ROW, i, (dot(y, a), dot(z, a), dot(z, b)))
