"""Small books of each kind. Point 3 is at N 9820.39, E 6120.88, by a polar computation."""

import re

import numpy as np
import pytest

import cofactor as cf
from cofactor.io.books import vocabulary
from cofactor.network.network import conventions_of
from tests.helpers import ROOT
from tests.io.test_workbook import save_xlsx

SECOND = np.radians(1 / 3600)
SIGMAS = 'sigma direction,3"\nsigma angle,3"\nsigma distance,2 mm\n'
CONTROL = "point,N,E,fixed\n1,10000.000,5000.000,yes\n2,10412.350,5655.120,yes\n"
HEAD = f"{SIGMAS}\n{CONTROL}3,,,no\n\n"  # Its last line is line 9.
SIGHTS = "from,to,direction,distance\n1,2,0-00-00,\n1,3,41-17-28,1135.176\n"
AZIMUTH = np.arctan2(655.12, 412.35) + np.radians(41 + 17 / 60 + 28 / 3600)
POLAR = 1135.176 * np.array([np.sin(AZIMUTH), np.cos(AZIMUTH)])
THREE = np.array([5000, 10000]) + POLAR
LEVELS = "sigma dh,1 mm\npoint,H,fixed\nA,100,yes\n"


def point(network, name="3"):
    result = network.adjust()
    return result.coordinates[result.index(name)]


def three(network):
    return pytest.approx(point(network)[:2], abs=1e-6, rel=0)


def rows_of(network):
    return network._builder.survey().rows


@pytest.mark.parametrize(
    "table",
    [
        "At,From,To,Angle,Dist\n1,2,3,41-17-28,1135.176",
        "Station,BS,FS,HA,HD\n1,2,3,41-17-28,1135.176",
        "Station,BS,FS,Angle right,HD\n1,2,2,10-00-00,\n,,3,51-17-28,1135.176",
        "Station,HI,Target,Hz,HD\n1,1.5\n,,2,0-00-00\n,,3,41-17-28,1135.176",
        "From Point,To Point,Hz_gon,HD_m\n1,2,0,\n1,3,45.8790123457,1135.176",
        "from,to,hz,distance\n,,ddd.mmss,km\n1,2,10.17,\n1,3,51.3428,1.135176",
        'from,to,"Hz\n[dd.mmss]",distance\n1,2,-0.3,\n1,3,40.4728,"1,135.176"',
        "from,to,Hz I,Hz II,HD\n1,2,0-00-02,179-59-58,\n1,3,41-17-30,221-17-26,1135.176",
        "from,to,face,hz,hd\n1,2,1,0-00-02\n,,2,179-59-58\n,3,2,221-17-26\n,3,1,41-17-30,1135.176",
        "from,to,face,hz,hd\n1,2,L,0-00-02\n1,2,R,359-59-58\n1,3,R,41-17-28,1135.176",
        "from,to,hz,hd\n1,2,0-00-02\n1,3,41-17-30,1135.176\n1,3,221-17-26\n1,2,179-59-58",
        "at,from,to,face,angle,hd\n1,2,3,1,41-17-30,1135.176\n1,2,3,2,221-17-26",
        "at,from,to,face,angle,hd\n1,2,3,2,41-17-28,1135.176",
        'from,to,hz,hd,note\n1,2,0°00\',,"stray\n1,3,41°17\'28",1135.176,8"',
        "from,to,hz\n1,2,0-00-00\nfrom,to,hz,hd\n1,3,41-17-28,1135.176\nfrom,to,hz\n1,2,0-00-00",
    ],
)
def test_forms_of_one_polar_point(read, table):
    assert three(read(HEAD + table)) == THREE


