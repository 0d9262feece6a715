"""Networks on the curved Earth, against an independent geometry and against their truth."""

import pickle

import numpy as np
import pytest

import cofactor as cf
from bench_data.national import geocentric, national
from cofactor.network.model.equations import NetworkEquations
from tests.network.world import EXTRAS, World


@pytest.fixture(scope="module", params=[(), EXTRAS], ids=["plain", "extras"])
def world(request):
    world = World(np.random.default_rng(1), request.param)
    world.answer = world.adjusted()
    return world


def assert_is_the_answer(result, world, order=(0, 1, 2)):
    x, std, omega = world.answer
    rows = result.index([1, 2, 3, 4])
    found = result.coordinates_in("geographic")[rows][:, order]
    assert np.abs(geocentric(found) - geocentric(world.geodetic(x)[1:])).max() < 2e-5
    np.testing.assert_allclose(
        result.coordinate_std_apriori[rows][:, order].ravel(), std[:12], 2e-4
    )
    assert result.dof == len(world.rows) - len(x)
    assert result.omega == pytest.approx(omega, rel=2e-3)


@pytest.mark.parametrize("off", [0.1, 300.0, np.nan])
def test_every_type_agrees_with_a_dense_adjustment_from_any_start(world, off, rng):
    result = world.network(off * rng.uniform(-1, 1, (4, 3))).adjust(apriori=True)
    assert_is_the_answer(result, world)
    x, std, _ = world.answer
    np.testing.assert_allclose(result.poses.std.ravel(), std[17:32], 1e-3)
    turns = result.poses.rotation @ world.poses.inv().as_matrix()
    np.testing.assert_allclose(turns[:, [2, 0, 1], [1, 2, 0]].ravel(), x[17:32], atol=3e-8)
    misses = result.orientations.azimuth - world.orientations - x[12:17]
    assert np.abs(np.angle(np.exp(1j * misses))).max() < 3e-8
    assert result.parameters.kind.tolist() == world.extras
    if not np.isnan(off):  # else the vectors' axes are those of the one known point
        assert (np.abs(result.parameters.value - x[32:]) < 0.05 * std[32:]).all()
        np.testing.assert_allclose(result.parameters.std, std[32:], 1e-3)


def test_northing_first_and_anticlockwise_angles_change_nothing(world):
    assert_is_the_answer(world.network(axes="ne", clockwise=False).adjust(), world, (1, 0, 2))


@pytest.mark.parametrize("axes", ["en", "ne"])
def test_the_jacobian_is_the_derivative_far_from_the_anchors(world, axes, rng):
    survey = world.network(axes=axes)._builder.survey()
    equations = NetworkEquations(
        survey, survey.rows, survey.points.coordinates, ~survey.points.fixed
    )
    x = equations.start()
    size = np.r_[np.full(12, 2000.0), np.full(20, 0.5), np.full(len(x) - 32, 0.05)]
    x += size * rng.uniform(-1, 1, len(x))
    A = equations(x).A.toarray() * size
    numerical = np.transpose(
        [equations(x - h).l - equations(x + h).l for h in np.diag(1e-5 * size)]
    )
    assert (np.abs(numerical / 2e-5 - A).max(axis=1) < 1e-7 * np.abs(A).max(axis=1)).all()


