"""Starts, degenerate clouds, and input in all its forms."""

import pickle

import numba
import numpy as np
import pytest
import scipy.optimize

import cofactor as cf
from bench_data import scans
from benchmarks.measure import peak_memory
from tests.helpers import ROOT, close

FAR = np.array([650_000.0, 5_240_000.0, 300.0])
CLOUDS = {
    cf.fit_cylinder: lambda rng, n=500: scans.cylinder(
        rng, n, 0.15, 2, np.pi, (1, 2, 3), sigma=0.002
    ),
    cf.fit_sphere: lambda rng, n=500: scans.sphere(rng, n, 0.07, 1.2, (1, 2, 3), sigma=0.001),
    cf.fit_plane: lambda rng, n=500: scans.plane(rng, n, 2, 1, (1, 2, 3), sigma=0.002),
}


def omega_from_the_truth(points, direction, radius):
    """The minimum that SciPy reaches from the true cylinder, whose axis passes through 0."""
    local = points @ scans.axes_along(direction).T

    def distances(x):
        axis = np.array([x[2], x[3], 1.0])
        return (
            np.linalg.norm(np.cross(local - [x[0], x[1], 0], axis), axis=1) / np.linalg.norm(axis)
            - x[4]
        )

    return 2 * scipy.optimize.least_squares(distances, [0, 0, 0, 0, radius], method="lm").cost


@pytest.mark.parametrize(
    ("radius", "length", "arc", "sigma"),
    [
        (0.15, 2, 180, 0.002),
        (0.15, 2, 60, 0.002),
        (1, 1, 60, 0.005),
        (1, 0.2, 360, 0.01),
        (1, 0.2, 60, 0.002),
        (1, 2.45, 360, 0.01),  # the scatter matrix is a multiple of the identity
        (0.01, 10, 120, 0.0002),
        (500, 20, 3, 0.005),
    ],
)
@pytest.mark.parametrize("n", [40, 1500])
def test_the_global_optimum_is_found_with_no_start(radius, length, arc, sigma, n, rng):
    for direction in [*np.eye(3), *rng.normal(size=(9, 3))]:
        points = scans.cylinder(rng, n, radius, length, np.radians(arc), direction, sigma=sigma)
        assert cf.fit_cylinder(points).omega <= omega_from_the_truth(points, direction, radius) * (
            1 + 1e-7
        )


def test_a_strip_that_winds_around_the_axis(rng):
    for direction in rng.normal(size=(20, 3)):
        t = rng.uniform(0, 2, 400)
        local = np.c_[np.cos(t), np.sin(t), 1.5 * t + rng.uniform(0, 0.6, 400)]
        points = local @ scans.axes_along(direction) + rng.normal(0, 0.005, (400, 3))
        assert cf.fit_cylinder(points).omega <= omega_from_the_truth(points, direction, 1) * (
            1 + 1e-7
        )


def test_a_scan_stored_line_by_line_is_sampled_all_over(rng):
    angle, z = np.meshgrid(np.linspace(0, 2, 250), np.linspace(0, 3, 160))
    points = np.c_[np.cos(angle).ravel(), np.sin(angle).ravel(), z.ravel()]
    close(cf.fit_cylinder(points).x[3:], [0, 0, 1, 1], 1e-12)


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize("weighted", [False, True])
def test_projected_coordinates_give_the_same_result(fit, weighted, rng):
    far = CLOUDS[fit](rng) + FAR
    cov = scans.scanner_covariances(far, FAR + 5, 0.002, 0.001) if weighted else None
    there, here = fit(far, cov=cov), fit(far - FAR, cov=cov)
    close(there.x[:3] - FAR, here.x[:3], 1e-9)
    close(there.x[3:], here.x[3:], 1e-9)
    np.testing.assert_allclose(there.std, here.std, rtol=1e-6)
    close(there.residuals, here.residuals, 1e-9)


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_length_does_not_matter(fit, unit, rng):
    points = CLOUDS[fit](rng)
    plain, scaled = fit(points, sigma=0.002), fit(unit * points, sigma=unit * 0.002)
    close(scaled.x[:3] / unit, plain.x[:3])
    close(scaled.omega, plain.omega)


