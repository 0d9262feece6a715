"""Whole scenes, real and simulated: one shape in them, or all."""

import json

import numpy as np
import plyfile
import pytest

import cofactor as cf
from bench_data import pipes, scans
from tests import scenes
from tests.helpers import close

PUMP_ROOM = "pumpAVisualReferenceImage.e57"


@pytest.fixture
def room(reference):
    return cf.read_points(scenes.FOLDER / "rooms" / "room_scan1.pcd")


@pytest.fixture
def pump_room(reference):
    return cf.read_points(reference / "scans" / "original" / PUMP_ROOM)


def filtered(points, case):
    return points[eval(case["filter"], {"np": np}, dict(zip("xyz", points.T, strict=True)))]


def are_pipes(shape):
    """For each pipe, marks the cylinders within 2 mm of its radius and 5 mm of its axis."""
    marks = []
    for pipe in scenes.rooms()[PUMP_ROOM]["pipes"]:
        offsets = np.linalg.norm(np.cross(pipe["point"] - shape.point, shape.direction), axis=-1)
        marks.append((offsets < 0.005) & (np.abs(shape.radius - pipe["radius"]) < 0.002))
    return np.array(marks)


def test_slices_of_tree_stems(reference):
    batch = cf.fit_batch("circle", *scenes.stem_slices(), robust=True)
    right = scenes.are_right(batch.shape.center, batch.shape.radius)
    assert right.mean() >= 0.96
    assert np.mean(~right & (batch.status == "ok")) <= 0.02


def test_turned_and_shuffled_slices_do_as_well_in_the_mean(reference, rng):
    points, labels = scenes.stem_slices()
    shares = []
    for angle in rng.uniform(0, 7, 10):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        order = rng.permutation(len(points))
        batch = cf.fit_batch("circle", points[order] @ turn, labels[order], robust=True)
        right = scenes.are_right(batch.shape.center @ turn.T, batch.shape.radius)
        shares.append([right.mean(), np.mean(~right & (batch.status == "ok"))])
    right_share, wrong_share = np.mean(shares, axis=0)
    assert right_share >= 0.96
    assert wrong_share <= 0.02


def test_clean_points_that_were_once_cut_down(reference):
    folder = scenes.FOLDER / "clean_but_rejected"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        fit = cf.fit_circle(np.loadtxt(folder / name), robust=True)
        assert fit.inlier_share >= 0.9
        within = 0.004 if "tank" in name else 3.5 * fit.shape_std.radius
        assert abs(fit.shape.radius - case["true_radius"]) < within
        assert "tank" not in name or np.hypot(*fit.shape.center) < 0.008


def test_one_plane_of_a_room(room):
    expected = scenes.rooms()["room_scan1.pcd"]
    for case in expected["cases"]:
        plane = cf.fit_plane(filtered(room, case), robust=True).shape
        assert any(
            scenes.are_on(wall, plane.point, plane.normal) for wall in expected["planes"].values()
        )


def test_one_pipe_of_a_pump_room(pump_room):
    for case in scenes.rooms()[PUMP_ROOM]["cases"]:
        assert are_pipes(cf.fit_cylinder(filtered(pump_room, case), robust=True).shape).any()


@pytest.mark.parametrize("seed", range(4))
def test_the_whole_pump_room_gives_a_pipe_in_any_order(seed, pump_room):
    fit = cf.fit_cylinder(np.random.default_rng(seed).permutation(pump_room), robust=True)
    assert fit.shape.radius < 0.2  # A level pipe is as good an answer as the two upright ones.
    assert fit.rms_deviation < 0.005
    assert abs(np.sin(2 * fit.shape.tilt)) < 0.1


def test_the_five_planes_of_a_room_come_first(room):
    found = cf.find_shapes("plane", room)
    assert scenes.has_the_room(found.shape.point[:5], found.shape.normal[:5])


# In these orders RANSAC meets a false shell through both pipes, and one over the edge of a plinth.
@pytest.mark.parametrize("seed", [None, 1, 6])
def test_the_pipes_of_a_pump_room(seed, pump_room):
    if seed:
        pump_room = np.random.default_rng(seed).permutation(pump_room)
    found = cf.find_shapes("cylinder", pump_room)
    marks = are_pipes(found.shape)
    assert marks.any(axis=1).all()
    # A level pipe and the pumps' own bodies are cylinders too.
    leading = slice(marks.argmax(axis=1).max() + 1)
    assert (found.shape.radius[leading] < 0.4).all()
    assert (np.abs(np.sin(2 * found.shape.tilt[leading])) < 0.1).all()


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"bounds": {"radius": (0.03, 0.3)}}, ["main", "riser", "drain"]),
        ({"hold": {"direction": (0, 0, 1)}}, ["main", "riser", "drain"]),
        ({"hold": {"radius": pipes.RADII["drain"]}}, ["drain"]),
    ],
)
def test_a_guided_search_takes_no_wall_and_no_wider_pipe_for_its_shape(options, wanted):
    found = cf.find_shapes("cylinder", pipes.scan(), **options)
    close(found.shape.point[: len(wanted), :2], [pipes.AXES[name] for name in wanted], 0.002)
    # Three columns of beams, of about 100 points each, lie on some cylinder wherever they are.
    assert (found.count[len(wanted) :] < 300).all()


