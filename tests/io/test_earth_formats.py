"""DynAdjust's and gama-g3's files, on one simulated network that is written here in each form."""

import random
import re
import warnings

import numpy as np
import pytest

import cofactor as cf
from bench_data.national import geocentric, horizons

SECOND = np.pi / 648_000
NAMES = ["PM 1", "Šumava", "C"]
PLACES = np.array([[145.0, -0.5, 100.0], [145.01, -0.495, 180.0], [145.002, -0.49, 130.0]])
UNDULATION = 4.0
XYZ = geocentric(PLACES + np.array([0, 0, UNDULATION]))
PAIRS = [(0, 1), (0, 2), (1, 2), (1, 0)]
TRIANGLE = 4e-6, 1e-6, 5e-6, -1e-6, 2e-6, 6e-6


def sight(a, b):
    """The azimuth and the zenith angle in degrees, and the length, with tripods of 1.5 m."""
    axes = horizons(PLACES)
    e, n, u = axes[a] @ (XYZ[b] - XYZ[a] + 1.5 * (axes[b, 2] - axes[a, 2]))
    angles = np.degrees([np.arctan2(e, n), np.arctan2(np.hypot(e, n), u)]) % 360
    return *angles, np.linalg.norm([e, n, u])


def parts(degrees):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 5), 60)
    return (
        f"{'-' * bool(degrees < 0)}{minutes // 60:.0f}",
        f"{minutes % 60:02.0f}",
        f"{seconds:08.5f}",
    )


def packed(degrees):
    d, m, s = parts(degrees)
    return f"{d}.{m}{s.replace('.', '')}"


def dna(in_bytes=True):
    def pad(name):
        return name + " " * (20 - (len(name.encode()) if in_bytes else len(name)))

    def angle(degrees):
        d, m, s = parts(degrees)
        return f"{'':14}{d:>4}{m}{s}{1.0:9.3f}"

    stations = ["!#=DNA 3.01 STN    01.01.2020       GDA2020    01.01.2020         3", "* note"]
    for name, (lon, lat, H), role in zip(NAMES, PLACES, ["CCC", "FFF", "FFC"], strict=True):
        off = 1e-4 * (role != "CCC")
        stations += [f"{pad(name)}{role} LLH{packed(lat + off):>20}{packed(lon):>20}{H:20.4f}"]
    lines = ["!#=DNA 3.01 MSR    01.01.2020       GDA2020    01.01.2020         9"]
    lines += [f"D {pad(NAMES[0])}{pad(NAMES[1])}{pad('1')}{angle(sight(0, 1)[0] - 10)}"]
    lines += [f"D {'':40}{pad(NAMES[2])}{angle(sight(0, 2)[0] - 10)}"]
    for a, b in PAIRS:
        ends = f"{pad(NAMES[a])}{pad(NAMES[b])}{'':20}"
        lines += [f"S {ends}{sight(a, b)[2]:14.4f}{'':14}{0.002:9.4f}  1.500  1.500"]
        lines += [f"Z {ends}{angle(90 - sight(a, b)[1])}  1.500  1.500"]
    lines += [f"L*{ends}{999:14.4f}{'':14}{0.002:9.4f}"]
    frame = f"{'GDA2020':>20}{'01.01.2020':>20}"
    lines += [f"G {pad(NAMES[0])}{pad(NAMES[2])}{'':20}{'      1.00' * 4}{frame}"]
    for value, row in zip(XYZ[2] - XYZ[0], np.split(np.array(TRIANGLE), [1, 3]), strict=True):
        lines += [f"{'':62}{value:20.4f}" + "".join(f"{c:20.13e}" for c in row)]
    return {"a.stn": "\n".join(stations) + "\n", "a.msr": "\n".join(lines) + "\n"}


def tags(**texts):
    return "".join(
        f"<{tag.replace('_', '-')}>{text}</{tag.replace('_', '-')}>" for tag, text in texts.items()
    )


def dynaml():
    items = []
    for name, (lon, lat, H), role in zip(NAMES, PLACES, ["CCC", "FFF", "FFC"], strict=True):
        place = tags(Name=name, XAxis=packed(lat), YAxis=packed(lon), Height=H)
        items += [
            tags(DnaStation=tags(Name=name, Constraints=role, Type="LLH", StationCoord=place))
        ]
    second = tags(Ignore="", Target=NAMES[2], Value=packed(sight(0, 2)[0]), StdDev=1)
    first = tags(First=NAMES[0], Second=NAMES[1], Value=packed(sight(0, 1)[0]), StdDev=1)
    measured = [tags(Type="D", Total=1, Directions=second) + first]
    for a, b in PAIRS:
        common = tags(First=NAMES[a], Second=NAMES[b], InstHeight=1.5, TargHeight=1.5)
        measured += [tags(Type="S", Value=sight(a, b)[2], StdDev=0.002) + common]
        measured += [tags(Type="V", Value=packed(sight(a, b)[1]), StdDev=1) + common]
    sigmas = dict(
        zip([f"Sigma{k}" for k in ("XX", "XY", "YY", "XZ", "YZ", "ZZ")], TRIANGLE, strict=True)
    )
    vector = tags(**dict(zip("XYZ", XYZ[2] - XYZ[0], strict=True)), **sigmas)
    measured += [tags(Type="G", First=NAMES[0], Second=NAMES[2], GPSBaseline=vector)]
    items += [tags(DnaMeasurement=each) for each in measured]
    return {"a.xml": "\n".join(['<DnaXmlFormat type="Combined File">', *items, "</DnaXmlFormat>"])}


