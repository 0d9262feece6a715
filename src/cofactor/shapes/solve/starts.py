"""The poses from which a fit descends: tried on a small sample, and then on ever larger ones."""

import numpy as np

from cofactor.arrays import Floats, listing
from cofactor.errors import InputError
from cofactor.shapes.data.cloud import LARGEST_SAMPLE, Cloud
from cofactor.shapes.diagnostics import is_thin
from cofactor.shapes.geometry.pose import ORIGIN, SIZES
from cofactor.shapes.kernels.factory import SAMPLE
from cofactor.shapes.kernels.frames import centred
from cofactor.shapes.solve.descent import best_of
from cofactor.shapes.solve.problem import Problem

_LARGER = 4_000, LARGEST_SAMPLE  # each only for a cloud of four times as many points
_CONSTRAINED_GUESSES = 6
_CONSTRAINED_SAMPLE = 2_000


def starting_poses(problem: Problem) -> Floats:
    model, cloud = problem.model, problem.cloud
    kernels, given = model.kernels, (cloud.frame, model.free)
    clear = model.clear * float(cloud.spreads[model.thin]) if cloud.errors.isotropic else 0.0
    if model.flat:  # With isotropic errors, the principal axes are the solution.
        return _guesses(
            problem, 1 if cloud.errors.isotropic or is_thin(cloud.spreads, model.thin) else 3
        )
    poses, squares = kernels.start(*cloud.sample(SAMPLE), *given, clear, model.guesses)
    poses = _survivors(cloud, poses, squares, SAMPLE)
    for size in _LARGER:
        if 4 * size <= cloud.count:
            squares = kernels.search(*cloud.sample(size), *given, poses)
            poses = _survivors(cloud, poses, squares, size)
    return poses


def constrained_poses(problem: Problem, free: Floats) -> Floats:
    """Where the points alone leave the shape open, a guess may serve better than a `free` fit."""
    cloud, tried = problem.cloud, [*free, *_guesses(problem, _CONSTRAINED_GUESSES)]
    poses = [problem.project_to_constraints(pose, priors=True) for pose in tried]
    poses = [
        problem.project_to_constraints(b) if np.isnan(a[0]) else a
        for a, b in zip(poses, tried, strict=True)
    ]
    if not (poses := [pose for pose in poses if np.isfinite(pose).all()]):
        names = listing(problem.constraints.names)
        raise InputError(f"no {problem.model.name} was found that has the held {names}")
    if cloud.count <= _CONSTRAINED_SAMPLE:
        return np.array(poses)
    sample = cloud.thinned(_CONSTRAINED_SAMPLE)
    ends = map(Problem(problem.model, sample, problem.constraints).descend, poses)
    return best_of(ends).pose[None]


def _guesses(problem: Problem, most: int) -> Floats:
    points, weights, mean = centred(*problem.cloud.sample(SAMPLE), problem.cloud.frame)
    poses = problem.model.kernels.guess(points, weights, most)
    poses[:, ORIGIN:SIZES] += mean
    return poses


def _survivors(cloud: Cloud, poses: Floats, squares: Floats, size: int) -> Floats:
    """The minima that differ from the better ones, and that a sample this size cannot rule out."""
    if len(poses) == 1:
        return poses
    floor = cloud.resolution**2
    ranked = sorted((s + floor if s >= 0 else np.inf, k) for k, s in enumerate(squares.tolist()))
    whole = size >= cloud.count and cloud.errors.isotropic
    reach = ranked[0][0] * (1.05 if whole else 1 + 10 / min(size, cloud.count) ** 0.5)
    kept = ranked[:1]
    for square, k in ranked[1:]:
        if (1 + 0.02 / size) * kept[-1][0] < square <= reach:
            kept.append((square, k))
    return poses[[k for _, k in kept]]
