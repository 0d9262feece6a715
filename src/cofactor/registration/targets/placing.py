"""Starting poses from targets, and the matching of targets that have no names.

Scans are joined into rigid *clusters*, the best supported joint first. The control is one more
scan, called `WORLD`. A cluster may reach it although none of its scans sees three control points.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.spatial

from cofactor.arrays import Floats, Indices
from cofactor.registration.links import WORLD
from cofactor.registration.targets.congruence import (
    UPRIGHT,
    Congruence,
    congruence,
    mutual_nearest,
    rigid_motion,
)
from cofactor.registration.targets.sightings import Sightings

# A distance in one scan less that in another has twice the standard deviation of a coordinate.
_TOLERANCE_IN_SIGMAS = 8.0
# Without a given precision, of the median distance between a scan's targets: 1 cm in 5 m. The
# covariance of a fitted sphere will not do, as it leaves out the scanner's systematic errors.
_RELATIVE_TOLERANCE = 2e-3
# Points of one cluster are one target within this share of the least distance between the targets
# of any one scan. Those may stand far apart, so it is also limited to a number of tolerances.
_SAME_TARGET_UP_TO = 0.25
_MOST_TOLERANCES = 10.0
_DRIFT = 0.02  # of a cluster's extent: by how much a chain of scans may fail to close a loop


class Clusters:
    """Scans that are rigidly joined, and the targets that they are known to share.

    Attributes
    ----------
    poses : (k + 1, 4, 4) of each scan in its cluster; the last is that of `WORLD`
    labels : (k + 1,) the cluster of each
    targets : the target of each sighting
    """

    def __init__(self, sightings: Sightings, count: int, are_level: bool) -> None:
        self.poses = np.tile(np.eye(4), (count + 1, 1, 1))
        self.labels = np.arange(count + 1)
        self.targets = sightings.targets.copy()
        self._sightings = sightings
        self._are_level = are_level

    def start_from(self, poses: Floats) -> None:
        """Make one cluster of all scans, at these poses."""
        self.poses[:WORLD] = poses
        self.labels[:WORLD] = 0
        self.poses[WORLD] = np.eye(4)
        self.labels[WORLD] = len(poses)

    def join_by_names(self) -> None:
        """Join clusters for as long as two share enough targets."""
        while any(self._join_named(*labels) for labels in self._sharing_labels()):
            pass

    def join_by_shape(self, sigma: float | None) -> None:
        """Match targets between scans, then between clusters, and last by their places."""
        tolerance = self._tolerance(sigma)
        scans = np.unique(self._sightings.scans).tolist()
        rows = {scan: np.flatnonzero(self._sightings.scans == scan) for scan in scans}
        points = self._sightings.points
        found = []
        for one, other in itertools.combinations([scan for scan in scans if scan != WORLD], 2):
            match = congruence(points[rows[one]], points[rows[other]], tolerance, self._are_level)
            if match is not None:
                found.append((one, other, match))
        for one, other, match in sorted(found, key=lambda each: _rank(each[2])):
            motion = self.poses[one] @ match.motion @ np.linalg.inv(self.poses[other])
            first, second = rows[one][match.in_first], rows[other][match.in_second]
            if self.labels[one] != self.labels[other]:
                self._join(self.labels[one], self.labels[other], motion)
            elif not self._closes_a_loop(first, second, motion):
                continue
            self._identify(first, second)
        self.fuse_neighbours(sigma, are_rough=False)
        while self._join_congruent_clusters(tolerance):
            self.fuse_neighbours(sigma, are_rough=False)

    def fuse_neighbours(self, sigma: float | None, are_rough: bool) -> None:
        """Take sightings that lie together for one target. Rough poses widen what that means."""
        limit = _SAME_TARGET_UP_TO * self._distances().min(initial=np.inf)
        if not are_rough or np.isinf(limit):
            limit = min(limit, _MOST_TOLERANCES * self._tolerance(sigma))
        close = scipy.spatial.KDTree(self._places()).query_pairs(limit, output_type="ndarray")
        labels = self.labels[self._sightings.scans[close]]
        self._identify(*close[labels[:, 0] == labels[:, 1]].T)

    def poses_in(self, scan: int, pose: Floats) -> Floats:
        """(k, 4, 4) all poses if `scan` has this one; NaN for scans of other clusters."""
        poses = pose @ np.linalg.inv(self.poses[scan]) @ self.poses
        poses[scan] = pose
        poses[self.labels != self.labels[scan]] = np.nan
        return poses[:WORLD]

    def _places(self) -> Floats:
        """Each sighting in the coordinates of its cluster."""
        poses = self.poses[self._sightings.scans]
        return np.einsum("mij,mj->mi", poses[:, :3, :3], self._sightings.points) + poses[:, :3, 3]

    def _members(self, label: int) -> Indices:
        """One sighting of each target of a cluster, in the order of the targets."""
        rows = np.flatnonzero(self.labels[self._sightings.scans] == label)
        return rows[np.unique(self.targets[rows], return_index=True)[1]]

    def _distances(self) -> Floats:
        """Those between the targets of each scan."""
        scans, points = self._sightings.scans, self._sightings.points
        parts = [scipy.spatial.distance.pdist(points[scans == k]) for k in range(len(self.poses))]
        return np.concatenate(parts)

    def _tolerance(self, sigma: float | None) -> float:
        if sigma is not None:
            return _TOLERANCE_IN_SIGMAS * sigma
        distances = self._distances()
        return _RELATIVE_TOLERANCE * float(np.median(distances)) if len(distances) else 0.0

    def _sharing_labels(self) -> Iterator[tuple[int, int]]:
        """Pairs of clusters with two or more common targets, the most first."""
        sees = np.zeros((len(self.labels), self.targets.max() + 1), np.float32)
        sees[self.labels[self._sightings.scans], self.targets] = 1
        common = np.triu(sees @ sees.T, 1)
        pairs = np.argwhere(common >= 2)
        return map(tuple, pairs[np.argsort(-common[common >= 2], kind="stable")])

    def _join_named(self, one: int, other: int) -> bool:
        first, second = self._members(one), self._members(other)
        _, i, j = np.intersect1d(self.targets[first], self.targets[second], return_indices=True)
        places = self._places()
        motion = rigid_motion(places[first[i]], places[second[j]], self._are_level)
        if motion is not None:
            self._join(one, other, motion)
        return motion is not None

    def _join_congruent_clusters(self, tolerance: float) -> bool:
        """Join the best two, of which one has several scans or is the control."""
        places, sizes = self._places(), np.bincount(self.labels)
        sizes[self.labels[WORLD]] += 1
        members = {label: self._members(label) for label in np.unique(self.labels)}
        found = []
        for one, other in itertools.combinations(members, 2):
            first, second = members[one], members[other]
            if max(sizes[one], sizes[other]) > 1:
                match = congruence(places[first], places[second], tolerance, self._are_level)
                if match is not None:
                    found.append((one, other, match))
        if found:
            one, other, match = min(found, key=lambda each: _rank(each[2]))
            self._join(one, other, match.motion)
            self._identify(members[one][match.in_first], members[other][match.in_second])
        return bool(found)

    def _closes_a_loop(self, first: Indices, second: Indices, motion: Floats) -> bool:
        """Whether matched sightings of one cluster lie together, but for its drift."""
        places = self._places()
        own = places[self._members(self.labels[self._sightings.scans[first[0]]])]
        limit = _DRIFT * float(np.linalg.norm(own.std(axis=0))) * 2
        together, _ = mutual_nearest(places[first], places[second], limit)
        return len(together) > 0 and (np.trace(motion[:3, :3]) - 1) / 2 > UPRIGHT

    def _join(self, one: int, other: int, motion: Floats) -> None:
        joining = self.labels == other
        self.poses[joining] = motion @ self.poses[joining]
        self.labels[joining] = one

    def _identify(self, first: Indices, second: Indices) -> None:
        """Make one target of each two sightings, unless some scan would then see it twice."""
        scans = self._sightings.scans
        for i, j in zip(first, second, strict=True):
            one, other = self.targets == self.targets[i], self.targets == self.targets[j]
            if set(scans[one]).isdisjoint(scans[other]):
                self.targets[one | other] = min(self.targets[i], self.targets[j])


def _rank(match: Congruence) -> tuple[int, float]:
    return -len(match.in_first), match.rms
