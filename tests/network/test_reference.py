"""GNU Gama's results, for the 102 networks of ../shared/reference/networks and a GNSS network."""

import csv
import json
import warnings
from typing import NamedTuple

import numpy as np
import pytest

import cofactor as cf
from tests.reference_data import REFERENCE, gnss_network

GON = np.pi / 200
KINDS = {"dh": "height_difference", "s-distance": "slope_distance", "z-angle": "zenith_angle"}


class Tolerances(NamedTuple):
    metres: float  # of coordinates
    share: float  # of standard deviations
    statistic: float  # of standardised residuals


# Gama stops iterating early, by up to these amounts (the check columns of INDEX.tsv).
USUAL = Tolerances(metres=1e-5, share=1e-3, statistic=0.01)
OSCILLATING = "ctu/2019-prager.gkf"
MIRRORED = "krumm/3D/Ghilani_GNSS_Baselines.gkf"
GAMA_IS_OFF = {
    # Gama oscillates. By INDEX.tsv, the answer on file is 3e-5 m from the converged one, its
    # standard deviations 4e-6 m (of 1e-4), and its standardised residuals 0.3.
    OSCILLATING: Tolerances(metres=4e-5, share=0.04, statistic=0.35),
    # Gama mirrors y but not its covariances, which costs 4e-5 m. derived/ has the right answer.
    MIRRORED: Tolerances(metres=5e-5, share=2e-3, statistic=0.01),
}


def files():
    if not (index := REFERENCE / "networks" / "INDEX.tsv").exists():
        return ["none"]
    return [row["file"] for row in csv.DictReader(index.read_text().splitlines(), delimiter="\t")]


def adjusted(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.CofactorWarning)
        return cf.read_network(path).adjust(**options), [w.category for w in caught]


def by_point(result, table):
    return {
        (name, axis): value
        for name, row, columns in zip(result.names, table, result.columns, strict=True)
        for axis, value, column in zip("xyz", row, columns, strict=True)
        if column >= 0
    }


def flat(table):
    return {(name, axis): v for name, values in table.items() for axis, v in values.items()}


def test_the_index_is_whole(reference):
    assert len(files()) == 102


@pytest.mark.parametrize("name", files())
def test_gama(reference, name):
    path = reference / "networks" / name
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    result, warned = adjusted(path)
    metres, share, statistic = GAMA_IS_OFF.get(name, USUAL)

    assert (result.dof, result.defect) == (expected["dof"], expected["defect"])
    chi_square = expected["pvv"] / expected["m0_apriori"] ** 2
    assert result.omega == pytest.approx(chi_square, rel=2 * share, abs=1e-9)
    coordinates = by_point(result, result.coordinates)
    assert coordinates == pytest.approx(flat(expected["coordinates"]), abs=metres, rel=0)

    dropped = [item.observation for item in result.excluded if item.observation is not None]
    assert sorted(dropped) == expected["dropped"]["observations"]
    points = {item.point: item.axes for item in result.excluded if item.point}
    assert points.keys() == expected["dropped"]["points"].keys()
    assert (cf.ExclusionWarning in warned) == bool(result.excluded)

    used = [item for item in expected["observations"] if item["used"]]
    kinds = [KINDS.get(o["type"], o["type"].removeprefix("coordinate-")) for o in used]
    assert result.observations.kind.tolist() == kinds
    angular = np.isin(kinds, ["direction", "angle", "azimuth", "zenith_angle"])
    unit, sigma = np.where(angular, GON, 1.0), result.observations.sigma
    np.testing.assert_allclose(sigma, unit * [o["sigma"] for o in used], rtol=1e-7)
    misses = (result.residuals - unit * [o["residual"] for o in used]) / sigma
    assert np.abs(misses).max() < statistic

    if not result.dof and expected["m0_used"] == "aposteriori":
        # Gama then scales by a sigma0 of zero. Here the given standard deviations are trusted.
        assert result.apriori
        assert not any(flat(expected["std"]).values())
        return
    assert result.apriori == (expected["m0_used"] == "apriori")
    std = by_point(result, result.coordinate_std)
    assert std == pytest.approx(flat(expected["std"]), rel=share, abs=1e-9)

    # In a correlated cluster, Gama tests the decorrelated observations (SCHEMA.md).
    ours = result.outlier_test().statistics / (1 if result.apriori else result.sigma0 or 1)
    for item, value, redundancy in zip(used, ours, result.redundancy, strict=True):
        if not item.get("correlated"):
            assert redundancy == pytest.approx(1 - (1 - item["f_percent"] / 100) ** 2, abs=share)
            if item["std_residual"] is not None:
                assert value == pytest.approx(item["std_residual"], abs=statistic)

    sets = expected["orientations"]
    assert result.orientations.station.tolist() == [item["station"] for item in sets]
    assert result.orientations.std == pytest.approx([GON * o["std"] for o in sets], rel=share)
    azimuths = result._layout.frame.azimuth(GON * np.array([item["value"] for item in sets]))
    assert (np.abs(np.exp(1j * (azimuths - result.orientations.azimuth)) - 1) < metres).all()


