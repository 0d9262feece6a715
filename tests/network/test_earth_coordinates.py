"""Coordinate systems, geoids, local surveys, and the flat frame's warning."""

import struct
import warnings

import numpy as np
import pyproj
import pytest

import cofactor as cf
from bench_data.national import geocentric, horizons, national
from cofactor.network.earth.crs import Stereographic
from cofactor.network.earth.ellipsoid import GRS80

SECOND = np.pi / 648_000
R = 6_371_008.8


def test_geodetic_coordinates_and_the_stereographic_map_are_inverted_everywhere(rng):
    heights = rng.choice([-5e3, 0, 9e3, 2e7], 500)
    degrees = np.c_[rng.uniform(-180, 180, 500), rng.uniform(-90, 90, 500), heights]
    degrees[:3, 1] = 90, -90, 0
    xyz = np.transpose(
        pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80").transform(*degrees.T)
    )
    geodetic = GRS80.geodetic(xyz)
    np.testing.assert_allclose(GRS80.geocentric(geodetic), xyz, atol=2e-8, rtol=0)
    np.testing.assert_allclose(geodetic[:, 2], heights, atol=2e-8, rtol=0)
    plane = Stereographic(GRS80, np.radians([10.0, 50.0]))
    near = geodetic[(horizons(degrees)[:, 2] @ plane.axes[2] > -0.5) & (heights < 1e4)]
    back = plane.geodetic(plane.coordinates(near))
    np.testing.assert_allclose(GRS80.geocentric(back), GRS80.geocentric(near), atol=1e-7, rtol=0)


# A place in each.
GRIDS = {
    "EPSG:25833": (13.0, 52.0),
    "EPSG:31467": (9.5, 50.0),  # northing first, on Bessel's ellipsoid
    "EPSG:2263": (-73.9, 40.7),  # US survey feet
    "EPSG:27572": (3.0, 47.0),  # grads, from Paris
    "EPSG:5513": (15.0, 50.0),  # southing and westing
    "EPSG:2053": (29.3, -26.0),  # westing and southing
    "EPSG:3031": (100.0, -85.0),
    "EPSG:3035": (20.0, 60.0),  # equal area
}


@pytest.mark.parametrize("crs", GRIDS)
def test_any_projected_crs_goes_in_and_out_in_metres(crs):
    definition = pyproj.CRS(crs)
    figure = definition.get_geod()
    greenwich = pyproj.CRS(f"+proj=longlat +a={figure.a} +b={figure.b}")
    to_grid = pyproj.Transformer.from_crs(greenwich, definition, always_xy=True)
    azimuths = np.array([0.0, 70.0, 200.0])
    lon, lat, _ = figure.fwd(*np.tile(GRIDS[crs], (3, 1)).T, azimuths, [0.0, 900.0, 1500.0])
    x, y = np.array(to_grid.transform(lon, lat)) * definition.axis_info[0].unit_conversion_factor

    net = cf.Network(earth=cf.Earth(crs))
    net.add_points("A", x=x[0], y=y[0], z=0, fixed="en")
    net.add_points(["B", "C"])
    net.add_observations("ellipsoid_distance", "A", ["B", "C"], [900, 1500], sigma=0.001)
    net.add_observations("geodetic_azimuth", "A", "B", np.radians(70), sigma=1e-6)
    east, north = {"EPSG:5513": (-y, -x), "EPSG:2053": (-x, -y)}.get(crs, (x, y))
    bearing = np.arctan2(east[2] - east[0], north[2] - north[0])
    net.add_observations("azimuth", "A", "C", bearing, sigma=1e-6)
    result = net.adjust()
    np.testing.assert_allclose(result.coordinates[:, :2].T, [x, y], atol=1e-4, rtol=0)
    np.testing.assert_allclose(
        result.coordinates_in("geographic")[:, :2].T, [lon, lat], atol=1e-8, rtol=0
    )
    assert result.observations.kind[-1] == "grid_azimuth"
    assert np.isnan(result.coordinates[:, 2]).all()


