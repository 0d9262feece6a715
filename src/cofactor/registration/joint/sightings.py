"""The points of one scan on one shape, as a summed group of observations.

The points stay in their scan's axes, where their errors are known, and the shape is taken there.
Its own fused pass then sums the normal equations of its motions. To move the scan is to move the
shape the other way, so those of the scan's pose follow by a substitution, at no cost for a point.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, flat
from cofactor.compiled.pools import serial_blas
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.observation_groups import SummedGroup, Touch, Values
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.registration.joint.features import SHAPES, Feature, Start, upright_frame
from cofactor.registration.poses import SCAN, SHIFTS, STEP, TURNS, Frame, positions, rotations
from cofactor.shapes.data.point_errors import Place
from cofactor.shapes.geometry.pose import CENTROID, ORIGIN, SIZES
from cofactor.shapes.results.inspection import feet_of, sums_by_patch
from cofactor.shapes.results.jackknife import empirical_excess, patch_tree
from cofactor.shapes.solve.conditions import Conditions

RANGES = "range errors"  # the name of their block
RANGE_ERRORS = "range_offset", "range_scale"

# The standard deviation of a pose, in radians or in the size of the scene, from which it counts as
# open. Shapes that are parallel but for their noise seem to fix a scan along them to about their
# own size, and real ties are better than this by far.
OPEN_FROM = 0.02
# A sighting is missed if the common shape adds this many times its own Ω, which doubles its
# distances. With fewer rows than the next, chance would do that more than once in a thousand.
_MISSED_FROM = 3.0
_JUDGED_FROM = 30
_ROUNDING = 1e-12  # of the coordinates: a misfit that points without errors may show
_SAMPLE = 100  # points that show how large the errors are, which only sets the level of rounding
_PATCH_SAMPLE = 5000  # points that lay out the patches

ChunkSums = Callable[[Floats, Place], Floats]


def range_blocks(unknown: list[bool]) -> Blocks:
    """The scanner's offset e and scale m, with which it reads a range r as (1 + m) r + e."""
    names = "the range offset", "the range scale"
    return Blocks(RANGES, np.zeros((1, 2)), names, np.array([unknown]), label=_component)


def _component(block: int, component: str) -> str:
    return component


class Seen(NamedTuple):
    """Which shape and which scan, by the numbers of their blocks."""

    shape: int
    scan: int


class OwnRows(NamedTuple):
    """Rows A dx ≈ l of unit weight, as many as a sighting determines of its own unknowns."""

    A: Floats
    l: Floats
    excess: Floats  # U, where U Uᵀ is what the scatter between patches adds to the covariance of l


