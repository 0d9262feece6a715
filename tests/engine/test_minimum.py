"""A caller's function that misleads by a plateau, a saddle, a start of zero or a domain's edge."""

import numpy as np
import pytest
import scipy.optimize

import cofactor as cf

TIMES = np.linspace(1, 10, 30)


def test_a_plateau_is_not_called_a_minimum(rng):
    l = 200 * (1 - np.exp(-0.5 * TIMES)) + rng.normal(size=30)

    def growth(x):
        return x[0] * (1 - np.exp(-x[1] * TIMES))

    right = cf.nonlinear_gauss_markov(growth, [150, 1], l)
    assert right.x == pytest.approx([200, 0.5], rel=0.02)
    for rate in 5, 20, 35, 50, 100, 1000, 1e6:
        assert cf.nonlinear_gauss_markov(growth, [150, rate], l).omega == pytest.approx(right.omega)


def test_a_minimum_at_infinity_is_refused(rng):
    l = 200 + rng.normal(size=30)
    l[0] += 3  # so the growth that fits best is over before the first observation

    def growth(x):
        return x[0] * (1 - np.exp(-x[1] * TIMES))

    with pytest.raises((cf.NotConvergedError, cf.NotDeterminedError)) as raised:
        cf.nonlinear_gauss_markov(growth, [150, 1], l)
    assert 1 in raised.value.unknowns


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: x[0] * x[1] * TIMES + x[0] ** 2 * np.sqrt(TIMES), [2.0, 1.5]),
        (lambda x: x[0] + x[1] ** 2 * TIMES, [1.0, 2.0]),
    ],
    ids=["product", "square"],
)
def test_a_start_on_a_saddle_point_is_left(rng, f, truth):
    l = f(truth) + 0.01 * rng.normal(size=30)
    right = scipy.optimize.least_squares(lambda x: f(x) - l, truth)
    result = cf.nonlinear_gauss_markov(f, [0, 0], l)
    assert result.defect == 0
    assert result.omega == pytest.approx(2 * right.cost)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("first_year", "terms"), [(2000, 3), (2000, 4), (100, 5), (50_000, 3)])
def test_coarse_derivatives_invent_no_defect(rng, first_year, terms, start):
    t = first_year + np.linspace(0, 20, 100)
    centred = np.vander((t - t.mean()) / 10, terms)
    l = centred @ np.full(terms, 0.01) + 1e-3 * rng.normal(size=100)
    omega = np.linalg.lstsq(centred, l)[1][0]
    V = np.vander(t, terms)
    try:
        result = cf.nonlinear_gauss_markov(lambda x: V @ x, np.full(terms, start), l)
    except (cf.NotDeterminedError, cf.NotConvergedError, cf.AccuracyWarning):
        assert (first_year, terms) != (2000, 3)  # a parabola is well within reach
    else:
        assert result.defect == 0
        assert result.omega == pytest.approx(omega, rel=1e-3)


def test_a_true_defect_stays_one_with_numerical_derivatives(rng):
    l = 3 * np.exp(-0.2 * TIMES) + 0.01 * rng.normal(size=30)
    result = cf.nonlinear_gauss_markov(lambda x: x[0] * np.exp(x[1] + x[2] * TIMES), [2, 0, 0], l)
    assert result.defect == 1
    assert result.x[0] * np.exp(result.x[1]) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("b", [0.5, -0.9])
@pytest.mark.parametrize(
    "link", [lambda x: x, lambda x: np.sign(x) * max(abs(x) - 0.05, 0)], ids=["plain", "late"]
)
def test_rows_that_an_unknown_links_are_not_independent(rng, link, b):
    """y[i] = a u[i] + link(b) u[i − 1] + b z[i], from b = 0. The late link is 0 all around that."""
    n = 80
    sigma = np.array([0.1, 0.02])
    u, z = rng.normal(size=(2, n))
    points = np.c_[u, u + link(b) * np.roll(u, 1) + b * z] + sigma * rng.normal(size=(n, 2))

    def f(p, x):
        return x[0] * p[:, 0] + link(x[1]) * np.roll(p[:, 0], 1) + x[1] * z - p[:, 1]

    def whitened(x):
        B = x[0] * np.eye(n) + link(x[1]) * np.roll(np.eye(n), 1, axis=0)
        M = sigma[0] ** 2 * B @ B.T + sigma[1] ** 2 * np.eye(n)
        return np.linalg.solve(np.linalg.cholesky(M), f(points, x))

    right = scipy.optimize.least_squares(whitened, [1, b], xtol=1e-12, ftol=1e-12)
    result = cf.gauss_helmert(f, [1, 0], points, sigma=sigma)
    assert (np.abs(result.x - right.x) / result.std).max() < 1e-3
    assert result.omega == pytest.approx(2 * right.cost)


@pytest.mark.parametrize("exponent", [4.0, 3.9])
@pytest.mark.parametrize("is_exact", [False, True])
def test_an_observation_on_the_edge_of_the_domain(exponent, is_exact):
    """A logistic curve with a dose of 0. The answer is that of scipy.odr."""
    dose = [0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.6]
    response = [10.01, 10.00, 10.08, 10.39, 10.97, 11.60, 11.95, 12.03]
    sigma = np.ones((8, 2))
    sigma[0, 0] = not is_exact

    def f(p, a):
        return a[3] + (a[0] - a[3]) / (1 + (p[:, 0] / a[2]) ** a[1]) - p[:, 1]

    result = cf.gauss_helmert(f, [10, exponent, 0.5, 12], np.c_[dose, response], sigma=sigma)
    assert result.x == pytest.approx([10.008498, 4.004828, 0.50755, 12.060501], rel=2e-5)
    assert result.omega == pytest.approx(0.00085238, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_unknown_that_starts_on_the_edge_of_the_domain(rng, sign):
    l = 1 + (2 + 2**1.5) * TIMES + 0.01 * rng.normal(size=30)

    def f(x):
        return x[0] + (sign * x[1] + (sign * x[1]) ** 1.5) * TIMES

    assert cf.nonlinear_gauss_markov(f, [0, 0], l).x == pytest.approx([1, sign * 2], abs=0.02)
