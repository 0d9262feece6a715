import json

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import cofactor as cf
from benchmarks.measure import peak_memory
from tests.estimators.eiv_oracle import assert_equals, dense_wtls
from tests.helpers import close, levelling_grid, random_covariance, random_design

N, U = 25, 4


@pytest.fixture
def system(rng):
    A = random_design(rng, N, U, 0.4)
    return A, A @ rng.normal(size=U) + rng.normal(0, 0.5, N)


@pytest.fixture(params=["svd", "newton", "sparse"])
def tls(request):
    def tls(A, l, **options):
        if request.param == "sparse":
            return cf.tls(scipy.sparse.csr_array(np.array(A, float)), l, **options)
        return cf.tls(A, l, method=request.param, **options)

    return tls


def by_svd(Y):
    _, values, right = np.linalg.svd(Y)
    return -right[-1, :-1] / right[-1, -1], values[-1] ** 2


def test_it_is_the_solution_by_svd(tls, system):
    A, l = system
    result, (x, omega) = tls(A, l), by_svd(np.c_[A, l])
    expected = dense_wtls(A, l, np.eye(N * (U + 1)))
    close(result.x, x, 1e-8)
    close(result.omega, omega)
    kept = np.ravel_multi_index(result.locate(slice(None)), (N, U + 1))
    assert_equals(result, expected, kept)
    close(result.residuals_A @ np.eye(U), expected.V[:, :U], 1e-7)
    assert result.iterations <= 6


@pytest.mark.parametrize("fixed", [[0], [1, -1], [0, 1, 2, 3]])
def test_fixed_columns_are_eliminated_by_qr(fixed, tls, system):
    A, l = system
    free = np.setdiff1d(np.arange(U), np.mod(fixed, U))
    R = np.linalg.qr(np.c_[A[:, fixed], A[:, free], l], mode="r")[len(fixed) :, len(fixed) :]
    result, (x, omega) = tls(A, l, fixed_columns=fixed), by_svd(R)
    close(result.x[free], x, 1e-8)
    close(result.omega, omega)
    close(result.residuals_A @ np.eye(U)[:, fixed], np.zeros((N, len(fixed))))


@pytest.mark.parametrize("full_rows", [False, True])
@pytest.mark.parametrize("full_columns", [False, True])
def test_weights_equilibrate_the_matrix(full_rows, full_columns, tls, system, rng):
    A, l = system
    P, C = random_covariance(rng, N), random_covariance(rng, U + 1)
    P, C = (M if full else np.diag(M.diagonal()) for M, full in ((P, full_rows), (C, full_columns)))
    result = tls(A, l, row_weights=P if full_rows else P.diagonal(), column_weights=C)
    root = np.linalg.cholesky(C)
    _, values, right = np.linalg.svd(np.linalg.cholesky(P).T @ np.c_[A, l] @ root)
    z = root @ right[-1]
    close(result.x, -z[:-1] / z[-1], 1e-7)
    close(result.omega, values[-1] ** 2)
    expected = dense_wtls(A, l, np.linalg.inv(np.kron(C, P)), result.x)
    assert_equals(result, expected, np.ravel_multi_index(result.locate(slice(None)), (N, U + 1)))


def test_the_other_cofactor_formulas(tls, system):
    A, l = system
    x, omega = by_svd(np.c_[A, l])
    H = np.linalg.inv(A.T @ A - omega * np.eye(U))
    close(tls(A, l, cofactor="kupferer").cofactor.toarray(), (1 + x @ x) * H, 1e-7)
    close(tls(A, l, cofactor="schaffrin").std_apriori ** 2, (H @ A.T @ A @ H).diagonal(), 1e-7)


def test_the_constrained_reference(tls, reference):
    case = json.loads((reference / "eiv/schaffrin_felus_constrained_tls.json").read_text())
    data = case["data"]
    linear = cf.Constraint(data["K"], data["k0"])
    both = [linear, cf.Constraint(lambda x: np.dot(data["M_diag"], x**2), 1)]
    for name, constraints in ("linear", linear), ("both", both):
        result = tls(data["A"], data["y"], constraints=constraints)
        for key, value in (f"x_{name}", result.x), (f"omega_{name}", result.omega):
            np.testing.assert_allclose(value, case["published"][key], 0, case["tolerance"][key])


def test_a_stochastic_constraint_is_a_further_square(tls, system):
    A, l = system
    result = tls(A, l, constraints=cf.Constraint([1, 1, 0, 0], 0.5, sigma=0.2))
    best = scipy.optimize.least_squares(
        lambda x: np.r_[(A @ x - l) / np.sqrt(1 + x @ x), (x[0] + x[1] - 0.5) / 0.2],
        np.zeros(U),
        ftol=1e-15,
    )
    close(result.x, best.x, 1e-6)
    assert result.dof == N - U + 1
    assert len(result.multipliers) == 1


@pytest.mark.parametrize(
    ("A", "l", "message"),
    [
        ([[1], [0]], [0, 2], "exists"),
        ([[1, 0], [0, 0], [0, 0]], [1, 1, 1], "exists"),
        ([[1, 2], [2, 4], [3, 6], [1, 2]], [1, 0, 2, 1], "exists"),
        ([[1], [0]], [0, 1], "not unique|no single"),
    ],
)
def test_a_missing_or_ambiguous_solution_is_refused(A, l, message, tls):
    with pytest.raises(cf.NotDeterminedError, match=message):
        tls(A, l)