class Sighting(SummedGroup):
    """The points of a feature in one scan, whose pose is a block in the `frame`.

    Attributes
    ----------
    rows : the number of their conditions
    weight : a factor on their weights
    """

    weight = 1.0

    def __init__(self, seen: Seen, feature: Feature, start: Start, frame: Frame) -> None:
        self.seen = seen
        self.feature = feature
        self.cloud = feature.clouds[seen.scan]
        self.rows = feature.model.rows * self.cloud.count
        self._start = start
        self._frame = upright_frame(frame.centers[seen.scan], start.unit)
        self._scan_unit = frame.unit
        self._errors = self.cloud.errors
        sample = self.cloud.chosen(_SAMPLE)
        variance = np.einsum("nii->n", self._errors.blocks(*sample)).mean() / 3
        reach = np.linalg.norm(start.frame[CENTROID:]) + frame.unit
        magnitude = reach * np.sqrt(self.cloud.count / variance)
        width = sum(len(touch.components or ()) for touch in self.touches())
        self._own_unknowns = width - STEP
        super().__init__(width, self.rows, magnitude)

    def touches(self) -> list[Touch]:
        return [
            Touch(SHAPES, self.seen.shape, tuple(self.feature.model.free)),
            Touch(SCAN, self.seen.scan, tuple(range(STEP))),
        ]

    def describe(self, row: int) -> str:
        return f"the points of {self.feature.name!r} in scan {self.seen.scan}"

    def magnitudes(self) -> Floats:
        return np.sqrt(self.weight) * super().magnitudes()

    @property
    def rounding(self) -> float:
        """The Ω that its points may have if they are without errors."""
        return float(np.square(_ROUNDING * self.magnitudes()).sum())

    def columns(self, parameters: Parameters) -> Indices:
        """The column of each component that it touches, or `HELD`."""
        return np.concatenate(
            [
                parameters.columns(kind)[block, components]
                for kind, block, components in self.touches()
            ]
        )

    def normal_equations(self, values: Values) -> NormalEquations:
        return self.own_equations(values).substituted(self.substitution(values))

    def own_equations(self, values: Values) -> NormalEquations:
        """Those of all unknowns that it touches but the scan's pose."""
        with serial_blas():  # A thread's chunk may call BLAS, whose own threads would compete.
            sums = self.cloud.source.sum(self._summing(values))
        return NormalEquations.of_packed(self.weight * sums, self._own_unknowns, self.rows)

    def _summing(self, values: Values) -> ChunkSums:
        """The pass that gives the packed `own_equations` of a chunk."""
        return self.conditions(values).sums

    def own_rows(self, values: Values, variance_factor: float) -> OwnRows:
        """The root of `own_equations`, with the scatter between patches of the surface.

        That is taken about a shape of the sighting's own, as `results/jackknife.py` describes.
        """
        conditions = self.conditions(values)
        sample = self.cloud.chosen(_PATCH_SAMPLE).points
        tree = patch_tree(feet_of(conditions, sample), self._frame, np.ones(len(sample), bool))
        of_chunk = functools.partial(sums_by_patch, conditions, tree, self._summing(values))
        with serial_blas():
            sums = self.weight * self.cloud.source.sum(of_chunk)
        A, l, _ = NormalEquations.of_packed(sums.sum(axis=0), self._own_unknowns, self.rows).root()
        A, l = A[A.any(axis=1)], l[A.any(axis=1)]
        F = np.ascontiguousarray(np.linalg.pinv(A))
        patches = [NormalEquations.of_packed(each, len(F), 0).shifted(F @ l) for each in sums]
        excess = empirical_excess(np.array([p.packed() for p in patches]), F, variance_factor, 1.0)
        variances, axes = np.linalg.eigh(excess)
        return OwnRows(A, l, axes * np.sqrt(np.maximum(variances, 0.0)))

    def conditions(self, values: Values) -> Conditions:
        """Those that the shape sets the points, in the scan's axes."""
        shape, R = values[SHAPES][self.seen.shape], rotations(values[SCAN][self.seen.scan])
        pose = np.concatenate([(_axes(shape) @ R).ravel(), self._arm(values) @ R, shape[SIZES:]])
        return Conditions(self.feature.model, self._errors, self._frame, self._start.unit, pose)

    def _arm(self, values: Values) -> Floats:
        """The way in the world from the scan's centre to the shape's origin, in its unit."""
        centre = self._scan_unit * positions(values[SCAN][self.seen.scan])
        to_frame = (self._start.frame[CENTROID:] - centre) / self._start.unit
        return to_frame + values[SHAPES][self.seen.shape, ORIGIN:SIZES]

    def substitution(self, values: Values) -> Floats:
        """T, which takes the steps of the touched blocks to those of `own_equations`.

        Let the shape have the axes B, and its origin lie at the arm f. A shift s and a turn ω of
        the scan move the points there by s + ω × f. The shape moves the other way, so in its own
        axes by the shift −B (s + ω × f) and the turn −B ω.
        """
        pose = values[SHAPES][self.seen.shape]
        B = _axes(pose)
        rigid = np.zeros((STEP, STEP))
        rigid[SHIFTS, SHIFTS] = -B * (self._scan_unit / self._start.unit)
        rigid[SHIFTS, TURNS] = np.cross(B, self._arm(values))
        rigid[TURNS, TURNS] = -B
        motions = len(self.feature.model.free)
        of_scan = np.zeros((self._own_unknowns, STEP))
        of_scan[:motions] = self.feature.model.as_free_motions(pose) @ rigid
        own = np.eye(self._own_unknowns)
        return np.hstack([own[:, :motions], of_scan, own[:, motions:]])

    def face(self, values: Values) -> None:
        """Take the angles of incidence from the shape at these values."""
        self._errors = self.cloud.errors.facing(self.conditions(values).normals)


