"""What the text, the page and the CSV files of a network say, and in which units."""

import csv
import html
import json
import re

import numpy as np
import pytest
import scipy.stats

import cofactor as cf
from bench_data import campaigns
from cofactor.io.quantities import sexagesimal
from cofactor.report.style import Style
from tests.helpers import ROOT
from tests.network.test_epochs import epoch, planted

VILLAGE = ROOT / "bench_data" / "village.csv"
FOOT = 1200 / 3937


def tables_of(page):
    """The columns of each table of a page, by its title and their headings."""
    found = {}
    for title, body in re.findall(
        r"(?s)<h2 id[^>]*>(.*?)</h2>.*?<table>(.*?)</table>", page.read_text("utf-8")
    ):
        rows = [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in body.split("</tr>")[:-1]]
        texts = [[html.unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in rows]
        found[title] = {heading: cells for heading, *cells in zip(*texts, strict=True)}
    return found


def numbers(cells):
    return np.array([np.nan if cell in ("-", "") else float(cell) for cell in cells])


def near(cells, expected, tolerance):
    np.testing.assert_allclose(numbers(cells), expected, rtol=0, atol=tolerance)


def sheet(path):
    rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    return {heading: cells for heading, *cells in zip(*rows, strict=True)}


def written(path, campaign):
    path.write_text("\n".join(",".join(map(str, row)) for row in campaign.rows()))
    return path


@pytest.fixture
def in_feet(tmp_path):
    """The village as a US surveyor keeps it: northing first, in feet and DDD.MMSS."""
    metric = cf.read_network(VILLAGE).adjust()
    lines = ["length unit,us ft", "angle unit,ddd.mmss", 'sigma direction,2"']
    lines += ["sigma distance,2 mm + 2 ppm", "sigma dh,1 mm", "point,N,E,Elev,fixed"]
    for name, place, fixed in zip(
        metric.names, metric.coordinates, metric.fixed[:, 0], strict=True
    ):
        east, north, height = place / FOOT
        lines.append(f"{name},{north:.3f},{east:.3f},{height:.3f},{'yes' if fixed else 'no'}")
    lines.append("from,to,direction,distance,dh")
    for row in VILLAGE.read_text().splitlines()[15:]:
        station, target, direction, distance, dh = row.split(",")
        minutes, seconds = divmod(round(float(direction) * 3240), 60)
        angle = f"{minutes // 60}.{minutes % 60:02}{seconds:02}"
        lengths = (f"{float(cell) / FOOT:.3f}" if cell else "" for cell in (distance, dh))
        lines.append(",".join([station, target, angle, *lengths]))
    (path := tmp_path / "feet.csv").write_text("\n".join(lines))
    return path


def packed(cell):
    degrees, digits = cell.split(".")
    return sexagesimal(f"{degrees}-{digits[:2]}-{digits[2:4]}.{digits[4:]}")


def test_a_page_speaks_as_the_file_does(in_feet, run, tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1000000000")
    result = cf.read_network(in_feet).adjust()
    status, out, _ = run("adjust", in_feet, "--report", page := tmp_path / "page.html")
    assert status == 0
    for fact in "2001-09-09", f"cofactor {cf.__version__}", "feet.csv (", "2 mm + 2 ppm", "N north":
        assert fact in out
        assert fact in page.read_text("utf-8")
    tables = tables_of(page)
    points = tables["Adjusted coordinates"]
    assert list(points)[2:6] == ["N (US ft)", "E (US ft)", "Elev (US ft)", "std N (US ft)"]
    near(points["N (US ft)"], result.coordinates[:, 1] / FOOT, 5.1e-5)
    near(points["std Elev (US ft)"], result.coordinate_std[:, 2] / FOOT, 5.1e-5)
    assert f"{result.coordinates[3, 0] / FOOT:.4f}" in out

    adjusted = result.observations.observed + result.residuals
    distance, direction = (result.observations.kind == kind for kind in ("distance", "direction"))
    near(tables["Observations: distance"]["adjusted (US ft)"], adjusted[distance] / FOOT, 5.1e-5)
    directions = tables["Observations: direction"]
    angles = list(map(packed, directions["adjusted (ddd.mmss)"]))
    near(angles, adjusted[direction], np.radians(0.0051 / 3600))
    near(directions["residual (arcsec)"], np.degrees(result.residuals[direction]) * 3600, 0.0051)


@pytest.mark.parametrize(
    "flags", ["--relative --components", "--plan", "--bounds 4", "--norm l1", None]
)
def test_no_kind_of_report_falls_back_to_metres_but_json_stays(flags, in_feet, run, tmp_path):
    arguments = ["adjust", in_feet, *flags.split()] if flags else ["compare", in_feet, in_feet]
    status, out, _ = run(*arguments, "--report", tmp_path / "page.html")
    assert (status, "(US ft)" in out) == (0, True)
    _, _, results = out.split("\n\n", 2)  # The settings are as the file has them.
    assert not re.search(r"\b(m|mm|gon|mgon|x|y|dx|dy)\b", results)
    headings = [name for table in tables_of(tmp_path / "page.html").values() for name in table]
    assert {"N (US ft)", "dN (US ft)"} & set(headings)
    if flags:
        point = json.loads(run(*arguments, "--json")[1])["coordinates"]["101"]
        assert point == pytest.approx({"x": 650305.225, "y": 5240215.781, "z": 418.355}, abs=0.01)


def test_csv_is_in_the_files_units_only_on_request(in_feet, run, tmp_path):
    run("adjust", in_feet, "--csv", tmp_path / "si")
    run("adjust", in_feet, "--csv", tmp_path / "own", "--csv-units", "file")
    si, own = (sheet(tmp_path / folder / "points.csv") for folder in ("si", "own"))
    assert (list(si)[1:3], list(own)[1:3]) == (["x", "y"], ["N [US ft]", "E [US ft]"])
    for heading, key in ("E [US ft]", "x"), ("std_N [US ft]", "std_y"), ("a [US ft]", "a"):
        near(own[heading], numbers(si[key]) / FOOT, 1e-9)
    near(own["azimuth [deg]"], np.degrees(numbers(si["azimuth"])), 1e-9)

    si, own = (sheet(tmp_path / folder / "observations.csv") for folder in ("si", "own"))
    read = {"US ft": lambda cell: FOOT * float(cell), "ddd.mmss": packed}
    read["arcsec"] = lambda cell: np.radians(float(cell) / 3600)
    for key, units in ("observed", "unit"), ("residual", "error_unit"):
        values = [read[unit](cell) for cell, unit in zip(own[key], own[units], strict=True)]
        near(si[key], values, 1e-10)
    run("compare", in_feet, in_feet, "--csv", tmp_path / "d.csv", "--csv-units", "file")
    assert list(sheet(tmp_path / "d.csv"))[1:4] == ["dN [US ft]", "dE [US ft]", "dElev [US ft]"]
    assert run("adjust", in_feet, "--csv-units", "file")[0] == 2


@pytest.mark.parametrize(
    ("seconds", "dms", "ddd_mmss"),
    [
        (3723.456, "1-02-03.46", "1.020346"),
        (3599.996, "1-00-00.00", "1.000000"),
        (-0.5, "-0-00-00.50", "-0.000050"),
        (-0.001, "0-00-00.00", "0.000000"),
    ],
)
def test_sexagesimal_angles_round_before_they_are_split(seconds, dms, ddd_mmss):
    units = (Style(angle_unit=name).notation().angle for name in ("dms", "ddd.mmss"))
    assert [unit.text(np.radians(seconds / 3600)) for unit in units] == [dms, ddd_mmss]


@pytest.mark.parametrize(
    ("flags", "factor"),
    [
        ("", np.sqrt(2 * scipy.stats.f.ppf(0.95, 2, 16))),
        ("--confidence 0.99 --scaling apriori", np.sqrt(scipy.stats.chi2.ppf(0.99, 2))),
    ],
)
def test_ellipses_have_the_chosen_confidence_and_json_the_standard_ones(
    flags, factor, run, tmp_path
):
    page = tmp_path / "page.html"
    facts = json.loads(run("adjust", VILLAGE, *flags.split(), "--json", "--report", page)[1])
    a, b = np.array([[item["a"], item["b"]] for item in facts["ellipses"].values()]).T
    near(np.hypot(a, b), [np.hypot(std["x"], std["y"]) for std in facts["std"].values()], 1e-12)
    near(tables_of(page)["Adjusted coordinates"]["a (mm)"][3:], 1000 * factor * a, 0.051)
    assert facts["ellipse_scale"]["factor"] == pytest.approx(factor)


def test_the_summary_by_type(run):
    facts = json.loads(run("adjust", VILLAGE, "--json")[1])
    assert [row["n"] for row in facts["types"]] == [6, 11, 11]
    for row in facts["types"]:
        own = [item for item in facts["observations"] if item["type"] == row["type"]]
        v, sigma, r = np.array([[o["residual"], o["sigma"], o["redundancy"]] for o in own]).T
        assert row["sigma0"] == pytest.approx(np.sqrt(np.sum((v / sigma) ** 2) / r.sum()))
        assert row["rms_residual"] == pytest.approx(np.sqrt(np.mean(v**2)))
        assert row["largest_residual"] == np.abs(v).max()


def test_long_tables_are_on_request_and_the_page_has_every_point(run, tmp_path):
    path = written(tmp_path / "net.csv", campaigns.plane(900))
    out = run("adjust", path, "--report", page := tmp_path / "page.html")[1]
    *_, withheld, summary, figures, verdict = out.split("\n\n")
    assert len(out.splitlines()) < 70
    assert "The worst 10 of " in out
    assert re.search(r"--tables.*\nAdjusted coordinates +900 rows", withheld)
    assert summary.startswith("Summary by type")
    assert ("sigma0" in figures, verdict.startswith("The global test")) == (True, True)
    tables = tables_of(page)
    assert tables["Adjusted coordinates"]["point"] == list(map(str, range(900)))
    tau = np.abs(numbers(tables["Observations: distance"]["tau"]))
    assert "the worst 5000 of 5400" in page.read_text("utf-8")
    assert (len(tau), (np.diff(tau) <= 0).all()) == (5000, True)

    out = run("adjust", path, "--tables", "--report", page)[1]
    assert len(out.splitlines()) > 900 + 10_800
    assert out.endswith(verdict)
    assert len(tables_of(page)["Observations: distance"]["tau"]) == 5400


@pytest.mark.parametrize("flags", ["", "--bounds 4", "--norm l1"])
def test_the_verdict_leads_with_what_was_left_out_and_all_of_it_is_named(flags, run, tmp_path):
    lost = [f"lost{k}" for k in range(170)]
    declared = "".join(f"{name},{650000 + k},5240000,,no\n" for k, name in enumerate(lost))
    sights = "".join(f"101,{name},,300,\n" for name in [*lost, "typo"])
    text = VILLAGE.read_text().replace("101,,,,no\n", f"101,,,,no\n{declared}")
    (path := tmp_path / "net.csv").write_text(text + sights)
    page = tmp_path / "page.html"
    out = run("adjust", path, "--exclude", *flags.split(), "--report", page)[1]
    assert re.match(r"Left out: 170 points .* and 171 ", out.split("\n\n")[-1])
    assert '<ul id="verdict"><li class="bad">Left out: 170 points' in page.read_text("utf-8")
    for report in out, html.unescape(page.read_text("utf-8")):
        assert all(f"'{name}'" in report for name in [*lost, "typo"])
        assert not re.search(r"and \d+ more", report)


def test_observations_of_several_files_name_theirs(run, tmp_path):
    head, rows = VILLAGE.read_text().split("102,mast")
    (first := tmp_path / "monday.csv").write_text(head)
    settings = head[: head.index("point,")]
    (second := tmp_path / "tuesday.csv").write_text(
        f"{settings}from,to,direction [gon],distance,dh\n102,mast{rows}"
    )
    run("adjust", first, second, "--report", page := tmp_path / "page.html")
    table = tables_of(page)["Observations: distance"]
    for file, line, observed in zip(
        table["file"], table["line"], table["observed (m)"], strict=True
    ):
        assert observed[:-1] in (tmp_path / file).read_text().splitlines()[int(line) - 1]


def test_a_page_keeps_the_warnings(run, tmp_path):
    (path := tmp_path / "net.csv").write_text(VILLAGE.read_text().replace(",yes", ",no", 2))
    err = run("adjust", path, "--report", page := tmp_path / "page.html")[2]
    assert "rank defect of 1" in err
    assert re.search(r'class="warning">[^<]*rank defect of 1', page.read_text("utf-8"))


def verdict_of(comparison, page):
    cf.write_report(comparison, page)
    return re.findall(r"<li[^>]*>(.*?)</li>", page.read_text("utf-8"))


def test_control_that_moved_is_explained(rng, tmp_path):
    fixed = np.arange(8) < 3
    found = cf.compare(epoch(rng, fixed=fixed), epoch(rng, planted(0.05), fixed=fixed), alpha=0.001)
    assert found.control.tolist() == fixed.tolist()
    (finding,) = [text for text in verdict_of(found, tmp_path / "p.html") if "Control" in text]
    assert float(re.match(r"Control has moved: 2 by ([\d.]+) mm\.", finding)[1]) == pytest.approx(
        50, abs=4
    )


def test_a_point_that_is_in_the_datum_and_moved_is_explained(rng, tmp_path):
    comparisons = (cf.compare(epoch(rng), epoch(rng), alpha=0.1) for _ in range(50))
    found = next(found for found in comparisons if (found.stable & found.moved).any())
    name = found.names[np.argmax(found.stable & found.moved)]
    assert (
        f"In the datum and yet marked as moved: {name} by"
        in verdict_of(found, tmp_path / "p.html")[-1]
    )


def test_a_point_of_one_epoch_leads_the_comparison(run, tmp_path):
    (other := tmp_path / "later.csv").write_text(VILLAGE.read_text().replace("mast", "pole"))
    verdict = run("compare", VILLAGE, other)[1].split("\n\n")[-1]
    assert re.match(r"Not compared.*: 2 points \(mast, pole\)", verdict)


def test_a_comparison_has_the_settings_of_both_epochs(run, tmp_path):
    (other := tmp_path / "later.csv").write_text(VILLAGE.read_text().replace("dh,1 mm", "dh,3 mm"))
    out = run("compare", VILLAGE, other)[1]
    assert re.findall(r"epoch (\d) +(\d) mm", out) == [("1", "1"), ("2", "3")]
    assert out.count("2 mm + 2 ppm") == 1