def g3():
    items = [tags(constants=tags(ellipsoid=tags(a=6378137, inv_f=298.257222101)))]
    items += ["<free><n/><e/><u/></free>"]
    for name, (lon, lat, H), held in zip(NAMES, PLACES, ["<n/><e/><u/>", "", "<u/>"], strict=True):
        place = {"b": "-".join(parts(lat)), "l": "-".join(parts(lon)), "h": H + UNDULATION}
        items += [
            tags(point=tags(id=name, **(place if held else {}), geoid=UNDULATION, fixed=held))
        ]
    turn = (sight(0, 2)[0] - sight(0, 1)[0]) % 360
    ends = tags(**{"from": NAMES[0]}, left=NAMES[1], right=NAMES[2])
    items += [tags(obs=tags(angle=ends + tags(val="-".join(parts(turn)), variance=2)))]
    for a, b in PAIRS:
        ends = tags(**{"from": NAMES[a]}, to=NAMES[b], from_dh=1.5, to_dh=1.5)
        distance = ends + tags(val=sight(a, b)[2], stdev=2)
        zenith = ends + tags(val=sight(a, b)[1] / 0.9, stdev=1 / 0.324)
        items += [tags(obs=tags(distance=distance, zenith=zenith))]
    vector = tags(
        **dict(zip(("from", "to", "dx", "dy", "dz"), [*NAMES[::2], *XYZ[2] - XYZ[0]], strict=True))
    )
    band = "".join(tags(flt=1e6 * TRIANGLE[k]) for k in (0, 1, 3, 2, 4, 5))
    items += [tags(obs=tags(vector=vector, cov_mat=tags(dim=3, band=2) + band))]
    return {
        "a.xml": "\n".join(["<gnu-gama-data><g3-model>", *items, "</g3-model></gnu-gama-data>"])
    }


GEO = "# geoid\n" + "".join(f"{name:40}{UNDULATION:10.3f}{0:19.3f}{0:10.3f}\n" for name in NAMES)
FORMS = {"DNA": dna(), "DNA by letters": dna(in_bytes=False), "DynaML": dynaml(), "g3": g3()}