def test_heavy_noise_gets_the_geometric_fit_and_not_the_algebraic_one(rng):
    radii = 1 + rng.normal(0, 0.1, (20_000, 1))
    ring = scans.cylinder(rng, 20_000, 1, 1) * np.c_[radii, radii, np.ones(20_000)]
    for fit in cf.fit_cylinder(ring), cf.fit_sphere(scans.sphere(rng, 20_000, 1) * radii):
        # The axis or centre is off by about 1e-3, which reaches the radius in the second order.
        assert abs(fit.shape.radius - radii.mean()) < 1e-4  # an algebraic fit is 5e-3 too large


def test_a_radius_is_never_negative(rng):
    radii = []
    for direction in rng.normal(size=(60, 3)):
        radii.append(
            cf.fit_sphere(scans.sphere(rng, 200, 1, 0.9, direction, sigma=0.1)).shape.radius
        )
        radii.append(
            cf.fit_cylinder(scans.cylinder(rng, 200, 1, 3, 2, direction, sigma=0.1)).shape.radius
        )
    assert min(radii) > 0.4


@pytest.mark.parametrize("fit", [cf.fit_cylinder, cf.fit_sphere])
@pytest.mark.parametrize("sigma", [0, 1e-9, 0.002, 0.05])
@pytest.mark.parametrize("n", [100, 30_000])
def test_a_flat_floor_has_no_radius(fit, sigma, n, rng):
    for direction, center in [
        ((0, 0, 1), 0),
        ((0, 0, 1), FAR),
        *((d, 0) for d in rng.normal(size=(6, 3))),
    ]:
        with pytest.raises(cf.NotDeterminedError, match="radius is not determined"):
            fit(scans.plane(rng, n, 4, 3, direction, center, sigma))


def test_a_sliver_has_the_right_normal(rng):
    for direction in rng.normal(size=(30, 3)):
        normal = cf.fit_plane(scans.plane(rng, 50, 1, 1e-8, direction)).shape.normal
        assert np.linalg.norm(np.cross(normal, direction)) < 1e-7 * np.linalg.norm(direction)


def test_a_few_points_off_a_long_line_decide_the_plane(rng):
    points = np.outer(rng.uniform(0, 100, 200_000), [1, 0, 0])
    points[[5, 77], 2] = 1, -2
    close(cf.fit_plane(points).shape.normal, [0, 1, 0])


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize("offset", [0, FAR])
def test_points_at_one_place_or_on_one_line_determine_nothing(fit, offset, rng):
    with pytest.raises(cf.NotDeterminedError, match="coincide"):
        fit(np.full((20, 3), 0.1) + offset)
    with pytest.raises(cf.NotDeterminedError, match="one line"):
        fit(np.outer(rng.normal(size=20), [1, 2, 3]) + offset)


def test_a_noisy_line_has_no_normal(rng):
    for direction in rng.normal(size=(10, 3)):
        with pytest.raises(cf.NotDeterminedError, match="normal"):
            cf.fit_plane(scans.plane(rng, 300, 5, 0, direction, sigma=0.01))


@pytest.mark.parametrize("fit", [cf.fit_cylinder, cf.fit_sphere])
def test_one_circle_determines_neither_sphere_nor_cylinder(fit, rng):
    for direction in (0, 0, 1), *rng.normal(size=(5, 3)):
        with pytest.raises(cf.NotDeterminedError):
            fit(scans.cylinder(rng, 50, 1, 0, direction=direction))


