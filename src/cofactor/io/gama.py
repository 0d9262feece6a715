"""Networks in the XML of GNU Gama's `gama-local`, version 2.33."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cofactor.errors import InputError
from cofactor.io import quantities, xml
from cofactor.io.collector import Collector, Point
from cofactor.io.errors import file_error, quoted, warn_at
from cofactor.io.quantities import CC, GON, SECOND
from cofactor.io.xml import Element, Form
from cofactor.network.data.columns import GamaRules
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import AXES
from cofactor.network.network import Network

_MM = 1e-3
_KM = 1000.0

# Gama's defaults.
_SIGMA_APR = 10.0
_TOL_ABS = 1000.0  # millimetres
_CONF_PR = 0.95
_DISTANCE_STDEV = [0.0, 0.0, 1.0]  # a, b and c of σ = a + b Dᶜ, in mm for a distance D in km

# What `fix` and `adj` may say. In `adj`, capitals mark the datum of a free network.
_ROLE_LETTERS = "", "xy", "XY", "z", "Z", "xyz", "XYZ", "XYz", "xyZ"


class _Sight(NamedTuple):
    """An element of <obs>: our type, and the attribute with its default standard deviation."""

    kind: str
    default_stdev: str


class _Reading(NamedTuple):
    """A value in metres or radians, and its standard deviation in Gama's `unit` for it, or NaN."""

    value: float
    stdev: float
    unit: float


_SIGHTS = {
    "direction": _Sight("direction", "direction-stdev"),
    "angle": _Sight("angle", "angle-stdev"),
    "azimuth": _Sight("azimuth", "azimuth-stdev"),
    "z-angle": _Sight("zenith_angle", "zenith-angle-stdev"),
    "distance": _Sight("distance", "distance-stdev"),
    "s-distance": _Sight("slope_distance", "distance-stdev"),
}
_SIGHT_ATTRIBUTES = "to val stdev from_dh to_dh extern"
_ROOT = Form("network", "version")
_FORMS = {
    "": Form("gama-local gama-xml"),
    "gama-local": _ROOT,
    "gama-xml": _ROOT,
    "network": Form("description parameters points-observations", "axes-xy angles epoch"),
    "description": Form(text=True),
    "parameters": Form(
        attributes="sigma-apr sigma-act conf-pr tol-abs algorithm cov-band angular angles "
        "latitude ellipsoid language encoding update-constrained-coordinates"
    ),
    "points-observations": Form(
        "point obs height-differences coordinates vectors",
        " ".join(sight.default_stdev for sight in _SIGHTS.values()),
    ),
    "point": Form(attributes="id x y z fix adj"),
    "obs": Form(" ".join([*_SIGHTS, "cov-mat"]), "from from_dh orientation"),
    **dict.fromkeys(_SIGHTS, Form(attributes=f"from {_SIGHT_ATTRIBUTES}")),
    "direction": Form(attributes=_SIGHT_ATTRIBUTES),
    "angle": Form(attributes=f"from bs fs rs bs_dh fs_dh {_SIGHT_ATTRIBUTES}"),
    "height-differences": Form("dh cov-mat"),
    "dh": Form(attributes="from to val stdev dist extern"),
    "coordinates": Form("point cov-mat", "extern"),
    "vectors": Form("vec cov-mat"),
    "vec": Form(attributes="from to dx dy dz from_dh to_dh extern"),
    "cov-mat": Form(attributes="dim band", text=True),
}


def read_gama(path: Path, text: str) -> Network:
    return _Reader(path).network(xml.parse(path, text, _FORMS))


