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


@pytest.mark.parametrize(
    "names",
    [
        "Local Northing,Local Easting,Elevation",
        "Grid Northing (m),Grid Easting (m),Ortho Height (m)",
        "Local_N,Local_E,Local_H",
        "LocalN,LocalE,LocalZ",
        "N_UTM32,E_UTM32,RL",
        "Y1,X1,Z1",
        "Northing (Y),Easting (X),Elevation (Z)",
        "X (North),Y (East),Z",
        '"Northing\n(m)","Easting\n(m)","Height\n(m)"',
    ],
)
def test_the_axes_are_found_among_other_words(names, read):
    assert read(f"Point,{names},Code\n1,2.5,1.5,3.5,nail\n")["1"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("header", ["P,N,E,Z,D", "Pt,Local N,Local E,Elev,Description"])
def test_rows_may_leave_out_the_last_column_of_their_header(header, read):
    assert read(f"{header}\n1,2.5,1.5,3.5\n")["1"].tolist() == [1.5, 2.5, 3.5]


def test_a_pair_after_other_fractions_is_not_taken_for_the_coordinates(tmp_path):
    (path := tmp_path / "a.csv").write_text("Px,Py,Pz,Dir X,Dir Y,Dir Z\n1.5,2.5,3.5,0.6,0.8,0.0\n")
    with pytest.warns(cf.CofactorWarning, match="'Px', 'Py' and 'Pz' are read as x, y and z"):
        assert cf.read_points(path).tolist() == [[1.5, 2.5, 3.5]]


def test_standard_deviations_go_with_their_qualified_axes(read):
    points = read("id,Local N,Local E,sigma N,sigma E\nA,2.5,1.5,0.2,0.1\n")
    assert (points["A"].tolist(), points.sigma.tolist()) == ([1.5, 2.5], [[0.1, 0.2]])


@pytest.mark.parametrize(
    "text",
    [
        "Punkt;Hoch;Rechts\nA;2,5;1,5\n",
        "Punkt Hoch Rechts\nA 2.5 1.5\n",
        "Point Local Northing Local Easting\nA 2.5 1.5\n",
    ],
)
def test_a_header_that_is_not_understood_is_warned_of(text, read):
    with pytest.warns(cf.CofactorWarning, match="line 1: .* are read as x"):
        assert read(text)["A"].tolist() == [2.5, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        "id,E,N,H\nA,1.5,2.5,9.5\nB,3.5,4.5,\nC,5.5,6.5,9.5\n",
        "id,E,N,H,code\nA,1.5,2.5,9.5,a\nB,3.5,4.5,-,b\nC,5.5,6.5,,c\n",
        "\nA 1.5 2.5 9.5\nB 3.5 4.5\nC 5.5 6.5 9.5\n",
        "\nA;1,5;2,5;9,5\nB;3,5;4,5\nC;5,5;6,5\n",
        "id,E,N,H,sE,sN,sH\nA,1.5,2.5,9.5,1,1,2\nB,3.5,4.5,,1,1,\nC,5.5,6.5,9.5,1,1,2\n",
    ],
)
def test_a_list_with_only_some_heights_is_read_in_plan(text, read):
    with pytest.warns(cf.CofactorWarning, match="line 3: there is no height for 'B'"):
        points = read(text)
    assert np.array(list(points.values())).tolist() == [[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]]
    assert points.sigma is None or points.sigma.shape == (3, 2)


@pytest.mark.parametrize(
    "remark", ['"prism low\nchecked twice"', '"a ""b""\n\n# c, 2\r\nd"', '"\n"', '5" nail', '"']
)
def test_a_line_break_in_quotes_belongs_to_its_cell(remark, read):
    text = f"id,x,y,remark\nA,1.5,2.5,{remark}\nB,3.5,4.5,{remark}\n"
    assert {name: p.tolist() for name, p in read(text).items()} == {
        "A": [1.5, 2.5],
        "B": [3.5, 4.5],
    }
    with pytest.raises(cf.InputError, match=f"line {text.count(chr(10)) + 1}: column 2"):
        read(text + "C,?,1.5,\n")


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
        ("id,x,y,z,sx,sy,sz\nA,1.5,2.5,3.5,1,1,\n", "line 2: a standard deviation is missing"),
        ("id,x,y,z\nA,1.5,2.5,3.5\nB,1.5,,3.5\n", "line 3: column 3 is empty"),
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
