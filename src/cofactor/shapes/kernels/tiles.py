"""Points and their covariances, transposed a few at a time so that loops over them vectorise.

The caller has a record for each point: three coordinates, or the nine entries of a covariance. A
vector instruction needs the same quantity of successive points side by side. So a pass copies
`TILE` points at a time into a *tile*, a flat array with a row for each quantity and a column for
each point. A tile takes 14 kB, and stays in the first-level cache while the pass loops over it.

    rows     start        content
     0-2     POINT        x, y, z of the observed point, in the local axes
     3-5     _DIAGONAL    xx, yy, zz of its covariance Q, in the local axes
     6-8     _OFF         xy, xz, yz of Q
     9-11    FOOT         x, y, z of its foot point, the adjusted point on the shape
    12-14    WORK         what a projection keeps between its iterations
    15-23    _GIVEN       the covariance as the caller gave it, row by row

Each start is an index into the flat array. Quantity k of a group is at start + k · _ROW + i for
point i. A symmetric 3 × 3 matrix is passed as two triples in the order above, `diagonal` and `off`.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import peek, poke, prefetch, transpose_eight, use_widest_vectors
from cofactor.compiled.jit import inline, kernel
from cofactor.compiled.simd import new_tile
from cofactor.shapes.data.scanner import POLAR, Polar, polar_covariance
from cofactor.shapes.geometry.pose import Placement, Triple, dot, to_local
from cofactor.stochastic.blocks import ASYMMETRY_UP_TO, NEGATIVE_UP_TO

TILE = 64  # points
_LINE = 8  # doubles in a line of the cache, and the records that `transpose_eight` takes
_ROW = TILE + _LINE  # Rows a power of two apart would compete for the same lines of the cache.
# The processor stops fetching ahead while a tile is worked on, so it is told to, by so many points.
_AHEAD = 2 * TILE

POINT = 0
_DIAGONAL = 3 * _ROW
_OFF = 6 * _ROW
FOOT = 9 * _ROW
WORK = 12 * _ROW
_GIVEN = 15 * _ROW
TILE_LENGTH = 24 * _ROW

# Added to each variance, relative to the trace. A point with a singular covariance can then reach
# the surface from anywhere, at a cost that drives the iteration to where it needs no such help.
# The value is some hundred roundings, so that it survives the rotation into the local axes.
_REGULARISATION = 1e-13


@inline
def read_triple(tile: Floats, start: int, i: int) -> Triple:
    """The entries of point i in the three rows from `start` on."""
    at = start + i
    return peek(tile, at), peek(tile, at + _ROW), peek(tile, at + 2 * _ROW)


@inline
def write_triple(tile: Floats, start: int, i: int, values: Triple) -> None:
    """Set the entries of point i in the three rows from `start` on."""
    at = start + i
    poke(tile, at, values[0])
    poke(tile, at + _ROW, values[1])
    poke(tile, at + 2 * _ROW, values[2])


@inline
def covariance(tile: Floats, i: int) -> tuple[Triple, Triple]:
    """The entries (xx, yy, zz) and (xy, xz, yz) of point i's covariance, in the local axes."""
    return read_triple(tile, _DIAGONAL, i), read_triple(tile, _OFF, i)


@inline
def times_symmetric(diagonal: Triple, off: Triple, v: Triple) -> Triple:
    """The product of a symmetric matrix and v."""
    xx, yy, zz = diagonal
    xy, xz, yz = off
    return dot((xx, xy, xz), v), dot((xy, yy, yz), v), dot((xz, yz, zz), v)


@inline
def times_covariance(tile: Floats, i: int, v: Triple) -> Triple:
    """Q v for the covariance Q of point i."""
    diagonal, off = covariance(tile, i)
    return times_symmetric(diagonal, off, v)


