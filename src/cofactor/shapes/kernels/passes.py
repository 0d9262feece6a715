"""The passes over the points, compiled for each shape from its `distance` and `project`.

``distance(x, y, z, sizes) -> (row, normal)``
    For a point in the local axes: `row` ends with its signed distance d, and before that holds
    −∂d/∂motion for the shape's free motions. `normal` is ∂d/∂point.
``second``
    For a curve in space, the same for a second surface that meets the first at right angles there.
``project(tile, count, sizes)``
    For points with covariances: write the nearest points of the shape into the tile. Without it,
    they are found by relinearising.

With the same σ in all directions, the Gauss-Helmert solution is the orthogonal-distance one, and
one fused loop sums its normal equations. With a covariance Q a point, the condition is linearised
at the adjusted point y (Pope 1972): the misclosure is d(y) + nᵀ(p − y), with the variance nᵀ Q n.
Each pass finds y afresh, so that nothing is stored and the sum of squares is the true one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import add_products, combined, replace_last, use_widest_vectors
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.compiled.simd import new_tile
from cofactor.linalg.dense.packed import as_array
from cofactor.shapes.geometry.pose import SIZES, Placement, Triple, dot, local, placement
from cofactor.shapes.kernels.tiles import (
    FOOT,
    POINT,
    SIZE,
    TILE,
    load,
    store,
    times_covariance,
    triple,
)

Distance = Callable[[float, float, float, Triple], tuple[Any, Triple]]
Project = Callable[[Floats, int, Triple], None]


class Passes(NamedTuple):
    """The first two take (points, errors, frame, pose) with flat arrays, and return the upper
    triangle of the weighted products of `row`, then the sum of the weights."""

    isotropic: Callable[..., Floats]  # errors: a σ a point in the frame's unit, or none for 1
    anisotropic: Callable[..., Floats]  # errors: nine numbers a point, or a scanner's polar ones
    linearise: Callable[..., None]  # errors: those or none; fills a table of `row` and normal
    distances: Callable[..., None]  # (points, frames, poses, out), with a row of `out` a pose


def isotropic_pass(
    name: str, distance: Distance, second: Distance | None, unknowns: int
) -> Callable[..., Floats]:
    zeros, curve, other = _zeros(unknowns), second is not None, second or distance

    @functools.partial(inline, variant=name)
    def summed(
        points: Floats, sigma: Floats, place: Placement, sizes: Triple, weighted: bool
    ) -> Any:
        sums = zeros
        for i in range(len(points) // 3):
            x, y, z = local(place, points, i)
            weight = 1.0 / (sigma[i] * sigma[i]) if weighted else 1.0
            sums = add_products(sums, distance(x, y, z, sizes)[0], weight)
            if curve:
                sums = add_products(sums, other(x, y, z, sizes)[0], weight)
        return sums

    def isotropic(points: Floats, sigma: Floats, frame: Floats, pose: Floats) -> Floats:
        place, sizes = placement(frame, pose), _sizes(pose)
        use_widest_vectors()
        if len(sigma):
            return as_array(summed(points, sigma, place, sizes, True))
        # A loop of its own spares the products with the weight, and the pass is bound by products.
        return as_array(summed(points, sigma, place, sizes, False))

    return kernel(isotropic, variant=name)


def compile_passes(
    name: str, distance: Distance, second: Distance | None, project: Project | None, unknowns: int
) -> Passes:
    zeros, curve, other = _zeros(unknowns), second is not None, second or distance

    @functools.partial(inline, variant=name)
    def conditions(tile: Floats, i: int, sizes: Triple, correlated: bool) -> tuple[Any, ...]:
        """The row and the normal of each; the second's less what the first's error explains."""
        p, y = triple(tile, POINT, i), triple(tile, FOOT, i)
        gap = combined(p, -1.0, y)
        row, n = distance(y[0], y[1], y[2], sizes)
        row = replace_last(row, row[-1] + dot(n, gap))
        if not curve:
            return row, n, row, n
        next_row, m = other(y[0], y[1], y[2], sizes)
        next_row = replace_last(next_row, next_row[-1] + dot(m, gap))
        t = times_covariance(tile, i, n)
        share = -dot(m, t) / dot(n, t) if correlated else 0.0
        return row, n, combined(next_row, share, row), combined(m, share, n)

    @functools.partial(routine, variant=name)
    def relinearised(tile: Floats, count: int, sizes: Triple) -> None:
        """Far from a curved surface the plain iteration overshoots, so Aitken's rule relaxes it."""
        for i in range(count):
            p, relaxation, last = triple(tile, POINT, i), 1.0, (0.0, 0.0, 0.0)
            for k in range(60):
                row, n, next_row, m = conditions(tile, i, sizes, True)
                t = times_covariance(tile, i, n)
                u = times_covariance(tile, i, m)
                y = triple(tile, FOOT, i)
                v = combined((0.0, 0.0, 0.0), -row[-1] / dot(n, t), t)
                v = combined(v, -next_row[-1] / dot(m, u), u) if curve else v
                step = combined(combined(p, 1.0, v), -1.0, y)
                change = combined(step, -1.0, last)
                if k:
                    relaxation *= -dot(last, change) / dot(change, change)
                    relaxation = min(max(relaxation, 0.02), 1.0) if relaxation > 0 else 1.0
                store(tile, FOOT, i, combined(y, relaxation, step))
                if not dot(step, step) > 1e-16 * dot(v, v) + 1e-28:
                    break
                last = step

    to_feet = project or relinearised

    def anisotropic(points: Floats, errors: Floats, frame: Floats, pose: Floats) -> Floats:
        place, sizes, sums = placement(frame, pose), _sizes(pose), zeros
        use_widest_vectors()
        tile = new_tile(SIZE)
        for start in range(0, len(points) // 3, TILE):
            count = min(TILE, len(points) // 3 - start)
            load(place, points, errors, start, count, tile)
            to_feet(tile, count, sizes)
            for i in range(count):
                row, n, next_row, m = conditions(tile, i, sizes, True)
                sums = add_products(sums, row, 1.0 / dot(n, times_covariance(tile, i, n)))
                if curve:
                    sums = add_products(sums, next_row, 1.0 / dot(m, times_covariance(tile, i, m)))
        return as_array(sums)

    def linearise(
        points: Floats, errors: Floats, frame: Floats, pose: Floats, table: Floats
    ) -> None:
        place, sizes = placement(frame, pose), _sizes(pose)
        tile = new_tile(SIZE)
        for start in range(0, len(table), TILE):
            count = min(TILE, len(table) - start)
            load(place, points, errors, start, count, tile)
            if len(errors):
                to_feet(tile, count, sizes)
            for i in range(count):
                both = conditions(tile, i, sizes, len(errors) > 0)
                for c in range(1 + curve):
                    row, n = both[2:] if c else both[:2]
                    for k in range(unknowns + 1):
                        table[start + i, c, k] = row[k]
                    for k in range(3):
                        axis = place[1][k], place[2][k], place[3][k]
                        table[start + i, c, unknowns + 1 + k] = dot(n, axis)

    def distances(points: Floats, frames: Floats, poses: Floats, out: Floats) -> None:
        for k in range(len(poses)):
            place, sizes, found = placement(frames[k], poses[k]), _sizes(poses[k]), out[k]
            for i in range(len(found)):
                x, y, z = local(place, points, i)
                d, e = distance(x, y, z, sizes)[0][-1], other(x, y, z, sizes)[0][-1]
                found[i] = np.copysign(np.sqrt(d * d + e * e), d) if curve else d

    return Passes(
        isotropic_pass(name, distance, second, unknowns),
        kernel(anisotropic, variant=name),
        kernel(linearise, variant=name),
        kernel(distances, variant=name),
    )


def _zeros(unknowns: int) -> tuple[float, ...]:
    return (0.0,) * ((unknowns + 1) * (unknowns + 2) // 2 + 1)


@inline
def _sizes(pose: Floats) -> Triple:
    return pose[SIZES], pose[SIZES + 1], pose[SIZES + 2]
