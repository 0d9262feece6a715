"""What DNA and DynaML files hold. Lengths are metres, and angles radians."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.io import quantities
from cofactor.io.errors import quoted
from cofactor.io.quantities import SECOND
from cofactor.io.record_rows import Row
from cofactor.network.model.observation_types import CODES, OBSERVATION_TYPES

# The types of one value each, as our own. Z is an elevation, which becomes a zenith angle.
KINDS = {
    "A": "angle",
    "B": "geodetic_azimuth",
    "C": "ellipsoid_chord",
    "D": "direction",
    "E": "ellipsoid_distance",
    "H": "orthometric_height",
    "I": "astronomic_latitude",
    "J": "astronomic_longitude",
    "K": "astronomic_azimuth",
    "L": "height_difference",
    "M": "sea_level_distance",
    "P": "latitude",
    "Q": "longitude",
    "R": "ellipsoidal_height",
    "S": "slope_distance",
    "V": "zenith_angle",
    "Z": "zenith_angle",
}
CLUSTERS = "G", "X", "Y"
RAISED = "S", "V", "Z"  # the types that have heights of the instrument and the target
GEOGRAPHIC = "LLH", "LLh"  # with an orthometric height, and with an ellipsoidal one

_PACKED = re.compile(r"([+-]?)(\d{0,3})(?:\.(\d*))?", re.A)
_ZONE = re.compile(r"([NS]?) ?(\d\d?) ?([NS]?)", re.A)
_ZONES = 60


class Station(NamedTuple):
    """`coordinates` are in the order of the file, and so are the letters of `constraints`.

    A UTM `zone` is negative in the south.
    """

    line: int
    name: str
    constraints: str
    system: str
    coordinates: tuple[float, float, float]
    zone: int = 0


class Member(NamedTuple):
    """A baseline or a point of a cluster."""

    line: int
    station: str
    target: str
    values: list[float]


class Cluster(NamedTuple):
    """GNSS baselines or points, with their covariance before it is scaled.

    Attributes
    ----------
    system : that of points; empty for baselines
    scalars : V, P, L and H
    """

    system: str
    members: list[Member]
    covariance: Floats
    scalars: list[float]


class Epoch(NamedTuple):
    """A reference frame and a date, as they are written."""

    frame: str
    date: str


@dataclass
class Records:
    """Those of all files. `epochs` has the first line on which each was met."""

    stations: list[Station] = field(default_factory=list)
    measurements: list[Row | Cluster] = field(default_factory=list)
    epochs: dict[Epoch, int] = field(default_factory=dict)


def station(line: int, name: str, constraints: str, system: str, texts: list[str]) -> Station:
    """From its fields: three coordinates and a zone. A faulty one is a `ValueError`."""
    if not re.fullmatch("[CF]{3}", constraints.upper()):
        raise ValueError(f"the constraints must be three of C and F, but are {quoted(constraints)}")
    system = coordinate_system(system, "UTM")
    first, second, third = coordinates(system, texts[:3])
    zone = _zone(texts[3]) if system == "UTM" else 0
    return Station(line, name, constraints.upper(), system, (first, second, third), zone)


def coordinate_system(text: str, *others: str) -> str:
    known = *GEOGRAPHIC, "XYZ", *others
    system = text if text in known else text.upper()
    if system not in known or (system != text and system in GEOGRAPHIC):
        raise ValueError(f"the coordinates must be one of {', '.join(known)}, not {quoted(text)}")
    return system


def coordinates(system: str, texts: list[str]) -> list[float]:
    if system not in GEOGRAPHIC:
        return list(map(quantities.number, texts))
    latitude = packed(texts[0])
    if abs(latitude) > np.pi / 2:
        raise ValueError(f"the latitude {texts[0]} is beyond a pole")
    return [latitude, packed(texts[1]), quantities.number(texts[2])]


def _zone(text: str) -> int:
    """A zone that names no hemisphere is southern, as DynAdjust takes all to be."""
    match = _ZONE.fullmatch(text.upper())
    if not (match and 1 <= int(match[2]) <= _ZONES):
        raise ValueError(f"{quoted(text)} is no UTM zone")
    return int(match[2]) * (1 if "N" in (match[1], match[3]) else -1)


def packed(text: str) -> float:
    """An angle written as ±D.MMSSsss."""
    match = _PACKED.fullmatch(text)
    if not (match and (match[2] or match[3])):
        raise ValueError(f"{quoted(text)} is no angle of the form D.MMSS")
    digits = (match[3] or "").ljust(4, "0")
    return sexagesimal(match[1] + (match[2] or "0"), digits[:2], f"{digits[2:4]}.{digits[4:]}")


def sexagesimal(*parts: str) -> float:
    """From degrees, minutes and seconds."""
    text = " ".join(parts)
    angle = quantities.sexagesimal(text)
    if angle is None:
        raise ValueError(f"{quoted(text)} is no angle in degrees, minutes and seconds")
    return angle


def ends_of(letter: str) -> int:
    """How many stations a type of one value has."""
    if letter not in KINDS:
        raise ValueError(f"{quoted(letter)} is no type of measurement")
    return OBSERVATION_TYPES[CODES[KINDS[letter]]].ends


def is_angular(letter: str) -> bool:
    return OBSERVATION_TYPES[CODES[KINDS[letter]]].angular


def measurement(letter: str, line: int, stations: list[str], value: float, sigma: float) -> Row:
    """One of a single value. An angle's `sigma` is in arc seconds."""
    first, second, third = [*stations, "", ""][:3]
    target, backsight = (third, second) if letter == "A" else (second, "")
    if letter == "Z":
        value = np.pi / 2 - value
    unit = SECOND if is_angular(letter) else 1.0
    return Row(KINDS[letter], line, value, first, target, unit * sigma, backsight)


def count(text: str) -> int:
    """How many directions or members follow."""
    if not re.fullmatch(r"\d{1,6}", text, re.A):
        raise ValueError(f"{quoted(text)} is no count of what follows")
    return int(text)


def scalar(text: str) -> float:
    value = quantities.number(text) if text else 1.0
    if not value > 0:
        raise ValueError(f"the scalar {text} is not positive")
    return value


def covariance(triangles: list[list[float]], across: list[list[Floats]]) -> Floats:
    """From each member's lower triangle, row by row, and its blocks with the later members."""
    size = len(triangles)
    blocks = np.zeros((size, size, 3, 3))
    for k, (triangle, later) in enumerate(zip(triangles, across, strict=True)):
        blocks[k, k] = np.array(triangle)[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
        for j, block in enumerate(later, k + 1):
            blocks[k, j], blocks[j, k] = block, block.T
    return blocks.transpose(0, 2, 1, 3).reshape(3 * size, 3 * size)