@pytest.mark.parametrize("axes", ["en", "ne"])
def test_points_are_fixed_and_weighted_along_the_true_east_and_north(axes):
    """Far from the central meridian, where the grid is turned by 4°."""
    grid = pyproj.Proj("EPSG:25833")
    order = slice(None, None, 1 if axes == "en" else -1)
    true = np.array([[19.0, 69.0, 10.0], [19.01, 69.01, 20.0], [19.02, 69.0, 30.0]])
    given = true + np.array([[0, 0, 0], [0.002, 0, 0], [0, 0, 0]])
    x, y = grid(*given.T[:2])[order]
    net = cf.Network(axes, earth=cf.Earth("EPSG:25833", heights="ellipsoidal"))
    net.add_points(list("ABC"), x=x, y=y, z=given[:, 2], fixed=["", "nu", ""])
    net.add_coordinates("A", x=x[0], y=y[0], z=10, sigma=[[*[0.01, 0.03][order], 0.05]])
    vectors = np.diff(geocentric(true), axis=0)
    net.add_vectors(["A", "B"], ["B", "C"], vectors, sigma=[[30.0], [0.001]])
    result = net.adjust(apriori=True)
    found = result.coordinates_in("geographic")
    np.testing.assert_allclose(found[:, :2][:, order], true[:, :2], atol=1e-9, rtol=0)
    np.testing.assert_allclose(result.coordinate_std[0, :2][order], [0.01, 0.03], rtol=1e-4)
    assert result.fixed[1].tolist() == [*[False, True][order], True]
    assert result.coordinates[1, 2] == 20.0


def undulation(lon, lat):
    return 40 + 3 * (lon - 15) - 5 * (lat - 50)


def deflections(lat):
    """ξ and η of that geoid, in radians."""
    N, M = GRS80.radii(np.radians(lat)).T
    return np.degrees(5 / M), np.degrees(-3 / (N * np.cos(np.radians(lat))))


def write_ntv2(path, order):
    def record(name, form, value):
        return name.ljust(8).encode() + struct.pack(order + form, value).ljust(8, b"\0")

    lat, lon = np.meshgrid(np.linspace(49, 51, 41), np.linspace(16, 14, 21), indexing="ij")
    xi, eta = (np.reshape(d, lat.shape) / SECOND for d in deflections(lat.ravel()))
    nodes = np.stack([undulation(lon, lat), xi, eta, 0 * lat], axis=-1)
    head = [
        record(name, "i", n) for name, n in [("NUM_OREC", 11), ("NUM_SREC", 11), ("NUM_FILE", 1)]
    ]
    head += [b"GS_TYPE SECONDS "] + [record("UNUSED", "d", 0.0)] * 11
    edges = {
        "S_LAT": 49,
        "N_LAT": 51,
        "E_LONG": -16,
        "W_LONG": -14,
        "LAT_INC": 0.05,
        "LONG_INC": 0.1,
    }
    head += [record(name, "d", 3600.0 * value) for name, value in edges.items()]
    path.write_bytes(
        b"".join([*head, record("GS_COUNT", "i", lat.size), nodes.astype(order + "f4").tobytes()])
    )


def write_gtx(path):
    lat, lon = np.meshgrid(np.linspace(49, 51, 41), np.linspace(14, 16, 21), indexing="ij")
    head = struct.pack(">4d2i", 49, 14, 0.05, 0.1, *lat.shape)
    path.write_bytes(head + undulation(lon, lat).astype(">f4").tobytes())


@pytest.fixture(params=["<", ">", "gtx"])
def grid(request, tmp_path):
    path = tmp_path / ("my geoid.gtx" if request.param == "gtx" else "geoid.gsb")
    write_gtx(path) if request.param == "gtx" else write_ntv2(path, request.param)
    return path


