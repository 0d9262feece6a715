"""Conditions on a shape's fields, as rows that Python and compiled code evaluate alike.

Each row is a function g(x) of the fields with a target. It is held, or is a prior, or is a bound. A
bound is idle until a fit breaks it, and is then held: the active-set method.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.geometry.pose import (
    POSE,
    SIZES,
    Triple,
    cross,
    dot,
    not_parallel_to,
    retract,
    row_of,
    unit_perpendicular,
)

# What is left of a row of unit length beside the others. It is far above their rounding, and rows
# that are this nearly dependent, such as a held direction and a held tilt, are one constraint.
DEPENDENT_UP_TO = 1e-9
LEAST_NORM = EPS**4  # keeps a row of zeros from being 0 / 0, and is below any other row's

# The projection onto the constraints.
_PROJECTION_STEPS = 60  # A few do near the constraints. The rest are for shortened ones from afar.
_LONGEST_MOTION = 0.5  # in radians or the frame's unit; about as far as a turn is linear
_MOST_CURVATURE_LOST = 0.7  # a step's share of it; less than all, so that it keeps its sign
# The misclosure that ends it, as a motion. Newton's step from there leaves only its square.
_CLOSED_UP_TO = 1e-9
_CLOSURE_ROUNDING = 16  # times the coordinates' resolution; the roundings that a field collects


class Form(enum.IntEnum):
    """The function g of a row, for its `vector` w, its field f, and the shape's direction d."""

    LINEAR = 0  # w · f
    ANGLE = 1  # the same, modulo π, since an axis has no sense
    TILT = 2  # the angle of f from +z
    ALONG = 3  # d · (f − w): the distance of w from a plane
    BESIDE = 4  # the offset of w from the axis, to one side
    ABOVE = 5  # and at right angles to that, in space


class FieldRows(NamedTuple):
    """The conditions g(x) = target, as columns.

    Attributes
    ----------
    form : a `Form`
    at, length : where the field f is in x. The direction d follows it.
    vector : (k, 3) w
    sigma : 0 if the row is held, and infinite for an idle bound
    low, high : the bounds on g; infinite if there are none
    """

    form: Indices
    at: Indices
    length: Indices
    vector: Floats
    target: Floats
    sigma: Floats
    low: Floats
    high: Floats


class Misclosures(NamedTuple):
    """The conditions h + H dx = 0 of all rows, with h = g(x) − target."""

    h: Floats
    H: Floats


class HeldSpace(NamedTuple):
    """What some rows demand of a step dx: `directions` @ dx = `lengths`, with orthonormal rows."""

    directions: Floats
    lengths: Floats
    misclosure: float  # the largest of any row, as a motion


@routine
def misclosures(rows: FieldRows, x: Floats, J: Floats, free: Indices) -> Misclosures:
    """Those at the fields x, by the columns `free` of their Jacobian J."""
    h = np.empty(len(rows.form))
    H = np.zeros((len(h), len(free)))
    for k in range(len(h)):
        at, length = rows.at[k], rows.length[k]
        has_direction = rows.form[k] >= Form.ALONG.value
        f = _padded(x, at, length)
        d = _padded(x, at + length, length) if has_direction else f
        g, by_f, by_d = _function(rows.form[k], row_of(rows.vector, k), f, d, length)
        h[k] = g - rows.target[k]
        if rows.form[k] == Form.ANGLE.value:
            h[k] = (h[k] + np.pi / 2) % np.pi - np.pi / 2
        for j in range(len(free)):
            for i in range(length):
                H[k, j] += by_f[i] * J[at + i, free[j]]
                if has_direction:
                    H[k, j] += by_d[i] * J[at + length + i, free[j]]
    return Misclosures(h, H)


@routine
def _padded(x: Floats, at: int, length: int) -> Triple:
    """The field at x[at], filled up with zeros to three entries."""
    return x[at], x[at + 1] if length > 1 else 0.0, x[at + 2] if length > 2 else 0.0


@routine
def _function(
    form: int, w: Triple, f: Triple, d: Triple, length: int
) -> tuple[float, Triple, Triple]:
    """g, and its derivatives by f and by d."""
    zero = 0.0, 0.0, 0.0
    if form <= Form.ANGLE.value:
        return dot(w, f), w, zero
    if form == Form.TILT.value:
        sine = np.sqrt(f[0] * f[0] + f[1] * f[1]) + LEAST_NORM
        return np.arctan2(sine, f[2]), (f[0] * f[2] / sine, f[1] * f[2] / sine, -sine), zero
    offset = f[0] - w[0], f[1] - w[1], f[2] - w[2]
    if form == Form.ALONG.value:
        return dot(d, offset), d, offset
    above = (0.0, 0.0, 1.0) if length == 2 else unit_perpendicular(not_parallel_to(d), d)
    side = above if form == Form.ABOVE.value else cross(above, d)
    along = dot(offset, d)
    return dot(side, offset), side, (-along * side[0], -along * side[1], -along * side[2])


