"""What the columns of a field book are called, and which kind of table a header begins."""

import re
from typing import NamedTuple

from cofactor.io import quantities
from cofactor.io.columns import POINT_NAMES, plain
from cofactor.io.dialect import Header

# Each entry lists the names of one column. The first is the usual one, which the readers go by.
# A name after the bar is *tentative*: it gives way to another column with the same meaning.
_TYPES = """
    height difference, dh, levelling, leveling | vd, vertical distance, delta h, δh, height diff
    distance, horizontal distance, hd | dist, h dist, hz dist, hz distance, horiz dist, hdist
    slope distance, s distance, slope | sd, s dist, sdist, slope dist
    direction, hz | dir, hcr, horizontal circle, horizontal direction, circle reading
    angle, horizontal angle | ha, h angle, hz angle, horiz angle, angle right, ar, har
    azimuth, bearing | az, azi, brg
    zenith angle, zenith, z angle, zenith distance | za, ze, zen, vz, zd, v, va, vcr, v angle,
        vertical angle, vert angle, vertical circle, elevation angle
    grid azimuth, grid bearing
    geodetic azimuth
    astronomic azimuth, astronomical azimuth
    grid distance
    ellipsoid chord
    ellipsoid distance, ellipsoidal distance
    sea level distance
    orthometric height
    ellipsoidal height
    latitude
    longitude
    astronomic latitude
    astronomic longitude
"""
_OF_OBSERVATIONS = """
    from, station, at, standpoint | stn, sta, occupied, occ, op, instrument station
    to, target, foresight, fs | fore sight, tgt, point, pt, id, name
    backsight, bs, back sight
    intermediate | is, intermediate sight, inter
    type, kind
    value, val, observation, observed
    setup, set, set up | occupation
    round | arc, series
    face | circle, f
    instrument height, ih, hi, from dh | inst ht, inst height, instr height, height of instrument
    target height, th, ht, reflector height, to dh | hr, rh, rod, rod height, prism height,
        target ht, height of target
    prism constant | pc, reflector constant, prism offset, additive constant
    scale factor | sf, csf, combined scale factor, combined factor, grid factor
    unit
    ppm
    length
    centring
    station centring
    target centring
    dx
    dy
    dz
    de
    dn
    du, dup
    target x | scan x
    target y | scan y
    target z | scan z
    group
    levelled | leveled
    frame | reference frame
    epoch
"""
_OF_POINTS = f"""
    point, {", ".join(POINT_NAMES)} | p, stn, pnt
    x
    y
    e, east, easting
    n, north, northing
    z, h, u, up, height, elevation, elev | el, rl, level, reduced level, ht, orthometric height
    fixed, fix | hold, held
    datum
    latitude | lat
    longitude | lon, long
    ellipsoidal height | ellipsoid height, ell height, ell h
    undulation | geoid, geoid height, geoid separation
    xi | ξ
    eta | η
    crs
    frame | reference frame
    epoch
"""
_OF_PARAMETERS = """
    parameter, unknown
    group
    station
    setup, set, set up
    value
    fixed
"""
# Columns that are passed over in silence. The first choice is a column without a name.
_REMARKS = re.compile(
    r"|(?:remark|comment|note|code)s?|description|desc|date|time|observer|unnamed \d+"
)
# As in "sigma", "std distance" or "sx". Either group is what the standard deviation belongs to.
_SIGMA = re.compile(r"(?:sigma|σ|std|stdev|std dev|standard deviation)(?: ?(.+))?|sd?([xyzenhu])")
_CORRELATION = re.compile(r"(?:r|rho|correlation) ?([xyzenhu]) ?([xyzenhu])")
_AXIS_OR_COMPONENT = re.compile("d?[xyzenhu]")
# A planned value, a number, or one of several digits with signs or a unit, as in N 45°12′ E.
_VALUE = re.compile(r"\?|[+-]?[\d.,]+|(?:[NS] ?|[+-])?\d[\W\dºdm]*\d\W*[a-z]{0,6}", re.I)
_OF_A_NAME = re.compile(r" (?:id|name|no|nr|number|pt|reading)$")  # as in "Target ID"
_OF_A_SYSTEM = re.compile(r"^(?:local|grid|approx|approximate) ")  # as in "Grid Northing"
_OF_A_FACE = re.compile(r"(.+?)(?: ?([12])| (?:face )?(f?[12lr]|ii?|left|right))")  # as in "Hz II"

_FACE_ONE = "1", "i", "l", "left", "fl", "f1", "cl", "d", "direct", "n", "normal", "face 1"
_FACE_TWO = "2", "ii", "r", "right", "fr", "f2", "cr", "reverse", "rev", "inverted", "face 2"
FACES = dict.fromkeys(_FACE_ONE, 1) | dict.fromkeys(_FACE_TWO, 2)

