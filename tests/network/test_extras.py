"""Extra unknowns, and stations that are not levelled."""

import itertools

import numpy as np
import pytest
import scipy.stats
from scipy.spatial.transform import Rotation

import cofactor as cf
from tests.helpers import assert_rate

POINTS = np.array(
    [[0, 0, 5], [400, 30, 40], [380, 420, -20], [-20, 350, 60], [150, 200, 10], [230, 120, 90.0]]
)
A, B = np.array(list(itertools.permutations(range(6), 2))).T


def sighted(rng, fixed=3, scale=0.0, constant=0.0, shifts=None, group=None):
    """A total station on each point, with these errors."""
    net = cf.Network()
    net.add_points(
        range(6), x=POINTS[:, 0], y=POINTS[:, 1], z=POINTS[:, 2], fixed=np.arange(6) < fixed
    )
    e, n, u = (POINTS[B] - POINTS[A] - (0 if shifts is None else shifts[A])).T
    for kind, value, sigma in (
        ("direction", np.arctan2(e, n), 5e-6),
        ("zenith_angle", np.arctan2(np.hypot(e, n), u), 5e-6),
        ("slope_distance", (1 + scale) * np.sqrt(e * e + n * n + u * u) + constant, 0.001),
    ):
        net.add_observations(kind, A, B, value + rng.normal(0, sigma, 30), sigma=sigma, group=group)
    return net


@pytest.mark.parametrize("apriori", [True, False])
def test_monte_carlo_of_free_weighted_and_fixed_parameters(apriori, rng):
    errors, p_values = [], []
    for _ in range(150):
        shifts = np.zeros((6, 3))
        shifts[4] = rng.normal(0, 0.002, 3)
        net = sighted(rng, scale=2e-5, constant=0.01, shifts=shifts)
        net.add_parameters("scale", value=2e-5)
        net.add_parameters("constant", value=0.01, sigma=0.0)
        net.add_parameters(["centring", "instrument_height"], station=4, sigma=0.002)
        found = net.adjust(apriori=apriori).parameters
        errors.append(
            np.delete(found.value - [2e-5, 0.01, *shifts[4]], 1) / np.delete(found.std, 1)
        )
        p_values.append(found.p_value)
    for column in np.transpose(errors):
        assert scipy.stats.kstest(column, "norm").pvalue > 0.001
    for column in np.transpose(p_values):
        assert scipy.stats.kstest(column, "uniform").pvalue > 0.001
    assert_rate(np.array(p_values)[:, 0] < 0.1, 0.1)


@pytest.mark.parametrize("apriori", [True, False])
def test_a_fixed_parameter_has_the_test_that_it_would_have_if_free(apriori):
    found = []
    for sigma in 0.0, np.inf:
        net = sighted(np.random.default_rng(0), scale=3e-6)
        net.add_parameters("scale", sigma=sigma)
        found.append(net.adjust(apriori=apriori).parameters)
    fixed, free = found
    assert free.statistic == pytest.approx(free.value / free.std)
    assert fixed.statistic == pytest.approx(free.statistic, rel=1e-5)
    assert fixed.p_value == pytest.approx(free.p_value, rel=1e-3)
    assert fixed.p_value < 1e-4


def test_groups_and_set_ups_get_their_own_parameters(rng):
    is_new = A < 2
    net = sighted(rng, constant=0.03 * is_new, group=np.where(is_new, "new prism", "old"))
    net.add_parameters("constant")
    net.add_parameters("constant", "new prism")
    net.add_parameters("instrument_height", sigma=0.001)
    net.add_parameters("instrument_height", station=2, value=0.0, sigma=0.0)
    result = net.adjust()
    found = result.parameters
    assert found.group[:2].tolist() == ["new prism", None]
    np.testing.assert_allclose(found.value[:2], [0.03, 0.0], atol=0.001)
    assert found.station[2:].tolist() == list("012345")
    assert (found.std[2:] == 0).tolist() == [k == 2 for k in range(6)]
    assert result.dof == 90 - 9 - 6 - 2
    assert "constant of 'new prism'" in result.summary()


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"components": True}, {"snoop": 0.001}])
def test_a_free_network_with_weighted_centring_and_a_free_scale(options, rng, backend):
    net = sighted(rng, fixed=0, shifts=rng.normal(0, 0.003, (6, 3)) * [1, 1, 0])
    net.add_parameters("centring", sigma=0.003)
    net.add_parameters("scale")
    result = net.adjust(**options)
    assert (result.defect, result.dof) == (5, 90 - 18 - 6 - 1 + 5)
    assert np.abs(result.coordinates - POINTS).max() < 0.003
    assert np.abs((result.coordinates - POINTS).sum(axis=0)).max() < 1e-9
    assert np.isnan(result.parameters.statistic[-1])


