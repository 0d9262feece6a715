"""The kernels that match the samples of two scans, and sum the normal equations of the matches.

All is in the axes of the first scan. A sample p of the second, brought there, is matched with the
nearest sample q of the first. Their misfit is taken along the mean n of their two normals,

    d = nᵀ (p − q),

which is zero on a sphere or a cylinder too, and not only on a plane (Rusinkiewicz 2019). A shift τ
and a turn ω of the second scan change it by nᵀ τ + (m × n)ᵀ ω, with m midway between p and q.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import add_products, keep_loops_plain, peek, poke
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.triples import cross, dot
from cofactor.registration.neighbours.tree import NONE, Tree, nearest, new_stack
from cofactor.registration.neighbours.vectors import (
    Matrix,
    Vector,
    minus,
    plus,
    product,
    put_row,
    row,
    squared_distance,
    times,
)
from cofactor.registration.surfaces.samples import Samples

# Normals that differ by more than 35° belong to different surfaces. That leaves room for their
# noise, and for a start that is some 20° off.
_LEAST_COSINE = 0.82
# A center is plainly on one side of a plane if it is seen at more than this sine above it.
_PLAINLY_ABOVE = 0.25

# The lengths of the packed triangles of 7, 6 and 4 columns, each with the sum of weights after it.
_NO_SUMS = (0.0,) * 29
_NO_NOISE = (0.0,) * 22
_NO_MOMENTS = (0.0,) * 11


@inline
def _motion(values: Floats) -> tuple[Matrix, Vector]:
    """The rows of R, and t, of a pose's twelve values."""
    return (row(values, 0), row(values, 1), row(values, 2)), row(values, 3)


@kernel
def find_partners(
    tree: Tree,
    points: Floats,
    radii: Floats,
    pose: Floats,
    reach: float,
    chosen: Indices,
    partners: Indices,
) -> None:
    """For the `chosen` samples of the second scan, the nearest of the first, or NONE.

    It must lie within the sample's own radius plus `reach`. `partners` comes with those of the
    round before, whose distances bound the search.
    """
    keep_loops_plain()
    R, t = _motion(pose)
    first_points, _, nodes, boxes = tree
    stack = new_stack()
    for k in range(len(chosen)):
        i = peek(chosen, k)
        p = plus(product(R, row(points, i)), t)
        bound = (peek(radii, i) + reach) ** 2
        partner = peek(partners, k)
        if partner != NONE:
            square = squared_distance(row(first_points, partner), p)
            partner = partner if square < bound else NONE
            bound = min(square, bound)
        nearer, _ = nearest(first_points, nodes, boxes, p, bound, stack)
        partners[k] = partner if nearer == NONE else nearer


@kernel
def select_matches(
    first: Samples,
    second: Samples,
    pose: Floats,
    slide: float,
    by_sides: bool,
    chosen: Indices,
    partners: Indices,
) -> Indices:
    """(2, m) the samples of the first and of the second scan that lie on one surface.

    Their normals agree, and p lies over the plane of q, or at most `slide` beside it. A sample that
    several have chosen goes to the nearest, so none counts twice, and an overlap ends at its rim.
    `by_sides` parts the two faces of a wall, which have the scans' centers on opposite sides.
    """
    keep_loops_plain()
    R, t = _motion(pose)
    first_points, first_normals, first_radii = first.tree.points, first.normals, first.radii
    points, normals = second.tree.points, second.normals
    squares = np.empty(len(chosen))
    owners = np.full(len(first_points), NONE, np.int32)
    for k in range(len(chosen)):
        i, j = peek(chosen, k), peek(partners, k)
        if j == NONE:
            continue
        p, q = plus(product(R, row(points, i)), t), row(first_points, j)
        normal = row(first_normals, j)
        square = squared_distance(p, q)
        beside = square - dot(normal, minus(p, q)) ** 2
        agree = abs(dot(normal, product(R, row(normals, i)))) > _LEAST_COSINE
        if not (agree and beside < (peek(first_radii, j) + slide) ** 2):
            continue
        if by_sides and _side(normal, q) * _side(normal, minus(p, t)) < 0:
            continue
        poke(squares, k, square)
        if owners[j] == NONE or square < squares[owners[j]]:
            owners[j] = k

    matches = np.empty((2, len(chosen)), np.int32)
    count = 0
    for k in range(len(chosen)):
        j = peek(partners, k)
        if j != NONE and owners[j] == k:
            matches[0, count], matches[1, count] = j, chosen[k]
            count += 1
    return matches[:, :count]


@inline
def _side(normal: Vector, ray: Vector) -> int:
    """1 or −1 for the side from which a ray meets a plane; 0 if it grazes it."""
    along = dot(normal, ray)
    if along * along < _PLAINLY_ABOVE**2 * dot(ray, ray):
        return 0
    return 1 if along > 0.0 else -1


@kernel
def measure_matches(
    first: Samples,
    second: Samples,
    pose: Floats,
    matches: Indices,
    misfits: Floats,
    geometry: Floats,
) -> None:
    """Write each match's d, and its `geometry` (3, 3): m, n and half the normals' difference."""
    keep_loops_plain()
    R, t = _motion(pose)
    first_points, first_normals = first.tree.points, first.normals
    points, normals = second.tree.points, second.normals
    for k in range(len(misfits)):
        j, i = matches[0, k], matches[1, k]
        p, q = plus(product(R, row(points, i)), t), row(first_points, j)
        one, other = row(first_normals, j), product(R, row(normals, i))
        other = times(1.0 if dot(one, other) > 0.0 else -1.0, other)
        both = plus(one, other)
        scale = 1 / np.sqrt(dot(both, both))
        poke(misfits, k, scale * dot(both, minus(p, q)))
        put_row(geometry, 3 * k, times(0.5, plus(p, q)))
        put_row(geometry, 3 * k + 1, times(scale, both))
        put_row(geometry, 3 * k + 2, times(scale, minus(one, other)))


@kernel
def sum_matches(
    misfits: Floats,
    geometry: Floats,
    weights: Floats,
    by_patch: Floats,
    noise: Floats,
    moments: Floats,
) -> None:
    """Sum three packed triangles with the weights.

    `by_patch` gets the normal equations of equal runs of the matches. Those are in the order of a
    tree, so a run is a compact patch. `noise` gets the N of the half differences of the normals,
    which is what their errors add to the true N. `moments` gets those of (m, 1).
    """
    keep_loops_plain()
    count, patches = len(misfits), len(by_patch)
    noise_sums, moment_sums = _NO_NOISE, _NO_MOMENTS
    for patch in range(patches):
        sums = _NO_SUMS
        for k in range(patch * count // patches, (patch + 1) * count // patches):
            m, n, error = row(geometry, 3 * k), row(geometry, 3 * k + 1), row(geometry, 3 * k + 2)
            weight = peek(weights, k)
            turn, turn_error = cross(m, n), cross(m, error)
            equation = n[0], n[1], n[2], turn[0], turn[1], turn[2], -peek(misfits, k)
            errors = error[0], error[1], error[2], turn_error[0], turn_error[1], turn_error[2]
            sums = add_products(sums, equation, weight)
            noise_sums = add_products(noise_sums, errors, weight)
            moment_sums = add_products(moment_sums, (m[0], m[1], m[2], 1.0), weight)
        for entry in range(by_patch.shape[1]):
            by_patch[patch, entry] = sums[entry]
    for entry in range(len(noise)):
        noise[entry] = noise_sums[entry]
    for entry in range(len(moments)):
        moments[entry] = moment_sums[entry]
