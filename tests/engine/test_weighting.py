"""Variance components in every estimator, and together with robust weights or snooping."""

import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from cofactor.engine import weighting
from tests.helpers import reml


def test_components_of_a_nonlinear_model(rng):
    t = np.linspace(0, 2, 80)
    labels = np.tile(["fine", "coarse"], 40)
    l = 3 * np.exp(-t) + np.tile([0.01, 0.04], 40) * rng.normal(size=80)
    result = cf.nonlinear_gauss_markov(
        lambda x: x[0] * np.exp(x[1] * t), [2, -0.5], l, sigma=0.02, components=labels
    )
    a, b = result.x
    A = np.c_[np.exp(b * t), a * t * np.exp(b * t)]
    parts = [np.diag(0.02**2 * (labels == name)) for name in result.components.names]
    expected, _ = reml(A, l - a * np.exp(b * t), parts)
    assert result.components.factors == pytest.approx(expected, rel=1e-3)


def test_components_of_the_two_coordinates_of_a_circle(rng):
    angles = rng.uniform(0, 2 * np.pi, 120)
    points = 5 * np.c_[np.cos(angles), np.sin(angles)] + [0.01, 0.03] * rng.normal(size=(120, 2))

    def circle(p, x):
        return np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]

    result = cf.gauss_helmert(circle, [0.1, 0.1, 4], points, sigma=0.02, components=["x", "y"])
    normals = (points + result.residuals - result.x[:2]) / result.x[2]
    w = (normals * result.residuals).sum(axis=1)
    parts = [np.diag((0.02 * column) ** 2) for column in normals.T]
    expected, _ = reml(np.c_[normals, np.ones(120)], w, parts)
    assert result.components.names == ["x", "y"]
    assert result.components.factors == pytest.approx(expected, rel=1e-3)


def test_components_of_the_design_matrix_and_the_right_hand_side(rng):
    # The two can be told apart because their given variances differ from row to row.
    sigma_t, sigma_l = 0.01 * np.tile([[1.0, 0.1], [0.1, 1.0]], 60)
    t = np.linspace(0, 10, 120)
    A = np.c_[np.ones(120), t + 3 * sigma_t * rng.normal(size=120)]
    l = 1 + 2 * t + 0.7 * sigma_l * rng.normal(size=120)
    result = cf.wtls(A, l, sigma_A=np.c_[0 * t, sigma_t], sigma_l=sigma_l, components=True)

    parts = [np.diag((result.x[1] * sigma_t) ** 2), np.diag(sigma_l**2)]
    expected, _ = reml(A + result.residuals_A, l - A @ result.x, parts)
    assert result.components.names == ["A", "l"]
    assert result.components.factors == pytest.approx(expected, rel=1e-3)


def test_components_that_only_show_together_are_named(rng):
    t = np.linspace(0, 10, 50)
    A = np.c_[np.ones(50), t + 0.01 * rng.normal(size=50)]
    with pytest.warns(cf.CofactorWarning, match="cannot tell it from"):
        result = cf.wtls(A, 2 * t, sigma_A=[0, 0.01], sigma_l=0.01, components=True)
    assert result.components.held


def test_outliers_and_components_that_do_not_settle_are_warned_of(rng, monkeypatch):
    monkeypatch.setattr(weighting, "_ROUNDS", 1)  # It takes two to see the same outliers again.
    labels = np.repeat(["fine", "coarse"], 50)
    l = np.repeat([0.2, 5.0], 50) * rng.normal(size=100)
    with pytest.warns(cf.AccuracyWarning, match="did not settle"):
        cf.variance_components(np.ones((100, 1)), l, labels, robust=True)


@pytest.mark.parametrize("seed", range(5))
def test_robust_components_are_those_of_the_sound_observations(form, seed):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(200), rng.normal(size=(200, 2))]
    labels = np.repeat(["fine", "coarse"], 100)
    l = np.repeat([0.2, 5.0], 100) * rng.normal(size=200)
    blunders = [3, 40, 77, 150]  # the first three are far smaller than the coarse errors
    l[blunders] += [3, -3, 4, 80]
    result = cf.variance_components(form(A), l, labels, robust=True)
    assert set(blunders) <= set(result.outliers)
    assert len(result.outliers) <= len(blunders) + 1

    sound = np.setdiff1d(np.arange(200), result.outliers)
    parts = [np.diag(1.0 * (labels[sound] == name)) for name in result.components.names]
    expected, _ = reml(A[sound], l[sound], parts)
    assert result.components.factors == pytest.approx(expected, rel=0.01)


def with_worse_distances(count, seed):
    """A plane network whose distances are three times as bad as they are said to be."""
    campaign = campaigns.plane(count, seed)
    return campaign._replace(sigma=campaign.sigma / np.where(campaign.kind == "distance", 3, 1))


@pytest.mark.filterwarnings("ignore::cofactor.ExclusionWarning")
def test_snooping_keeps_its_level_if_the_given_weights_are_wrong():
    results = [
        with_worse_distances(25, seed).network().adjust(snoop=0.05, components=True)
        for seed in range(40)
    ]
    assert sum(bool(result.excluded) for result in results) <= 6  # 2 are expected; 7 has p = 0.003


@pytest.mark.parametrize("options", [{"robust": True}, {"snoop": 0.001}], ids=["robust", "snoop"])
@pytest.mark.filterwarnings("ignore::cofactor.ExclusionWarning")
def test_a_blunder_in_a_network_does_not_reach_the_components(options):
    campaign = with_worse_distances(60, 1)
    clean = campaign.network().adjust(components=True)
    wrong = 2 * np.argmax(clean.redundancy[::2])  # a direction
    campaign.value[wrong] += 25 * campaign.sigma[wrong]
    assert campaign.network().adjust(components=True).components.factors[0] > 2

    result = campaign.network().adjust(components=True, **options)
    assert result.components.factors == pytest.approx(clean.components.factors, rel=0.1)
    assert result.components.factors == pytest.approx([1, 9], rel=0.3)
    if "robust" in options:
        assert wrong in result.outliers
    else:
        assert len(result.excluded) == 1
