"""Which of two sets of nameless points are the same, from their distances alone."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from cofactor.arrays import Floats, Indices
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.registration.poses import level, pose_matrices

# Of the points' spread across their best line, over that along it. Less leaves the turn about that
# line too uncertain for a start.
_LEAST_WIDTH = 0.02
# A scan that is roughly level, as any on a tripod is, may lean by this much: the cosine of 10°.
UPRIGHT = 0.985
# A rival motion is ruled out by a misfit that is both so many times that of the best, and this
# share of the tolerance, which noise seldom reaches.
_WORSE_FROM, _NOISE_UP_TO = 4.0, 0.25


class Congruence(NamedTuple):
    """Points of two sets that a rigid motion (4, 4) of the second brings together."""

    in_first: Indices
    in_second: Indices
    motion: Floats
    rms: float


def moved(motion: Floats, points: Floats) -> Floats:
    """Points (n, 3) after a motion (4, 4)."""
    return points @ motion[:3, :3].T + motion[:3, 3]


def rigid_motion(first: Floats, second: Floats, are_level: bool) -> Floats | None:
    """That which takes the second points nearest to the first; None if it is not determined."""
    if len(first) < 3 - are_level:
        return None
    a, b = first - first.mean(axis=0), second - second.mean(axis=0)
    spreads = np.linalg.svd(b, compute_uv=False)
    across = np.linalg.norm(b[:, :2]) if are_level else spreads[1]
    if not across > _LEAST_WIDTH * spreads[0]:
        return None
    R = level(a.T @ b) if are_level else nearest_rotation(a.T @ b)
    return pose_matrices(R, first.mean(axis=0) - R @ second.mean(axis=0))


def mutual_nearest(first: Floats, second: Floats, tolerance: float) -> tuple[Indices, Indices]:
    """The points of two sets that are each other's nearest, and within `tolerance`."""
    distances = scipy.spatial.distance.cdist(first, second)
    partners = distances.argmin(axis=1)
    own = np.arange(len(first))
    kept = (distances.argmin(axis=0)[partners] == own) & (distances[own, partners] <= tolerance)
    return own[kept], partners[kept]


def congruence(
    first: Floats, second: Floats, tolerance: float, are_level: bool
) -> Congruence | None:
    """The largest set of three or more points that both have, to within `tolerance`.

    Each pair of congruent triangles proposes a motion. Of those that bring the most points
    together, an upright one is preferred, since scanners mostly stand on tripods. There is no
    answer if another fits about as well, as in a symmetric layout.
    """
    if min(len(first), len(second)) < 3:
        return None
    found: list[Congruence] = []
    explained: list[set[tuple[int, int]]] = []
    for in_first, in_second in _congruent_triangles(first, second, tolerance):
        corners = set(zip(in_first, in_second, strict=True))
        if any(corners <= pairs for pairs in explained):
            continue
        grown = _grown(first, second, np.array(in_first), np.array(in_second), tolerance)
        if grown is not None and (not are_level or grown.motion[2, 2] > UPRIGHT):
            pairs = set(zip(grown.in_first.tolist(), grown.in_second.tolist(), strict=True))
            if pairs not in explained:
                found.append(grown)
                explained.append(pairs)
    if not found:
        return None
    most = max(map(len, explained))
    rivals = [each for each in zip(found, explained, strict=True) if len(each[1]) == most]
    rivals = [each for each in rivals if each[0].motion[2, 2] > UPRIGHT] or rivals
    best, best_pairs = min(rivals, key=lambda each: each[0].rms)
    plainly_worse = max(_WORSE_FROM * best.rms, _NOISE_UP_TO * tolerance)
    for rival, pairs in rivals:
        is_another_motion = len(pairs & best_pairs) < 3
        if is_another_motion and rival.rms <= plainly_worse:
            return None
    return best


def _congruent_triangles(
    first: Floats, second: Floats, tolerance: float
) -> list[tuple[list[int], list[int]]]:
    """The corners i < j < k in the first set, and those in the second that have the same sides."""
    one = scipy.spatial.distance.cdist(first, first)
    other = scipy.spatial.distance.cdist(second, second)
    np.fill_diagonal(other, np.inf)
    by_length = np.argsort(other, axis=None)
    lengths = other.ravel()[by_length]
    starts = np.searchsorted(lengths, one - tolerance)
    stops = np.searchsorted(lengths, one + tolerance, side="right")
    triangles = []
    for i, j in np.argwhere(np.triu(stops > starts, 1)[:, :-1]).tolist():
        a, b = np.divmod(by_length[starts[i, j] : stops[i, j]], len(second))
        fits = np.abs(one[i, j + 1 :, None, None] - other[a]) <= tolerance
        fits &= np.abs(one[j, j + 1 :, None, None] - other[b]) <= tolerance
        for k, side, c in np.argwhere(fits).tolist():
            triangles.append(([i, j, j + 1 + k], [int(a[side]), int(b[side]), c]))
    return triangles


def _grown(
    first: Floats, second: Floats, in_first: Indices, in_second: Indices, tolerance: float
) -> Congruence | None:
    """All points that agree with a triangle's motion, which is refitted as they are taken in."""
    while True:
        motion = rigid_motion(first[in_first], second[in_second], are_level=False)
        if motion is None:
            return None
        there = moved(motion, second)
        more = mutual_nearest(first, there, tolerance)
        if len(more[0]) <= len(in_first):
            rms = np.sqrt(np.square(first[in_first] - there[in_second]).sum(axis=1).mean())
            return Congruence(in_first, in_second, motion, float(rms))
        in_first, in_second = more