@pytest.mark.parametrize(
    ("bearing", "degrees"),
    [("N 10-30-00 E", 10.5), ("S10°30'E", 169.5), ("s 10.5 w", 190.5), ("N10°W", 350), ("N0E", 0)],
)
def test_quadrant_bearings(read, bearing, degrees):
    book = f"sigma azimuth,5 sec\n{HEAD}from,to,bearing [deg]\n1,3,{bearing}"
    assert rows_of(read(book)).value == pytest.approx([np.radians(degrees)])
    turned = rows_of(read(f"angles,counterclockwise\n{book}")).value
    assert np.exp(1j * turned) == pytest.approx([np.exp(-1j * np.radians(degrees))])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("from,to,hz\n1,2,41.1728", "line 11: .*gon, deg or ddd.mmss"),
        ("from,to,hz [dms]\n1,2,41.1728", "line 11: .*its unit is ddd.mmss"),
        ("from,to,hz [ddd.mmss]\n1,2,0\n1,3,41.7", "line 12: '41.7' has more than 59 minutes"),
        ("from,to,bearing\n1,2,N 91-00-00 E", "line 11: .* beyond its quadrant"),
        ("from,to,hd\n,2,774", "line 11: the row has no station"),
        ("from,to,hd\n1,2,774\nfrom,to,hd\n,3,774", "line 13: the row has no station"),
        ("from,to,hd\n1,2,774\n1,3", "line 12: the row has no observation"),
        ("from,to,hd\n1,2,1e999", "line 11: '1e999' is not a number"),
        ("from,to,hd [yd]\n1,2,774", "line 11: 'yd' is not a unit of a length"),
        ("from,to,hd [m]\n,,ft\n1,2,774", "line 11: 'hd' has the units m and ft"),
        ("from,to,target,hd\n1,2,2,774", "line 10: two columns mean 'to': 'to' and 'target'"),
        ("from,to,hd,prism constant\n1,2,774,-30", "line 11: the prism constant is too large"),
        ("from,to,hd,scale factor\n1,2,774,500", "line 11: the scale factor is not near 1"),
        ('from,to,hd,note\n1,2,774,"a\nb"\n1,3,x', "line 13: 'x' is not a number"),
        (
            "length unit,m\nlength unit,ft\nfrom,to,hd\n1,2,7",
            "line 11: the length unit is m already",
        ),
        ("from,to,hd [ft],dh [m]\n1,2,774,1", "line 5: 'N' and 'E' could be in metres or in feet"),
        ("point,BS,FS\n1,1.2,0.3", "line 11: no backsight stands above"),
        ("point,BS,FS\n1,1.2,\n3,1.1,0.3", "line 12: no foresight follows"),
        ("point,BS,FS\n1,1.2,\n,1.1,0.3\n2,,1", "line 12: .* a turning point needs one"),
        ("from,to,BS,FS\n1,3,1.2,0.3\n,2,1.1,0.4", "line 12: the backsight has no point"),
    ],
)
def test_faults_are_named_with_their_line(read, table, message):
    with pytest.raises(cf.InputError, match=f"book.csv, {message}"):
        read(HEAD + table)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("temperature,20", "'temperature 20' is not used; the settings are: .*scale factor"),
        ("Pressure = 990 hPa", "'Pressure = 990 hPa' is not used"),
        ("scale factor,1:500", "'1:500' is no value of 'scale factor'"),
        ("prism constant,-30", "'-30' is no value of 'prism constant', such as -30 mm"),
        ("units,furlongs", "'furlongs' is no value of 'length unit'"),
        ("All distances are in feet", "this title speaks of feet"),
    ],
)
def test_a_setting_that_is_not_used_is_warned_of(read, row, message):
    with pytest.warns(cf.CofactorWarning, match=f"line 1: {message}"):
        assert three(read(f"{row}\n{HEAD}{SIGHTS}")) == THREE


def test_titles_describe_the_network(read):
    network = read(f"Angles and distances at Mill Farm\nDate:,2024-05-06\n{HEAD}{SIGHTS}")
    assert network.description == "Angles and distances at Mill Farm\nDate: 2024-05-06"