YES = {"yes", "true", "1", "fixed", "fix", "datum"}
NO = {"no", "false", "0", "-", "free", "new"}

NAME_COLUMNS = "point", "from", "to", "setup", "round"
AXIS_COLUMNS = "x", "y", "e", "n", "z"
UP_IS_Z = str.maketrans("hu", "zz")
VECTOR_COLUMNS = "dx", "dy", "dz", "de", "dn", "du"
TARGET_COLUMNS = "target x", "target y", "target z"
EARTH_COLUMNS = "latitude", "longitude", "ellipsoidal height", "undulation", "xi", "eta", "crs"
# These may count from the zenith or from the horizon.
VERTICAL_ANGLES = "v", "va", "vcr", "v angle", "vertical angle", "vert angle", "vertical circle"

_OF_A_THEODOLITE = "direction", "angle", "azimuth", "zenith angle", "slope distance"
_OF_ONE_POINT = (
    *("orthometric height", "ellipsoidal height", "latitude", "longitude"),
    *("astronomic latitude", "astronomic longitude"),
)
_OF_OTHER_INSTRUMENTS = "value", "distance", "height difference", "dx", "de"


class _Names(NamedTuple):
    """The usual name for each name, and the names that are tentative."""

    usual: dict[str, str]
    tentative: set[str]

    @classmethod
    def of(cls, entries: str) -> "_Names":
        names = cls({}, set())
        for entry in re.sub(r",\n", ",", entries).strip().splitlines():
            firm, _, tentative = (re.findall(r"\w[\w ]*\w|\w", p) for p in entry.partition("|"))
            names.usual.update(dict.fromkeys(firm + tentative, firm[0]))
            names.tentative.update(tentative)
        return names


OBSERVATION_TYPES = _Names.of(_TYPES).usual
TYPE_NAMES = tuple(dict.fromkeys(OBSERVATION_TYPES.values()))
_OBSERVATION_NAMES = _Names.of(_TYPES.rstrip() + _OF_OBSERVATIONS)
_POINT_NAMES = _Names.of(_OF_POINTS)
_PARAMETER_NAMES = _Names.of(_OF_PARAMETERS)


class Heading(NamedTuple):
    """A column of a header.

    Attributes
    ----------
    written, word : its name as it stands, and in one spelling
    meaning : its usual name; the empty text for a remark, and None if it is not read
    face : 1 or 2 for a column of the readings in one face, and else 0
    """

    written: str
    word: str
    meaning: str | None
    unit: str
    face: int = 0
    tentative: bool = False


def word(text: str) -> str:
    """The name of a column or a setting in one spelling."""
    spelled = plain(text).replace("centering", "centring")
    return spelled.replace("instrument centring", "station centring")


def precision_name(name: str) -> str | None:
    """The usual name of a standard deviation or a correlation, such as "sigma z" or "r xy"."""
    if correlation := _CORRELATION.fullmatch(name):
        axes = "".join(sorted(correlation.groups()))
        return f"r {axes.translate(UP_IS_Z)}"
    sigma = _SIGMA.fullmatch(name)
    if not sigma:
        return None
    subject = sigma[1] or sigma[2]
    if not subject:
        return "sigma"
    if _AXIS_OR_COMPONENT.fullmatch(subject) and subject != "dh":  # which is levelling
        return f"sigma {subject[-1].translate(UP_IS_Z)}"
    for spelled in subject, subject.removesuffix("s"):
        if spelled in OBSERVATION_TYPES:
            return f"sigma {OBSERVATION_TYPES[spelled]}"
    return f"sigma {subject}" if subject in ("vector", "target") else None


