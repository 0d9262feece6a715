"""Sweeps, clutter, held fields, batches, and clouds that are not in memory."""

import dask.array
import distributed
import numpy as np
import pytest
import scipy.optimize

import cofactor as cf
from bench_data import scans
from benchmarks.measure import peak_memory
from benchmarks.pipelines import with_covariances
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.linalg.dense.packed import OMEGA, normal_step
from cofactor.linalg.sampling import stratified_sample
from cofactor.shapes.solve import descent, forecast, incidence, problem
from tests.helpers import close
from tests.shapes.simulated import fitter, sample


def optimum(points, radius, direction, base):
    """The sum of squares that SciPy reaches from the truth."""
    x, y, z = scans.axes_along(direction) @ (points - base).T / radius

    def distances(p):
        across = np.cross(np.c_[x - p[0], y - p[1], z], [p[2], p[3], 1])
        return np.linalg.norm(across, axis=1) / np.hypot(1, np.hypot(p[2], p[3])) - p[4]

    return (
        2 * radius**2 * scipy.optimize.least_squares(distances, [0, 0, 0, 0, 1], method="lm").cost
    )


def sweep(rng):
    """The share of 1,000 cylinders for which the optimum is reached."""
    reached = 0
    for _ in range(1000):
        points, truth = scans.any_cylinder(rng, 300)
        try:
            reached += cf.fit_cylinder(points).omega <= optimum(points, *truth) * (1 + 1e-6)
        except cf.CofactorError:
            continue
    return reached / 1000


def cluttered_sweep(rng):
    """The share that are found: the true points then miss by hardly more than in a clean fit."""
    found = 0
    for _ in range(1000):
        points, (radius, direction, base) = scans.any_cylinder(rng, 300)
        local = (points - base) @ (axes := scans.axes_along(direction)).T
        box = local.min(axis=0) - radius / 2, local.max(axis=0) + radius / 2
        cloud = np.r_[points, base + rng.uniform(*box, (200, 3)) @ axes]
        try:
            squares = np.square(cf.fit_cylinder(cloud, robust=True).distances[:300]).sum()
            found += squares < 1.1 * cf.fit_cylinder(points).omega
        except cf.CofactorError:
            continue
    return found / 1000


def test_a_sweep_of_cylinders_reaches_the_optimum(rng):
    assert sweep(rng) >= 0.995


def test_a_sweep_finds_cylinders_in_two_fifths_of_clutter(rng):
    assert cluttered_sweep(rng) >= 0.95


def test_a_pipe_is_found_above_a_larger_floor(rng):
    pipe = scans.cylinder(rng, 2000, 0.1, 2, 3.0, sigma=0.001)
    fit = cf.fit_cylinder(np.r_[pipe, scans.plane(rng, 2500, 3, 3, sigma=0.001)], robust=True)
    # The radius has a σ of about 1e-4 on this half of a pipe.
    assert fit.shape.radius == pytest.approx(0.1, abs=3e-4)
    assert fit.inliers[2000:].mean() < 0.01


def test_a_cylinder_known_to_be_upright_is_a_circle_from_above(rng):
    points = scans.cylinder(rng, 400, 0.3, 0.05, 2.0, sigma=0.002)
    circle = cf.fit_circle(points[:, :2])
    for hold in {"direction": (0, 0, 1)}, {"tilt": 0}:
        fit = cf.fit_cylinder(points, hold=hold)
        close(fit.x[[0, 1, 6]], circle.x, 1e-8)
        close(fit.std[[0, 1, 6]], circle.std, 1e-8)
        assert (fit.shape.direction.tolist(), fit.dof) == ([0, 0, 1], circle.dof)


