"""A cylinder adjusted together with the pose of a scan, written without touching the package.

Two simulated scans see opposite sides of a pipe. The first defines the coordinates. The second is
tied to them by three targets and by the pipe itself.
"""

import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation

import cofactor as cf
from cofactor.arrays import flat
from cofactor.engine.joint_model import JointModel
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, SummedGroup, Touch
from cofactor.engine.parameters import Parameters
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.geometry.blocks import RIGID_MOTIONS, pose_blocks
from cofactor.shapes.geometry.pose import ORIGIN, SIZES
from cofactor.stochastic import Diagonal
from tests.helpers import close

CYLINDER = model_of("cylinder", 3)
SIGMA_POINT, SIGMA_TARGET, RADIUS = 0.002, 0.005, 0.4


def axes_and_origin(pose):
    return pose[:ORIGIN].reshape(3, 3), pose[ORIGIN:SIZES]


def cross_matrix(v):
    return np.cross(np.eye(3), v)


class PointsOnCylinder(SummedGroup):
    """One scan's points, which the cylinder's own fused pass reduces to normal equations."""

    def __init__(self, points, scan):
        super().__init__(11, len(points), np.linalg.norm(points) / SIGMA_POINT)
        self.points, self.scan = points, scan

    def touches(self):
        return [
            Touch("cylinder", components=tuple(CYLINDER.free)),
            Touch("scan", self.scan, tuple(RIGID_MOTIONS)),
        ]

    def normal_equations(self, values):
        shape = values["cylinder"][0].copy()
        A, origin = axes_and_origin(values["scan"][self.scan])
        frame = np.r_[A.T.ravel(), -A @ origin]  # takes the scan's points to the world
        sigma = flat(np.full(len(self.points), SIGMA_POINT))
        sums = CYLINDER.kernels.passes.isotropic(flat(self.points), sigma, frame, shape)
        own = NormalEquations.of_packed(sums, 5, len(self.points))

        # To move the scan is to move the cylinder the other way.
        B, foot = axes_and_origin(shape)
        shift = -B @ np.c_[A.T, -cross_matrix(foot - origin) @ A.T]
        turn = -B @ np.c_[np.zeros((3, 3)), A.T]
        turn[1] -= (
            shape[SIZES] * shift[0]
        )  # a shift along the tangent moves the axis as a turn does
        return own.substituted(np.c_[np.eye(5), np.vstack([shift[2], turn, np.zeros(6)])])

    def describe(self, row):
        return f"the points of scan {self.scan}"


class Targets(ObservationGroup):
    """Points of the second scan whose coordinates in the world were observed."""

    def __init__(self, in_scan, in_world):
        self.count, self.in_scan, self.in_world = in_scan.size, in_scan, in_world
        self.cov = Diagonal(np.full(self.count, SIGMA_TARGET**2))

    def touches(self):
        return [Touch("scan", 1, tuple(RIGID_MOTIONS))]

    def linearise(self, values):
        A, origin = axes_and_origin(values["scan"][1])
        jacobian = [A.T @ np.c_[np.eye(3), -cross_matrix(p)] for p in self.in_scan]
        return GroupRows((self.in_world - origin - self.in_scan @ A).ravel(), np.vstack(jacobian))

    def magnitudes(self):
        return np.abs(self.in_world).ravel()

    def describe(self, row):
        return f"target {row // 3}"


class Scene:
    def __init__(self, rng):
        self.rotation, self.origin = Rotation.from_rotvec([0.3, -0.2, 2.9]), np.array([5, 1, 0.5])
        self.scans = [self.side(rng, 0.0), self.into_scan(self.side(rng, 2.5))]
        targets = rng.uniform(-3, 3, (3, 3))
        self.targets = self.into_scan(targets), targets + rng.normal(0, SIGMA_TARGET, (3, 3))

    def side(self, rng, start):
        angle, z = start + rng.uniform(0, 3, 400), rng.uniform(-1, 1, 400)
        points = np.c_[RADIUS * np.cos(angle), RADIUS * np.sin(angle), z]
        return points + rng.normal(0, SIGMA_POINT, points.shape)

    def into_scan(self, points):
        return self.rotation.inv().apply(points - self.origin)

    def adjustment(self, groups=(), first_held=True, **options):
        """From a cylinder that is 25 % too wide, and a pose that is 1.4° and 9 cm off."""
        cylinder = np.r_[0, 1, 0, 0, 0, 1, 1, 0, 0, 0.45, 0.05, 0, 1 / 0.5, 0, 0]
        turned = Rotation.from_rotvec([0.01, 0.01, -0.02]) * self.rotation
        poses = np.zeros((2, 15))
        poses[0, :ORIGIN] = np.eye(3).ravel()
        poses[1, :SIZES] = np.r_[turned.as_matrix().T.ravel(), self.origin + 0.05]
        scans = pose_blocks("scan", poses, RIGID_MOTIONS)
        if first_held:
            scans.free[0] = False
        parameters = Parameters(pose_blocks("cylinder", cylinder[None], CYLINDER.free), scans)
        groups = [*groups, *map(PointsOnCylinder, self.scans, range(2))]
        model = JointModel(ObservationEquations(parameters, groups))
        return Adjustment(model, parameters.start(), **options)

    def peer(self, radius=None):
        """Every point as a row, in other unknowns: a rotation vector, and the axis's slopes."""

        def misclosures(x):
            rotation, origin = Rotation.from_rotvec(x[:3]), x[3:6]
            axis = np.r_[x[8:10], 1] / np.linalg.norm(np.r_[x[8:10], 1])
            points = np.r_[self.scans[0], rotation.apply(self.scans[1]) + origin] - np.r_[x[6:8], 0]
            off = np.linalg.norm(np.cross(points, axis), axis=1) - (radius or x[10])
            gaps = self.targets[1] - rotation.apply(self.targets[0]) - origin
            return np.r_[gaps.ravel() / SIGMA_TARGET, off / SIGMA_POINT]

        start = np.r_[self.rotation.as_rotvec(), self.origin, np.zeros(4), RADIUS]
        start = start[:-1] if radius else start
        found = scipy.optimize.least_squares(misclosures, start, "3-point", xtol=1e-15, ftol=1e-15)
        found.Q = np.linalg.inv(found.jac.T @ found.jac)
        return found