def test_plans_norms_and_bounds_keep_the_priors(rng):
    net = sighted(rng)
    net.add_parameters("centring", sigma=0.001)
    result = net.adjust(apriori=True)
    np.testing.assert_allclose(net.plan().coordinate_std, result.coordinate_std, rtol=1e-3)
    assert np.abs(net.minimise("l1").coordinates - POINTS).max() < 0.003
    bounds = net.bounds(4.0)
    assert ((bounds.lower <= POINTS) & (bounds.upper >= POINTS)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "tilt"}, "none of scale, constant"),
        ({"kind": "scale", "value": 1.00002}, "the factor less 1"),
        ({"kind": "scale", "sigma": -1}, "neither positive nor zero"),
        ({"kind": "scale", "group": "EDM"}, "the scale of 'EDM' has no observation"),
        ({"kind": "scale", "station": "0"}, "belongs to a group"),
        ({"kind": ["scale", "scale"]}, "already declared"),
        ({"kind": "centring", "station": "Z"}, "at 'Z' has no observation"),
        ({"kind": "refraction"}, "needs the curved Earth"),
    ],
)
def test_a_faulty_parameter_is_named(arguments, message, rng):
    def adjust():
        net = sighted(rng)
        net.add_parameters(**arguments)
        net.adjust()

    with pytest.raises(cf.InputError, match=message):
        adjust()


def test_parameters_that_nothing_tells_apart_are_named(rng):
    net = sighted(rng)
    net.add_observations("distance", 0, 1, 401.12, sigma=0.001, group="tape")
    net.add_parameters(["scale", "constant"], "tape")
    with pytest.raises(cf.NotDeterminedError, match="the scale of 'tape' and the constant of"):
        net.adjust()


class Tunnel:
    """Stations at any rotation, each of which sees eight targets and shares four with the next."""

    def __init__(self, rng, stations=6, levelled=False):
        along = np.arange(4 * stations + 4) // 4 * 10.0
        self.targets = np.c_[along, np.zeros((len(along), 2))] + rng.uniform(-4, 4, (len(along), 3))
        self.stations = np.c_[10.0 * np.arange(stations) + 5, rng.uniform(-1, 1, (stations, 2))]
        turns = Rotation.random(stations, rng.integers(1 << 30))
        if levelled:
            turns = Rotation.from_rotvec(np.outer(rng.uniform(-3, 3, stations), [0, 0, 1]))
        self.rotations = turns.as_matrix()
        self.a = np.repeat(np.arange(stations), 8)
        self.b = 4 * self.a + np.tile(np.arange(8), stations)
        sights = self.targets[self.b] - self.stations[self.a]
        self.seen = np.einsum("nji,nj->ni", self.rotations[self.a], sights)
        self.seen += rng.normal(0, 1e-4, sights.shape)
        self.names = [f"S{k}" for k in self.a]

    def network(self, known, axes="en", earth=None):
        net = cf.Network(axes, earth=earth)
        is_known = np.isin(np.arange(len(self.targets)), known)
        x, y, z = np.where(is_known, self.targets.T, np.nan)[
            [0, 1, 2] if axes == "en" else [1, 0, 2]
        ]
        net.add_points(range(len(x)), x=x, y=y, z=z, fixed=is_known)
        net.add_points(sorted(set(self.names)))
        return net

    def add_polar(self, net, ranges=True):
        x, y, z = self.seen.T
        ends = self.names, self.b
        options = {"sigma": 2e-5, "levelled": False}
        net.add_observations("direction", *ends, -np.arctan2(y, x), **options)
        net.add_observations("zenith_angle", *ends, np.arctan2(np.hypot(x, y), z), **options)
        if ranges:
            net.add_observations(
                "slope_distance", *ends, np.linalg.norm(self.seen, axis=1), sigma=1e-4
            )

    def assert_found(self, result, order=(0, 1, 2)):
        found = result.coordinates[result.index(range(len(self.targets)))][:, order]
        np.testing.assert_allclose(found, self.targets, atol=0.005)
        np.testing.assert_allclose(result.poses.rotation[:, order], self.rotations, atol=3e-4)