def test_the_least_number_of_points_is_met_exactly(rng):
    for fit, count in (cf.fit_plane, 3), (cf.fit_sphere, 4), (cf.fit_cylinder, 5):
        for _ in range(20):
            points = CLOUDS[fit](rng, count)
            if count == 5:  # without noise, a cylinder through them is sure to exist
                points = scans.cylinder(rng, 5, 1, 2)
            result = fit(points, sigma=0.001)
            assert result.dof == 0
            assert np.abs(result.residuals).max() < 1e-10
            assert np.isnan(result.std).all()
            assert np.isfinite(result.std_apriori).all()
        with pytest.raises(
            cf.InputError, match=f"at least {count} points, but there are {count - 1}"
        ):
            fit(points[:-1])


def test_a_point_at_the_centre_does_no_harm(rng):
    shell = scans.sphere(rng, 200, 1)
    fit = cf.fit_sphere(np.r_[shell, -shell, np.zeros((1, 3))])
    assert fit.omega < 1 - 1 / 401  # less than at the centre, which is no minimum
    assert np.isfinite(fit.residuals).all()


def test_a_vertical_axis_has_a_tilt_but_no_azimuth(rng):
    fit = cf.fit_cylinder(scans.cylinder(rng, 100, 1, 5), sigma=0.01)
    assert fit.shape.tilt < 1e-14
    assert 1e-4 < fit.shape_std_apriori.tilt < 1e-2
    assert fit.shape_std_apriori.azimuth == pytest.approx(np.pi / 3**0.5)


def test_the_simulated_tower_gives_back_its_truth():
    points = cf.read_points(ROOT / "bench_data" / "tower.xyz")
    close(points, scans.tower(), 1e-6)
    fit = cf.fit_cylinder(points)
    shape, std = fit.shape, fit.shape_std
    assert abs(shape.radius - scans.TOWER_RADIUS) < 3 * std.radius
    assert abs(shape.tilt - scans.TOWER_TILT) < 3 * std.tilt
    assert abs(shape.azimuth - scans.TOWER_AZIMUTH) < 3 * std.azimuth
    # The sampling error of this mean is 0.6 σ / √2402 = 1.8e-4.
    assert np.linalg.norm(fit.residuals, axis=1).mean() == pytest.approx(0.012, abs=5e-4)


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize("kind", ["plain", "float32", "sigma", "cov"])
def test_a_large_cloud_needs_less_memory_than_its_own_size(fit, kind, rng, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)  # each thread holds a chunk
    points = CLOUDS[fit](rng, 1_000_000).astype("f4" if kind == "float32" else "f8")
    arguments = {
        "sigma": {"sigma": np.full(len(points), 0.002)},
        "cov": {"cov": np.tile(np.diag([1e-6, 4e-6, 2e-6]), (len(points), 1, 1))},
    }.get(kind, {})
    fit(points[:1000], **{key: value[:1000] for key, value in arguments.items()})
    assert peak_memory(lambda: fit(points, **arguments)) < 0.6 * points.nbytes


def test_the_statistics_of_a_large_cloud_take_linear_memory(rng):
    points = CLOUDS[cf.fit_cylinder](rng, 100_000)
    fit = cf.fit_cylinder(points)
    assert (
        peak_memory(lambda: (fit.residuals, fit.redundancy, fit.reliability())) < 50 * points.nbytes
    )
    assert fit.redundancy.sum() == pytest.approx(fit.dof)


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize("n", [300, 120_000])
def test_any_real_array_works_and_is_left_unchanged(fit, n, rng):
    whole = np.round(1e4 * CLOUDS[fit](rng, n))
    expected, frozen = fit(whole), whole.copy()
    frozen.flags.writeable = False
    wide = np.zeros((2 * n, 7))
    wide[::2, 1::2] = whole
    forms = [whole.astype(kind) for kind in ("i4", "i8", "f4", ">f8")]
    for given in *forms, frozen, np.asfortranarray(whole), wide[::2, 1::2], whole.tolist():
        assert np.array_equal(fit(given).x, expected.x)
        assert np.array_equal(given, whole)
    assert whole.flags.writeable
    close(fit(whole, sigma=np.full(n, 2, "u1")).omega * 4, expected.omega)


