"""The lists of a transformation: the order of their axes, and points without a height."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cofactor as cf
from tests.io.test_workbook import SAVERS

# Simulated: a site in local easting, northing and height, whose last point is on a roof.
LOCAL = np.array(
    [
        [1003.220, 1210.415, 100.412],
        [1188.064, 951.730, 101.873],
        [1291.551, 1102.908, 99.260],
        [1020.700, 990.150, 100.950],
        [1150.000, 1100.000, 112.000],
    ]
)
GRID = Rotation.from_euler("z", 0.4).apply(LOCAL) + np.array([500_100, 4_199_900, 20])
EN, NE = [0, 1, 2], [1, 0, 2]
NORTHING_FIRST = "Point,Northing,Easting,Elevation"


@pytest.fixture
def transform(tmp_path, run):
    """Each list is its header, and the order of its columns. Return the roof, and the warnings."""

    def transform(source, target, further, *flags, count=3, d=3, local=LOCAL, gaps=()):
        roof = (GRID if "--inverse" in flags else local)[4:]
        lists = {"local": (source, local[:count]), "grid": (target, GRID[:count])}
        for name, ((header, order), points) in (lists | {"new": (further, roof)}).items():
            rows = [",".join(header.split(",")[: d + 1])] if header else []
            for k, point in enumerate(points):
                cells = [f"{value:.4f}" for value in point[order[:d]]]
                rows.append(",".join([f"P{k}", *cells[: 2 if (name, k) in gaps else 3]]))
            (tmp_path / name).write_text("\n".join(rows) + "\n")
        files = tmp_path / "local", tmp_path / "grid", "--apply", tmp_path / "new"
        status, out, err = run("transform", *files, "--json", *flags)
        assert status == 0, err
        return json.loads(out)["applied"]["P0"]["coordinates"], err

    return transform


@pytest.mark.parametrize(("count", "d"), [(3, 3), (4, 3), (2, 2), (3, 2)])
def test_a_list_without_a_header_takes_the_order_of_the_other(count, d, transform):
    roof, err = transform(("", NE), (NORTHING_FIRST, NE), ("", NE), count=count, d=d)
    assert roof == pytest.approx(GRID[4, :d], abs=2e-3)
    assert "local, line 1: no header names the axes, and it is read as 'Northing', 'Easting'" in err
    roof, err = transform((NORTHING_FIRST, NE), ("", NE), ("", NE), count=count, d=d)
    assert roof == pytest.approx(GRID[4, :d], abs=2e-3)
    assert "grid, line 1" in err
    assert "new, line 1" in err


@pytest.mark.parametrize("d", [2, 3])
def test_it_keeps_its_own_order_if_the_points_show_that(d, transform):
    roof, err = transform(("", EN), (NORTHING_FIRST, NE), ("", EN), d=d)
    assert roof == pytest.approx(GRID[4, :d], abs=2e-3)
    assert "read as 'Easting', 'Northing', although" in err


@pytest.mark.parametrize("angle", [1.2, np.pi])
def test_a_scanner_that_is_not_upright_is_not_mirrored(angle, transform):
    local = Rotation.from_euler("x", angle).apply(LOCAL)
    roof, _ = transform(("", EN), (NORTHING_FIRST, NE), ("", EN), count=4, local=local)
    assert roof == pytest.approx(GRID[4], abs=2e-3)


@pytest.mark.parametrize("order", [EN, NE])
def test_grid_coordinates_to_transform_show_their_order(order, transform):
    headed = NORTHING_FIRST, NE
    roof, err = transform(headed, headed, ("", order), "--inverse")
    assert roof == pytest.approx(LOCAL[4], abs=2e-3)
    assert "new, line 1" in err


@pytest.mark.parametrize("model", ["similarity", "affine"])
def test_a_header_on_the_further_points_alone_does_not_swap_them(model, transform):
    roof, err = transform(("", NE), ("", NE), (NORTHING_FIRST, NE), "--model", model, d=2)
    assert roof == pytest.approx(GRID[4, [1, 0]], abs=2e-3)
    assert "local, line 1" in err


@pytest.mark.parametrize("model", ["similarity", "affine"])
def test_a_list_that_fits_eastings_first_takes_further_points_by_their_header(model, transform):
    roof, err = transform(("", EN), ("id,E,N", EN), (NORTHING_FIRST, NE), "--model", model, d=2)
    assert (roof, err) == (pytest.approx(GRID[4, :2], abs=2e-3), "")


def test_a_list_that_fits_only_the_other_way_round_is_named(transform):
    _, err = transform(("", NE), ("id,E,N,H", EN), ("", NE))
    assert "local, line 1: no header names the axes, and it is read as 'E', 'N', but fits" in err


def test_lists_that_name_their_axes_need_no_warning(transform):
    local = "Point,Local Northing,Local Easting,Elevation", NE
    roof, err = transform(local, ("id,E,N,H", EN), local)
    assert (roof, err) == (pytest.approx(GRID[4], abs=2e-3), "")


def test_a_swap_that_no_header_shows_is_warned_of(transform):
    assert "upside down" in transform(("", NE), ("", EN), ("", NE))[1]


@pytest.mark.parametrize(("gap", "line"), [(("grid", 1), "grid, line 3"), (("local", 0), "line 1")])
def test_a_common_point_without_a_height_makes_the_transformation_plane(gap, line, transform):
    roof, err = transform(("", EN), ("id,E,N,H", EN), ("", EN), gaps=[gap])
    assert roof == pytest.approx(GRID[4, :2], abs=2e-3)
    assert f"{line}: there is no height for 'P{gap[1]}', so the transformation is in 2D" in err


def test_a_point_that_takes_no_part_needs_no_height(tmp_path, run):
    rows = "id,x,y,z,sx,sy,sz\nA,0,0,1,1,1,1\nB,9,0,2,1,1,1\nC,0,9,3,1,1,1\n"
    (tmp_path / "a").write_text(rows)
    (tmp_path / "b").write_text(rows + "D,5,5,,1,1,\n")
    status, out, err = run("transform", tmp_path / "a", tmp_path / "b", "--json")
    assert (status, err, json.loads(out)["unmatched"]["target"]) == (0, "", ["D"])
    assert json.loads(out)["dimension"] == 3


def sheet(points):
    """With a title and a margin, as people lay a sheet out."""
    rows = [["", k + 1, *point[NE].tolist(), "nail\nin asphalt"] for k, point in enumerate(points)]
    return [
        ["Control of the site"],
        [],
        ["", "Mark", "Northing", "Easting", "Height", "Note"],
        *rows,
    ]


@pytest.mark.parametrize("suffix", SAVERS)
def test_lists_may_be_the_sheets_of_a_workbook(suffix, tmp_path, run):
    book = SAVERS[suffix](tmp_path / f"site.{suffix}", local=sheet(LOCAL), grid=sheet(GRID[:4]))
    files = f"{book}[local]", f"{book}[Grid]", "--apply", f"{book}[local]"
    status, out, err = run("transform", *files, "--json")
    assert (status, err) == (0, "")
    assert json.loads(out)["applied"]["5"]["coordinates"] == pytest.approx(GRID[4], abs=1e-6)
    with pytest.raises(cf.InputError, match=r"several sheets .*\[local\].*\[grid\]"):
        cf.read_named_points(book)
    with pytest.raises(cf.InputError, match="no such sheet"):
        cf.read_named_points(f"{book}[new]")


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_cloud_may_be_in_a_workbook(suffix, tmp_path, run):
    book = SAVERS[suffix](tmp_path / f"floor.{suffix}", floor=sheet(GRID))
    assert cf.read_points(book) == pytest.approx(GRID, abs=1e-8)
    assert json.loads(run("fit", "plane", book, "--stream", "--json")[1])["n"] == 5
    faulty = [*sheet(GRID), ["", 6, 1.5, "lost", 2.5]]
    book = SAVERS[suffix](book, notes=[["Measured by", "AB", 2024]], floor=faulty)
    with (
        pytest.warns(cf.CofactorWarning, match=r"no points in .*\[notes\]"),
        pytest.raises(cf.InputError, match=r"\[floor\], line 9: column 4 is 'lost'"),
    ):
        cf.read_points(book)
