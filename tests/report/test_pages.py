"""Reports, as text and as a browser shows them."""

import base64
import html
import re
import sys

import matplotlib.image
import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns, scans, surveys
from tests.helpers import ROOT
from tests.report.browser import browse

NAME = "<script>a&$x^$点</script>"
VILLAGE = (ROOT / "bench_data" / "village.csv").read_text().replace("mast", NAME)


@pytest.fixture
def commands(tmp_path):
    (tmp_path / "a.csv").write_text(VILLAGE, "utf-8")
    (tmp_path / "b.csv").write_text(VILLAGE.replace("253.235", "253.335"), "utf-8")
    for file, points in zip("st", surveys.dam(), strict=False):
        rows = (
            f"{k or NAME},{x},{y + 0.1 * (file == 't' and not k)}"
            for k, (x, y) in enumerate(points)
        )
        (tmp_path / file).write_text("\n".join(["id,x,y", *rows]), "utf-8")
    return {
        "fit": ["cylinder", ROOT / "bench_data" / "tower.xyz", "--sigma", 0.01],
        "adjust": [tmp_path / "b.csv"],
        "transform": [tmp_path / "s", tmp_path / "t"],
        "compare": [tmp_path / "a.csv", tmp_path / "b.csv"],
    }


@pytest.mark.parametrize("command", ["fit", "adjust", "transform", "compare"])
def test_a_page_leads_with_the_verdict_and_shows_and_prints(command, commands, run, tmp_path):
    page, shot, printed = (tmp_path / name for name in ("page.html", "page.png", "page.pdf"))
    status, out, err = run(command, *commands[command], "--report", page)
    assert (status, err) == (0, "")
    dom = browse(page, "--dump-dom")
    assert dom.index('class="bad"') < dom.index("<img") < dom.index("<table")
    assert all(html.unescape(text) in out for text in re.findall(r"<li[^>]*>(.*?)</li>", dom))
    assert dom.count("<script") == (command == "adjust")  # that of the map
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', dom)} == {"data:"}
    if command != "fit":
        picture = base64.b64decode(re.search(r"base64,([^\"]*)", dom)[1]).decode()
        if command == "adjust":
            picture = dom[dom.index("<svg") : dom.index("<img")]
        assert html.escape(NAME) in dom
        assert html.escape(NAME[:19]) in picture
    # Chromium may leave the lowest 140 pixels unpainted, so the window reaches past what is read.
    browse(page, f"--screenshot={shot}", "--window-size=1000,1200")
    below = matplotlib.image.imread(shot)[400:900, :, :3]
    assert (np.ptp(below, axis=2) > 0.3).sum() > 100  # the picture is drawn, in colour
    browse(page, f"--print-to-pdf={printed}")
    assert 1 <= len(re.findall(rb"/Type\s*/Page\b", printed.read_bytes())) <= 4


@pytest.mark.parametrize("flags", ["--robust", "--bounds 4", "--norm l1", "--free --json"])
def test_each_kind_of_adjustment_has_a_page(flags, commands, run, tmp_path):
    assert (
        run("adjust", tmp_path / "a.csv", *flags.split(), "--report", tmp_path / "p.html")[0] == 0
    )
    assert html.escape(NAME) in (tmp_path / "p.html").read_text("utf-8")


@pytest.mark.parametrize(
    "result",
    [
        lambda: cf.fit_cylinder(scans.tower(1_000_000)),
        lambda: cf.fit_line(scans.tower(100_000)),
        lambda: cf.fit_plane(np.eye(3)),
        lambda: cf.fit_transform(scans.tower(20_000), scans.tower(20_000).round(2)),
        lambda: cf.fit_transform(np.eye(2), np.eye(2)),
        lambda: campaigns.plane(5000).network().adjust(),
        lambda: campaigns.levelling(5000).network().adjust(),
        lambda: campaigns.gnss(300).network().adjust(),
        lambda: campaigns.plane(50).network().plan(),
    ],
)
def test_a_page_stays_small(result, tmp_path):
    cf.write_report(result(), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    pictures = re.sub(r"(?s)<table>.*?</table>", "", page)  # The tables have every point.
    assert 10_000 < len(pictures) < 2_000_000
    assert len(page) - len(pictures) < 200 * page.count("<tr>")


def test_without_matplotlib_there_is_a_page_and_the_install_line(
    commands, run, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("fit", *commands["fit"], "--report", tmp_path / "page.html")
    assert (status, "pip install 'cofactor[plot]'" in err) == (0, True)
    assert "4.4810" in (tmp_path / "page.html").read_text("utf-8")
