"""Positions, extra unknowns and poses in JSON, CSV and pages, and maps on the ellipsoid."""

import json
import re

import numpy as np
import pyproj
import pytest
from matplotlib.figure import Figure

import cofactor as cf
from bench_data import national, valley
from cofactor.display.units import Notation
from cofactor.io.quantities import sexagesimal
from cofactor.network.results.tables import NetworkTables
from cofactor.plot.network_map import network_map
from tests.helpers import ROOT
from tests.network.test_extras import Tunnel
from tests.report.test_network_reports import VILLAGE, near, numbers, sheet, tables_of

VALLEY = ROOT / "bench_data" / "valley.csv"
GON = np.pi / 200


def reported(run, folder, *arguments):
    """The JSON, and the tables of the page. The CSV files are left in the folder."""
    page = folder / "page.html"
    status, out, err = run("adjust", *arguments, "--json", "--report", page, "--csv", folder)
    assert (status, err) == (0, "")
    return json.loads(out), tables_of(page)


def test_the_valley_recovers_its_truth_in_every_system(run, tmp_path):
    assert VALLEY.read_text() == valley.book()
    found, page = reported(run, tmp_path, VALLEY)
    assert found["global_test"]["passed"]
    assert (found["earth"]["crs"], found["earth"]["geoid_at_points"]) == (valley.CRS, True)
    assert list(found["positions"]) == list(valley.NAMES)  # the fixed points too
    positions = {
        key: np.array([point[key] for point in found["positions"].values()])
        for key in found["positions"]["mast"]
    }

    survey = valley.campaign()
    truth = national.geocentric(survey.truth + np.outer(survey.geoid[:, 0], [0, 0, 1]))
    errors = np.einsum("nij,nj->ni", national.horizons(survey.truth), positions["xyz"] - truth)
    assert (np.abs(errors) < 3 * positions["std_enu"] + 1e-4).all()
    geocentric = pyproj.Transformer.from_crs("EPSG:4937", "EPSG:4936")
    xyz = np.transpose(geocentric.transform(*positions["lat_lon_h"].T))
    np.testing.assert_allclose(positions["xyz"], xyz, rtol=0, atol=1e-6)
    h = positions["lat_lon_h"][:, 2]
    np.testing.assert_allclose(h - positions["orthometric_height"], survey.geoid[:, 0], atol=1e-4)

    grid = np.transpose([numbers(page["Adjusted coordinates"][f"{name} (m)"]) for name in "ENH"])
    np.testing.assert_allclose(grid, valley.truth(), rtol=0, atol=0.01)
    near(page["Geographic coordinates"]["latitude (deg)"], positions["lat_lon_h"][:, 0], 1e-9)
    near(sheet(tmp_path / "positions.csv")["Z"], positions["xyz"][:, 2], 0)

    constant, refraction = found["parameters"]
    assert abs(constant["value"] - valley.CONSTANT) < 3 * constant["std"]
    assert (constant["significant"], refraction["significant"]) == (True, False)
    assert (constant["sigma"], refraction["sigma"]) == (None, 0.1)
    near(page["Extra unknowns"]["value"], [1000 * constant["value"], refraction["value"]], 0.05)
    assert page["Extra unknowns"]["unit"] == ["mm", ""]
    assert not (tmp_path / "poses.csv").exists()


def test_a_fixed_parameter_that_the_observations_contradict_fails_the_verdict(run, tmp_path):
    path = tmp_path / "held.csv"
    path.write_text(VALLEY.read_text().replace("\nconstant\n", "\nconstant,2 mm,0 mm\n"))
    _, out, _ = run("adjust", path, "--csv", tmp_path, "--csv-units", "file", "--refraction", 0.2)
    assert "these are fixed: the constant." in out
    assert re.search(r"(?m)^refraction +0\.2$", out)
    parameters = sheet(tmp_path / "parameters.csv")
    assert (float(parameters["value"][0]), parameters["unit"][0]) == (2.0, "mm")


def test_each_report_states_the_earth_that_was_used(run):
    for mode in ["--norm", "l1"], ["--closures"]:
        assert re.search(r"(?m)^geoid +values at the points$", run("adjust", VALLEY, *mode)[1])
    # The village has ground coordinates, 424 m up.
    assert "lengths differ by +66 ppm" in run("adjust", VILLAGE, "--curvature")[1]


def in_system(crs, axes="en", centre=(17.5, 49.5), moves=0.0):
    """One network in any CRS. Its point 0 is fixed only in its height."""
    survey = national.national(12, centre=centre, moves=moves)
    net = cf.Network(axes, earth=cf.Earth(crs))
    fixed = ["enu" if held else "" for held in survey.fixed]
    fixed[0] = "u"
    x, y = survey.given.T[[0, 1] if axes == "en" else [1, 0]]
    net.add_points(range(12), x=x, y=y, z=survey.truth[:, 2], fixed=fixed, crs="geographic")
    net.add_geoid(range(12), survey.geoid[:, 0], xi=survey.geoid[:, 1], eta=survey.geoid[:, 2])
    net.add_observations(**survey.observations)
    return net


