import numpy as np
import pytest
import scipy.linalg

import cofactor as cf
from tests.helpers import assert_rate, close, complex_step, pope, random_covariance


def scan(rng, direction, n=20, sigma=0.01):
    return (
        np.outer(rng.uniform(-3, 3, n), direction) + rng.normal(0, sigma, (n, len(direction))) + 2
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["none", "sigma", "blocks", "full"])
def test_it_is_the_rigorous_gauss_helmert_solution(d, kind, rng):
    points, sigma = scan(rng, [1, 0.6, -0.4][:d], sigma=0.1), rng.uniform(0.5, 2, (20, d))
    blocks, full = (
        np.array([random_covariance(rng, d) for _ in range(20)]),
        random_covariance(rng, 20 * d),
    )
    given, Q = {
        "none": ({}, np.eye(20 * d)),
        "sigma": ({"sigma": sigma}, np.diag(sigma.ravel() ** 2)),
        "blocks": ({"cov": blocks}, scipy.linalg.block_diag(*blocks)),
        "full": ({"cov": full}, full),
    }[kind]

    def f(l, x):
        p = l.reshape(-1, d)
        return (x[: d - 1] + p[:, :1] * x[d - 1 :] - p[:, 1:]).ravel()

    def jac(l, x):
        return complex_step(lambda x: f(l, x), x), complex_step(lambda l: f(l, x), l)

    fit, book = cf.fit_line(points, **given), pope(f, jac, np.zeros(2 * d - 2), points.ravel(), Q)
    ours = fit.propagate(lambda x: np.r_[x[1:d] - x[0] * x[d + 1 :] / x[d], x[d + 1 :] / x[d]])
    close(ours.x, book.x, 1e-8)
    close(ours.cofactor.toarray(), book.Qx, 1e-7)
    close(fit.residuals.ravel(), book.v, 1e-8)
    close(fit.redundancy.ravel(), book.R.diagonal(), 1e-7)
    close(fit.omega, book.omega)
    assert fit.dof == (d - 1) * 18
    assert "direction y" in fit.summary()


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_vertical_line_is_the_level_one_with_x_and_y_swapped(noise, rng):
    points, sigma = scan(rng, [0, 1], sigma=noise), rng.uniform(0.5, 2, (20, 2))
    upright, level = (
        cf.fit_line(points, sigma=sigma),
        cf.fit_line(points[:, ::-1], sigma=sigma[:, ::-1]),
    )
    close(upright.shape.point, level.shape.point[::-1])
    close(np.abs(upright.shape.direction), np.abs(level.shape.direction[::-1]))
    close(upright.shape_std_apriori.angle, level.shape_std_apriori.angle)
    close(upright.residuals, level.residuals[:, ::-1])
    assert np.isinf(upright.shape.slope) == (noise == 0)


def test_exact_coordinates_are_kept(rng):
    points, sigma = scan(rng, [1, 2]), np.ones((20, 2))
    close(cf.fit_line(points, sigma=[0, 1]).shape.slope, np.polyfit(*points.T, 1)[0])
    close(1 / cf.fit_line(points, sigma=[1, 0]).shape.slope, np.polyfit(*points.T[::-1], 1)[0])
    sigma[3] = 0
    fit = cf.fit_line(points, sigma=sigma)
    close(fit.shape.intercept + fit.shape.slope * points[3, 0], points[3, 1])
    assert np.isfinite(fit.std).all()


@pytest.mark.parametrize("d", [2, 3])
def test_neither_place_nor_unit_matters(d, rng):
    points, offset = scan(rng, [0.1, 1, 0.5][:d]), np.array([650000, 5240000, 300])[:d]
    near, far = cf.fit_line(points), cf.fit_line(points + offset)
    close(far.shape.point - offset, near.shape.point, 1e-8)
    close(far.std / near.std, np.ones(2 * d), 1e-6)
    units = np.array([1e5, 1e-4, 1])[:d]
    scaled = cf.fit_line(points * units, sigma=units)
    close(scaled.omega / near.omega, 1, 1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_the_least_of_several_minima_is_found(seed):
    rng = np.random.default_rng(seed)
    sigma = 10 ** rng.uniform(-1.5, 0.3, (12, 2))
    points = scan(rng, [1, 1], 12, 0) + rng.normal(0, sigma)
    angles = np.linspace(0, np.pi, 5000)
    normals = np.array([np.cos(angles), np.sin(angles)])
    w, offsets = 1 / (sigma**2 @ normals**2), points @ normals
    omegas = (w * (offsets - (w * offsets).sum(axis=0) / w.sum(axis=0)) ** 2).sum(axis=0)
    assert cf.fit_line(points, sigma=sigma).omega <= omegas.min() * (1 + 1e-9)


def test_monte_carlo_confirms_the_deviations(rng):
    direction = np.array([2, -1, 2]) / 3
    truth, Q, hits = scan(rng, direction, sigma=0), 1e-4 * random_covariance(rng, 3), []
    for trial in range(400):
        fit = cf.fit_line(truth + rng.multivariate_normal(np.zeros(3), Q, 20), cov=Q)
        foot = 2 + direction * ((fit.shape.point - 2) @ direction)
        hits.append((np.abs(fit.x - np.r_[foot, direction]) < fit.std_apriori)[trial % 6])
    assert_rate(hits, 0.6827)


def test_what_determines_no_line_is_refused(rng):
    close(cf.fit_line([[0, 0], [3, 4]]).shape.direction, [0.6, 0.8])
    with pytest.raises(cf.InputError, match="at least 2 points"):
        cf.fit_line([[0, 0]])
    with pytest.raises(cf.NotDeterminedError, match="coincide"):
        cf.fit_line(np.full((5, 3), 650000.1))
    with pytest.raises(cf.NotDeterminedError, match="as much across"):
        cf.fit_line(rng.normal(size=(200, 2)))
