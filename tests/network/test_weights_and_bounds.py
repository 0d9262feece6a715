import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.network import norm_adjustment


@pytest.fixture
def analyses(monkeypatch):
    calls, analyse = [], SparseFactor._analyse
    monkeypatch.setattr(SparseFactor, "_analyse", lambda self: calls.append(1) or analyse(self))
    return calls


@pytest.mark.parametrize("method", ["tukey", "danish", "igg3"])
@pytest.mark.parametrize("free", [False, True])
def test_robust_weights(rng, method, free, analyses):
    campaign = campaigns.plane(60)
    clean = campaign.network().adjust(free=free)
    rows = rng.choice(np.flatnonzero(clean.redundancy > 0.7), 30, replace=False)
    campaign.value[rows] += rng.uniform(15, 40, 30) * campaign.sigma[rows]
    analyses.clear()
    result = campaign.network().adjust(robust=method, free=free)
    assert len(analyses) == 1
    assert np.isin(rows, result.outliers).all()
    assert len(result.outliers) < 34
    assert np.nanmax(np.abs(result.coordinates - clean.coordinates) - 3 * clean.coordinate_std) <= 0


def test_variance_components_by_type(analyses):
    campaign = campaigns.plane(300)
    wrong = campaign._replace(sigma=campaign.sigma * np.where(campaign.kind == "distance", 3, 0.5))
    result = wrong.network().adjust(components=True)
    found = result.components
    assert (found.names, len(analyses)) == (["direction", "distance"], 1)
    np.testing.assert_array_less(np.abs(found.factors - [4, 1 / 9]), 3 * found.std)
    # The sampling error is 1 / √(2 r), about 2 % for a group's redundancy r of over 1,000.
    np.testing.assert_allclose(result.observations.sigma, campaign.sigma, rtol=0.06)


def within_tolerance(kind, seed):
    """A campaign whose errors are all within 2 sigma."""
    campaign = campaigns.KINDS[kind](12, seed)
    exact = campaign._replace(given=campaign.truth, fixed=np.ones(12, bool)).network().adjust()
    errors = np.random.default_rng(seed).uniform(-1.9, 1.9, len(campaign.value)) * campaign.sigma
    return campaign._replace(value=campaign.value + exact.residuals + errors)


@pytest.mark.parametrize("kind", ["levelling", "plane"])
@pytest.mark.parametrize("seed", range(4))
def test_the_truth_is_within_the_bounds(kind, seed):
    campaign = within_tolerance(kind, seed)
    found, planned = (campaign.network().bounds(2, planned=plan) for plan in (False, True))
    assert np.nanmax(np.abs(found.coordinates - campaign.truth) - found.half_width) <= 1e-9
    assert np.nanmax(found.half_width - 1.001 * planned.half_width) <= 0
    moved = campaign._replace(given=campaign.given + 0.05).network().bounds(2, control=0.0501)
    assert np.nanmax(np.abs(moved.coordinates - campaign.truth) - moved.half_width) <= 0


def test_a_blunder_is_named_or_left_out():
    campaign = within_tolerance("plane", 0)
    campaign.value[21] += 0.05
    with pytest.raises(cf.BlunderError, match=r"observation 21\), which is too large"):
        campaign.network().bounds(2)
    with pytest.warns(cf.ExclusionWarning):
        found = campaign.network().bounds(2, exclude=True, free=True)
    assert [(item.observation, item.cause) for item in found.excluded] == [(21, "tolerance")]
    least = campaign.network().minimise("l1", free=True)
    # The distance's own error and that of its adjusted value are each up to 2 σ, or 6 mm.
    assert least.residuals[21] == pytest.approx(-0.05, abs=0.015)


def test_minimax_is_the_least_tolerance():
    net = campaigns.plane(10).network()
    norm = net.minimise("minimax").norm
    assert np.nanmin(net.bounds(1.001 * norm).half_width) == 0
    with pytest.raises(cf.BlunderError):
        net.bounds(0.999 * norm)


def short_sights(blunder):
    """A point 1 m from six fixed ones. One distance is too long, which least squares smears."""
    net, angles = cf.Network(), np.arange(6.0)
    net.add_points(range(6), x=np.cos(angles), y=np.sin(angles), fixed=True)
    net.add_points("P", x=0, y=0)
    net.add_observations("distance", "P", range(6), 1 + blunder * (angles == 0), sigma=1e-4)
    return net


def test_the_l1_norm_is_linearised_until_it_converges():
    least = short_sights(0.006).minimise("l1")
    assert np.abs(least.coordinates[-1, :2]).max() < 1e-8  # 0.0001 σ
    assert least.norm == pytest.approx(60, abs=1e-3)


def test_a_norm_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(norm_adjustment, "_LINEARISATIONS", 1)
    with pytest.warns(cf.AccuracyWarning, match="did not converge.*distance from 'P'.* off by 0.0"):
        short_sights(0.006).minimise("l1")
    monkeypatch.setattr(norm_adjustment, "_USABLE_UP_TO", 0.001)
    with pytest.raises(cf.NotConvergedError, match="did not converge") as caught:
        short_sights(0.006).minimise("l1")
    assert len(caught.value.observations) == 1