@pytest.mark.parametrize("name", ["mug", "palm_stem", "pump_pipe_a", "pump_pipe_b"])
def test_parts_of_a_real_cylinder_scatter_as_their_empirical_precision_says(name, reference):
    points = cf.read_points(reference / "scans" / "cut" / f"{name}.xyz")
    along = points @ cf.fit_cylinder(points).shape.direction
    batch = cf.fit_batch("cylinder", points, along.argsort().argsort() * 8 // len(points))
    stated = np.sqrt(np.mean(batch.shape_std_empirical.radius**2))
    assert batch.shape.radius.std(ddof=1) < 1.5 * stated


@pytest.mark.parametrize("name", ["pump_floor", "roof_plane", "table"])
def test_parts_of_a_real_plane_scatter_at_most_five_times_as_much(name, reference):
    parts = [cf.read_points(reference / "scans" / "cut" / f"{name}.xyz")]
    for _ in range(3):
        ordered = [p[np.argsort(p @ np.linalg.eigh(np.cov(p.T))[1][:, 2])] for p in parts]
        parts = [half for p in ordered for half in np.array_split(p, 2)]
    fits = [cf.fit_plane(part) for part in parts]
    scatter = np.var([fit.shape.normal for fit in fits], axis=0, ddof=1).sum()
    assert scatter < 5**2 * np.mean(
        [np.square(fit.shape_std_empirical.normal).sum() for fit in fits]
    )


def yard(rng):
    """A floor, a wall, two table tops in one plane, three balls and two pipes; with their parts."""
    sigma = 0.002
    parts = [
        scans.plane(rng, 30_000, 10, 10, sigma=sigma),
        scans.plane(rng, 12_000, 10, 3, (1, 0, 0), (5, 0, 1.5), sigma),
        scans.plane(rng, 3000, 1.5, 1.5, center=(-3, -3, 0.8), sigma=sigma),
        scans.plane(rng, 2000, 1, 1, center=(2, 3, 0.8), sigma=sigma),
        *(
            scans.sphere(rng, 400, 0.0725, 1.5, (1, 1, 0), (x, -x, 1.5), sigma=0.001)
            for x in (-2, 0, 3)
        ),
        scans.cylinder(rng, 3000, 0.15, 3, 3.0, base=(0, 3, 0), sigma=sigma),
        scans.cylinder(rng, 1500, 0.05, 4, 3.0, (0, 1, 0), (4, -2, 2.5), sigma=0.001),
        rng.uniform([-5, -5, 0], [5, 5, 3], (3000, 3)),
    ]
    order = rng.permutation(sum(map(len, parts)))
    return np.vstack(parts)[order], np.repeat(np.arange(10), list(map(len, parts)))[order]


@pytest.mark.parametrize(
    ("name", "wanted"), [("plane", [0, 1, 2, 3]), ("sphere", [4, 5, 6]), ("cylinder", [7, 8])]
)
def test_each_object_of_a_simulated_yard_is_one_row(name, wanted, rng):
    points, parts = yard(rng)
    found = cf.find_shapes(name, points, min_points=300)
    owners = [np.bincount(parts[found.point_labels == row]).argmax() for row in found.labels]
    assert sorted(owners[: len(wanted)]) == wanted
    assert name == "plane" or len(owners) == len(wanted)  # Strips of a pipe are planes too.
    assert found.count.tolist() == np.bincount(found.point_labels + 1)[1:].tolist()
    for row, part in enumerate(owners[: len(wanted)]):
        own = found.point_labels == row
        assert np.mean(own[parts == part]) > 0.9
        assert np.mean(parts[own] == part) > 0.95
        alone = getattr(cf, f"fit_{name}")(points[own])
        close(np.abs(found.x[row, 3:]), np.abs(alone.x[3:]), 1e-3)  # A level axis has no sense.
    assert np.isfinite(found.columns()["rms_deviation"]).all()


def test_a_clean_pipe_is_found_where_little_of_it_shows(rng):
    pipe = scans.cylinder(rng, 3000, 0.3, 2, 1.5, sigma=0.002)
    found = cf.find_shapes("cylinder", np.r_[pipe, rng.uniform(0.5, 2, (500, 3))])
    assert found.coverage[0] < 1 / 3
    close(found.shape.radius[0], 0.3, 0.002)


def test_a_scene_without_the_shape_gives_no_rows(rng):
    for points in rng.uniform(0, 1, (3000, 3)), np.zeros((50, 3)), np.empty((0, 3)):
        found = cf.find_shapes("sphere", points)
        assert (len(found.labels), set(found.point_labels) - {-1}) == (0, set())
        assert not len(found.columns()["radius"])
    with pytest.raises(cf.InputError, match="min_points"):
        cf.find_shapes("sphere", points, min_points=0)
    with pytest.raises(cf.InputError, match=r"points\[1, 2\] is NaN"):
        cf.find_shapes("sphere", [[0, 0, 0], [1, 1, np.nan]])


def test_the_command_writes_a_label_for_each_point(run, tmp_path, rng):
    points, _ = yard(rng)
    np.save(path := tmp_path / "yard.npy", points)
    files = {
        "--write": tmp_path / "a.ply",
        "--csv": tmp_path / "a.csv",
        "--report": tmp_path / "a.html",
    }
    status, out, err = run("find", "sphere", path, "--min-points", 300, *sum(files.items(), ()))
    assert (status, err, "3 shapes are found" in out) == (0, "", True)
    labels = plyfile.PlyData.read(files["--write"])["vertex"].data
    found = cf.find_shapes("sphere", points, min_points=300)
    assert labels[labels.dtype.names[-1]].tolist() == found.point_labels.tolist()
    assert len(files["--csv"].read_text().splitlines()) == 4
    facts = json.loads(run("find", "sphere", path, "--min-points", 300, "--json")[1])
    close([row["radius"] for row in facts["segments"]], [0.0725] * 3, 5e-4)
    status, _, err = run("find", "sphere", path, "--min-points", 5000)
    assert (status, "no sphere was found" in err) == (1, True)