PLACES = {
    "north pole": {"centre": (0.0, 90.0), "spacing": 300.0},
    "south pole": {"centre": (70.0, -89.999)},
    "date line": {"centre": (180.0, -17.0)},
    "1,000 km wide": {"centre": (134.0, -25.0), "spacing": 80_000.0},
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("bare", [False, True])
def test_a_simulated_network_recovers_its_truth(place, bare):
    campaign = national(150, **PLACES[place])
    result = (campaign.bare() if bare else campaign).network().adjust(apriori=True)
    assert result.global_test(0.001, two_sided=True).passed
    free = ~campaign.fixed
    in_sigmas = campaign.errors(result)[free] / result.coordinate_std[free]
    assert np.abs(in_sigmas).max() < 4.5
    assert np.abs(campaign.errors(result)[campaign.fixed]).max() < 1e-8


def without(campaign, *kinds):
    kept = ~np.isin(campaign.observations["kind"], kinds)
    observations = {name: column[kept] for name, column in campaign.observations.items()}
    vectors = {} if "vector" in kinds else campaign.vectors
    return campaign._replace(observations=observations, vectors=vectors)


@pytest.mark.parametrize("spacing", [30.0, 1000.0, 30_000.0])
@pytest.mark.parametrize(
    ("lacking", "defect"),
    [
        ((), 3),
        (("vector",), 4),
        (("vector", "zenith_angle", "height_difference", "slope_distance"), 4),
    ],
)
def test_what_is_free_in_the_flat_frame_is_free_on_the_ellipsoid(lacking, defect, spacing, backend):
    campaign = without(national(40, spacing=spacing), *lacking)
    result = campaign._replace(fixed=np.zeros(40, bool)).network().adjust()
    flat = without(national(40, spacing=spacing, flat=True), *lacking)
    peer = flat._replace(fixed=np.zeros(40, bool)).network().adjust()
    assert (result.defect, result.dof) == (defect, peer.dof)
    assert result.omega == pytest.approx(peer.omega, rel=0.02)
    np.testing.assert_allclose(result.coordinate_std, peer.coordinate_std, rtol=0.06)
    assert result.redundancy.sum() == pytest.approx(result.dof)


def test_free_vectors_take_the_least_geocentric_corrections(rng):
    campaign = national(60, spacing=50_000.0)
    ends = np.unique([campaign.vectors["station"], campaign.vectors["target"]])
    x, y, z = (geocentric(campaign.truth) + rng.normal(0, 20, (60, 3)))[ends].T
    results = []
    for net in cf.Network("geocentric"), cf.Network(earth=cf.Earth("geocentric")):
        net.add_points(ends, x=x, y=y, z=z)
        net.add_vectors(**campaign.vectors)
        results.append(net.adjust())
    plain, curved = results
    np.testing.assert_allclose(curved.coordinates, plain.coordinates, atol=2e-6, rtol=0)
    for ellipses in cf.NetworkResult.ellipses, cf.NetworkResult.relative_ellipses:
        np.testing.assert_allclose(ellipses(curved).semi_axes, ellipses(plain).semi_axes, 1e-5)
        np.testing.assert_allclose(ellipses(curved).angle, ellipses(plain).angle, atol=1e-4)


def test_blunders_are_screened_snooped_and_weighed_down():
    campaign = national(60)
    clean = campaign.network().adjust()
    campaign.observations["value"][[30, 301]] += [0.7, 2500.0]
    campaign.observations["value"][500] += 25 * campaign.observations["sigma"][500]
    with pytest.raises(cf.InputError, match=r"other observations by (2499|2500)"):
        campaign.network().adjust()
    for options in {"snoop": 1e-5}, {"robust": True}:
        for given in campaign, campaign.bare():
            with pytest.warns(cf.ExclusionWarning):
                result = given.network().adjust(**options)
            expected = [30, 301, 500] if "snoop" in options else [30, 301]
            assert [item.observation for item in result.excluded] == expected
            assert np.abs(campaign.errors(result) - campaign.errors(clean)).max() < 0.006


@pytest.mark.parametrize("free", [False, True])
def test_variance_components_plans_and_norms(free):
    campaign = without(national(120), "height_difference")
    plain = campaign.network().adjust(apriori=True, free=free)
    planned = campaign.network().plan(free=free)
    np.testing.assert_allclose(planned.coordinate_std, plain.coordinate_std, rtol=2e-3)
    is_zenith = campaign.observations["kind"] == "zenith_angle"
    campaign.observations["sigma"][is_zenith] /= 3
    found = campaign.network().adjust(components=True, free=free).components
    expected = np.where(np.equal(found.names, "zenith_angle"), 9.0, 1.0)
    assert (np.abs(found.factors - expected) < 3.5 * found.std).all()

    small = national(20)
    errors = small.errors(small.network().adjust(free=free))
    l1 = small.network().minimise("l1", free=free)
    moved = geocentric(l1.coordinates) - geocentric(small.truth)
    assert np.linalg.norm(moved, axis=1).max() < 3 * np.linalg.norm(errors, axis=1).max()


@pytest.mark.parametrize("given", [True, False])
def test_a_hinged_triangle_and_a_detached_one_are_named(given):
    campaign = without(national(30, spacing=200.0), "vector")
    lon, lat, H = campaign.truth[0] + [[0.001, 0, 0], [0, 0.001, 0], [0.001, 0.001, 0]]
    near = {"x": [lon[0], lat[0], H[0]], "y": [lon[1], lat[1], H[1]], "z": lon[2]}
    for hinge, cause in ("0", "undetermined"), ("R", "detached"):
        net = campaign.network()
        names = list("PQR")[: 2 + (hinge == "R")]
        net.add_points(
            names, **({k: np.resize(v, len(names)) for k, v in near.items()} if given else {})
        )
        net.add_geoid(names, 45.0)
        ends = [hinge, hinge, "P"], ["P", "Q", "Q"]
        lengths = [71.7, 111.2, 132.3] if hinge == "0" else [111.2, 71.7, 132.3]
        net.add_observations("slope_distance", *ends, lengths, sigma=0.01)
        net.add_observations("zenith_angle", *ends, np.pi / 2, sigma=1e-3)
        with pytest.warns(cf.ExclusionWarning):
            result = net.adjust(exclude=True)
        assert {item.cause for item in result.excluded} == {cause}
        assert result.omega == pytest.approx(campaign.network().adjust().omega)


def test_a_wrong_fixed_point_is_named_with_its_offset_in_metres():
    campaign = national(30)
    point = np.flatnonzero(campaign.fixed)[0]
    campaign.given[point, 1] += np.degrees(50 / 6373e3)
    with pytest.raises(cf.InputError, match=rf"fixed position of point '{point}' is (49\.9|50\.0)"):
        campaign.network().adjust()


def test_the_tests_of_mixed_observations_are_those_of_the_dense_formula(backend):
    """Baarda's w = (W v)ᵢ / √(W Q_vv W)ᵢᵢ, where only the vectors are correlated."""
    result = national(40).network().adjust()
    solution = result._adjusted.observations.solution
    A, W = solution.A.toarray(), np.linalg.inv(solution.cov.toarray())
    variances = np.diag(W - W @ A @ np.linalg.solve(A.T @ W @ A, A.T @ W))
    w = W @ result.residuals / np.sqrt(variances)
    np.testing.assert_allclose(result.outlier_test().statistics, w, atol=1e-6)


def test_a_result_pickles(world):
    result = world.network().adjust()
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.coordinates, result.coordinates)
    np.testing.assert_array_equal(copy.parameters.p_value, result.parameters.p_value)


