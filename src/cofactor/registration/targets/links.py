"""Targets as unknown points of the world, which the scans and the control observe."""

from collections.abc import Iterator, Sequence

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.engine.parameters import Blocks
from cofactor.registration.links import WORLD, Links
from cofactor.registration.poses import (
    SCAN,
    Frame,
    point_jacobians,
    pose_values,
    positions,
    rotations,
    turned,
)
from cofactor.registration.targets.sightings import Sightings
from cofactor.stochastic import Diagonal

TARGET = "target"  # the name of the blocks
_IDENTITY = pose_values(np.eye(3), np.zeros(3))


class TargetLinks(Links, ObservationGroup):
    """A scan sees the target X at Rᵀ (X − t). The control sees it at X, or holds it there.

    The rows are whitened: three for each sighting but those of fixed control points.

    Attributes
    ----------
    sightings : those that have rows
    names : of the targets
    """

    def __init__(
        self, sightings: Sightings, frame: Frame, poses: Floats, scan_names: Sequence[str]
    ) -> None:
        origins = np.vstack([frame.centers, frame.origin])  # so WORLD finds the last
        points = (sightings.points - origins[sightings.scans]) / frame.unit
        is_fixed = sightings.cov[:, 0, 0] == 0
        self.names = sightings.target_names()
        self._all = sightings
        self._scan_names = [*scan_names, "the control"]

        seen_from = np.vstack([poses, _IDENTITY])[sightings.scans]
        self._start = np.empty((len(self.names), 3))
        self._start[sightings.targets] = turned(rotations(seen_from), points) + positions(seen_from)
        self._start[sightings.targets[is_fixed]] = points[is_fixed]
        self._free = np.ones(self._start.shape, bool)
        self._free[sightings.targets[is_fixed]] = False

        self.sightings = sightings.only(~is_fixed)._replace(targets=sightings.targets[~is_fixed])
        self._points = points[~is_fixed]
        self._whitening = frame.unit * np.linalg.inv(np.linalg.cholesky(self.sightings.cov))
        self.count = self._points.size
        self.cov = Diagonal(np.ones(self.count))

    def blocks(self) -> list[Blocks]:
        def label(target: int, axis: str) -> str:
            return f"{axis} of target {self.names[target]}"

        return [Blocks(TARGET, self._start, ("x", "y", "z"), self._free, label=label)]

    def groups(self) -> list[ObservationGroup]:
        return [self]

    def ties(self) -> Iterator[tuple[int, int]]:
        first_seen_by: dict[int, int] = {}
        for scan, target in zip(self._all.scans.tolist(), self._all.targets.tolist(), strict=True):
            yield first_seen_by.setdefault(target, scan), scan

    def touches(self) -> list[Touch]:
        scans, targets = self.sightings.scans, self.sightings.targets
        return [Touch(SCAN, scans.repeat(3)), Touch(TARGET, targets.repeat(3))]

    def linearise(self, values: Values) -> GroupRows:
        R, arms = self._geometry(values)
        to_rows = self._whitening @ R.swapaxes(1, 2)
        jacobian = np.concatenate([-to_rows @ point_jacobians(arms), to_rows], axis=2)
        misclosures = turned(to_rows, self.misfits(values))
        return GroupRows(misclosures.ravel(), jacobian.reshape(self.count, -1))

    def misfits(self, values: Values) -> Floats:
        """(m, 3) where each sighting puts its target in the world, less where the target is."""
        R, arms = self._geometry(values)
        return turned(R, self._points) - arms

    def magnitudes(self) -> Floats:
        return turned(np.abs(self._whitening), np.abs(self._points) + 1.0).ravel()

    def describe(self, row: int) -> str:
        scan, target = self.sightings.scans[row // 3], self.sightings.targets[row // 3]
        return f"target {self.names[target]} in {self._scan_names[scan]}"

    def _geometry(self, values: Values) -> tuple[Floats, Floats]:
        """R and X − t for each sighting."""
        poses = np.vstack([values[SCAN], _IDENTITY])[self.sightings.scans]
        return rotations(poses), values[TARGET][self.sightings.targets] - positions(poses)


def with_variance_factor(sightings: Sightings, factor: float) -> Sightings:
    """The same, with this factor on the covariances of those in scans."""
    factors = np.where(sightings.scans == WORLD, 1.0, factor)
    return sightings._replace(cov=factors[:, None, None] * sightings.cov)
