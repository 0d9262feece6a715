"""The passes over the points, compiled for each shape from its `distance` and `project`.

``distance(x, y, z, sizes) -> (row, normal)``
    For a point in the local axes: `row` ends with its signed distance d, and before that holds
    −∂d/∂motion for the shape's free motions. `normal` is ∂d/∂point.
``project(tile, count, sizes)``
    For points with covariances: write the nearest points of the surface into the tile.

With the same σ in all directions, the Gauss-Helmert solution is the orthogonal-distance one, and
one fused loop sums its normal equations. With a covariance Q a point, the condition is linearised
at the adjusted point y (Pope 1972): the misclosure is d(y) + nᵀ(p − y), with the variance nᵀ Q n.
Each pass finds y afresh, so that nothing is stored and the sum of squares is the true one.

A *tile* holds `TILE` points as rows of one quantity each, which vectorises and stays in cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.intrinsics import add_products, replace_last, use_widest_vectors
from cofactor.linalg.jit import inline, kernel, routine
from cofactor.shapes.pose import SIZES, Placement, Triple, dot, local, placement

TILE = 128
POINT, COVARIANCE, FOOT, WORK, _END = (TILE * row for row in (0, 3, 9, 12, 15))

# Added to each variance, relative to the trace. A point with a singular covariance can then reach
# the surface from anywhere, at a cost that drives the iteration to where it needs no such help.
_GIVE = 1e-13

Distance = Callable[[float, float, float, Triple], tuple[Any, Triple]]
Project = Callable[[Floats, int, Triple], None]


class Passes(NamedTuple):
    """The first two take (points, errors, frame, pose) with flat arrays, and return the upper
    triangle of the weighted products of `row`, then the sum of the weights."""

    isotropic: Callable[..., Floats]  # errors: a σ a point in the frame's unit, or none for 1
    anisotropic: Callable[..., Floats]  # errors: nine numbers a point
    linearise: Callable[..., None]  # errors: those or none; fills a table of `row` and normal


def isotropic_pass(name: str, distance: Distance, unknowns: int) -> Callable[..., Floats]:
    zeros = _zeros(unknowns)

    def isotropic(points: Floats, sigma: Floats, frame: Floats, pose: Floats) -> Floats:
        place, sizes, sums = placement(frame, pose), _sizes(pose), zeros
        use_widest_vectors()
        weighted = len(sigma) > 0
        for i in range(len(points) // 3):
            x, y, z = local(place, points, i)
            weight = 1.0 / (sigma[i] * sigma[i]) if weighted else 1.0
            sums = add_products(sums, distance(x, y, z, sizes)[0], weight)
        return _array(sums)

    return kernel(isotropic, variant=name)


def compile_passes(name: str, distance: Distance, project: Project, unknowns: int) -> Passes:
    zeros = _zeros(unknowns)

    @inline
    def condition(tile: Floats, i: int, sizes: Triple) -> tuple[Any, Triple]:
        p, y = triple(tile, POINT, i), triple(tile, FOOT, i)
        row, n = distance(y[0], y[1], y[2], sizes)
        return replace_last(row, row[-1] + dot(n, (p[0] - y[0], p[1] - y[1], p[2] - y[2]))), n

    def anisotropic(points: Floats, blocks: Floats, frame: Floats, pose: Floats) -> Floats:
        place, sizes, sums = placement(frame, pose), _sizes(pose), zeros
        use_widest_vectors()
        tile = np.empty(_END)
        for start in range(0, len(points) // 3, TILE):
            count = min(TILE, len(points) // 3 - start)
            _load(place, points[3 * start :], blocks[9 * start :], count, tile)
            project(tile, count, sizes)
            for i in range(count):
                row, n = condition(tile, i, sizes)
                sums = add_products(sums, row, 1.0 / dot(n, times_covariance(tile, i, n)))
        return _array(sums)

    def linearise(
        points: Floats, blocks: Floats, frame: Floats, pose: Floats, table: Floats
    ) -> None:
        place, sizes = placement(frame, pose), _sizes(pose)
        tile = np.empty(_END)
        for start in range(0, len(table), TILE):
            count = min(TILE, len(table) - start)
            _load(place, points[3 * start :], blocks[9 * start :], count, tile)
            if len(blocks):
                project(tile, count, sizes)
            for i in range(count):
                row, n = condition(tile, i, sizes)
                for k in range(unknowns + 1):
                    table[start + i, k] = row[k]
                for k in range(3):
                    table[start + i, unknowns + 1 + k] = dot(
                        n, (place[1][k], place[2][k], place[3][k])
                    )

    return Passes(
        isotropic_pass(name, distance, unknowns),
        kernel(anisotropic, variant=name),
        kernel(linearise, variant=name),
    )


@inline
def triple(tile: Floats, row: int, i: int) -> Triple:
    return tile[row + i], tile[row + TILE + i], tile[row + 2 * TILE + i]


@inline
def store(tile: Floats, row: int, i: int, values: Triple) -> None:
    tile[row + i], tile[row + TILE + i], tile[row + 2 * TILE + i] = values


@inline
def covariance(tile: Floats, i: int) -> tuple[Triple, Triple]:
    """The entries (xx, yy, zz) and (xy, xz, yz), in the local axes."""
    return triple(tile, COVARIANCE, i), triple(tile, COVARIANCE + 3 * TILE, i)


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
def _load(place: Placement, points: Floats, blocks: Floats, count: int, tile: Floats) -> None:
    """Turn points, and covariances if there are any, into the local axes."""
    _, x, y, z, _ = place
    for i in range(count):
        p = local(place, points, i)
        store(tile, POINT, i, p)
        store(tile, FOOT, i, p)
    for i in range(count if len(blocks) else 0):
        trace = blocks[9 * i] + blocks[9 * i + 4] + blocks[9 * i + 8]
        give = _GIVE * trace
        diagonal = blocks[9 * i] + give, blocks[9 * i + 4] + give, blocks[9 * i + 8] + give
        off = (
            0.5 * (blocks[9 * i + 1] + blocks[9 * i + 3]),
            0.5 * (blocks[9 * i + 2] + blocks[9 * i + 6]),
            0.5 * (blocks[9 * i + 5] + blocks[9 * i + 7]),
        )
        a, b = times_symmetric(diagonal, off, x), times_symmetric(diagonal, off, y)
        c = times_symmetric(diagonal, off, z)
        store(tile, COVARIANCE, i, (dot(x, a), dot(y, b), dot(z, c)))
        store(tile, COVARIANCE + 3 * TILE, i, (dot(y, a), dot(z, a), dot(z, b)))


def _zeros(unknowns: int) -> tuple[float, ...]:
    return (0.0,) * ((unknowns + 1) * (unknowns + 2) // 2 + 1)


@inline
def _sizes(pose: Floats) -> Triple:
    return pose[SIZES], pose[SIZES + 1], pose[SIZES + 2]


@routine
def _array(values: tuple[float, ...]) -> Floats:
    array = np.empty(len(values))
    for k in range(len(values)):
        array[k] = values[k]
    return array