def test_a_grid_gives_what_its_values_at_the_adjusted_points_would(grid):
    campaign = national(25)
    lon, lat, _ = campaign.truth.T
    at_points = campaign._replace(geoid=np.column_stack([undulation(lon, lat), *deflections(lat)]))
    expected = at_points.network().adjust()

    net = cf.Network(earth=cf.Earth("geographic", geoid=grid))
    x, y, z = (campaign.given + np.outer(~campaign.fixed, [1e-4, -1e-4, 0])).T
    net.add_points(range(25), x=x, y=y, z=z, fixed=campaign.fixed)
    net.add_observations(**campaign.observations)
    net.add_vectors(**campaign.vectors)
    result = net.adjust()
    found, wanted = (each.coordinates_in("geocentric") for each in (result, expected))
    np.testing.assert_allclose(found, wanted, atol=1e-4, rtol=0)
    h = result.coordinates_in(heights="ellipsoidal")[:, 2]
    np.testing.assert_allclose(h - result.coordinates[:, 2], undulation(lon, lat), atol=1e-4)


def test_an_ellipsoidal_height_stays_fixed_while_its_point_moves_over_the_geoid(grid):
    net = cf.Network(earth=cf.Earth("geographic", geoid=grid, heights="ellipsoidal"))
    net.add_points(["A", "B"], x=[15, np.nan], y=[50, np.nan], z=[100, 120], fixed=["enu", "u"])
    net.add_observations(["ellipsoid_distance", "azimuth"], "A", "B", [3e4, 0.0], sigma=1e-6)
    net.add_observations("height_difference", "A", "B", 21.0, sigma=1.0)
    result = net.adjust()
    assert result.coordinates[1, 2] == pytest.approx(120, abs=1e-9)
    assert result.residuals[-1] == pytest.approx(5 * (result.coordinates[1, 1] - 50) - 1, abs=1e-4)


def test_faults_of_a_grid_are_named(grid):
    net = cf.Network(earth=cf.Earth("geographic", geoid=grid))
    net.add_points(["A", "B"], x=[15.9, 16.1], y=50, z=0, fixed=[True, False])
    net.add_observations("height_difference", "A", "B", 1.0, sigma=0.01)
    with pytest.raises(cf.InputError, match="point 'B' lies outside the geoid's grid"):
        net.adjust()
    damaged = grid.with_stem("damaged")
    damaged.write_bytes(grid.read_bytes()[:30])
    for path, message in (
        (damaged, "damaged|no vertical grid"),
        (grid.with_stem("x"), "No such file"),
    ):
        with pytest.raises(cf.InputError, match=message):
            cf.Earth("geographic", geoid=path)


def test_projs_network_access_is_left_as_it_was(monkeypatch):
    calls = []
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: True)
    monkeypatch.setattr(pyproj.network, "set_network_enabled", calls.append)
    cf.Earth("EPSG:25833")
    assert calls == [False, True]


