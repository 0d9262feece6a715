import json
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from bench_data import scans
from benchmarks.measure import peak_memory
from tests.helpers import band, close, complex_step, draw, pope, random_covariance


def circle(p, x):
    return (p[:, 0] - x[0]) ** 2 + (p[:, 1] - x[1]) ** 2 - x[2] ** 2


def distance(p, x):
    return np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]


def similarity(p, x):
    a, b = p[:, 0], p[:, 1]
    return np.stack([x[0] * a - x[1] * b + x[2], x[1] * a + x[0] * b + x[3]], axis=1) - p[:, 2:]


def ring(rng, n, arc=5.0):
    angle = rng.uniform(0, arc, n)
    return np.c_[1 + 2 * np.cos(angle), -1 + 2 * np.sin(angle)]


def pairs(rng, n):
    source = rng.normal(0, 3, (n, 2))
    return np.c_[source, similarity(np.c_[source, np.zeros((n, 2))], [0.8, 0.7, 1, 2])]


MODELS = {
    "circle": (circle, ring, [0.8, -0.7, 2.3]),
    "similarity": (similarity, pairs, [1, 0.5, 0, 0]),
}


def covariance(kind, rng, n, k):
    if kind == "sigma":
        sigma = rng.uniform(0.02, 0.1, (n, k))
        return {"sigma": sigma}, np.diag(sigma.ravel() ** 2)
    if kind == "blocks":
        blocks = 0.002 * np.array([random_covariance(rng, k) for _ in range(n)])
        return {"cov": blocks}, scipy.linalg.block_diag(*blocks)
    if kind == "band":
        return {"cov": 0.002 * band(n * k)}, 0.002 * band(n * k).toarray()
    Q = 0.002 * random_covariance(rng, n * k)
    return {"cov": Q}, Q


@pytest.mark.parametrize("jacobian", ["numerical", "by point", "dense", "sparse", "flat"])
@pytest.mark.parametrize("kind", ["sigma", "blocks", "band", "dense"])
@pytest.mark.parametrize("name", MODELS)
def test_it_equals_popes_iteration_on_dense_matrices(name, kind, jacobian, rng):
    f, truth, start = MODELS[name]
    exact = truth(rng, 40)
    n, k = exact.shape
    arguments, Q = covariance(kind, rng, n, k)
    l = exact + draw(rng, Q).reshape(n, k)

    def flat(l, x):
        return f(l.reshape(n, k), x).ravel()

    def matrices(l, x):
        return complex_step(lambda x: flat(l, x), x), complex_step(lambda l: flat(l, x), l.ravel())

    def by_point(l, x):
        A, B = matrices(l, x)
        shape = f(l, x).shape
        return A.reshape(*shape, -1), B.reshape(n, -1, n, k).sum(axis=2).reshape(*shape, k)

    if jacobian == "flat":
        result = cf.gauss_helmert(flat, start, l.ravel(), cov=arguments.get("cov", Q))
    else:
        jac = {
            "by point": by_point,
            "dense": matrices,
            "sparse": lambda l, x: [scipy.sparse.csr_array(m) for m in matrices(l, x)],
        }.get(jacobian)
        result = cf.gauss_helmert(f, start, l, jac=jac, **arguments)
    result, book = pickle.loads(pickle.dumps(result)), pope(flat, matrices, start, l.ravel(), Q)
    assert result.dof == flat(l, start).size - len(start)
    close(result.x, book.x, 1e-8)
    close(result.omega, book.omega)
    close(result.residuals.ravel(), book.v, 1e-7)
    close(1e3 * result.cofactor.toarray(), 1e3 * book.Qx, 1e-6)
    close(result.redundancy.ravel(), book.R.diagonal(), 1e-6)
    close(1e3 * result.residual_cofactor.diagonal(), 1e3 * book.Qv.diagonal(), 1e-6)
    close(
        1e3 * result.adjusted_cofactor.block([0, 1, 7]),
        1e3 * (Q - book.Qv)[np.ix_([0, 1, 7], [0, 1, 7])],
        1e-6,
    )
    close(result.outlier_test().statistics.ravel(), book.g / np.sqrt(book.Qg.diagonal()), 1e-6)


def case(reference, name):
    return json.loads((reference / "eiv" / f"{name}.json").read_text())


@pytest.mark.parametrize("f", [circle, distance])
def test_the_circle_of_gander_golub_and_strebel(f, reference):
    given = case(reference, "ggs_circle")
    result, expected = (
        cf.gauss_helmert(f, [5.4, 7.3, 3.0], given["data"]["points"]),
        given["recomputed"],
    )
    close(result.x, [*expected["center"], expected["radius"]], 1e-7)
    close(result.std, [*expected["sd_center"], expected["sd_radius"]], 1e-6)


