"""A new type of observation with an unknown of its own, written without touching the package."""

import numpy as np
import pytest
import scipy.optimize

import cofactor as cf
from cofactor.engine.joint_model import JointModel
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.network.model.equations import NetworkEquations
from cofactor.stochastic import Diagonal
from tests.helpers import close

SIGMA_DIRECTION, SIGMA_DISTANCE, SCALE = 1e-5, 0.002, 1 + 80e-6


class ScaledDistances(ObservationGroup):
    """Horizontal distances from an instrument whose scale is not known."""

    def __init__(self, station, target, observed):
        self.count = len(observed)
        self.station, self.target, self.observed = station, target, observed

    def touches(self):
        ends = (Touch("point", end, components=(0, 1)) for end in (self.station, self.target))
        return [*ends, Touch("scale")]

    def linearise(self, values):
        points, scale = values["point"], values["scale"].item()
        sights = (points[self.target] - points[self.station])[:, :2]
        lengths = np.linalg.norm(sights, axis=1)
        by_target = scale * sights / lengths[:, None]
        return GroupRows(self.observed - scale * lengths, np.c_[-by_target, by_target, lengths])

    def magnitudes(self):
        return self.observed

    def describe(self, row):
        return f"scaled distance {row}"


class Survey:
    """Simulated: seven points that all see one another, with the package's own directions."""

    def __init__(self, rng, fixed):
        self.truth, self.fixed = rng.uniform(0, 1000, (7, 2)), np.arange(7) < fixed
        self.station, self.target = np.nonzero(~np.eye(7, dtype=bool))
        self.given = self.truth + ~self.fixed[:, None] * rng.normal(0, 2, (7, 2))
        self.sigma = np.repeat([SIGMA_DIRECTION, SIGMA_DISTANCE], 42)
        exact = self.computed(self.truth, rng.uniform(0, 6, 7), SCALE)
        self.observed = exact + rng.normal(0, self.sigma)

    def computed(self, points, orientations, scale):
        dx, dy = (points[self.target] - points[self.station]).T
        return np.r_[np.arctan2(dy, dx) - orientations[self.station], scale * np.hypot(dx, dy)]

    def adjustment(self):
        network = cf.Network("en", clockwise=False)
        network.add_points(range(7), x=self.given[:, 0], y=self.given[:, 1], fixed=self.fixed)
        directions, distances = np.split(self.observed, 2)
        ends = self.station, self.target
        network.add_observations("direction", *ends, directions, sigma=SIGMA_DIRECTION)
        data = network._builder.survey()
        unknown = ~self.fixed[:, None] & [True, True, False]
        own = NetworkEquations(data, data.rows, data.points.coordinates, unknown)

        parameters = Parameters(*own.parameters.kinds, Blocks("scale", np.ones((1, 1))))
        groups = [*own.groups, ScaledDistances(*ends, distances)]
        model = JointModel(ObservationEquations(parameters, groups), Diagonal(self.sigma**2))
        return Adjustment(model, np.append(own.start(), 1.0))

    def misclosures(self, x):
        points = self.given.copy()
        points[~self.fixed] = x[:-8].reshape(-1, 2)
        l = self.observed - self.computed(points, x[-8:-1], x[-1])
        l[:42] = np.angle(np.exp(1j * l[:42]))
        return l / self.sigma


@pytest.mark.usefixtures("backend")
def test_distances_with_a_common_scale_join_a_networks_directions(rng):
    survey = Survey(rng, fixed=2)
    result = cf.Result(survey.adjustment().run())

    start = result.x + 20 * result.std
    peer = scipy.optimize.least_squares(
        survey.misclosures, start, "3-point", x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=None
    )
    Q = np.linalg.inv(peer.jac.T @ peer.jac)
    assert (np.abs(result.x - peer.x) < 1e-4 * result.std).all()
    # The peer's Jacobian is numerical, and good to about seven digits.
    np.testing.assert_allclose(result.std_apriori, np.sqrt(Q.diagonal()), rtol=1e-6)
    close(result.redundancy, 1 - np.einsum("ij,jk,ik->i", peer.jac, Q, peer.jac), 1e-6)
    close(result.omega, 2 * peer.cost, 1e-8)
    assert result.dof == 84 - 18

    assert abs(result.x[-1] - SCALE) < 3 * result.std[-1]
    assert not result.hypothesis_test(np.eye(18)[-1], 1.0).passed


def test_the_new_unknown_takes_the_scale_from_a_free_networks_observations(rng):
    adjustment = Survey(rng, fixed=0).adjustment()
    assert adjustment.null_space().shape[1] == 4  # two shifts, a turn, and the scale
    result = cf.Result(adjustment.run(datum=cf.Datum.inner(range(14))))
    assert result.dof == 84 - 22 + 4
    assert not result.is_estimable(np.eye(22)[-1])


def test_messages_name_the_new_unknown(rng):
    survey = Survey(rng, fixed=2)
    survey.given = survey.truth
    survey.observed[42:] *= 1.5
    with pytest.raises(cf.NotConvergedError, match="the scale still moves most") as caught:
        survey.adjustment().run(max_iterations=1)
    assert caught.value.unknowns == (17,)