@pytest.mark.parametrize("fit", CLOUDS)
@pytest.mark.parametrize(("n", "row"), [(50, 0), (50, 49), (150_000, 140_001)])
def test_one_bad_number_is_named_by_its_index(fit, n, row, rng):
    points = CLOUDS[fit](rng, n)
    for name, array, place, value, fault in [
        ("points", points, (row, 2), np.nan, "is NaN"),
        ("points", points, (row, 0), -np.inf, "is infinite"),
        ("sigma", np.ones(n), (row,), np.nan, "is NaN"),
        ("sigma", np.ones((n, 3)), (row, 1), -1, "is negative"),
        ("cov", np.tile(np.eye(3), (n, 1, 1)), (row, 2, 1), np.nan, "is NaN"),
        ("cov", np.tile(np.eye(3), (n, 1, 1)), (row, 1, 1), -1, "is negative"),
        ("cov", np.tile(np.eye(3), (n, 1, 1)), (row, 0, 1), 0.5, "and"),
    ]:
        spoiled = array.copy()
        spoiled[place] = value
        with pytest.raises(cf.InputError) as caught:
            fit(**{"points": points, name: spoiled})
        assert f"{name}{list(place)} {fault}" in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": np.ones((9, 2))}, r"shape \(n, 3\)"),
        ({"points": "abc"}, "with read_points"),
        ({"points": 1e200 * np.eye(3)}, "too large"),
        ({"sigma": 0}, "all points are exact"),
        ({"sigma": [1, 2, 3]}, "one a row or one a column"),
        ({"sigma": np.ones(4)}, "sigma has shape"),
        ({"cov": np.eye(2)}, "cov must have shape"),
        ({"cov": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "not positive semidefinite"),
    ],
)
def test_malformed_arguments_are_named(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_plane(**{"points": np.eye(3), **arguments})


def test_reusing_the_buffer_never_gives_wrong_residuals():
    small, large = scans.tower(), scans.tower(150_000)
    expected = cf.fit_cylinder(small).residuals
    fits = cf.fit_cylinder(small), cf.fit_cylinder(large)
    saved = pickle.dumps(fits[1])
    small[:] = 0
    large[[5, 6], 0] += 0.001
    assert np.array_equal(fits[0].residuals, expected)
    with pytest.raises(cf.InputError, match="changed after the fit"):
        _ = fits[1].residuals
    assert np.sum(pickle.loads(saved).residuals ** 2) == pytest.approx(fits[1].omega)


@pytest.mark.parametrize("fit", [cf.fit_circle, cf.fit_cylinder])
def test_errors_that_graze_the_surface_end_at_the_minimum(fit):
    """There the Lagrange conditions hold to 0.001 σ: corrections along Q n, and no net pull."""
    d = 2 if fit is cf.fit_circle else 3
    for seed in range(40):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0, 2, 700)
        L = 0.01 * rng.normal(size=(700, d, d)) * [1, 0.01, 0.01][:d]
        points = np.c_[np.cos(angle), np.sin(angle), rng.uniform(-1, 1, 700)][:, :d]
        points += np.einsum("nij,nj->ni", L, rng.normal(size=(700, d)))
        found = fit(points, cov=(Q := L @ L.transpose(0, 2, 1)))
        normals = found.adjusted - (found.shape.center if d == 2 else found.shape.point)
        if d == 3:
            normals -= np.outer(normals @ found.shape.direction, found.shape.direction)
        close(np.linalg.norm(normals, axis=1), np.full(700, found.shape.radius), 1e-9)
        along = np.einsum("nij,nj->ni", Q, normals)
        k = ((normals * found.residuals).sum(axis=1) / (normals * along).sum(axis=1))[:, None]
        assert np.abs(found.residuals - k * along).max() <= 1e-3 * 0.01  # of σ
        assert np.linalg.norm((k * normals).sum(axis=0)) <= 1e-3 * np.linalg.norm(k)