def test_the_ellipse_of_gander_golub_and_strebel(reference):
    def ellipse(p, x):
        c, s, (a, b) = np.cos(x[4]), np.sin(x[4]), (p - x[:2]).T
        return ((c * a + s * b) / x[2]) ** 2 + ((c * b - s * a) / x[3]) ** 2 - 1

    given = case(reference, "ggs_ellipse")
    result, expected = (
        cf.gauss_helmert(ellipse, [5, 5, 4, 3, 0], given["data"]["points"]),
        given["recomputed"],
    )
    close(
        np.r_[result.x[:2], sorted(result.x[2:4])[::-1]],
        expected["center"] + expected["semi_axes"],
        1e-6,
    )
    close(result.omega, expected["omega"])


def test_odrpacks_implicit_ellipse(reference):
    def conic(p, b):
        x, y = (p - b[:2]).T
        return b[2] * x * x + 2 * b[3] * x * y + b[4] * y * y - 1

    given = case(reference, "odrpack_implicit_ellipse")
    data = given["data"]
    result = cf.gauss_helmert(conic, data["start"], np.c_[data["x"], data["y"]])
    np.testing.assert_allclose(
        result.x, given["published"]["beta"], rtol=0, atol=given["tolerance"]["beta"]
    )
    close(result.x, given["recomputed"]["beta"], 1e-7)
    close(result.std, given["recomputed"]["sd"], 1e-7)


def line(p, x):
    return x[0] + x[1] * p[:, 0] - p[:, 1]


def test_pearsons_data_with_yorks_weights(reference):
    given = case(reference, "pearson_york")
    data, expected = given["data"], given["recomputed"]
    sigma = np.c_[data["wx"], data["wy"]] ** -0.5
    result = cf.gauss_helmert(line, [0, 0], np.c_[data["x"], data["y"]], sigma=sigma)
    close(result.x, [expected["intercept"], expected["slope"]], 1e-9)
    close(result.std_apriori, expected["sd_apriori"], 1e-7)


def test_variables_with_sigma_zero_are_exact(rng):
    points = np.c_[np.arange(10.0), 1 + 0.5 * np.arange(10) + rng.normal(0, 0.1, 10)]
    sigma = np.tile([0.0, 0.1], (10, 1))
    for exact in [], [3], [3, 8]:
        sigma[exact] = 0
        result = cf.gauss_helmert(line, [0, 0], points, sigma=sigma)
        linear = cf.gauss_markov(np.c_[np.ones(10), points[:, 0]], points[:, 1], sigma=sigma[:, 1])
        close(result.x, linear.x)
        close(result.std, linear.std, 1e-8)
        close(result.residuals, np.c_[np.zeros(10), linear.residuals])
    sigma[0] = 0
    with pytest.raises(cf.InconsistentError, match=r"f\[0\], f\[3\] and f\[8\]"):
        cf.gauss_helmert(line, [0, 0], points, sigma=sigma)


@pytest.mark.parametrize("f", [circle, distance])
@pytest.mark.parametrize("start", [[1, -1, 0.3], [0, 0, 9], [2.5, 0.5, 1], [-3, 4, 2]])
def test_a_poor_start_reaches_the_minimum(f, start, rng):
    points = ring(rng, 60, 2 * np.pi) + rng.normal(0, 0.05, (60, 2))
    close(cf.gauss_helmert(f, start, points).omega, cf.gauss_helmert(f, [1, -1, 2], points).omega)


def test_projected_coordinates_with_numerical_derivatives(rng):
    far = np.array([650_000.0, 5_240_000.0, 0.0])
    points = 0.05 * ring(rng, 60) + rng.normal(0, 0.001, (60, 2)) + far[:2]
    there = cf.gauss_helmert(distance, far + np.array([0.04, -0.04, 0.11]), points)
    here = cf.gauss_helmert(distance, [0.04, -0.04, 0.11], points - far[:2])
    close(there.x - far, here.x, 1e-8)
    # Coordinates of 5e6 m are rounded to 1e-9 m, which is 1e-6 of the noise.
    close(there.std / here.std, np.ones(3), 1e-6)


def test_constraints_equal_a_model_with_fewer_unknowns(rng):
    l = pairs(rng, 20) + rng.normal(0, 0.05, (20, 4))
    rigid = cf.gauss_helmert(
        lambda p, x: similarity(p, [np.cos(x[0]), np.sin(x[0]), x[1], 2]), [0.5, 0], l
    )
    constraints = [lambda x: x[0] ** 2 + x[1] ** 2 - 1, ([0, 0, 0, 1], 2), ([0, 0, 0, 3], 6)]
    result = cf.gauss_helmert(similarity, [1, 0.5, 0, 0], l, constraints=constraints)
    expected = rigid.propagate(lambda x: [np.cos(x[0]), np.sin(x[0]), x[1], 2])
    assert result.dof == rigid.dof
    close(result.x, expected.x, 1e-8)
    close(result.cofactor.toarray(), expected.cofactor.toarray(), 1e-7)
    close(result.redundancy, rigid.redundancy, 1e-7)