@pytest.mark.parametrize(
    "row",
    ["centring = 5 mm", "Centering error: 5 mm", "centring [mm],5", "centring,5,mm,# tribrach"],
)
def test_spellings_of_a_setting(read, row):
    assert rows_of(read(f"{row}\n{HEAD}{SIGHTS}")).centring == pytest.approx(0.005)


def test_a_setting_holds_from_its_line_on(read):
    table = "from,to,hd,sigma\n1,2,7,\nsigma distance,4 mm + 1 ppm\n1,3,8,\n2,3,9,0.007\n"
    rows = rows_of(read(HEAD + table))
    assert (rows.sigma.tolist(), rows.ppm.tolist()) == ([0.002, 0.004, 0.007], [0, 1, 0])


def test_settings_in_a_file_of_their_own_hold_wherever_it_is_listed(read):
    assert three(read(CONTROL + "3,,,no", SIGHTS, SIGMAS)) == THREE


def test_titles_between_tables(read):
    book = f"{SIGMAS}{CONTROL}\n3\n\nObservations\nof Monday\n{SIGHTS}\nTuesday\n{SIGHTS}"
    network = read(book)
    assert (three(network), len(rows_of(network))) == (THREE, 6)


def test_a_book_between_blanks(read):
    text = f"length unit us ft\nscale factor 1.0\n{HEAD}{SIGHTS}".replace(",,,no", "")
    text = text.replace(",", "  ")
    assert three(read(text)) == THREE * 1200 / 3937


def test_prism_constant_and_scale_factor(read):
    network = read(f"scale factor,-400 ppm\nprism constant,-30 mm\n{HEAD}{SIGHTS}")
    assert three(network) == [5000, 10000] + POLAR * (1135.146 * 0.9996 / 1135.176)


def test_feet(read):
    in_feet = (HEAD + SIGHTS).replace("N,E", "N [ft],E [ft]").replace("distance\n", "HD [ft]\n")
    network = read(in_feet)
    assert three(network) == THREE * 0.3048
    assert (network.length_unit, rows_of(network).sigma.max()) == ("ft", 0.002)
    assert three(read(f"units,US survey feet\n{in_feet}")) == THREE * 1200 / 3937
    with pytest.warns(cf.CofactorWarning, match="line 5: 'N' and 'E' could be in metres"):
        assert three(read(HEAD + SIGHTS.replace("distance", "HD [ft]"))) == THREE * 0.3048


def test_the_files_own_names_and_order_of_axes(read):
    conventions = conventions_of(read(HEAD.replace("N,E", "Grid Northing,Grid Easting") + SIGHTS))
    assert conventions.axis_names == ("Grid Easting", "Grid Northing", "z")
    assert conventions.axis_order == (1, 0, 2)
    assert conventions.settings[0] == ("sigma direction", '3"')


def test_packed_angles_that_are_called_degrees_are_warned_of(read, rng):
    packed = [f"1,2,{d}.{m:02}{s:02}" for d, m, s in rng.integers(1, 60, (15, 3))]
    with pytest.warns(cf.CofactorWarning, match="line 11: .* look like DDD.MMSS"):
        read(HEAD + "from,to,azimuth [deg],sigma\n" + ",1\n".join([*packed, ""]))


SLOPE = f'sigma zenith,3"\n{SIGMAS}point,E,N,H,fixed\nS,0,0,10,yes\nA,0,50,10,yes\nP,,,,no\n'
P = pytest.approx([50 * np.sqrt(3), 0, 60], abs=1e-6)  # 100 m away, to the east and 30° up


