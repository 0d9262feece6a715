"""Structures that must not become dense: their answers when small, and their memory when large."""

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from bench_data import structures
from benchmarks.measure import peak_memory
from cofactor import memory
from cofactor.stochastic import Diagonal, Kronecker, Propagated, SparsePlusLowRank
from tests.helpers import band, close, levelling_grid, pinv, pope, random_design, rao_mitra


def assert_same(result, other):
    assert (result.dof, result.defect) == (other.dof, other.defect)
    for name in "x", "std", "omega", "residuals", "redundancy", "correlates":
        close(getattr(result, name), getattr(other, name), 1e-7)
    for name in "residual_cofactor", "adjusted_cofactor", "correlate_cofactor":
        close(getattr(result, name).diagonal(), getattr(other, name).diagonal(), 1e-7)
    w, other_w = (np.nan_to_num(each.outlier_test().statistics) for each in (result, other))
    close(w, other_w, 1e-6)


@pytest.mark.parametrize("name", structures.CASES)
def test_five_times_the_size_takes_five_times_the_memory(name):
    small, large = (structures.CASES[name](size) for size in (2_000, 10_000))
    small()
    # A dense matrix would take 25 times as much. Indices and fill grow a little faster than 5.
    assert peak_memory(large) < 7 * peak_memory(small)


def test_a_row_too_long_for_any_dense_matrix_is_not_refused():
    result, std, _ = structures.correlated_constraints(200_000)()
    assert np.isfinite(std).all()
    assert result.sigma0 == pytest.approx(1, abs=0.01)  # four and a half times its sampling error


@pytest.mark.parametrize("datum", ["inner", "some", "hold", "minimal"])
def test_many_parts_and_unobserved_unknowns_in_any_datum(datum, backend, rng):
    sides = rng.integers(2, 5, 30)
    A = scipy.sparse.block_diag([*map(levelling_grid, sides), np.zeros((1, 20))], format="csr")
    A = scipy.sparse.csr_array(A)
    u = A.shape[1]
    firsts = np.r_[0, np.cumsum(sides**2)[:-1], u - 20 : u]
    D = {
        "inner": np.eye(u),
        "some": np.eye(u)[np.union1d(firsts, rng.integers(u, size=50))],
        "hold": np.eye(u)[firsts],
        "minimal": np.eye(u)[firsts] + 0.5 * np.eye(u)[np.roll(firsts, 1)] * (firsts < 60)[:, None],
    }[datum]
    if datum == "minimal":
        chosen = cf.Datum.minimal(scipy.sparse.csr_array(D))
    else:
        chosen = (cf.Datum.hold if datum == "hold" else cf.Datum.inner)(D.argmax(axis=1))
    l = rng.normal(size=A.shape[0])
    result = cf.gauss_markov(A, l, datum=chosen)

    E = scipy.linalg.null_space(A.toarray())
    S = np.eye(u) - E @ pinv(D @ E) @ D
    assert result.defect == 50
    close(result.x, S @ pinv(A.toarray()) @ l)
    Q = S @ pinv((A.T @ A).toarray()) @ S.T
    close(result.cofactor.diagonal(), Q.diagonal())
    close(result.cofactor.toarray(), Q)
    close(result.null_space @ result.null_space.T, E @ E.T)
    assert result.is_estimable(np.eye(u)[[0, 0]] - np.eye(u)[[1, -1]]).tolist() == [True, False]


def test_a_datum_that_forgets_one_of_many_parts_names_it(backend):
    A = scipy.sparse.kron(scipy.sparse.eye_array(30), levelling_grid(2), "csr")
    datum = cf.Datum.hold(np.delete(np.arange(0, 120, 4), 7))
    with pytest.raises(cf.NotDeterminedError, match="leaves 1 of the 30") as caught:
        cf.gauss_markov(A, np.zeros(120), datum=datum)
    assert caught.value.unknowns[0] // 4 == 7


@pytest.mark.parametrize("rank", [3, 2])
def test_long_correlated_constraints(rank, backend, rng):
    A = levelling_grid(15)
    C = np.vstack([np.ones(225), np.linspace(-1, 1, 225), np.eye(225)[7]])
    root = rng.normal(size=(3, rank))
    l = rng.normal(size=A.shape[0])
    result = cf.gauss_markov(A, l, constraints=cf.Constraint(C, 0, cov=root @ root.T))
    Q = scipy.linalg.block_diag(np.eye(len(l)), root @ root.T)
    book = rao_mitra(np.vstack([A.toarray(), C]), np.append(l, np.zeros(3)), Q)
    close(result.x, book.x, 1e-7)
    close(result.cofactor.diagonal(), book.Qx.diagonal(), 1e-7)
    close(result.omega, book.omega, 1e-7)


