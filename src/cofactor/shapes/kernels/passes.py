"""The passes over the points, compiled for each shape from its `distance` and `project`.

A *pass* is one loop over the points that sums the normal equations and stores no Jacobian. A shape
supplies these, all in its local axes and in the frame's unit (see `pose`):

``distance(x, y, z, sizes) -> (row, normal)``
    The condition that the point p = (x, y, z) lies on the surface. `row` is [A d]: the signed
    distance d comes last, and before it A = −∂d/∂motion for each of the shape's free motions.
    `normal` is n = ∂d/∂p.
``second``
    For a curve in space, the same for a second surface that meets the first at right angles there.
``project(tile, count, sizes)``
    For points with covariances: write their foot points into the tile (see `tiles`). Without it,
    they are found by relinearising.

Mind the sign. An entry of A is how far a motion moves the *surface* along n, so that the update
solves A · motion ≈ d. The shapes' files name these entries `d_shift_x`, `d_turn_y`, `d_radius` and
so on. Those of the shifts are n, and those of the turns are p × n. A curve in space may take the
latter at the foot of p.

With the same σ in all directions, the Gauss-Helmert solution is the orthogonal-distance one, and
one fused loop sums its normal equations. With a covariance Q a point, the condition is linearised
at the foot point y, which is the point of the shape nearest to p in the metric Q⁻¹ (Pope 1972). The
misclosure is then w = d(y) + nᵀ(p − y), with the variance nᵀ Q n. Each pass finds y afresh, so that
nothing is stored and the sum of squares is the true one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import (
    add_products,
    combined,
    poke,
    replace_last,
    use_widest_vectors,
)
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.compiled.simd import new_tile
from cofactor.linalg.dense.packed import as_array
from cofactor.shapes.geometry.charts import Chart
from cofactor.shapes.geometry.pose import (
    SIZES,
    Placement,
    Triple,
    dot,
    local_point,
    placement,
    triple_at,
)
from cofactor.shapes.kernels.tiles import (
    FOOT,
    POINT,
    TILE,
    TILE_LENGTH,
    load_tile,
    read_triple,
    times_covariance,
    write_triple,
)

Row = tuple[float, ...]
Condition = tuple[Row, Triple]
Distance = Callable[[float, float, float, Triple], Condition]
Project = Callable[[Floats, int, Triple], None]
_Conditions = Callable[[Floats, int, Triple, bool], tuple[Row, Triple, Row, Triple]]

# A point near the shape needs a few relinearisations. The limit ends those that do not converge.
_MAX_RELINEARISATIONS = 60
# The floor of Aitken's factor, which trades the damping of overshoots against stalling.
_LEAST_RELAXATION = 0.02
# A foot point has converged once its step is 10⁻⁸ of the residual, whose square is stationary there
# and so is exact to rounding; or 10⁻¹⁴ of the frame's unit, near the coordinates' rounding.
_RELATIVE_STEP_SQUARED = 1e-16
_ABSOLUTE_STEP_SQUARED = 1e-28


class Passes(NamedTuple):
    """The compiled passes of one shape. Points are flat (3 n,), in the caller's coordinates.

    Attributes
    ----------
    isotropic : (points, sigma, frame, pose) -> sums. `sigma` has a standard deviation a point, or
        is empty for 1. The sums are the upper triangle of [[N, b], [bᵀ, Ω]] = [A w]ᵀ P [A w], row
        by row, and then the sum of the weights. Distances are in the frame's unit.
    anisotropic : (points, errors, frame, pose) -> sums, with `errors` as for `tiles.load_tile`
    linearise : (points, errors, frame, pose, table) writes each condition's Jacobians
    distances : (points, frame, pose, d) writes the signed distances, in the frame's unit
    standardised : (points, errors, frame, pose, t) writes the misclosures over their σ
    charted : (points, frame, pose, u, v) writes the places on the shape's chart
    """

    isotropic: Callable[..., Floats]
    anisotropic: Callable[..., Floats]
    linearise: Callable[..., None]
    distances: Callable[..., None]
    standardised: Callable[..., None]
    charted: Callable[..., None]


def compile_passes(
    name: str,
    distance: Distance,
    second: Distance | None,
    project: Project | None,
    chart: Chart,
    unknowns: int,
) -> Passes:
    """The passes of a shape with so many free motions. No other shape may have this `name`."""
    is_curve = second is not None
    conditions = _conditions_at_foot(name, distance, second)
    project = project or _projection_by_relinearising(name, conditions, is_curve)
    return Passes(
        isotropic_pass(name, distance, second, unknowns),
        _anisotropic_pass(name, conditions, project, is_curve, unknowns),
        _linearising_pass(name, conditions, project, is_curve, unknowns),
        _distance_pass(name, distance, second),
        _standardising_pass(name, conditions, project, is_curve),
        _chart_pass(name, chart),
    )


def isotropic_pass(
    name: str, distance: Distance, second: Distance | None, unknowns: int
) -> Callable[..., Floats]:
    """Make `Passes.isotropic`."""
    no_sums = _zero_sums(unknowns)
    is_curve = second is not None
    second_distance = second or distance  # Numba needs a function even where none is called.

    @functools.partial(inline, variant=name)
    def summed(
        points: Floats, sigma: Floats, place: Placement, sizes: Triple, weighted: bool
    ) -> tuple[float, ...]:
        """The loop over the points. `weighted` is a constant wherever this is inlined."""
        sums = no_sums
        for i in range(len(points) // 3):
            x, y, z = local_point(place, points, i)
            weight = 1.0 / (sigma[i] * sigma[i]) if weighted else 1.0
            row, _ = distance(x, y, z, sizes)
            sums = add_products(sums, row, weight)
            if is_curve:
                row, _ = second_distance(x, y, z, sizes)
                sums = add_products(sums, row, weight)
        return sums

    def isotropic(points: Floats, sigma: Floats, frame: Floats, pose: Floats) -> Floats:
        """Sum the normal equations of the orthogonal distances, with the weights 1/σ²."""
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        use_widest_vectors()
        if len(sigma):
            return as_array(summed(points, sigma, place, sizes, True))
        # A loop of its own spares the products with the weight, and the pass is bound by products.
        return as_array(summed(points, sigma, place, sizes, False))

    return kernel(isotropic, variant=name)


def _conditions_at_foot(name: str, distance: Distance, second: Distance | None) -> _Conditions:
    """Make the function that linearises a point's conditions at its foot point."""
    is_curve = second is not None
    second_distance = second or distance

    def conditions(
        tile: Floats, i: int, sizes: Triple, decorrelate: bool
    ) -> tuple[Row, Triple, Row, Triple]:
        """The row [A w] and the normal n of point i, and then those of its second condition.

        A surface repeats the first pair. For a curve, `decorrelate` subtracts mᵀ Q n / nᵀ Q n times
        the first condition from the second, whose normal is m. The two misclosures are then
        uncorrelated, and each has a weight of its own.
        """
        foot = read_triple(tile, FOOT, i)
        x, y, z = foot
        from_foot = combined(read_triple(tile, POINT, i), -1.0, foot)
        row, n = distance(x, y, z, sizes)
        row = replace_last(row, row[-1] + dot(n, from_foot))
        if not is_curve:
            return row, n, row, n
        second_row, m = second_distance(x, y, z, sizes)
        second_row = replace_last(second_row, second_row[-1] + dot(m, from_foot))
        Qn = times_covariance(tile, i, n)
        factor = -dot(m, Qn) / dot(n, Qn) if decorrelate else 0.0
        return row, n, combined(second_row, factor, row), combined(m, factor, n)

    return inline(conditions, variant=name)