@pytest.mark.parametrize(
    "table",
    [
        "from,to,Hz [deg],V [deg],SD\nS,A,0,90,50\nS,P,270,300,100",
        "from,to,Hz [deg],Elevation angle [deg],SD\nS,A,0,0,50\nS,P,270,150,100",
        "type,from,to,value,unit\nhz,S,A,0,deg\nhz,S,P,300,gon\nsd,S,P,100\nzenith,S,P,300,deg",
    ],
)
def test_a_single_shot_in_face_two(read, table):
    assert point(read(SLOPE + table), "P") == P


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("from,to,Hz,VA,SD\nS,A,0,0,50\nS,P,90,30,100", "count up from the horizon"),
        ("from,to,Hz,V,SD,HD\nS,A,0,90,50,50\nS,P,90,60,100,86.6", "HD follows from the slope"),
        (
            "from,to,face,Hz,V,SD\nS,A,1,0,90,50\nS,P,1,270,300,100",
            "line 12: the zenith angle is not",
        ),
        (
            "from,hi,to,ht,Hz,V,SD\nS,2,A,2,0,90,50\nS,,P,2,90,60,100",
            "line 12: .* from the row above",
        ),
        ("from,bs,to,Hz,V,SD\nS,A,A,0,90,50\nS,A,P,90,60,100", "the backsight is not used"),
        ("from,to,Hz,V,SD,SD\nS,A,0,90,50,1\nS,P,90,60,100,1", "the column 'SD' has no meaning"),
    ],
)
def test_what_had_to_be_assumed_is_warned_of(read, table, message):
    with pytest.warns(cf.CofactorWarning, match=message):
        assert point(read(f"angle unit,deg\n{SLOPE}{table}"), "P") == P


def test_sd_beside_levelling_is_no_slope_distance(read):
    with pytest.warns(cf.CofactorWarning, match="'sd' has no meaning"):
        assert point(read(f"{LEVELS}B,,no\nfrom,to,dh,sd\nA,B,1.5,0.002"), "B")[2] == 101.5


def test_a_target_begun_after_the_telescope_was_turned_is_doubtful(read):
    table = "from,to,hz,hd\n1,2,0-00-02\n1,2,179-59-58\n1,3,41-17-30,1135.176\n1,3,221-17-26"
    with pytest.warns(cf.CofactorWarning, match="line 13: .* off by half a turn"):
        assert three(read(HEAD + table)) == THREE


@pytest.mark.parametrize(
    "rows",
    [
        "2,0-00-02,|3,41-17-30,90-00-00|3,221-17-26,270-00-00|2,179-59-58,",
        "2,0-00-02,|2,179-59-58,|3,41-17-30,90-00-00|3,221-17-26,270-00-00",
        "2,0-00-02,90-00-00|3,41-17-30,90-00-00|3,221-17-26,|2,179-59-58,270-00-00",
        "2,0-00-02,|3,41-17-30,|3,221-17-26,270-00-00|2,179-59-58,270-00-00|2,0-00-00,90-00-00",
    ],
)
def test_a_reading_without_a_zenith_angle_gets_its_face_by_the_half_turn(read, rows):
    table = "\n".join(["from,to,hz,v", *(f"1,{row}" for row in rows.split("|"))])
    found = rows_of(read('sigma zenith,5"\n' + HEAD + table))
    directions = found[found.set >= 0]
    expected = np.where(directions.target == directions.target[0], 0, 41.291)
    assert (np.degrees(directions.value) - expected + 180) % 360 == pytest.approx(180, abs=0.002)
    assert not directions.set.any()


@pytest.mark.parametrize(
    "rows",
    [
        "3,41-17-30,90-00-00|3,221-17-26,270-00-00|2,179-59-58,",
        "2,179-59-58,|3,221-17-26,270-00-00",
    ],
)
def test_a_reading_whose_face_nothing_tells_is_doubtful(read, rows):
    table = "\n".join(["from,to,hz,v", *(f"1,{row}" for row in rows.split("|"))])
    with pytest.warns(cf.CofactorWarning, match="taken as face one"):
        read('sigma zenith,5"\n' + HEAD + table)