@pytest.mark.parametrize("axes", ["en", "ne"])
@pytest.mark.parametrize("known", [[0, 1, 2], [0, 13, 27]], ids=["at one end", "far apart"])
@pytest.mark.parametrize("form", ["Cartesian", "levelled", "polar"])
def test_scans_start_from_nothing_at_any_rotation(form, known, axes, rng):
    tunnel = Tunnel(rng, levelled=form == "levelled")
    for earth in None, cf.Earth():
        net = tunnel.network(known, axes, earth)
        if form == "polar":
            tunnel.add_polar(net)
        else:
            net.add_targets(
                tunnel.names, tunnel.b, tunnel.seen, sigma=1e-4, levelled=form == "levelled"
            )
        result = net.adjust()
        tunnel.assert_found(result, (0, 1, 2) if axes == "en" else (1, 0, 2))
        assert result.dof == 144 - 75 - 6 * (4 if form == "levelled" else 6)
        assert result.poses.levelled.all() == (form == "levelled")


def test_angles_alone_resect_the_stations(rng):
    tunnel = Tunnel(rng)
    net = tunnel.network(np.setdiff1d(range(28), [5, 14]))
    tunnel.add_polar(net, ranges=False)
    tunnel.assert_found(net.adjust())


@pytest.mark.parametrize(("levelled", "defect"), [(False, 6), (True, 4)])
@pytest.mark.parametrize("earth", [None, cf.Earth()], ids=["flat", "curved"])
def test_scans_with_no_coordinates_are_a_free_network(levelled, defect, earth, rng):
    tunnel = Tunnel(rng, levelled=levelled)
    net = tunnel.network([], earth=earth)
    net.add_targets(tunnel.names, tunnel.b, tunnel.seen, sigma=1e-4, levelled=levelled)
    result = net.adjust()
    assert result.defect == defect
    ends = result.coordinates[result.index([0, 27])]
    length = np.linalg.norm(tunnel.targets[27] - tunnel.targets[0])
    assert np.linalg.norm(ends[1] - ends[0]) == pytest.approx(length, abs=0.001)


def test_monte_carlo_of_a_pose(rng):
    tunnel = Tunnel(rng, stations=1)
    exact = (tunnel.targets - tunnel.stations) @ tunnel.rotations[0]
    errors = []
    for _ in range(200):
        net = tunnel.network(range(8))
        net.add_targets("S0", range(8), exact + rng.normal(0, 1e-3, (8, 3)), sigma=1e-3)
        poses = net.adjust(apriori=True).poses
        miss = Rotation.from_matrix(poses.rotation[0] @ tunnel.rotations[0].T).as_rotvec()
        errors.append(miss / poses.std[0])
    for column in np.transpose(errors):
        assert scipy.stats.kstest(column, "norm").pvalue > 0.001


def test_a_swapped_target_is_a_blunder_and_two_targets_fix_no_pose(rng):
    tunnel = Tunnel(rng)
    tunnel.b[9] = 20
    net = tunnel.network([0, 1, 2, 3, 20, 24, 25, 26])
    net.add_targets(tunnel.names, tunnel.b, tunnel.seen, sigma=1e-4)
    with pytest.warns(cf.ExclusionWarning, match="from 'S1' to '20'"):
        tunnel.assert_found(net.adjust(exclude=True))

    net = cf.Network()
    net.add_points(list("SAB"), x=[0, 10, 20], y=0, z=0, fixed=True)
    net.add_targets("S", ["A", "B"], [[0, 10, 0], [0, 20, 0]], sigma=1e-3)
    with pytest.raises(cf.NotDeterminedError, match="instrument's rotation at point 'S'"):
        net.adjust()
