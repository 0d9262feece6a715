"""Shapes that several scans see, as links of a registration.

Each sighting is weighted by its scatter about a shape of its own, which no error of a pose enters.

Walls that are parallel but for their noise seem to fix a scan along them. So each pose has a weak
*stay* where the round began, as an overlap has. `precision.py` takes the stays out again, and names
what they alone have held.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats
from cofactor.engine.observation_groups import ObservationGroup, Values
from cofactor.engine.parameters import Blocks
from cofactor.registration.joint.alignment import Stay
from cofactor.registration.joint.features import Feature, shape_blocks, starts_of_features
from cofactor.registration.joint.imposed import independent_rows
from cofactor.registration.joint.relations import Relation
from cofactor.registration.joint.sightings import OPEN_FROM, Sighting, sightings_of
from cofactor.registration.links import Links
from cofactor.registration.poses import SCAN, Frame, steps_between

# The standard deviation of a stay. It has four fifths of the weight of a motion at `OPEN_FROM`.
STAY_SIGMA = OPEN_FROM / 2
# A round's step of a pose. The stays then hold it back by this times (σ / STAY_SIGMA)², which is
# under a tenth of its standard deviation σ, and as a rule under a thousandth.
_AT_REST_UP_TO = STAY_SIGMA / 20
_WEIGHTS_SETTLE_TO = 0.01  # their relative change, which is less than their own uncertainty
# Degrees of freedom with which a shape's scatter in all scans counts in that of one sighting.
_POOLED_DOF = 10
_LEAST_SIGMA = 1e-7  # of the frame's unit; it stands in where points have no errors
_POINTS_FOR_AN_EXTENT = 500
_MIXING = np.sqrt(2.0)  # irrational, so that no steps of y and z on a grid make up for each other


class ShapeLinks(Links):
    """The `features` with their `relations`, from scans whose blocks start at `poses` (k, 12)."""

    def __init__(
        self,
        features: Sequence[Feature],
        relations: Sequence[Relation],
        frame: Frame,
        poses: Floats,
    ) -> None:
        self.features = features
        self.starts = starts_of_features(features, frame.poses(poses), frame.origin, rough=True)
        self.sightings = sightings_of(Sighting, features, self.starts, frame)
        self._imposed = independent_rows(relations, features, self.starts)
        self._least_variance = (_LEAST_SIGMA * frame.unit) ** 2
        self._poses: Floats | None = None  # at the last renewal

    def blocks(self) -> list[Blocks]:
        return [shape_blocks(self.features, self.starts)]

    def renew(self, values: Values) -> bool:
        before, self._poses = self._poses, values[SCAN].copy()
        change = self._reweigh(values)
        if before is None or change > _WEIGHTS_SETTLE_TO:
            return False
        return bool(np.abs(steps_between(before, self._poses)).max() <= _AT_REST_UP_TO)

    def _reweigh(self, values: Values) -> float:
        """Estimate the variance of each sighting. Return the largest relative change."""
        fits = [sighting.own_equations(values).solve() for sighting in self.sightings]
        weights = np.array([sighting.weight for sighting in self.sightings])
        squares = np.array([max(fit.omega, 0.0) for fit in fits]) / weights
        dof = np.array([fit.dof for fit in fits])
        shapes = np.array([sighting.seen.shape for sighting in self.sightings])
        overall = squares.sum() / max(dof.sum(), 1)
        pooled = (np.bincount(shapes, squares) + overall) / (np.bincount(shapes, dof) + 1)
        variances = (squares + _POOLED_DOF * pooled[shapes]) / (dof + _POOLED_DOF)
        variances = np.maximum(variances, self._least_variance)
        for sighting, variance in zip(self.sightings, variances.tolist(), strict=True):
            sighting.weight = 1 / variance
        return float(np.abs(weights * variances - 1).max())

    def groups(self) -> list[ObservationGroup]:
        assert self._poses is not None
        stays = [Stay(scan, pose, STAY_SIGMA) for scan, pose in enumerate(self._poses)]
        return [*self._imposed, *self.sightings, *stays]

    def ties(self) -> Iterator[tuple[int, int]]:
        for feature in self.features:
            yield from itertools.pairwise(feature.clouds)


def in_placed_scans(features: Sequence[Feature], is_placed: Flags) -> list[Feature]:
    """The features without their points in scans that have no start; none that is then empty."""
    kept = [
        each._replace(
            clouds={scan: cloud for scan, cloud in each.clouds.items() if is_placed[scan]}
        )
        for each in features
    ]
    return [feature for feature in kept if feature.clouds]


def extent_of(features: Sequence[Feature], scan: int) -> Floats:
    """Some of a scan's points (m, 3) on each of its shapes."""
    clouds = [feature.clouds[scan] for feature in features if scan in feature.clouds]
    samples = [cloud.chosen(_POINTS_FOR_AN_EXTENT).points for cloud in clouds]
    return np.vstack([np.empty((0, 3)), *samples])


def off_the_shapes(
    features: Sequence[Feature], scan: int, points: NDArray[Any] | None
) -> NDArray[Any] | None:
    """A scan's points less those that are given on a shape, which must not count twice."""
    sources = [feature.clouds[scan].source for feature in features if scan in feature.clouds]
    if points is None or not sources:
        return points
    taken = np.concatenate([keys for source in sources for keys in source.map(_keys)])
    rest = points[~np.isin(_keys(points), taken)]
    return rest if len(rest) else None


def _keys(points: NDArray[Any], at: slice | None = None) -> NDArray[np.complex128]:
    """A number for each point, by which equal points are found."""
    x, y, z = np.asarray(points, np.float64).T
    return x + 1j * (y + _MIXING * z)
