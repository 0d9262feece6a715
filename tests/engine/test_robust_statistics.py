"""What a robust estimate says of its precision, with correlations and with little redundancy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from bench_data import campaigns
from cofactor import stochastic
from tests.helpers import levelling_grid

COUNT = 60
BLUNDERS = [10, 30, 31]
SOUND = np.setdiff1d(np.arange(COUNT), BLUNDERS)
LINE = np.c_[np.ones(COUNT), np.linspace(-1, 1, COUNT)]

# Its weights are 1 up to 5 σ, and all but 0 for a blunder of 500 σ.
ALL_OR_NOTHING = cf.Robust("danish", tuning=5.0, scale=1.0)


def autoregressive(count, correlation=0.95):
    return scipy.linalg.toeplitz(correlation ** np.arange(count))


def covariances():
    """By name: a covariance as an array, and the argument that gives it in that form."""
    series = autoregressive(COUNT)
    band = scipy.linalg.toeplitz(np.r_[1, 0.49, np.zeros(COUNT - 2)])
    block = autoregressive(4, 0.9)
    blocks = np.kron(np.eye(COUNT // 4), block)
    weights = np.linalg.inv(series)
    weights[np.abs(weights) < 1e-9] = 0.0
    shared = stochastic.SparsePlusLowRank(stochastic.Diagonal(np.ones(COUNT)), np.full(COUNT, 3.0))
    return {
        "dense": (series, {"cov": series}),
        "band": (band, {"cov": scipy.sparse.csr_array(band)}),
        "blocks": (blocks, {"cov": np.tile(block, (COUNT // 4, 1, 1))}),
        "kronecker": (blocks, {"cov": stochastic.Kronecker(np.eye(COUNT // 4), block)}),
        "weights": (series, {"weights": scipy.sparse.csr_array(weights)}),
        "low rank": (np.eye(COUNT) + 9.0, {"cov": shared}),
    }


def with_blunders(rng, Q):
    l = np.linalg.cholesky(Q) @ rng.normal(size=len(Q))
    l[BLUNDERS] += [500, -700, 900]
    return l


def assert_as_if_deleted(result, A, l, Q):
    """Beside the textbook's estimate from the sound observations alone."""
    P = np.linalg.inv(Q[np.ix_(SOUND, SOUND)])
    cofactor = np.linalg.inv(A[SOUND].T @ P @ A[SOUND])
    x = cofactor @ A[SOUND].T @ P @ l[SOUND]
    v = A[SOUND] @ x - l[SOUND]
    std = np.sqrt(cofactor.diagonal())
    assert result.outliers.tolist() == BLUNDERS
    assert result.dof == len(SOUND) - A.shape[1]
    # The weight that stands in for 0 is 1e-6 at most, and leaves about that much.
    assert (np.abs(result.x - x) / std).max() < 1e-4
    assert result.std_apriori == pytest.approx(std, rel=1e-4)
    assert result.omega == pytest.approx(v @ P @ v, rel=1e-4)


@pytest.mark.parametrize("name", covariances())
def test_the_weight_zero_leaves_an_observation_out(rng, form, name):
    Q, argument = covariances()[name]
    l = with_blunders(rng, Q)
    result = cf.gauss_markov(form(LINE), l, robust=ALL_OR_NOTHING, **argument)
    assert_as_if_deleted(result, LINE, l, Q)


@pytest.mark.parametrize(
    "adjust",
    [
        lambda l, Q, **more: cf.nonlinear_gauss_markov(LINE.__matmul__, [0, 0], l, cov=Q, **more),
        lambda l, Q, **more: cf.gauss_helmert(lambda l, x: LINE @ x - l, [0, 0], l, cov=Q, **more),
        lambda l, Q, **more: cf.wtls(LINE, l, sigma_A=[0, 1e-6], cov_l=Q, **more),
    ],
    ids=["nonlinear_gauss_markov", "gauss_helmert", "wtls"],
)
def test_so_it_does_in_the_other_estimators(rng, adjust):
    Q = autoregressive(COUNT)
    l = with_blunders(rng, Q)
    assert_as_if_deleted(adjust(l, Q, robust=ALL_OR_NOTHING), LINE, l, Q)


def vector_design(campaign):
    """A of GNSS vectors, for the points that are not fixed."""
    points = np.eye(len(campaign.truth))[:, ~campaign.fixed]
    return np.kron(points[campaign.target] - points[campaign.station], np.eye(3))


def test_a_rejected_component_of_a_vector_is_left_out():
    campaign = campaigns.gnss(20)
    campaign.value[7, 2] += 0.4  # too little for the screen of gross blunders
    result = campaign.network().adjust(robust=ALL_OR_NOTHING)
    assert result.outliers.tolist() == [23]

    kept = np.arange(campaign.value.size) != 23
    A = vector_design(campaign)[kept]
    P = np.linalg.inv(scipy.linalg.block_diag(*campaign.cov)[np.ix_(kept, kept)])
    true_errors = (
        campaign.value - campaign.truth[campaign.target] + campaign.truth[campaign.station]
    )
    cofactor = np.linalg.inv(A.T @ P @ A)
    errors = (result.coordinates - campaign.truth)[~campaign.fixed].ravel()
    assert errors == pytest.approx(cofactor @ A.T @ P @ true_errors.ravel()[kept], abs=1e-6)
    assert result.std_apriori == pytest.approx(np.sqrt(cofactor.diagonal()), rel=1e-4)


def designs():
    """By name: A, the covariance, and the draws that give the coverage to about 0.7 %."""
    campaign = campaigns.gnss(12)
    grid = levelling_grid(6).toarray()[:, 1:]
    return {
        "levelling grid": (grid, np.eye(len(grid)), 250),
        "AR(0.95)": (LINE, autoregressive(COUNT), 600),
        "GNSS": (vector_design(campaign), scipy.linalg.block_diag(*campaign.cov), 200),
    }


def coverage(name, robust, blunders, draws=None, seed=0):
    """The share of estimates within 1.96 `std` of the truth, which is 0. Blunders are of 30 σ."""
    A, Q, usual_draws = designs()[name]
    root = np.linalg.cholesky(Q)
    rng = np.random.default_rng(seed)
    # Two observations in series share any blunder, so blunders go where there is a third.
    controlled = np.flatnonzero(cf.gauss_markov(A, np.ones(len(A)), cov=Q).redundancy > 0.35)
    covered = []
    for _ in range(draws or usual_draws):
        l = root @ rng.normal(size=len(A))
        wrong = rng.choice(controlled, blunders, replace=False)
        l[wrong] += 30 * np.sqrt(Q[wrong, wrong]) * rng.choice([-1, 1], blunders)
        result = cf.gauss_markov(A, l, cov=Q, robust=robust)
        covered.append(np.abs(result.x) < 1.96 * result.std)
    return np.mean(covered)


@pytest.mark.parametrize("blunders", [0, 1])
@pytest.mark.parametrize("name", designs())
def test_coverage_by_monte_carlo(name, blunders):
    assert 0.93 <= coverage(name, True, blunders) <= 0.97


def test_a_point_that_only_outliers_determine_is_warned_of():
    campaign = campaigns.levelling(60)
    net = campaign.network()
    net.add_points("between", z=400.0)
    rise = campaign.truth[1, 2] - campaign.truth[0, 2] + 0.03
    net.add_observations("height_difference", [0, "between"], ["between", 1], [0, rise], sigma=5e-4)
    with pytest.warns(cf.AccuracyWarning, match="only by outliers.*from '0' to 'between'"):
        net.adjust(robust=True)
