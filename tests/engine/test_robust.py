import numpy as np
import pytest
import statsmodels.api as sm

import cofactor as cf
from tests.helpers import band, close, levelling_grid

REDESCENDING = "tukey", "danish", "igg3"


def spoilt(rng, values, size, share=0.2):
    """A copy with gross errors of one sign in some rows, and those rows."""
    rows = np.sort(rng.choice(len(values), int(share * len(values)), replace=False))
    values = values.copy()
    values[rows] += rng.uniform(size, 10 * size, values[rows].shape)
    return values, rows


def assert_near_clean(robust, clean, rows):
    # Leaving out a fifth of the data moves an estimate by about √(1 / 0.8 − 1) = 0.5 σ.
    np.testing.assert_array_less(np.abs(robust.x - clean.x), 3 * clean.std + 1e-12)
    assert np.isin(rows, robust.outliers).all()
    assert len(robust.outliers) <= len(rows) + 0.04 * len(robust.weights)
    assert robust.weights[rows].max() < 1e-3
    # It also raises the standard deviations by 1 / √0.8 − 1 = 12 %. The rest is the sampling error
    # of sigma0, 1 / √(2 dof), which is 13 % for the smallest case.
    assert np.linalg.norm(robust.std) == pytest.approx(np.linalg.norm(clean.std), rel=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_huber_agrees_with_statsmodels(seed, form):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(80), rng.normal(size=(80, 3))]
    l = spoilt(rng, A @ [1, 2, 3, 4] + rng.standard_t(4, 80), 5)[0]
    ours = cf.gauss_markov(form(A), l, robust="huber")
    theirs = sm.RLM(l, A, sm.robust.norms.HuberT()).fit(tol=1e-14, conv="coefs", maxiter=500)
    # The reweighting stops at a step of 1e-7 dof, which is 8e-6 of the scale.
    close(ours.x, theirs.params, 1e-5)
    close(ours.weights, theirs.weights, 1e-5)
    assert ours.robust_scale == pytest.approx(theirs.scale, rel=1e-5)

    # Both follow Huber (1981), in forms that differ by up to 10 % here. statsmodels multiplies by
    # his small-sample correction K and takes (Aᵀ A)⁻¹. Ours takes (Aᵀ W A)⁻¹, with a mean weight 1.
    inside = theirs.weights == 1
    K = 1 + 4 / 80 * inside.var() / inside.mean() ** 2
    weighted = np.linalg.inv(A.T * theirs.weights @ A) * theirs.weights.mean()
    ratios = np.sqrt(weighted.diagonal() / np.linalg.inv(A.T @ A).diagonal())
    np.testing.assert_allclose(ours.std, theirs.bse / K * ratios, rtol=1e-5)