@pytest.mark.parametrize("own", ["diagonal", "band", "exact", "exact and shared"])
@pytest.mark.parametrize("shared", ["one", "dense", "sparse"])
def test_sparse_plus_low_rank_equals_its_sum(own, shared, form, rng):
    n = 120
    Q = band(n) if own == "band" else scipy.sparse.diags_array(rng.uniform(0.5, 2, n)).tolil()
    U = {"one": np.ones((n, 1)), "dense": rng.normal(size=(n, 3))}.get(shared)
    U = np.kron(np.eye(20), np.ones((6, 1))) if U is None else U
    if own.startswith("exact"):
        Q[5, 5] = 0.0
        U[5] *= own == "exact and shared"
    given = {"one": U[:, 0], "dense": U, "sparse": scipy.sparse.csr_array(U)}[shared]
    A, l = random_design(rng, n, 10), rng.normal(size=n)
    result = cf.gauss_markov(form(A), l, cov=SparsePlusLowRank(Q.tocsr(), given))
    assert_same(result, cf.gauss_markov(A, l, cov=Q.toarray() + U @ U.T))


def test_a_shared_error_of_the_wrong_length_is_refused():
    with pytest.raises(cf.InputError, match=r"U has shape \(3, 1\), but the sparse part has 4"):
        SparsePlusLowRank(Diagonal(np.ones(4)), np.ones(3))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_an_observation_in_all_conditions_agrees_with_pope(correlation, rng):
    """Each reading is multiplied by one measured scale, and has one measured offset added."""
    n = 80
    t = np.linspace(1, 2, n)
    l = np.r_[t + 0.01 * rng.normal(size=n), 1.001, 0.02]
    Q = 1e-4 * scipy.linalg.block_diag(np.eye(n), [[1, correlation], [correlation, 1]])

    def f(l, x):
        return l[:n] * l[n] + l[n + 1] - x[0] - x[1] * t

    def jac(l, x):
        return -np.c_[np.ones(n), t], np.c_[l[n] * np.eye(n), l[:n], np.ones(n)]

    def sparse_jac(l, x):
        return jac(l, x)[0], scipy.sparse.csr_array(jac(l, x)[1])

    result = cf.gauss_helmert(f, [0, 1], l, cov=scipy.sparse.csr_array(Q), jac=sparse_jac)
    assert isinstance(result._observations.solution.cov, SparsePlusLowRank)
    book = pope(f, jac, [0, 1], l, Q)
    # The statistics are those before the last step, of up to 1e-7 σ.
    close(result.x, book.x, 1e-8)
    close(1e4 * result.cofactor.toarray(), 1e4 * book.Qx, 1e-6)
    close(result.redundancy, book.R.diagonal(), 1e-6)


@pytest.mark.parametrize("way", ["propagated", "low rank", "kronecker", "structure"])
def test_wtls_with_a_shared_offset_equals_the_dense_form(way, rng):
    n = 60
    t = np.linspace(0, 1, n)
    A, l = np.c_[np.ones(n), t + 0.01 * rng.normal(size=n)], t + 0.01 * rng.normal(size=n)
    Q = 1e-4 * (np.eye(n) + np.outer(1 + t, 1 + t))
    low_rank = SparsePlusLowRank(Diagonal(np.full(n, 1e-4)), 0.01 * (1 + t))
    if way == "structure":  # the column of ones is one measured quantity
        labels = np.c_[np.ones(n), 2 + np.arange(n)]
        result = cf.structured_tls(A, l, labels, sigma=0.01)
        whole = 1e-4 * scipy.linalg.block_diag(np.ones((n, n)), np.eye(2 * n))
        expected = cf.wtls(A, l, cov=whole)
    elif way == "kronecker":
        result = cf.wtls(A, l, cov_A=Kronecker(np.diag([0.0, 1]), low_rank), sigma_l=0.01)
        expected = cf.wtls(A, l, cov_A=np.kron(np.diag([0.0, 1]), Q), sigma_l=0.01)
    else:
        J = scipy.sparse.csr_array(np.c_[np.eye(n), 1 + t])
        cov = low_rank if way == "low rank" else Propagated(J, Diagonal(np.full(n + 1, 1e-4)))
        result = cf.wtls(A, l, sigma_A=[0, 0.01], cov_l=cov)
        expected = cf.wtls(A, l, sigma_A=[0, 0.01], cov_l=Q)
    assert isinstance(result._observations.solution.cov, SparsePlusLowRank)
    assert_same(result, expected)


