"""What the columns of a network's CSV tables are called."""

import re

from cofactor.io.columns import POINT_NAMES, plain
from cofactor.io.dialect import Header

# Each entry lists the names of one column. The first is the usual one, which the readers go by.
_KINDS = (
    ("height difference", "dh", "levelling", "leveling"),
    ("distance", "horizontal distance", "hd"),
    ("slope distance", "s distance", "slope"),
    ("direction", "hz"),
    ("angle", "horizontal angle"),
    ("azimuth", "bearing"),
    ("zenith angle", "zenith", "z angle", "zenith distance"),
)
_OF_OBSERVATIONS = (
    ("from", "station", "at", "standpoint"),
    ("to", "target", "foresight", "fs"),
    ("backsight", "bs", "back sight"),
    ("type", "kind"),
    ("value", "val", "observation", "observed"),
    ("setup", "set", "set up"),
    ("instrument height", "ih", "hi", "from dh"),
    ("target height", "th", "ht", "reflector height", "to dh"),
    ("unit",),
    ("ppm",),
    ("length",),
    ("centring",),
    ("station centring",),
    ("target centring",),
    ("dx",),
    ("dy",),
    ("dz",),
    ("de",),
    ("dn",),
    ("du", "dup"),
    *_KINDS,
)
_OF_POINTS = (
    ("point", *POINT_NAMES),
    ("x",),
    ("y",),
    ("e", "east", "easting"),
    ("n", "north", "northing"),
    ("z", "h", "u", "up", "height", "elevation", "elev"),
    ("fixed", "fix"),
    ("datum",),
)
# Columns that are passed over in silence. The first choice is a column without a name.
_REMARKS = re.compile(r"|(?:remark|comment|note|code)s?|description|date|time|observer|unnamed \d+")
# As in "sigma", "std distance" or "sx". Either group is what the standard deviation belongs to.
_SIGMA = re.compile(r"(?:sigma|σ|std|stdev|std dev|standard deviation)(?: ?(.+))?|sd?([xyzenhu])")
_CORRELATION = re.compile(r"(?:r|rho|correlation) ?([xyzenhu]) ?([xyzenhu])")
_AXIS_OR_COMPONENT = re.compile("d?[xyzenhu]")
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,]+")

UP_IS_Z = str.maketrans("hu", "zz")
OBSERVATION_TYPES = {name: names[0] for names in _KINDS for name in names}
_OBSERVATION_NAMES = {name: names[0] for names in _OF_OBSERVATIONS for name in names}
_POINT_NAMES = {name: names[0] for names in _OF_POINTS for name in names}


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
    if subject in OBSERVATION_TYPES:  # This takes "dh" for levelling, and not for a component.
        return f"sigma {OBSERVATION_TYPES[subject]}"
    if _AXIS_OR_COMPONENT.fullmatch(subject):
        return f"sigma {subject[-1].translate(UP_IS_Z)}"
    return "sigma vector" if subject == "vector" else None


def meanings(header: Header) -> list[str | None] | None:
    """The usual name of each column, with "" for a remark and None for an unknown one.

    The answer is None unless this is the header of a table of observations or of points. Such a
    header has the columns that name the points, at least one more, and more known than unknown.
    """
    words = [word(name) for name in header.names]
    if any(map(_NUMBER_LIKE.fullmatch, header.names)):
        return None
    for usual_names, needed in (_OBSERVATION_NAMES, {"from", "to"}), (_POINT_NAMES, {"point"}):
        found = [_meaning(name, usual_names) for name in words]
        known = sum(map(bool, found))
        if needed <= set(found) and known > len(needed) and known > found.count(None):
            return found
    return None


def _meaning(name: str, usual_names: dict[str, str]) -> str | None:
    if usual := usual_names.get(name) or precision_name(name):
        return usual
    return "" if _REMARKS.fullmatch(name) else None