@pytest.mark.parametrize("name", files())
def test_gamas_ellipses(reference, name):
    """The axes agree as the standard deviations do, and so does the orientation's effect.

    An error of `share` in the standard deviations turns an ellipse by up to `share` a / (a − b), so
    a near-circle has hardly an orientation. The angle is compared with that allowance.
    """
    path = reference / "networks" / name
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    result, _ = adjusted(path)
    share = GAMA_IS_OFF.get(name, USUAL).share
    # With no redundancy, Gama may scale by a sigma0 of zero. It still gives the orientations.
    has_sizes = result.dof > 0 or expected["m0_used"] == "apriori"
    for point, std in expected["std"].items():
        if "x" not in std:
            continue
        ours = result.ellipses([point])
        a, b = ours.semi_axes[0]
        angle = ours.angle[0]
        within = share * a + 1e-9  # an ellipse that the datum holds is of rounding alone
        if has_sizes:
            # An ellipse reaches as far along x and y as their standard deviations.
            cos, sin = np.cos(angle), np.sin(angle)
            reach = np.hypot([a * cos, a * sin], [b * sin, b * cos])
            assert reach == pytest.approx([std["x"], std["y"]], abs=within)
        if name == OSCILLATING:
            continue  # its answer has the standard deviations, and no ellipses
        gama = expected["ellipses"][point]
        if has_sizes:
            assert [a, b] == pytest.approx([gama["a"], gama["b"]], abs=within)
        gamas_angle = GON * gama["alpha"]
        if name == MIRRORED:
            # Mirroring y back mirrors Gama's ellipses, whose covariances it had left as they were.
            gamas_angle = -gamas_angle
        assert abs(np.sin(angle - gamas_angle)) * (a - b) <= within


def test_the_mirrored_covariances_are_right(reference):
    """Where Gama is off, it meets us once the same file is made right-handed."""
    result, _ = adjusted(reference / "networks/krumm/3D/Ghilani_GNSS_Baselines.gkf")
    path = reference / "networks/derived/Ghilani_GNSS_Baselines-righthanded.expected.json"
    expected = flat(json.loads(path.read_text())["coordinates"])
    assert by_point(result, result.coordinates) == pytest.approx(expected, abs=1e-8, rel=0)


def test_gnss(reference, backend):
    network, expected = gnss_network(reference)
    result = network.adjust()
    assert (result.dof, result.defect) == (expected["dof"], 0)
    assert result.omega == pytest.approx(expected["vtpv_if_cov_in_m2"], abs=0.5)  # six digits
    found = by_point(result, result.coordinates)
    assert found == pytest.approx(flat(expected["coordinates"]), abs=1e-7, rel=0)
    assert by_point(result, result.coordinate_std) == pytest.approx(flat(expected["std"]), rel=1e-6)
    residuals = [item["residual"] for item in expected["observations"] if item["used"]]
    np.testing.assert_allclose(result.residuals, np.ravel(residuals), atol=0.51e-5)  # five decimals