@pytest.mark.parametrize("method", REDESCENDING)
@pytest.mark.parametrize("seed", range(3))
class TestAFifthOfGrossOutliers:
    def test_gauss_markov_with_leverage(self, method, seed):
        rng = np.random.default_rng(seed)
        t = rng.normal(size=(150, 2))
        l = 1 + t @ [2, 3] + rng.normal(0, 0.1, 150)
        wrong, rows = spoilt(rng, t, 3)
        clean = cf.gauss_markov(np.c_[np.ones(150), t], l)
        assert_near_clean(
            cf.gauss_markov(np.c_[np.ones(150), wrong], l, robust=method), clean, rows
        )

    def test_correlated_and_nonlinear(self, method, seed):
        rng, t, Q = np.random.default_rng(seed), np.linspace(0, 2, 120), 1e-4 * band(120)
        l = 3 * np.exp(-t) + np.linalg.cholesky(Q.toarray()) @ rng.normal(size=120)
        wrong, rows = spoilt(rng, l, 0.2)

        def fit(l, **options):
            return cf.nonlinear_gauss_markov(
                lambda x: x[0] * np.exp(x[1] * t), [1, 0], l, cov=Q, **options
            )

        assert_near_clean(fit(wrong, robust=method), fit(l), rows)

    def test_gauss_helmert(self, method, seed):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0, 6.3, 150)
        radii = rng.normal(5, 0.01, 150)
        wrong, rows = spoilt(rng, radii, 0.2)

        def fit(radii, **options):
            points = radii[:, None] * np.c_[np.cos(angle), np.sin(angle)]
            return cf.gauss_helmert(
                lambda p, x: np.hypot(*(p - x[:2]).T) - x[2], [1, 1, 4], points, **options
            )

        assert_near_clean(fit(wrong, robust=method), fit(radii), rows)

    @pytest.mark.parametrize("kronecker", [False, True])
    def test_wtls(self, method, seed, kronecker):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(150, 2))
        l, A = A @ [1, 2] + rng.normal(0, 0.02, 150), A + rng.normal(0, 0.02, A.shape)
        wrong, rows = spoilt(rng, A, 2)
        errors = {"cov_A": cf.stochastic.Kronecker(np.eye(2), band(150, 0.1))} if kronecker else {}
        assert_near_clean(cf.wtls(wrong, l, robust=method, **errors), cf.wtls(A, l, **errors), rows)

    @pytest.mark.parametrize(
        ("count", "model"), [(40, "similarity"), (40, "affine"), (15, "rigid")]
    )
    def test_transformations(self, method, seed, count, model):
        rng = np.random.default_rng(seed)
        source = rng.uniform(0, 100, (count, 3))
        target = source[:, [1, 0, 2]] * [1, -1, 1] + 650_000 + rng.normal(0, 0.01, source.shape)
        wrong, rows = spoilt(rng, source, 50)
        clean = cf.fit_transform(source, target, model=model)
        assert_near_clean(cf.fit_transform(wrong, target, model=model, robust=method), clean, rows)


def test_conditions_that_share_observations(rng):
    A = levelling_grid(7).toarray()[:, 1:]
    B, l = np.linalg.svd(A)[0][:, 48:].T, rng.normal(0, 1, len(A))
    l[24] += 40
    result = cf.gauss_helmert(lambda l, _: B @ l, [], l, robust=True)
    assert result.weights[24] == 0
    # The other observations fix this difference to about their σ of 1, so this is 4 σ.
    assert result.residuals[24] == pytest.approx(-40, abs=4)
    assert len(result.outliers) < 5


@pytest.mark.parametrize("method", ["huber", *REDESCENDING])
def test_the_standard_deviations_by_monte_carlo(rng, method):
    A = np.c_[np.ones(100), np.linspace(-1, 1, 100)]
    fits = [cf.gauss_markov(A, rng.standard_t(3, 100), robust=method) for _ in range(120)]
    # The sampling error is 1 / √(2 · 240) = 0.046, and this is three times that.
    assert np.std([fit.x / fit.std for fit in fits]) == pytest.approx(1, abs=0.14)


def test_exact_data_exact_rows_and_a_given_scale():
    A = np.c_[np.ones(12), np.arange(12.0)]
    l = A @ [0.1, 0.7]
    assert not len(cf.gauss_markov(A, l, robust=True).outliers)
    l[3] += 1e6
    for robust in True, cf.Robust("igg3", scale=1.0):
        result = cf.gauss_markov(A, l, sigma=np.r_[0, np.ones(11)], robust=robust)
        close(result.x, [0.1, 0.7], 1e-6)
        assert (result.outliers.tolist(), result.dof) == ([3], 9)
    assert cf.gauss_markov(A, l).weights is None


def test_refusals():
    with pytest.raises(cf.InputError, match="one of huber"):
        cf.gauss_markov(np.ones((3, 1)), [1, 2, 3], robust="hampel")
    with pytest.raises(cf.InputError, match="tuning must be a positive"):
        cf.Robust(tuning=-1)
    with pytest.raises(cf.NotDeterminedError, match="needs redundancy"):
        cf.gauss_markov(np.eye(2), [1, 2], robust=True)
