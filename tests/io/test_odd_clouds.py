"""Point clouds as real programs write them, beside what their formats' descriptions say."""

import json

import laspy
import numpy as np
import plyfile
import pye57
import pytest
from laspy.vlrs.vlrlist import VLRList

import cofactor as cf
from cofactor.io.clouds import records
from tests.helpers import close
from tests.io.samples import LABELS, POINTS, write

ROWS = "0.125 0.250 1.001\n1.125 0.250 1.002\n0.125 1.250 0.999\n1.125 1.250 1.125\n"
FOUR = np.loadtxt(ROWS.splitlines())


def header(suffix, names=("x", "y", "z"), binary=False):
    if suffix == "ply":
        fields = "".join(f"property double {name}\n" for name in names)
        kind = "binary_little_endian" if binary else "ascii"
        return f"ply\nformat {kind} 1.0\nelement vertex 4\n{fields}end_header\n"
    n = len(names)
    fields = f"FIELDS {' '.join(names)}\nSIZE{' 8' * n}\nTYPE{' F' * n}"
    return f"VERSION .7\n{fields}\nPOINTS 4\nDATA {'binary' if binary else 'ascii'}\n"


@pytest.mark.parametrize("suffix", ["ply", "pcd"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("block", [7, 1000])
def test_lines_may_end_in_any_way_and_the_last_not_at_all(
    suffix, end, block, tmp_path, monkeypatch
):
    monkeypatch.setattr(records, "_BLOCK", block)
    path = tmp_path / f"four.{suffix}"
    text = (header(suffix) + ROWS).replace("\n", end)
    for whole in text, text.rstrip():
        path.write_bytes(whole.encode())
        assert np.array_equal(cf.read_points(path), FOUR)
    path.write_bytes(text.rstrip()[:-1].encode())
    with pytest.raises(cf.InputError, match=f"line {text.count(end)}: the last number seems cut"):
        cf.read_points(path)
    path.write_bytes(text.replace("0.999", "O.999").encode())
    with pytest.raises(cf.InputError, match=f"line {text.count(end) - 1}: .* is not 3 numbers"):
        cf.read_points(path)


def test_a_short_last_number_is_whole_if_the_format_is_free(tmp_path):
    (path := tmp_path / "a.ply").write_text(header("ply") + "1 2 3.25\n" * 3 + "1 2 3.5")
    assert cf.read_points(path)[-1, 2] == 3.5


@pytest.mark.parametrize("suffix", ["ply", "pcd"])
def test_binary_data_after_a_cr_may_begin_with_an_lf(suffix, tmp_path):
    data = b"\n" + FOUR.astype("<f8").tobytes()[1:]
    text = header(suffix, binary=True).replace("\n", "\r")
    (path := tmp_path / f"four.{suffix}").write_bytes(text.encode() + data)
    assert np.array_equal(cf.read_points(path).ravel(), np.frombuffer(data, "<f8"))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("suffix", "name"),
    [("pcd", "C2C_distances[<0.5]"), ("pcd", "Höhe/m"), ("pcd", "_"), ("ply", "Scan Angle (°)")],
)
def test_a_field_may_have_any_name_and_have_it_twice(suffix, name, binary, tmp_path):
    table = np.c_[np.arange(4), FOUR, np.ones(4)]
    text = "".join(" ".join(map(str, row)) + "\n" for row in table)
    data = table.astype("<f8").tobytes() if binary else text.encode()
    path = tmp_path / f"four.{suffix}"
    path.write_bytes(header(suffix, [name, *"xyz", name], binary).encode() + data)
    cloud = cf.read_cloud(path, label=name)
    assert (cloud.points.tolist(), cloud.labels.tolist()) == (FOUR.tolist(), [0, 1, 2, 3])
    path.write_bytes(header(suffix, [name, *"xyzz"], binary).encode() + data)
    with pytest.raises(cf.InputError, match="names 'z' twice"):
        cf.read_points(path)


@pytest.mark.parametrize("name", ["text_lists.ply", "little_lists.ply", "big_lists.ply"])
@pytest.mark.filterwarnings("ignore:loadtxt")  # plyfile, on an empty list
def test_vertices_with_lists_are_read_as_plyfile_reads_them(name, tmp_path):
    write(path := tmp_path / name)
    vertices = plyfile.PlyData.read(path)["vertex"]
    assert np.array_equal(cf.read_points(path).T, [vertices[axis] for axis in "xyz"])


PTX = "2\n2\n100 200 3\n0 1 0\n-1 0 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n100 200 3 1\n"
BEAMS = "0 0 0 0.5\n1 0 0 0.25 9 8 7\n0 2 0 0.75 9 8 6\n0.0 0.0 0.0 0.5\n"


def test_ptx_is_moved_by_its_matrix_and_beams_without_a_return_are_counted(tmp_path):
    (path := tmp_path / "scan.ptx").write_text(PTX + BEAMS)
    cloud = cf.read_cloud(path, label="intensity")
    assert cloud.points.tolist() == [[100, 201, 3], [98, 200, 3]]
    assert (cloud.invalid, cloud.labels.tolist()) == (2, [0.25, 0.75])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PTX + BEAMS + "1 2 3 0.5\n", "line 15: '1 2 3 0.5' is not a scan's number"),
        (PTX + BEAMS[10:], "announces 4 points, but there are 3"),
        (PTX.replace("0 1 0 0", "0 1 0 100") + BEAMS, "line 10: .* last column"),
        (PTX.replace("0 0 1\n", "") + BEAMS, "line 6: .* not 3 numbers"),
        (PTX + BEAMS + "2\n", "ends in the header"),
    ],
)
def test_faulty_ptx(text, message, tmp_path):
    (path := tmp_path / "scan.ptx").write_text(text)
    with pytest.raises(cf.InputError, match=message):
        cf.read_points(path)


