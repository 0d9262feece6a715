"""What the caller knows of the scans' poses, and that as observations of their blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, entry, finite_array
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.errors import InputError
from cofactor.linalg.matrices import block_diagonal, dense
from cofactor.registration.arguments import checked_poses
from cofactor.registration.joint.features import Feature, in_world
from cofactor.registration.poses import (
    SCAN,
    SHIFTS,
    STEP,
    TURNS,
    Frame,
    cross_matrices,
    point_jacobians,
    steps_between,
    turned,
)
from cofactor.registration.result import Registration
from cofactor.shapes.geometry.pose import CENTROID

# An eigenvalue of the poses' correlation matrix that rounding may have left of a zero.
_EXACT_UP_TO = 1e-12
_NEGATIVE_UP_TO = 1e-8  # one below minus this is no rounding, nor is such an asymmetry


class KnownPoses(NamedTuple):
    """Poses as the caller gives them.

    Attributes
    ----------
    matrices : (k, 4, 4) from each scan to the world
    covariance : (6 k, 6 k) of the shift of each scan's pivot and the turn about it, along the
        world's axes; None if there is none
    pivots : (k, 3) in each scan's own coordinates
    unlinked : the scans that a registration found no pose for
    """

    matrices: Floats
    covariance: Floats | None
    pivots: Floats
    unlinked: tuple[int, ...] = ()

    def from_steps(self, frame: Frame) -> Floats:
        """(k, 6, 6) what takes the step of each block to the terms of the `covariance`."""
        J = np.tile(np.eye(STEP), (len(self.matrices), 1, 1))
        arms = turned(self.matrices[:, :3, :3], self.pivots - frame.centers)
        J[:, SHIFTS] = point_jacobians(arms)
        return J * frame.step_units

    def free(self, frame: Frame) -> Flags:
        """(k, 6) the components of the blocks that are uncertain, or else are not the first's."""
        if self.covariance is None:
            return np.arange(len(self.matrices)).repeat(STEP).reshape(-1, STEP) > 0
        uncertain = self.covariance.diagonal().reshape(-1, STEP, 1) != 0
        return ((self.from_steps(frame) != 0) @ uncertain)[..., 0]


def known_poses(poses: Any, pose_cov: Any) -> KnownPoses:
    """Check the arguments of these names."""
    if poses is None:
        if pose_cov is not None:
            raise InputError("pose_cov needs poses")
        return KnownPoses(np.eye(4)[None], None, np.zeros((1, 3)))
    if isinstance(poses, Registration):
        if pose_cov is not None:
            raise InputError("a Registration has its own covariance; with pose_cov, give its poses")
        return _registered(poses)
    shape = finite_array(poses, "poses").shape
    if shape[1:] != (4, 4) or not shape[0]:
        raise InputError(f"poses must have shape (k, 4, 4), but has {shape}")
    count = shape[0]
    matrices = checked_poses(poses, count)
    covariance = None if pose_cov is None else _covariance(pose_cov, count)
    return KnownPoses(matrices, covariance, np.zeros((count, 3)))


def _registered(registration: Registration) -> KnownPoses:
    """With the empirical covariance. A scan that has no pose gets any, and no variance."""
    matrices = registration.poses.copy()
    matrices[registration.unlinked] = np.eye(4)
    arms = np.nan_to_num(registration.centers) - matrices[:, :3, 3]
    pivots = turned(matrices[:, :3, :3].swapaxes(1, 2), arms)
    covariance = np.nan_to_num(registration.cov_empirical)
    return KnownPoses(matrices, covariance, pivots, tuple(registration.unlinked))


def _covariance(pose_cov: Any, count: int) -> Floats:
    covariance = finite_array(pose_cov, "pose_cov")
    whole, each = (STEP * count,) * 2, (count, STEP, STEP)
    if covariance.shape not in (whole, each):
        raise InputError(f"pose_cov must have shape {whole} or {each}, but has {covariance.shape}")
    if covariance.shape == each:
        covariance = dense(block_diagonal(covariance))
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    unequal = np.abs(covariance - covariance.T) > _NEGATIVE_UP_TO * np.outer(deviations, deviations)
    if unequal.any():
        raise InputError(
            f"{entry('pose_cov', np.argwhere(unequal)[0])} differs from its mirror image"
        )
    return covariance