@pytest.mark.parametrize("as_given", [scipy.sparse.csr_array, np.asarray])
def test_a_weight_matrix_is_the_inverse_of_a_covariance(as_given, form, rng):
    W, A, l = band(70, -0.45).toarray(), random_design(rng, 70, 8), rng.normal(size=70)
    expected = cf.gauss_markov(A, l, cov=np.linalg.inv(W))
    assert_same(cf.gauss_markov(form(A), l, weights=as_given(W)), expected)
    nonlinear = cf.nonlinear_gauss_markov(lambda x: A @ x, np.zeros(8), l, weights=as_given(W))
    close(nonlinear.x, expected.x, 1e-7)
    B = scipy.linalg.null_space(A.T).T
    close(cf.condition_adjustment(B, l, 0, weights=as_given(W)).residuals, expected.residuals)
    implicit = cf.gauss_helmert(lambda l, x: A @ x - l, np.zeros(8), l, weights=as_given(W))
    close(implicit.std, expected.std, 1e-7)


def test_a_weight_for_each_observation(rng):
    A, l, w = rng.normal(size=(9, 2)), rng.normal(size=9), rng.uniform(1, 9, 9)
    for weights in w, np.diag(w), scipy.sparse.diags_array(w):
        assert_same(cf.gauss_markov(A, l, weights=weights), cf.gauss_markov(A, l, sigma=w**-0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, 0, 1]}, r"weights\[1\] is 0, but a weight must be between"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is NaN"),
        ({"weights": np.ones(4)}, r"weights .* shape \(4,\)"),
        ({"weights": np.eye(4)}, r"weights has shape \(4, 4\), but there are 3"),
        ({"weights": np.eye(3) - 1 / 3}, "weights is singular around row"),
        (
            {"weights": np.eye(3) - 0.5 * np.eye(3, k=1)},
            r"weights\[0, 1\] and weights\[1, 0\] differ",
        ),
        ({"weights": 1, "sigma": 1}, "only one of sigma, cov and weights"),
    ],
)
def test_faulty_weights_are_named(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.gauss_markov(np.ones((3, 1)), np.zeros(3), **arguments)


def one_part_with_many_loose_unknowns(n):
    star = scipy.sparse.hstack([np.ones((n, 1)), *[scipy.sparse.eye_array(n)] * 2], format="csr")
    return cf.gauss_markov(star, np.zeros(n))


@pytest.mark.parametrize(
    "call",
    [
        lambda n: cf.gauss_markov(np.ones((2, n)), np.zeros(2)),
        lambda n: cf.complement_adjustment(np.ones((n, 1)), np.zeros(n)),
        lambda n: cf.gauss_helmert(lambda l, x: l - l.mean() - x, [0], np.arange(n * 1.0)),
        lambda n: cf.wtls(
            np.ones((n, 1)),
            np.zeros(n),
            sigma_A=0,
            cov_l=SparsePlusLowRank(Diagonal(np.zeros(n)), np.ones(n)),
        ),
        lambda n: cf.collocation(
            None, np.zeros(n), band(n), cov=SparsePlusLowRank(band(n), np.ones(n))
        ),
        lambda n: cf.gauss_markov(scipy.sparse.eye_array(1, n, format="csr"), [0]).null_space,
        one_part_with_many_loose_unknowns,
    ],
)
def test_what_must_be_dense_and_cannot_fit_is_refused_with_its_size(call, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    with pytest.raises(cf.InputError, match=r"needs \d[\d.]* GB, but this process may use 2 GB"):
        call(40_000)


def test_a_failed_allocation_becomes_an_input_error():
    refused = pytest.raises(cf.InputError, match=r"needs more than the .* GB.*Unable to allocate")
    with refused, memory.within_memory():
        np.empty((1 << 25, 1 << 25))
