"""What the matches of two scans say about their relative pose, as a few rows of unit weight.

The unknown is the motion ξ = (τ, ω) of the second scan, in the axes of the first, from where the
matches were measured. The normal equations N ξ = b of the matches overstate what is known of it:
noisy normals seem to face every way, so N is regular even along a corridor. The two scans' normals
have independent errors, so their differences show that false part E of N. In the directions with

    E v = ρ N v,        vᵀ N v = 1,

the share ρ is noise. The misfits then respond to a motion by only 1 − ρ of what N foresees, so the
weight is (1 − ρ)². A direction that is mostly noise is *open*, and gets no row at all.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.observation_groups import SummedGroup, Touch, Values
from cofactor.linalg.dense.packed import packed_places, unpack
from cofactor.registration.poses import (
    SCAN,
    SHIFTS,
    STEP,
    TURNS,
    cross_matrices,
    point_jacobians,
    pose_values,
    positions,
    rotations,
)

# Twice the number for a shape: six unknowns need more of them for a steady covariance.
PATCHES = 16

_OPEN_FROM = 0.5  # of ρ. Noise alone gives about 1, and a surface that faces that way 0.01 to 0.3.
# So many matches that face a direction squarely count as noise too. Stray ones at edges do as much,
# and points without errors would otherwise leave E and N both zero.
_STRAY_MATCHES = 3.0
# An open direction is itself found with an error, so the rows of several pairs seem to determine it
# a little: as much as the noise of some 50 matches would. A stay of ten times that outweighs them.
_STAY_MATCHES = 500.0
_LEAST_STAY = 1e-6  # of N
# Of I − Nₖ. What one patch alone determines shows no scatter, and keeps its formal variance.
_LEAST_REDUNDANCY = 1e-3


class Sums(NamedTuple):
    """The packed triangles of `sum_matches`, and the number of matches behind them."""

    by_patch: Floats
    noise: Floats
    moments: Floats
    inliers: int


class PairRows(NamedTuple):
    """Rows A ξ ≈ l of unit weight, for the r directions that the surfaces determine.

    Attributes
    ----------
    stays : (6 − r, 6) weak rows with l = 0, which keep the open directions where they are
    patch_N, patch_b : the normal equations of each patch, in unknowns for which their sum has N = I
    """

    A: Floats
    l: Floats
    stays: Floats
    patch_N: Floats
    patch_b: Floats

    def empirical_cov(self, factor: float) -> Floats:
        """(r, r) that of l, from the scatter between the patches, and nowhere less than I.

        It is Σ δₖ δₖᵀ with δₖ = (I − Nₖ)^(−1/2) bₖ at the pair's own solution, as for a shape (Bell
        and McCaffrey 2002). `factor` allows for robust weights, and for samples in several pairs.
        """
        b = self.patch_b - self.patch_N @ self.patch_b.sum(axis=0)
        leverages, axes = np.linalg.eigh(self.patch_N)
        redundancy = np.where(1 - leverages > _LEAST_REDUNDANCY, 1 - leverages, np.inf)
        along = np.einsum("kij,ki->kj", axes, b) / np.sqrt(redundancy)
        moves = np.einsum("kij,kj->ki", axes, along)
        values, vectors = np.linalg.eigh(factor * moves.T @ moves)
        return (vectors * np.maximum(values, 1.0)) @ vectors.T


def pair_rows(sums: Sums, is_rough: bool) -> PairRows:
    """The rows of these sums. While the poses are rough, open directions are held firmly."""
    by_patch = sums.by_patch[:, packed_places(STEP + 1)].reshape(-1, STEP + 1, STEP + 1)
    patch_N, patch_b = by_patch[:, :STEP, :STEP], by_patch[:, :STEP, STEP]
    noise = unpack(sums.noise, STEP)
    stray = _STRAY_MATCHES / sums.inliers * squared_moves(unpack(sums.moments, 4))

    whitening = np.linalg.inv(np.linalg.cholesky(patch_N.sum(axis=0) + stray))
    shares, vectors = np.linalg.eigh(whitening @ (noise + stray) @ whitening.T)
    directions = whitening.T @ vectors
    coordinates = np.linalg.inv(directions)  # of a motion, along those directions
    is_open = shares > _OPEN_FROM

    V = directions[:, ~is_open]
    trust = 1 - shares[~is_open, None]
    l = patch_b.sum(axis=0) @ V
    stays = coordinates[is_open]
    if not is_rough:
        true_noise = np.einsum("ij,ik,kj->j", directions, noise, directions)[is_open]
        weights = min(_STAY_MATCHES / sums.inliers, 1.0) * true_noise + _LEAST_STAY
        stays = np.sqrt(weights)[:, None] * stays
    return PairRows(
        trust * coordinates[~is_open], trust[:, 0] * l, stays, V.T @ patch_N @ V, patch_b @ V
    )


def squared_moves(moments: Floats) -> Floats:
    """P with ξᵀ P ξ = Σ w |τ + ω × m|², from the moments Σ w (m, 1) (m, 1)ᵀ of the places m."""
    second, first, total = moments[:3, :3], moments[3, :3], moments[3, 3]
    P = np.empty((STEP, STEP))
    P[SHIFTS, SHIFTS] = total * np.eye(3)
    P[TURNS, SHIFTS] = cross_matrices(first)
    P[SHIFTS, TURNS] = P[TURNS, SHIFTS].T
    P[TURNS, TURNS] = np.trace(second) * np.eye(3) - second
    return P


def relative_pose(first: Floats, second: Floats) -> Floats:
    """(12,) the pose of the second scan in the axes of the first."""
    R = rotations(first)
    return pose_values(R.T @ rotations(second), (positions(second) - positions(first)) @ R)


def motion_between(before: Floats, after: Floats) -> Floats:
    """ξ from one relative pose to another. Its ω has the length of the sine of the angle."""
    D = rotations(after) @ rotations(before).T
    turn = np.array([D[2, 1] - D[1, 2], D[0, 2] - D[2, 0], D[1, 0] - D[0, 1]]) / 2
    return np.concatenate([positions(after) - D @ positions(before), turn])


def motion_jacobian(first: Floats, second: Floats, motion: Floats) -> Floats:
    """(6, 12) the derivative of ξ by the steps of the two scans, for a small ω."""
    R = rotations(first)
    arm = R @ motion[SHIFTS]
    moves = point_jacobians(np.array([arm, arm + positions(first) - positions(second)]))
    J = np.zeros((STEP, 2, STEP))
    J[SHIFTS, 0], J[SHIFTS, 1] = -R.T @ moves[0], R.T @ moves[1]
    J[TURNS, 0, TURNS], J[TURNS, 1, TURNS] = -R.T, R.T
    return J.reshape(STEP, 2 * STEP)


class PairGroup(SummedGroup):
    """The matches of two scans, measured at the relative pose `pose`, as a group of observations.

    Their weights are scaled to their own misfits, so each spare match adds 1 to Ω.
    """

    def __init__(
        self, scans: tuple[int, int], pose: Floats, rows: PairRows, count: int, name: str
    ) -> None:
        A = np.vstack([rows.A, rows.stays])
        super().__init__(2 * STEP, count, float(np.linalg.norm(A)))
        self.scans = scans
        self.rows = rows
        self._pose = pose
        self._A = A
        self._l = np.append(rows.l, np.zeros(len(rows.stays)))
        self._matches = count
        self._name = name

    def touches(self) -> list[Touch]:
        return [Touch(SCAN, scan) for scan in self.scans]

    def equations(self, poses: Floats) -> tuple[Floats, Floats]:
        """A and l of the six rows, with the stays last, by the steps of the two scans."""
        first, second = poses[self.scans[0]], poses[self.scans[1]]
        motion = motion_between(self._pose, relative_pose(first, second))
        return self._A @ motion_jacobian(first, second, motion), self._l - self._A @ motion

    def normal_equations(self, values: Values) -> NormalEquations:
        A, l = self.equations(values[SCAN])
        omega = float(l @ l) + self._matches - STEP
        return NormalEquations.of_sums(A.T @ A, l @ A, omega, self._matches)

    def describe(self, row: int) -> str:
        return self._name
