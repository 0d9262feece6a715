"""Point clouds in each format: read, streamed, cut short, and written back."""

import json
import sys

import laspy
import numpy as np
import plyfile
import pytest

import cofactor as cf
from cofactor.io import decoding
from cofactor.io.clouds import e57, las, npy, pcd, ply_lists, records
from tests.helpers import close
from tests.io.samples import LABELS, NAMES, POINTS, write


def test_every_original_loads_and_gives_its_cuts(reference):
    clouds = {path.name: cf.read_cloud(path) for path in (reference / "scans/original").iterdir()}
    assert (len(clouds), len(clouds["lamppost.pcd"].points)) == (8, 1771)
    mug = clouds["table_scene_mug_stereo_textured.pcd"]
    assert 0 < mug.invalid == 640 * 480 - len(mug.points)
    cuts = {p: json.loads(p.read_text()) for p in (reference / "scans/cut").glob("*.json")}
    cuts = {path: cut for path, cut in cuts.items() if cut["filter"]}
    assert len(cuts) == 8
    for path, cut in cuts.items():
        points = clouds[cut["source"].removeprefix("original/")].points
        chosen = points[eval(cut["filter"], dict(zip("xyz", points.T, strict=True)))]
        wanted = np.loadtxt(str(path).replace("expected.json", "xyz"))
        np.testing.assert_allclose(chosen, wanted, 0, 0.51 * 10.0 ** -cut["decimals"])


@pytest.mark.parametrize("name", NAMES)
def test_points_and_labels_are_read_whole_or_in_chunks(name, tmp_path, monkeypatch):
    label = write(path := tmp_path / name)
    cloud = cf.read_cloud(path, label=label)
    close(cloud.points, POINTS, 1e-7)  # pye57 writes single precision
    assert np.array_equal(cloud.labels.astype(float), LABELS)
    for module in e57, las, npy, pcd, ply_lists:
        monkeypatch.setattr(module, "ROWS", 37)
    for module in decoding, records:
        monkeypatch.setattr(module, "_BLOCK", 1001)
    chunks = list(cf.stream_points(path)())
    assert len(chunks) > 4
    assert np.array_equal(np.vstack(chunks), cloud.points)
    assert np.array_equal(cf.read_points(path, dimension=2), cloud.points[:, :2])
    with pytest.raises(cf.InputError, match=rf"{name}.*'colour'"):
        cf.read_cloud(path, label="colour")


@pytest.mark.parametrize("name", [n for n in NAMES if n.endswith(("ply", "pcd", "e57", "ptx"))])
def test_invalid_points_are_left_out_and_counted(name, tmp_path):
    valid = np.arange(300) % 10 > 0
    label = write(path := tmp_path / name, np.where(valid[:, None], POINTS, np.nan))
    cloud = cf.read_cloud(path, label=label)
    assert (cloud.invalid, cloud.labels.tolist()) == (30, LABELS[valid].tolist())
    with pytest.warns(cf.ExclusionWarning, match="30 invalid points"):
        close(cf.read_points(path), POINTS[valid], 1e-7)
    with pytest.warns(cf.ExclusionWarning, match="30 invalid points") as caught:
        cf.fit_cylinder(cf.stream_points(path))
    assert len(caught) == 1


def test_nan_in_an_array_is_invalid_only_if_it_is_organised(tmp_path):
    points = np.where(np.arange(300)[:, None] == 17, np.nan, POINTS)
    np.save(tmp_path / "grid.npy", points.reshape(15, 20, 3))
    np.save(tmp_path / "list.npy", points)
    assert np.array_equal(cf.read_cloud(tmp_path / "grid.npy").points, np.delete(POINTS, 17, 0))
    with pytest.raises(cf.InputError, match="index 17"):
        cf.read_points(tmp_path / "list.npy")


@pytest.mark.parametrize("name", [name for name in NAMES if name != "scan.csv"])
def test_a_file_that_is_cut_short_is_an_error(name, tmp_path, rng):
    write(path := tmp_path / name)
    data = path.read_bytes()
    for size in rng.integers(1, len(data) - 14, 60):  # a PLY file ends with its one face
        path.write_bytes(data[:size])
        if name == "scan.pts" and (data[:size].count(b"\n") + 1) % 101 < 2:
            continue  # at the end of a scan, nothing shows
        if name == "scan.ptx" and (data[:size].count(b"\n") + 1) % 110 < 2:
            continue
        with pytest.raises(cf.InputError, match=name):
            cf.read_points(path)


