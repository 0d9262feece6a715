"""From RANSAC's best band to all points of the surface, and to the scale of their errors.

The scale is the root mean square of the standardised residuals t within a limit, less the share of
the clutter that the flanks show. The limit is some 3.3 times the scale, and the two are found in
turn. A mean square feels every part of the surface, where a median would follow the densest part
and cut off the rest. The scale is then held, so no later reweighting can shrink it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.compiled.intrinsics import variable
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.geometry.fields import resolution_of
from cofactor.shapes.kernels.cells import Charted, in_cells, new_charted
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.traits import Observed, Traits, radii, rescaled
from cofactor.shapes.robust.reweighting import LEFT_OUT
from cofactor.shapes.robust.score import Support, support_of
from cofactor.shapes.solve.field_rows import FieldRows
from cofactor.shapes.solve.general import compile_general

SCALE_SAMPLE = 5000  # points, which give a scale to about 1 %

_LIMIT = 3.3  # leaves out one normal error in a thousand
_FLANK = 3.0  # times the limit
_MOST_CLUTTER = 0.5  # of the points within the limit, and of their mean square
# Twigs on a stem thin out gradually, and the limit would creep through them. So it grows past this
# many bands only while it is under this share of the radius. The best band is about 2 σ wide.
_MOST_GROWTH = 1.6
_ROUGHEST = 0.1
# Nor does it creep from a wall into the furniture: beyond two bands, by so much of the frame's
# unit.
_MOST_WARP = 0.01
_ROUNDS = 100  # Most limits settle in three; one that creeps may take thirty.
_SETTLED_UP_TO = 0.02  # the relative change of the limit
_TOLERANCE = 0.01  # standard deviations
_ITERATIONS = 20
_ROUNDINGS = 16  # of a coordinate, which is more than a distance collects

# Rounded coordinates lie on levels. Levels are taken for rounding if they are closer than this, in
# the frame's unit; that is about a thirtieth of the cloud's length.
_LEVELS_UP_TO = 0.1
_TIED_UP_TO = 0.01  # of their spacing, for two distances to be on one level
_SCALE_OF_STEP = 0.75  # of that spacing. A point that was rounded the other way keeps its weight.


class Consensus(NamedTuple):
    """The least-squares pose of the inliers, the scale of their errors, and where they are."""

    pose: Floats
    scale: float
    support: Support
    is_settled: bool


@functools.cache
def compile_consensus(kernels: Kernels) -> Callable[..., Consensus]:
    """Make the function that finds it."""
    chart = kernels.passes.charted
    distances = kernels.passes.distances
    general = compile_general(kernels)
    adjust = general.adjust
    standardised = general.standardised

    def consensus(
        observed: Observed,
        frame: Floats,
        traits: Traits,
        rows: FieldRows | None,
        pose: Floats,
        band: float,
    ) -> Consensus:
        """For distinct points, from a pose with its inliers within `band`, in the frame's unit."""
        points = observed.points
        _, u, v = charted = new_charted(len(points) // 3)
        distances(points, frame, pose, charted.d)
        t = standardised(observed, frame, pose)
        t_per_distance = _ratio_of_sizes(t, charted.d)
        least_scale = _ROUNDINGS * resolution_of(frame) * t_per_distance
        limit = max(band * t_per_distance, least_scale)
        widest = t_per_distance * _widest_limit(band, radii(traits, pose)[0])
        effort = _TOLERANCE, variable(_ITERATIONS)
        limits = np.empty(_ROUNDS)
        rounds = 0
        while True:
            chart(points, frame, pose, u, v)
            support = support_of(traits, Charted(t, u, v), limit)
            allowed = in_cells(support.grid, support.cells, Charted(t, u, v))
            inliers = rescaled(observed, _factors(t, allowed, limit))
            end = adjust(inliers, frame, traits, rows, None, pose, *effort)
            t = standardised(observed, frame, end.state)

            step = _rounding_step(t, limit, _LEVELS_UP_TO * t_per_distance)
            least_scale = max(least_scale, _SCALE_OF_STEP * step)
            scale, dof = _scale_within(traits, t, allowed, limit)
            scale = max(min(scale, widest / _LIMIT), least_scale)
            limits[rounds] = limit
            rounds += 1
            limit = max(min(_students_limit(dof) * scale, widest), _LIMIT * least_scale)
            is_settled = _is_among(limit, limits[:rounds])
            if is_settled or rounds == _ROUNDS:
                pose = pose if end.omega != end.omega else end.state
                return Consensus(pose, scale, support, is_settled)
            pose = end.state

    return kernel(consensus, variant=kernels.name)


@routine
def _is_among(limit: float, earlier: Floats) -> bool:
    """Whether it has stopped, or has come back as a point at its edge goes in and out."""
    is_new = True
    for before in earlier:
        is_new &= abs(limit - before) > _SETTLED_UP_TO * limit
    return not is_new


@routine
def _widest_limit(band: float, radius: float) -> float:
    """How far from the surface the limit may grow, in the frame's unit."""
    return max(_MOST_GROWTH * band, min(_ROUGHEST * radius, 2 * band + _MOST_WARP))


@routine
def _ratio_of_sizes(t: Floats, d: Floats) -> float:
    """The standardised residual of a point at the distance 1, in the mean over the points."""
    total = 0.0
    count = 0
    for i in range(len(t)):
        if d[i]:
            total += abs(t[i] / d[i])
            count += 1
    return total / count if total else 1.0


@kernel
def _factors(t: Floats, allowed: Flags, limit: float) -> Floats:
    """The factors of the variances that keep the points within the limit, and no others."""
    factors = np.empty(len(t))
    for i in range(len(t)):
        factors[i] = 1.0 if allowed[i] and abs(t[i]) <= limit else LEFT_OUT
    return factors


@kernel
def _scale_within(traits: Traits, t: Floats, allowed: Flags, limit: float) -> tuple[float, float]:
    """The scale, and its degrees of freedom.

    Even clutter has the mean square limit² · c / (c + 2), for c conditions a point.
    """
    count = flank = squares = 0.0
    for i in range(len(t)):
        if allowed[i] and abs(t[i]) <= limit:
            count += 1.0
            squares += t[i] * t[i]
        elif allowed[i] and abs(t[i]) <= _FLANK * limit:
            flank += 1.0
    clutter = min(flank / (_FLANK**traits.rows - 1), _MOST_CLUTTER * count)
    if clutter:
        of_clutter = clutter * limit * limit * traits.rows / (traits.rows + 2)
        squares = max(squares - of_clutter, (1 - _MOST_CLUTTER) ** 3 * squares)
    dof = max(traits.rows * (count - clutter) - len(traits.free), 1.0)
    return np.sqrt(traits.rows * squares / dof), dof


@routine
def _students_limit(dof: float) -> float:
    """The quantile of Student's t that matches `_LIMIT`, by the series of Cornish and Fisher."""
    z = _LIMIT
    return z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof * dof)


@kernel
def _rounding_step(t: Floats, limit: float, widest: float) -> float:
    """The spacing of levels, if the inliers lie on one and other points on the next; or else 0."""
    nearest = np.inf
    furthest = 0.0
    for i in range(len(t)):
        if abs(t[i]) > limit:
            nearest = min(nearest, abs(t[i]))
        else:
            furthest = max(furthest, abs(t[i]))
    if not (nearest <= widest and furthest <= _TIED_UP_TO * nearest):
        return 0.0
    tied = 0
    for i in range(len(t)):
        tied += nearest <= abs(t[i]) <= (1 + _TIED_UP_TO) * nearest
    return nearest if tied > 1 else 0.0