def test_a_known_radius_determines_what_the_points_alone_do_not(rng):
    cap = scans.sphere(rng, 200, 5.0, 0.02, sigma=0.002)
    with pytest.raises(cf.NotDeterminedError):
        cf.fit_sphere(cap)
    fit = cf.fit_sphere(cap, hold={"radius": 5.0})
    assert np.all(np.abs(fit.shape.center[:2]) < 4 * fit.std[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"diameter": 1}}, "no field 'diameter'"),
        ({"hold": {"radius": -1}}, "cannot be -1"),
        ({"hold": {"direction": (0, 1)}}, "needs 3 numbers"),
        ({"hold": {"direction": (0, 0, 0)}}, "cannot be"),
        ({"hold": {"tilt": 17}}, "give radians"),
        ({"prior": {"radius": 1}}, "must be a pair"),
        ({"hold": {"direction": (0, 0, 1), "tilt": 1}}, "no cylinder was found"),
    ],
)
def test_what_cannot_be_held_is_named(options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_cylinder(scans.tower(100), **options)


@pytest.mark.parametrize("options", [{}, {"hold": {"tilt": 0}}, {"robust": True}])
def test_a_bad_segment_stops_no_other(options, rng):
    good = scans.cylinder(rng, 200, 0.2, 1, sigma=0.001)
    spoilt = np.where(np.arange(200)[:, None] == 7, np.nan, good)
    parts = good, good[:1], spoilt, np.ones((30, 3)), good + 5
    labels = np.repeat(np.arange(5), list(map(len, parts)))
    batch = cf.fit_batch("cylinder", np.vstack(parts), labels, **options)
    assert batch.status.tolist() == ["ok", "bad input", "bad input", "not determined", "ok"]
    assert "[7, 0] is NaN" in batch.messages[2]
    assert np.isnan(batch.x[1:4]).all()
    alone = cf.fit_cylinder(good, **options)
    close(batch.columns()["radius"][[0, 4]], [alone.shape.radius] * 2, 1e-7)
    close(batch.columns()["std_radius"][[0, 4]] / alone.std[-1], [1, 1], 1e-6)


def equal(fit, wanted):
    # An iteration may leave 0.001 σ, and has the cofactors from before its last step.
    assert (np.abs(fit.x - wanted.x) <= 1e-3 * wanted.std + 1e-12).all()
    np.testing.assert_allclose(fit.std, wanted.std, rtol=1e-4)
    assert (fit.dof, fit.omega) == (wanted.dof, pytest.approx(wanted.omega, rel=1e-9))


def test_a_mapped_array_and_a_file_are_fitted_in_constant_memory(tmp_path):
    points, fits, calls = scans.tower(4_000_000), [], []
    np.save(tmp_path / "scan.npy", points)
    wanted = cf.fit_cylinder(points, progress=lambda *call: calls.append(call))
    assert calls[0] < calls[-1] == (len(points), len(points))
    for source in np.load(tmp_path / "scan.npy", "r"), cf.stream_points(tmp_path / "scan.npy"):
        assert peak_memory(lambda s=source: fits.append(cf.fit_cylinder(s))) < points.nbytes / 2
        equal(fits[-1], wanted)


def test_chunks_that_change_between_passes_are_refused():
    points, passes = scans.tower(1000), iter(range(100))
    with pytest.raises(cf.InputError, match="points before, but now"):
        cf.fit_cylinder(lambda: [points[next(passes) :]])
    with pytest.raises(cf.InputError, match="several times"):
        cf.fit_cylinder(iter([points]))


def test_a_dask_array_is_fitted_by_two_worker_processes():
    points = scans.tower(400_000)
    array = dask.array.from_array(points, (70_000, 2))
    scanner = cf.Scanner((0, 0, 40), sigma_position=0.002)
    equal(cf.fit_cylinder(array), cf.fit_cylinder(points))
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        for options in {}, {"sigma": 0.015, "scanner": scanner, "hold": {"radius": 4.481}}:
            fit, wanted = cf.fit_cylinder(array, **options), cf.fit_cylinder(points, **options)
            equal(fit, wanted)
        close(fit.extent["along"], wanted.extent["along"], 1e-6)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(done) == 2
        assert min(done.values()) > 0


@pytest.mark.parametrize("fit", [cf.fit_sphere, cf.fit_cylinder, cf.fit_plane, cf.fit_circle])
def test_clutter_alone_is_no_shape(fit, rng):
    with pytest.raises(cf.NotDeterminedError):
        fit(rng.uniform(0, 1, (3000, 3)), robust=True)


@pytest.mark.parametrize(("major", "bend"), [(1.5, 0.5), (3, 0.26), (10, 0.2)])
def test_a_short_elbow_is_not_taken_for_a_sphere(major, bend, rng):
    for _ in range(10):
        t, tube = rng.uniform(0, [[bend], [2 * np.pi]], (2, 1000))
        points = np.c_[np.c_[np.cos(t), np.sin(t)] * (major + np.cos(tube))[:, None], np.sin(tube)]
        fit = cf.fit_torus(points + rng.normal(0, 0.002, points.shape))
        assert abs(fit.shape.major_radius - major) < 5 * fit.shape_std.major_radius


@pytest.mark.parametrize("case", [("ellipsoid", 3), ("ellipse", 2), ("cylinder", 3)])
def test_few_points_are_not_cut_down_to_those_that_fit_by_chance(case, rng):
    scatter, found = [], 0
    for _ in range(40):
        truth = sample(case, rng, 20, 6.28)
        points = truth.points + rng.normal(0, 0.002, truth.points.shape)
        scatter.append(fitter(case)(points, robust=True).sigma0)
        points[0] += 0.2 * truth.outward[0]
        found += not fitter(case)(points, robust=True).inliers[0]
    assert np.quantile(scatter, 0.1) > 0.001
    assert found >= 36


def test_a_known_spheroid_has_one_unknown_fewer(rng):
    points = scans.sphere(rng, 200, 1.0) * [2, 2, 1] + rng.normal(0, 0.01, (200, 3))
    fit = cf.fit_ellipsoid(points, hold={"semi_axes": (2, 2, 1)})
    # The centre has σ = 0.01 √(3 / 200) = 0.0012, and the axis about as much.
    close(np.r_[fit.shape.center, fit.shape.minor], [0, 0, 0, 0, 0, 1], 0.01)
    assert fit.dof == 195


def test_a_shallow_curve_has_a_radius_and_a_far_value_can_be_held(rng):
    t = rng.uniform(0, 0.04, 5000)
    arc = cf.fit_circle(500 * np.c_[np.cos(t), np.sin(t)] + rng.normal(0, 0.04, (5000, 2)))
    assert abs(arc.shape.radius - 500) < 4 * arc.shape_std.radius < 50
    x, y = rng.uniform(-1, 1, (2, 300))
    dish = cf.fit_paraboloid(np.c_[x, y, (x * x + y * y) / 4], hold={"focal_length": 50})
    assert dish.sigma0 < np.std(x * x + y * y) / 4 * 1.02


def iterate_fully(monkeypatch):
    monkeypatch.setattr(forecast, "_LEAST_SAMPLE", np.inf)


@pytest.mark.parametrize(("arc", "sigma"), [(6.28, 0.002), (1.0, 0.002), (1.0, 0.02), (6.28, 0.1)])
def test_a_pass_is_spared_only_where_it_would_change_nothing(arc, sigma, rng, monkeypatch):
    points, cov = scans.cylinder(rng, 600_000, 1.0, 5.0, arc, sigma=sigma), np.diag([1.0, 4.0, 2.0])
    fit = cf.fit_cylinder(points, cov=cov)
    iterate_fully(monkeypatch)
    equal(fit, wanted := cf.fit_cylinder(points, cov=cov))
    assert (arc, sigma) != (6.28, 0.002) or fit.iterations < wanted.iterations


@pytest.fixture
def forecasts(monkeypatch):
    """For each forecast, the foreseen and the true length of the next step, in σ."""
    found, objective_of = [], problem.Problem.objective

    def watched(self, state):
        objective = objective_of(self, state)

        def foresee(pose, sums, step):
            size = objective.forecast(pose, sums, step)
            later = objective.sums(objective.advance(pose, step))
            true_size = normal_step(later, len(step), 0.0).squared_length
            found.append(np.sqrt(np.array([size, true_size]) * objective.dof / sums[OMEGA]))
            return size

        return objective._replace(forecast=objective.forecast and foresee)

    monkeypatch.setattr(problem.Problem, "objective", watched)
    return found


@pytest.mark.parametrize("count", [40_000, 150_000, 400_000])
@pytest.mark.parametrize("unequal", [False, True])
def test_a_forecast_agrees_with_full_iteration(count, unequal, rng, forecasts, monkeypatch):
    scales = rng.uniform(0.5, 2, (count, 1)) if unequal else np.ones((count, 1))
    sigma = scales * [0.001, 0.003, 0.002]
    points = scans.cylinder(rng, count, 1.0, 5.0, 4.0, (1, 2, 3)) + rng.normal(0, sigma)
    fit = cf.fit_cylinder(points, sigma=sigma)
    foreseen, true = forecasts[-1]
    ended_by_forecast = len(forecasts) == fit.iterations
    assert ended_by_forecast == (foreseen <= tolerance_for(count))
    assert ended_by_forecast or count == 40_000  # whose tolerance is near the sample's noise
    assert not ended_by_forecast or true <= tolerance_for(count)
    iterate_fully(monkeypatch)
    equal(fit, cf.fit_cylinder(points, sigma=sigma))


@pytest.mark.parametrize("in_sample", [False, True])
def test_nothing_is_foreseen_if_a_few_points_weigh_most(in_sample, rng, forecasts, monkeypatch):
    count = 200_000
    sampled = stratified_sample(count, count // forecast._ONE_IN)
    heavy = rng.choice(sampled if in_sample else np.setdiff1d(np.arange(count), sampled), 3)
    sigma = np.tile([0.001, 0.003, 0.002], (count, 1))
    sigma[heavy] /= 1000
    points = scans.cylinder(rng, count, 1.0, 5.0, 4.0, (1, 2, 3)) + rng.normal(0, sigma)
    fit = cf.fit_cylinder(points, sigma=sigma)
    assert {foreseen for foreseen, _ in forecasts} == {np.inf}
    iterate_fully(monkeypatch)
    equal(fit, cf.fit_cylinder(points, sigma=sigma))


def test_a_million_points_with_covariances_take_one_pass_with_them():
    points, cov = with_covariances(1_000_000)
    assert cf.fit_cylinder(points, cov=cov).iterations == 1


def test_a_fit_that_does_not_converge_says_where_it_stopped(rng, monkeypatch):
    points, cov = scans.cylinder(rng, 300, 1.0, 5.0, sigma=0.01), np.diag([1.0, 9.0, 2.0])
    wanted = cf.fit_cylinder(points, cov=cov)
    monkeypatch.setattr(descent, "MAX_ITERATIONS", 2)
    with pytest.raises(cf.NotConvergedError, match="in 2 iterations; the points") as caught:
        cf.fit_cylinder(points, cov=cov)
    assert (np.abs(caught.value.last_iterate - wanted.x) < wanted.std).all()


def test_the_weights_of_incidence_are_iterated_until_they_settle(rng, monkeypatch):
    points = scans.cylinder(rng, 40, 0.2, 1.0, sigma=0.01)
    angles = {"sigma_horizontal": 2e-3, "sigma_vertical": 2e-3}
    scanner = cf.Scanner((5, 1, 0), sigma_range=0.01, incidence=True, **angles)
    fit = cf.fit_cylinder(points, scanner=scanner)
    monkeypatch.setattr(incidence, "TOLERANCE", 1e-6)
    wanted = cf.fit_cylinder(points, scanner=scanner)
    assert (np.abs(fit.x - wanted.x) <= 1e-3 * wanted.std).all()
    monkeypatch.setattr(incidence, "_MAX_ROUNDS", 2)
    with pytest.raises(cf.NotConvergedError):
        cf.fit_cylinder(points, scanner=scanner)