@kernel
def held_space(found: Misclosures, sigma: Floats, held_up_to: float) -> HeldSpace:
    """Orthogonalise the rows with a σ up to this, by Gram and Schmidt; drop dependent ones."""
    keep_loops_plain()
    count, unknowns = found.H.shape
    directions = np.empty((count, unknowns))
    lengths = np.empty(count)
    rank = 0
    worst = 0.0
    for k in range(count):
        if sigma[k] > held_up_to:
            continue
        norm = max(_length(found.H, k), LEAST_NORM)
        for j in range(unknowns):
            directions[rank, j] = found.H[k, j] / norm
        lengths[rank] = -found.h[k] / norm
        if not abs(lengths[rank]) <= worst:  # NaN counts as the worst
            worst = abs(lengths[rank])
        for earlier in range(rank):
            share = 0.0
            for j in range(unknowns):
                share += directions[earlier, j] * directions[rank, j]
            for j in range(unknowns):
                directions[rank, j] -= share * directions[earlier, j]
            lengths[rank] -= share * lengths[earlier]
        left = _length(directions, rank)
        if not left <= DEPENDENT_UP_TO:
            for j in range(unknowns):
                directions[rank, j] /= left
            lengths[rank] /= left
            rank += 1
    return HeldSpace(directions[:rank], lengths[:rank], worst)


@routine
def _length(matrix: Floats, row: int) -> float:
    """The Euclidean length of a row."""
    total = 0.0
    for j in range(matrix.shape[1]):
        total += matrix[row, j] ** 2
    return np.sqrt(total)


@routine
def projected(
    space_at: Callable[..., HeldSpace],
    model: Any,
    pose: Floats,
    free: Indices,
    reciprocal: bool,
    resolution: float,
) -> Floats:
    """A pose nearby that meets the rows of `space_at(model, pose)`; NaN if none is found.

    This is Newton's method with steps of least norm.
    """
    closed = _CLOSED_UP_TO + _CLOSURE_ROUNDING * resolution
    for _ in range(_PROJECTION_STEPS):
        space = space_at(model, pose)
        if not space.misclosure < np.inf:
            break
        pose = retract(pose, free, _trusted_step(space, pose, reciprocal))
        if space.misclosure <= closed:
            return pose
    return np.full(POSE, np.nan)


@kernel
def _trusted_step(space: HeldSpace, pose: Floats, reciprocal: bool) -> Floats:
    """The step of least norm, shortened to where it is about linear."""
    keep_loops_plain()
    step = np.zeros(space.directions.shape[1])
    longest = 0.0
    for j in range(len(step)):
        for k in range(len(space.lengths)):
            step[j] += space.lengths[k] * space.directions[k, j]
        longest = max(longest, abs(step[j]))
    size_step = step[-1]  # The sizes come last among the motions.
    largest_size = max(abs(pose[SIZES]), abs(pose[SIZES + 1]), abs(pose[SIZES + 2]))
    reach = max(1.0, largest_size) if size_step else 1.0
    excess = max(1.0, longest / (_LONGEST_MOTION * reach))
    if reciprocal and pose[SIZES]:
        # A field that is one over the curvature makes Newton's step overshoot through zero.
        excess = max(excess, -size_step / pose[SIZES] / _MOST_CURVATURE_LOST)
    for j in range(len(step)):
        step[j] /= excess
    return step


@routine
def is_bound(rows: FieldRows, k: int) -> bool:
    """Whether row k has a finite limit."""
    return rows.low[k] > -np.inf or rows.high[k] < np.inf


@routine
def release_bounds(rows: FieldRows) -> None:
    """Make all bounds idle."""
    for k in range(len(rows.form)):
        if is_bound(rows, k):
            rows.sigma[k] = np.inf


@routine
def within_bounds(
    descend: Callable[..., Any],
    misclosures_at: Callable[..., Misclosures],
    model: Any,
    rows: FieldRows,
    end: Any,
) -> Any:
    """Go on from the `end` of a descent, and hold in `rows` the bounds that must be.

    They are held one by one. A later one can make an earlier one needless, so each is then let go
    on trial. `descend(model, state)` must meet the held rows first.
    """
    held = 0
    while _hold_a_broken_bound(rows, misclosures_at(model, end.state).h):
        end = descend(model, end.state)
        held += 1
    for k in range(len(rows.form) if held > 1 else 0):
        if is_bound(rows, k) and rows.sigma[k] == 0.0:
            rows.sigma[k] = np.inf
            trial = descend(model, end.state)
            if (
                _broken_bound(rows, misclosures_at(model, trial.state).h) < 0
                and trial.omega < end.omega
            ):
                end = trial
            else:
                rows.sigma[k] = 0.0
    return end


@routine
def _broken_bound(rows: FieldRows, h: Floats) -> int:
    """The first idle row that is beyond its bounds, or −1."""
    for k in range(len(h)):
        g = h[k] + rows.target[k]
        if rows.sigma[k] == np.inf and (g < rows.low[k] or g > rows.high[k]):
            return k
    return -1


@routine
def _hold_a_broken_bound(rows: FieldRows, h: Floats) -> bool:
    """Hold a row at the limit that it breaks, and say whether there was one."""
    k = _broken_bound(rows, h)
    if k < 0:
        return False
    rows.target[k] = rows.low[k] if h[k] + rows.target[k] < rows.low[k] else rows.high[k]
    rows.sigma[k] = 0.0
    return True
