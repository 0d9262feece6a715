"""Formulas of the papers that have an argument or an attribute of their own."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from tests.helpers import band, close, complex_step, levelling_grid, pope, random_covariance


def noisy_system(rng, n=30, u=3, sides=None):
    A = rng.normal(size=(n, u))
    l = A @ rng.normal(size=u if sides is None else (u, sides))
    return A + 0.1 * rng.normal(size=A.shape), l + 0.1 * rng.normal(size=l.shape)


@pytest.mark.parametrize("stochastic", [False, True])
def test_the_cofactors_of_constrained_tls(stochastic, form, rng):
    """Popović (2016), eq. 3.75, with the signs of the normal equations 3.73."""
    A, l = noisy_system(rng)
    Z, z = rng.normal(size=(2, 3)), np.zeros(2)
    z = Z @ cf.tls(A, l).x + 0.02
    Qc = stochastic * 0.05 * random_covariance(rng, 2)
    constraint = cf.Constraint(Z, z, cov=Qc)
    result = cf.tls(form(A), l, constraints=constraint, cofactor="schaffrin")
    s = 1 + result.x @ result.x
    N = A.T @ A
    H = N - np.sum((A @ result.x - l) ** 2) / s * np.eye(3)
    inverse = np.linalg.inv(np.block([[H, -Z.T], [Z, Qc / s]]))
    close((inverse @ np.append(A.T @ l, z))[:3], result.x, 1e-7)  # so this is the right matrix
    close(result.cofactor.toarray(), (inverse @ scipy.linalg.block_diag(N, Qc) @ inverse.T)[:3, :3])
    twice = [constraint] * (2 - stochastic)  # a fixed one may be repeated
    kupferer = cf.tls(form(A), l, constraints=twice, cofactor="kupferer")
    close(kupferer.cofactor.toarray(), s * inverse[:3, :3], 1e-7)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_correlates_of_wtls(correlated, rng):
    """Popović (2016), eq. 4.46, 4.49 and 4.68."""
    A, l = noisy_system(rng, n=12, u=2)
    Q = 0.01 * (random_covariance(rng, 36) if correlated else np.eye(36))
    result = cf.wtls(A, l, cov=Q) if correlated else cf.wtls(A, l, sigma_A=0.1, sigma_l=0.1)
    B = np.kron(np.append(result.x, -1), np.eye(12))
    W = np.linalg.inv(B @ Q @ B.T)
    adjusted = A + result.residuals_A
    # The statistics are those before the last step, of up to 1e-7 σ.
    close(result.correlates, W @ (l - A @ result.x), 1e-6)
    close(Q @ B.T @ result.correlates, result.residuals.T.ravel(), 1e-6)
    Qk = W @ (np.eye(12) - adjusted @ result.cofactor.toarray() @ adjusted.T @ W)
    close(result.correlate_cofactor.toarray(), Qk, 1e-6)


def test_the_correlates_of_the_other_models(rng):
    A, l = noisy_system(rng, n=8)
    Q = random_covariance(rng, 8)
    for estimator in cf.gauss_markov, cf.complement_adjustment:
        result = estimator(A, l, cov=Q)
        close(result.correlates, np.linalg.solve(Q, l - A @ result.x))
        close(Q @ result.correlate_cofactor.toarray() @ Q, result.residual_cofactor.toarray())
    B = rng.normal(size=(3, 8))
    result = cf.condition_adjustment(B[[0, 1, 2, 0]], l, 0, cov=Q)
    close(Q @ B[[0, 1, 2, 0]].T @ result.correlates, result.residuals)
    close(result.correlate_cofactor.toarray()[:3, :3], np.linalg.inv(B @ Q @ B.T))
    result = cf.tls(scipy.sparse.csr_array(A), l)
    close(result.correlates, (l - A @ result.x) / (1 + result.x @ result.x), 1e-7)


@pytest.mark.parametrize("sides", [2, 3])
def test_several_right_hand_sides_by_the_svd(sides, form, rng):
    A, L = noisy_system(rng, sides=sides)
    result = cf.tls(form(A), L)
    _, values, Vt = np.linalg.svd(np.c_[A, L])
    X = -Vt[3:, :3].T @ np.linalg.inv(Vt[3:, 3:].T)
    close(result.x.reshape(3, sides), X)
    close(result.omega, np.sum(values[3:] ** 2))
    assert result.dof == (30 - 3) * sides
    close((A + result.residuals_A) @ X, L + result.residuals_l)


@pytest.mark.parametrize("method", ["auto", "schaffrin-wieser", "shen", "mahboub", "fang"])
def test_several_right_hand_sides_with_any_weights(method, rng):
    A, L = noisy_system(rng, n=10, u=2, sides=2)
    sigma = rng.uniform(0.05, 0.2, (10, 4))
    result = cf.wtls(A, L, sigma_A=sigma[:, :2], sigma_l=sigma[:, 2:], method=method)

    def f(y, x):
        table = y.reshape(10, 4)
        return (table[:, :2] @ x.reshape(2, 2) - table[:, 2:]).ravel()

    def jac(y, x):
        return complex_step(lambda x: f(y, x), x), complex_step(lambda y: f(y, x), y)

    start = np.linalg.lstsq(A, L)[0].ravel()
    book = pope(f, jac, start, np.c_[A, L].ravel(), np.diag(sigma.ravel() ** 2))
    close(result.x, book.x, 1e-7)
    close(result.cofactor.toarray(), book.Qx, 1e-7)
    close(result.redundancy.ravel(), book.R.diagonal(), 1e-6)


def test_several_right_hand_sides_with_options(rng):
    A, L = noisy_system(rng, n=60, u=2, sides=2)
    A = np.c_[np.ones(60), A]
    affine = cf.fit_transform(A[:, 1:], L, model="affine", sigma_source=1, sigma_target=1)
    close(cf.tls(A, L, fixed_columns=[0]).omega, affine.omega)
    held = cf.tls(A, L, fixed_columns=[0], constraints=(np.eye(6)[:2], [0.01, 0.02]))
    close(held.x[:2], [0.01, 0.02])
    L[7] += 30
    assert 7 in cf.wtls(A, L, sigma_A=[0, 0.1, 0.1], sigma_l=0.1, robust=True).outliers
    with pytest.raises(cf.InputError, match="'newton' is for one right-hand side"):
        cf.tls(A, L, method="newton")
    with pytest.raises(cf.InputError, match="A has 60 rows, but l has 59"):
        cf.wtls(A, L[1:])
    with pytest.raises(cf.NotDeterminedError, match="no total least-squares solution exists"):
        cf.tls(np.eye(5)[:, :2] * [3, 0.1], np.eye(5)[:, 2:4] * [2, 1])


def test_the_standard_deviation_of_the_variance_factor(rng):
    """Rossikopoulos (2012), eq. 16. Its estimate of σ⁴ is too large by 2 / dof in the mean."""
    A = rng.normal(size=(22, 2))
    results = [cf.gauss_markov(A, 3 * rng.normal(size=22)) for _ in range(1500)]
    scatter = np.std([result.sigma0**2 for result in results])
    # The sampling error of that is 2 %.
    assert np.mean([result.variance_factor_std for result in results]) == pytest.approx(
        scatter, rel=0.06
    )
    assert np.isnan(cf.gauss_markov([[1]], [1]).variance_factor_std)


@pytest.mark.parametrize("as_given", [np.asarray, scipy.sparse.csr_array])
def test_a_datum_for_wtls(as_given, rng):
    """Levelling with an error that is proportional to a measured temperature."""
    differences = levelling_grid(3).toarray()
    temperature = rng.normal(size=12)
    A = np.c_[differences, temperature + 0.05 * rng.normal(size=12)]
    l = differences @ rng.normal(size=9) + 2 * temperature + 0.05 * rng.normal(size=12)
    sigma_A = np.r_[np.zeros(9), 0.05]

    def adjust(datum):
        return cf.wtls(as_given(A), l, sigma_A=sigma_A, sigma_l=0.05, datum=datum)

    reduced = cf.wtls(A[:, 1:], l, sigma_A=sigma_A[1:], sigma_l=0.05)
    held = adjust(cf.Datum.hold([0], [100]))
    close(held.x, np.r_[100, reduced.x + np.r_[np.full(8, 100), 0]], 1e-8)
    close(held.std, np.r_[0, reduced.std], 1e-6)
    close(adjust(None).x[:9].sum(), 0.0)
    close(adjust(cf.Datum.inner([1, 2])).x[1:3].sum(), 0.0)
    close(held.to_datum(None).x, adjust(None).x, 1e-7)


@pytest.mark.parametrize("errors", ["diagonal", "exact", "band", "dense"])
@pytest.mark.parametrize("side", [2, 5, 8])
def test_the_complement_of_a_sparse_matrix(errors, side, backend, rng):
    A = levelling_grid(side)
    n = A.shape[0]
    sigma = rng.uniform(1, 2, n) * (
        np.arange(n) != (errors == "exact") * 1 + (errors != "exact") * n
    )
    cov = {"band": band(n), "dense": random_covariance(rng, n)}.get(errors)
    options = {"sigma": sigma} if cov is None else {"cov": cov}
    l, datum = rng.normal(size=n), cf.Datum.hold([1], [5])
    result = pickle.loads(pickle.dumps(cf.complement_adjustment(A, l, **options, datum=datum)))
    expected = cf.gauss_markov(A.toarray(), l, **options, datum=datum)
    assert (result.dof, result.defect) == (expected.dof, 1)
    for name in "x", "omega", "residuals", "redundancy":
        close(getattr(result, name), getattr(expected, name))
    close(result.cofactor.toarray(), expected.cofactor.toarray())
    close(result.bias_effect([0], 1.0), expected.bias_effect([0], 1.0))


def test_the_complement_needs_no_inverse_of_the_covariance(rng):
    """6,000 readings are means of neighbours among 5,999, which `gauss_markov` cannot weigh."""
    n = 6000
    J = (scipy.sparse.eye_array(n, n - 1) + scipy.sparse.eye_array(n, n - 1, k=-1)) / 2
    A = scipy.sparse.vstack(
        [scipy.sparse.eye_array(n - 1), scipy.sparse.eye_array(1, n - 1)], "csr"
    )
    l = J @ rng.normal(size=n - 1)
    result = cf.complement_adjustment(A, l, cov=J @ J.T)
    assert result.omega == pytest.approx((l[0] - l[-1]) ** 2 / 0.5)
    assert result.x[0] == pytest.approx((l[0] + l[-1]) / 2)
    assert result.cofactor.block([0]) == pytest.approx(0.125)
