"""Each classical figure is solved without approximate coordinates."""

import itertools

import numpy as np
import pytest

import cofactor as cf
from tests.network.test_model import measured

D, S = "direction", "distance"


def traverse(count):
    legs = itertools.pairwise([0, *range(2, count), 1])
    return [sight for a, b in legs for sight in ((D, a, b), (D, b, a), (S, a, b))]


# The number of fixed points, which come first, and the sights.
FIGURES = {
    "polar point": (2, [(D, 0, 1), (D, 0, 2), (S, 0, 2)]),
    "azimuth and distance": (1, [("azimuth", 1, 0), (S, 0, 1)]),
    "intersection": (2, [(D, 0, 1), (D, 0, 2), (D, 1, 0), (D, 1, 2)]),
    "arc section": (3, [(S, 3, 0), (S, 3, 1), (S, 3, 2)]),
    "resection": (4, [(D, 4, k) for k in range(4)]),
    "resection by angles": (4, [("angle", 4, k + 1, k) for k in range(3)]),
    "free station": (2, [(kind, 2, k) for kind in (D, S) for k in (0, 1)] + [(D, 2, 3), (S, 2, 3)]),
    "Hansen's problem": (2, [(D, a, b) for a in (2, 3) for b in range(4) if a != b]),
    "traverse with no orientation": (2, traverse(12)),
    "tacheometry": (2, [(D, 0, 1), (D, 0, 2), ("slope_distance", 0, 2), ("zenith_angle", 0, 2)]),
    "levelling": (1, [("height_difference", k + 1, k) for k in range(5)]),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("figure", FIGURES)
def test_a_figure(figure, seed):
    rng, (known, sights) = np.random.default_rng(seed), FIGURES[figure]
    count = 1 + max(max(sight[1:]) for sight in sights)
    P = rng.uniform(0, 1, (count, 3)) * [500, 500, 50] + [650_000, 5_240_000, 300]
    net, zero = cf.Network(), rng.uniform(0, 6, count)
    net.add_points(range(known), x=P[:known, 0], y=P[:known, 1], z=P[:known, 2], fixed=True)
    net.add_points(range(known, count))
    for kind, a, b, *back in sights:
        value = measured(kind, P, a, b, back[0] if back else b, 0, zero)
        net.add_observations(kind, a, b, value, sigma=1e-5, backsight=back[0] if back else None)
    result = net.adjust()
    assert len(result.names) == count
    # The observations are exact but for rounding, which is 1e-9 m at these coordinates.
    assert np.nanmax(np.abs(result.coordinates - P)) < 1e-7


FREE_STATION = """<gama-local><network axes-xy="ne">
<points-observations distance-stdev="1" direction-stdev="20" zenith-angle-stdev="20">
<point id="A" x="100" y="100" z="10" fix="xyz"/>
<point id="B" x="104" y="90" fix="xy"/>
<point id="S" adj="xyz"/>
<point id="P" adj="xyz"/>
<obs from="S">
<direction to="A" val="158.5512"/><z-angle to="A" val="124.3605"/><s-distance to="A" val="12.0521"/>
<direction to="B" val="224.2379"/><z-angle to="B" val="124.4702"/><s-distance to="B" val="11.4680"/>
<direction to="P" val="112.9538"/><z-angle to="P" val="113.7032"/><s-distance to="P" val="6.5534"/>
</obs></points-observations></network></gama-local>"""


def test_a_slope_sight_gives_a_start_though_its_target_has_no_height(tmp_path):
    path = tmp_path / "free_station.gkf"
    path.write_text(FREE_STATION)
    with pytest.warns(cf.ExclusionWarning, match="0 of 4 points and 2 of 9 observations"):
        result = cf.read_network(path).adjust()
    found = result.coordinates[result.index(["S", "P"])]
    np.testing.assert_allclose(found, [[111, 98, 14.5], [107, 103, 13.1]], atol=0.005)
