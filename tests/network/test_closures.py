from itertools import pairwise

import numpy as np
import pytest
import scipy.stats

import cofactor as cf
from bench_data import campaigns
from cofactor.network.closures.loops import find_loops

SECOND = np.radians(1 / 3600)
Z = scipy.stats.norm.isf(0.0005)


def rank(matrix):
    return np.linalg.matrix_rank(matrix) if matrix.size else 0


@pytest.mark.parametrize("seed", range(30))
def test_the_loops_are_walks_and_a_basis_of_all_conditions(seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(2, 30)
    first, second = rng.integers(points, size=(2, rng.integers(1, 60)))
    first, second = first[first != second], second[first != second]
    is_fixed = rng.random(points) < rng.choice([0, 0.2, 0.7])
    loops = find_loops(first, second, is_fixed)
    A = np.zeros((len(first), points))
    A[np.arange(len(first)), first], A[np.arange(len(first)), second] = -1, 1
    A = A[:, ~is_fixed]
    B = loops.signs(len(first)).toarray()
    assert not (B @ A).any()
    assert rank(B) == loops.number == len(first) - rank(A)
    for a, b in pairwise(loops.bounds):
        start, end = loops.start[a:b], loops.end[a:b]
        assert (start[1:] == end[:-1]).all()
        assert not is_fixed[start[1:]].any()
        assert start[0] == end[-1] or (is_fixed[start[0]] and is_fixed[end[-1]])


def test_the_loops_of_a_grid_are_its_squares():
    number = np.arange(400).reshape(20, 20)
    first = np.r_[number[:-1].ravel(), number[:, :-1].ravel()]
    second = np.r_[number[1:].ravel(), number[:, 1:].ravel()]
    assert np.diff(find_loops(first, second, np.zeros(400, bool)).bounds).tolist() == [4] * 361


def test_levelling_by_hand():
    net = cf.Network()
    net.add_points(["A", "B"], z=[100, 103], fixed=True)
    legs = ("A", "P", 1.0), ("P", "B", 2.002), ("P", "Q", 1), ("Q", "R", 1), ("R", "P", -1.97)
    net.add_observations("height_difference", *zip(*legs, strict=True), sigma=0.001)
    net.add_observations("height_difference", "A", "R", sigma=0.001)  # only planned
    closures = net.closures()
    assert [sorted(set(closures.points(k))) for k in (0, 1)] == [["P", "Q", "R"], ["A", "B", "P"]]
    assert np.abs(closures.misclosure) == pytest.approx([0.03, 0.002])
    assert np.sign(closures.misclosure[1]) == (1 if closures.points(1)[0] == "A" else -1)
    assert closures.allowed == pytest.approx(Z * 0.001 * np.sqrt([3, 2]))
    assert closures.exceeded.tolist() == [True, False]
    assert closures.to_dataframe().shape == (2, 5)


def test_a_network_without_loops():
    net = cf.Network()
    net.add_observations(["distance", "height_difference", "azimuth"], "A", "B", 1.0, sigma=0.01)
    assert len(net.closures()) == 0
    with pytest.raises(cf.InputError, match="alpha"):
        net.closures(5)


TRUTH = np.array([-300 + 50j, 0, 120 + 40j, 180 + 190j, 90 + 330j, 260 + 410j, 200 + 900j])


def traverse(rng, form, axes="en", clockwise=True, sloping=False):
    """From point 1 to point 5, with the backsights 0 and 6. Positions are east + i north."""
    closed = form.startswith("closed")
    route = [1, 2, 3, 4, 5] + [1] * closed
    fixed = [] if form == "closed and free" else [0, 1, 6] + [5] * (not closed)
    net = cf.Network(axes, clockwise=clockwise)
    x, y = (TRUTH.real, TRUTH.imag) if axes == "en" else (TRUTH.imag, TRUTH.real)
    net.add_points(range(7), x=x, y=y, fixed=np.isin(range(7), fixed))
    centring = {"station_centring": 0.002, "target_centring": 0.001}

    def sight(a, b, shift):
        return TRUTH[b] + rng.normal(0, 0.001, 2) @ [1, 1j] - TRUTH[a] - shift

    def bearing(vector):
        return (np.pi / 2 - np.angle(vector)) * (1 if clockwise else -1)

    def observe(kind, a, b, sigma, back=None, **more):
        shift = rng.normal(0, 0.002, 2) @ [1, 1j]
        vector = sight(a, b, shift)
        value = abs(vector) if kind == "distance" else bearing(vector)
        value += rng.normal(0, sigma) - (0 if back is None else bearing(sight(a, back, shift)))
        net.add_observations(kind, a, b, value, sigma=sigma, backsight=back, **centring, **more)

    for a, b in pairwise(route):
        if sloping:
            zenith, slope = 1.0, abs(TRUTH[b] - TRUTH[a]) / np.sin(1.0)
            sigma = [0.003, 5 * SECOND, 5 * SECOND]
            values = rng.normal([slope, zenith, 2 * np.pi - zenith], sigma)
            net.add_observations(
                ["slope_distance", *["zenith_angle"] * 2], a, b, values, sigma=sigma
            )
        else:
            observe("distance", a, b, 0.003)
        if form == "bearings":
            observe("azimuth", a, b, 10 * SECOND)
    walk = [route[-2], *route] if closed else [0, *route, 6]
    walk = walk[("no start" in form) : len(walk) - ("no end" in form)]
    for back, at, fore in zip(walk, walk[1:], walk[2:], strict=False):
        if "angles" in form:
            observe("angle", at, fore, 6 * SECOND, back)
        elif form != "bearings":
            for label in "ab":
                observe("direction", at, back, 6 * SECOND, setup=label)
                observe("direction", at, fore, 6 * SECOND, setup=label)
    return net


@pytest.mark.parametrize(
    ("form", "options", "kinds"),
    [
        ("directions", {}, 2),
        ("angles", {"axes": "ne"}, 2),
        ("directions", {"clockwise": False, "sloping": True}, 2),
        ("closed", {}, 2),
        ("closed and free", {"axes": "ne"}, 2),
        ("no end", {}, 1),
        ("no start", {}, 1),
        ("angles, no start, no end", {}, 1),
        ("bearings", {"axes": "ne", "clockwise": False}, 1),
    ],
)
def test_a_traverse_holds_what_its_adjustment_would_find(rng, form, options, kinds):
    """The angle and the position after its sharing are independent, and their χ² add up to Ω.

    Repeated observations add to Ω what no closure sees, so the check is then by Monte Carlo.
    """
    chi_squares, dof = [], 3 if kinds == 2 else 1 if "no start, no end" in form else 2
    for _ in range(3 if "angles" in form or form == "bearings" else 150):
        net = traverse(rng, form, **options)
        closures = net.closures(0.05)
        assert len(closures) == kinds
        degrees = np.where(closures.kind == "traverse_angles", 1, min(dof, 2))
        critical = scipy.stats.chi2.isf(0.05, degrees)
        chi_squares.append(np.sum((closures.misclosure / closures.allowed) ** 2 * critical))
        if "angles" in form or form == "bearings":
            assert chi_squares[-1] == pytest.approx(net.adjust().omega, rel=2e-3)
    if len(chi_squares) > 3:
        assert abs(np.mean(chi_squares) - dof) < 3.3 * np.sqrt(2 * dof / len(chi_squares))


@pytest.mark.parametrize("kind", campaigns.KINDS)
def test_clean_networks_exceed_at_the_stated_level_and_a_blunder_comes_first(kind):
    campaign = campaigns.KINDS[kind](3000).bare()
    closures = campaign.network().closures(0.05)
    assert len(closures) > 1000
    assert 0.035 < closures.exceeded.mean() < 0.065
    assert np.median([len(closures.points(k)) for k in range(0, len(closures), 20)]) <= 8

    walked = set(map(int, closures.points(len(closures) // 2)[:2]))
    ends = zip(campaign.station.tolist(), campaign.target.tolist(), strict=True)
    row = [k for k, pair in enumerate(ends) if set(pair) == walked][-1]
    campaign.value[row] += 0.5
    assert walked <= set(map(int, campaign.network().closures().points(0)))
