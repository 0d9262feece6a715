"""The observation equations and the statistics, against dense formulas and Monte Carlo."""

import itertools
import pickle

import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from tests.helpers import assert_rate, close, random_covariance

SIGHTS = [
    "height_difference",
    "distance",
    "slope_distance",
    "direction",
    "angle",
    "azimuth",
    "zenith_angle",
]
COMPASS = {"e": (1, 0), "n": (0, 1), "w": (-1, 0), "s": (0, -1)}


def measured(kind, P, a, b, c, rise, zero, axes="en", clockwise=True):
    """The textbook value of one observation."""

    def azimuth(to):
        east, north = (P[to] - P[a])[:2] @ np.array([COMPASS[axis] for axis in axes])
        return np.arctan2(east, north) * (1 if clockwise else -1)

    flat, up = np.hypot(*(P[b] - P[a])[:2]), P[b, 2] - P[a, 2] + rise
    return {
        "height_difference": up,
        "distance": flat,
        "slope_distance": np.hypot(flat, up),
        "direction": azimuth(b) - zero[a],
        "angle": azimuth(b) - azimuth(c),
        "azimuth": azimuth(b),
        "zenith_angle": np.arctan2(flat, up),
    }[kind]


def derivative(function, x, step=1e-4):
    def difference(e):
        return np.angle(np.exp(1j * (function(x + step * e) - function(x - step * e)))) / (2 * step)

    return np.array([difference(e) for e in np.eye(len(x))]).T


class Mixed:
    """Six points with every kind of observation. The first two are fixed."""

    def __init__(self, rng, axes="en", clockwise=True):
        self.frame = axes, clockwise
        self.P, self.zero = rng.uniform(0, 1, (6, 3)) * [300, 300, 40], rng.uniform(0, 6, 6)
        self.sights = [
            (kind, a, b, next(c for c in range(6) if c not in (a, b)), rng.uniform(-1, 1))
            for a, b in itertools.permutations(range(6), 2)
            for kind in SIGHTS
            if kind == "direction" or rng.random() < 0.3
        ]
        self.truth = np.r_[self.P[2:].ravel(), self.zero]
        self.sigma = np.array([2e-3 if s[0] in SIGHTS[:3] else 2e-5 for s in self.sights])

    def __call__(self, x):
        P = np.vstack([self.P[:2], x[:12].reshape(4, 3)])
        return np.array([measured(k, P, *rest, x[12:], *self.frame) for k, *rest in self.sights])

    def network(self, values, shift=0.0, off=0.3, **precision):
        net = cf.Network(self.frame[0], clockwise=self.frame[1])
        given = self.P + shift + np.where(np.arange(6) > 1, off, 0)[:, None]
        net.add_points(
            range(6), x=given[:, 0], y=given[:, 1], z=given[:, 2], fixed=np.arange(6) < 2
        )
        kind, a, b, c, rise = zip(*self.sights, strict=True)
        back = [point if k == "angle" else None for k, point in zip(kind, c, strict=True)]
        heights = {"instrument_height": 1.5, "target_height": 1.5 + np.array(rise)}
        net.add_observations(kind, a, b, values, backsight=back, **heights, **precision)
        return net


@pytest.mark.parametrize("axes", ["en", "ne", "sw", "ws", "es", "se", "nw", "wn"])
@pytest.mark.parametrize("clockwise", [True, False])
def test_every_kind_against_the_textbook(rng, axes, clockwise):
    model = Mixed(rng, axes, clockwise)
    n = len(model.sigma)
    Q = np.eye(n)
    Q[5:17, 5:17] = random_covariance(rng, 12)
    Q *= np.outer(model.sigma, model.sigma)
    l = model(model.truth) + np.linalg.cholesky(Q) @ rng.normal(size=n)
    result = model.network(l, cov=Q, off=0.3 if clockwise else np.nan).adjust()

    x, W = model.truth, np.linalg.inv(Q)
    for _ in range(4):
        A = derivative(model, x)
        Qx = np.linalg.inv(A.T @ W @ A)
        x = x + Qx @ A.T @ W @ (l - model(x))
    v, Qv = model(x) - l, Q - A @ Qx @ A.T
    close(result.coordinates[2:], x[:12].reshape(4, 3), 1e-10)
    close(np.exp(1j * result.orientations.azimuth).real, np.cos(x[12:]))
    close(result.residuals / model.sigma, v / model.sigma, 1e-7)
    assert (result.dof, result.omega) == (n - 18, pytest.approx(v @ W @ v))
    close(result.std_apriori / np.sqrt(Qx.diagonal()), np.ones(18), 1e-6)
    close(result.redundancy, (Qv @ W).diagonal(), 1e-6)
    spread = np.sqrt((W @ Qv @ W).diagonal())
    close(result.outlier_test().statistics, W @ v / spread, 1e-7)
    # Baarda's δ₀ for α = 0.001 and a power of 0.8, to four decimals.
    close(result.reliability().detectable_bias * spread, np.full(n, 4.1321), 2e-5)

    C = 1e6 * result.sigma0**2 * Qx
    close(1e6 * result.covariances(["3"])[0], C[3:6, 3:6], 1e-7)
    difference = np.eye(18)[9:11] - np.eye(18)[:2]
    relative = result.relative_ellipses([("2", "5")])
    values, vectors = np.linalg.eigh(difference @ C @ difference.T)
    close(1e3 * relative.semi_axes[0], np.sqrt(values[::-1]), 1e-7)
    assert abs(relative.axes[0, 0] @ vectors[:, 1]) == pytest.approx(1)


