import numpy as np
import pytest
import scipy.io
import scipy.sparse

import cofactor as cf
from bench_data.networks import plane_network
from benchmarks.measure import peak_memory
from tests.helpers import band, close, digits, levelling_grid, random_design
from tests.reference_data import NIST_LINEAR, nist_linear


@pytest.mark.parametrize("name", NIST_LINEAR)
def test_nist_linear_sets(name, reference):
    A, l, certified = nist_linear(reference, name)
    result = cf.gauss_markov(A, l)
    assert result.defect == 0
    assert digits(result.x, certified.x) >= 7
    assert digits(result.std, certified.std) >= 7
    assert digits(result.sigma0, certified.sigma0) >= 7


@pytest.mark.parametrize("name", NIST_LINEAR)
def test_nist_linear_sets_given_sparse(name, reference, backend):
    A, l, certified = nist_linear(reference, name)
    result = cf.gauss_markov(scipy.sparse.csr_array(A), l)
    assert result.defect == 0
    assert digits(result.x, certified.x) >= (5 if name == "Wampler5" else 7)
    assert digits(result.std, certified.std) >= 6


@pytest.mark.parametrize("name", ["well1033", "well1850", "illc1033"])
def test_sparse_surveying_problems_agree_with_a_dense_svd(name, reference, form):
    A = scipy.io.mmread(reference / "sparse" / f"{name}.mtx.gz", spmatrix=False)
    l = scipy.io.mmread(reference / "sparse" / f"{name}_rhs1.mtx.gz", spmatrix=False)
    result = cf.gauss_markov(form(A), l)
    U, s, Vt = np.linalg.svd(A.toarray(), full_matrices=False)
    x = Vt.T @ (U.T @ l[:, 0] / s)
    sigma0 = np.linalg.norm(A @ x - l[:, 0]) / np.sqrt(A.shape[0] - A.shape[1])
    close(result.x, x, 1e-11)
    np.testing.assert_allclose(result.std, sigma0 * np.linalg.norm(Vt.T / s, axis=1), rtol=1e-7)
    close(result.redundancy, 1 - (U**2).sum(axis=1), 1e-7)


def test_a_priori_and_a_posteriori_are_named_apart(form, rng):
    A, l, sigma = random_design(rng, 30, 4), rng.normal(size=30), rng.uniform(1, 2, 30)
    one, ten = (cf.gauss_markov(form(A), l, sigma=k * sigma) for k in (1, 10))
    close(one.std_apriori, np.sqrt(np.linalg.inv(A.T / sigma**2 @ A).diagonal()))
    close(one.std, one.sigma0 * one.std_apriori)
    close(ten.std_apriori, 10 * one.std_apriori)
    close(ten.std, one.std)
    close(one.omega, np.sum((one.residuals / sigma) ** 2))
    assert "std a priori" in one.summary()


def test_without_redundancy_only_a_priori_figures_exist(form):
    result = cf.gauss_markov(form([[2.0, 0.0], [1.0, 1.0]]), [2.0, 3.0], sigma=0.1)
    close(result.x, [1, 2])
    close(result.redundancy, [0, 0])
    assert np.isnan(result.sigma0)
    assert np.isnan(result.std).all()
    assert np.isnan(result.outlier_test().statistics).all()
    assert "0.050" in result.summary()


def test_columns_of_any_size_are_handled(form, rng):
    A, l, units = random_design(rng, 40, 9), rng.normal(size=40), 10.0 ** np.linspace(-40, 40, 9)
    plain, scaled = cf.gauss_markov(A, l), cf.gauss_markov(form(A * units), l)
    close(scaled.x * units, plain.x)
    close(scaled.std * units, plain.std)


def nearly_dependent(gap):
    t = np.linspace(0, 1, 50)
    return np.c_[np.ones(50), 1 + gap * t], 3 + gap * t


@pytest.mark.parametrize("gap", [3e-6, 3e-8, 3e-9, 1e-10])
def test_a_weak_direction_is_not_taken_for_a_defect(gap, form):
    A, l = nearly_dependent(gap)
    # l was rounded, which moves x by EPS over the gap.
    close(cf.gauss_markov(form(A), l).x, [2, 1], 3e-15 / gap)


def test_a_network_has_the_precision_that_it_claims(backend):
    network = plane_network(900)
    result = cf.gauss_markov(network.A, network.l, sigma=network.sigma)
    error = (network.A @ (result.x - network.truth)) / network.sigma
    # The sampling errors are √(2 / u) = 0.027 and 1 / √(2 dof) = 0.008.
    assert error @ error / len(result.x) == pytest.approx(1, abs=0.1)
    assert result.sigma0 == pytest.approx(1, abs=0.03)
    assert result.redundancy.sum() == pytest.approx(result.dof)


