"""The map on a network's page, measured as a browser draws it."""

import itertools
import re

import numpy as np
import pytest
import scipy.spatial

import cofactor as cf
from bench_data import campaigns
from cofactor.plot.network_map import clearances
from tests.report.browser import evaluate

# `look()` gives what is on the screen, in pixels.
LOOK = """
const svg = document.querySelector("#map svg"), form = document.querySelector("#map form");
const all = (selector) => Array.from(svg.querySelectorAll(selector));
const box = (node) => ["left", "top", "right", "bottom"].map(
  (side) => node.getBoundingClientRect()[side]);
const shown = (selector) => all(selector).filter((node) => node.getBoundingClientRect().width);
const origin = (node) => [node.getScreenCTM().e, node.getScreenCTM().f];
const look = () => ({
  points: Object.fromEntries(shown("[data-zoom] text").map((t) => [t.textContent, origin(t)])),
  names: shown("[data-zoom] text").map(box),
  ellipses: shown("[data-zoom] ellipse").map((e) => [e.rx.baseVal.value, e.ry.baseVal.value,
    e.getScreenCTM().a, e.getScreenCTM().b]),
  bars: all(".bar").map((bar) => [bar.getBBox().width * bar.getScreenCTM().a,
    Number(bar.nextSibling.firstChild.textContent)]),
  grid: all(".grid path").map((line) => [...box(line), Number(line.nextSibling.textContent)]),
  dots: box(svg.querySelector(".ground .dot")),
});
const fire = (Kind, type, [clientX, clientY], more) => svg.dispatchEvent(
  new Kind(type, { clientX, clientY, bubbles: true, cancelable: true, ...more }));
const find = (name) => { form.point.value = name; form.requestSubmit(); };
"""


def require_true_to_scale(view, result, east_and_north, unit=1.0):
    """The bar, the grid and the named points agree with the coordinates, with north at the top."""
    pixels, length = view["bars"][0]
    assert 55 < pixels < 160
    places = np.array(list(view["points"].values()))
    coordinates = result.coordinates[result.index(list(view["points"]))][:, east_and_north] / unit
    expected = (coordinates - coordinates[0]) * [1, -1] * pixels / length
    np.testing.assert_allclose(places - places[0], expected, rtol=2e-3, atol=1)
    assert view["grid"]
    for left, top, right, bottom, value in view["grid"]:
        axis = int(right - left > bottom - top)
        middle = (top + bottom) / 2 if axis else (left + right) / 2
        offset = (value - coordinates[0, axis]) * pixels / length * (1, -1)[axis]
        assert middle - places[0, axis] == pytest.approx(offset, rel=2e-3, abs=1)