def test_far_from_the_origin(rng):
    model, shift = Mixed(rng), np.array([650_000, 5_240_000, 0])
    l = model(model.truth) + rng.normal(0, model.sigma)
    near, far = (model.network(l, s, np.nan, sigma=model.sigma).adjust() for s in (0.0, shift))
    np.testing.assert_allclose(far.coordinates - shift, near.coordinates, atol=1e-8, rtol=0)
    np.testing.assert_allclose(far.coordinate_std, near.coordinate_std, rtol=1e-7)


def test_ppm_and_centring_against_propagation(rng):
    model = Mixed(rng)
    l, kinds = model(model.truth), [sight[0] for sight in model.sights]
    ppm = 3.0 * np.isin(kinds, ["distance", "slope_distance"])
    net = model.network(l, sigma=model.sigma, ppm=ppm, station_centring=1e-3, target_centring=2e-3)
    expected = (model.sigma + 1e-6 * ppm * np.abs(l)) ** 2
    for k, (kind, a, *rest) in enumerate(model.sights):

        def value(P, kind=kind, a=a, rest=rest):
            return np.array([measured(kind, P.reshape(6, 3), a, *rest, model.zero)])

        rates = np.square(derivative(value, model.P.ravel()).reshape(6, 3)[:, :2]).sum(axis=1)
        expected[k] += rates @ np.where(np.arange(6) == a, 1e-6, 4e-6)
    np.testing.assert_allclose(net.adjust().observations.sigma, np.sqrt(expected), rtol=1e-7)


def test_monte_carlo(rng):
    model, inside, passed, flagged = Mixed(rng), [], [], []
    for _ in range(300):
        l = model(model.truth) + rng.normal(0, model.sigma)
        result = model.network(l, sigma=model.sigma).adjust()
        ellipse = result.ellipses(["4"], 0.8)
        offset = ellipse.axes[0] @ (model.P[4, :2] - ellipse.center[0]) / ellipse.semi_axes[0]
        inside.append(offset @ offset <= 1)
        passed.append(result.global_test(0.2).passed)
        flagged.append(result.outlier_test(0.2, statistic="tau").rejected[7])
    for hits, rate in (inside, 0.8), (passed, 0.8), (flagged, 0.2):
        assert_rate(hits, rate)


def test_a_plan_promises_what_the_survey_gives(rng):
    model = Mixed(rng)
    plan = model.network(np.nan, off=0.0, sigma=model.sigma).plan()
    done = model.network(
        model(model.truth) + rng.normal(0, model.sigma), sigma=model.sigma
    ).adjust()
    assert plan.planned
    assert np.isnan(plan.sigma0)
    # The two are linearised at points that differ by millimetres in 100 m.
    np.testing.assert_allclose(plan.coordinate_std, done.coordinate_std_apriori, rtol=1e-4)
    np.testing.assert_allclose(plan.redundancy, done.redundancy, atol=1e-4)
    with pytest.raises(cf.InputError, match="can only be planned"):
        model.network(np.nan, sigma=model.sigma).adjust()


