"""The plane through the neighbours of each point: its normal, that normal's covariance, roughness.

For m neighbours with the scatter matrix S = Σ (q − q̄)(q − q̄)ᵀ, whose eigenvalues are λ₀ ≤ λ₁ ≤ λ₂,
the normal is the eigenvector e₀. With independent errors of equal size, to first order,

    σ² = λ₀ / (m − 3),        Cov(e₀) = σ² Σᵢ λᵢ / (λᵢ − λ₀)² · eᵢ eᵢᵀ,        i = 1, 2.
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, finite_vector, real_array, require_finite
from cofactor.compiled.intrinsics import keep_loops_plain, peek
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.compiled.simd import LANES
from cofactor.compiled.threads import Workers, spans
from cofactor.errors import InputError
from cofactor.linalg.dense.triples import cross, dot
from cofactor.registration.neighbours.axes import (
    EIGENVALUES,
    LONG_AXIS,
    NORMAL,
    find_axes,
    new_axes_tile,
    put_scatter,
    vector_in,
)
from cofactor.registration.neighbours.candidates import (
    gather,
    masked_moments,
    new_table,
    next_ball,
    separating_square,
)
from cofactor.registration.neighbours.tree import (
    Tree,
    begin_search,
    build_tree,
    k_nearest,
    new_stack,
    next_leaf,
)
from cofactor.registration.neighbours.vectors import (
    Matrix,
    Vector,
    minus,
    plus,
    put_row,
    row,
    squared_distance,
    times,
)

_USUAL_NEIGHBOURS = 20
_POINTS_PER_TASK = 4096  # a few milliseconds
_LINE_UP_TO = 1e-12  # of λ₁ / λ₂. Rounding leaves so narrow a strip no digits of its normal.

_ZERO: Vector = 0.0, 0.0, 0.0


@dataclass(frozen=True, eq=False)
class LocalPlanes:
    """A plane for each point, in the order of the points. Where there is none, its row holds NaN.

    That is so for fewer than three neighbours, and for neighbours on one line. Three give a normal,
    but no roughness and no covariance.

    Attributes
    ----------
    normals : (n, 3) unit vectors, towards the viewpoint or else upwards
    normal_cov : (n, 3, 3) their covariances, of rank two, from each plane's own roughness
    roughness : (n,) the standard deviation of the neighbours about the plane
    centroids : (n, 3) the mean of the neighbours, through which the plane passes
    count : (n,) the number of neighbours. A point of the cloud is one of its own.
    """

    normals: Floats
    normal_cov: Floats
    roughness: Floats
    centroids: Floats
    count: Indices

    @property
    def normal_std(self) -> Floats:
        """(n,) the root mean square of the angle by which each normal is off, in radians."""
        return np.sqrt(np.einsum("nii->n", self.normal_cov))

    def __repr__(self) -> str:
        missing = int(np.isnan(self.normals[:, 0]).sum())
        return f"<LocalPlanes at {len(self.count)} points, of which {missing} have none>"


def local_planes(
    points: ArrayLike,
    k: int | None = None,
    *,
    radius: float | None = None,
    at: ArrayLike | None = None,
    viewpoint: ArrayLike | None = None,
) -> LocalPlanes:
    """Fit a plane to the neighbours of each point, by orthogonal least squares.

    Parameters
    ----------
    points : (n, 3)
    k : the number of nearest neighbours; 20 if there is no radius either
    radius : all points within it are neighbours; or with `k`, the nearest k of those
    at : (m, 3) core points, at which the planes are wanted in place of at every point
    viewpoint : a place that the normals point towards, such as the scanner's

    Examples
    --------
    >>> import cofactor as cf
    >>> roof = [[x, y, 0.75 * x] for x in range(5) for y in range(5)]
    >>> cf.local_planes(roof, k=9).normals[12].round(6) + 0
    array([-0.6,  0. ,  0.8])
    """
    cloud = checked_points(points, "points")
    if k is None and radius is None:
        k = min(_USUAL_NEIGHBOURS, len(cloud))
    if len(cloud) < 3:
        raise InputError(f"a plane needs 3 points, but there are {len(cloud)}")
    if not (k is None or (isinstance(k, numbers.Integral) and 3 <= k <= len(cloud))):
        raise InputError(f"k must be a whole number from 3 to the {len(cloud)} points, not {k!r}")
    if not (radius is None or (isinstance(radius, numbers.Real) and 0 < radius < math.inf)):
        raise InputError(f"radius must be a positive number, but is {radius!r}")
    towards = np.empty(0) if viewpoint is None else finite_vector(viewpoint, "viewpoint")
    if viewpoint is not None and len(towards) != 3:
        raise InputError(f"viewpoint must have 3 coordinates, but has {len(towards)}")

    tree = build_tree(cloud)
    cores = tree if at is None else build_tree(checked_points(at, "at"))
    count = len(cores.order)
    planes = LocalPlanes(
        normals=np.empty((count, 3)),
        normal_cov=np.empty((count, 3, 3)),
        roughness=np.empty(count),
        centroids=np.empty((count, 3)),
        count=np.empty(count, np.int64),
    )

    def fit(span: tuple[int, int]) -> None:
        places = cores.points[slice(*span)]
        fitted = fit_planes(tree, places, int(k or 0), float(radius or math.inf))
        _store(*fitted, places, towards, cores.order[slice(*span)], *vars(planes).values())

    with Workers() as workers:
        workers.map(fit, spans(count, _POINTS_PER_TASK))
    return planes


def checked_points(value: object, name: str) -> Floats:
    """One or more finite points (n, 3), not copied if they are doubles."""
    points = np.asarray(real_array(value, name), np.float64)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"{name} must have shape (n, 3), but has {points.shape}")
    require_finite(points, name)
    return points


class Neighbourhoods(NamedTuple):
    """The principal axes of the neighbours of some places."""

    counts: Indices
    centroids: Floats
    eigenvalues: Floats  # (n, 3) λ₀, λ₁ and λ₂; NaN if there is no plane
    normals: Floats  # e₀
    long_axes: Floats  # e₂


def fit_planes(tree: Tree, places: Floats, k: int, radius: float = math.inf) -> Neighbourhoods:
    """Those of the k nearest points within `radius`, or for k = 0 of all.

    It is fastest if the `places` are in the order of a tree.
    """
    count = len(places)
    found = Neighbourhoods(np.empty(count, np.int64), *np.empty((4, count, 3)))
    bound = float(np.nextafter(radius * radius, math.inf))
    _fit_planes(tree.points, tree.nodes, tree.boxes, places, k, bound, *found)
    return found


@kernel
def _fit_planes(
    points: Floats,
    nodes: Indices,
    boxes: Floats,
    places: Floats,
    k: int,
    bound: float,
    counts: Indices,
    centroids: Floats,
    eigenvalues: Floats,
    normals: Floats,
    long_axes: Floats,
) -> None:
    """Sum the moments of the neighbours q about each place p, and find their principal axes."""
    stack = new_stack()
    found, squares = np.empty(k, np.int64), np.empty(k)
    table, tile = new_table(k), new_axes_tile()
    center, radius, length = _ZERO, 0.0, 0  # of the ball whose points are in the table
    square = 0.0  # of the last neighbourhood's radius
    for i in range(len(places)):
        p = row(places, i)
        count = 0
        for is_new_ball in (False, True):
            if count or not square:
                break
            if is_new_ball:
                center, radius = next_ball(places, i, np.sqrt(square), k)
                length = gather(points, nodes, boxes, center, radius, stack, table)
            room = radius - np.sqrt(squared_distance(p, center))
            if length and room > np.sqrt(square):
                offset, most = minus(p, center), min(room * room, bound)
                limit, count = separating_square(table, length, offset, k, square, most)
                square = limit if count else square

        if count:
            total, moments = masked_moments(table, length, minus(p, center), square)
        elif k:
            count = k_nearest(points, nodes, boxes, p, bound, stack, found, squares)
            square = squares[k - 1] if count == k else 0.0
            total, moments = _ZERO, (_ZERO, _ZERO, _ZERO)
            for j in range(count):
                total, moments = _added(total, moments, minus(row(points, peek(found, j)), p))
        else:
            count, total, moments = _moments_within(points, nodes, boxes, p, bound, stack)

        mean = times(1.0 / np.float64(count), total)
        scatter = (
            minus(moments[0], times(total[0], mean)),
            minus(moments[1], times(total[1], mean)),
            minus(moments[2], times(total[2], mean)),
        )
        counts[i] = count
        put_row(centroids, i, plus(p, mean))
        put_scatter(tile, i % LANES, scatter)
        if (i + 1) % LANES == 0 or i + 1 == len(places):
            _write_axes(tile, i - i % LANES, i + 1, counts, eigenvalues, normals, long_axes)


@routine
def _write_axes(
    tile: Floats,
    start: int,
    stop: int,
    counts: Indices,
    eigenvalues: Floats,
    normals: Floats,
    long_axes: Floats,
) -> None:
    """Find the axes of a tile, and write them to these rows; NaN where there is no plane."""
    keep_loops_plain()
    find_axes(tile, stop - start)
    for i in range(start, stop):
        values = vector_in(tile, EIGENVALUES, i - start)
        factor = 1.0 if counts[i] >= 3 and values[1] > _LINE_UP_TO * values[2] else np.nan
        put_row(eigenvalues, i, times(factor, values))
        put_row(normals, i, times(factor, vector_in(tile, NORMAL, i - start)))
        put_row(long_axes, i, times(factor, vector_in(tile, LONG_AXIS, i - start)))


@inline
def _moments_within(
    points: Floats,
    nodes: Indices,
    boxes: Floats,
    p: Vector,
    bound: float,
    stack: tuple[Indices, Floats],
) -> tuple[int, Vector, Matrix]:
    """The number of points q with |q − p|² < bound, and their Σ d and Σ d dᵀ for d = q − p."""
    count, total, moments = 0, _ZERO, (_ZERO, _ZERO, _ZERO)
    start, stop, top = next_leaf(nodes, boxes, p, bound, stack, begin_search(stack))
    while stop:
        for j in range(start, stop):
            if squared_distance(row(points, j), p) < bound:
                count += 1
                total, moments = _added(total, moments, minus(row(points, j), p))
        start, stop, top = next_leaf(nodes, boxes, p, bound, stack, top)
    return count, total, moments


@inline
def _added(total: Vector, moments: Matrix, d: Vector) -> tuple[Vector, Matrix]:
    """Σ d and Σ d dᵀ with one more d."""
    x, y, z = moments
    return plus(total, d), (
        plus(x, times(d[0], d)),
        plus(y, times(d[1], d)),
        plus(z, times(d[2], d)),
    )


@kernel
def _store(
    counts: Indices,
    means: Floats,
    eigenvalues: Floats,
    axes: Floats,
    long_axes: Floats,
    places: Floats,
    viewpoint: Floats,
    order: Indices,
    normals: Floats,
    normal_cov: Floats,
    roughness: Floats,
    centroids: Floats,
    count: Indices,
) -> None:
    """Write `Neighbourhoods` into the rows `order` of `LocalPlanes`, by the module's formulas."""
    keep_loops_plain()
    for i in range(len(order)):
        at = order[i]
        least, middle, largest = row(eigenvalues, i)
        normal, long_axis = row(axes, i), row(long_axes, i)
        short_axis = cross(normal, long_axis)
        up = minus(row(viewpoint, 0), row(places, i)) if len(viewpoint) else (0.0, 0.0, 1.0)
        variance = least / (counts[i] - 3) if counts[i] > 3 else np.nan
        short = times(variance * middle / (middle - least) ** 2, short_axis)
        long = times(variance * largest / (largest - least) ** 2, long_axis)
        for j in range(3):
            cov = plus(times(short_axis[j], short), times(long_axis[j], long))
            put_row(normal_cov, 3 * at + j, cov)
        put_row(normals, at, times(-1.0 if dot(normal, up) < 0.0 else 1.0, normal))
        put_row(centroids, at, row(means, i))
        roughness[at] = np.sqrt(variance)
        count[at] = counts[i]
