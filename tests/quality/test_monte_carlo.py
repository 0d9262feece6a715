"""Each test keeps its level and its power, for correlated observations and a rank defect."""

import numpy as np
import pytest

import cofactor as cf
from tests.helpers import assert_rate, random_covariance

TRIALS = 2000
N = 14


class Experiment:
    def __init__(self, singular):
        self.rng = rng = np.random.default_rng(7)
        self.A = rng.normal(size=(N, 4)) @ rng.normal(size=(4, 5))
        Q = random_covariance(rng, N, N - 2 if singular else N)
        values, vectors = np.linalg.eigh(Q)
        self.root = vectors * np.sqrt(np.where(values > 1e-11, values, 0))
        self.cov, self.truth = cf.stochastic.Dense(Q), np.linalg.pinv(self.A) @ rng.normal(size=N)

    def results(self, scale=1.0, bias=0.0, trials=TRIALS):
        errors = scale * self.rng.normal(size=(trials, N)) @ self.root.T + bias
        return [cf.gauss_markov(self.A, self.A @ self.truth + e, cov=self.cov) for e in errors]


@pytest.fixture(scope="module", params=["regular", "singular"])
def experiment(request):
    return Experiment(request.param == "singular")


@pytest.fixture(scope="module")
def clean(experiment):
    return experiment.results()


@pytest.fixture(scope="module")
def scaled(experiment):
    """The true variance factor is 9, which only the a-posteriori tests may ignore."""
    return experiment.results(scale=3.0)


@pytest.mark.parametrize("two_sided", [False, True])
def test_the_global_test_keeps_its_level(two_sided, clean, scaled):
    assert_rate([not r.global_test(0.1, two_sided=two_sided).passed for r in clean], 0.1)
    # 9 χ²(10) passes with p ≤ 0.004, and the rate's standard error is √(p / TRIALS) = 0.0014.
    assert np.mean([r.global_test(0.1, two_sided=two_sided).passed for r in scaled]) < 0.01


@pytest.mark.parametrize("statistic", ["w", "tau", "t"])
def test_each_outlier_test_keeps_its_level(statistic, clean, scaled):
    results = clean if statistic == "w" else scaled
    tests = [r.outlier_test(0.1, statistic=statistic) for r in results]
    assert_rate([test.rejected[k % N] for k, test in enumerate(tests)], 0.1)


@pytest.mark.parametrize("apriori", [False, True])
def test_groups_hypotheses_and_regions_keep_their_levels(apriori, experiment, clean, scaled):
    results, truth = clean if apriori else scaled, experiment.truth
    assert_rate([not r.group_test([1, 5, 6], 0.1, apriori=apriori).passed for r in results], 0.1)
    H = np.vstack([experiment.A[:2], experiment.A[0] - experiment.A[1]])
    verdicts = [r.hypothesis_test(H, H @ truth, 0.1, apriori=apriori) for r in results]
    assert_rate([not verdict.passed for verdict in verdicts], 0.1)
    assert_rate([verdict.p_value < 0.5 for verdict in verdicts], 0.5)
    regions = [r.ellipsoid([0, 3], 0.9, apriori=apriori) for r in results]
    reach = [np.linalg.norm(e.axes @ (truth[[0, 3]] - e.center) / e.semi_axes) for e in regions]
    assert_rate(np.less(reach, 1), 0.9)


@pytest.mark.parametrize("statistic", ["w", "tau", "t"])
def test_snooping_leaves_clean_data_alone_as_often_as_it_promises(statistic, clean):
    rate = np.mean([len(r.data_snooping(0.1, statistic=statistic).outliers) > 0 for r in clean])
    # Above: three standard errors √(α (1 − α) / TRIALS). Below: Šidák's bound is conservative for
    # correlated tests, by an amount that has no closed form, so half the level is allowed.
    assert 0.05 < rate < 0.1 + 3 * np.sqrt(0.09 / TRIALS)


@pytest.mark.parametrize(("alpha", "power"), [(0.001, 0.8), (0.2, 0.5)])
def test_a_blunder_of_the_detectable_size_is_found_with_the_stated_power(
    alpha, power, experiment, clean
):
    bias = np.eye(N)[3] * clean[0].reliability(alpha, power).detectable_bias
    results = experiment.results(bias=bias, trials=1500)
    assert_rate([r.outlier_test(alpha).rejected[3] for r in results], power)


def test_a_propagated_standard_deviation_is_the_scatter(experiment):
    def length(x):
        return np.hypot(*(experiment.A[:2] @ x + 50))

    estimates = [r.propagate(length) for r in experiment.results(trials=1000)]
    errors = [(e.x[0] - length(experiment.truth)) / e.std_apriori[0] for e in estimates]
    assert_rate(np.abs(errors) < 1, 0.6827)  # the normal distribution's share within 1 σ