def in_the_peers_terms(x):
    """The rotation vector and the origin of the second scan, and the radius."""
    A, origin = axes_and_origin(x[30:])
    return np.r_[Rotation.from_matrix(A.T).as_rotvec(), origin, 1 / x[SIZES]]


@pytest.mark.usefixtures("backend")
def test_a_cylinder_and_a_scans_pose_agree_with_a_dense_adjustment_of_every_point(rng):
    scene = Scene(rng)
    result = cf.Result(scene.adjustment([Targets(*scene.targets)]).run())
    ours, peer, chosen = result.propagate(in_the_peers_terms), scene.peer(), [*range(6), 10]

    assert (np.abs(ours.x - peer.x[chosen]) < 1e-3 * ours.std).all()
    # The pass takes its derivatives at the adjusted points and the peer at the observed ones. They
    # differ by σ / r = 0.5 % in a point, which averages out over 800 of them.
    np.testing.assert_allclose(ours.std_apriori**2, peer.Q.diagonal()[chosen], rtol=1e-3)
    close(result.omega, 2 * peer.cost, 1e-8)
    assert result.dof == 809 - 11

    targets = peer.jac[:9]
    close(result.residuals, -SIGMA_TARGET * peer.fun[:9], 1e-3 * SIGMA_TARGET)
    close(result.redundancy, 1 - np.einsum("ij,jk,ik->i", targets, peer.Q, targets), 1e-3)
    A = axes_and_origin(result.x[30:])[0]
    close(A @ A.T, np.eye(3), 1e-14)
    assert not result.std[15:30].any()


def test_a_constraint_on_a_block_that_lies_on_a_manifold(rng):
    scene = Scene(rng)
    known = cf.Constraint(lambda x: 1 / x[SIZES], RADIUS)
    result = cf.Result(scene.adjustment([Targets(*scene.targets)], constraints=known).run())
    ours, peer = result.propagate(in_the_peers_terms), scene.peer(RADIUS)
    assert (np.abs(ours.x[:6] - peer.x[:6]) < 1e-3 * ours.std[:6]).all()
    close(ours.x[6], RADIUS, 1e-12)
    assert (result.dof, result.multipliers.shape) == (809 - 10, (1,))


@pytest.mark.parametrize(("first_held", "defect"), [(True, 2), (False, 8)])
def test_without_targets_the_scan_can_slide_and_spin_but_the_radius_stands(rng, first_held, defect):
    scene = Scene(rng)
    result = cf.Result(scene.adjustment(first_held=first_held).run())
    assert (result.defect, result.dof) == (defect, 800 - 9)
    assert result.is_estimable(np.eye(45)[SIZES])

    # Each scan may now place the cylinder for itself, so only the radius is shared.
    def misclosures(x):
        axes = [np.r_[slopes, 1] / np.linalg.norm(np.r_[slopes, 1]) for slopes in (x[2:4], x[6:8])]
        sides = scene.scans[0], scene.rotation.apply(scene.scans[1]) + scene.origin
        offsets = sides[0] - np.r_[x[:2], 0], sides[1] - np.r_[x[4:6], 0]
        radii = np.linalg.norm(np.vstack(list(map(np.cross, offsets, axes))), axis=1)
        return (radii - x[8]) / SIGMA_POINT

    start = np.r_[np.zeros(8), RADIUS]
    peer = scipy.optimize.least_squares(misclosures, start, "3-point", xtol=1e-15, ftol=1e-15)
    radius = result.propagate(lambda x: 1 / x[SIZES])
    assert abs(radius.x[0] - peer.x[8]) < 1e-3 * radius.std[0]
    variance = np.linalg.inv(peer.jac.T @ peer.jac)[8, 8]
    np.testing.assert_allclose(radius.std_apriori**2, variance, rtol=1e-3)  # as above
