"""The poses from which a fit descends: tried on a small sample, and then on ever larger ones.

All of this treats the errors as isotropic, since that pass is several times cheaper.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, flat
from cofactor.linalg.dense.packed import OMEGA, normal_step
from cofactor.shapes.data.cloud import LARGEST_SAMPLE, Cloud
from cofactor.shapes.data.sources import read_only_mapping
from cofactor.shapes.diagnostics import is_thin
from cofactor.shapes.geometry.pose import ORIGIN, SIZES, retract
from cofactor.shapes.kernels.factory import CONSTRAINED_GUESSES, SAMPLE
from cofactor.shapes.kernels.frames import centred
from cofactor.shapes.solve.descent import best_of
from cofactor.shapes.solve.forecast import worth_forecasting
from cofactor.shapes.solve.problem import Problem

# Points, between `SAMPLE` and `LARGEST_SAMPLE`. Each sample's minimum is so near to that of the
# next that two or three steps reach it.
_MIDDLE_SAMPLE = 4_000
# A sample is used only in a cloud this many times larger, so that its steps cost less than the
# whole pass that they spare.
_CLOUD_OVER_SAMPLE = 4
# The squared step from a sample's minimum to the cloud's, over what is expected of it. Chance all
# but never gives ten times as much, so a longer step shows that the linearisation is poor.
_PLAUSIBLE_UP_TO = 10

# Points. The value is empirical: it trades time against the chance to miss the best minimum.
_CONSTRAINED_SAMPLE = 2_000

# On m points a mean square has the relative standard deviation √(2 / m). A minimum that is worse
# than the best by this over √m, which is seven of those, is ruled out.
_RULED_OUT_FROM = 10
# If the sample is the whole cloud, only the loose tolerance of the search needs a margin.
_SEARCH_MARGIN = 1.05
# A search ends within a small part of σ, so two that reach one minimum differ in Ω by less than
# this many variances, and in the mean square by that over m.
_SAME_MINIMUM_UP_TO = 0.02


class _Minimum(NamedTuple):
    mean_square: float
    row: int  # among the poses


def starting_poses(problem: Problem) -> Floats:
    """(k, 15) the minima that samples cannot rule out, the best first. Constraints are ignored."""
    model = problem.model
    cloud = problem.cloud
    isotropic = cloud.errors.isotropic
    if model.flat:
        # With isotropic errors the principal axes are the solution. With others, any may be near.
        is_clear = isotropic or is_thin(cloud.spreads, model.last_spread_axis)
        return _guesses(problem, 1 if is_clear else 3)

    accept_start_below = (
        model.accept_start_below * float(cloud.spreads[model.last_spread_axis])
        if isotropic
        else 0.0
    )
    points, sigma = cloud.sample(SAMPLE)
    found = model.kernels.start(
        points, sigma, cloud.frame, model.free, accept_start_below, model.max_starts
    )
    poses = _survivors(cloud, found.poses, found.mean_squares, SAMPLE)
    poses = _refined(problem, poses, _MIDDLE_SAMPLE)
    if len(poses) == 1 and _can_spare_a_pass(problem):
        pose = _after_isotropic_step(problem, poses[0])
        if pose is not None:
            return pose[None]
    return _refined(problem, poses, LARGEST_SAMPLE)


def constrained_poses(problem: Problem, unconstrained: Floats) -> Floats:
    """Starts that meet the held fields, from the `starting_poses` and from the first guesses.

    Where the points alone leave the shape open, a guess may serve better than their minimum.
    """
    tried = *unconstrained, *_guesses(problem, CONSTRAINED_GUESSES)
    projected = (_projected(problem, pose) for pose in tried)
    poses = [pose for pose in projected if pose is not None and np.isfinite(pose).all()]
    if not poses:
        raise problem.constraints.unmet()
    if problem.cloud.count <= _CONSTRAINED_SAMPLE:
        return np.array(poses)
    on_sample = problem.on(problem.cloud.subsampled(_CONSTRAINED_SAMPLE))
    return best_of(map(on_sample.descend, poses)).state[None]


def _projected(problem: Problem, pose: Floats) -> Floats | None:
    """A pose nearby that meets the priors too, or failing that the held fields alone."""
    with_priors = problem.project_to_constraints(pose, priors=True)
    return problem.project_to_constraints(pose) if with_priors is None else with_priors


def _guesses(problem: Problem, most: int) -> Floats:
    """The shape's own guesses for the first sample, the likeliest first."""
    points, sigma = problem.cloud.sample(SAMPLE)
    about_mean, weights, mean = centred(points, sigma, problem.cloud.frame)
    poses = problem.model.kernels.guess(about_mean, weights, most)
    poses[:, ORIGIN:SIZES] += mean
    return poses


def _refined(problem: Problem, poses: Floats, size: int) -> Floats:
    """The survivors of a search on a sample of this size, if the cloud is large enough for one."""
    cloud = problem.cloud
    if _CLOUD_OVER_SAMPLE * size > cloud.count:
        return poses
    points, sigma = cloud.sample(size)
    model = problem.model
    mean_squares = model.kernels.search(points, sigma, cloud.frame, model.free, poses)
    return _survivors(cloud, poses, mean_squares, size)


def _survivors(cloud: Cloud, poses: Floats, mean_squares: Floats, size: int) -> Floats:
    """The minima that differ from the better ones, and that a sample this size cannot rule out."""
    if len(poses) == 1:
        return poses
    rounding = cloud.resolution**2
    best, *others = sorted(
        _Minimum(mean_square + rounding if mean_square >= 0 else np.inf, row)
        for row, mean_square in enumerate(mean_squares.tolist())
    )
    if size >= cloud.count and cloud.errors.isotropic:
        margin = _SEARCH_MARGIN
    else:
        margin = 1 + _RULED_OUT_FROM / min(size, cloud.count) ** 0.5
    kept = [best]
    for other in others:
        is_distinct = other.mean_square > (1 + _SAME_MINIMUM_UP_TO / size) * kept[-1].mean_square
        if is_distinct and other.mean_square <= margin * best.mean_square:
            kept.append(other)
    return poses[[minimum.row for minimum in kept]]


def _can_spare_a_pass(problem: Problem) -> bool:
    """Whether a forecast may end the descent early, and the points need not be read from a file."""
    if not (problem.plain and worth_forecasting(problem.cloud)):
        return False
    array = problem.cloud.source.array
    return array is not None and read_only_mapping(array) is None


def _after_isotropic_step(problem: Problem, pose: Floats) -> Floats | None:
    """The middle sample's minimum after one Gauss-Newton step on all points; None if that is wild.

    The minimum of m among n points is about √(n / m) standard deviations off in each unknown. The
    step leaves only the difference between isotropic weights and the true ones. The first pass
    with covariances is then usually the last, and this one costs about a fifth as much.
    """
    model = problem.model
    cloud = problem.cloud

    def chunk_sums(points: Floats, at: slice | None) -> Floats:
        sigma = cloud.errors.deviations(at)
        return model.kernels.passes.isotropic(flat(points), sigma, cloud.frame, pose)

    sums = cloud.source.sum(chunk_sums)
    step = normal_step(sums, len(model.free), 0.0)
    # It is unknowns · n / m variances, of Ω / n each.
    expected = len(model.free) * sums[OMEGA] / _MIDDLE_SAMPLE
    if not step.squared_length <= _PLAUSIBLE_UP_TO * expected:
        return None
    return retract(pose, model.free, step.update)