def read(folder, files, geo=GEO, **options):
    for name, text in {**files, "a.geo": geo}.items():
        (folder / name).write_bytes(text.encode())
    geoid = None if "g3-model" in files.get("a.xml", "") else folder / "a.geo"
    return cf.read_network(*(folder / name for name in files), geoid=geoid, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_each_form_gives_the_truth_and_the_same_precision(tmp_path, form, line_end):
    files = {name: text.replace("\n", line_end) for name, text in reversed(FORMS[form].items())}
    result = read(tmp_path, files).adjust(apriori=True)
    rows = result.index(NAMES)
    np.testing.assert_allclose(result.coordinates_in("geocentric")[rows], XYZ, atol=2e-4, rtol=0)
    np.testing.assert_allclose(
        result.coordinates_in("geographic")[rows, 2], PLACES[:, 2], atol=2e-4
    )
    assert result.dof == 7
    plain = read(tmp_path, dna()).adjust(apriori=True)
    np.testing.assert_allclose(result.coordinate_std[rows], plain.coordinate_std, rtol=1e-5)


@pytest.mark.parametrize("form", ["DNA", "g3"])
def test_the_results_come_in_the_crs_that_is_asked_for(tmp_path, form):
    import pyproj

    result = read(tmp_path, FORMS[form], crs="+proj=utm +zone=55 +south +ellps=GRS80").adjust()
    expected = pyproj.Proj("EPSG:7855")(*PLACES.T[:2])
    np.testing.assert_allclose(result.coordinates[:, :2].T, expected, atol=2e-4, rtol=0)
    with pytest.raises(cf.InputError, match="another ellipsoid"):
        read(tmp_path, FORMS[form], crs="EPSG:23031")


def changed(form, name, old, new):
    assert re.search(old, FORMS[form][name])
    return FORMS[form] | {name: re.sub(old, new, FORMS[form][name], count=1)}


@pytest.mark.parametrize(
    ("form", "name", "old", "new", "message"),
    [
        ("DNA", "a.stn", "FFF", "FXF", r"a\.stn, line 4: the constraints must be"),
        ("DNA", "a.stn", "-0.3000", "-0.6000", r"a\.stn, line 3: .* more than 59 minutes"),
        ("DNA", "a.stn", "3.01", "1.00", "line 1: only stations and measurements of DNA 3"),
        ("DNA", "a.stn", "\nC   ", "\nPM 1", r"'PM 1' \(line 5 of .*a\.stn\) is already declared"),
        ("DNA", "a.msr", "\nS ", "\nW ", r"a\.msr, line 4: 'W' is no type"),
        ("DNA", "a.msr", "\nD +C.*", "", "line 3: the measurement before has fewer lines"),
        ("DNA", "a.msr", ".*\n$", "", "the file ends inside a measurement"),
        ("DNA", "a.msr", "0.0020", "0.0000", r"\(line 4 of .*a\.msr\) has a standard deviation"),
        (
            "DNA",
            "a.msr",
            "1.0000000000000e-06",
            "9.0000000000000e-06",
            "line 13 .* not positive def",
        ),
        ("DynaML", "a.xml", "<Total>1", "<Total>2", "line 5: <Total> is 2, but there are 1"),
        (
            "DynaML",
            "a.xml",
            "<StdDev>0.002</StdDev>",
            "",
            "line 6: <DnaMeasurement> needs <StdDev>",
        ),
        ("DynaML", "a.xml", "<Height>100.0", "<Height>1OO", "line 2: .*'1OO' is not a number"),
        (
            "g3",
            "a.xml",
            "<stdev>2</stdev>",
            "",
            "line 8: there are 2 observations, but variances for 1",
        ),
        ("g3", "a.xml", "<band>2", "<band>1", "line 12: <dim> and <band> ask for 5 numbers"),
        ("g3", "a.xml", "<geoid>4.0", "<geoid>4000", r"\(line 4\) has an undulation"),
    ],
)
def test_a_fault_gets_its_file_and_line(tmp_path, form, name, old, new, message):
    with pytest.raises(cf.InputError, match=message):
        read(tmp_path, changed(form, name, old, new))


def test_faults_of_the_geoid_and_of_the_choice_of_files(tmp_path):
    with pytest.raises(cf.InputError, match=r"a\.geo, line 5: a line must have a station"):
        read(tmp_path, dna(), geo=GEO + "D 4.0\n")
    with pytest.warns(cf.CofactorWarning, match="not given at 'C'"), pytest.raises(cf.InputError):
        read(tmp_path, dna(), geo=GEO.replace("\nC ", "\nD ")).adjust()
    with pytest.raises(cf.InputError, match="there are no stations"):
        cf.read_network(tmp_path / "a.msr")
    with pytest.raises(cf.InputError, match="give a geoid with --geoid"):
        cf.read_network(tmp_path / "a.stn", tmp_path / "a.msr", tmp_path / "a.geo")


def test_mixed_frames_and_a_squared_scalar_are_warned_of(tmp_path):
    with pytest.warns(
        cf.CofactorWarning, match=r"GDA2020 \(line 1 .* ITRF2014 at 01.01.2020 \(line 13"
    ):
        read(tmp_path, changed("DNA", "a.msr", r" GDA2020(?= {10})", "ITRF2014"))
    plain = read(tmp_path, dna()).adjust().observations.sigma[-3:]
    scaled = changed("DNA", "a.msr", "(      1.00){4}", "      3.00" + "      4.00" * 3)
    with pytest.warns(cf.CofactorWarning, match="line 13 .* multiplied by V²"):
        np.testing.assert_allclose(
            read(tmp_path, scaled).adjust().observations.sigma[-3:], 6 * plain
        )


def test_a_station_that_is_fixed_in_one_geocentric_axis_and_an_unused_one(tmp_path):
    given = XYZ[1] + [0.5, 0.003, 0.5]
    line = f"{NAMES[1]:19}FCF XYZ" + "".join(f"{value:20.4f}" for value in given)
    files = changed("DNA", "a.stn", "Šumava.*", f"{line}\n{line.replace('Šumava', 'spare  ')}")
    with pytest.warns(cf.CofactorWarning, match="no measurement uses the stations 'spare'"):
        result = read(tmp_path, files).adjust()
    assert (result.dof, result.names) == (8, NAMES)
    assert result.coordinates_in("geocentric")[1, 1] == pytest.approx(given[1], abs=1e-4)


@pytest.mark.parametrize("form", ["DNA", "DynaML", "g3"])
def test_damaged_files_give_only_our_errors(tmp_path, form):
    rng = random.Random(1)
    insertions = ["", " ", "\n", "9", "-", "e300", "1e999", "*", "nan", "X", "Y", "é", "."]
    refused = 0
    for _ in range(250):
        name = rng.choice(list(FORMS[form]))
        text = FORMS[form][name]
        spots = [m.end() for m in re.finditer(r"[\d\n]", text)]
        at = rng.choice(spots)
        damaged = text[:at] + rng.choice(insertions) + text[at + rng.choice([0, 0, 1, 5, 200]) :]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cf.CofactorWarning)
            try:
                read(tmp_path, FORMS[form] | {name: damaged}).adjust()
            except cf.CofactorError:
                refused += 1
    assert 50 < refused < 250
