"""The XML of gama-g3, GNU Gama's program for networks on the ellipsoid. It has no refraction."""

from pathlib import Path

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.io import quantities
from cofactor.io.earth_options import EarthOptions
from cofactor.io.errors import quoted
from cofactor.io.gama.observations import MM
from cofactor.io.quantities import CC, GON, SECOND
from cofactor.io.record_rows import Row, Rows
from cofactor.io.xml import Document, Form
from cofactor.io.xml_nodes import Node, tree
from cofactor.network.data.builder import Builder, Roles
from cofactor.network.data.columns import GamaRules
from cofactor.network.data.source_lines import Sources
from cofactor.network.earth.crs import as_crs
from cofactor.network.earth.ellipsoid import WGS84, Ellipsoid, as_ellipsoid
from cofactor.network.network import Network

ROOT = "gnu-gama-data"

_TOL_ABS = 1000.0  # millimetres; Gama's default
_CONFIDENCE = 0.95

_STATES = "unused", "fixed", "free", "constr"
_AXES = "e", "n", "u"
_KINDS = {
    "distance": "slope_distance",
    "zenith": "zenith_angle",
    "azimuth": "geodetic_azimuth",
    "angle": "angle",
    "hdiff": "height_difference",
    "height": "orthometric_height",
}
_TRIPLES = {"vector": ("dx", "dy", "dz"), "xyz": ("x", "y", "z")}
_SIGHT = "from to val stdev variance from-dh to-dh"
_BRANCHES = {
    "": Form(ROOT),
    ROOT: Form("text g3-model", "version"),
    "g3-model": Form(" ".join(["constants point obs", *_STATES])),
    "constants": Form(
        "apriori-standard-deviation confidence-level tol-abs angular-units-degrees "
        "angular-units-gons ellipsoid reference-variance-apriori reference-variance-aposteriori"
    ),
    "ellipsoid": Form("id a b inv-f"),
    **dict.fromkeys(_STATES, Form(" ".join(_AXES))),
    "point": Form(" ".join(["id x y z b l h height geoid db dl", *_STATES])),
    "obs": Form(" ".join([*_KINDS, *_TRIPLES, "cov-mat"])),
    **dict.fromkeys(("distance", "zenith", "azimuth"), Form(_SIGHT)),
    "angle": Form("from left right val stdev variance from-dh left-dh right-dh"),
    "hdiff": Form("from to val stdev variance"),
    "height": Form("id val stdev variance", text=True),  # an observation, or a point's value
    "vector": Form("from to dx dy dz from-dh to-dh"),
    "xyz": Form("id x y z"),
    "cov-mat": Form("dim band flt"),
}
_TAGS = [tag for form in _BRANCHES.values() for tag in form.children.split()]
_FORMS = dict.fromkeys(_TAGS, Form(text=True)) | _BRANCHES


def read_g3(path: Path, text: str, options: EarthOptions) -> Network:
    """Its coordinates are geocentric, unless the options name another CRS."""
    root = tree(Document(path, text, _FORMS), _FORMS)
    model = root.child("g3-model")
    constants = model.find("constants") or model._replace(children=[])
    ellipsoid = _ellipsoid(constants)
    network = Network(earth=options.earth(crs="geocentric", ellipsoid=ellipsoid, refraction=0.0))
    network.description = "\n".join(node.text for node in root.all("text"))
    network.angle_unit = "dms" if constants.all("angular-units-degrees") else "gon"
    network.apriori = bool(constants.all("reference-variance-apriori"))
    network.confidence = constants.number("confidence-level", _CONFIDENCE)
    tolerance = constants.number("tol-abs", _TOL_ABS)
    if not (0 < network.confidence < 1 and tolerance > 0):
        raise constants.error("<confidence-level> must be between 0 and 1, and <tol-abs> positive")

    builder = network._builder
    builder.sources = Sources((str(path),))
    builder.rules = GamaRules(MM * tolerance, unit=0.0)  # no angle is ever rejected
    _declare(builder, model, ellipsoid)
    rows = Rows()
    for cluster in model.all("obs"):
        _add_cluster(rows, cluster)
    rows.add_to(builder)
    return network


def _ellipsoid(constants: Node) -> Ellipsoid:
    node = constants.find("ellipsoid")
    if node is None:
        return WGS84
    given: str | tuple[float, float] = node.text_of("id")
    if not given:
        a = node.number("a")
        difference = a - node.number("b") if node.find("b") else None
        given = a, node.number("inv-f") if difference is None else difference and a / difference
    try:
        return as_ellipsoid(given)
    except InputError as error:
        raise node.error(str(error)) from None


