"""The answers of DynAdjust, Comp3D, gama-g3 and SNAP, from each file's own starting values."""

import json
import warnings

import numpy as np
import pytest

import cofactor as cf
from cofactor.network.model.charts import EarthCharts
from cofactor.network.model.observation_types import Space
from tests.network.comp3d import ARCSECOND, Project
from tests.reference_data import REFERENCE

MARGIN = 0.05e-3  # metres, beyond what a separate rigorous adjustment came to
STD_SHARE = 1e-3


def cases(program):
    """With no reference data, one case that the fixture skips."""
    found = sorted((REFERENCE / "earth" / program).rglob("*.expected.json"))
    names = [path.name.removesuffix(".expected.json") for path in found]
    return pytest.mark.parametrize("name", names or ["missing"])


def answer_of(folder, name):
    return json.loads((folder / f"{name}.expected.json").read_text())


def columns(result, answer, key):
    """The result's rows of the points that have this key, and their values."""
    points = {name: point[key] for name, point in answer["points"].items() if key in point}
    return result.index(list(points)), np.reshape(list(points.values()), (-1, 3))


def read_dynadjust(folder, name):
    stem = "urban" if name == "urban-grid" else name
    files = [*folder.glob(f"{stem}.[sm][ts][nr]"), *folder.glob(f"{stem}-[sm][ts][nr].xml")]
    return cf.read_network(*files, geoid=next(folder.glob(f"{name}.g[es][ob]"), None))


EXPECTED_WARNINGS = "no measurement uses|not transformed|multiplied by V²|no geoid is given"


# These answers, and their rigorous checks too, raise instruments and targets along the normal. We
# follow the plumb line, which with deflections of 20″ is 0.2 mm from that at the top of a tripod.
WITH_LARGE_DEFLECTIONS = "all-types-mountain", "all-types-xml"
PLUMB_HEIGHTS = 0.05e-3


@pytest.mark.parametrize("name", WITH_LARGE_DEFLECTIONS)
def test_heights_along_the_normal_are_all_that_parts_us_from_dynadjust(
    reference, name, monkeypatch
):
    view = EarthCharts.view

    def along_normals(charts, space):
        found = view(charts, space)
        return found._replace(up=charts.axes[:, 2].copy()) if space is Space.HORIZON else found

    monkeypatch.setattr(EarthCharts, "view", along_normals)
    folder = reference / "earth/dynadjust"
    result = read_dynadjust(folder, name).adjust()
    rows, xyz = columns(result, answer_of(folder, name), "xyz")
    assert np.linalg.norm(result.coordinates_in("geocentric")[rows] - xyz, axis=1).max() < 0.02e-3


