import numpy as np
import pytest

import cofactor as cf


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "list.csv").write_text(text)
        return cf.read_named_points(tmp_path / "list.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "007 1.5 2.5\n7 3.5 4.5\n",
        "id,x,y\n007,1.5,2.5\n7,3.5,4.5\n",
        "Northing;Easting;Point ID;Code\n2,5;1,5;007;a\n4,5;3,5;7;b\n",
        "# Punkt x y\n007 1.5 2.5\n\n7 3.5 4.5\n",
    ],
)
def test_names_stay_text(text, read):
    points = read(text)
    assert {name: p.tolist() for name, p in points.items()} == {"007": [1.5, 2.5], "7": [3.5, 4.5]}
    assert (points.named, points.sigma) == (True, None)


def test_a_file_without_names_is_numbered(read):
    points = read("1.5 2.5 0.1\n3.5 4.5 0.2\n")
    assert (list(points), points.named, len(points["2"])) == (["1", "2"], False, 3)


@pytest.mark.parametrize(
    ("names", "sigma"),
    [
        ("sz,sy,sx", [3, 2, 1]),
        ("sigma,code,sH", [1, 1, 3]),
        ("sE (mm),sN_mm,sH [m]", [1e-3, 2e-3, 3]),
    ],
)
def test_standard_deviations_are_read_in_the_unit_of_the_coordinates(names, sigma, read):
    assert np.allclose(read(f"name,E,N,H,{names}\nA,1.5,2.5,3.5,1,2,3\n").sigma, [sigma])


def test_columns_can_be_chosen(read):
    assert read("1 2 3 4 5\n6 7 8 9 10\n", columns=[4, 0, 1])["10"].tolist() == [6, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A 1.5 2.5\nB 1.0 2.0\nA 3.5 4.5\n", "line 3: point 'A' is already on line 1"),
        ("id,x,y\nA,1.5,2.5\n,3.5,4.5\n", "line 3: the point has no name"),
        ("id,x,y,s\nA,1.5,2.5,-1\n", "line 2: a standard deviation is negative"),
        ("id,x,y,sx\nA,1.5,2.5,1\n", "no sigma for 'y'"),
        ("1 10 20\n2 30 40\n", "could mean several things"),
        ("A 1.5 2.5 0.1 0.1\n", "could mean several things"),
        ("1.0\ntotal,1,2,3\n n0 nan 3.0\n", "no rows of points"),
        ("A 1.5 2.5\nB 3.5\nC 3.5 1.0\n", "line 2: found 2 columns"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(cf.InputError, match=message):
        read(text)


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "gbk", "cp932"])
def test_names_in_a_code_page_are_warned_of_until_it_is_named(encoding, tmp_path):
    name = {"cp1250": "Věž", "cp1251": "Башня"}.get(encoding, "塔")
    (path := tmp_path / "points.csv").write_bytes(f"id,x,y\n{name},1.5,2.5\n".encode(encoding))
    with pytest.warns(cf.CofactorWarning, match="--encoding"):
        cf.read_named_points(path)
    assert list(cf.read_named_points(path, encoding=encoding)) == [name]
    with pytest.raises(cf.InputError, match="unknown encoding"):
        cf.read_named_points(path, encoding="morse")


@pytest.mark.parametrize(
    "row",
    [
        'A,"5,240,388.905",912.5',
        "A;5.240.388,905;912,5",
        "A;5 240 388,905;912,5",
        "A\t5'240'388.905\t912.5",
    ],
)
def test_thousands_may_be_grouped(row, tmp_path):
    (path := tmp_path / "points.csv").write_text(f"{row[1].join(['point', 'E', 'N'])}\n{row}\n")
    assert cf.read_named_points(path)["A"].tolist() == [5240388.905, 912.5]
    (sights := tmp_path / "sights.csv").write_text("from,to,distance,sigma\nA,B,10,0.01\n")
    assert cf.read_network(path, sights)._builder._points[0][1][0, :2].tolist() == [
        5240388.905,
        912.5,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,E,N,RL\nA,1.5,2.5,3.5\n", "without 'RL'"),
        ("A,1.5,2.5\n#2,3.5,4.5\n", "line 2.*comment"),
    ],
)
def test_what_may_have_been_meant_as_data_is_warned_of(text, message, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    with pytest.warns(cf.CofactorWarning, match=message):
        assert list(cf.read_named_points(tmp_path / "points.csv")) == ["A"]


def test_points_to_transform_must_have_the_unit_of_their_system(tmp_path, run):
    for unit in "m", "mm":
        (tmp_path / unit).write_text(f"id,x [{unit}],y [{unit}]\nA,1.5,2.5\nB,7.5,3.5\n")
    both = "transform", tmp_path / "mm", tmp_path / "m", "--apply", tmp_path / "m"
    assert "says mm, but" in run(*both)[2]
    assert run(*both, "--inverse")[0] == 0