def test_a_stochastic_constraint_is_a_further_condition(rng):
    points = ring(rng, 15, 2.0) + rng.normal(0, 0.05, (15, 2))
    prior = cf.Constraint([0, 0, 1], 2.1, sigma=0.03)
    result = cf.gauss_helmert(circle, [1, -1, 2], points, sigma=0.05, constraints=prior)
    joined = cf.gauss_helmert(
        lambda l, x: np.append(circle(l[:-1].reshape(-1, 2), x), x[2] - l[-1]),
        [1, -1, 2],
        np.append(points, 2.1),
        sigma=np.append(np.full(30, 0.05), 0.03),
    )
    assert result.dof == joined.dof
    close(result.x, joined.x, 1e-7)
    close(result.std, joined.std, 1e-7)
    close(result.constraint_residuals, joined.residuals[-1:], 1e-7)


def test_a_plane_with_a_unit_normal_equals_the_compiled_fit(rng):
    points = scans.plane(rng, 50, 3, 2, (1, 2, 3), (4, 5, 6), 0.05)
    cov = scans.scanner_covariances(points, np.zeros(3), 0.05, 0.02)
    result = cf.gauss_helmert(
        lambda p, x: p @ x[:3] - x[3],
        [0, 0, 1, 1],
        points,
        cov=cov,
        constraints=lambda x: x[:3] @ x[:3] - 1,
    )
    fit = cf.fit_plane(points, cov=cov)
    close(result.x[:3], fit.shape.normal, 1e-8)
    close(result.std[:3], fit.shape_std.normal, 1e-7)


def test_conditions_without_unknowns():
    result = cf.gauss_helmert(lambda l, x: l @ l - 25, [], [3.3, 4.4])
    close(result.residuals, [-0.3, -0.4])
    close(result.redundancy, [0.36, 0.64], 1e-7)


@pytest.mark.parametrize("n", [12, 3000])
@pytest.mark.parametrize("link", ["next", "first", "mean"])
def test_conditions_that_link_points_are_not_taken_for_pointwise(link, n, rng):
    from cofactor.estimators.implicit_function import ImplicitFunction

    other = {
        "next": lambda p: np.roll(p, 1, 0),
        "first": lambda p: p[0],
        "mean": lambda p: p.mean(0),
    }[link]
    points = ring(rng, n)
    assert ImplicitFunction(circle, None, points, np.ones(3)).pointwise
    assert not ImplicitFunction(
        lambda p, x: circle(p + other(p), x), None, points, np.ones(3)
    ).pointwise


def test_a_pointwise_model_is_linear_in_the_points(rng):
    calls, peaks = [], []
    for n in 2_000, 200_000:
        points, count = ring(rng, n) + rng.normal(0, 0.01, (n, 2)), []

        def run(points=points, count=count):
            result = cf.gauss_helmert(
                lambda p, x: count.append(1) or circle(p, x), [0.9, -0.9, 2.1], points
            )
            assert result.redundancy.sum() == pytest.approx(result.dof)

        peaks.append(peak_memory(run) / points.nbytes)
        calls.append(len(count))
    assert calls[1] <= calls[0] < 200
    assert peaks[1] < 50


def test_the_checker_finds_the_wrong_entry(rng):
    points, x = ring(rng, 3000), np.array([0.8, -0.7, 2.3])

    def jac(p, x, slip=0.0):
        B = 2 * (p - x[:2])
        A = np.c_[-B, np.full(len(p), -2 * x[2])]
        B[1234, 1] += slip
        return A, B

    assert cf.check_jacobian(circle, jac, x, points)
    check = cf.check_jacobian(circle, lambda p, x: jac(p, x, 0.01), x, points)
    assert not check
    assert (check.matrix, check.row, check.column) == ("B", 1234, 2469)
    assert check.given - check.numerical == pytest.approx(0.01)


def test_the_checker_finds_an_entry_that_a_sparse_jacobian_lacks(rng):
    M = band(50).tolil()
    full = M.tocsr()
    M[20, 21] = 0
    check = cf.check_jacobian(lambda x: full @ x, lambda x: M, rng.normal(size=50))
    assert (check.passed, check.row) == (False, 20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda p, x: np.sqrt(p[:, 0] - 1)}, r"f\(l, x0\)\[0\] is NaN"),
        ({"jac": lambda p, x: np.ones((4, 2))}, r"pair \(A, B\)"),
        ({"jac": lambda p, x: (np.ones((2, 4)), None)}, r"jac's A has shape \(2, 4\)"),
        ({"jac": lambda p, x: (None, np.ones((4, 3)))}, r"jac's B has shape \(4, 3\)"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is NaN"),
        ({"l": np.ones((2, 2, 2))}, "l must have shape"),
    ],
)
def test_malformed_arguments_are_named(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.gauss_helmert(
            **{"f": line, "x0": [0, 1], "l": np.arange(8.0).reshape(4, 2), **arguments}
        )
