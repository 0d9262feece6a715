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
    # An iteration may leave 0.001 σ.
    assert np.linalg.norm(np.subtract(value, expected)) <= 1e-3 * np.linalg.norm(std)
    if expected_std is not None:
        actual = std if np.ndim(expected_std) else np.linalg.norm(std)
        # The cofactors are those from before the last step.
        np.testing.assert_allclose(actual, expected_std, rtol=1e-4)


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
def test_a_real_floor_has_no_radius(name, fit, reference):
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


def test_a_scanned_cone(reference):
    shape, std, expected = cut(reference, "pine_taper")
    agree(shape.point, std.point, expected["axis_point"])
    agree(shape.direction, std.direction, expected["direction"], expected["sd_direction_rad"])
    agree(shape.radius, std.radius, expected["radius"], expected["sd_radius"])
    agree(
        shape.half_angle, std.half_angle, expected["half_angle_rad"], expected["sd_half_angle_rad"]
    )


def nist(reference, name):
    folder = reference / "certified" / "nist_geometry"
    return cf.read_points(folder / f"{name}.ds"), np.loadtxt(folder / f"{name}.fit")


@pytest.mark.parametrize("name", ["con4", "con24", "con28"])
def test_nist_cones(name, reference):
    points, expected = nist(reference, name)
    cone = cf.fit_cone(points).shape
    sizes = cone.radius * np.cos(cone.half_angle), 2 * np.degrees(cone.half_angle)
    np.testing.assert_allclose(np.r_[cone.point, cone.direction, sizes], expected, 0, 1e-8)


def test_nists_line_and_circle(reference):
    points, expected = nist(reference, "lin7")
    x = cf.fit_line(points).x
    np.testing.assert_allclose(
        np.r_[x[:3], x[3:] * np.sign(x[3:] @ expected[3:])], expected, 0, 1e-8
    )
    points, expected = nist(reference, "cir7")  # NIST fits the plane first
    circle = cf.fit_circle(points, hold={"normal": cf.fit_plane(points).shape.normal}).shape
    normal = circle.normal * np.sign(circle.normal @ expected[3:6])
    np.testing.assert_allclose(np.r_[circle.center, normal, 2 * circle.radius], expected, 0, 1e-8)


@pytest.mark.parametrize("number", [101, 102])
def test_sphere_targets_in_clutter_and_of_known_radius(number, reference):
    expected = json.loads((reference / f"scans/cut/nist_sphere{number}.expected.json").read_text())
    whole = cf.fit_sphere(
        cf.read_points(reference / f"scans/original/SPH{number}.xyz"), robust=True
    )
    # NIST's cut has other points than the robust fit keeps. This is 0.4 % of the radius.
    assert np.linalg.norm(whole.shape.center - expected["center"]) < 2e-4
    assert abs(whole.shape.radius - expected["radius"]) < 2e-4
    points = cf.read_points(reference / f"scans/cut/nist_sphere{number}.xyz")
    held = cf.fit_sphere(points, hold={"radius": 0.05})
    np.testing.assert_allclose(held.shape.center, expected["fixed_radius_0.05"]["center"], 0, 1e-8)
    assert (held.shape.radius, held.shape_std.radius) == (0.05, 0)


@pytest.mark.parametrize("name", ["mug", "palm_stem", "pump_pipe_a", "pump_pipe_b"])
def test_the_extent_of_scanned_cylinders(name, reference):
    expected = json.loads((reference / f"scans/cut/{name}.expected.json").read_text())
    extent = cf.fit_cylinder(cf.read_points(reference / f"scans/cut/{name}.xyz")).extent
    assert np.ptp(extent["along"]) == pytest.approx(expected["length"], abs=1e-6)
    # The reference gives whole degrees.
    assert np.degrees(np.ptp(extent["around"])) == pytest.approx(expected["arc_deg"], abs=0.5)


@pytest.mark.parametrize(("shape", "size"), [("circle", "radius"), ("ellipse", "semi_axes")])
def test_the_few_points_of_gander_golub_and_strebel(shape, size, reference):
    given = json.loads((reference / "eiv" / f"ggs_{shape}.json").read_text())
    found = getattr(cf, f"fit_{shape}")(given["data"]["points"]).shape
    for name in "center", size:
        # Six or eight points leave Ω so flat that the reference's x has only six digits.
        np.testing.assert_allclose(getattr(found, name), given["recomputed"][name], 0, 1e-5)
