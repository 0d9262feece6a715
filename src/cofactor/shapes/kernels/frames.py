"""The frame of some points: their centroid, their principal axes and their unit of length."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats, flat
from cofactor.compiled.intrinsics import combined, keep_loops_plain
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise, packed_places
from cofactor.shapes.geometry.pose import POSE, Triple, dot, local, row_of, triple_at
from cofactor.shapes.kernels.passes import isotropic_pass

ROUNDS = 3  # Moments in a frame that is still skew, or off-centre, lose the thin directions.
AT_REST = flat(np.r_[np.eye(3).ravel(), np.zeros(POSE - 9)])
_PLACES = packed_places(4)


@inline
def _coordinates(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (x, y, z, 1.0), (0.0, 0.0, 0.0)


moments = isotropic_pass("moments", _coordinates, None, 3)


@kernel
def recentre(sums: Floats, frame: Floats, spreads: Floats) -> bool:
    """Move `frame` to the centroid and principal axes. Say whether that was accurate."""
    keep_loops_plain()
    weight, scatter = sums[9], np.empty((3, 3))
    mean = sums[3] / weight, sums[6] / weight, sums[8] / weight
    for i in range(3):
        for j in range(3):
            scatter[i, j] = (sums[_PLACES[i, j]] - mean[i] * sums[_PLACES[j, 3]]) / weight
    axes = diagonalise(scatter)
    for k in range(3):
        old, spreads[k] = (frame[k], frame[3 + k], frame[6 + k]), max(scatter[k, k], 0.0)
        for i in range(3):
            frame[3 * i + k] = dot(row_of(axes, i), old)
        frame[9 + k] += dot(mean, old)
    return spreads[1] * weight > 1e-6 * (sums[0] + sums[4] + sums[7])


@kernel
def rescale(frame: Floats, spreads: Floats) -> float:
    """Make the spread along the first axis the unit, and return that."""
    unit = np.sqrt(spreads[0]) if spreads[0] > 0 else 1.0
    for k in range(9):
        frame[k] /= unit
    for k in range(3):
        spreads[k] /= unit * unit
    return unit


@routine
def find_frame(points: Floats, sigma: Floats, frame: Floats, spreads: Floats) -> float:
    """All of that, for points that are at hand."""
    pose = np.zeros(POSE)
    for k in range(12):
        frame[k] = points[k - 9] if k >= 9 else 1.0 * (k % 4 == 0)
    pose[0] = pose[4] = pose[8] = 1.0
    for _ in range(ROUNDS):
        if recentre(moments(points, sigma, frame, pose), frame, spreads):
            break
    return rescale(frame, spreads)


@kernel
def centred(points: Floats, sigma: Floats, frame: Floats) -> tuple[Floats, Floats, Triple]:
    """A sample in the frame and about its own mean; its weights, which sum to 1; and that mean."""
    count = len(points) // 3
    moved, weights, mean, total = np.empty((count, 3)), np.empty(count), (0.0, 0.0, 0.0), 0.0
    x, y, z = triple_at(frame, 0), triple_at(frame, 3), triple_at(frame, 6)
    place = triple_at(frame, 9), x, y, z, (0.0, 0.0, 0.0)  # the frame's own, with no offset
    for i in range(count):
        p, weight = local(place, points, i), 1.0 / (sigma[i] * sigma[i]) if len(sigma) else 1.0
        mean, total = combined(mean, weight, p), total + weight
        moved[i, 0], moved[i, 1], moved[i, 2], weights[i] = p[0], p[1], p[2], weight
    share = 1 / total
    mean = mean[0] * share, mean[1] * share, mean[2] * share
    for i in range(count):
        moved[i, 0], moved[i, 1], moved[i, 2] = combined(row_of(moved, i), -1.0, mean)
        weights[i] *= share
    return moved, weights, mean
