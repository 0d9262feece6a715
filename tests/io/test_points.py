import numpy as np
import pytest

import cofactor as cf

POINTS = np.array([[1.5, -2.25, 300.0], [4.0, 5.125, 6.5], [650000.001, 5240000.002, -9.0]])


def rows(template, mark="."):
    lines = [
        template.format(*(str(v).replace(".", mark) for v in p), i=i) for i, p in enumerate(POINTS)
    ]
    return "\n".join(lines) + "\n"


PLAIN, CSV = rows("{} {} {}"), rows("{},{},{}")


@pytest.fixture
def read(tmp_path):
    def read(content, name="scan.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cf.read_points(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n# a remark\n"),
        PLAIN.replace("-", "−"),
        "3\n" + PLAIN,
        "Scan 2024 tower\n" + PLAIN,
        "# the x and y of each point are in metres, as is z\n" + PLAIN,
        rows("  {}\t{}   {} 0.5 255 0 12"),
        rows("P{i} {} {} {}"),
        "x,y,z\n" + CSV,
        "x,y,z\nm,m,m\n" + CSV,
        "x y z\n-- -- --\n" + PLAIN,
        "X [m], Y [m], Z [m]\n" + CSV + ",,\n",
        "//X,Y,Z,Intensity\n" + rows("{},{},{},7"),
        "id,z,y,x\n" + rows("{i},{2},{1},{0}"),
        ",x,y,z\n" + rows("{i},{},{},{}"),
        "Name;Northing;Easting;Height;Code\n" + rows("00{i};{1};{0};{2};wall", ","),
        '"x","y","z"\n' + rows('"{}","{}","{}"', ","),
        rows("{} {} {}", ","),
        ("Höhe über NN\nx y z\n" + PLAIN).encode("cp1252"),
        *(
            ("x,y,z\n" + CSV).encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
        ),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_points(content, read):
    assert np.array_equal(read(content), POINTS)


@pytest.mark.parametrize("columns", [(3, 2, 1), ("c", "B", "a"), ("c", 2, 1)])
def test_columns_can_be_chosen(columns, read):
    assert np.array_equal(read("id a b c\n" + rows("{i} {2} {1} {0}"), columns=columns), POINTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of 3 numbers"),
        ("x,y,z\n", "no row of 3 numbers"),
        (b"MZ\0\0\1\2" * 9, "not a text file"),
        (PLAIN + "1.0 2.0", "line 4: found 2 columns"),
        (PLAIN + "1.0 2.0 3.0 4.0\n", "line 4: found 4 columns"),
        (PLAIN + "1.0 nan 3.0\n", "line 4: column 2 is 'nan'"),
        (PLAIN + "1.0 2.0 1e999\n", "line 4: column 3 is '1e999'"),
        ("1.0 2.o 3.0\n" + PLAIN, "line 1: column 2 is '2.o'"),
        ("#N/A,#N/A,3.0\n" + CSV, "line 1: column 1 is '#N/A'"),
        ("A,n/a,2.0,3.0,wall\n" + rows("P{i},{},{},{},wall"), "line 1: column 2 is 'n/a'"),
        ("id,x,y,z\nA,,,\n" + rows("P{i},{},{},{}"), "line 2: column 2 is empty"),
        ("id,x,y,z\n" + rows("P{i},{},{},{}") + "Total,9.1,8.2,7.3\n", "line 5: this is a total"),
        ("0,1,2\n" + CSV, "line 1: this could be a row or a header"),
        ("4\n" + PLAIN, "announces 4 rows, but has 3"),
        (rows("{i} {} {} {}"), "column 1 could be x or a point number"),
        (rows("{},{},{}", ","), "commas could be decimal marks"),
        ("998\t2,001\t12\n1,000\t2,003\t995\n", "thousands or decimals"),
        ("x,y,intensity\n" + CSV, "line 1: the header names no z"),
        ("x y z\n" + rows("{i} {} {} {}"), "3 names, but the rows have 4"),
        ("x,y,z,x\n" + rows("{},{},{},1.0"), "names 'x' twice"),
        ("x (m),y (m),z (mm)\n" + CSV, "different units"),
        ("lat,lon,h\n" + CSV, "must be projected"),
    ],
)
def test_what_cannot_be_read_is_named_with_file_and_line(content, message, read):
    with pytest.raises(cf.InputError, match=rf"scan\.txt.*({message})"):
        read(content)


@pytest.mark.parametrize(
    ("columns", "message"),
    [((0, 1), "3 names"), ((0, 1, 1), "differ"), ((0, 1, 3), "not among"), ("xyz", "3 names")],
)
def test_wrong_columns_are_refused(columns, message, read):
    with pytest.raises(cf.InputError, match=message):
        read(PLAIN, columns=columns)


def test_a_missing_file_and_another_format_are_named(read, tmp_path):
    with pytest.raises(cf.InputError, match=r"none\.xyz: No such file"):
        cf.read_points(tmp_path / "none.xyz")
    with pytest.raises(cf.InputError, match="export it as XYZ or CSV"):
        read(PLAIN, "scan.xls")


@pytest.mark.parametrize("template", ["{} {} {}", "P{i},{},{},{},wall", "{};{};{};7.5"])
def test_one_damaged_character_never_loses_a_row(template, read, rng):
    text = "x y z\n" * (" " in template) + 3 * rows(template)
    start = text.index("1.5")
    for _ in range(300):
        at, character = rng.integers(start + 1, len(text) - 1), rng.choice(list('x ,;"e-\t\0é'))
        if text[at] == "\n":
            continue
        try:
            points = read(text[:at] + character + text[at + 1 :])
        except cf.InputError:
            continue
        assert points.shape == (9, 3)