class _Reader:
    """Walks the tree. A fault is raised as a `ValueError`, to which `_at` adds the place."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found = Collector()
        self._points: dict[str, Point] = {}
        self._units: list[float] = []  # of each observation's standard deviation
        self._defaults: dict[str, list[float]] = {}  # the attributes of <points-observations>
        self._sigma_apriori = _SIGMA_APR
        self._tolerance = _MM * _TOL_ABS
        self._antenna_line = 0  # of the first vector with antenna heights

    def network(self, root: Element) -> Network:
        with self._at(root):
            if len(root.children) != 1:
                raise ValueError(f"there must be one <network>, but there are {len(root.children)}")
        (element,) = root.children
        with self._at(element):
            plane_axes = [axes for axes in AXES if axes != "geocentric"]
            axes = _choice(element, "axes-xy", "ne", *plane_axes)
            sense = _choice(element, "angles", "left-handed", "right-handed")
        network = Network(axes, clockwise=sense == "left-handed")
        network._builder.sources = Sources((str(self._path),))
        # The parameters go first, since standard deviations may depend on them.
        for child in sorted(element.children, key=lambda child: child.tag != "parameters"):
            with self._at(child):
                if child.tag == "parameters":
                    self._parameters(child, network)
                elif child.tag == "description":
                    network.description = "".join(child.text).strip()
                else:
                    self._points_observations(child)
        if self._antenna_line:
            message = "antenna heights of vectors are not applied, as in Gama"
            warn_at(self._path, message, self._antenna_line)
        network._builder.rules = GamaRules(self._tolerance, self._sigma_apriori * CC)
        self._found.points = list(self._points.values())
        self._found.fill(network)
        return network

    @contextlib.contextmanager
    def _at(self, element: Element) -> Iterator[None]:
        """Give the block's errors this element's place, unless they have an inner one's."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise file_error(self._path, f"in <{element.tag}>, {error}", element.line) from None

    def _parameters(self, element: Element, network: Network) -> None:
        given = element.attributes
        self._sigma_apriori = _positive(element, "sigma-apr", _SIGMA_APR)
        self._tolerance = _MM * _positive(element, "tol-abs", _TOL_ABS)
        network.apriori = _choice(element, "sigma-act", "aposteriori", "apriori") == "apriori"
        network.confidence = _positive(element, "conf-pr", _CONF_PR)
        if network.confidence >= 1:
            raise ValueError("conf-pr must be below 1")
        circle = _choice(element, "angles" if "angles" in given else "angular", "400", "360")
        network.angle_unit = "gon" if circle == "400" else "dms"
        if "latitude" in given or "ellipsoid" in given:
            message = "there is no reduction to the ellipsoid; the Earth is flat here"
            warn_at(self._path, message, element.line)

    def _points_observations(self, element: Element) -> None:
        self._defaults = {}
        for name, text in element.attributes.items():
            numbers = list(map(quantities.number, text.split()))
            most = len(_DISTANCE_STDEV) if name == "distance-stdev" else 1
            if not 1 <= len(numbers) <= most:
                raise ValueError(f"{name} has {len(numbers)} numbers")
            self._defaults[name] = numbers
        for child in element.children:
            with self._at(child):
                if child.tag == "point":
                    self._point(child)
                else:
                    self._cluster(child)

    def _point(self, element: Element) -> Point:
        """Declare a point, or update it. A coordinate is barred until it is given a role."""
        name = _name(element, "id")
        given = element.attributes
        if name not in self._points:
            self._points[name] = Point(name, element.line)
            self._points[name].barred = "xyz"
        point = self._points[name]
        if ("x" in given) != ("y" in given):
            raise ValueError("x and y must be given together")
        for k, axis in enumerate("xyz"):
            point.coordinates[k] = _number(element, axis, point.coordinates[k])
        for letter in _role_letters(element, "adj"):
            axis = letter.lower()
            point.clear_roles(axis)
            point.wanted += axis
            if letter.isupper():
                point.datum += axis
        for axis in _role_letters(element, "fix").lower():
            point.clear_roles(axis)
            point.fixed += axis
        return point

    def _cluster(self, cluster: Element) -> None:
        """Add a group of observations, whose covariance matrix may follow them."""
        first = len(self._found)
        members = list(cluster.children)
        matrix = members.pop() if members and members[-1].tag == "cov-mat" else None
        for member in members:
            with self._at(member):
                self._member(member, cluster)
                if matrix is None and self._found.sigma and math.isnan(self._found.sigma[-1]):
                    raise ValueError(
                        "there is no standard deviation: no stdev, default or <cov-mat>"
                    )
        if matrix is not None:
            with self._at(matrix):
                self._covariances(matrix, first)

    def _member(self, element: Element, cluster: Element) -> None:
        if element.tag == "cov-mat":
            raise ValueError(f"it must come last in <{cluster.tag}>")
        if element.tag == "point":
            self._observed_coordinates(element)
        elif element.tag == "vec":
            self._vector(element)
        elif element.tag == "dh":
            self._height_difference(element)
        else:
            self._sight(element, cluster)

    def _observed_coordinates(self, element: Element) -> None:
        point = self._point(element)
        for axis, value in zip("xyz", point.coordinates, strict=True):
            if axis in element.attributes:
                self._add(element, axis, (point.name, "", ""), _Reading(value, math.nan, _MM))

    def _vector(self, element: Element) -> None:
        ends = _name(element, "from"), _name(element, "to"), ""
        for kind in "dx", "dy", "dz":
            self._add(element, kind, ends, _Reading(_number(element, kind), math.nan, _MM))
        if _number(element, "from_dh", 0.0) or _number(element, "to_dh", 0.0):
            self._antenna_line = self._antenna_line or element.line

    def _height_difference(self, element: Element) -> None:
        """Without a standard deviation of its own, it has `sigma-apr` for each √km."""
        kilometres = _number(element, "dist", math.nan)
        ends = _name(element, "from"), _name(element, "to"), ""
        stdev = _number(element, "stdev", self._sigma_apriori * math.sqrt(max(kilometres, 0)))
        self._add(element, "height_difference", ends, _Reading(_number(element, "val"), stdev, _MM))

    def _sight(self, element: Element, cluster: Element) -> None:
        """Add a member of <obs>, which may take its station and instrument height from there."""
        given = element.attributes
        kind, default_stdev = _SIGHTS[element.tag]
        station = _name(element if "from" in given else cluster, "from")
        if kind == "angle":  # Its points have two spellings each.
            target = _name(element, "rs" if "rs" in given else "fs")
            backsight = _name(element, "to" if "to" in given else "bs")
        else:
            target = _name(element, "to")
            backsight = ""
        default = self._defaults.get(default_stdev, [math.nan])
        if default_stdev == "distance-stdev":
            reading = _distance(element, default)
        else:
            reading = _angle(element, default[0])
        instrument_height = _number(element, "from_dh", _number(cluster, "from_dh", 0.0))
        rise = _number(element, "to_dh", 0.0) - instrument_height
        reading = reading._replace(stdev=_number(element, "stdev", reading.stdev))
        setup = str(id(cluster))  # Each <obs> is a set of directions.
        self._add(element, kind, (station, target, backsight), reading, setup, rise)

    def _add(
        self,
        element: Element,
        kind: str,
        ends: tuple[str, str, str],
        reading: _Reading,
        setup: str = "",
        rise: float = 0.0,
    ) -> None:
        sigma = reading.stdev * reading.unit
        self._found.observe(element.line, kind, ends, reading.value, sigma, setup=setup, rise=rise)
        self._units.append(reading.unit)

    def _covariances(self, element: Element, first: int) -> None:
        """Read the covariances of the observations from `first` on.

        The text is the upper band, row by row: each variance, and up to `band` entries after it.
        """
        size = _number(element, "dim")
        band = _number(element, "band")
        units = self._units[first:]
        if size != len(units):
            raise ValueError(f"dim is {size:g}, but there are {len(units)} observations")
        if band != int(band) or not 0 <= band < size:
            raise ValueError(f"band must be a whole number from 0 to {len(units) - 1}")
        words = "".join(element.text).split()
        needed = int((band + 1) * (size - band / 2))
        if len(words) != needed:
            raise ValueError(f"dim and band ask for {needed} numbers, but there are {len(words)}")
        numbers = map(quantities.number, words)
        for i, unit in enumerate(units):
            variance = next(numbers)
            # A negative variance keeps its sign, so that the network's checks refuse it.
            self._found.sigma[first + i] = unit * math.copysign(abs(variance) ** 0.5, variance)
            for j in range(i + 1, min(i + int(band) + 1, len(units))):
                self._found.covary(first + i, first + j, next(numbers) * unit * units[j])


