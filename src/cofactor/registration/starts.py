"""Where a registration starts: its frame, its poses, and the matching and precision of targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.sampling import stratified_sample
from cofactor.registration.links import WORLD
from cofactor.registration.poses import Frame, level, pose_values, positions, rotations, turned
from cofactor.registration.rounds import Rounds, Stance
from cofactor.registration.targets.congruence import UPRIGHT
from cofactor.registration.targets.links import TargetLinks, with_variance_factor
from cofactor.registration.targets.placing import Clusters
from cofactor.registration.targets.sightings import Sightings

POINTS_FOR_A_MEDIAN = 2001
_FEWEST_SPARE = 3  # degrees of freedom for the targets' sigma, which three common targets have
_LEAST_SIGMA = 1e-9  # of the frame's unit; it stands in where targets fit exactly


def placed_by_targets(
    sightings: Sightings, poses: Floats | None, stance: Stance, sigma: float | None
) -> tuple[Floats, Sightings]:
    """The starting poses in the world, NaN where there is none, and the matched sightings."""
    count = len(stance.tilts)
    clusters = Clusters(sightings, count, are_level=bool(np.isfinite(stance.tilts).all()))
    if not sightings.are_named:
        clusters.join_by_shape(sigma)
    if poses is not None:
        clusters.start_from(poses)
    clusters.join_by_names()

    has_control = stance.held == (WORLD,)
    reaches_control = clusters.labels[WORLD] in clusters.labels[:WORLD]
    if has_control and not reaches_control and poses is not None:
        clusters.labels[WORLD] = 0  # the poses must be in its coordinates, then
    if poses is not None and not sightings.are_named:
        clusters.fuse_neighbours(sigma, are_rough=True)

    if poses is None or has_control:
        largest = np.argmax(clusters.labels == np.bincount(clusters.labels[:WORLD]).argmax())
        poses = clusters.poses_in(stance.held[0] if stance.held else int(largest), np.eye(4))
    is_placed = np.isfinite(poses[:, 0, 0])
    in_scan = np.append(is_placed, False)[sightings.scans]
    is_seen = np.isin(clusters.targets, clusters.targets[in_scan])
    kept = in_scan | (is_seen & (sightings.scans == WORLD))
    if has_control and not (kept & ~in_scan).any():
        raise NotDeterminedError(
            "the scans cannot be placed on the control points",
            advice=": that takes three that are not on one line, or two if the scans are levelled",
        )
    return poses, sightings._replace(targets=clusters.targets).only(kept)


def frame_of(clouds: Sequence[NDArray[Any] | None], poses: Floats) -> Frame:
    """That for the points of each scan. Medians keep stray points from moving it."""
    centers, sizes = np.zeros((len(clouds), 3)), []
    for scan, points in enumerate(clouds):
        if points is not None and len(points):
            few = points
            if len(points) > POINTS_FOR_A_MEDIAN:
                few = points[stratified_sample(len(points), POINTS_FOR_A_MEDIAN)]
            centers[scan] = np.median(np.asarray(few, np.float64), axis=0)
            distances = np.linalg.norm(few - centers[scan], axis=1)
            if distances.any():
                sizes.append(np.median(distances[distances > 0]))
    if not sizes:
        raise InputError("no scan has two different points")
    in_world = turned(poses[:, :3, :3], centers) + poses[:, :3, 3]
    return Frame(centers, np.nanmean(in_world, axis=0), float(np.median(sizes)))


def starting_values(frame: Frame, poses: Floats, stance: Stance) -> Floats:
    """(k, 12) with levelled scans set level about their centers. One without a pose gets any."""
    values = frame.values(poses)
    values[np.isnan(values[:, 0])] = pose_values(np.eye(3), np.zeros(3))
    R = rotations(values)
    leaning = np.flatnonzero(np.isfinite(stance.tilts) & (R[:, 2, 2] < UPRIGHT))
    if len(leaning):
        scan = leaning[0]
        degrees = np.degrees(np.arccos(max(R[scan, 2, 2], -1.0)))
        raise InputError(
            f"{stance.names[scan]} is said to be level, but its start leans by {degrees:.0f}°"
        )
    R = np.where(stance.tilts[:, None, None] == 0, level(R), R)
    return pose_values(R, positions(values))


def target_variance_factor(
    sightings: Sightings, frame: Frame, values: Floats, stance: Stance
) -> float | None:
    """That of the sightings in scans, from an adjustment of them alone; None if none are spare.

    The control joins in, as if it had no errors, only where the scans do not check one another.
    """
    is_control = sightings.scans == WORLD
    # Weights of about 1 suit the engine's tests for rounding, whatever the unit is.
    first_guess = frame.unit**2 / sightings.cov[~is_control].max()
    sightings = with_variance_factor(sightings, first_guess)
    trials = [(sightings.only(~is_control), stance._replace(held=()))]
    if is_control.any():
        trials.append((sightings._replace(cov=sightings.cov * ~is_control[:, None, None]), stance))
    for used, holding in trials:
        holding = holding._replace(tilts=np.where(stance.tilts == 0, 0.0, np.inf))
        solved = Rounds([TargetLinks(used, frame, values, stance.names)], values, holding).finish()
        if solved is not None and solved.adjusted.dof >= _FEWEST_SPARE:
            return first_guess * max(solved.adjusted.omega / solved.adjusted.dof, _LEAST_SIGMA**2)
    return None
