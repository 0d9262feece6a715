"""The frame of some points: their centroid, their principal axes and their unit of length.

`pose` has a frame's layout. It is found in rounds. The first frame has the caller's axes and the
first point as its origin. Each round sums the `moments` of the points in the frame so far, and
`recentre` moves the frame to their centroid and principal axes. Last, `rescale` sets the unit.

The *spreads* are the variances of the points along the principal axes, the largest first.
"""

import numpy as np

from cofactor.arrays import Floats, flat
from cofactor.compiled.intrinsics import combined, keep_loops_plain
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.packed import diagonalise, packed_places
from cofactor.shapes.geometry.pose import (
    CENTROID,
    ORIGIN,
    POSE,
    X_ROW,
    Y_ROW,
    Z_ROW,
    Placement,
    Triple,
    dot,
    local_point,
    row_of,
    triple_at,
)
from cofactor.shapes.kernels.passes import Condition, isotropic_pass

# Moments in a frame that is still skew, or off-centre, lose the thin directions to rounding, so a
# round may need repeating. Points on one line never pass the test below, and stop at this limit.
MAX_ROUNDS = 3
# The second spread over the mean square distance from the old origin. The sums are rounded relative
# to the latter, so from this ratio on that spread keeps about ten digits.
_ACCURATE_FROM = 1e-6

IDENTITY_POSE = flat(np.r_[np.eye(3).ravel(), np.zeros(POSE - ORIGIN)])

# Where the weighted sums of the products of (x, y, z, 1) stand among the `moments`.
_PLACES = packed_places(4)
_SUM_X, _SUM_Y, _SUM_Z, _SUM_WEIGHTS = _PLACES[3].tolist()
_SUM_XX, _SUM_YY, _SUM_ZZ = _PLACES.diagonal()[:3].tolist()


@inline
def _homogeneous(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """Stand in for a shape's distance, so that a pass sums the products of (x, y, z, 1)."""
    return (x, y, z, 1.0), (0.0, 0.0, 0.0)


moments = isotropic_pass("moments", _homogeneous, None, 3)


@kernel
def recentre(sums: Floats, frame: Floats, spreads: Floats) -> bool:
    """Move a frame of unit 1 to the centroid and the principal axes, and write the `spreads`.

    `sums` are the `moments` in that frame. The axes are the eigenvectors of the scatter matrix
    Σ w p pᵀ / Σ w − m mᵀ, where m is the mean. Return whether they are accurate.
    """
    keep_loops_plain()
    weight = sums[_SUM_WEIGHTS]
    mean = sums[_SUM_X] / weight, sums[_SUM_Y] / weight, sums[_SUM_Z] / weight
    scatter = np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            scatter[i, j] = (sums[_PLACES[i, j]] - mean[i] * sums[_PLACES[j, 3]]) / weight
    axes = diagonalise(scatter)
    for k in range(3):
        spreads[k] = max(scatter[k, k], 0.0)
        old_column = frame[X_ROW + k], frame[Y_ROW + k], frame[Z_ROW + k]
        for i in range(3):
            frame[3 * i + k] = dot(row_of(axes, i), old_column)
        frame[CENTROID + k] += dot(mean, old_column)
    return spreads[1] * weight > _ACCURATE_FROM * (sums[_SUM_XX] + sums[_SUM_YY] + sums[_SUM_ZZ])


@kernel
def rescale(frame: Floats, spreads: Floats) -> float:
    """Make the standard deviation along the first axis the unit of both arrays, and return it."""
    unit = np.sqrt(spreads[0]) if spreads[0] > 0 else 1.0
    for k in range(CENTROID):
        frame[k] /= unit
    for k in range(3):
        spreads[k] /= unit * unit
    return unit


@kernel
def find_frame(points: Floats, sigma: Floats, frame: Floats, spreads: Floats) -> float:
    """Write the frame and the spreads of flat points (3 n,), and return the unit.

    `sigma` has a standard deviation for each point, or is empty for equal weights.
    """
    pose = np.empty(POSE)  # Writable like any other pose, or `moments` would be compiled again.
    for k in range(POSE):
        pose[k] = IDENTITY_POSE[k]
    for k in range(CENTROID):
        frame[k] = pose[k]
    for k in range(3):
        frame[CENTROID + k] = points[k]
    for _ in range(MAX_ROUNDS):
        if recentre(moments(points, sigma, frame, pose), frame, spreads):
            break
    return rescale(frame, spreads)


@inline
def into_frame(frame: Floats) -> Placement:
    """The map from the caller's coordinates to those of the frame."""
    x, y, z = triple_at(frame, X_ROW), triple_at(frame, Y_ROW), triple_at(frame, Z_ROW)
    return Placement(triple_at(frame, CENTROID), x, y, z, (0.0, 0.0, 0.0))


@kernel
def centred(points: Floats, sigma: Floats, frame: Floats) -> tuple[Floats, Floats, Triple]:
    """Prepare a sample of flat points (3 m,) for a shape's guesses.

    Return the points (m, 3) in the frame and about their own weighted mean, their weights, which
    sum to 1, and that mean.
    """
    count = len(points) // 3
    place = into_frame(frame)
    sample = np.empty((count, 3))
    weights = np.empty(count)
    mean = 0.0, 0.0, 0.0
    total = 0.0
    for i in range(count):
        p = local_point(place, points, i)
        weight = 1.0 / (sigma[i] * sigma[i]) if len(sigma) else 1.0
        mean = combined(mean, weight, p)
        total += weight
        sample[i, 0], sample[i, 1], sample[i, 2] = p
        weights[i] = weight
    scale = 1 / total
    mean = mean[0] * scale, mean[1] * scale, mean[2] * scale
    for i in range(count):
        sample[i, 0], sample[i, 1], sample[i, 2] = combined(row_of(sample, i), -1.0, mean)
        weights[i] *= scale
    return sample, weights, mean