def _distance(element: Element, coefficients: list[float]) -> _Reading:
    """A distance with its default standard deviation, from the first few of a, b and c."""
    value = _number(element, "val")
    a, b, c = coefficients + _DISTANCE_STDEV[len(coefficients) :]
    stdev = a + b * (value / _KM) ** c if value > 0 else a
    return _Reading(value, stdev, _MM)


def _angle(element: Element, stdev: float) -> _Reading:
    """An angle in degrees with its standard deviation in seconds, or in gon with it in cc."""
    angle = quantities.sexagesimal(element.attributes.get("val", "").strip())
    if angle is not None:
        return _Reading(angle, stdev, SECOND)
    return _Reading(GON * _number(element, "val"), stdev, CC)


def _role_letters(element: Element, attribute: str) -> str:
    letters = element.attributes.get(attribute, "").strip()
    if letters not in _ROLE_LETTERS:
        raise ValueError(f"{attribute} must be xy, z or xyz, but is {quoted(letters)}")
    return letters


def _name(element: Element, attribute: str) -> str:
    """The text of an attribute that must be there, with single blanks."""
    if name := " ".join(element.attributes.get(attribute, "").split()):
        return name
    raise ValueError(f"{attribute} is missing")


def _number(element: Element, attribute: str, default: float | None = None) -> float:
    """The number in an attribute. Without a default, it must be there."""
    if attribute not in element.attributes and default is not None:
        return default
    text = _name(element, attribute)
    try:
        return quantities.number(text)
    except ValueError as error:
        raise ValueError(f"{attribute}={error}") from None


def _positive(element: Element, attribute: str, default: float) -> float:
    value = _number(element, attribute, default)
    if value <= 0:
        raise ValueError(f"{attribute} must be positive")
    return value


def _choice(element: Element, attribute: str, *choices: str) -> str:
    """An attribute that must be one of these choices, of which the first is the default."""
    value = element.attributes.get(attribute, choices[0]).strip()
    if value not in choices:
        known = ", ".join(dict.fromkeys(choices))
        raise ValueError(f"{attribute} must be one of {known}, but is {quoted(value)}")
    return value