@pytest.mark.parametrize("seed", range(15))
def test_pure_noise_reaches_the_least_singular_value(seed, tls):
    Y = np.random.default_rng(seed).normal(size=(12, 4))
    x, omega = by_svd(Y)
    result = tls(Y[:, :3], Y[:, 3])
    close(result.omega, omega)
    close(result.x, x, 1e-6)


def test_a_consistent_system_is_met_exactly(tls, system):
    result = tls(system[0], system[0] @ np.arange(U))
    close(result.x, np.arange(U))
    close(result.omega, 0)


def test_a_large_sparse_matrix_stays_sparse(backend, rng):
    A = scipy.sparse.vstack([levelling_grid(70), scipy.sparse.eye_array(4900)], format="csr")
    l = A @ rng.normal(size=4900) + rng.normal(0, 0.3, A.shape[0])

    def adjust():
        result = cf.tls(A, l)
        close(A.T @ (A @ result.x - l), result.omega * result.x, 1e-7)  # eq. 3.13
        assert 0.1 < result.omega < 1  # below the least squared singular value of A
        assert (result.std > 0).all()
        assert result.iterations <= 5

    assert peak_memory(adjust) < 8 * 4900**2 / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_columns": [4]}, "fixed_columns holds 4"),
        ({"row_weights": np.ones(3)}, r"row_weights has shape \(3,\)"),
        ({"column_weights": [1, 1, 0, 1, 1]}, "column_weights is not positive at 2"),
        ({"column_weights": np.ones((5, 5))}, "column_weights is singular"),
        ({"method": "qr"}, "method must be"),
    ],
)
def test_a_faulty_argument_is_named(options, message, system):
    with pytest.raises(cf.InputError, match=message):
        cf.tls(*system, **options)


def similarity(rng, count=8):
    source = rng.uniform(-50, 50, (count, 2))
    target = source @ [[0.8, 0.7], [-0.7, 0.8]] + [5, 9] + rng.normal(0, 0.5, (count, 2))
    labels = 1 + np.arange(2 * count).reshape(count, 2)

    def design(points, shift):
        return np.c_[
            np.tile(shift * np.eye(2), (count, 1)),
            points.ravel(),
            (points[:, ::-1] * [-1, 1]).ravel(),
        ]

    return source, target, design(source, 1), design(labels, 0)


def hankel(rng):
    y = np.cos(0.7 * np.arange(14)) + rng.normal(0, 0.03, 14)
    structure = scipy.linalg.hankel(np.arange(1, 13), [12, 13, 14])
    return y, y[structure - 1][:, :2], y[2:], structure


def test_a_structured_similarity_is_the_transformation(rng):
    source, target, A, structure = similarity(rng)
    sigma = rng.uniform(0.3, 1, (2, 8, 2))
    result = cf.structured_tls(A, target.ravel(), structure, sigma=sigma.ravel())
    fit = cf.fit_transform(source, target, sigma_source=sigma[0], sigma_target=sigma[1])
    close(result.x, np.r_[fit.translation, fit.linear[:, 0]])
    close(result.std[:2], fit.std[:2], 1e-7)
    close(result.residuals_A[:, 2], fit.residuals_source.ravel(), 1e-7)
    close(result.residuals_A[1::2, 3], result.residuals_A[::2, 2])


def test_a_hankel_structure_reaches_the_nearest_damped_wave(rng):
    y, A, l, structure = hankel(rng)
    t = np.arange(14)
    wave = scipy.optimize.least_squares(
        lambda p: p[0] * p[1] ** t * np.cos(p[2] * t + p[3]) - y, [1, 1, 0.7, 0], ftol=1e-15
    )
    result = cf.structured_tls(A, l, structure)
    close(result.omega, 2 * wave.cost)
    close(result.residuals, wave.fun[structure - 1], 1e-7)


def test_cadzow_keeps_the_structure_but_misses_the_optimum(rng):
    _, A, l, structure = hankel(rng)
    best = cf.structured_tls(A, l, structure)
    for modified in False, True:
        found = cf.cadzow(A, l, structure, modified=modified)
        close((np.c_[A, l] + found.residuals) @ np.append(found.x, -1), np.zeros(12))
        close(found.residuals[1:, 0], found.residuals[:-1, 1])
        assert 1.001 * best.omega < found.omega < 3 * best.omega


def test_modified_cadzow_is_the_optimum_for_a_similarity(rng):
    _, target, A, structure = similarity(rng)
    given = A, target.ravel(), structure
    best, modified = cf.structured_tls(*given), cf.cadzow(*given, modified=True)
    close(modified.x, best.x)
    close(modified.residuals, best.residuals, 1e-8)
    assert cf.cadzow(*given).omega > 1.01 * best.omega


def test_data_that_break_their_structure_are_named(rng):
    _, A, l, structure = hankel(rng)
    A[3, 1] += 0.1
    with pytest.raises(cf.InputError, match=r"entries \[2, 2\] and \[3, 1\]"):
        cf.structured_tls(A, l, structure)
    with pytest.raises(cf.InputError, match=r"structure\[0, 0\] is no integer"):
        cf.structured_tls(A, l, structure / 2)


@pytest.mark.parametrize(("name", "size"), [("row_weights", 4), ("column_weights", 3)])
def test_weights_as_a_sparse_vector_are_refused_by_name(name, size):
    weights = scipy.sparse.coo_array(np.ones(size))
    with pytest.raises(cf.InputError, match=rf"{name} is a sparse array of shape \({size},\)"):
        cf.tls(np.c_[np.ones(4), np.arange(4)], [0, 1.1, 1.9, 3], **{name: weights})
