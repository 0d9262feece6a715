"""Real scans and NIST's pairs, with no start given."""

import json

import numpy as np
import pytest

import cofactor as cf


def cut(reference, name):
    folder = reference / "scans" / "cut"
    expected = json.loads((folder / f"{name}.expected.json").read_text())
    fit = getattr(cf, f"fit_{expected['shape']}")(cf.read_points(folder / f"{name}.xyz"))
    assert fit.dof == expected["dof"]
    assert fit.omega == pytest.approx(expected["sum_sq"], rel=1e-9)
    assert fit.sigma0 == pytest.approx(expected["sigma0"], rel=1e-9)
    return fit.shape, fit.shape_std, expected


def agree(value, std, expected, expected_std=None):
    assert np.linalg.norm(np.subtract(value, expected)) <= 1e-3 * np.linalg.norm(std)
    if expected_std is not None:
        actual = std if np.ndim(expected_std) else np.linalg.norm(std)
        np.testing.assert_allclose(actual, expected_std, rtol=1e-3)


@pytest.mark.parametrize("name", ["mug", "palm_stem", "pump_pipe_a", "pump_pipe_b"])
def test_scanned_cylinders(name, reference):
    shape, std, expected = cut(reference, name)
    agree(shape.point, std.point, expected["axis_point"])
    agree(shape.direction, std.direction, expected["direction"], expected["sd_direction_rad"])
    agree(shape.radius, std.radius, expected["radius"], expected["sd_radius"])


@pytest.mark.parametrize("name", ["nist_sphere101", "nist_sphere102"])
def test_scanned_spheres(name, reference):
    shape, std, expected = cut(reference, name)
    agree(shape.center, std.center, expected["center"], expected["sd_center"])
    agree(shape.radius, std.radius, expected["radius"], expected["sd_radius"])


@pytest.mark.parametrize("name", ["pump_floor", "roof_plane", "table"])
def test_scanned_planes(name, reference):
    shape, std, expected = cut(reference, name)
    agree(shape.point, std.point, expected["point"], expected["sd_offset_at_centroid"])
    agree(shape.normal, std.normal, expected["normal"], expected["sd_normal_rad"])


@pytest.mark.parametrize("name", ["pump_floor", "roof_plane", "table"])
@pytest.mark.parametrize("fit", [cf.fit_cylinder, cf.fit_sphere])
def test_a_real_floor_has_no_radius(name, fit, reference):  # pitfall 5
    with pytest.raises(cf.NotDeterminedError, match="radius"):
        fit(cf.read_points(reference / "scans" / "cut" / f"{name}.xyz"))


@pytest.mark.parametrize(
    "name", ["cyl3", "cyl4", "cyl10", "cyl20", "cyl25", "cyl26", "pla23", "pla26", "sph11", "sph20"]
)
def test_nist_pairs(name, reference):
    folder = reference / "certified" / "nist_geometry"
    expected = np.loadtxt(folder / f"{name}.fit")
    fit = {"cyl": cf.fit_cylinder, "pla": cf.fit_plane, "sph": cf.fit_sphere}[name[:3]]
    x = fit(cf.read_points(folder / f"{name}.ds")).x
    if not name.startswith("pla"):
        expected[-1] /= 2  # NIST gives diameters
    if not name.startswith("sph"):
        expected[3:6] *= np.sign(expected[3:6] @ x[3:6])
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8)
