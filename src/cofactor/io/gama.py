"""Networks in the XML of GNU Gama's `gama-local`, version 2.33."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io import quantities, xml
from cofactor.io.collector import Collector, Point
from cofactor.io.quantities import CC, GON, SECOND
from cofactor.io.xml import Element, Form
from cofactor.network.data.columns import GamaRules
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import AXES
from cofactor.network.network import Network

_MM = 1e-3
# The kind of each element of <obs>, and the attribute that gives its default standard deviation.
_SIGHTS = {
    "direction": ("direction", "direction-stdev"),
    "angle": ("angle", "angle-stdev"),
    "azimuth": ("azimuth", "azimuth-stdev"),
    "z-angle": ("zenith_angle", "zenith-angle-stdev"),
    "distance": ("distance", "distance-stdev"),
    "s-distance": ("slope_distance", "distance-stdev"),
}
_SIGHT = "to val stdev from_dh to_dh extern"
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
        " ".join(default for _, default in _SIGHTS.values()),
    ),
    "point": Form(attributes="id x y z fix adj"),
    "obs": Form(" ".join([*_SIGHTS, "cov-mat"]), "from from_dh orientation"),
    **dict.fromkeys(_SIGHTS, Form(attributes=f"from {_SIGHT}")),
    "direction": Form(attributes=_SIGHT),
    "angle": Form(attributes=f"from bs fs rs bs_dh fs_dh {_SIGHT}"),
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
    def __init__(self, path: Path) -> None:
        self._path, self._found = path, Collector()
        self._points: dict[str, Point] = {}
        self._units: list[float] = []  # of each observation's standard deviation
        self._defaults: dict[str, list[float]] = {}
        self._sigma_apriori, self._tolerance = 10.0, 1.0
        self._raised_vector = 0

    def network(self, root: Element) -> Network:
        with self._at(root):
            if len(root.children) != 1:
                raise ValueError(f"there must be one <network>, but there are {len(root.children)}")
        with self._at(element := root.children[0]):
            axes = _choice(element, "axes-xy", "ne", *AXES[:-1])
            sense = _choice(element, "angles", "left-handed", "right-handed")
        network = Network(axes, clockwise=sense == "left-handed")
        network._builder.sources = Sources((str(self._path),))
        for child in sorted(element.children, key=lambda child: child.tag != "parameters"):
            with self._at(child):
                if child.tag == "parameters":
                    self._parameters(child, network)
                elif child.tag == "description":
                    network.description = "".join(child.text).strip()
                else:
                    self._contents(child)
        if self._raised_vector:
            self._warn(
                self._raised_vector, "antenna heights of vectors are not applied, as in Gama"
            )
        network._builder.rules = GamaRules(self._tolerance, self._sigma_apriori * CC)
        self._found.points = list(self._points.values())
        self._found.fill(network)
        return network

    @contextlib.contextmanager
    def _at(self, element: Element) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{self._path}, line {element.line}: in <{element.tag}>, {error}"
            ) from None

    def _warn(self, line: int, message: str) -> None:
        warn(f"{self._path}, line {line}: {message}", CofactorWarning)

    def _parameters(self, element: Element, network: Network) -> None:
        given = element.attributes
        self._sigma_apriori = _positive(element, "sigma-apr", 10.0)
        self._tolerance = _MM * _positive(element, "tol-abs", 1000.0)
        network.apriori = _choice(element, "sigma-act", "aposteriori", "apriori") == "apriori"
        network.confidence = _positive(element, "conf-pr", 0.95)
        if network.confidence >= 1:
            raise ValueError("conf-pr must be below 1")
        circle = _choice(element, "angles" if "angles" in given else "angular", "400", "360")
        network.angle_unit = "gon" if circle == "400" else "dms"
        if "latitude" in given or "ellipsoid" in given:
            self._warn(
                element.line, "there is no reduction to the ellipsoid; the Earth is flat here"
            )

    def _contents(self, element: Element) -> None:
        self._defaults = {}
        for name, text in element.attributes.items():
            numbers = self._defaults[name] = list(map(quantities.number, text.split()))
            if not 1 <= len(numbers) <= (3 if name == "distance-stdev" else 1):
                raise ValueError(f"{name} has {len(numbers)} numbers")
        for child in element.children:
            with self._at(child):
                if child.tag == "point":
                    self._point(child)
                else:
                    self._cluster(child)

    def _point(self, element: Element) -> Point:
        """Declare a point, or update it."""
        name, given = _name(element, "id"), element.attributes
        if name not in self._points:
            self._points[name] = Point(name, element.line)
            self._points[name].barred = "xyz"
        point = self._points[name]
        if ("x" in given) != ("y" in given):
            raise ValueError("x and y must be given together")
        for k, axis in enumerate("xyz"):
            point.coordinates[k] = _number(element, axis, point.coordinates[k])
        for attribute in "adj", "fix":
            letters = given.get(attribute, "").strip()
            if letters not in ("", "xy", "XY", "z", "Z", "xyz", "XYZ", "XYz", "xyZ"):
                raise ValueError(f"{attribute} must be xy, z or xyz, but is {letters[:40]!r}")
            for letter in letters:
                axis = letter.lower()
                point.clear_roles(axis)
                if attribute == "fix":
                    point.fixed += axis
                else:
                    point.wanted += axis
                    if letter.isupper():
                        point.datum += axis
        return point

    def _cluster(self, cluster: Element) -> None:
        first, members = len(self._found), list(cluster.children)
        matrix = members.pop() if members and members[-1].tag == "cov-mat" else None
        for member in members:
            with self._at(member):
                self._member(member, cluster)
                if matrix is None and math.isnan(self._found.sigma[-1] if self._units else 0):
                    raise ValueError(
                        "there is no standard deviation: no stdev, default or <cov-mat>"
                    )
        if matrix is not None:
            with self._at(matrix):
                self._covariances(matrix, first)

    def _member(self, element: Element, cluster: Element) -> None:
        tag, given = element.tag, element.attributes
        if tag == "cov-mat":
            raise ValueError(f"it must come last in <{cluster.tag}>")
        if tag == "point":
            point = self._point(element)
            for axis, value in zip("xyz", point.coordinates, strict=True):
                if axis in given:
                    self._add(element, axis, (point.name, "", ""), value, math.nan, _MM)
        elif tag == "vec":
            ends = _name(element, "from"), _name(element, "to"), ""
            for kind in "dx", "dy", "dz":
                self._add(element, kind, ends, _number(element, kind), math.nan, _MM)
            if _number(element, "from_dh", 0.0) or _number(element, "to_dh", 0.0):
                self._raised_vector = self._raised_vector or element.line
        elif tag == "dh":
            by_length = self._sigma_apriori * math.sqrt(max(_number(element, "dist", math.nan), 0))
            ends = _name(element, "from"), _name(element, "to"), ""
            sigma = _number(element, "stdev", by_length)
            self._add(element, "height_difference", ends, _number(element, "val"), sigma, _MM)
        else:
            self._sight(element, cluster)

    def _sight(self, element: Element, cluster: Element) -> None:
        given, (kind, default) = element.attributes, _SIGHTS[element.tag]
        station = _name(element if "from" in given else cluster, "from")
        if kind == "angle":
            target = _name(element, "rs" if "rs" in given else "fs")
            ends = station, target, _name(element, "to" if "to" in given else "bs")
        else:
            ends = station, _name(element, "to"), ""
        usual = self._defaults.get(default, [math.nan])
        if default == "distance-stdev":
            value, unit = _number(element, "val"), _MM
            constant, rate, power = usual + [0.0, 0.0, 1.0][len(usual) :]
            sigma = constant + (rate * (value / 1000) ** power if value > 0 else 0.0)
        elif (angle := quantities.sexagesimal(given.get("val", "").strip())) is not None:
            value, sigma, unit = angle, usual[0], SECOND
        else:
            value, sigma, unit = GON * _number(element, "val"), usual[0], CC
        raised = _number(element, "from_dh", _number(cluster, "from_dh", 0.0))
        rise = _number(element, "to_dh", 0.0) - raised
        sigma = _number(element, "stdev", sigma)
        self._add(element, kind, ends, value, sigma, unit, str(id(cluster)), rise)

    def _add(
        self,
        element: Element,
        kind: str,
        ends: tuple[str, str, str],
        value: float,
        sigma: float,
        unit: float,
        setup: str = "",
        rise: float = 0.0,
    ) -> None:
        self._found.observe(element.line, kind, ends, value, sigma * unit, setup=setup, rise=rise)
        self._units.append(unit)

    def _covariances(self, element: Element, first: int) -> None:
        size, band, units = _number(element, "dim"), _number(element, "band"), self._units[first:]
        if size != len(units):
            raise ValueError(f"dim is {size:g}, but there are {len(units)} observations")
        if band != int(band) or not 0 <= band < size:
            raise ValueError(f"band must be a whole number from 0 to {len(units) - 1}")
        words, needed = "".join(element.text).split(), int((band + 1) * (size - band / 2))
        if len(words) != needed:
            raise ValueError(f"dim and band ask for {needed} numbers, but there are {len(words)}")
        numbers = map(quantities.number, words)
        for i, unit in enumerate(units):
            variance = next(numbers)
            self._found.sigma[first + i] = unit * math.copysign(abs(variance) ** 0.5, variance)
            for j in range(i + 1, min(i + int(band) + 1, len(units))):
                self._found.covary(first + i, first + j, next(numbers) * unit * units[j])


def _name(element: Element, attribute: str) -> str:
    if name := " ".join(element.attributes.get(attribute, "").split()):
        return name
    raise ValueError(f"{attribute} is missing")


def _number(element: Element, attribute: str, default: float | None = None) -> float:
    if attribute not in element.attributes and default is not None:
        return default
    text = _name(element, attribute)
    try:
        return quantities.number(text)
    except ValueError as error:
        raise ValueError(f"{attribute}={error}") from None


def _positive(element: Element, attribute: str, default: float) -> float:
    if (value := _number(element, attribute, default)) <= 0:
        raise ValueError(f"{attribute} must be positive")
    return value


def _choice(element: Element, attribute: str, *choices: str) -> str:
    """The first choice is the default."""
    if (value := element.attributes.get(attribute, choices[0]).strip()) not in choices:
        known = ", ".join(dict.fromkeys(choices))
        raise ValueError(f"{attribute} must be one of {known}, but is {value[:40]!r}")
    return value
