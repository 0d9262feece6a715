import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from tests.helpers import ROOT

VILLAGE = (ROOT / "bench_data" / "village.csv").read_text()
GAMA = """<?xml version="1.0"?>
<gama-local><network axes-xy="en">
<parameters sigma-apr="1"/>
<points-observations distance-stdev="2 3">
<point id="A" x="0" y="0" fix="xy"/>
<point id="B" x="100" y="0" fix="xy"/>
<point id="Říp" adj="xy"/>
<obs from="A">
<direction to="B" val="100" stdev="10"/>
<direction to="Říp" val="0-00-00" stdev="3"/>
<distance to="Říp" val="50"/>
</obs>
<obs><distance from="B" to="Říp" val="111.805"/></obs>
</points-observations></network></gama-local>
"""


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"net{k or ''}.txt" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cf.read_network(*paths, **options)

    return read


@pytest.mark.parametrize("name", ["iso-8859-2", "ISO-8859-2", "cp-1250", "windows-1250", "utf-16"])
def test_legacy_encodings(read, name):
    text = GAMA.replace('"1.0"', f'"1.0" encoding="{name}"')
    result = read(text.encode(name.replace("cp-", "cp"))).adjust()
    # The point is observed to 2 mm.
    assert result.coordinates[result.index("Říp"), :2] == pytest.approx([0, 50], abs=0.002)
    sigma = [np.pi / 2e5, np.radians(3 / 3600), 0.00215, 0.002335415]
    assert result.observations.sigma == pytest.approx(sigma)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('stdev="10"', 'stdev="0"', r"from 'A' to 'B' \(line 9\) has a standard deviation"),
        (' stdev="10"', "", "line 9: in <direction>, there is no standard deviation"),
        ('val="50"', 'val="5O"', "line 11: in <distance>, val='5O' is not a number"),
        ('val="50"', 'value="50"', "line 11: <distance> has no attribute 'value'"),
        ("0-00-00", "0-61-00", "line 10: .* more than 59 minutes"),
        ('"B" x="100" y="0"', '"B" x="100"', "line 6: .* together"),
        ('"en"', '"ee"', "line 2: .* axes-xy must be one of"),
        ("</network></gama-local>", "", "cut short"),
        ('"1.0"', '"1.0" encoding="klingon"', "line 1: unknown encoding"),
        ("<gama-local>", '<!DOCTYPE x [<!ENTITY a "b">]><gama-local>', "never expanded"),
        ("<gama-local><network", '<!DOCTYPE x SYSTEM "x"><gama-local>&a;<network', "entity"),
        (
            "\n</obs>",
            '\n<cov-mat dim="3" band="1">1 5 1 0 1</cov-mat></obs>',
            r"line 10\) has a cov",
        ),
        ("\n</obs>", '\n<cov-mat dim="3" band="1">1 0 1</cov-mat></obs>', "line 12: .* 5 numbers"),
    ],
)
def test_faulty_xml(read, old, new, message):
    with pytest.raises(cf.InputError, match=message) as caught:
        read(GAMA.replace(old, new))
    assert "net.txt" in str(caught.value)


def test_gama_files_warn_where_others_stop(read):
    with pytest.warns(cf.CofactorWarning, match="line 3: there is no reduction to the ellipsoid"):
        read(GAMA.replace("sigma-apr", 'latitude="50" sigma-apr'))
    with pytest.warns(cf.ExclusionWarning, match="'C', which is not declared"):
        (item,) = read(GAMA.replace('from="B"', 'from="C"')).adjust().excluded
    assert (item.line, item.observation) == (13, 3)


def in_degrees(write, unit):
    head, rows = VILLAGE.split("from,to,direction [gon],distance,dh\n")
    cells = [row.split(",") for row in rows.splitlines()]
    body = "\n".join(",".join([*c[:2], write(0.9 * float(c[2])), *c[3:]]) for c in cells)
    return f"{head}from,to,direction{unit},distance,dh\n{body}"


def dms(form):
    return lambda d: form.format(int(d), int(d * 60) % 60, d * 3600 % 60)


FORMS = {
    "semicolons and decimal commas": VILLAGE.replace(",", ";").replace(".", ","),
    "tabs": VILLAGE.replace(",", "\t"),
    "UTF-16 and CRLF": VILLAGE.replace("\n", "\r\n").encode("utf-16"),
    "capitals": VILLAGE.replace("point,E,N,H,fixed", "Name,Easting,Northing,Height,FIXED"),
    "x and y": "axes,en\n" + VILLAGE.replace("E,N,H", "x,y,z"),
    "degrees": in_degrees(repr, " [deg]"),
    "d-m-s": in_degrees(dms("{}-{:02}-{:09.6f}"), ""),
    "d°m′s″": in_degrees(dms("{}°{:02}′{:09.6f}″"), ""),
    "two files": tuple(VILLAGE.replace("\nfrom,", "\0from,").split("\0")),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_table(read, form):
    contents = FORMS[form] if form == "two files" else [FORMS[form]]
    result, clean = read(*contents).adjust(), read(VILLAGE).adjust()
    np.testing.assert_allclose(result.coordinates, clean.coordinates, atol=1e-8, rtol=0)
    assert result.omega == pytest.approx(clean.omega, rel=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" [gon]", "", "line 16: .* gon or degrees.*--angle-unit"),
        ("E,N,H", "x,y,z", "--axes"),
        ("230.184", "23O.184", "line 17: '23O.184' is not a number"),
        ("103,,,,no", "101,,,,no", r"line 13\) is already declared on line 11"),
        ("103,,,,no", "103,,,,yes", r"line 13\) is fixed in x, but has no x"),
        ("sigma dh,1 mm\n", "", "line 15: the height difference has no sigma"),
        ("8.3197", "8,3197", "line 17: found 6 cells"),
        ("101,church", "101,chruch", "'chruch', which is not declared .is it 'church'"),
    ],
)
def test_faulty_tables(read, old, new, message):
    with pytest.raises(cf.InputError, match=message):
        read(VILLAGE.replace(old, new)).adjust()


@pytest.mark.parametrize("kind", campaigns.KINDS)
def test_a_table_equals_the_arrays(read, kind):
    campaign = campaigns.KINDS[kind](30)
    campaign = campaign._replace(given=campaign.given.round(6))
    result = read("\n".join(",".join(map(str, row)) for row in campaign.rows())).adjust()
    expected = campaign.network().adjust()
    np.testing.assert_allclose(result.coordinates, expected.coordinates, atol=1e-7, rtol=0)
    np.testing.assert_allclose(result.coordinate_std, expected.coordinate_std, rtol=1e-9)


def test_levelling_by_the_kilometre_with_a_weighted_point(read):
    result = read(
        "point,H,sigma\n007,100,2 mm\n7,,\n\nfrom,to,dh,length [km],sigma\n007,7,1.5,4,1 mm/km\n"
    ).adjust()
    assert result.names == ["007", "7"]
    assert result.coordinate_std[:, 2] == pytest.approx([0.002, np.sqrt(8e-6)])
