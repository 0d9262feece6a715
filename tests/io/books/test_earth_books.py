"""A book gives the network that the same calls in Python give."""

import dataclasses

import numpy as np
import pyproj
import pytest

import cofactor as cf

SECOND = np.radians(1 / 3600)
TO_GRID = pyproj.Transformer.from_crs(4258, 25833, always_xy=True)
TO_XYZ = pyproj.Transformer.from_crs(4937, 4936, always_xy=True)
LEVELS = "sigma dh,1 mm\npoint,H,fixed\nA,100,yes\nB,,no\nfrom,to,dh\nA,B,1\n"


def assert_same(network, expected):
    ours, theirs = network._builder.survey(), expected._builder.survey()
    assert ours.points.names == theirs.points.names
    assert (ours.frame.axes, repr(ours.frame.earth)) == (
        theirs.frame.axes,
        repr(theirs.frame.earth),
    )
    pairs = [(getattr(s.points, n) for s in (ours, theirs)) for n in ("coordinates", "fixed")]
    for name in (field.name for field in dataclasses.fields(ours.rows) if field.name != "line"):
        pairs.append((getattr(ours.rows, name), getattr(theirs.rows, name)))
    if theirs.site is not None:
        pairs.append((ours.heights, theirs.heights))
        pairs.append(tuple(s.site.geoid(s.points.coordinates) for s in (ours, theirs)))
    for record in "poses", "parameters":
        np.testing.assert_equal(
            *(getattr(s, record) and getattr(s, record)[:3] for s in (ours, theirs))
        )
    if theirs.parameters is not None:
        pairs += [(ours.parameters.value, theirs.parameters.value)]
        pairs += [(ours.parameters.sigma, theirs.parameters.sigma)]
        np.testing.assert_equal(ours.parameters.of_rows, theirs.parameters.of_rows)
    for one, other in pairs:
        np.testing.assert_allclose(1.0 * one, 1.0 * other, rtol=1e-11, atol=1e-13)


def test_a_local_survey(read):
    book = """refraction,0.2\nreference height,450 m\nangle unit,deg\nsigma,0.001
point,E,N,H,fixed\nA,0,0,440,yes\nB,900,0,,en
from,hi,to,ht,direction,zenith\nA,1.5,B,2,0,89"""
    net = cf.Network(earth=cf.Earth(refraction=0.2, reference_height=450))
    net.add_points(["A", "B"], x=[0, 900], y=0, z=[440, np.nan], fixed=True)
    heights = {"instrument_height": 1.5, "target_height": 2}
    angles = np.radians([0, 89])
    net.add_observations(
        ["direction", "zenith_angle"], "A", "B", angles, sigma=np.radians(0.001), **heights
    )
    network = read(book)
    assert_same(network, net)
    assert network._builder.frame.earth._reference_height == 450
    assert read("curvature,yes\n" + LEVELS)._builder.frame.earth._refraction == 0.13


@pytest.mark.parametrize("axes", ["en", "ne"])
def test_a_map_grid_with_points_and_observations_of_every_kind(read, axes):
    xyz = TO_XYZ.transform(15.02, 52.01, 150.0)
    book = f"""CRS: EPSG:25833\naxes,{axes}\nangle unit,gon\nsigma vector,5 mm\nppm,1
point,E,N,H,fixed\nA,500000,5761000,100,en
point,lat,lon,ell h,sigma\nB,52°00'36" N,E 15.01,141,2 mm
point,X,Y,Z,crs,fixed\nC,{xyz[0]!r},{xyz[1]!r},{xyz[2]!r},geocentric,u
point,undulation,xi,eta\nA,40,3,-2\nB,40.1\nC,40.2
from,to,dx,dy,dz,hi,ht\nA,B,1,2,3,1.5,1.8
from,to,astronomic azimuth,sea level distance,sigma\nA,B,N 10 W,900,0.002
type,point,value,sigma\nastronomic latitude,A,0-30-00 S,1\nlongitude,A,15.5,1"
orthometric height,C,110,0.01"""
    order = slice(None, None, 1 if axes == "en" else -1)

    def xy(east, north):
        return dict(zip("xy", (east, north)[order], strict=True))

    net = cf.Network(axes, earth=cf.Earth("EPSG:25833"))
    net.add_points("A", **xy(500000, 5761000), z=100, fixed="en")
    net.add_points("B", **xy(15.01, 52.01), z=141 - 40.1, crs="geographic")
    net.add_points("C", x=xyz[0], y=xyz[1], z=xyz[2], crs="geocentric", fixed="u")
    net.add_geoid(list("ABC"), [40, 40.1, 40.2], xi=[3 * SECOND, 0, 0], eta=[-2 * SECOND, 0, 0])
    net.add_coordinates("B", **xy(*TO_GRID.transform(15.01, 52.01)), sigma=0.002)
    net.add_observations("ellipsoidal_height", "B", None, 141, sigma=0.002)
    net.add_vectors(
        "A", "B", [1, 2, 3], sigma=0.005, ppm=1, instrument_height=1.5, target_height=1.8
    )
    net.add_observations("astronomic_azimuth", "A", "B", 1.95 * np.pi, sigma=1e-5 * np.pi)
    net.add_observations("sea_level_distance", "A", "B", 900, sigma=0.002, ppm=1)
    angles = np.radians([-0.5, 15.5])
    net.add_observations(["astronomic_latitude", "longitude"], "A", None, angles, sigma=SECOND)
    net.add_observations("orthometric_height", "C", None, 110, sigma=0.01)
    network = read(book)
    assert_same(network, net)
    observed = [n._builder.survey().site.observed for n in (network, net)]
    np.testing.assert_allclose(*observed, rtol=1e-13)
    assert network.angle_unit == "gon"