def _projection_by_relinearising(name: str, conditions: _Conditions, is_curve: bool) -> Project:
    """Make the `project` of a shape that has none of its own."""

    def relinearised(tile: Floats, count: int, sizes: Triple) -> None:
        """Move each foot point y towards p + v, until it stays.

        v = −Q n w / nᵀ Q n, summed over the conditions, is the residual of the linearisation at y.
        Far from a curved surface the plain iteration overshoots. So the step sₖ = p + v − y is
        scaled by Aitken's factor ωₖ = −ωₖ₋₁ sₖ₋₁ᵀ (sₖ − sₖ₋₁) / |sₖ − sₖ₋₁|², of at most 1.
        """
        for i in range(count):
            p = read_triple(tile, POINT, i)
            relaxation = 1.0
            last_step = 0.0, 0.0, 0.0
            for iteration in range(_MAX_RELINEARISATIONS):
                row, n, second_row, m = conditions(tile, i, sizes, True)
                Qn = times_covariance(tile, i, n)
                v = combined((0.0, 0.0, 0.0), -row[-1] / dot(n, Qn), Qn)
                if is_curve:
                    Qm = times_covariance(tile, i, m)
                    v = combined(v, -second_row[-1] / dot(m, Qm), Qm)
                foot = read_triple(tile, FOOT, i)
                step = combined(combined(p, 1.0, v), -1.0, foot)
                if iteration:
                    change = combined(step, -1.0, last_step)
                    relaxation *= -dot(last_step, change) / dot(change, change)
                    if relaxation > 0:
                        relaxation = min(max(relaxation, _LEAST_RELAXATION), 1.0)
                    else:
                        relaxation = 1.0
                write_triple(tile, FOOT, i, combined(foot, relaxation, step))
                tolerance = _RELATIVE_STEP_SQUARED * dot(v, v) + _ABSOLUTE_STEP_SQUARED
                if not dot(step, step) > tolerance:  # NaN ends the loop too.
                    break
                last_step = step

    return routine(relinearised, variant=name)


