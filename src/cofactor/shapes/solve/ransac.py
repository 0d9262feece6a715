"""The points of a cluttered cloud that agree on one shape. It needs no normals and no threshold.

Seeded trials fit a few points each, drawn from all over or from one neighbourhood. A trial is
judged by the distance within which it has three tenths of a sample, so the shape needs that share.
The best are fitted again to the points near them (Chum, Matas and Kittler 2003).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices, flat
from cofactor.engine.robust.subsets import partly_local_subsets, quantile_scores
from cofactor.shapes.data.point_errors import NOTHING
from cofactor.shapes.data.sources import Source, spatial
from cofactor.shapes.kernels.factory import SAMPLE, Segments
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.segments import fit_segments

_JUDGES = 800  # points
_SHARE = 0.3
_CLEAN = 0.55  # the share of inliers for which some trial is all but sure to have no other point
_TRIALS = 100, 1500
_KEPT, _ROUNDS = 10, 4
_ATTEMPTS = 3
_FEW_UP_TO = 10  # conditions for each unknown
_LEVEL = 0.02


def candidates(model: ShapeModel[Any], source: Source) -> Iterator[Flags | None]:
    """Marks for the best consensus, and then for the best among the rest.

    None stands for all points, where they are too few for a choice.
    """
    assert source.array is not None
    rest, rng = np.ones(len(source.array), bool), np.random.default_rng(0)
    size = -(-len(model.free) // model.rows) + (
        1 if model.flat else 2 if len(model.free) < 5 else 3
    )
    if len(rest) < size + 2:
        yield None
    for _ in range(_ATTEMPTS):
        if len(left := np.flatnonzero(rest)) < size + 2:
            return
        chosen = np.sort(rng.choice(left, min(_JUDGES, len(left)), replace=False, shuffle=False))
        frame, pose, reach = _best(model, spatial(source.array[chosen]), size, rng)

        def near(points: Floats, at: Any, best: Any = (frame, pose), reach: float = reach) -> Flags:
            return _distances(model, points, *best)[0] <= reach

        found = np.concatenate(source.map(near)) & rest
        if len(left) * model.rows < _FEW_UP_TO * len(model.free) and found.sum() >= size:
            found[left] = _grown(model, spatial(source.array[left]), found[left])
        yield found.copy() if found.sum() >= size else None
        rest &= ~found


def _best(
    model: ShapeModel[Any], points: Floats, size: int, rng: Any
) -> tuple[Floats, Floats, float]:
    count = len(points)
    rank = min(max(int(_SHARE * count), min(3 * size, (count + size + 1) // 2)), count - 1)
    found = _fitted(model, points, _drawn(points, size, rng), (3, 10))
    frames, poses = found.frames, found.poses
    for round_ in range(_ROUNDS + 1):
        distances = _distances(model, points, frames, poses)
        scores = quantile_scores(distances, rank)
        kept = np.argsort(scores, kind="stable")[: _KEPT if round_ < 2 else _KEPT // 3]
        if round_ == _ROUNDS:
            break
        nearest = np.argsort(distances[kept], axis=1, kind="stable")[:, : rank + 1]
        spread = np.linspace(0, rank, min(rank + 1, SAMPLE)).astype(int)
        found = _fitted(model, points, nearest[:, spread], (12, 10))
        frames, poses = np.r_[frames[kept], found.frames], np.r_[poses[kept], found.poses]
    best, floor = kept[:1], 1e-14 * np.median(np.abs(points).max(axis=1))
    return frames[best], poses[best], _reach(distances[best[0]], scores[best[0]]) + floor


def _grown(model: ShapeModel[Any], points: Floats, kept: Flags) -> Flags:
    """Of few points, some subset fits very well by chance.

    So the nearest others are taken back, until one raises the sum of squares by more than the best
    of all such subsets would explain.
    """

    def fitted(chosen: Flags) -> tuple[float, Floats]:
        found = _fitted(model, points, np.flatnonzero(chosen)[None], (model.guesses, 40))
        distances = _distances(model, points, found.frames, found.poses)[0]
        return float(np.square(distances[chosen]).sum()), distances

    (squares, distances), rows = fitted(kept), model.rows
    while not kept.all():
        more, dof = kept.copy(), rows * int(kept.sum()) - len(model.free)
        more[np.argmin(np.where(kept, np.inf, distances))] = True
        after, distances = fitted(more)
        ratio = max(after - squares, 0.0) / rows / max(squares / dof, 1e-300)
        chance = scipy.special.fdtrc(rows, dof, ratio) * math.comb(len(kept), int(kept.sum()))
        if not chance > _LEVEL:
            break
        kept, squares = more, after
    return kept


def _drawn(points: Floats, size: int, rng: Any) -> Indices:
    trials = int(np.clip(5 / _CLEAN**size, *_TRIALS))
    return partly_local_subsets(rng, trials, points, size)


def _fitted(
    model: ShapeModel[Any], points: Floats, sets: Indices, effort: tuple[int, int]
) -> Segments:
    starts = np.arange(len(sets) + 1) * sets.shape[1]
    return fit_segments(model, points[sets.ravel()], NOTHING, starts, effort)


@np.errstate(all="ignore")
def _distances(model: ShapeModel[Any], points: Floats, frames: Floats, poses: Floats) -> Floats:
    found = np.empty((len(poses), len(points)))
    model.kernels.passes.distances(flat(points), frames, poses, found)
    return np.fmin(
        np.abs(found, out=found) / np.linalg.norm(frames[:, :3], axis=1)[:, None], np.inf
    )


def _reach(distances: Floats, score: float) -> float:
    """Three standard deviations of the points that are within it."""
    reach = 5 * score
    for _ in range(8):
        reach = max(3 * 1.4826 * float(np.median(distances[distances <= reach])), score)
    return reach