def square(kind, fixed=False, datum=False):
    P = np.array([[0, 0, 0], [100, 5, 0], [110, 90, 0], [-5, 100, 0], [50, 40, 0.0]])
    a, b = np.array(list(itertools.permutations(range(5), 2))).T
    l = [measured(kind, P, i, j, j, 0, np.zeros(5)) for i, j in zip(a, b, strict=True)]
    net, given = cf.Network(), P + np.random.default_rng(1).normal(0, 0.05, (5, 3))
    net.add_points(range(5), x=given[:, 0], y=given[:, 1], fixed=fixed, datum=datum)
    noise = np.random.default_rng(2).normal(0, 1e-4, 20)
    net.add_observations(kind, a, b, l + noise, sigma=1e-4)
    return net, given[:, :2]


@pytest.mark.parametrize(("kind", "defect"), [("distance", 3), ("direction", 4), ("azimuth", 3)])
@pytest.mark.parametrize("count", [3, 5])
def test_a_free_datum_has_the_least_corrections(kind, defect, count):
    net, given = square(kind, datum=np.arange(5) < count)
    result = net.adjust()
    assert result.defect == defect
    assert result.datum[:, 0].sum() == count
    moved = (result.coordinates[:, :2] - given)[:count]
    E = result.null_space[: 2 * count]
    close(E.T @ moved.ravel(), np.zeros(defect), 1e-8)
    close(1e6 * E.T @ result.cofactor.block(np.arange(2 * count)), np.zeros(E.T.shape))


def test_a_partial_defect_and_released_points():
    one = square("distance", fixed=np.arange(5) == 0)[0]
    with pytest.warns(cf.CofactorWarning, match="leave a rank defect of 1"):
        partial = one.adjust()
    held = square("distance", fixed=np.arange(5) < 3)[0]
    free = held.adjust(free=True)
    assert (partial.defect, free.defect, free.datum[:, 0].sum()) == (1, 3, 3)
    assert free.omega == pytest.approx(partial.omega)
    assert held.adjust().omega > 100 * free.omega


def test_a_weighted_datum():
    net = cf.Network()
    net.add_points(["A", "B"])
    net.add_coordinates(["A", "B"], z=[10.0, 11.003], sigma=0.001)
    net.add_observations("height_difference", "A", "B", 1.0, sigma=0.001)
    result = net.adjust()
    close(result.coordinates[:, 2], [10.001, 11.002])
    close(result.coordinate_std_apriori[:, 2], np.full(2, 0.001 * np.sqrt(2 / 3)))


def test_geocentric_ellipses_lie_in_the_horizon():
    net, place = cf.Network("geocentric"), np.array([0, 6378137.0, 0])  # east is −x, north is z
    net.add_points("base", x=place[0], y=place[1], z=place[2], fixed=True)
    net.add_points("rover")
    net.add_vectors("base", "rover", [[3.0, 0, 4]], sigma=[[0.001, 0.009, 0.002]])
    ellipse = net.adjust().ellipses(["rover"])
    close(ellipse.semi_axes[0], [0.002, 0.001], 1e-7)
    assert ellipse.angle[0] == pytest.approx(np.pi / 2, abs=1e-9)


@pytest.mark.parametrize("kind", campaigns.KINDS)
@pytest.mark.parametrize("free", [False, True])
def test_large_networks_reach_the_minimum(kind, free, backend):
    """They are ordered by their points, and take steps with an old factor."""
    campaign = campaigns.KINDS[kind](3200 if kind == "levelling" else 1100)
    result, bare = campaign.network().adjust(free=free), campaign.bare().network().adjust(free=free)
    assert result.global_test(0.001, two_sided=True).passed
    assert result.redundancy.sum() == pytest.approx(result.dof)
    std = result.coordinate_std
    # Two starts reach one minimum to 0.001 σ, the most that an iteration may leave.
    assert np.nanmax(np.abs(result.coordinates - bare.coordinates) - 1e-3 * std) <= 0
    np.testing.assert_allclose(std, bare.coordinate_std, rtol=1e-7)
    if not free:
        assert np.nanmax(np.abs(result.coordinates - campaign.truth) - 5 * std) <= 0
    column = np.arange(len(result.x)) == 777
    assert result.std_apriori[777] ** 2 == pytest.approx((result.cofactor @ column)[777])


def test_inputs_stay_and_results_pickle():
    campaign = campaigns.plane(20)
    net, before = campaign.network(), campaign.value.copy()
    first = net.adjust()
    np.testing.assert_array_equal(campaign.value, before)
    campaign.value[:] = 0
    np.testing.assert_array_equal(net.adjust().x, first.x)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).redundancy, first.redundancy)
    assert "0 x" in first.summary()