def is_unit(text: str) -> bool:
    name = text.lower().partition("/")[0].strip()
    is_angle = name in quantities.ANGLES or quantities.angle_notation(name)
    return bool(is_angle or quantities.length_name(name) or name == "ppm")


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings are of one unit."""

    def usual(name: str) -> object:
        angle = quantities.ANGLES.get(name) or quantities.angle_notation(name)
        return angle or quantities.length_name(name) or name.replace(" ", "")

    return usual(one.lower()) == usual(other.lower())


def names_a_column(text: str) -> bool:
    """Whether this could be a column of any table. It may have a unit in brackets."""
    name = re.split(r"[(\[]", text)[0]
    tables = _OBSERVATION_NAMES, _POINT_NAMES, _PARAMETER_NAMES
    return any(_heading(name, "", names).meaning for names in tables)


def headings(header: Header) -> list[Heading] | None:
    """The columns, or None unless this is a header of observations, points or parameters.

    A table of observations names their two ends and a value, or else mostly columns that are
    known. A table of points names them, and has more columns that are known than unknown.
    """
    if any(map(_VALUE.fullmatch, header.names)):
        return None

    def read(names: _Names) -> list[Heading]:
        return [_heading(name, header.unit_of(k), names) for k, name in enumerate(header.names)]

    found = read(_PARAMETER_NAMES)
    if any(column.meaning == "parameter" for column in found) and _mostly_known(found, 1):
        return found
    found = _without_twins(_in_context(read(_OBSERVATION_NAMES)))
    meanings = {column.meaning for column in found}
    has_values = not meanings.isdisjoint(
        {"value", "foresight", "target x", *TYPE_NAMES, *VECTOR_COLUMNS}
    )
    if {"point", "backsight", "foresight"} <= meanings or {"from", "type", "value"} <= meanings:
        return found
    if {"from", "to"} <= meanings and (has_values or _mostly_known(found, 2)):
        return found
    found = _without_twins(read(_POINT_NAMES))
    if any(column.meaning == "point" for column in found):
        found = [c._replace(meaning="") if c.word == "d" else c for c in found]  # of PNEZD
        if _mostly_known(found, 1):
            return found
    return None


def _mostly_known(columns: list[Heading], needed: int) -> bool:
    known = sum(bool(column.meaning) for column in columns)
    return known > max(needed, sum(column.meaning is None for column in columns))


def _heading(written: str, unit: str, names: _Names) -> Heading:
    """A column by its own name alone. The name may end in a unit, or in a face."""
    spelled = word(written)
    heading = Heading(written, spelled, None, unit)
    if usual := names.usual.get(spelled) or precision_name(spelled):
        return heading._replace(meaning=usual, tentative=spelled in names.tentative)
    if _REMARKS.fullmatch(spelled):
        return heading._replace(meaning="")
    heading = heading._replace(tentative=True)
    core = _OF_A_SYSTEM.sub("", _OF_A_NAME.sub("", spelled))
    if core in names.usual:
        return heading._replace(word=core, meaning=names.usual[core])
    if names is _OBSERVATION_NAMES and (faced := _OF_A_FACE.fullmatch(spelled)):
        core = faced[1].removesuffix(" face").removesuffix(" f")
        if core in OBSERVATION_TYPES:
            face = FACES[faced[2] or faced[3]]
            return heading._replace(word=core, meaning=OBSERVATION_TYPES[core], face=face)
    for suffix in re.finditer(r"(?<=\w)[ _]+(?=(.+))", written):
        core = word(written[: suffix.start()])
        if is_unit(suffix[1]) and (usual := names.usual.get(core) or precision_name(core)):
            return heading._replace(word=core, meaning=usual, unit=suffix[1])
    return heading


def _in_context(columns: list[Heading]) -> list[Heading]:
    """The columns of observations, with those settled whose meaning depends on the others."""

    def having(*meanings: str) -> list[Heading]:
        return [column for column in columns if column.meaning in meanings]

    def change(chosen: list[Heading], meaning: str | None) -> None:
        columns[:] = [c._replace(meaning=meaning) if c in chosen else c for c in columns]

    # Observations of one point have a type, and coordinates beside a sight are worked out.
    change(having(*_OF_ONE_POINT), None)
    if having("type") and not having("from"):
        change([column for column in having("to") if column.tentative], "from")
    # In "At, From, To", From is the backsight.
    if len(having("from")) == 2 and not having("backsight"):
        change([column for column in having("from") if column.word == "from"], "backsight")
    # SD is also a standard deviation, and V a residual.
    if not having("zenith angle") and having(*_OF_OTHER_INSTRUMENTS):
        change([column for column in columns if column.word == "sd"], None)
    if not having("direction", "angle", "azimuth", "slope distance") and having(
        *_OF_OTHER_INSTRUMENTS
    ):
        change([column for column in columns if column.word == "v"], None)
    # Beside no angle and no type, a backsight and a foresight are readings of a staff.
    foresights = [c for c in having("to") if c.word in ("foresight", "fs", "fore sight")]
    if having("backsight") and foresights and not having("type", "value", *_OF_A_THEODOLITE):
        change(foresights, "foresight")
        change(having("distance") if not having("length") else [], "length")
        # Here HI is the height of the line of sight, and a difference is worked out in the book.
        change(having("instrument height", "target height", "height difference", "distance"), None)
        if not (having("from") and having("to")):
            change(having("from", "to"), "point")
    else:
        change(having("intermediate"), None)
    return columns


def _without_twins(columns: list[Heading]) -> list[Heading]:
    """The columns, less the tentative ones that mean the same as a firm one or an earlier one."""
    taken = {(column.meaning, column.face) for column in columns if not column.tentative}
    kept = []
    for column in columns:
        is_twin = not taken.isdisjoint({(column.meaning, column.face), (column.meaning, 0)})
        if column.tentative and column.meaning and is_twin:
            column = column._replace(meaning=None)
        taken.add((column.meaning, column.face))
        kept.append(column)
    return kept
