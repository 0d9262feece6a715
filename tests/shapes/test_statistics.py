"""The fits against a dense Gauss-Helmert iteration, and against Monte Carlo."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from bench_data import scans
from tests.helpers import assert_rate, close, complex_step, pope, random_covariance

LEAN = np.array([0.3, -0.5, 1.0])


def unit(slopes):
    vector = np.append(slopes, 1.0)
    return vector / np.sqrt(vector @ vector)


def cylinder_condition(p, x):
    arm = p - np.append(x[:2], 0)
    return (arm * arm).sum(axis=1) - (arm @ unit(x[2:4])) ** 2 - x[4] ** 2


def cylinder_parameters(shape):
    slopes = shape.direction[:2] / shape.direction[2]
    return np.r_[shape.point[:2] - shape.point[2] * slopes, slopes, shape.radius]


# For each shape: the fit; true points; a condition in other parameters than the package's; those
# parameters of a shape; and the fields that do not depend on a centroid, with their place in x.
CASES = {
    "cylinder": (
        cf.fit_cylinder,
        lambda rng, n: scans.cylinder(rng, n, 1.0, 3.0, 3.5, LEAN, (2, 1, 0)),
        cylinder_condition,
        cylinder_parameters,
        (lambda x: np.append(unit(x[2:4]), x[4]), slice(3, 7)),
    ),
    "sphere": (
        cf.fit_sphere,
        lambda rng, n: scans.sphere(rng, n, 1.0, 1.5, LEAN, (2, 1, 0)),
        lambda p, x: ((p - x[:3]) ** 2).sum(axis=1) - x[3] ** 2,
        lambda shape: np.append(shape.center, shape.radius),
        (lambda x: x, slice(0, 4)),
    ),
    "plane": (
        cf.fit_plane,
        lambda rng, n: scans.plane(rng, n, 3.0, 2.0, LEAN, (2, 1, 0)),
        lambda p, x: p[:, :2] @ x[:2] + p[:, 2] - x[2],
        lambda shape: np.append(shape.normal[:2], shape.normal @ shape.point) / shape.normal[2],
        (lambda x: unit(x[:2]), slice(3, 6)),
    ),
}


def errors(kind, rng, n, size):
    """The arguments of the fit, and the same as a covariance a point."""
    if kind.startswith("cov"):
        count = 1 if kind == "cov shared" else n
        ranks = [2 if kind == "cov singular" and i % 3 == 0 else 3 for i in range(count)]
        cov = size**2 * np.array([random_covariance(rng, 3, rank) for rank in ranks])
        return {"cov": cov[0] if count == 1 else cov}, np.broadcast_to(cov, (n, 3, 3))
    shape = {"none": (), "one": (), "a point": (n, 1), "an axis": (3,), "a coordinate": (n, 3)}[
        kind
    ]
    sigma = size * rng.uniform(0.5, 2, shape) if kind != "none" else np.array(size)
    cov = np.broadcast_to(sigma, (n, 3))[:, :, None] ** 2 * np.eye(3)
    return {"sigma": np.squeeze(sigma)} if kind != "none" else {}, cov


def noise(rng, cov):
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(np.abs(values))[:, None, :]
    return np.einsum("nij,nj->ni", root, rng.normal(size=(len(cov), 3)))


def textbook(name, points, cov, start):
    condition = CASES[name][2]

    def f(l, x):
        return condition(l.reshape(-1, 3), x)

    def jac(l, x):
        return complex_step(lambda x: f(l, x), x), complex_step(lambda l: f(l, x), l)

    return pope(f, jac, start, points.ravel(), scipy.linalg.block_diag(*cov))


KINDS = ["none", "one", "a point", "an axis", "a coordinate", "cov", "cov shared", "cov singular"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_rigorous_gauss_helmert_solution(name, kind, rng):
    fit_shape, truth, _, parameters, (fields, place) = CASES[name]
    exact = truth(rng, 140)  # more than one tile
    arguments, cov = errors(kind, rng, 140, 0.03)
    points = exact + noise(rng, cov)
    fit = fit_shape(points, **arguments)
    book = textbook(
        name, points, cov if arguments else cov / 0.03**2, parameters(fit_shape(exact).shape)
    )
    close(parameters(fit.shape), book.x, 1e-8)
    assert fit.omega == pytest.approx(book.omega, rel=1e-9)
    J = complex_step(fields, book.x)
    expected = J @ book.Qx @ J.T
    close(fit.cofactor.block(place) / expected.max(), expected / expected.max(), 1e-6)
    close(fit.residuals, book.v.reshape(-1, 3), 1e-8)
    close(fit.redundancy, book.R.diagonal().reshape(-1, 3), 1e-6)
    close(
        fit.residual_cofactor.block([3, 4, 5, 9]), book.Qv[np.ix_([3, 4, 5, 9], [3, 4, 5, 9])], 1e-7
    )
    close(fit.outlier_test().statistics.ravel(), book.g / np.sqrt(book.Qg.diagonal()), 1e-7)


@pytest.mark.parametrize("kind", ["one", "a point", "cov"])
@pytest.mark.parametrize("name", CASES)
def test_monte_carlo_confirms_every_standard_deviation(name, kind, rng):
    fit_shape, truth = CASES[name][:2]
    exact, trials = truth(rng, 60), 1500
    arguments, cov = errors(kind, rng, 60, 0.004)
    true = fit_shape(exact, **arguments)
    fits = [fit_shape(exact + noise(rng, cov), **arguments) for _ in range(trials)]
    for field in dataclasses.fields(true.shape):
        values = np.array([getattr(fit.shape, field.name) for fit in fits])
        values -= getattr(true.shape, field.name)
        if field.name == "point":  # where the shape is, and not where on it the centroid falls
            along = true.x[3:6] * (values @ true.x[3:6])[:, None]
            values = along if name == "plane" else values - along
        scatter = np.sqrt(np.mean(values**2, axis=0))
        apriori = getattr(true.shape_std_apriori, field.name)
        # Four times the sampling error.
        np.testing.assert_allclose(scatter, apriori, rtol=4 / np.sqrt(2 * trials))
        squares = [np.square(getattr(fit.shape_std, field.name)) for fit in fits[:300]]
        # The sampling error is 1 / √(2 · 300 · dof) = 0.0055.
        np.testing.assert_allclose(np.sqrt(np.mean(squares, axis=0)), apriori, rtol=0.03)
    assert_rate([not fit.global_test().passed for fit in fits], 0.05)


def test_a_priori_and_a_posteriori_are_named_apart():
    fit = cf.fit_cylinder(scans.tower(), sigma=10 * scans.TOWER_SIGMA)
    # The sampling error is 1 / √(2 dof) = 0.014.
    assert fit.sigma0 == pytest.approx(0.1, rel=0.05)
    assert fit.shape_std.tilt == pytest.approx(fit.sigma0 * fit.shape_std_apriori.tilt)
    assert fit.shape_std.radius == pytest.approx(fit.std[6])
    # σ / √n ignores the radius's correlation with the axis, of the order of u / n = 0.002.
    assert fit.shape_std_apriori.radius == pytest.approx(
        10 * scans.TOWER_SIGMA / 2402**0.5, rel=0.002
    )


def test_a_plane_with_errors_in_z_alone_is_a_regression(rng):
    points = scans.plane(rng, 50, 3, 2, LEAN) + np.outer(rng.normal(0, 0.5, 50), [0, 0, 1])
    fit = cf.fit_plane(points, sigma=[0, 0, 0.5])
    slopes = np.linalg.lstsq(np.c_[points[:, :2], np.ones(50)], points[:, 2], rcond=None)[0]
    close(fit.shape.normal, unit(-slopes[:2]))
    assert not fit.residuals[:, :2].any()
    close(fit.redundancy.sum(axis=0), [0, 0, 47])


@pytest.mark.parametrize("kind", ["a point", "cov"])
@pytest.mark.parametrize("name", CASES)
def test_the_shape_passes_through_exact_points(name, kind, rng):
    fit_shape, truth, condition, parameters, _ = CASES[name]
    arguments, cov = errors(kind, rng, 40, 0.02)
    points = truth(rng, 40) + noise(rng, cov)
    key, given = next(iter(arguments.items()))
    heavy, exact = given.copy(), given.copy()
    heavy[[3, 17]] *= 1e-4 if key == "sigma" else 1e-8
    exact[[3, 17]] = 0
    fit, limit = fit_shape(points, **{key: exact}), fit_shape(points, **{key: heavy})
    close(condition(points[[3, 17]], parameters(fit.shape)), [0, 0], 1e-12)
    close(parameters(fit.shape), parameters(limit.shape), 1e-6)
    # The heavy points are not quite exact, and their weights of 1e8 cost digits.
    np.testing.assert_allclose(fit.std[3:], limit.std[3:], rtol=2e-4)
    close(fit.residuals, limit.residuals, 1e-6)
    assert not fit.residuals[[3, 17]].any()
    assert fit.redundancy.sum() == pytest.approx(fit.dof)


def test_strongly_anisotropic_errors_reach_the_true_minimum(rng):
    """Far from the surface, relinearising alone can settle on a foot that is not the nearest."""
    exact = scans.cylinder(rng, 300, 0.05, 0.5, np.pi)
    cov = scans.scanner_covariances(exact, [3.0, 1.0, 0.2], 0.01, 0.0005)
    points = exact + noise(rng, cov)
    fit = cf.fit_cylinder(points, cov=cov)
    across = scans.axes_along(fit.shape.direction)[:2]
    angles = np.linspace(0, 2 * np.pi, 20_000)
    circle = fit.shape.radius * np.c_[np.cos(angles), np.sin(angles)]
    omega = 0.0
    for point, Q in zip(
        (points - fit.shape.point) @ across.T, across @ cov @ across.T, strict=True
    ):
        omega += ((circle - point) @ np.linalg.inv(Q) * (circle - point)).sum(axis=1).min()
    # The circle is searched in steps h of 1.6e-5, which adds up to (h / 0.0005)² / 12 = 8e-5.
    assert fit.omega == pytest.approx(omega, rel=1e-4)
    assert abs(fit.shape.radius - 0.05) < 4 * fit.shape_std.radius


def test_a_covariance_may_come_as_a_matrix_or_a_type(rng):
    points = scans.sphere(rng, 20, 1.0, sigma=0.01)
    cov = errors("cov", rng, 20, 0.01)[1]
    whole = scipy.linalg.block_diag(*cov)
    for given in whole, scipy.sparse.csr_array(whole), cf.stochastic.BlockDiagonal(cov):
        close(cf.fit_sphere(points, cov=given).x, cf.fit_sphere(points, cov=cov).x)
    whole[4, 9] = whole[9, 4] = 1e-6
    with pytest.raises(cf.InputError, match="correlates points 1 and 3"):
        cf.fit_sphere(points, cov=whole)


def test_snooping_finds_a_stray_point_and_predicts_the_fit_without_it():
    points = scans.tower(500)
    points[123] += 0.1 * (points[123] - points.mean(axis=0)) * [1, 1, 0] / scans.TOWER_RADIUS
    fit = cf.fit_cylinder(points, sigma=scans.TOWER_SIGMA)
    snooped = fit.data_snooping()
    assert (snooped.outliers // 3).tolist() == [123]
    clean = cf.fit_cylinder(np.delete(points, 123, axis=0), sigma=scans.TOWER_SIGMA)
    # Snooping predicts linearly, from the fit that the stray point has moved.
    assert (np.abs(snooped.x - clean.x)[3:] < 0.02 * clean.std[3:]).all()
    assert snooped.omega == pytest.approx(clean.omega, rel=1e-5)
    assert not fit.hypothesis_test(np.eye(7)[3:5]).passed  # it leans
    assert fit.hypothesis_test(np.eye(7)[6], scans.TOWER_RADIUS).passed