def two_points(earth, x=(0.0, 1.0), y=0.0, z=0.0, kind="slope_distance", **options):
    net = cf.Network(earth=earth, **options)
    net.add_points(["A", "B"], x=x, y=y, z=z, fixed=True)
    net.add_observations(kind, "A", "B", 1.0, sigma=1e9)
    return net.adjust()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.Earth("EPSG:0"), "PROJ does not know"),
        (lambda: cf.Earth("EPSG:5783"), "not geocentric, geographic or projected"),
        (lambda: cf.Earth("EPSG:31467", ellipsoid="GRS80"), "another ellipsoid"),
        (lambda: cf.Earth(ellipsoid="potato"), "none of .*bessel"),
        (lambda: cf.Earth(ellipsoid=(6378137, 0.003)), "no ellipsoid of the Earth"),
        (lambda: cf.Earth(geoid="a.gsb"), "needs a CRS"),
        (lambda: cf.Earth(heights="normal"), "'orthometric' or 'ellipsoidal'"),
        (lambda: cf.Network("geocentric", earth=cf.Earth()), 'the crs "geocentric"'),
        (lambda: two_points(cf.Earth("geographic"), y=145.0), "'A' is nowhere.*swapped"),
        (lambda: two_points(cf.Earth("geocentric"), z=1.0), "deep inside the Earth"),
        (lambda: two_points(None, kind="ellipsoid_distance"), "needs the curved Earth"),
        (lambda: two_points(cf.Earth(), kind="geodetic_azimuth"), "needs a CRS"),
        (lambda: two_points(cf.Earth("geographic"), kind="grid_azimuth"), "needs a projected CRS"),
        (lambda: two_points(cf.Earth()).coordinates_in("geographic"), "no place on the Earth"),
        (lambda: two_points(None).coordinates_in("geographic"), "flat frame"),
        (lambda: cf.Network().add_geoid("A", 40.0, xi=5.0), "check its unit"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(cf.InputError, match=message):
        call()


def test_swapped_grid_coordinates_and_an_unused_vertical_datum_are_warned_of():
    with pytest.warns(cf.CofactorWarning, match="not meant for where 'A' and 'B' would lie"):
        two_points(cf.Earth("EPSG:25833"), x=[5.8e6, 5.8e6 + 1], y=4e5)
    with pytest.warns(cf.CofactorWarning, match="has a vertical datum, but no geoid"):
        two_points(cf.Earth("EPSG:25833+5783"), x=[4e5, 4e5 + 1], y=5.8e6)


@pytest.mark.parametrize("axes", ["en", "sw", "ne", "wn"])
@pytest.mark.parametrize("reference", [0.0, 1500.0])
def test_a_local_survey_has_the_textbooks_curvature_and_scale(axes, reference):
    net = cf.Network(axes, earth=cf.Earth(refraction=0.2, reference_height=reference))
    net.add_points(
        ["A", "B"], x=[5000, np.nan], y=[7000, np.nan], z=[1500, np.nan], fixed=[True, False]
    )
    kinds = "azimuth", "distance", "zenith_angle"
    net.add_observations(kinds, "A", "B", [np.pi / 2, 1000, np.pi / 2], sigma=1e-5)
    length = 1000 * (1 - (1500 - reference) / R)
    east = [{"e": 1, "w": -1}.get(letter, 0) * length for letter in axes]
    expected = [5000 + east[0], 7000 + east[1], 1500 + 0.8 * 1000**2 / (2 * R)]
    np.testing.assert_allclose(net.adjust().coordinates[1], expected, atol=1e-4, rtol=0)


def test_benchmarks_need_no_position_and_a_missing_height_is_warned_of():
    net = cf.Network(earth=cf.Earth("EPSG:25833"))
    net.add_points(["A", "B"], x=[4e5, 4e5], y=[5.8e6, 5.8001e6], z=[640, np.nan], fixed=True)
    net.add_points("BM")
    net.add_observations(["height_difference", "distance"], "A", ["BM", "B"], [2, 100], sigma=0.01)
    with pytest.warns(
        cf.CofactorWarning, match="to 'B' are reduced from an assumed height of 640 m"
    ):
        result = net.adjust()
    np.testing.assert_array_equal(result.coordinates[2], [np.nan, np.nan, 642])


@pytest.mark.parametrize(
    ("kind", "value", "neglected"),
    [("zenith_angle", np.pi / 2, 0.87 * 500 / (2 * R)), ("slope_distance", 500, 500 * 100 / R)],
)
def test_the_flat_frame_warns_once_what_it_neglects_exceeds_sigma(kind, value, neglected):
    def adjust(sigma):
        net = cf.Network()
        net.add_points(list("ABC"), x=[0, 500, 0], y=0, z=[300, 300, 0], fixed=True)
        net.add_observations(
            [kind, "slope_distance"], "A", list("BC"), [value, 300], sigma=[sigma, 1]
        )
        net.adjust()

    with warnings.catch_warnings():
        warnings.simplefilter("error", cf.CurvatureWarning)
        adjust(1.01 * neglected)
        with pytest.raises(cf.CurvatureWarning, match=r"1 of 2 observations, and is 2\.0 σ in the"):
            adjust(0.5 * neglected)


def test_wrong_approximate_coordinates_blame_no_observation():
    campaign = national(30, spacing=100.0, flat=True)
    turned = campaign.truth @ np.array([[-1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
    result = campaign._replace(given=np.where(campaign.fixed[:, None], campaign.truth, turned))
    assert np.abs(campaign.errors(result.network().adjust())).max() < 0.01
