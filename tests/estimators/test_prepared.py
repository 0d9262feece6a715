import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from cofactor.linalg.sparse.factor import SparseFactor
from tests.engine import differential
from tests.helpers import close, levelling_grid, random_design, rao_mitra


def same(ours, plain, tolerance=1e-8):
    assert (ours.dof, ours.defect) == (plain.dof, plain.defect)
    for name in "x", "residuals", "omega", "redundancy", "multipliers", "correlates":
        close(getattr(ours, name), getattr(plain, name), tolerance)
    close(ours.cofactor.toarray(), plain.cofactor.toarray(), tolerance)


@pytest.mark.parametrize("seed", range(40))
def test_any_model_equals_the_plain_one(form, seed):
    """Every kind of covariance, singular or not, with rank defects and constraints."""
    d = differential.draw(seed)
    options = {"constraints": cf.Constraint(d.C, d.c, cov=d.Qc) if len(d.c) else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.AccuracyWarning)
        plain = cf.gauss_markov(form(d.A), d.l, **d.errors, **options)
        model = cf.PreparedModel(form(2 * d.A + (d.A != 0)), sigma=3.0, **options)
        model.update(form(d.A), **d.errors)
        same(model.adjust(d.l), plain, 1e-6)
    close(model.solve(d.l), plain.x, 1e-6)
    close(model.solve(np.c_[d.l, d.l]), np.c_[plain.x, plain.x], 1e-6)


@pytest.mark.parametrize("datum", [None, cf.Datum.hold([3], [100.0]), cf.Datum.inner([0, 1])])
def test_many_right_hand_sides_in_any_datum(rng, form, datum, monkeypatch):
    monkeypatch.setattr("cofactor.estimators.prepared._ENTRIES_AT_ONCE", 100)
    A = levelling_grid(4).toarray()
    sigma, L = rng.uniform(0.5, 2, len(A)), rng.normal(size=(len(A), 9))
    L[:, 4] = 0.0
    X = cf.PreparedModel(form(A), sigma=sigma, datum=datum).solve(L)
    for x, l in zip(X.T, L.T, strict=True):
        close(x, cf.gauss_markov(A, l, sigma=sigma, datum=datum).x)
        close(A @ x - l, rao_mitra(A, l, np.diag(sigma**2)).v)


def test_an_ill_conditioned_model_keeps_its_digits(form):
    A = np.vander(np.arange(21.0), 8)
    X = np.c_[np.ones(8), np.arange(8.0)]
    np.testing.assert_allclose(cf.PreparedModel(form(A)).solve(A @ X), X, atol=1e-8)


def test_results_outlive_updates_and_the_pattern_is_analysed_once(rng, backend, monkeypatch):
    A, l = scipy.sparse.csr_array(random_design(rng, 60, 20)), rng.normal(size=60)
    sigmas = rng.uniform(0.5, 2, (4, 60))
    plain = [cf.gauss_markov(A, l, sigma=sigma) for sigma in sigmas]
    model = cf.PreparedModel(A)
    monkeypatch.setattr(SparseFactor, "_analyse", lambda _: pytest.fail("analysed again"))
    results = []
    for sigma in sigmas:
        model.update(sigma=2 * sigma[::-1])
        model.update(sigma=sigma)
        results.append(model.adjust(l))
    monkeypatch.undo()
    for ours, theirs in zip(results, plain, strict=True):
        same(ours, theirs)


def test_new_observations_need_no_factorisation(rng, backend, monkeypatch):
    model = cf.PreparedModel(levelling_grid(5))
    monkeypatch.setattr(SparseFactor, "factorise", lambda *_: pytest.fail("factorised again"))
    l = rng.normal(size=40)
    close(model.solve(l), model.adjust(l).x)


def test_an_update_may_change_the_rank_and_the_pattern(rng, form):
    A, l = random_design(rng, 30, 6), rng.normal(size=30)
    singular = A.copy()
    singular[:, 5] = A[:, 0] - A[:, 1]
    model = cf.PreparedModel(form(A))
    for matrix in singular, A:
        model.update(form(matrix))
        same(model.adjust(l), cf.gauss_markov(matrix, l))


def test_weights_that_ruin_the_condition_are_noticed(backend):
    A = scipy.sparse.csr_array(np.eye(50) - np.eye(50, k=-1))
    model = cf.PreparedModel(A)
    sigma = np.r_[1e6, np.ones(49)]
    model.update(sigma=sigma)
    variances = model.adjust(np.ones(50)).std_apriori ** 2
    np.testing.assert_allclose(variances, np.cumsum(sigma**2), rtol=1e-8)


def test_a_failed_update_leaves_the_model_as_it_was(rng, form):
    A, l = levelling_grid(3).toarray(), rng.normal(size=12)
    model = cf.PreparedModel(form(A), datum=cf.Datum.hold([0]))
    before = model.solve(l)
    with pytest.raises(cf.NotDeterminedError):
        model.update(form(A * (A[:, [8]] == 0)))
    with pytest.raises(cf.InputError, match="is negative"):
        model.update(form(2 * A), sigma=-1)
    close(model.solve(l), before)


def test_it_is_pickled_shared_by_threads_and_free_of_the_callers_arrays(rng, form):
    A, L = random_design(rng, 40, 10), rng.normal(size=(40, 8))
    expected = np.linalg.lstsq(A, L)[0]
    model = cf.PreparedModel(form(A))
    A[:] = 0.0
    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(pickle.loads(pickle.dumps(model)).solve, L.T)), expected.T)
    close(pickle.loads(pickle.dumps(model.adjust(L[:, 0]))).x, expected[:, 0])


def test_bad_input_is_named(form):
    model = cf.PreparedModel(form([[1.0], [1.0], [1.0]]), sigma=[0, 0, 1])
    with pytest.raises(cf.InconsistentError, match=r"in column 1 of l, .* l\[0\] and l\[1\]"):
        model.solve([[1, 1], [1, 2], [3, 3]])
    with pytest.raises(cf.InconsistentError):
        model.adjust([1, 2, 3])
    with pytest.raises(cf.InputError, match=r"l\[2, 0\] is NaN"):
        model.solve([[1], [1], [np.nan]])
    with pytest.raises(cf.InputError, match=r"\(3,\) or \(3, k\)"):
        model.solve(np.ones((2, 3)))
    with pytest.raises(cf.InputError, match="the model has"):
        model.update(np.eye(3))
    with pytest.raises(cf.InputError, match="given as matrices"):
        cf.PreparedModel(np.eye(2), constraints=lambda x: x @ x - 1)
    assert model.solve(np.empty((3, 0))).shape == (1, 0)
