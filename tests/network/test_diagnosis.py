"""What is wrong with a network is named, and left out only on request."""

import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns

CLEAN = campaigns.plane(12)


def refused_then_excluded(net, error, message, cause):
    with pytest.raises(error, match=message) as refusal:
        net.adjust()
    with pytest.warns(cf.ExclusionWarning, match=message):
        result = net.adjust(exclude=True)
    left_out = {item.observation for item in result.excluded} - {None}
    assert set(refusal.value.observations) == left_out
    assert {item.cause for item in result.excluded} == {cause}
    assert result.omega == pytest.approx(CLEAN.network().adjust().omega)
    return {item.point for item in result.excluded} - {None}


def near(net, names, given):
    x, y = (CLEAN.truth[0, :2] + [[40, 30], [90, -20], [70, 80]])[: len(names)].T
    net.add_points(names, **({"x": x, "y": y} if given else {}))


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("kind", ["distance", "azimuth"])
def test_a_point_on_one_line(kind, given):
    net = CLEAN.network()
    near(net, ["P"], given)
    net.add_observations(kind, "0", "P", [0.9, 0.9], sigma=0.01)
    message = f"'P' is not determined.*2 {kind}s"
    assert refused_then_excluded(net, cf.NotDeterminedError, message, "undetermined") == {"P"}


def test_a_triangle_that_can_swing():
    net = CLEAN.network()
    near(net, ["P", "Q"], True)
    net.add_observations("distance", ["0", "0", "P"], ["P", "Q", "Q"], [50, 92.2, 70.7], sigma=0.01)
    found = refused_then_excluded(net, cf.NotDeterminedError, "not determined", "undetermined")
    assert found == {"P", "Q"}


@pytest.mark.parametrize("given", [True, False])
def test_a_detached_group(given):
    net = CLEAN.network()
    near(net, ["P", "Q", "R"], given)
    net.add_observations("distance", list("PQR"), list("QRP"), [70.7, 102.0, 58.3], sigma=0.01)
    found = refused_then_excluded(net, cf.NotDeterminedError, "'P', 'Q' and 'R'", "detached")
    assert found == set("PQR")


def test_an_undeclared_name_and_an_idle_point():
    net = CLEAN.network()
    net.add_observations("distance", "0", "tower", 50.0, sigma=0.01)
    assert not refused_then_excluded(net, cf.InputError, "'tower', which is not", "undeclared")
    net = CLEAN.network()
    net.add_points("idle")
    assert refused_then_excluded(net, cf.NotDeterminedError, "no observation", "unobserved")


def test_two_points_at_one_place():
    net = CLEAN.network()
    net.add_points("twin", x=CLEAN.given[0, 0], y=CLEAN.given[0, 1])
    net.add_observations("distance", "twin", ["0", "1", "2"], 5.0, sigma=0.01)
    with pytest.raises(cf.InputError, match=r"from 'twin' to '0' \(observation \d+\) joins points"):
        net.adjust()


def test_a_mirror_image_is_not_guessed():
    net = cf.Network()
    net.add_points(["A", "B"], x=[0, 100], y=0, fixed=True)
    net.add_points("P")
    net.add_observations("distance", "P", ["A", "B"], 80.0, sigma=0.01)
    with pytest.raises(cf.NotDeterminedError, match="'P' needs approximate coordinates"):
        net.adjust()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sigma": [0.01, 0.0]},
            r"'A' to 'C' \(observation 1\) has a standard deviation that is not",
        ),
        ({"sigma": [-1, 0.01]}, r"observation 0\) has a standard deviation that is not"),
        ({"sigma": [0.01, np.nan]}, r"observation 1\) has a standard deviation"),
        ({"cov": [[1, 2], [2, 1]]}, r"observation 1\) has a covariance that is not positive"),
        ({"cov": [[1, 0.2], [0.1, 1]]}, "not symmetric"),
        ({"sigma": 1, "value": [1, -1]}, r"observation 1\) is not positive"),
        ({"sigma": 1, "value": [1, np.inf]}, r"observation 1\) is beyond"),
        ({"sigma": 1, "target": ["B", "A"]}, "names one point twice"),
        ({"sigma": 1, "kind": "angle"}, "has no backsight"),
        ({"sigma": 1, "kind": "range"}, "kind 'range' is none of"),
        ({"sigma": 1, "value": [1, 2, 3]}, "value has shape"),
        ({}, "give sigma or cov"),
    ],
)
def test_a_faulty_observation_is_named_and_not_added(options, message):
    net = CLEAN.network()
    given = {"kind": "distance", "station": "A", "target": ["B", "C"], "value": 5.0} | options
    with pytest.raises(cf.InputError, match=message):
        cf.Network().add_observations(**given)
    with pytest.raises(cf.InputError):
        net.add_observations(**given)
    assert net.adjust().dof == CLEAN.network().adjust().dof