def test_latitudes_alone_make_a_geographic_network(read):
    book = (
        "ellipsoid,6378137,298.257223563\nheights,ellipsoidal\npoint,latitude,longitude,h,fixed\n"
    )
    book += "A,-33.5,151.25,40,yes\nB\nfrom,to,dx,dy,dz,sigma\nA,B,1,2,3,0.01"
    earth = cf.Earth("geographic", ellipsoid="WGS84", heights="ellipsoidal")
    net = cf.Network(earth=earth)
    net.add_points("A", x=151.25, y=-33.5, z=40, fixed=True)
    net.add_points("B")
    net.add_vectors("A", "B", [1, 2, 3], sigma=0.01)
    assert read(book).adjust().coordinates == pytest.approx(net.adjust().coordinates, rel=1e-14)


def test_extra_unknowns_and_stations_that_are_not_levelled(read):
    book = """sigma target,1 mm\nangle unit,deg\nsigma,0.001
parameter,group,station,setup,value,sigma,fixed
scale,EDM 2,,,3 ppm,5 ppm
constant,EDM 2
centring,,S,a,,2 mm
azimuth offset,,,,-12 arcsec,,yes

from,to,set,target x,target y,target z,levelled\nS,A,a,1,2,3\nS,A,b,2,1,3,yes
from,to,group,distance,azimuth\nA,B,EDM 2,10,\nA,C,,20,30
levelled,no
from,to,direction,zenith\nT,A,10,80"""
    net = cf.Network()
    net.add_points(list("SABCT"))
    net.add_targets(
        "S", "A", [[1, 2, 3], [2, 1, 3]], sigma=0.001, setup=list("ab"), levelled=[False, True]
    )
    net.add_observations("distance", "A", list("BC"), [10, 20], sigma=0.001, group=["EDM 2", None])
    sigma = np.radians(0.001)
    net.add_observations("azimuth", "A", "C", np.radians(30), sigma=sigma)
    angles = np.radians([10, 80])
    net.add_observations(
        ["direction", "zenith_angle"], "T", "A", angles, sigma=sigma, levelled=False
    )
    net.add_parameters("scale", "EDM 2", value=3e-6, sigma=5e-6)
    net.add_parameters("constant", "EDM 2")
    net.add_parameters("centring", station="S", setup="a", sigma=0.002)
    net.add_parameters("azimuth_offset", value=-12 * SECOND, sigma=0)
    assert_same(read(book), net)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("CRS: the site grid", "line 1: the crs 'the site grid' is not known"),
        ("Geoid,GEOID18", "line 1: 'GEOID18' is no file of a geoid"),
        ("heights,ellipsoidal", "line 1: this is not used in the flat frame"),
        (
            "frame,ITRF2014\nframe,itrf 2014\nframe,ETRF2000",
            "line 3: .* ITRF2014 and ETRF2000 are mixed",
        ),
        (
            "epoch,2020.0\npoint,H,fixed,epoch\nC,1,yes,2010.0",
            "line 3: the epochs 2020.0 and 2010.0",
        ),
        ("point,E,N,lat,fixed\nC,1,2,50,yes", "line 1: the column 'lat' has no use here"),
    ],
)
def test_what_leaves_a_book_flat_is_warned_of(read, rows, message):
    with pytest.warns(cf.CofactorWarning, match=message):
        assert read(f"{rows}\n{LEVELS}")._builder.frame.earth is None


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("crs,EPSG:1", "line 1: PROJ does not know"),
        ("crs,EPSG:25833\ncrs,EPSG:25832", "line 2: a book has one 'crs'"),
        ("crs,EPSG:25833\ngeoid,nowhere.gsb", r"line 1: .*nowhere\.gsb"),
        ("crs,EPSG:25833\nscale factor,0.9996", "line 2: a scale factor does not go with a CRS"),
        ("crs,EPSG:25833\npoint,E,N,crs\nC,1,2,EPSG:31467", "line 3: .* another ellipsoid"),
        ("crs,geographic\npoint,E,N\nC,1,2", "line 2: this CRS needs the columns latitude"),
        ("crs,geocentric\npoint,X,Y,Z,fixed\nC,6378137,0,0,xy", "line 3: fixed is 'xy'; .* 'en'"),
        (
            "crs,EPSG:25833\nfrom,to,de,dn,du,sigma\nA,B,1,2,3,1",
            "line 2: .* vectors are geocentric",
        ),
        ("parameter,value\nazimuth offset,3", "line 2: the angle 3 needs a unit"),
        ("parameter,sigma,fixed\nconstant,2 mm,yes", "line 2: the parameter is fixed"),
        ("parameter,value\nscale,0.9996", r"\(line 2\) is 0.9996, but a scale is"),
    ],
)
def test_faults_are_named_with_their_line(read, rows, message):
    with pytest.raises(cf.InputError, match=message):
        read(f"{rows}\n\n{LEVELS}")


def test_a_grid_distance_in_the_flat_frame_is_a_distance_that_is_scaled_already(read):
    head = "scale factor,0.9996\nsigma,0.002\n"
    assert read(f"{head}from,to,grid distance\nA,B,100")._builder.survey().rows.value == [100]
    with pytest.warns(cf.CofactorWarning, match="'grid distance' is not read in the flat frame"):
        rows = read(f"{head}from,to,distance,grid distance\nA,B,100,99.96")._builder.survey().rows
    assert rows.value == pytest.approx([99.96])