def test_a_quaternion_of_zeros_is_no_rotation(tmp_path):
    with pye57.E57(str(path := tmp_path / "scan.e57"), "w") as file:
        columns = {f"cartesian{axis}": column for axis, column in zip("XYZ", FOUR.T, strict=True)}
        file.write_scan_raw(columns, rotation=np.zeros(4), translation=np.array([1.0, 2, 3]))
    close(cf.read_points(path), np.add(FOUR, [1, 2, 3]), 1e-7)


def las_data(version="1.4", point_format=6):
    data = laspy.LasData(laspy.LasHeader(version=version, point_format=point_format))
    data.header.scales = [0.001] * 3
    data.x, data.y, data.z = POINTS.T
    data.classification = LABELS
    return data


def replace(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_laz_of_the_first_laszip_is_not_called_damaged(tmp_path):
    las_data("1.2", 3).write(path := tmp_path / "old.laz")
    data = bytearray(path.read_bytes())
    data[data.index(b"laszip encoded") + 52] = 1  # the compressor, first in the record
    path.write_bytes(data)
    with pytest.raises(cf.InputError, match="old way of LASzip 1"):
        cf.read_points(path)


def test_written_las_has_the_wkt_bit(tmp_path):
    las_data().write(source := tmp_path / "scan.las")
    for like in None, source:
        cf.write_points(tmp_path / "out.las", POINTS, like=like)
        assert laspy.read(tmp_path / "out.las").header.global_encoding.wkt


def rewritten(source, name):
    out = source.with_name(name)
    cf.write_points(out, cf.read_points(source), {"distance": POINTS[:, 0]}, like=source)
    data = laspy.read(out)
    close(data.xyz, POINTS, 1e-9)
    assert np.array_equal([data.classification, data["distance"]], [LABELS, POINTS[:, 0]])
    return data


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
class TestWritingLike:
    def test_las_1_0(self, name, tmp_path):
        las_data("1.1", 1).write(source := tmp_path / "scan.las")
        data = source.read_bytes()
        source.write_bytes(data[:25] + b"\0" + data[26:])
        assert rewritten(source, name).header.version == "1.1"

    def test_an_unknown_version(self, name, tmp_path):
        las_data().write(source := tmp_path / "scan.las")
        data = source.read_bytes()
        source.write_bytes(data[:24] + b"\7" + data[25:])
        with pytest.raises(cf.InputError, match=r"LAS 7\.4, cannot be written"):
            rewritten(source, name)

    def test_copc(self, name, tmp_path):
        data = las_data()
        data.vlrs.append(laspy.VLR("copx", 1, "info", bytes(160)))
        data.evlrs = VLRList(
            [laspy.VLR("copx", 1000, "", bytes(32)), laspy.VLR("ours", 1, "", b"a")]
        )
        data.write(source := tmp_path / "scan.copc.laz")
        replace(source, b"copx", b"copc")
        out = rewritten(source, name)
        assert [record.user_id for record in (*out.vlrs, *out.evlrs)] == ["LASF_Spec", "ours"]

    @pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
    def test_accents(self, name, encoding, tmp_path):
        word = "Müller".encode(encoding)
        stand_in = "Q" * len(word)
        data = las_data()
        data.header.system_identifier = data.header.generating_software = stand_in
        data.vlrs.append(laspy.VLR("ours", 1, stand_in, b"a"))
        data.vlrs.append(laspy.VLR(stand_in, 1, "", b"c"))
        data.add_extra_dim(laspy.ExtraBytesParams(stand_in, "u2", description=stand_in))
        data[stand_in] = LABELS
        data.evlrs = VLRList([laspy.VLR("ours", 2, stand_in, b"b")])
        data.write(source := tmp_path / "scan.las")
        replace(source, stand_in.encode(), word)
        out = rewritten(source, name)
        assert (out.header.system_identifier, out.vlrs[0].description) == (word, word)
        assert out.evlrs[0].record_data == b"b"
        assert (out.vlrs[1].user_id, out.vlrs[1].record_data) == ("M?ller", b"c")
        assert np.array_equal(out["Müller"], LABELS)


@pytest.fixture(params=[("1.2", 1), ("1.4", 6)])
def withheld(request, tmp_path):
    """A file whose first five points are withheld."""
    data = las_data(*request.param)
    data.withheld[:5] = 1
    data.write(path := tmp_path / "scan.las")
    return path


def test_withheld_points_are_warned_of_and_can_be_left_out(withheld):
    with pytest.warns(cf.CofactorWarning, match="5 points are marked as withheld"):
        assert len(cf.read_points(withheld)) == 300
    with pytest.warns(cf.CofactorWarning, match="withheld") as caught:
        cf.fit_cylinder(cf.stream_points(withheld))
    assert len(caught) == 1
    assert len(cf.read_points(withheld, withheld="keep")) == 300
    cloud = cf.read_cloud(withheld, label="classification", withheld="omit")
    close(cloud.points, POINTS[5:], 1e-9)
    assert (cloud.invalid, cloud.withheld, len(cloud.labels)) == (5, 5, 295)
    with pytest.raises(cf.InputError, match="withheld must be one of"):
        cf.read_points(withheld, withheld=False)


def test_the_commands_leave_withheld_points_out(withheld, run):
    assert "--withheld omit" in run("fit", "cylinder", withheld)[2]
    assert "--withheld omit" in run("fit", "cylinder", withheld, "--stream")[2]
    out = withheld.with_name("out.laz")
    for command, *flags in ("fit", "--stream"), ("fit", "--write", out), ("find",):
        status, text, err = run(command, "cylinder", withheld, "--withheld=omit", "--json", *flags)
        result = json.loads(text)
        assert (status, err, result["invalid"]) == (0, "", 5)
    assert np.array_equal(laspy.read(out).classification, LABELS[5:])