class CalibratingSighting(Sighting):
    """The same where the scanner's ranges have an unknown offset and scale.

    An offset is no motion of the shape, so its column is summed from the rows of each chunk.
    """

    def touches(self) -> list[Touch]:
        return [*super().touches(), Touch(RANGES, 0, (0, 1))]

    def _summing(self, values: Values) -> ChunkSums:
        offset, scale = values[RANGES][0]
        return functools.partial(_corrected_sums, self.conditions(values), offset, scale)


def sightings_of(
    kind: type[Sighting], features: Sequence[Feature], starts: Sequence[Start], frame: Frame
) -> list[Sighting]:
    """A group of this kind for each shape in each scan that sees it."""
    return [
        kind(Seen(shape, scan), feature, starts[shape], frame)
        for shape, feature in enumerate(features)
        for scan in feature.clouds
    ]


def is_missed(sighting: Sighting, own_omega: float, added_omega: float) -> bool:
    """Whether the common shape adds far more to Ω than the points have about one of their own."""
    is_judged = sighting.rows >= _JUDGED_FROM
    return is_judged and added_omega > _MISSED_FROM * own_omega + sighting.rounding


def _axes(pose: Floats) -> Floats:
    return pose[:ORIGIN].reshape(3, 3)


@np.errstate(all="ignore")
def _corrected_sums(
    conditions: Conditions, offset: float, scale: float, points: Floats, at: Place
) -> Floats:
    """The packed normal equations of a chunk whose ranges r become r′ = (r − e) / (1 + m).

    With the beam's direction u, that changes a point's covariance to C Q Cᵀ, where

        C = r′/r · (I − u uᵀ) + u uᵀ / (1 + m).

    The columns of e and m are B u / (1 + m) times 1 and r′, taken at the adjusted point. Without
    either, a scale that shrinks the noise would seem to fit better.
    """
    model, errors, frame, _, pose = conditions
    station = errors.scanners[0].position
    observed, beams = _polar(points - station)
    ranges = (observed - offset) / (1 + scale)
    sideways = (ranges / observed)[:, :, None]
    C = sideways * np.eye(3) + (1 / (1 + scale) - sideways) * beams[:, :, None] * beams[:, None]
    Q = C @ errors.blocks(points, at) @ C
    rays = ranges * beams

    motions = len(model.free)
    table = np.empty((len(points), model.rows, motions + 1 + 3))
    from_station = np.append(frame[:CENTROID], frame[CENTROID:] - station)
    model.kernels.passes.linearise(flat(rays), flat(Q), from_station, pose, table)
    A, w, B = np.split(table, [motions, motions + 1], axis=2)
    BQ = B @ Q
    variances = (BQ * B).sum(axis=2, keepdims=True)

    ranges, beams = _polar(rays - (BQ * w / variances).sum(axis=1))
    d_offset = B @ beams[:, :, None] / (1 + scale)
    d_scale = d_offset * ranges[:, None]
    rows = np.concatenate([A, d_offset, d_scale, w], axis=2) / np.sqrt(variances)
    rows = rows.reshape(-1, motions + 3)
    return NormalEquations.of_rows(rows[:, :-1], rows[:, -1]).packed()


def _polar(rays: Floats) -> tuple[Floats, Floats]:
    """The lengths (m, 1) and the directions (m, 3) of some rays."""
    lengths = np.sqrt(np.einsum("ni,ni->n", rays, rays))[:, None]
    return lengths, rays / lengths
