"""The form of a Gama file, and its settings."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cofactor.io import quantities
from cofactor.io.errors import quoted, warn_at
from cofactor.io.gama.attributes import Reader
from cofactor.io.gama.observations import MM, SIGHTS, Defaults, Observations
from cofactor.io.gama.points import read_points
from cofactor.io.quantities import CC
from cofactor.io.xml import Document, Form
from cofactor.network.data.columns import GamaRules
from cofactor.network.data.conventions import Conventions
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import AXES
from cofactor.network.network import Network

# Gama's defaults.
_SIGMA_APR = 10.0
_TOL_ABS = 1000.0  # millimetres
_CONF_PR = 0.95
_UNSTATED_STDEV = np.nan, 0.0, 1.0  # a, b and c of σ = a + b Dᶜ

_DEFAULT_STDEVS = list(dict.fromkeys(sight.default_stdev for sight in SIGHTS.values()))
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
        " ".join(_DEFAULT_STDEVS),
    ),
    "point": Form(attributes="id x y z fix adj"),
    "obs": Form(" ".join([*SIGHTS, "cov-mat"]), "from from_dh orientation"),
    **dict.fromkeys(SIGHTS, Form(attributes=f"from {_SIGHT_ATTRIBUTES}")),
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
    document = Document(path, text, _FORMS)
    reader = Reader(document)
    network = _empty_network(reader)
    builder = network._builder
    builder.sources = Sources((str(path),))
    builder.rules = GamaRules(MM * _TOL_ABS, CC * _SIGMA_APR)
    sigma_apriori = _SIGMA_APR
    for element in document.find("parameters"):
        with _attributes(reader, element) as given:
            sigma_apriori = _positive(given, "sigma-apr", _SIGMA_APR)
            builder.rules = GamaRules(
                MM * _positive(given, "tol-abs", _TOL_ABS), CC * sigma_apriori
            )
            _set_parameters(network, given)
        if "latitude" in given or "ellipsoid" in given:
            message = "there is no reduction to the ellipsoid; for the curved Earth use --curvature"
            warn_at(path, message, document.line[element])
    for description in document.contents(document.find("description")):
        network.description = description.strip()

    defaults = _defaults(reader, sigma_apriori)
    points = read_points(reader)
    observations = Observations(reader, defaults)
    reader.raise_first_fault()
    builder.conventions = Conventions(settings=_settings(document))
    builder.declare(*points)
    observations.add_to(builder)
    return network


@contextlib.contextmanager
def _attributes(reader: Reader, element: int) -> Iterator[dict[str, str]]:
    """Those of one element. A `ValueError` in the block gets its place."""
    try:
        yield reader.document.attributes(element)
    except ValueError as error:
        raise reader.error(element, str(error)) from None


def _empty_network(reader: Reader) -> Network:
    elements = reader.document.find("network")
    if len(elements) != 1:
        (root,) = reader.document.find(*_FORMS[""].children.split())
        raise reader.error(root, f"there must be one <network>, but there are {len(elements)}")
    with _attributes(reader, elements[0]) as given:
        plane_axes = [axes for axes in AXES if axes != "geocentric"]
        axes = _choice(given, "axes-xy", "ne", *plane_axes)
        sense = _choice(given, "angles", "left-handed", "right-handed")
    return Network(axes, clockwise=sense == "left-handed")


def _set_parameters(network: Network, given: dict[str, str]) -> None:
    network.apriori = _choice(given, "sigma-act", "aposteriori", "apriori") == "apriori"
    network.confidence = _positive(given, "conf-pr", _CONF_PR)
    if network.confidence >= 1:
        raise ValueError("conf-pr must be below 1")
    circle = _choice(given, "angles" if "angles" in given else "angular", "400", "360")
    network.angle_unit = "gon" if circle == "400" else "dms"


def _defaults(reader: Reader, sigma_apriori: float) -> Defaults:
    sections = reader.document.find("points-observations")
    stdev = {name: np.tile(_UNSTATED_STDEV, (len(sections), 1)) for name in _DEFAULT_STDEVS}
    for row, element in enumerate(sections):
        with _attributes(reader, element) as given:
            for name, text in given.items():
                numbers = list(map(quantities.number, text.split()))
                most = len(_UNSTATED_STDEV) if name == "distance-stdev" else 1
                if not 1 <= len(numbers) <= most:
                    raise ValueError(f"{name} has {len(numbers)} numbers")
                stdev[name][row, : len(numbers)] = numbers
    return Defaults(sections, stdev, sigma_apriori)


def _settings(document: Document) -> tuple[tuple[str, str], ...]:
    """What the file states, by Gama's names. "angles" is that of <network>."""
    settings = []
    for element in document.find("network", "parameters", "points-observations"):
        for name, text in document.attributes(element).items():
            is_circle = name == "angles" and document.tag(element) == "parameters"
            settings.append(("angular" if is_circle else name, text))
    return tuple(dict.fromkeys(settings))


def _positive(given: dict[str, str], name: str, default: float) -> float:
    try:
        value = quantities.number(given[name]) if name in given else default
    except ValueError as error:
        raise ValueError(f"{name}={error}") from None
    if value <= 0:
        raise ValueError(f"{name} must be positive")
    return value


def _choice(given: dict[str, str], name: str, *choices: str) -> str:
    """An attribute that must be one of these choices, of which the first is the default."""
    value = given.get(name, choices[0])
    if value not in choices:
        known = ", ".join(dict.fromkeys(choices))
        raise ValueError(f"{name} must be one of {known}, but is {quoted(value)}")
    return value