@kernel
def load_tile(
    place: Placement, points: Floats, errors: Floats, first: int, count: int, tile: Floats
) -> None:
    """Fill a tile with `count` of the flat points (3 n,) from `first` on, in the local axes.

    `errors` is a flat covariance for each point (9 n,), a scanner's `Polar` errors, or empty; then
    the tile gets no covariances. Each foot point starts at its observed point.
    """
    use_widest_vectors()
    for i in range(0, count - (_LINE - 1), _LINE):
        transpose_eight(points, 3 * (first + i), 3, tile, POINT + i, _ROW)
        for k in range(3):
            prefetch(points, 3 * (first + i + _AHEAD) + _LINE * k)
    _transpose_rest(points, first, count, 3, tile, POINT)
    if len(errors) == POLAR:
        polar = Polar(errors[0], errors[1], errors[2], errors[3], errors[4], errors[5], errors[6])
        for i in range(count):
            diagonal, off = polar_covariance(read_triple(tile, POINT, i), polar, 1.0)
            _write_covariance(place, diagonal, off, tile, i)
    elif len(errors):
        _transpose_blocks(errors, first, count, tile)
        for i in range(count):
            (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = _given_block(tile, i)
            off = 0.5 * (xy + yx), 0.5 * (xz + zx), 0.5 * (yz + zy)
            _write_covariance(place, (xx, yy, zz), off, tile, i)
    for i in range(count):
        p = to_local(place, read_triple(tile, POINT, i))
        write_triple(tile, POINT, i, p)
        write_triple(tile, FOOT, i, p)


@kernel
def screen(blocks: Floats, deviations: Floats) -> int:
    """Count the flat 3 × 3 blocks (9 n,) that are not plainly covariances.

    A block passes if it is finite, is symmetric to `ASYMMETRY_UP_TO`, and has no negative principal
    minor once its diagonal is raised by `NEGATIVE_UP_TO`. The root of each block's mean variance is
    written into `deviations` (n,).
    """
    use_widest_vectors()
    tile = new_tile(TILE_LENGTH)
    raised = 1.0 + NEGATIVE_UP_TO
    doubtful = 0
    for first in range(0, len(deviations), TILE):
        count = min(TILE, len(deviations) - first)
        _transpose_blocks(blocks, first, count, tile)
        for i in range(count):
            (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = _given_block(tile, i)
            a, b, c = raised * xx, raised * yy, raised * zz
            # The minors of order 1, 2 and 3. `and` would branch, and the loop would not vectorise.
            good = (a >= 0.0) & (b >= 0.0) & (c >= 0.0) & (a + b + c < np.inf)
            good &= (xy * xy <= a * b) & (xz * xz <= a * c) & (yz * yz <= b * c)
            good &= a * (b * c - yz * yz) + 2.0 * xy * xz * yz >= xy * xy * c + xz * xz * b
            good &= (xy - yx) ** 2 <= ASYMMETRY_UP_TO**2 * a * b
            good &= (xz - zx) ** 2 <= ASYMMETRY_UP_TO**2 * a * c
            good &= (yz - zy) ** 2 <= ASYMMETRY_UP_TO**2 * b * c
            doubtful += not good
            poke(deviations, first + i, np.sqrt((xx + yy + zz) * (1 / 3)))
    return doubtful


@inline
def _transpose_blocks(blocks: Floats, first: int, count: int, tile: Floats) -> None:
    """Copy `count` of the flat blocks (9 n,) from `first` on into the rows `_GIVEN`."""
    for i in range(0, count - (_LINE - 1), _LINE):
        transpose_eight(blocks, 9 * (first + i), 9, tile, _GIVEN + i, _ROW)
        for k in range(9):
            prefetch(blocks, 9 * (first + i + _AHEAD) + _LINE * k)
    _transpose_rest(blocks, first, count, 9, tile, _GIVEN)


@inline
def _transpose_rest(
    records: Floats, first: int, count: int, width: int, tile: Floats, start: int
) -> None:
    """Copy the records of `width` numbers that are left after the last full group of eight."""
    for i in range(count - count % _LINE, count):
        for k in range(width):
            poke(tile, start + k * _ROW + i, peek(records, width * (first + i) + k))


@inline
def _given_block(tile: Floats, i: int) -> tuple[Triple, Triple, Triple]:
    """The three rows of point i's covariance, as the caller gave it."""
    return (
        read_triple(tile, _GIVEN, i),
        read_triple(tile, _GIVEN + 3 * _ROW, i),
        read_triple(tile, _GIVEN + 6 * _ROW, i),
    )


@inline
def _write_covariance(
    place: Placement, diagonal: Triple, off: Triple, tile: Floats, i: int
) -> None:
    """Regularise a covariance C in the caller's axes, and write Q = M C Mᵀ for point i."""
    _, x, y, z, _ = place
    added = _REGULARISATION * (diagonal[0] + diagonal[1] + diagonal[2])
    diagonal = diagonal[0] + added, diagonal[1] + added, diagonal[2] + added
    Cx = times_symmetric(diagonal, off, x)
    Cy = times_symmetric(diagonal, off, y)
    Cz = times_symmetric(diagonal, off, z)
    write_triple(tile, _DIAGONAL, i, (dot(x, Cx), dot(y, Cy), dot(z, Cz)))
    write_triple(tile, _OFF, i, (dot(y, Cx), dot(z, Cx), dot(z, Cy)))