@pytest.mark.parametrize("kind", ["plane", "gnss"])
@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_typo_or_a_wrong_name_is_found(kind, bare, seed):
    rng, campaign = np.random.default_rng(seed), campaigns.KINDS[kind](40, seed)
    campaign = campaign.bare() if bare else campaign
    width, clean = campaign.value[0].size, campaign.network().adjust()
    k = rng.choice(np.flatnonzero(clean.redundancy[::width] > 0.6))
    if seed % 2:
        others = set(range(40)) - {campaign.station[k], campaign.target[k]}
        campaign.target[k] = rng.choice(list(others))
    else:
        campaign.value[k] += 100
    with pytest.raises(cf.InputError, match=rf"observation {k * width}\) misses"):
        campaign.network().adjust()
    with pytest.warns(cf.ExclusionWarning):
        result = campaign.network().adjust(exclude=True)
    assert {item.observation // width for item in result.excluded} == {k}
    # The loss of one observation moves the points within their errors, of up to a centimetre.
    assert np.nanmax(np.abs(result.coordinates - clean.coordinates)) < 0.02


def test_blunders_that_cannot_be_told_apart_are_all_named():
    net = cf.Network()
    net.add_points(["A", "B"], z=[0, 3], fixed=True)
    net.add_points(["1", "2"])
    net.add_observations("height_difference", list("A12"), list("12B"), [1, 101, 1], sigma=0.001)
    net.add_observations("height_difference", "A", "B", 3.0, sigma=0.001)
    with pytest.raises(cf.InputError, match="no test can tell") as caught:
        net.adjust()
    assert all(f"observation {k})" in str(caught.value) for k in range(3))


def test_snooping_leaves_out_small_blunders():
    campaign = campaigns.plane(30)
    campaign.value[[11, 200]] += 12 * campaign.sigma[[11, 200]]
    assert not campaign.network().adjust().excluded
    with pytest.warns(cf.ExclusionWarning):
        result = campaign.network().adjust(snoop=0.01)
    assert {(item.observation, item.cause) for item in result.excluded} == {
        (11, "outlier"),
        (200, "outlier"),
    }
    assert result.global_test(0.001).passed


def test_a_network_that_does_not_converge_names_the_coordinate_and_gives_its_last_iterate():
    net = cf.Network()
    net.add_points(["A", "B", "C"], x=[0, 100, 0], y=[0, 0, 100], fixed=True)
    net.add_points("P", x=30.5, y=40.5)
    net.add_observations(
        "distance", "P", list("ABC"), [50.0, 80.7, 67.1], sigma=[0.03, 0.002, 0.01]
    )
    with pytest.raises(cf.NotConvergedError, match="check its observations") as caught:
        net.adjust(max_iterations=1)
    (unknown,) = caught.value.unknowns
    assert f"{'xy'[unknown]} of point 'P' still moves most" in str(caught.value)
    # The blunder screen has brought it near, to within the misclosures of some centimetres.
    assert caught.value.last_iterate == pytest.approx(net.adjust().x, abs=0.1)


def test_the_warning_counts_what_is_lost_and_names_the_points_first():
    net = CLEAN.network()
    used = len(net.adjust().residuals)
    net.add_observations("distance", "0", [f"tower {k}" for k in range(30)], 50.0, sigma=0.01)
    lost = [f"P{k}" for k in range(14)]
    net.add_points(lost)
    net.add_observations("distance", "0", lost, 50.0, sigma=0.01)
    with pytest.warns(cf.ExclusionWarning) as caught:
        net.adjust(exclude=True)
    head, first_reason, *_ = str(caught[0].message).splitlines()
    assert head.startswith(f"left out of the adjustment: 14 of 26 points and 44 of {used + 44} obs")
    assert all(repr(name) in head for name in lost)
    assert "point 'P0' is not determined" in first_reason