def _anisotropic_pass(
    name: str, conditions: _Conditions, project: Project, is_curve: bool, unknowns: int
) -> Callable[..., Floats]:
    """Make `Passes.anisotropic`."""
    no_sums = _zero_sums(unknowns)

    def anisotropic(points: Floats, errors: Floats, frame: Floats, pose: Floats) -> Floats:
        """Sum the normal equations at the foot points, with the weights 1 / nᵀ Q n."""
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        sums = no_sums
        use_widest_vectors()
        tile = new_tile(TILE_LENGTH)
        for first in range(0, len(points) // 3, TILE):
            count = min(TILE, len(points) // 3 - first)
            load_tile(place, points, errors, first, count, tile)
            project(tile, count, sizes)
            for i in range(count):
                row, n, second_row, m = conditions(tile, i, sizes, True)
                variance = dot(n, times_covariance(tile, i, n))
                sums = add_products(sums, row, 1.0 / variance)
                if is_curve:
                    variance = dot(m, times_covariance(tile, i, m))
                    sums = add_products(sums, second_row, 1.0 / variance)
        return as_array(sums)

    return kernel(anisotropic, variant=name)


def _linearising_pass(
    name: str, conditions: _Conditions, project: Project, is_curve: bool, unknowns: int
) -> Callable[..., None]:
    """Make `Passes.linearise`."""
    conditions_a_point = 2 if is_curve else 1
    row_length = unknowns + 1

    def linearise(
        points: Floats, errors: Floats, frame: Floats, pose: Floats, table: Floats
    ) -> None:
        """Fill `table` (n, conditions a point, unknowns + 4) with the rows [A w B].

        B = nᵀ M is the derivative of w by the point's coordinates in the caller's axes. With empty
        `errors`, the conditions are linearised at the observed points.
        """
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        has_errors = len(errors) > 0
        tile = new_tile(TILE_LENGTH)
        for first in range(0, len(table), TILE):
            count = min(TILE, len(table) - first)
            load_tile(place, points, errors, first, count, tile)
            if has_errors:
                project(tile, count, sizes)
            for i in range(count):
                row, n, second_row, m = conditions(tile, i, sizes, has_errors)
                for c in range(conditions_a_point):
                    own_row, normal = (second_row, m) if c else (row, n)
                    for k in range(row_length):
                        table[first + i, c, k] = own_row[k]
                    for k in range(3):
                        column = place.x[k], place.y[k], place.z[k]
                        table[first + i, c, row_length + k] = dot(normal, column)

    return kernel(linearise, variant=name)


def _distance_pass(name: str, distance: Distance, second: Distance | None) -> Callable[..., None]:
    """Make `Passes.distances`."""
    is_curve = second is not None
    second_distance = second or distance

    def distances(points: Floats, frame: Floats, pose: Floats, out: Floats) -> None:
        """That from a curve combines those from its two surfaces, and has the sign of the first."""
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        use_widest_vectors()
        for i in range(len(out)):
            x, y, z = local_point(place, points, i)
            row, _ = distance(x, y, z, sizes)
            d = row[-1]
            if is_curve:
                row, _ = second_distance(x, y, z, sizes)
                d = np.copysign(np.sqrt(d * d + row[-1] * row[-1]), d)
            poke(out, i, d)

    return kernel(distances, variant=name)


def _standardising_pass(
    name: str, conditions: _Conditions, project: Project, is_curve: bool
) -> Callable[..., None]:
    """Make `Passes.standardised`."""

    def standardised(
        points: Floats, errors: Floats, frame: Floats, pose: Floats, out: Floats
    ) -> None:
        """w / √(nᵀ Q n). For a curve, the root mean square of two, with the sign of the first."""
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        tile = new_tile(TILE_LENGTH)
        for first in range(0, len(out), TILE):
            count = min(TILE, len(out) - first)
            load_tile(place, points, errors, first, count, tile)
            project(tile, count, sizes)
            for i in range(count):
                row, n, second_row, m = conditions(tile, i, sizes, True)
                square = row[-1] ** 2 / dot(n, times_covariance(tile, i, n))
                if is_curve:
                    square = (
                        square + second_row[-1] ** 2 / dot(m, times_covariance(tile, i, m))
                    ) / 2
                poke(out, first + i, np.copysign(np.sqrt(square), row[-1]))

    return kernel(standardised, variant=name)


def _chart_pass(name: str, chart: Chart) -> Callable[..., None]:
    """Make `Passes.charted`."""

    def charted(points: Floats, frame: Floats, pose: Floats, u: Floats, v: Floats) -> None:
        """Apply the shape's chart to each point."""
        place = placement(frame, pose)
        sizes = triple_at(pose, SIZES)
        use_widest_vectors()
        for i in range(len(u)):
            x, y, z = local_point(place, points, i)
            own_u, own_v = chart(x, y, z, sizes)
            poke(u, i, own_u)
            poke(v, i, own_v)

    return kernel(charted, variant=name)


def _zero_sums(unknowns: int) -> tuple[float, ...]:
    """The sums of no points: the upper triangle of [[N, b], [bᵀ, Ω]], and the sum of weights."""
    triangle = (unknowns + 1) * (unknowns + 2) // 2
    return (0.0,) * (triangle + 1)