def _declare(builder: Builder, model: Node, ellipsoid: Ellipsoid) -> None:
    """A state holds for the points after it. A later <point> of the same name updates that one."""
    current = dict.fromkeys(_AXES, "unused")
    states: dict[str, list[str]] = {}
    values: dict[str, dict[str, Node]] = {}
    for node in model.all("point", *_STATES):
        if node.tag != "point":
            current |= {axis.tag: node.tag for axis in node.children}
            continue
        name = node.child("id").text
        own = {axis.tag: state.tag for state in node.all(*_STATES) for axis in state.children}
        states[name] = [(current | own)[axis] for axis in _AXES]
        values.setdefault(name, {"point": node}).update({c.tag: c for c in node.children})
    if not states:
        raise model.error("there are no points")

    points = [
        given.pop("point")._replace(children=list(given.values())) for given in values.values()
    ]
    geodetic = np.array([_given(point) for point in points])
    is_geocentric = np.array([point.find("x") is not None for point in points])
    with np.errstate(over="ignore", invalid="ignore"):
        geodetic[is_geocentric] = ellipsoid.geodetic(geodetic[is_geocentric])
    for k in np.flatnonzero(np.abs(geodetic[:, 2]) > ellipsoid.a / 2)[:1]:
        raise points[k].error("the point is nowhere near the surface of the Earth")
    state = np.array(list(states.values()))
    roles = Roles(
        fixed=state == "fixed",
        datum=state == "constr",
        wanted=np.isin(state, ["free", "constr"]),
        barred=state == "unused",
    )
    lines = np.array([point.line for point in points])
    degrees = as_crs("geographic", ellipsoid)
    is_placed = ~np.isnan(geodetic[:, 0])
    builder.declare(list(states), degrees.coordinates(geodetic), roles, lines, degrees, is_placed)

    if any(point.all("geoid", "db", "dl") for point in points):
        geoid = [[point.number(tag, 0.0) for tag in ("geoid", "db", "dl")] for point in points]
        units = np.tile([1.0, SECOND, SECOND], (len(points), 1))
        units[is_placed, 2] *= np.cos(geodetic[is_placed, 1])  # <dl> is a difference of longitude
        builder.add_geoid(list(states), units * geoid, lines)


def _given(point: Node) -> list[float]:
    """X, Y and Z; or longitude, latitude and h; or an orthometric height alone, or nothing."""
    if point.all("x", "y", "z"):
        return [point.number(axis) for axis in "xyz"]
    if point.all("b", "l", "h"):
        return [*(point.child(tag).read(_sexagesimal) for tag in "lb"), point.number("h")]
    return [np.nan, np.nan, point.number("height", np.nan)]


def _sexagesimal(text: str) -> float:
    angle = quantities.sexagesimal(text)
    if angle is None:
        raise ValueError(f"{quoted(text)} is no angle such as 50-12-34.5")
    return angle


def _add_cluster(rows: Rows, cluster: Node) -> None:
    """Each <stdev>, <variance> and <cov-mat> is the next block of the covariance matrix."""
    own: list[Row] = []
    units: list[float] = []
    blocks = []
    for node in cluster.children:
        if node.tag == "cov-mat":
            blocks.append(_band_matrix(node))
            continue
        observed, unit = _observations(node)
        own += observed
        units += [unit] * len(observed)
        for stated in node.all("stdev", "variance"):
            value = stated.read(quantities.number)
            blocks.append(np.array([[value * abs(value) if stated.tag == "stdev" else value]]))
    size = sum(map(len, blocks))
    if size != len(own):
        raise cluster.error(f"there are {len(own)} observations, but variances for {size}")
    first = 0
    for block in blocks:
        chosen = slice(first, first + len(block))
        rows.add_correlated(own[chosen], block * np.outer(units[chosen], units[chosen]))
        first = chosen.stop


def _observations(node: Node) -> tuple[list[Row], float]:
    """Those of one element, and the unit of their standard deviations."""
    is_single = node.tag in ("xyz", "height")
    is_angle = node.tag == "angle"
    row = Row(
        _KINDS.get(node.tag, ""),
        node.line,
        np.nan,
        station=node.child("id" if is_single else "from").text,
        target="" if is_single else node.child("right" if is_angle else "to").text,
        backsight=node.child("left").text if is_angle else "",
        instrument_height=node.number("from-dh", 0.0),
        target_height=node.number("right-dh" if is_angle else "to-dh", 0.0),
    )
    if node.tag in _TRIPLES:
        kinds = {tag: tag[:-1] + tag[-1].upper() for tag in _TRIPLES[node.tag]}
        return [row._replace(kind=kinds[tag], value=node.number(tag)) for tag in kinds], MM
    if node.tag not in ("zenith", "azimuth", "angle"):
        return [row._replace(value=node.number("val"))], MM
    angle = node.child("val").read(quantities.sexagesimal)
    if angle is None:
        return [row._replace(value=GON * node.number("val"))], CC
    return [row._replace(value=angle)], SECOND


def _band_matrix(node: Node) -> Floats:
    """Its values are the upper band, row by row."""
    size, band = node.number("dim"), node.number("band")
    values = [value.read(quantities.number) for value in node.all("flt")]
    if not (size.is_integer() and band.is_integer() and band >= 0 and 1 <= size <= len(values)):
        raise node.error("<dim> and <band> do not fit the matrix")
    width = int(min(band + 1, size))
    needed = width * int(size) - width * (width - 1) // 2
    if needed != len(values):
        raise node.error(f"<dim> and <band> ask for {needed} numbers, but there are {len(values)}")
    columns = np.add.outer(np.arange(int(size)), np.arange(width))
    i, offset = np.nonzero(columns < size)
    matrix = np.zeros((int(size), int(size)))
    matrix[i, i + offset] = matrix[i + offset, i] = values
    return matrix
