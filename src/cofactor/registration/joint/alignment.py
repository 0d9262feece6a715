"""Better starting poses, from shapes that are fitted in each scan by itself.

Points that start more than a radius from their sphere or pipe are drawn to its wrong side. Centres,
axes and planes have no sides. So each scan marks a few points on those of its own fits, and the
marks are brought onto those of the scan that sees the shape best.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.joint_model import JointModel
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import (
    GroupRows,
    ObservationGroup,
    SummedGroup,
    Touch,
    Values,
)
from cofactor.engine.parameters import Parameters
from cofactor.errors import InputError, UnsolvedError
from cofactor.registration.joint.features import START_SAMPLE, Feature, Start, fitted, in_world
from cofactor.registration.joint.relations import locus_of
from cofactor.registration.poses import (
    SCAN,
    STEP,
    Frame,
    point_jacobians,
    positions,
    rotations,
    scan_blocks,
    steps_between,
    turned,
)
from cofactor.shapes.solve.conditions import Conditions
from cofactor.stochastic import Diagonal

_MARKS = 8  # of each shape in each scan; enough to span a plane
# The standard deviation of a start, over that of a mark. It keeps the start in what the shapes
# leave open, or seem to fix by a milliradian of noise, and elsewhere costs 10⁻⁴ of the way.
_START_SIGMA = 100.0


class Stay(SummedGroup):
    """Holds one scan weakly at a `pose` (12,). It is no observation, and adds no redundancy."""

    def __init__(self, scan: int, pose: Floats, sigma: float) -> None:
        super().__init__(STEP, 0, 1 / sigma)
        self._scan = scan
        self._pose = pose
        self._sigma = sigma

    def touches(self) -> list[Touch]:
        return [Touch(SCAN, self._scan)]

    def normal_equations(self, values: Values) -> NormalEquations:
        back = steps_between(values[SCAN][self._scan], self._pose)
        return NormalEquations.of_rows(np.eye(STEP) / self._sigma, back / self._sigma)

    def describe(self, row: int) -> str:
        return f"the stay of scan {self._scan}"


class _Match(NamedTuple):
    """A shape in one scan, and its fit in the `best` scan. Points are in the frame's terms."""

    feature: Feature
    scan: int
    best: int
    best_fit: Start
    marks: Floats  # (m, 3) in `scan`
    point: Floats  # (3,) the centre, or one of the axis or plane, in `best`
    off: Floats  # (3, 3) there: the projector onto the directions that lead away from that


class _Marks(ObservationGroup):
    """P (Rᵀ (X − t) − c) is observed as 0: for a mark X in the world, and the best scan's R, t."""

    def __init__(self, matches: Sequence[_Match]) -> None:
        counts = [len(match.marks) for match in matches]
        self._marks = np.vstack([match.marks for match in matches])
        self._scans, self._best, self._points, self._off = (
            np.repeat([getattr(match, name) for match in matches], counts, axis=0)
            for name in ("scan", "best", "point", "off")
        )
        self.count = self._marks.size
        self.cov = Diagonal(np.ones(self.count))

    def touches(self) -> list[Touch]:
        return [Touch(SCAN, self._scans.repeat(3)), Touch(SCAN, self._best.repeat(3))]

    def linearise(self, values: Values) -> GroupRows:
        own, best = values[SCAN][self._scans], values[SCAN][self._best]
        arms = turned(rotations(own), self._marks)
        from_best = arms + positions(own) - positions(best)
        seen_off = self._off @ rotations(best).swapaxes(1, 2)
        gaps = turned(seen_off, from_best) - turned(self._off, self._points)
        J = seen_off @ np.concatenate([point_jacobians(arms), -point_jacobians(from_best)], axis=2)
        return GroupRows(-gaps.ravel(), J.reshape(self.count, 2 * STEP))

    def magnitudes(self) -> Floats:
        return np.full(self.count, 1 + np.abs(self._marks).max())

    def describe(self, row: int) -> str:
        return f"a mark of scan {self._scans[row // 3]}"


def aligned(features: Sequence[Feature], frame: Frame, poses: Floats, free: Flags) -> Floats:
    """The blocks' values `poses` (k, 12), moved in their `free` components if that fits better."""
    matches = [match for feature in features for match in _matches(feature, frame)]
    if not (matches and free.any()):
        return poses
    parameters = Parameters(scan_blocks(poses, free, [f"scan {k}" for k in range(len(poses))]))
    stays = [Stay(scan, pose, _START_SIGMA) for scan, pose in enumerate(poses)]
    model = JointModel(ObservationEquations(parameters, [_Marks(matches), *stays]))
    try:
        moved = parameters.values(Adjustment(model, parameters.start()).run().x, SCAN)
    except UnsolvedError:  # The fits of single scans may be far off, and then are no help.
        return poses
    return min(poses, moved, key=lambda values: _misfit(matches, frame.poses(values)))


def _matches(feature: Feature, frame: Frame) -> Iterator[_Match]:
    """Those of the scans whose points determine the shape by themselves."""
    fits = {}
    for scan, cloud in feature.clouds.items():
        with contextlib.suppress(InputError, UnsolvedError):
            fits[scan] = fitted(feature.model, cloud.chosen(START_SAMPLE).points)
    if len(fits) < 2:
        return
    best = max(fits, key=lambda scan: feature.clouds[scan].count)
    point, off = _core(feature, fits[best])
    for scan in sorted(fits.keys() - {best}):
        own_point, own_off = _core(feature, fits[scan])
        sample = feature.clouds[scan].chosen(_MARKS).points
        marks = frame.in_scan(scan, sample - (sample - own_point) @ own_off)
        yield _Match(feature, scan, best, fits[best], marks, frame.in_scan(best, point), off)


def _core(feature: Feature, fit: Start) -> tuple[Floats, Floats]:
    """The `point` and the `off` of a `_Match`, in the scan's own coordinates."""
    x = fit.fields(feature.model)
    locus = locus_of(feature.model, x, x)
    along = np.outer(locus.direction, locus.direction)
    if locus.has_centre:
        return locus.point, np.eye(3)
    return locus.point, along if locus.is_flat else np.eye(3) - along


def _misfit(matches: Sequence[_Match], poses: Floats) -> float:
    """The sum of the mean square distances of each scan's points from the best scan's shape."""
    total = 0.0
    for feature, scan, best, fit, *_ in matches:
        cloud = feature.clouds[scan]
        points = in_world(poses[scan], cloud.chosen(START_SAMPLE).points)
        in_best = (points - poses[best, :3, 3]) @ poses[best, :3, :3]
        shape = Conditions(feature.model, cloud.errors, fit.frame, fit.unit, fit.pose)
        total += float(np.square(shape.distances(in_best)).mean())
    return total
