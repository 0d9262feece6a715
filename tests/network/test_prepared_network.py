"""Epochs of a prepared network, beside a network that is built afresh for each."""

import pickle

import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from cofactor.linalg.sparse.factor import SparseFactor
from tests.helpers import close
from tests.network.world import World


def epoch_of(campaign, rng):
    sigma = 0.003 if campaign.sigma is None else campaign.sigma
    return campaign._replace(value=rng.normal(campaign.value, 0.5 * sigma))


def same(ours, plain):
    assert (ours.names, ours.dof, ours.defect) == (plain.names, plain.dof, plain.defect)
    np.testing.assert_allclose(ours.coordinates, plain.coordinates, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.coordinate_std, plain.coordinate_std, 1e-5, 1e-9)
    close(ours.residuals, plain.residuals, 1e-6)
    close(ours.redundancy, plain.redundancy, 1e-5)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("kind", ["levelling", "plane", "gnss"])
def test_epochs_equal_plain_networks_and_share_one_analysis(rng, backend, monkeypatch, kind, free):
    campaign = getattr(campaigns, kind)(40)
    epochs = [epoch_of(campaign, rng) for _ in range(3)]
    prepared = cf.PreparedNetwork(campaign.network())
    results = [prepared.adjust(epochs[0].value.ravel(), free=free)]
    with monkeypatch.context() as patch:
        patch.setattr(SparseFactor, "_analyse", lambda _: pytest.fail("analysed again"))
        results += [prepared.adjust(each.value.ravel(), free=free) for each in epochs[1:]]
    results.append(prepared.adjust(epochs[0].network(), free=free))
    for ours, epoch in zip(results, [*epochs, epochs[0]], strict=True):
        same(ours, epoch.network().adjust(free=free))


def test_new_weights_do_not_reach_earlier_results_or_later_epochs(rng, backend):
    campaign = campaigns.plane(40)
    net = campaign.network()
    prepared = cf.PreparedNetwork(net)
    net.add_points("later")
    sigma = campaign.sigma * rng.uniform(0.5, 2, len(campaign.sigma))
    results = prepared.adjust(), prepared.adjust(sigma=sigma), prepared.adjust()
    for ours, own in zip(results, (campaign.sigma, sigma, campaign.sigma), strict=True):
        same(ours, campaign._replace(sigma=own).network().adjust())


def test_a_start_is_searched_for_once_and_is_the_datum(rng, monkeypatch):
    campaign = campaigns.plane(40).bare()
    prepared = cf.PreparedNetwork(campaign.network())
    first = prepared.adjust(free=True)
    epoch = epoch_of(campaign, rng)
    plain = epoch.network().adjust()
    monkeypatch.setattr("cofactor.network.start.stages.find_start", None)
    copied = pickle.loads(pickle.dumps(prepared))
    same(copied.adjust(epoch.value), plain)
    same(copied.adjust(free=True), first)


def test_missed_observations_and_blunders_stay_in_their_epoch():
    campaign = campaigns.plane(40).bare()
    prepared = cf.PreparedNetwork(campaign.network())
    point = np.flatnonzero(~campaign.fixed)[7]
    missed = (campaign.station == point) | (campaign.target == point)
    values = np.where(missed, np.nan, campaign.value)
    with pytest.raises(cf.NotDeterminedError, match=f"point '{point}' has no observation"):
        prepared.adjust(values)
    with pytest.warns(cf.ExclusionWarning):
        ours = prepared.adjust(values, exclude=True)
    listed = [each.observation for each in ours.excluded if each.cause == "missed"]
    assert listed == np.flatnonzero(missed).tolist()
    rest = {name: getattr(campaign, name)[~missed] for name in campaign._fields[3:8]}
    with pytest.warns(cf.ExclusionWarning):
        same(ours, campaign._replace(**rest).network().adjust(exclude=True))

    with pytest.raises(cf.InputError, match=r"observation 21\)"):
        prepared.adjust(campaign.value + 100 * (np.arange(len(values)) == 21))
    same(prepared.adjust(), campaign.network().adjust())


def test_epochs_on_the_curved_earth(rng):
    world = World(rng, ["scale"])
    prepared = cf.PreparedNetwork(world.network())
    prepared.adjust()
    world.observed = rng.normal(world.observed, world.sigma)
    same(prepared.adjust(world.observed), world.network().adjust())


def test_a_faulty_epoch_is_named():
    campaign = campaigns.plane(20)
    prepared = cf.PreparedNetwork(campaign.network())
    moved = campaign._replace(given=campaign.given + (np.arange(20) == 3)[:, None])
    for epoch, options, words in [
        (campaign.value[1:], {}, "a value for each observation"),
        (-campaign.value, {}, r"\(observation 1\) is not positive"),
        (np.nan * campaign.value, {}, "has no value"),
        (None, {"sigma": 0.0}, "standard deviation that is not positive"),
        (campaigns.plane(21).network(), {}, "only one has '20'"),
        (moved.network(), {}, "point '3' has other coordinates"),
        (campaigns.gnss(20).network(), {}, "the axes 'geocentric'"),
    ]:
        with pytest.raises(cf.InputError, match=words):
            prepared.adjust(epoch, **options)
    with pytest.raises(cf.InputError, match="correlated"):
        cf.PreparedNetwork(campaigns.gnss(20).network()).adjust(sigma=0.01)