def test_a_station_that_is_set_up_again_gets_a_new_set(read):
    table = (
        "from,to,hz,hd\n1,2,0-00-00\n1,3,41-17-28\n2,1,0-00-00\n1,3,0-00-00,1135.176\n1,2,318-42-32"
    )
    with pytest.warns(cf.CofactorWarning, match="line 14: the circle seems to have been set anew"):
        assert rows_of(read(HEAD + table)).set.tolist() == [0, 0, 1, -1, 2, 2]


def test_a_blunder_begins_no_round(read):
    table = "from,to,hz\n1,2,0-00-00\n1,3,41-17-28\n1,2,10-00-00\n1,3,41-17-28"
    assert rows_of(read(HEAD + table)).set.tolist() == [0, 0, 0, 0]


def test_a_set_for_each_face_stays_as_it_was_read(read):
    table = "from,to,set,face,hz [deg]\n1,2,a,1,0\n1,3,a,1,41\n1,2,b,2,180\n1,3,b,2,221"
    assert np.degrees(rows_of(read(HEAD + table)).value) == pytest.approx([0, 41, 180, 221])


def test_axis_errors_have_their_stated_precision_and_withstand_a_blunder(read, rng):
    """Monte Carlo: (estimate − truth) / std has a mean square of at most 1."""
    misses = []
    for _ in range(60):
        direction, zenith = rng.uniform(0, 180, 12), rng.uniform(50, 130, 12)
        c = 20 / 3600 / np.sin(np.radians(zenith))
        one = np.c_[direction + c, zenith + 7 / 3600]
        two = np.c_[direction + 180 - c, 360 - zenith + 7 / 3600]
        read_as = rng.normal(np.r_[one, two], 3 / 3600)
        read_as[0] += 0.1
        rows = [f"S,T{k % 12},{hz:.9f},{v:.9f}" for k, (hz, v) in enumerate(read_as)]
        book = "\n".join(['angle unit,deg\nsigma,3"\nfrom,to,hz,v', *rows])
        errors = [e for e in conventions_of(read(book)).axis_errors if e.station is None]
        assert [(e.kind, e.targets) for e in errors] == [("collimation", 11), ("index", 11)]
        misses += [(e.value - t * SECOND) / e.std for e, t in zip(errors, (20, 7), strict=True)]
    assert 0.6 < np.mean(np.square(misses)) < 1.25


@pytest.mark.parametrize("name", [*"EHNUXYZP", "sx", "datum", "units", "station"])
def test_a_point_may_have_the_name_of_a_column(read, name):
    network = read(f"{LEVELS}{name},,no\nF,,no\nfrom,to,dh\nA,{name},1\n{name},F,0.5")
    assert point(network, "F")[2] == pytest.approx(101.5)


@pytest.mark.parametrize(
    "table",
    [
        "Point,BS,IS,FS,Remarks\nA,1.5,,,BM\nB,,1.0,\nC,2.0,,0.25\nD,,,3.0\nSum,3.5,,3.25",
        "Sta,BS,IS,FS\nA,1.5\nB,,1.0\nC,,,0.25\n,2.0\nD,,,3.0",
        "from,to,backsight,foresight\nA,B,1.5,1.0\n,C,,0.25\nC,D,2.0,3.0",
        "from,to,backsight,foresight\nA,B,1.5,1.0\nA,C,1.5,0.25\nC,D,2.0,3.0",
    ],
)
def test_a_level_book_with_an_intermediate_sight(read, table):
    result = read(LEVELS + table, new_points=True).adjust(apriori=True)
    assert result.coordinates[:, 2] == pytest.approx([100, 100.5, 101.25, 100.25])
    # B less C is the difference of two readings, as a levelled leg is.
    b, c = (result.columns[result.index(name), 2] for name in "BC")
    contrast = np.zeros(3)
    contrast[[b, c]] = 1, -1
    assert contrast @ np.asarray(result.cofactor) @ contrast == pytest.approx(1e-6)


