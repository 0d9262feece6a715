import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from tests.helpers import band, close, draw, levelling_grid, reml


def test_groups_against_the_likelihood(rng, form):
    A, groups = levelling_grid(9), np.arange(144) // 48
    Q = scipy.sparse.block_diag([band(48), np.eye(48), np.eye(48)]).toarray()
    parts = [Q * (groups == k) for k in range(3)]
    l = draw(rng, np.tensordot([1, 9, 25], parts, 1))
    result = cf.variance_components(form(A), l, groups, cov=scipy.sparse.csr_array(Q))
    factors, covariance = reml(A.toarray(), l, parts)
    # The iteration stops at a step of 1e-4 σ, and the factors' σ is under half their size.
    np.testing.assert_allclose(result.components.factors, factors, rtol=1e-4)
    # Their covariance comes from differences over a change of 0.1 % in the factors.
    np.testing.assert_allclose(result.components.std, np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert result.sigma0 == pytest.approx(1, abs=1e-5)
    weighted = cf.gauss_markov(A, l, cov=np.tensordot(result.components.factors, parts, 1))
    close(result.std, weighted.std, 1e-7)


def test_overlapping_components(rng, form):
    length = rng.uniform(0, 2, 200)
    A, l = np.c_[np.ones(200), length], rng.normal(0, np.hypot(1, 2 * length))
    found = cf.variance_components(
        form(A), l, {"constant": np.ones(200), "ppm": length**2}
    ).components
    factors, covariance = reml(A, l, [np.eye(200), np.diag(length**2)])
    # The tolerances have the same causes as for groups.
    np.testing.assert_allclose(found.factors, factors, rtol=1e-4)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-3)


def test_monte_carlo(rng):
    A, groups = rng.normal(size=(240, 30)), np.arange(240) % 2
    truth = np.array([0.25, 9.0])
    found = [
        cf.variance_components(A, rng.normal(0, truth[groups] ** 0.5), groups).components
        for _ in range(150)
    ]
    factors, std = np.array([f.factors for f in found]), np.mean([f.std for f in found], axis=0)
    np.testing.assert_array_less(np.abs(factors.mean(axis=0) - truth), 3.5 * std / 150**0.5)
    # The sampling error is 1 / √(2 · 150) = 0.058, and this is three times that.
    np.testing.assert_allclose(factors.std(axis=0), std, rtol=0.18)


@pytest.mark.parametrize(
    ("rows", "values", "reason"),
    [
        ([[0, 1]], [5], "do not control"),
        ([[0, 1], [0, 1]], [5, 5], "falls to zero"),
    ],
)
def test_what_cannot_be_estimated_is_named(rng, rows, values, reason):
    A, l = np.r_[[[1, 0]] * 20, rows], np.r_[rng.normal(size=20), values]
    with pytest.warns(cf.CofactorWarning, match=f"'odd' cannot be estimated.*{reason}"):
        found = cf.variance_components(A, l, ["main"] * 20 + ["odd"] * len(rows)).components
    assert found.factors == pytest.approx([l[:20].var(ddof=1), 1])
    assert np.isnan(found.std).tolist() == [False, True]


def test_groups_that_only_show_together(rng):
    A, l = np.r_[np.eye(20), np.eye(20)], rng.normal(0, 3, 40)
    with pytest.warns(cf.CofactorWarning, match="cannot tell it from"):
        found = cf.variance_components(A, l, np.arange(40) // 20).components
    assert found.factors.sum() == pytest.approx(np.mean((l[:20] - l[20:]) ** 2), rel=1e-6)
    with pytest.raises(cf.InputError, match=r"cov\[19, 20\] links"):
        cf.variance_components(A, l, np.arange(40) // 20, cov=band(40))


def test_a_ragged_component_is_named():
    groups = {"noise": np.ones(2), "drift": [[1.0, 0.0], [1.0]]}
    with pytest.raises(cf.InputError, match=r"groups\['drift'\] is ragged"):
        cf.variance_components(np.ones((2, 1)), [1.0, 2.0], groups)
