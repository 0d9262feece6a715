"""Shapes, relations, poses and range errors as one model of the engine."""

import dataclasses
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
from cofactor.linalg.matrices import scale_rows
from cofactor.linalg.symmetric import LowRank, Sum
from cofactor.quality.significance import chi_square_test
from cofactor.registration.joint.features import Feature, Start, shape_blocks
from cofactor.registration.joint.imposed import independent_rows
from cofactor.registration.joint.relations import Relation
from cofactor.registration.joint.scans import KnownPoses, ObservedPoses
from cofactor.registration.joint.sightings import (
    OPEN_FROM,
    CalibratingSighting,
    Sighting,
    is_missed,
    range_blocks,
    sightings_of,
)
from cofactor.registration.poses import SCAN, STEP, Frame, scan_blocks
from cofactor.stochastic import Diagonal

_LOOSE_FROM = 0.1  # an unknown is named if the null space moves it by this share of the most
# Of the σ that the points show to the one that was given. Within this, the poses' share of a
# standard deviation is off by less than a quarter.
_SIGMA_AGREES_WITHIN = 1.25
_ALPHA = 0.001  # at which such a difference is more than chance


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
        return scale_rows(inverse[np.maximum(columns, 0)], (columns >= 0).astype(np.float64))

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
    poses : (k, 12) the values of the scans' blocks to start from
    refine_poses : as for `fit_jointly`
    calibrate : whether the range offset, and whether the range scale, is unknown
    weighted : whether the errors of the points were given
    """

    features: Sequence[Feature]
    starts: Sequence[Start]
    known: KnownPoses
    frame: Frame
    poses: Floats
    refine_poses: bool
    calibrate: list[bool]
    weighted: bool

    def parameters(self, free: Flags) -> Parameters:
        """The blocks at the start, with the components `free` (k, 6) of the poses unknown."""
        names = [f"scan {scan}" for scan in range(len(free))]
        return Parameters(
            shape_blocks(self.features, self.starts),
            scan_blocks(self.poses, free, names),
            range_blocks(self.calibrate),
        )


class JointAdjustment:
    """The adjustment of a scene under some relations."""

    def __init__(self, scene: Scene, relations: Sequence[Relation]) -> None:
        self._scene = scene
        self._held = np.zeros((len(scene.known.matrices), STEP), bool)
        self._at_start = scene.parameters(self._held)
        self._imposed = independent_rows(relations, scene.features, scene.starts)
        kind = CalibratingSighting if any(scene.calibrate) else Sighting
        self._sightings = sightings_of(kind, scene.features, scene.starts, scene.frame)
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
            free = scene.known.free(scene.frame) & scene.refine_poses
            return self._judged(self._adjusted(free, []))
        observed = ObservedPoses(scene.known, scene.frame, self._variance_factor())
        if scene.refine_poses or not len(observed.standardised):
            return self._judged(self._adjusted(observed.free, [observed]))
        return self._with_errors_of_poses(self._adjusted(self._held, []), observed)

    def _model(self, free: Flags, priors: Sequence[ObservedPoses]) -> JointModel:
        groups = [*self._imposed, *priors, *self._sightings]
        exact = np.zeros(sum(group.count for group in self._imposed))
        cov = Diagonal(np.concatenate([exact, *(prior.variances for prior in priors)]))
        return JointModel(ObservationEquations(self._scene.parameters(free), groups), cov)

    def _adjusted(self, free: Flags, priors: Sequence[ObservedPoses]) -> Solved:
        model = self._model(free, priors)
        parameters = model.parameters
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

    def _with_errors_of_poses(self, held: Solved, observed: ObservedPoses) -> Solved:
        """The shapes of `held` poses, with what the errors of those add to their cofactors.

        Let z be those errors, standardised. They move the solution by G z. In a step from there
        that frees the poses, G is the regression Q_xz Q_zz⁻¹. Ω comes from that step too, since the
        misfit of held poses is no scatter of the points.
        """
        model = self._model(observed.free, [observed])
        parameters, x = model.parameters, held.adjusted.x
        step = Adjustment(model, x).first_step()
        self._note_misfits(step)
        to_errors = np.zeros((len(observed.standardised), parameters.size))
        to_errors[:, parameters.span(SCAN)] = observed.standardised[:, observed.free.ravel()]
        Q_xz = step.cofactor @ to_errors.T
        G = parameters.jacobian(x) @ np.linalg.solve(to_errors @ Q_xz, Q_xz.T).T
        cofactor = Sum(held.adjusted.cofactor, LowRank(G))
        adjusted = held.adjusted._replace(cofactor=cofactor, omega=step.omega)
        return Solved(adjusted, parameters, self._sightings, held)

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
            if not (dof > 0 and omega > sum(each.rounding for each in self._sightings)):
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
            loose = of_poses[factor * solution.cofactor.diagonal()[of_poses] > OPEN_FROM**2]
        if len(loose):
            # The shapes follow the poses and the ranges, so those are the cause, and come first.
            causes = loose[loose >= parameters.span(SCAN).start][::-1]
            named = parameters.listed(causes if len(causes) else loose)
            raise NotDeterminedError(
                f"the shapes do not determine {named}",
                advice="; add shapes that the scans share, a known distance, or pose_cov",
            )

    def _judged(self, solved: Solved) -> Solved:
        self._note_misfits(solved.adjusted.observations.solution)
        return solved

    def _note_misfits(self, solution: Solution) -> None:
        """Note the sightings that the common shape misses by more than their own scatter."""
        own, added = self._scatter(solution)
        missed = [
            sighting.describe(0)
            if len(self._held) > 1
            else f"the points of {sighting.feature.name!r}"
            for sighting, own_omega, added_omega in zip(self._sightings, own, added, strict=True)
            if is_missed(sighting, own_omega, added_omega)
        ]
        if missed:
            self.doubts.append(
                f"{listing(missed)} lie over twice as far from the joint fit as from a shape of "
                "their own; test the relations, and check the poses"
            )