def test_the_height_of_collimation_is_no_instrument_height(read):
    with pytest.warns(cf.CofactorWarning, match="'HI' has no meaning"):
        network = read(f"{LEVELS}B,,no\nStation,BS,HI,FS\nA,1.5,101.5\nB,,,1.0")
    assert point(network, "B")[2] == pytest.approx(100.5)


PNEZD = "1,10000.000,5000.000,100.000,IRON ROD\n2,10412.350,5655.120,104.350,CAP, BRASS\n"


def test_a_control_list(read):
    book = SIGMAS + SIGHTS
    assert three(read(book, control="P,N,E,Z,D\n" + PNEZD.replace(", ", " "))) == THREE
    assert point(read(book, control=PNEZD, axes="ne"))[1::-1] == pytest.approx(THREE)
    with pytest.warns(cf.CofactorWarning, match="line 1: .* point, northing, easting"):
        assert three(read(book, control=PNEZD)) == THREE
    with pytest.raises(cf.InputError, match=r"book\.csv: .* --control-points"):
        read(PNEZD, book)
    benchmarks = read("sigma dh,1 mm\nfrom,to,dh\nA,B,1", control="A 100.5 wall bolt")
    assert point(benchmarks, "B")[2] == pytest.approx(101.5)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("bm1", "BM1"),
        ("BM 1", "BM1"),
        ("BM01", "BM1"),
        ("1O2", "102"),
        ("120", "102"),
        ("1002", "102"),
        ("chruch", "church"),
        ("curch", "church"),
        ("churck", "church"),
        ("BM2", None),
        ("103", None),
        ("TP1", None),
        ("mast", None),
    ],
)
def test_likely_typing_errors_among_new_points(read, recwarn, typed, meant):
    sights = f"new points,yes\nfrom,to,dh\nA,102,1\n102,BM1,1\nA,{typed},1"
    read(f"{LEVELS}BM1,102,yes\nchurch,99,yes\n{sights}")
    expected = f"line 10: {typed!r} is taken as a new point, but may be a slip for {meant!r}"
    assert [str(w.message).endswith(expected) for w in recwarn] == [True] * bool(meant)


def test_a_sheet_of_notes_is_passed_over_with_a_warning(tmp_path):
    rows = [line.split(",") for line in (HEAD + SIGHTS).splitlines()]
    path = save_xlsx(tmp_path / "book.xlsx", notes=[["Rain all day"]], survey=rows)
    with pytest.warns(cf.CofactorWarning, match=r"book.xlsx\[notes\] has no header"):
        assert three(cf.read_network(path)) == THREE
    rows[-1][-1] = "#REF!"
    with pytest.raises(
        cf.InputError, match=r"book.xlsx\[survey\], line 12: '#N/A' is not a number"
    ):
        cf.read_network(save_xlsx(path, settings=[["ppm", 2]], survey=rows))


MANUAL = (ROOT / "docs/field-books.md").read_text("utf-8")


def test_the_manual_lists_every_name_of_a_column():
    names = {*vocabulary._OBSERVATION_NAMES.usual, *vocabulary._POINT_NAMES.usual}
    assert [name for name in names if not re.search(rf"[` ]{name}(`|,| \||\s\[)", MANUAL)] == []


def test_the_manuals_books(read):
    sights, levels, curved, parameters = re.findall(r"(?s)```text\n(.*?)```", MANUAL)
    assert point(read(sights))[:2] * 3937 / 1200 == pytest.approx(THREE, abs=0.03)
    assert point(read(levels), "TP1")[2] == pytest.approx(100.8495)
    # B lies 1 km east of A in its horizon, so it is higher by s² / 2R.
    assert point(read(curved), "B")[2] == pytest.approx(100 - 0.01 + 0.0782, abs=0.005)
    assert len(read(f"{parameters}\n{levels}")._builder._parameters) == 4
