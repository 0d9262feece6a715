"""Models that are weak but determined, where normal equations lose their digits."""

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from cofactor.engine.linear import sparse, step
from tests.helpers import band, close, levelling_grid, random_design, rao_mitra


@pytest.fixture(autouse=True)
def no_dense_rescue(monkeypatch):
    monkeypatch.setattr(step, "_RESCUE_UP_TO", 0)


def bends(count):
    """Second differences: the angles of a straight traverse, in the offsets across it."""
    shape = count - 2, count
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=shape, format="csr")


def cantilever_variances(count):
    """Point k of an open traverse is off by Σ j eⱼ over j ≤ k, whose variance is Σ j²."""
    k = np.arange(1.0, count + 1)
    return k * (k + 1) * (2 * k + 1) / 6


@pytest.mark.parametrize("count", [3_000, 100_000])
def test_an_open_traverse_has_the_variances_of_its_closed_form(count, backend, rng):
    A = scipy.sparse.vstack([bends(count + 2)[:, 2:]] * 2, format="csr")  # each angle twice
    l = rng.normal(size=2 * count)
    result = cf.gauss_markov(A, l)
    assert (result.defect, result.dof) == (0, count)
    expected = np.cumsum(np.cumsum((l[:count] + l[count:]) / 2))
    # Rounding A moves the statistics by EPS times its condition, which is count².
    np.testing.assert_array_less(np.abs(result.x - expected), 1e-5 * result.std_apriori)
    np.testing.assert_allclose(result.std_apriori**2, cantilever_variances(count) / 2, rtol=1e-5)
    np.testing.assert_allclose(result.redundancy, 0.5, atol=1e-5)


def test_a_free_traverse_has_its_two_defects_and_no_more(backend, rng):
    count = 30_000
    A = scipy.sparse.vstack([bends(count + 2)] * 2, format="csr")
    result = cf.gauss_markov(A, rng.normal(size=2 * count))
    assert result.defect == 2
    np.testing.assert_allclose(result.redundancy, 0.5, atol=1e-5)
    held = result.to_datum(cf.Datum.hold([0, 1]))
    # The datum is a difference of variances of 1e12, so its small ones are right to about 1e-3.
    np.testing.assert_allclose(
        held.std_apriori[1002:] ** 2, cantilever_variances(count)[1000:] / 2, rtol=1e-3
    )


@pytest.mark.parametrize("fixed", [3, 50])
def test_a_weak_traverse_with_constraints_equals_one_without_those_unknowns(fixed, backend, rng):
    A = bends(200_000)
    held = np.r_[0, np.linspace(1, 150_000, fixed - 1).astype(int)]
    free = np.setdiff1d(np.arange(A.shape[1]), held)
    l = rng.normal(size=A.shape[0])
    C = scipy.sparse.eye_array(A.shape[1], format="csr")[held]
    result, reduced = cf.gauss_markov(A, l, constraints=(C, 0.0)), cf.gauss_markov(A[:, free], l)
    assert (result.defect, result.dof) == (0, reduced.dof)
    np.testing.assert_array_less(np.abs(result.x[free] - reduced.x), 1e-3 * reduced.std_apriori)
    np.testing.assert_allclose(result.std_apriori[free], reduced.std_apriori, rtol=1e-3)


def test_a_weak_traverse_with_correlated_angles(backend, rng):
    count = 20_000
    Q, l = band(count), rng.normal(size=count)
    result = cf.gauss_markov(bends(count + 2)[:, 2:], l, cov=Q)
    levers = np.arange(count, 0.0, -1)  # of each angle on the last point
    assert result.x[-1] == pytest.approx(levers @ l, rel=1e-6)
    assert result.std_apriori[-1] ** 2 == pytest.approx(levers @ Q @ levers, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_rotations_give_what_normal_equations_do(seed, backend, monkeypatch):
    """They are forced on sound models, with every kind of auxiliary unknown."""
    monkeypatch.setattr(sparse, "_WEAK_FROM", 0.0)
    rng = np.random.default_rng(seed)
    A = levelling_grid(8).toarray() if seed % 2 else random_design(rng, 112, 64)
    n, u = A.shape
    Q = band(n).toarray() if seed % 3 else np.diag(rng.uniform(0.5, 2, n))
    C = random_design(rng, [0, 2, 40][seed // 4], u, 0.03)
    x = rng.normal(size=u)
    l = A @ x + rng.normal(size=n)
    result = cf.gauss_markov(
        scipy.sparse.csr_array(A), l, cov=scipy.sparse.csr_array(Q), constraints=(C, C @ x)
    )
    book = rao_mitra(np.vstack([A, C]), np.append(l, C @ x), np.pad(Q, (0, len(C))))
    assert (result.dof, result.defect) == (book.dof, book.defect)
    close(result.x, book.x, 1e-8)
    close(result.cofactor.diagonal(), book.Qx.diagonal(), 1e-8)
    close(result.residual_cofactor.diagonal(), book.Qv.diagonal()[:n], 1e-8)
    pairs = rng.integers(u, size=(150, 2))  # off the factor's pattern
    close(result.cofactor.block(pairs), book.Qx[pairs[:, :, None], pairs[:, None, :]], 1e-8)


def test_one_poor_link_between_two_precise_networks_is_no_defect(form, rng):
    grid = levelling_grid(4).toarray()
    link = np.zeros((1, 32))
    link[0, [15, 16]] = -1, 1
    A = np.vstack([scipy.linalg.block_diag(grid, grid), link])[:, 1:]
    result = cf.gauss_markov(form(A), np.zeros(49), sigma=np.r_[np.full(48, 1e-9), 1.0])
    assert result.defect == 0
    np.testing.assert_allclose(result.std_apriori[15:], 1.0, rtol=1e-5)


def test_a_defect_that_only_the_weights_make_is_not_given_in_silence(form):
    A = [[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, -1, 1]]
    # The tests turn warnings into errors.
    with pytest.raises((cf.AccuracyWarning, cf.NotDeterminedError), match="weights"):
        cf.gauss_markov(form(A), np.zeros(4), sigma=[1, 1, 1e-18, 1e-18])


def test_statistics_that_lose_their_digits_even_so_are_warned_of(backend):
    t = np.linspace(2000, 2001, 50)
    with pytest.warns(cf.AccuracyWarning, match="only [34] correct digits"):
        cf.gauss_markov(scipy.sparse.csr_array(np.vander(t, 4)), np.zeros(50))


@pytest.mark.parametrize("decades", [1, 2, 3, 4])
@pytest.mark.parametrize("tied", [13, 16])
def test_constraints_between_heights_leave_a_free_network_free(tied, decades, form):
    A = levelling_grid(4).toarray()
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, sigma = 10 * rng.normal(size=16), 1e-4 * 10 ** rng.uniform(0, decades, 24)
        chain = rng.permutation(16)[:tied]
        C = np.eye(16)[chain[1:]] - np.eye(16)[chain[:-1]]
        l = A @ x + sigma * rng.normal(size=24)
        result = cf.gauss_markov(form(A), l, sigma=sigma, constraints=(C, C @ x))
        assert (result.defect, result.dof) == (1, 24 + tied - 1 - 15)
        close(result.x.sum(), 0.0)
