import json
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import cofactor as cf
from benchmarks.measure import peak_memory
from cofactor.linalg.sparse.backends import cholmod as cholmod_module
from cofactor.stochastic import Kronecker, Propagated
from tests.estimators.eiv_oracle import assert_equals, dense_wtls, disturbed
from tests.helpers import assert_rate, band, close, random_covariance, random_design
from tests.reference_data import line_covariances

N, U = 40, 3
METHODS = ["auto", "schaffrin-wieser", "shen", "amiri-simkooei-jazaeri", "mahboub", "fang"]
join = scipy.linalg.block_diag


def small(rng, size, rank=None):
    return 0.002 * random_covariance(rng, size, rank)


def by_columns(blocks):
    """The covariance of vec(Y) for one of each row."""
    return np.einsum("nab,nm->anbm", blocks, np.eye(len(blocks))).reshape(
        (blocks.shape[1] * N,) * 2
    )


def elementwise(rng):
    sigma = rng.uniform(0.02, 0.1, (N, U + 1)) * (rng.random((N, U + 1)) > [1, 0.2, 0.2, 0])
    return {"sigma_A": sigma[:, :U], "sigma_l": sigma[:, U]}, np.diag(sigma.T.ravel() ** 2)


def exact_rows(rng):
    sigma = np.r_[0, 0, rng.uniform(0.02, 0.1, N - 2)]
    return {"sigma_A": sigma[:, None], "sigma_l": sigma}, np.diag(np.tile(sigma**2, U + 1))


def one_a_column(rng):
    given = {"sigma_A": [0.05, 0, 0.02], "sigma_l": 0}
    return given, np.diag(np.repeat([0.05, 0, 0.02, 0], N) ** 2)


def rows(rng):
    blocks = np.array([small(rng, U + 1, 2 + i % 3) for i in range(N)])
    given = {
        "cov_A": blocks[:, :U, :U],
        "sigma_l": blocks[:, U, U] ** 0.5,
        "cov_Al": blocks[:, :U, U],
    }
    return given, by_columns(blocks)


def one_for_all_rows(rng):
    block = small(rng, U + 1)
    return {"cov": block}, np.kron(block, np.eye(N))


def kronecker(rng):
    Q0, Q1, Ql = small(rng, U, 2), random_covariance(rng, N, 25), small(rng, N)
    return {"cov_A": Kronecker(Q0, Q1), "cov_l": Ql}, join(np.kron(Q0, Q1), Ql)


def banded(rng):
    Q0, Q1 = join(0, small(rng, 2)), band(N)
    given = {"cov_A": Kronecker(Q0, Q1), "sigma_l": 0.03}
    return given, join(np.kron(Q0, Q1.toarray()), 0.03**2 * np.eye(N))


def sparse(rng):
    Q = 0.002 * band(N * (U + 1)) + 0.0002 * scipy.sparse.eye_array(N * (U + 1), k=N + 2)
    Q = (Q + 0.0002 * scipy.sparse.eye_array(N * (U + 1), k=-N - 2)).tocsr()
    return {"cov_A": Q[:-N, :-N], "cov_l": Q[-N:, -N:], "cov_Al": Q[:-N, -N:]}, Q.toarray()


def full(rng):
    Q = small(rng, N * (U + 1), 100)
    return {"cov_A": Q[:-N, :-N], "cov_l": Q[-N:, -N:], "cov_Al": Q[:-N, -N:]}, Q


def singular_misclosures(rng):
    Q = np.kron(small(rng, U + 1), random_covariance(rng, N, N - 2))
    return {"cov": Q}, Q


def propagated(rng):
    J, blocks = (
        random_design(rng, N * (U + 1), 2 * N, 0.01),
        np.array([small(rng, 2) for _ in range(N)]),
    )
    return {"cov": Propagated(scipy.sparse.csr_array(J), blocks)}, J @ join(*blocks) @ J.T