def require_legible(view):
    assert len(view["names"]) >= 8
    for a, b in itertools.combinations(view["names"], 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
    assert len(view["ellipses"]) >= 8
    assert view["bars"][1][0] > 25


def test_the_railway_is_legible_at_each_zoom(reference, tmp_path):
    result = cf.read_network(reference / "networks/railway/railway-survey.gkf").adjust()
    cf.write_report(result, page := tmp_path / "page.html")
    steps = """
    const whole = look(), at = Object.values(whole.points)[3].map(Math.round);
    fire(WheelEvent, "wheel", at, { deltaY: -600 });
    const zoomed = look();
    fire(PointerEvent, "pointerdown", at);
    fire(PointerEvent, "pointermove", [at[0] + 40, at[1] - 70]);
    fire(PointerEvent, "pointerup", at);
    fire(PointerEvent, "pointermove", [0, 0]);
    const panned = look();
    find("E1TV22");
    const found = look();
    form.whole.click();
    const scrolls = fire(WheelEvent, "wheel", at, { deltaY: 100 });
    return [whole, zoomed, panned, found, look(), scrolls];
    """
    *views, scrolls = evaluate(page, LOOK + steps)
    whole, zoomed, panned, found, again = views
    for view in views:
        require_true_to_scale(view, result, [1, 0])
        require_legible(view)
    name = list(whole["points"])[3]
    assert zoomed["points"][name] == pytest.approx(whole["points"][name], abs=4)
    assert np.ptp(zoomed["dots"][1::2]) / np.ptp(whole["dots"][1::2]) == pytest.approx(8, rel=0.02)
    assert np.subtract(panned["points"][name], zoomed["points"][name]) == pytest.approx(
        [40, -70], abs=0.1
    )
    assert "E1TV22" in found["points"]
    assert again["points"].keys() == whole["points"].keys()
    assert scrolls  # The wheel goes on to scroll the page once the whole map shows.


@pytest.mark.parametrize(("axes", "unit"), [("en", "m"), ("sw", "ft")])
def test_an_ellipse_has_the_size_that_its_bar_says(axes, unit, tmp_path):
    """The good distance is from the north-east, so the ellipse points to the south-east."""
    net, way = cf.Network(axes=axes), {"e": [1, 0], "n": [0, 1], "w": [-1, 0], "s": [0, -1]}
    x, y = np.array([way[a] for a in axes]) @ np.array([[60, -60, 0], [60, 60, 0]])
    net.add_points(["NE", "NW", "new"], x=x, y=y, fixed=[True, True, False])
    net.add_observations("distance", "new", ["NE", "NW"], 60 * 2**0.5, sigma=[0.001, 0.004])
    net.length_unit = unit
    cf.write_report(net.adjust(), page := tmp_path / "page.html", network=net, confidence=0.99)
    view = evaluate(page, LOOK + "return look();")
    ((a, b, right, down),) = view["ellipses"]
    pixels, length = view["bars"][1]
    metres = np.hypot(right, down) * length / pixels * {"m": 0.001, "ft": 0.3048}[unit]
    factor = np.sqrt(-2 * np.log(0.01))
    assert [a * metres, b * metres] == pytest.approx([0.004 * factor, 0.001 * factor], rel=0.02)
    assert down / right == pytest.approx(1, abs=0.01)
    offset = np.subtract(view["points"]["NE"], view["points"]["new"])
    pixels, length = view["bars"][0]
    metres = length / pixels * {"m": 1, "ft": 0.3048}[unit]
    assert offset * metres == pytest.approx([60, -60], rel=0.01)


def test_without_its_script_the_map_is_whole_and_has_no_controls(tmp_path):
    result = campaigns.plane(300).network().adjust()
    cf.write_report(result, page := tmp_path / "page.html")
    page.write_text(re.sub(r"(?s)<script>.*</script>", "", page.read_text("utf-8")), "utf-8")
    view, controls = evaluate(page, LOOK + "return [look(), form.offsetHeight];")
    require_true_to_scale(view, result, [0, 1])
    require_legible(view)
    assert controls == 0


def test_long_names_that_begin_alike_are_told_apart(tmp_path):
    net, names = cf.Network(), [f"pillar on the north abutment, {side}" for side in "ABC"]
    net.add_points(names, x=[0, 100, 100], y=[0, 100, 0], fixed=[True, True, False])
    net.add_observations("distance", names[2], names[:2], 100.0, sigma=0.001)
    cf.write_report(net.adjust(), page := tmp_path / "page.html")
    steps = f"""
    find("{names[1]}");
    const found = all(".found text").map((text) => text.dataset.name);
    find("pillar");
    return [found, form.point.validationMessage];
    """
    assert evaluate(page, LOOK + steps) == [[names[1]], "The map has no such point."]


def test_clearances_beside_all_distances(rng):
    at = np.r_[rng.normal(size=(600, 2)), np.zeros((20, 2))][rng.permutation(620)]
    distances = scipy.spatial.distance.cdist(at, at, "chebyshev")
    exact = np.where(np.tri(len(at), k=-1), distances, np.inf).min(axis=1)
    found = clearances(at)
    assert (found <= exact).all()
    assert (found == exact).mean() > 0.95