def test_text_that_lost_its_last_digits_is_an_error(tmp_path):
    np.savetxt(path := tmp_path / "scan.xyz", POINTS, "%.3f")
    path.write_text(path.read_text()[:-2])
    with pytest.raises(cf.InputError, match="line 300: the last number seems cut short"):
        cf.read_points(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_are_counted_across_chunks(encoding, end, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 502)
    rows = ["x;y;z;name", *(f"{x};{y};{z};Säule é{x:.0f}" for x, y, z in POINTS)]
    (path := tmp_path / "scan.csv").write_bytes(end.join(rows).encode(encoding))
    assert cf.read_cloud(path, label="name", encoding=encoding).labels.tolist() == [
        r.split(";")[3] for r in rows[1:]
    ]
    rows[222] = "1.0;two;3.0;a"
    path.write_bytes(end.join(rows).encode(encoding))
    with pytest.raises(cf.InputError, match="line 223: column 2"):
        cf.read_points(path)


@pytest.mark.parametrize("block", [97, 502, 1 << 22])
def test_a_line_break_in_quotes_may_fall_between_chunks(block, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", block)
    rows = ["x,y,remark,z", *(f'{x},{y},"wall\nnorth, wet\n",{z}' for x, y, z in POINTS)]
    (path := tmp_path / "scan.csv").write_text("\n".join(rows))
    assert np.array_equal(cf.read_points(path), POINTS)
    rows[222] = "1.0,two,a,3.0"
    path.write_text("\n".join(rows))
    with pytest.raises(cf.InputError, match="line 665: column 2"):
        cf.read_points(path)


@pytest.mark.parametrize("name", ["scan.laz", "scan.e57", "ascii.pcd"])
def test_a_missing_extra_gives_the_install_line(name, tmp_path, monkeypatch, run):
    write(tmp_path / name)
    for module in "laspy", "pye57", "pypcd4":
        monkeypatch.setitem(sys.modules, module, None)
    status, _, err = run("fit", "cylinder", tmp_path / name)
    assert (status, "pip install 'cofactor[formats]'" in err) == (2, True)


@pytest.mark.parametrize("name", ["out.ply", "out.las", "out.laz"])
def test_other_libraries_read_what_is_written(name, tmp_path, rng):
    points, distances = np.add(POINTS, [650_000, 5_240_000, 0]), rng.normal(size=300)
    cf.write_points(
        path := tmp_path / name, points, {"distance": distances, "inlier": distances > 0}
    )
    data = plyfile.PlyData.read(path)["vertex"] if "ply" in name else laspy.read(path)
    prefix = "scalar_" * ("ply" in name)
    np.testing.assert_allclose(np.c_[data["x"], data["y"], data["z"]], points, 0, 1e-7)
    assert np.array_equal(data[f"{prefix}distance"], distances)
    assert np.array_equal(cf.read_cloud(path, label="inlier").labels, distances > 0)


def test_las_keeps_its_own_fields_and_is_never_written_over(tmp_path):
    write(source := tmp_path / "scan.laz")
    for k, name in enumerate(["once.las", "twice.las"]):
        cf.write_points(tmp_path / name, POINTS, {"distance": LABELS + k}, like=source)
        data = laspy.read(source := tmp_path / name)
        assert np.array_equal([data.classification, data["distance"]], [LABELS, LABELS + k])
    with pytest.raises(cf.InputError, match="is an input"):
        cf.write_points(source, POINTS, like=source)
    with pytest.raises(cf.InputError, match="other points"):
        cf.write_points(tmp_path / "third.las", POINTS + 1, like=source)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("array", [POINTS.T, np.c_[np.arange(300), POINTS]])
def test_an_array_that_is_transposed_or_numbered_is_refused(array, tmp_path):
    np.save(tmp_path / "scan.npy", array)
    with pytest.raises(cf.InputError, match=r"no point cloud|a point number"):
        cf.read_points(tmp_path / "scan.npy")