def large_cases(A, rng):
    n, u = A.shape
    singular = np.tile([[1.0, 1.0], [1.0, 1.0]], (n // 2, 1, 1))
    singular[rng.random(n // 2) < 0.9] = [[2.0, 1.0], [1.0, 2.0]]
    return {
        "sigma": {"sigma": 2.0},
        "blocks": {"cov": np.tile([[2.0, 1.0], [1.0, 2.0]], (n // 2, 1, 1))},
        "band": {"cov": band(n)},
        "zero variances": {"sigma": 1.0 * (rng.random(n) < 0.8)},
        "singular blocks": {"cov": singular},
        "dense fixed row": {"constraints": (np.ones(u), 0.0)},
        "dense stochastic row": {"constraints": cf.Constraint(np.ones(u), sigma=1.0)},
    }


@pytest.mark.parametrize("case", large_cases(levelling_grid(3), np.random.default_rng(0)))
def test_the_sparse_path_forms_no_dense_matrix(case, backend, rng):
    A = levelling_grid(100)
    truth = rng.normal(size=A.shape[1])
    arguments = large_cases(A, rng)[case]

    def adjust():
        result = cf.gauss_markov(A, A @ truth, **arguments)
        close(result.x, truth - truth.mean(), 1e-8)
        assert result.redundancy.sum() == pytest.approx(result.dof)
        assert (result.std_apriori > 0).all()
        assert (result.reliability().detectable_bias > 0).all()
        assert (result.residual_cofactor.diagonal() >= 0).all()

    assert peak_memory(adjust) < 8 * A.shape[1] ** 2 / 4


@pytest.mark.parametrize("kind", ["coo", "csc", "csr", "lil", "dok", "bsr", "dia"])
def test_any_sparse_format_works_and_is_left_unchanged(kind):
    A = np.array([[1, 0], [1, 1], [1, 2], [1, 4]])
    given = getattr(scipy.sparse, f"{kind}_matrix")(A)
    close(cf.gauss_markov(given, [1, 2, 2, 5]).x, np.linalg.lstsq(A, [1, 2, 2, 5], rcond=None)[0])
    assert np.array_equal(given.toarray(), A)


def test_unsorted_and_repeated_entries_are_summed_in_a_copy():
    A = scipy.sparse.csr_array(([1.0, 1.0, 1.0, 3.0], [1, 0, 1, 0], [0, 3, 4]), shape=(2, 2))
    close(cf.gauss_markov(A, [5, 3]).x, [1, 2])
    assert A.indices.tolist() == [1, 0, 1, 0]


def test_a_result_does_not_follow_later_changes_to_its_input(form, rng):
    A, l, sigma = form(random_design(rng, 20, 5)), rng.normal(size=20), rng.uniform(1, 2, 20)
    expected = cf.gauss_markov(A, l, sigma=sigma).redundancy
    result = cf.gauss_markov(A, l, sigma=sigma)
    A *= 0
    l[:], sigma[:] = 0, 7
    result.cofactor.diagonal()[:] = 0
    close(result.redundancy, expected)
    assert result.std.all()


@pytest.mark.parametrize(
    ("A", "l", "message"),
    [
        ([[1, 2], [np.nan, 1]], [1, 2], r"A\[1, 0\] is NaN"),
        (
            scipy.sparse.csc_array([[1, 0], [0, 0], [0, np.inf]]),
            [1, 2, 3],
            r"A\[2, 1\] is infinite",
        ),
        (np.eye(2), [1, np.nan], r"l\[1\] is NaN"),
        (np.eye(2), np.ma.array([1, 2], mask=[0, 1]), r"l\[1\] is masked"),
        (np.eye(2), [1, 2, 3], "A has 2 rows, but l has 3"),
        (np.eye(2), np.eye(2), "l must be a vector"),
        ([1, 2], [1, 2], "A must be a matrix"),
        (np.eye(2) * 1j, [1, 2], "real numbers"),
        ([[1, 2], [3]], [1, 2], "not an array of numbers"),
        (np.empty((0, 2)), [], "empty"),
        (np.ones((2, 1)), [1e200, -1e200], "overflow"),
        (scipy.sparse.csr_array([[1e200]]), [1], "overflow"),
    ],
)
def test_bad_input_is_named(A, l, message):
    with pytest.raises(cf.InputError, match=message) as caught:
        cf.gauss_markov(A, l)
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, cf.CofactorError)