def pairs(rng):
    blocks = np.array([small(rng, 2) for _ in range(N // 2)])
    given = {"cov_A": np.tile(blocks, (U, 1, 1)), "cov_l": blocks}
    return given, join(*np.tile(blocks, (U + 1, 1, 1)))


KINDS = [elementwise, exact_rows, one_a_column, rows, one_for_all_rows, kronecker, banded]
KINDS += [sparse, full, singular_misclosures, propagated, pairs]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_equals_the_dense_textbook_solution(kind, method, rng):
    given, Q = kind(rng)
    A, l = disturbed(rng, rng.normal(size=(N, U)), Q)
    result = cf.wtls(A, l, method=method, **given)
    assert_equals(result, dense_wtls(A, l, Q))
    assert result.dof == N - U
    close((A + result.residuals_A) @ result.x, l + result.residuals_l, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_gauss_helmert(kind, rng):
    given, Q = kind(rng)
    A, l = disturbed(rng, rng.normal(size=(N, U)), Q)
    result = pickle.loads(pickle.dumps(cf.wtls(A, l, **given)))
    other = cf.gauss_helmert(
        lambda y, x: np.append(x, -1) @ y.reshape(U + 1, N),
        result.x + 0.01,
        np.c_[A, l].T.ravel(),
        cov=Q,
        jac=lambda y, x: (y.reshape(U + 1, N)[:U].T, np.kron(np.append(x, -1), np.eye(N))),
    )
    close(result.x, other.x, 1e-7)
    close(result.std, other.std, 1e-7)
    close(result.residuals.T.ravel(), other.residuals, 1e-7)
    close(
        result.adjusted_cofactor.diagonal().reshape(N, -1).T.ravel(),
        other.adjusted_cofactor.diagonal(),
        1e-7,
    )


@pytest.mark.parametrize("method", ["auto", "mahboub", "schaffrin-wieser"])
@pytest.mark.parametrize("kind", [k for k in KINDS if k is not singular_misclosures])
def test_a_sparse_matrix_has_errors_in_its_stored_entries_only(kind, method, backend, rng):
    (given, Q), A = kind(rng), random_design(rng, N, U, 0.6)
    A[:, 0] += A[:, 0] == 0
    stored = np.c_[A, np.ones(N)] != 0
    Q = Q * np.outer(stored.T, stored.T)
    A, l = disturbed(rng, A, Q)
    result = cf.wtls(scipy.sparse.csr_array(A), l, method=method, **given)
    expected = dense_wtls(A, l, Q)
    assert_equals(result, expected, stored.ravel())
    close(result.residuals_A.toarray(), expected.V[:, :U], 1e-7)
    close(result.residuals_l, expected.V[:, U], 1e-7)
    assert np.array_equal(result.locate(slice(None)), np.nonzero(stored))


def test_the_errors_of_a_sparse_matrix_may_be_given_for_its_entries_alone(rng):
    A = scipy.sparse.csc_array(random_design(rng, N, U))
    l, sigma = A @ np.ones(U) + rng.normal(0, 0.1, N), 0.05 * abs(A)
    expected = cf.wtls(A.toarray(), l, sigma_A=sigma.toarray(), sigma_l=0.1)
    for given in {"sigma_A": sigma}, {"cov_A": cf.stochastic.Diagonal(sigma.data**2)}:
        close(cf.wtls(A, l, sigma_l=0.1, **given).x, expected.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [elementwise, sparse])
def test_constraints_give_the_constrained_minimum(kind, method, rng):
    given, Q = kind(rng)
    A, l = disturbed(rng, rng.normal(size=(N, U)), Q)
    free = cf.wtls(A, l, **given).x
    prior = cf.Constraint([0, 1, 1], free[1:].sum() + 0.03, sigma=0.02)
    sphere = cf.Constraint(lambda x: x @ x, 1.02 * free @ free)
    result = cf.wtls(A, l, constraints=[prior, sphere], method=method, **given)

    def omega(y):
        x = y * np.sqrt(1.02 * (free @ free) / (y @ y))
        B, w = np.kron(np.append(x, -1), np.eye(N)), l - A @ x
        return np.r_[
            np.linalg.solve(np.linalg.cholesky(B @ Q @ B.T), w),
            (x[1] + x[2] - prior._values) / 0.02,
        ]

    best = scipy.optimize.least_squares(omega, free, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    close(result.x, best.x * np.sqrt(1.02 * (free @ free) / (best.x @ best.x)), 1e-6)
    close(result.omega, 2 * best.cost, 1e-8)
    assert result.dof == N - U + 2
    close(result.constraint_residuals, [0.02 * best.fun[-1], 0], 1e-6)
    assert result.dof - 1 < result.redundancy.sum() < result.dof


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_errors_as_large_as_the_signal_still_reach_a_minimum(seed, method):
    rng = np.random.default_rng(seed)
    sigma = rng.uniform(0.3, 1.5, (60, 3))
    Y = rng.normal(size=(60, 2)) @ [[1, 0, 3], [0, 1, -2]] + rng.normal(0, sigma)
    result = cf.wtls(Y[:, :2], Y[:, 2], sigma_A=sigma[:, :2], sigma_l=sigma[:, 2], method=method)

    def misfits(x):
        return Y @ np.append(x, -1) / np.sqrt(sigma**2 @ np.append(x, -1) ** 2)

    best = scipy.optimize.least_squares(misfits, [3, -2], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    close(result.omega, 2 * best.cost)
    # Ω is so flat that its rounding leaves SciPy's x only six or seven digits.
    close(result.x, best.x, 1e-5)


@pytest.mark.parametrize("kind", ["entries", "correlated", "ill-conditioned"])
def test_many_rows_give_what_the_general_path_does(kind, rng):
    sigma = rng.uniform(0.01, 0.1, (70_001, 4))
    Y = rng.normal(size=(70_001, 3)) @ np.c_[np.eye(3), [1, -2, 3]] + rng.normal(0, sigma)
    given = {"sigma_A": sigma[:, :3], "sigma_l": sigma[:, 3]}
    if kind == "correlated":
        given = {"cov_A": small(rng, 3), "sigma_l": 0.1, "cov_Al": 0.01 * sigma[:, :3]}
    elif kind == "ill-conditioned":
        Y[:, :2] = np.c_[np.ones(len(Y)), Y[:, 1] + 1e5]
        sigma[:, 0] = 0
    fused, general = (cf.wtls(Y[:, :3], Y[:, 3], method=m, **given) for m in ("auto", "fang"))
    # With this many rows, either iteration stops at a step of 7e-5 σ, and applies it.
    close((fused.x - general.x) / fused.std, np.zeros(3), 1e-5)
    close(fused.std / general.std, np.ones(3), 1e-7)
    close(fused.residuals, general.residuals, 1e-7)


def test_a_long_array_is_checked_and_a_later_change_is_noticed(rng):
    A, l, sigma = rng.normal(size=(60_000, 2)), rng.normal(size=60_000), np.full((60_000, 2), 0.1)
    result = cf.wtls(A, l, sigma_A=sigma)
    A[54_321, 1] += 1
    with pytest.raises(cf.InputError, match="changed after"):
        result.outlier_test()
    sigma[54_321, 1] = -1
    with pytest.raises(cf.InputError, match=r"sigma_A\[54321, 1\] is negative"):
        cf.wtls(A, l, sigma_A=sigma)
    A[54_321, 1] = np.nan
    with pytest.raises(cf.InputError, match=r"A\[54321, 1\] is NaN"):
        cf.wtls(A, l)


def test_an_ill_conditioned_matrix_keeps_the_accuracy_of_qr(rng):
    t = 5_240_000 + rng.uniform(0, 10, 300)
    y = 2 * (t - 5_240_000) + rng.normal(0, 0.01, 300)
    near, far = (
        cf.wtls(np.c_[np.ones(300), t - origin], y, sigma_A=[0, 0.01], sigma_l=0.01)
        for origin in (5_240_000, 0)
    )
    close(far.x[1], near.x[1], 1e-8)
    close(far.std[1] / near.std[1], 1, 1e-6)


def test_monte_carlo_confirms_the_deviations_and_the_tests(rng):
    (given, Q), A, x = rows(rng), rng.normal(size=(N, U)), np.array([1.0, -2.0, 0.5])
    values, vectors = np.linalg.eigh(Q)
    root, inside, failed = vectors * np.sqrt(np.maximum(values, 0)), [], []
    for trial in range(500):
        Y = np.c_[A, A @ x] + (root @ rng.normal(size=len(Q))).reshape(-1, N).T
        result = cf.wtls(Y[:, :U], Y[:, U], **given)
        inside.append((np.abs(result.x - x) < result.std_apriori)[trial % U])
        failed.append(not result.global_test(0.2).passed)
    assert_rate(inside, 0.6827)
    assert_rate(failed, 0.2)


def test_a_blunder_is_found_in_A(rng):
    given, Q = elementwise(rng)
    A, l = disturbed(rng, rng.normal(size=(N, U)), Q)
    A[17, 1] += 2
    result = cf.wtls(A, l, **given)
    assert result.locate(result.data_snooping(0.001).outliers)[0].tolist() == [17]


def test_dependent_columns_are_a_defect_only_if_they_are_exact(rng):
    t = rng.normal(size=N)
    A, l = np.c_[np.ones(N), np.ones(N), t], 1 + t + rng.normal(0, 0.1, N)
    result, expected = cf.wtls(A, l, sigma_A=[0, 0, 1]), cf.wtls(A[:, 1:], l, sigma_A=[0, 1])
    assert (result.defect, result.dof) == (1, N - 2)
    close(result.x, expected.x[[0, 0, 1]] * [0.5, 0.5, 1], 1e-7)
    with pytest.raises(cf.NotDeterminedError):
        cf.wtls(A, l)


def test_a_saddle_is_no_solution():
    with pytest.raises(cf.NotDeterminedError, match="not least"):
        cf.wtls([[1.0], [0.0]], [0.0, 2.0])


def test_a_band_is_analysed_once_and_stays_sparse(cholmod, rng, monkeypatch):
    library, calls, n = cholmod_module._library(), [], 6000
    name = "analyze" if hasattr(library, "analyze") else "CholeskyFactor"
    analyze = getattr(library, name)
    A, cov_A = rng.normal(size=(n, U)), Kronecker(0.01 * np.eye(U), band(n))
    l = A @ np.ones(U) + rng.normal(0, 0.2, n)
    monkeypatch.setattr(library, name, lambda *a, **k: calls.append(1) or analyze(*a, **k))

    def adjust():
        result = cf.wtls(A, l, cov_A=cov_A, sigma_l=0.1)
        assert (result.iterations > 2, len(calls)) == (True, 1)
        assert result.redundancy.sum() == pytest.approx(n - U)
        assert (result.residual_cofactor.diagonal() > 0).all()

    adjust()
    calls.clear()
    assert peak_memory(adjust) < 8 * n**2 / 5


def test_a_long_singular_factor_is_taken(rng):
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(4999, 5000))
    A = rng.normal(size=(5000, 1))
    result = cf.wtls(A, 2 * A[:, 0], cov_A=Kronecker([[1]], step.T @ step))
    close(result.x, [2])


def test_the_lines_of_the_reference(reference):
    paths = [*reference.glob("eiv/iso*.json"), *reference.glob("eiv/pearson*.json")]
    assert len(paths) == 6
    for path in paths:
        case = json.loads(path.read_text())
        data = {key: np.array(value) for key, value in case["data"].items()}
        n = len(data["x"])
        Ux, Uy, across = line_covariances(data)
        Q = np.block([[Ux, across], [across, Uy]])
        order = np.arange(2 * n).reshape(2, n).T.ravel()
        line = cf.fit_line(np.c_[data["x"], data["y"]], cov=Q[np.ix_(order, order)])
        results = [line.propagate(lambda p: [p[1] - p[0] * p[3] / p[2], p[3] / p[2]])]
        close([line.shape.intercept, line.shape.slope], results[0].x)
        close([line.shape_std.intercept, line.shape_std.slope], results[0].std, 1e-7)
        given = {
            "cov_A": Kronecker(np.diag([0, 1]), Ux),
            "cov_l": Uy,
            "cov_Al": np.r_[0 * Ux, across],
        }
        results += [
            cf.wtls(np.c_[np.ones(n), data["x"]], data["y"], method=m, **given) for m in METHODS
        ]
        for result in results:
            found = {
                "intercept": result.x[0],
                "slope": result.x[1],
                "sd_apriori": result.std_apriori,
                "cov_apriori_ab": result.cofactor.toarray()[0, 1],
                "omega": result.omega,
                "variance_factor": result.sigma0**2,
            }
            for key, value in case["published"].items():
                np.testing.assert_allclose(
                    found[key], value, 0, case["tolerance"][key], err_msg=path.name
                )
            for key, value in case["recomputed"].items():
                close(found[key], value, 1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma_A": 1, "cov_A": np.eye(8)}, "sigma_A or cov_A, not both"),
        ({"sigma_A": [1, -1]}, r"sigma_A\[1\] is negative"),
        ({"sigma_l": [1, 1, np.nan, 1]}, r"sigma_l\[2\] is NaN"),
        ({"sigma_A": np.ones(3)}, r"sigma_A has shape \(3,\)"),
        ({"cov_A": np.eye(7)}, "cov_A covers 7 observations, but there are 8"),
        ({"cov_A": [[1, 2], [2, 1]]}, r"cov_A\[0, 1\] is larger"),
        ({"cov_l": -np.eye(4)}, r"cov_l\[0, 0\] is negative"),
        ({"cov_Al": np.ones((3, 3))}, r"cov_Al must have shape \(8, 4\) or \(4, 2\)"),
        ({"cov_Al": np.full((4, 2), 0.9)}, "cov_Al does not fit"),
        ({"cov_Al": np.full((8, 4), 0.9)}, "cov_Al does not fit"),
        ({"cov": np.eye(12), "sigma_l": 1}, "no other sigma"),
        ({"sigma_A": 0, "sigma_l": 0}, "what is exact in row"),
        ({"method": "best"}, "method must be"),
        ({"x0": [1]}, "x0 has 1 entries"),
    ],
)
def test_a_faulty_argument_is_named(given, message):
    with pytest.raises(cf.InputError, match=message):
        cf.wtls(np.c_[np.ones(4), np.arange(4)], [0, 1.1, 1.9, 3], **given)
