"""Shapes, relations, poses and range errors as one model of the engine."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Sparse, listing, reciprocals
from cofactor.engine.joint_model import JointModel
from cofactor.engine.linear.solution import Solution
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import Values
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense, scale_rows
from cofactor.linalg.symmetric import LowRank, Sum
from cofactor.quality.significance import chi_square_test
from cofactor.registration.joint.features import SHAPES, Feature, Start, shape_blocks
from cofactor.registration.joint.imposed import independent_rows
from cofactor.registration.joint.relations import Condition, Relation
from cofactor.registration.joint.scans import KnownPoses, ObservedPoses
from cofactor.registration.joint.sightings import (
    CalibratingSighting,
    Seen,
    Sighting,
    range_blocks,
)
from cofactor.registration.poses import SCAN, STEP, Frame, scan_blocks
from cofactor.stochastic import Diagonal

_LOOSE_FROM = 0.1  # an unknown is named if the null space moves it by this share of the most
# The standard deviation of a pose, in radians or in the size of the scene. Shapes that are parallel
# but for their noise seem to fix a scan along them to about their own size, and real ties are
# better than this by far.
_OPEN_FROM = 0.02
# Of the σ that the points show to the one that was given. Within this, the poses' share of a
# standard deviation is off by less than a quarter.
_SIGMA_AGREES_WITHIN = 1.25
_ALPHA = 0.001  # at which such a difference is more than chance
# A sighting is missed if the common shape adds this many times its own Ω, which doubles its
# distances. With fewer rows than the next, chance would do that more than once in a thousand.
_MISSED_FROM = 3.0
_JUDGED_FROM = 30
_ROUNDING = 1e-12  # of a group's magnitude: a misfit that points without errors may show


class Solved(NamedTuple):
    """The end of a joint adjustment. The record is over the stored values of all blocks.

    If uncertain poses were `held`, that is the adjustment in which they were.
    """

    adjusted: Adjusted
    parameters: Parameters
    sightings: Sequence[Sighting]
    held: "Solved | None" = None

    @property
    def values(self) -> Values:
        return values_at(self.parameters, self.adjusted.x)

    def to_steps(self, kind: str) -> Sparse:
        """What takes a small change of the stored values to all components of one kind's steps.

        It is the pseudo-inverse of the retraction's Jacobian, whose columns are orthogonal.
        """
        J = self.parameters.jacobian(self.adjusted.x).T.tocsr()
        inverse = scale_rows(J, reciprocals((J * J).sum(axis=1)))
        columns = self.parameters.columns(kind).ravel()
        return scale_rows(inverse[np.maximum(columns, 0)], 1.0 * (columns >= 0))

    def empirical_excess(self, variance_factor: float) -> Floats:
        """U, where U Uᵀ is what the scatter between patches adds to the covariance of x."""
        if self.held is not None:
            return self.held.empirical_excess(variance_factor)
        values, parameters = self.values, self.parameters
        pulls = []  # on the right side of the normal equations
        for sighting in self.sightings:
            A, _, excess = sighting.own_rows(values, variance_factor)
            pull = np.zeros((parameters.size + 1, len(excess)))  # `HELD` finds the last row
            pull[sighting.columns(parameters)] = (A @ sighting.substitution(values)).T @ excess
            pulls.append(pull[:-1])
        steps = self.adjusted.observations.solution.cofactor @ np.hstack(pulls)
        return parameters.jacobian(self.adjusted.x) @ steps


def values_at(parameters: Parameters, x: Floats) -> Values:
    """Those of each kind of block."""
    return {blocks.name: parameters.values(x, blocks.name) for blocks in parameters.kinds}


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    """All that a joint fit is given, checked, with a start for each shape.

    Attributes
    ----------
    refine_poses : as for `fit_jointly`
    calibrate : whether the range offset, and whether the range scale, is unknown
    weighted : whether the errors of the points were given
    """

    features: Sequence[Feature]
    starts: Sequence[Start]
    known: KnownPoses
    frame: Frame
    refine_poses: bool
    calibrate: list[bool]
    weighted: bool

    def condition(self, relation: Relation) -> Condition:
        """A relation between two of these shapes."""
        return Condition(relation, self.features, self._fields_at_start)

    @functools.cached_property
    def _fields_at_start(self) -> list[Floats]:
        pairs = zip(self.features, self.starts, strict=True)
        return [feature.model.describe(*start)[0] for feature, start in pairs]

    def sightings(self) -> list[Sighting]:
        """A new group for each shape in each scan."""
        kind = CalibratingSighting if any(self.calibrate) else Sighting
        return [
            kind(Seen(shape, scan), feature, self.starts[shape], self.frame)
            for shape, feature in enumerate(self.features)
            for scan in feature.clouds
        ]

    def parameters(self, free: Flags) -> Parameters:
        """The blocks at the start, with the components `free` (k, 6) of the poses unknown."""
        names = [f"scan {scan}" for scan in range(len(free))]
        return Parameters(
            shape_blocks(self.features, self.starts),
            scan_blocks(self.frame.values(self.known.matrices), free, names),
            range_blocks(self.calibrate),
        )


class JointAdjustment:
    """The adjustment of a scene under some relations."""

    def __init__(self, scene: Scene, relations: Sequence[Relation]) -> None:
        self._scene = scene
        self._held = np.zeros((len(scene.known.matrices), STEP), bool)
        self._at_start = scene.parameters(self._held)
        conditions = [scene.condition(relation) for relation in relations]
        shapes = self._at_start[SHAPES]
        self._imposed = independent_rows(conditions, scene.features, scene.starts, shapes)
        self._sightings = scene.sightings()
        self._with_incidence = [
            sighting
            for sighting in self._sightings
            if any(scanner.incidence for scanner in sighting.cloud.errors.scanners)
        ]
        self._face(values_at(self._at_start, self._at_start.start()))
        self.doubts: list[str] = []

    def run(self) -> Solved:
        """Adjust, with the poses as the scene has them: exact, unknown, observed or uncertain."""
        scene = self._scene
        if scene.known.covariance is None:
            free = self._held.copy()
            free[1:] = scene.refine_poses
            return self._judged(self._adjusted(free, []))
        observed = ObservedPoses(scene.known, scene.frame, self._variance_factor())
        refined = self._judged(self._adjusted(observed.free, [observed]))
        if scene.refine_poses or not len(observed.standardised):
            return refined
        return _with_errors_of_poses(self._adjusted(self._held, []), refined, observed)

    def _adjusted(self, free: Flags, priors: Sequence[ObservedPoses]) -> Solved:
        parameters = self._scene.parameters(free)
        groups = [*self._imposed, *priors, *self._sightings]
        exact = np.zeros(sum(group.count for group in self._imposed))
        cov = Diagonal(np.concatenate([exact, *(prior.variances for prior in priors)]))
        model = JointModel(ObservationEquations(parameters, groups), cov)
        adjustment = Adjustment(model, parameters.start())
        by_shapes_alone = bool(free.any()) and not priors
        self._require_determined(parameters, adjustment.first_step(), by_shapes_alone)
        adjusted = adjustment.run()
        if self._with_incidence:
            # The weights change so little with the shapes that a second round settles them.
            self._face(values_at(parameters, adjusted.x))
            adjusted = Adjustment(model, adjusted.x).run()
        self._require_determined(parameters, adjusted.observations.solution, by_shapes_alone)
        return Solved(adjusted, parameters, self._sightings)

    def _face(self, values: Values) -> None:
        for sighting in self._with_incidence:
            sighting.face(values)

    def _scatter(self, solution: Solution) -> tuple[Floats, Floats]:
        """For each sighting: its Ω about a shape of its own, and what the common shape adds.

        They are the squares of the last row of its root, and of the other rows.
        """
        counts = [sighting.count for sighting in self._sightings]
        squares = np.split(solution.residuals[-sum(counts) :] ** 2, np.cumsum(counts)[:-1])
        return np.array([own[-1] for own in squares]), np.array([own[:-1].sum() for own in squares])

    def _variance_factor(self) -> float:
        """That by which the poses' covariance is divided, so as to be weighed against the points.

        It is 1 if their errors were given. Otherwise it is their variance about a shape of their
        own in each scan, which no error of a pose enters.
        """
        values = values_at(self._at_start, self._at_start.start())
        fits = [sighting.own_equations(values).solve() for sighting in self._sightings]
        omega, dof = sum(fit.omega for fit in fits), sum(fit.dof for fit in fits)
        if not self._scene.weighted:
            if not (dof > 0 and omega > sum(_rounding(each) for each in self._sightings)):
                raise NotDeterminedError(
                    "the points show no scatter by which to weigh them against the poses",
                    advice="; give sigma, cov or a scanner",
                )
            return omega / dof
        ratio = np.sqrt(max(omega, 0.0) / dof) if dof > 0 else 1.0
        agrees = 1 / _SIGMA_AGREES_WITHIN < ratio < _SIGMA_AGREES_WITHIN
        if not (agrees or chi_square_test(max(omega, 0.0), dof, _ALPHA, True).passed):
            self.doubts.append(
                f"the points scatter {ratio:.2g} times as much as their given errors say, and "
                "sigma0 scales the poses' share of each standard deviation by as much; correct "
                "those errors, or leave them out to have them estimated"
            )
        return 1.0

    def _require_determined(
        self, parameters: Parameters, solution: Solution, by_shapes_alone: bool
    ) -> None:
        """Refuse a rank defect, and a pose that only the noise of the shapes seems to fix."""
        loose = solution.loose_unknowns(_LOOSE_FROM) if solution.defect else np.empty(0, int)
        if by_shapes_alone and not solution.defect:
            own, _ = self._scatter(solution)
            factor = own.sum() / sum(sighting.rows for sighting in self._sightings)
            of_poses = np.arange(parameters.size)[parameters.span(SCAN)]
            loose = of_poses[factor * solution.cofactor.diagonal()[of_poses] > _OPEN_FROM**2]
        if len(loose):
            # The shapes follow the poses and the ranges, so those are the cause, and come first.
            causes = loose[loose >= parameters.span(SCAN).start][::-1]
            raise NotDeterminedError(
                f"the shapes do not determine {parameters.listed(causes if len(causes) else loose)}",
                advice="; add shapes that the scans share, a known distance, or pose_cov",
            )

    def _judged(self, solved: Solved) -> Solved:
        """Note the sightings that the common shape misses by more than their own scatter."""
        own, added = self._scatter(solved.adjusted.observations.solution)
        missed = [
            sighting.describe(0)
            if len(self._held) > 1
            else f"the points of {sighting.feature.name!r}"
            for sighting, own_omega, added_omega in zip(self._sightings, own, added, strict=True)
            if sighting.rows >= _JUDGED_FROM
            and added_omega > _MISSED_FROM * own_omega + _rounding(sighting)
        ]
        if missed:
            self.doubts.append(
                f"{listing(missed)} lie over twice as far from the joint fit as from a shape of "
                "their own; test the relations, and check the poses"
            )
        return solved


def _rounding(sighting: Sighting) -> float:
    """The Ω that its points may have if they are without errors."""
    return (_ROUNDING * sighting.magnitude) ** 2


def _with_errors_of_poses(held: Solved, refined: Solved, observed: ObservedPoses) -> Solved:
    """The shapes of `held` poses, with what the errors of those add to their cofactors.

    Let z be those errors, standardised. If the poses are held, they move all unknowns by G z. In
    the `refined` adjustment G is the regression Q_xz Q_zz⁻¹. Ω comes from there too, since the
    misfit of held poses is no scatter of the points.
    """
    to_errors = observed.standardised @ refined.to_steps(SCAN)
    Q_xz = refined.adjusted.cofactor @ dense(to_errors).T
    G = np.linalg.solve(to_errors @ Q_xz, Q_xz.T).T
    adjusted = refined.adjusted._replace(
        x=held.adjusted.x, cofactor=Sum(held.adjusted.cofactor, LowRank(G))
    )
    return refined._replace(adjusted=adjusted, held=held)
