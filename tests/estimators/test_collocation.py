import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from tests.helpers import assert_rate, close


def kernel(a, b):
    """Wendland's covariance function, which is zero from a distance of 3 on."""
    r = np.minimum(np.abs(np.subtract.outer(a, b)) / 3, 1)
    return 2 * (1 - r) ** 4 * (4 * r + 1)


T, NEW = np.linspace(0, 60, 70), np.array([0.4, 17.0, 18.1, 75.0])
A, A_NEW = np.vander(T, 2), np.vander(NEW, 2)


@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_it_equals_universal_kriging(sigma, form, rng):
    l = rng.normal(size=70)
    fit = cf.collocation(form(A), l, form(kernel(T, T)), sigma=sigma)
    bordered = np.block([[kernel(T, T) + sigma**2 * np.eye(70), A], [A.T, np.zeros((2, 2))]])
    predicted = fit.predict(form(A_NEW), form(kernel(NEW, T)), kernel(NEW, NEW))
    for estimate, at, trend in (predicted, NEW, A_NEW), (fit.signal, T, 0 * A):
        right = np.c_[kernel(at, T), trend].T
        weights = np.linalg.solve(bordered, right)
        close(estimate.x, l @ weights[:70])
        close(estimate.cofactor.toarray(), kernel(at, at) - right.T @ weights)
        close(estimate.std_apriori**2, (kernel(at, at) - right.T @ weights).diagonal())
    close(A @ fit.x + fit.signal.x + fit.noise, l)
    close(fit.predict(A_NEW, kernel(NEW, T), 2.0).std, predicted.std)


@pytest.mark.parametrize("sparse", [False, True])
def test_without_a_trend_it_is_simple_kriging(sparse, rng):
    l, C = rng.normal(size=70), kernel(T, T)
    fit = cf.collocation(None, l, scipy.sparse.csr_array(C) if sparse else C, sigma=0.5)
    weights = np.linalg.solve(C + 0.25 * np.eye(70), kernel(T, NEW))
    predicted = fit.predict(None, kernel(NEW, T), 2.0)
    close(predicted.x, l @ weights)
    close(predicted.std_apriori**2, 2 - (kernel(NEW, T) @ weights).diagonal())


def test_the_predicted_variance_is_that_of_the_error(rng):
    places = np.r_[T[:20], 7.3]
    root, hits = np.linalg.cholesky(kernel(places, places)), []
    for _ in range(600):
        truth = 3 + 0.1 * places + root @ rng.normal(size=21)
        l = truth[:20] + rng.normal(0, 0.4, 20)
        fit = cf.collocation(A[:20], l, kernel(T[:20], T[:20]), sigma=0.4)
        predicted = fit.predict([7.3, 1], kernel([7.3], T[:20]), 2.0)
        hits.append(abs(predicted.x - truth[20]) < predicted.std_apriori)
    assert_rate(hits, 0.6827)


def test_faulty_arguments_are_named():
    with pytest.raises(cf.InputError, match=r"signal_cov has shape \(4, 4\), but l has 70"):
        cf.collocation(A, T, kernel(NEW, NEW))
    fit = cf.collocation(A, T, kernel(T, T))
    with pytest.raises(cf.InputError, match=r"cross_cov must have shape \(4, 70\)"):
        fit.predict(A_NEW, kernel(T, NEW), 2.0)
    with pytest.raises(cf.InputError, match="need signal_cov as a matrix"):
        fit.predict(A_NEW, kernel(NEW, T), 2.0).cofactor.toarray()