@pytest.mark.parametrize("lacking", [(), ("vector",)])
@pytest.mark.parametrize("place", ["north pole", "date line"])
def test_compare_finds_the_point_that_moved_east_north_and_up(lacking, place):
    moves = np.zeros((30, 3))
    moves[7] = 0.05, -0.08, 0.12
    first = without(national(30, **PLACES[place]), *lacking)
    second = without(national(30, **PLACES[place], noise=1, moves=moves), *lacking)
    found = cf.compare(first.network(), second.bare().network(), alpha=0.001)
    assert np.array(found.names)[found.moved].tolist() == ["7"]
    assert (np.abs(found.displacements - moves) < 4 * found.std).all()
    assert found.stable_test.passed


def test_closures_are_those_of_the_same_errors_in_the_flat_frame():
    def closures(campaign):
        campaign.vectors["vectors"][3, 0] += 1.0
        return without(campaign, "height_difference").network().closures()

    curved = closures(national(100, spacing=5000.0).bare())
    flat = closures(national(100, spacing=5000.0, flat=True).bare())
    assert curved.exceeded.sum() == flat.exceeded.sum() > 0
    sound = [np.sort(c.misclosure[~c.exceeded & (c.kind == "vectors")]) for c in (curved, flat)]
    np.testing.assert_allclose(*sound, atol=0.002)
