"""LO-RANSAC: the consensus set of one shape in a cluttered cloud (Chum, Matas and Kittler 2003).

Each *hypothesis* is the shape fitted to a random subset of a few points, drawn from all over or
from one neighbourhood. The best are improved by *local optimisation*: they are fitted again to the
points nearest to them. The winner's *consensus set* is the points within an inlier threshold.

It needs no normals, and no threshold from the caller. A hypothesis is scored not by a count of
inliers, but by the distance within which it has three tenths of a sample. So the shape needs that
share of the points, and the threshold is estimated afterwards. The draws are seeded.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices, flat
from cofactor.engine.robust.subsets import partly_local_subsets, quantile_scores
from cofactor.shapes.data.point_errors import NOTHING
from cofactor.shapes.data.sources import Source, spatial
from cofactor.shapes.kernels.factory import SAMPLE, Effort
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.segments import fit_segments

# The least share of inliers. A lower one would let a chance patch of clutter score well.
_INLIER_SHARE = 0.3
# The points on which hypotheses are scored. So many place that quantile to within 2 % of the cloud.
_SCORING_SAMPLE = 800
# A score rests on this many subsets' worth of points, so that a hypothesis cannot win on its own.
_LEAST_SUBSETS_SCORED = 3
_LEAST_SPARE_POINTS = 2  # beside a subset; with fewer, there is no majority to tell an outlier
_ATTEMPTS = 3  # enough to get past a floor and a wall
_MANY_UNKNOWNS_FROM = 5  # Such a shape's guesses need more points beyond the minimum.

# With this share of inliers, so many subsets are expected to hold no outlier. The chance that none
# does is then e⁻⁵, under 1 %. Smaller shares rely on local subsets and on local optimisation.
_DESIGN_INLIER_SHARE = 0.55
_CLEAN_SUBSETS = 5
_LEAST_HYPOTHESES = 100  # since a clean subset may still be ill-placed
_MOST_HYPOTHESES = 1500  # bounds the time for the shapes with most unknowns

# All of these are empirical. They trade time against the chance to miss the shape.
_HYPOTHESIS_EFFORT = Effort(max_starts=3, iterations=10)
_OPTIMISATION_EFFORT = Effort(max_starts=12, iterations=10)
_OPTIMISED_IN_EACH_ROUND = 10, 10, 3, 3  # the number of the best hypotheses
_REFIT_ITERATIONS = 40

# The inlier threshold.
_THRESHOLD_IN_SIGMA = 3  # keeps 99.7 % of normal errors
_SIGMA_OVER_MEDIAN = 1.4826  # of the absolute values of normal errors
# Times the score. If all points are inliers, the score is 0.39 σ, so this starts from about 2 σ.
_FIRST_THRESHOLD = 5
_THRESHOLD_ROUNDS = 8  # A median hardly feels the tail that a round adds, so it settles in a few.
_ROUNDING = 1e-14  # of the coordinates; some fifty roundings, so that error-free points are inliers

# With up to so many conditions for each unknown, some subset fits far too well by chance.
_FEW_UP_TO = 10
_LEVEL = 0.02  # the chance that one of a few sound points is left out
_LEAST_VARIANCE = 1e-300  # keeps the F-ratio of an exact fit defined


class _Hypotheses(NamedTuple):
    """Shapes, each with a pose in a frame of its own."""

    frames: Floats  # (k, 12)
    poses: Floats  # (k, 15)

    def chosen(self, rows: Indices) -> "_Hypotheses":
        return _Hypotheses(self.frames[rows], self.poses[rows])

    def joined(self, other: "_Hypotheses") -> "_Hypotheses":
        frames = np.vstack([self.frames, other.frames])
        return _Hypotheses(frames, np.vstack([self.poses, other.poses]))


def consensus_sets(model: ShapeModel[Any], source: Source) -> Iterator[Flags | None]:
    """Mark the best consensus set; then, when asked again, the best among the other points.

    None stands for all points, where they are too few for a choice.
    """
    assert source.array is not None
    rng = np.random.default_rng(0)
    size = _subset_size(model)
    unclaimed = np.ones(len(source.array), bool)
    if len(unclaimed) < size + _LEAST_SPARE_POINTS:
        yield None
    for _ in range(_ATTEMPTS):
        left = np.flatnonzero(unclaimed)
        if len(left) < size + _LEAST_SPARE_POINTS:
            return
        drawn = rng.choice(left, min(_SCORING_SAMPLE, len(left)), replace=False, shuffle=False)
        sample = spatial(source.array[np.sort(drawn)])
        best, threshold = _best_hypothesis(model, sample, size, rng)

        mark_inliers = functools.partial(_within, model, best, threshold)
        consensus = np.concatenate(source.map(mark_inliers)) & unclaimed
        if len(left) * model.rows < _FEW_UP_TO * len(model.free) and consensus.sum() >= size:
            consensus[left] = _forward_search(model, spatial(source.array[left]), consensus[left])
        yield consensus.copy() if consensus.sum() >= size else None
        unclaimed &= ~consensus


def _subset_size(model: ShapeModel[Any]) -> int:
    """A few points more than a minimal sample, since hypotheses come from the general fit."""
    minimal = math.ceil(len(model.free) / model.rows)
    if model.flat:
        return minimal + 1
    return minimal + (3 if len(model.free) >= _MANY_UNKNOWNS_FROM else 2)


def _best_hypothesis(
    model: ShapeModel[Any], points: Floats, size: int, rng: np.random.Generator
) -> tuple[_Hypotheses, float]:
    """The one that scores best on these points, and its inlier threshold."""
    rank = _scored_rank(len(points), size)
    wanted = _CLEAN_SUBSETS / _DESIGN_INLIER_SHARE**size
    count = int(np.clip(wanted, _LEAST_HYPOTHESES, _MOST_HYPOTHESES))
    subsets = partly_local_subsets(rng, count, points, size)
    hypotheses = _fitted(model, points, subsets, _HYPOTHESIS_EFFORT)
    for optimised in _OPTIMISED_IN_EACH_ROUND:
        hypotheses = _locally_optimised(model, points, hypotheses, rank, optimised)

    distances = _distances(model, points, hypotheses)
    scores = quantile_scores(distances, rank)
    best = np.argmin(scores)
    rounding = _ROUNDING * np.median(np.abs(points).max(axis=1))
    threshold = _inlier_threshold(distances[best], scores[best]) + rounding
    return hypotheses.chosen(np.array([best])), threshold


def _scored_rank(count: int, size: int) -> int:
    """The rank, among so many distances, of the one that is the score."""
    majority = (count + size + 1) // 2
    least = min(_LEAST_SUBSETS_SCORED * size, majority)
    return min(max(int(_INLIER_SHARE * count), least), count - 1)


def _locally_optimised(
    model: ShapeModel[Any], points: Floats, hypotheses: _Hypotheses, rank: int, count: int
) -> _Hypotheses:
    """The `count` best hypotheses, and each of them fitted again to the points within its score."""
    distances = _distances(model, points, hypotheses)
    best = np.argsort(quantile_scores(distances, rank), kind="stable")[:count]
    by_distance = np.argsort(distances[best], axis=1, kind="stable")
    evenly_spaced = np.linspace(0, rank, min(rank + 1, SAMPLE)).astype(int)
    refitted = _fitted(model, points, by_distance[:, evenly_spaced], _OPTIMISATION_EFFORT)
    return hypotheses.chosen(best).joined(refitted)


def _inlier_threshold(distances: Floats, score: float) -> float:
    """Three robust standard deviations of the points that are within it, and at least the score.

    It only starts the robust fit, which estimates its own scale, so it need not have converged.
    """
    threshold = _FIRST_THRESHOLD * score
    for _ in range(_THRESHOLD_ROUNDS):
        median = float(np.median(distances[distances <= threshold]))
        threshold = max(_THRESHOLD_IN_SIGMA * _SIGMA_OVER_MEDIAN * median, score)
    return threshold


def _forward_search(model: ShapeModel[Any], points: Floats, consensus: Flags) -> Flags:
    """Enlarge a consensus set among few points, where some subset fits very well by chance.

    The nearest other point is taken back, until one fails an F-test of the rise in the sum of
    squares. Bonferroni's bound allows for the set being the best of all subsets of its size.
    """
    rows = model.rows
    squares, distances = _refitted(model, points, consensus)
    while not consensus.all():
        enlarged = consensus.copy()
        enlarged[np.argmin(np.where(consensus, np.inf, distances))] = True
        enlarged_squares, distances = _refitted(model, points, enlarged)

        count = int(consensus.sum())
        dof = rows * count - len(model.free)
        ratio = max(enlarged_squares - squares, 0.0) / rows / max(squares / dof, _LEAST_VARIANCE)
        p_value = scipy.special.fdtrc(rows, dof, ratio) * math.comb(len(points), count)
        if not p_value > _LEVEL:
            break
        consensus = enlarged
        squares = enlarged_squares
    return consensus


def _refitted(model: ShapeModel[Any], points: Floats, chosen: Flags) -> tuple[float, Floats]:
    """The sum of squares of a fit to the chosen points, and the distances of all points from it."""
    effort = Effort(model.max_starts, _REFIT_ITERATIONS)
    hypothesis = _fitted(model, points, np.flatnonzero(chosen)[None], effort)
    distances = _distances(model, points, hypothesis)[0]
    return float(np.square(distances[chosen]).sum()), distances


def _fitted(
    model: ShapeModel[Any], points: Floats, subsets: Indices, effort: Effort
) -> _Hypotheses:
    """A hypothesis for each row of `subsets`. One that has not converged is scored like any."""
    starts = np.arange(len(subsets) + 1) * subsets.shape[1]
    found = fit_segments(model, points[subsets.ravel()], NOTHING, starts, effort)
    return _Hypotheses(found.frames, found.poses)


def _within(
    model: ShapeModel[Any], best: _Hypotheses, threshold: float, points: Floats, at: slice | None
) -> Flags:
    """Mark the inliers of one hypothesis in a chunk."""
    return _distances(model, points, best)[0] <= threshold


@np.errstate(all="ignore")
def _distances(model: ShapeModel[Any], points: Floats, hypotheses: _Hypotheses) -> Floats:
    """(k, n) the absolute distances in the caller's unit; infinite from a fit that failed."""
    frames, poses = hypotheses
    distances = np.empty((len(poses), len(points)))
    model.kernels.passes.distances(flat(points), frames, poses, distances)
    np.abs(distances, out=distances)
    distances /= np.linalg.norm(frames[:, :3], axis=1)[:, None]  # An axis is 1 / unit long.
    return np.fmin(distances, np.inf, out=distances)