def test_errors_are_never_called_x_y_z_beside_geocentric_coordinates(run, tmp_path):
    path = tmp_path / "geocentric.csv"
    rows = ["crs,geocentric", "sigma vector,3 mm", "point,x,y,z,fixed", "A,0,6378137,0,yes"]
    rows += ["B,-100,6378137,0,u", "from,to,dx,dy,dz", "A,B,-100.001,0.002,0.003"]
    path.write_text("\n".join(rows))
    found, page = reported(run, tmp_path, path, "--csv-units", "file", "--scaling", "apriori")
    assert list(found["coordinates"]["B"]) == ["x", "y", "z"]
    assert found["std"] == {"B": pytest.approx({"e": 0.003, "n": 0.003})}
    assert list(found["fixed"]) == ["A"]
    assert page["Adjusted coordinates"]["role"] == ["fixed", "fixed U"]
    near(page["Adjusted coordinates"]["X (m)"], [0, -100.001], 1e-4)
    points = sheet(tmp_path / "points.csv")
    near(points["std_U [mm]"], [0, 0], 0)
    assert points["fixed"] == ["enu", "u"]


def test_geographic_coordinates_are_written_to_a_tenth_of_a_millimetre(tmp_path):
    net = in_system("geographic", "ne")
    net.angle_unit = "dms"
    result = net.adjust()
    cf.write_report(result, tmp_path / "page.html", network=net)
    table = tables_of(tmp_path / "page.html")["Adjusted coordinates"]
    latitudes = np.degrees([sexagesimal(cell) for cell in table["latitude (d-m-s)"]])
    np.testing.assert_allclose(latitudes, result.coordinates[:, 0], rtol=0, atol=1e-9)
    near(table["std E (mm)"], 1000 * result.coordinate_std[:, 1], 0.05)
    assert (
        result.to_dataframe("positions")["std_e"].tolist() == result.coordinate_std[:, 1].tolist()
    )


@pytest.mark.parametrize(
    ("crs", "axes", "centre"),
    [
        ("EPSG:25833", "ne", (17.5, 49.5)),
        ("+proj=stere +lat_0=90 +ellps=GRS80", "en", (70.0, 80.0)),
        ("geographic", "ne", (180.0, -60.0)),
        ("geocentric", "en", (0.0, 90.0)),
    ],
)
def test_an_ellipse_lies_on_the_map_as_it_does_on_the_ground(crs, axes, centre):
    """A point that is weak across its one long sight has its ellipse square to that line."""
    ends = national.national(4, centre=centre).truth[:2]
    a, b = national.geocentric(ends)
    net = cf.Network(axes, earth=cf.Earth(crs))
    x, y = ends.T[[0, 1] if axes == "en" else [1, 0]]
    net.add_points(["A", "B"], x=x, y=y, z=ends[:, 2], fixed=[True, False], crs="geographic")
    net.add_vectors("A", "B", [b - a], sigma=0.1)
    net.add_observations("slope_distance", "A", "B", np.linalg.norm(b - a), sigma=0.001)
    net.add_observations("height_difference", "A", "B", np.diff(ends[:, 2]), sigma=0.001)
    with pytest.warns(cf.CofactorWarning, match="no geoid"):
        result = net.adjust(apriori=True)
    shown = network_map(NetworkTables(result), None, Notation())
    line = shown.sheet.at[1] - shown.sheet.at[0]
    assert np.linalg.norm(line) == pytest.approx(np.linalg.norm(b - a), rel=0.03)
    major = shown.ellipses.axes[1, 0, shown.sheet.order]
    assert abs(major @ line) < 1e-3 * np.linalg.norm(line)


def test_displacements_are_drawn_in_metres_on_a_geographic_network(tmp_path):
    moves = np.zeros((12, 3))
    moves[5] = 0.06, 0.0, 0.0
    found = cf.compare(in_system("geographic"), in_system("geographic", moves=moves))
    ax = cf.plot.displacements(found, Figure().add_subplot())
    assert ax.get_xlabel() == "east of the middle (m)"
    assert 2000 < np.ptp(ax.get_xlim()) < 20_000
    cf.write_report(found, tmp_path / "page.html")
    near(tables_of(tmp_path / "page.html")["Points that have moved"]["dE (mm)"], [60], 1)


def test_poses_are_reported_with_their_heading_and_tilt(run, tmp_path, rng):
    tunnel = Tunnel(rng, stations=2)
    rows = ["sigma target,0.1 mm", "point,E,N,H,fixed", "S0,,,,no", "S1,,,,no"]
    rows += [f"{k},{x},{y},{z},yes" for k, (x, y, z) in enumerate(tunnel.targets)]
    rows.append("from,to,target x,target y,target z")
    sights = zip(tunnel.names, tunnel.b, tunnel.seen, strict=True)
    rows += [f"{station},{target},{x},{y},{z}" for station, target, (x, y, z) in sights]
    path = tmp_path / "scans.csv"
    path.write_text("\n".join(rows))
    found, page = reported(run, tmp_path, path, "--csv-units", "file")
    R = tunnel.rotations
    np.testing.assert_allclose([pose["rotation"] for pose in found["poses"]], R, atol=1e-4)
    assert "positions" not in found
    table = page["Rotations of instruments"]
    near(table["azimuth (gon)"], np.arctan2(R[:, 0, 0], R[:, 1, 0]) / GON % 400, 0.01)
    near(table["tilt (gon)"], np.arccos(R[:, 2, 2]) / GON, 0.01)
    std = [1000 * pose["std_z"] / GON for pose in found["poses"]]
    near(table["std H (mgon)"], std, 0.005)
    near(sheet(tmp_path / "poses.csv")["std_H [mgon]"], std, 1e-9)