def frame_of(features: Sequence[Feature], poses: Floats) -> Frame:
    """One whose centres, origin and unit come from the points of the shapes."""
    centers = np.zeros((len(poses), 3))
    for scan in range(len(poses)):
        clouds = [feature.clouds[scan] for feature in features if scan in feature.clouds]
        if clouds:
            centers[scan] = np.mean([cloud.frame[CENTROID:] for cloud in clouds], axis=0)
    seen = [(scan, cloud) for feature in features for scan, cloud in feature.clouds.items()]
    centroids = np.array([in_world(poses[scan], cloud.frame[CENTROID:]) for scan, cloud in seen])
    # A single point has no spread, and its cloud's unit means nothing.
    within = np.mean([cloud.unit**2 * cloud.spreads.sum() for _, cloud in seen])
    unit = float(np.sqrt(centroids.var(axis=0).sum() + within))
    return Frame(centers, centroids.mean(axis=0), unit or 1.0)


class ObservedPoses(ObservationGroup):
    """The known poses as observations, turned to the eigenvectors of their covariance.

    Those are uncorrelated. Where the covariance is singular, as for a free datum, some are exact.
    A component with no variance at all is no unknown, and has no row.

    Attributes
    ----------
    variances : those of its rows
    free : (k, 6) the components of the blocks that are unknown
    standardised : (rank, 6 k) what takes the steps to independent errors of unit variance
    """

    def __init__(self, known: KnownPoses, frame: Frame, variance_factor: float) -> None:
        """The covariance is divided by the `variance_factor` of the other observations."""
        assert known.covariance is not None
        from_steps = known.from_steps(frame)
        uncertain = known.covariance.diagonal() != 0
        self.free = known.free(frame)
        # An exact component keeps its row if the pivot's arm ties it to an unknown one.
        rows = uncertain | self.free.ravel()
        deviations = np.sqrt(np.abs(known.covariance.diagonal()) / variance_factor)
        scale = np.where(uncertain, deviations, np.tile(frame.step_units, len(from_steps)))
        correlations = known.covariance / variance_factor / np.outer(scale, scale)
        variances, vectors = _eigensystem(correlations, uncertain, rows)

        self._rows = (vectors.T / scale) @ block_diagonal(from_steps)
        self._observed = frame.values(known.matrices)
        self.count = len(variances)
        self.variances = variances
        random = variances > 0
        self.standardised = self._rows[random] / np.sqrt(variances[random, None])

    def touches(self) -> list[Touch]:
        return [Touch(SCAN, scan) for scan in range(len(self._observed))]

    def linearise(self, values: Values) -> GroupRows:
        """The rows are of the step (s, θ) from the observed poses to these.

        A further turn ω changes θ by (I − K/2 + K²/12) ω, for the cross-product matrix K of θ.
        """
        here = values[SCAN]
        steps = steps_between(self._observed, here)
        K = cross_matrices(steps[:, TURNS])
        J = np.tile(np.eye(STEP), (len(here), 1, 1))
        J[:, TURNS, TURNS] += K @ K / 12 - K / 2
        return GroupRows(-self._rows @ steps.ravel(), self._rows @ block_diagonal(J))

    def magnitudes(self) -> Floats:
        return np.abs(self._rows).sum(axis=1) * (1 + np.abs(self._observed).max())

    def describe(self, row: int) -> str:
        return "the poses"


def _eigensystem(correlations: Floats, uncertain: Flags, rows: Flags) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors of the `uncertain` components, and unit ones for the other `rows`."""
    values, own_vectors = np.linalg.eigh(correlations[np.ix_(uncertain, uncertain)])
    if values.min(initial=0.0) < -_NEGATIVE_UP_TO or correlations[~uncertain].any():
        raise InputError("pose_cov is not positive semidefinite")
    vectors = np.zeros((len(rows), len(values)))
    vectors[uncertain] = own_vectors
    exact = np.eye(len(rows))[:, rows & ~uncertain]
    variances = np.where(values > _EXACT_UP_TO, values, 0.0)
    return np.append(variances, np.zeros(exact.shape[1])), np.hstack([vectors, exact])
