"""Datums over blocks that lie on a manifold, and over auxiliary ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cofactor as cf
from cofactor.engine.joint_model import JointModel
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, SummedGroup, Touch
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.engine.robust.groups import WeightGroups, by_conditions
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.shapes.geometry.blocks import RIGID_MOTIONS, pose_blocks
from cofactor.stochastic import Diagonal
from tests.helpers import close

SIGMA = 1e-4


class Sighted(ObservationGroup):
    """Five targets in the axes of one scan: A (target − origin)."""

    def __init__(self, scan, observed):
        self.count, self.scan, self.observed = 15, scan, observed
        self.cov = Diagonal(np.full(15, SIGMA**2))

    def touches(self):
        return [Touch("target", np.arange(5).repeat(3)), Touch("scan", self.scan, tuple(range(6)))]

    def linearise(self, values):
        pose = values["scan"][self.scan]
        A = pose[:9].reshape(3, 3)
        computed = (values["target"] - pose[9:12]) @ A.T
        jacobian = [np.c_[A, -np.eye(3), np.cross(np.eye(3), p)] for p in computed]
        return GroupRows((self.observed - computed).ravel(), np.vstack(jacobian))

    def magnitudes(self):
        return np.abs(self.observed).ravel()

    def describe(self, row):
        return f"target {row // 3}"


def free_scans(count, datum=None, bias=0.0):
    """Simulated, and started 5 cm off. x is the five targets, and then 15 numbers a scan."""
    rng = np.random.default_rng(count)
    targets, origins = rng.uniform(-10, 10, (5, 3)), rng.uniform(-10, 10, (count, 3))
    axes = Rotation.from_rotvec(rng.normal(size=(count, 3))).as_matrix()
    observed = (targets - origins[:, None]) @ axes.transpose(0, 2, 1)
    observed += rng.normal(0, SIGMA, observed.shape)
    observed[0, 0, 0] += bias
    poses = np.c_[axes.reshape(-1, 9), origins + rng.normal(0, 0.05, origins.shape), 0 * origins]
    parameters = Parameters(
        Blocks("target", targets + rng.normal(0, 0.05, (5, 3)), ("x", "y", "z")),
        pose_blocks("scan", poses, RIGID_MOTIONS),
    )
    equations = ObservationEquations(parameters, list(map(Sighted, range(count), observed)))
    start = parameters.start()
    return cf.Result(Adjustment(JointModel(equations), start).run(datum=datum)), start


# The first scan's origin, and three entries of its axes.
HELD = [24, 25, 26, 16, 17, 20]


@pytest.mark.parametrize("count", [2, 4, 6])
@pytest.mark.parametrize("datum", [None, cf.Datum.inner(range(15)), cf.Datum.hold(HELD)])
def test_a_datum_is_over_the_stored_values_in_the_estimates_and_their_statistics(count, datum):
    result, start = free_scans(count, datum)
    assert (result.defect, result.dof) == (6, 9 * count - 9)
    assert result.iterations < 15
    for axes in result.x[15:].reshape(-1, 15)[:, :9].reshape(-1, 3, 3):
        close(axes @ axes.T, np.eye(3))
    if datum is None:
        close((result.x - start) @ result.null_space, np.zeros(6))
    close(result.to_datum(datum).x, result.x)
    close(result.to_datum(datum).std / SIGMA, result.std / SIGMA)

    # The effect is to first order. Inner constraints turn with the estimate, by 5 cm over 10 m.
    effect = free_scans(count, datum, bias=SIGMA)[0].x - result.x
    close(result.bias_effect([0], SIGMA) / SIGMA, effect / SIGMA, 0.01)


def test_a_datum_that_holds_too_little_names_the_block_that_can_move():
    with pytest.raises(cf.NotDeterminedError, match=r"leaves 3 of the 6 .* (target|scan) \d can"):
        free_scans(2, cf.Datum.hold(HELD[:3]))


class Direct(ObservationGroup):
    count, cov = 3, Diagonal(np.ones(3))

    def touches(self):
        return [Touch("mean")]

    def linearise(self, values):
        return GroupRows(np.array([1.0, 2.0, 6.0]) - values["mean"].item(), np.ones((3, 1)))

    def magnitudes(self):
        return np.ones(3)

    def describe(self, row):
        return f"value {row}"


MEAN = Blocks("mean", np.zeros((1, 1)))


def test_a_defect_in_auxiliary_blocks_alone_is_none_of_the_results():
    parameters = Parameters(MEAN, Blocks("unused", np.zeros((1, 1)), auxiliary=True))
    model = JointModel(ObservationEquations(parameters, [Direct()]))
    result = cf.Result(Adjustment(model, parameters.start()).run())
    assert (result.defect, result.dof) == (0, 2)
    close(result.to_datum(None).x, [3.0])
    close(result.std_apriori**2, [1 / 3])


def test_summed_groups_refuse_robust_weights():
    class Summed(SummedGroup, Direct):
        def normal_equations(self, values):
            return NormalEquations.of_rows(np.ones((9, 1)), np.arange(9) - values["mean"].item())

    model = JointModel(ObservationEquations(Parameters(MEAN), [Direct(), Summed(1, 9, 10.0)]))
    plain = Adjustment(model, np.zeros(1)).run()
    close(plain.x, [(9 + 36) / 12])
    with pytest.raises(ValueError, match="no residuals to weigh"):
        reweighted(lambda *_: plain, True, lambda: WeightGroups(by_conditions()))


def test_all_statistics_follow_a_sum_of_squares_that_a_caller_assigns():
    result = cf.gauss_markov(np.ones((3, 1)), [1.0, 2.0, 6.0])
    result.omega, result.dof = 2.0, 5
    assert result.hypothesis_test([1.0]).statistic == pytest.approx(27 / (2 / 5))
    assert result.to_datum(None).sigma0 == result.sigma0