@cases("dynadjust")
def test_dynadjust(reference, name):
    folder = reference / "earth/dynadjust"
    answer = answer_of(folder, name)
    margin = MARGIN + PLUMB_HEIGHTS * (name in WITH_LARGE_DEFLECTIONS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({EXPECTED_WARNINGS})", cf.CofactorWarning)
        result = read_dynadjust(folder, name).adjust()

    # No rigorous check was made with the grid, whose network is that of "urban".
    checked = answer_of(folder, "urban") if name == "urban-grid" else answer
    check = checked["independent_check"]["rigorous"]
    rows, xyz = columns(result, answer, "xyz")
    misses = np.linalg.norm(result.coordinates_in("geocentric")[rows] - xyz, axis=1)
    assert misses.max() < 1e-3 * check["max_mm"] + margin
    if name != "urban-grid":
        assert result.omega == pytest.approx(check["chi_square"], rel=1e-3)

    # DynAdjust does not notice a datum defect. It counts too few degrees of freedom then, and its
    # standard deviations are those of its damping.
    assert (result.dof, result.defect) == (answer["dof"] + result.defect, answer["datum_defect"])
    if not result.defect:
        rows, std = columns(result, answer, "std_enu_apriori")
        free = ~result.fixed[rows]
        np.testing.assert_allclose(result.coordinate_std_apriori[rows][free], std[free], STD_SHARE)


@cases("comp3d")
def test_comp3d(reference, name):
    folder = reference / "earth/comp3d" / name
    answer = answer_of(folder, name)
    result = Project(folder, answer).network.adjust()
    check = answer["independent_check"]["ellipsoid_model"]
    assert result.dof == answer["dof"]
    assert result.sigma0 == pytest.approx(check["sigma0"], rel=1e-3, abs=1e-3)

    rows, ENh = columns(result, answer, "ENh")
    east, north, up = (result.coordinates_in()[rows] - ENh).T
    assert np.hypot(east, north).max() < 1e-3 * check["max_horizontal_mm"] + MARGIN
    assert np.abs(up).max() < 1e-3 * check["max_vertical_mm"] + MARGIN
    rows, std = columns(result, answer, "std_enu_apriori")
    np.testing.assert_allclose(result.coordinate_std_apriori[rows], std, STD_SHARE)


@cases("gama-g3")
def test_gama_g3(reference, name):
    folder = reference / "earth/gama-g3"
    answer = answer_of(folder, name)
    result = cf.read_network(folder / f"{name}.xml").adjust()
    assert result.dof == answer["dof"]
    assert result.omega == pytest.approx(answer["chi_square"], rel=1e-5)
    rows, xyz = columns(result, answer, "xyz")
    assert np.linalg.norm(result.coordinates[rows] - xyz, axis=1).max() < MARGIN
    rows, std = columns(result, answer, "std_enu_apriori")
    np.testing.assert_allclose(result.coordinate_std_apriori[rows], std, STD_SHARE)


def test_snap(reference):
    given = json.loads((reference / "earth/snap/parameters.json").read_text())
    answer = answer_of(reference / "earth/snap", "parameters")
    net = cf.Network(earth=cf.Earth(given["projection"]))
    for name, point in given["points"].items():
        latitude, longitude, h = point["lat_lon_h"]
        net.add_points(name, x=longitude, y=latitude, z=h, fixed=point["fixed"], crs="geographic")
    for kind, station, target, value, sigma, group in given["observations"]:
        if kind != "ellipsoid_distance":
            value, sigma = np.radians(value), sigma * ARCSECOND
        kind = kind.replace("bearing", "azimuth")
        net.add_observations(kind, station, target, value, sigma=sigma, group=group)
    # SNAP's coefficient of refraction is half the usual one.
    meanings = {"k": ("refraction", 2), "scale": ("scale", 1e-6)}
    meanings["bearing"] = "azimuth_offset", ARCSECOND
    for group, value in given["parameters"].items():
        kind, unit = meanings[group.partition("_")[0]]
        fixing = {} if value is None else {"value": unit * value, "sigma": 0.0}
        net.add_parameters(kind, group, **fixing)

    result = net.adjust(apriori=True)
    assert result.dof == answer["dof"]
    assert result.omega == pytest.approx(answer["chi_square"], rel=1e-5)
    for name, (height, std) in answer["heights"].items():  # both are printed to 0.1 mm
        assert result.coordinates[result.index(name), 2] == pytest.approx(height, abs=MARGIN)
        assert result.coordinate_std[result.index(name), 2] == pytest.approx(std, abs=MARGIN)
    found = result.parameters
    for group, (value, std) in answer["parameters"].items():
        unit = meanings[group.partition("_")[0]][1]
        assert found.value[found.group == group] / unit == pytest.approx(value, abs=2e-4 * std)
        assert found.std[found.group == group] / unit == pytest.approx(std, rel=STD_SHARE)


def test_the_national_gnss_network_is_read_as_it_is(reference):
    path = reference / "gnss/vyberova_udrzba.xml"
    answer = json.loads(path.with_suffix(".expected.json").read_text())
    with pytest.warns(cf.ExclusionWarning, match="0 of 3173 points"):
        result = cf.read_network(path).adjust()
    assert len(result.x) == answer["unknowns"]

    # Gama rejects more vectors, since it holds them against its unadjusted starting values.
    rejected = np.reshape(sorted(item.observation for item in result.excluded), (-1, 3))
    assert (rejected % 3 == [0, 1, 2]).all()
    assert np.isin(rejected[:, 0] // 3, answer["dropped_vectors"]).mean() > 0.5
    theirs = [list(point.values()) for point in answer["coordinates"].values()]
    misses = np.abs(result.coordinates[result.index(list(answer["coordinates"]))] - theirs)
    assert np.median(misses) < 1e-4
