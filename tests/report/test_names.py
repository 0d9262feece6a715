"""Names and units come from files, and are shown as text whatever they hold."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import cofactor as cf
from bench_data import scans, surveys
from cofactor.display.tables import printable
from tests.helpers import ROOT

NAME = "A\x1b[31mR\x9bE\x7fD"
ESCAPED = r"A\x1b[31mR\x9bE\x7fD"
UNIT = "$x^$\x07"


@pytest.fixture
def commands(tmp_path, rng):
    village = (ROOT / "bench_data" / "village.csv").read_text().replace("103", NAME)
    (net := tmp_path / "net.csv").write_text(village, "utf-8")
    for file, points in zip("st", surveys.dam(), strict=False):
        rows = (f"{k or NAME},{x},{y},{k}" for k, (x, y) in enumerate(points))
        (tmp_path / file).write_text("\n".join(["id,x,y,z", *rows]), "utf-8")
    rows = (f"{x},{y},{z},{NAME}" for x, y, z in scans.sphere(rng, 50, 1.0, sigma=0.001))
    (cloud := tmp_path / "cloud.csv").write_text("\n".join(["x,y,z,target", *rows]), "utf-8")
    return {
        "adjust": ["adjust", net],
        "bounds": ["adjust", net, "--bounds", 4],
        "compare": ["compare", net, net],
        "transform": ["transform", tmp_path / "s", tmp_path / "t", "--unit", UNIT],
        "label": ["fit", "sphere", cloud, "--label", "target", "--unit", UNIT],
        "fit": ["fit", "sphere", cloud, "--unit", UNIT],
    }


@pytest.mark.parametrize("kind", ["adjust", "bounds", "compare", "transform", "label", "fit"])
def test_control_characters_are_escaped_and_units_are_no_formulas(kind, commands, run, tmp_path):
    status, out, err = run(*commands[kind], "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert status == 0
    assert (out + err + page).replace("\n", "").isprintable()
    assert kind == "fit" or ESCAPED in out
    for data in re.findall(r'base64,([^"]*)', page):
        text = "".join(ElementTree.fromstring(base64.b64decode(data)).itertext())
        if "--unit" in commands[kind] and "residual over" not in text:
            assert r"$x^$\x07" in text


def test_only_what_steers_the_text_is_escaped():
    assert printable("a\u202eb\tc\udc80") == r"a\u202eb\tc\udc80"
    assert printable("Žďár\u00a0点 C:\\x") == "Žďár\u00a0点 C:\\x"


def test_an_error_that_names_a_file_is_escaped(run):
    status, _, err = run("adjust", f"{NAME}.csv")
    assert (status, ESCAPED in err) == (2, True)


def test_a_plot_on_the_callers_axes_takes_a_unit_as_text():
    fit = cf.fit_plane(np.c_[surveys.dam()[0], np.arange(25) % 2])
    ax = cf.plot.deviations(fit, Figure().add_subplot(), unit="$x^$")
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel().endswith("($x^$)")
