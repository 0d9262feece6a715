"""What the columns of a network's CSV tables are called."""

import re

from cofactor.io.columns import POINT_NAMES, plain
from cofactor.io.dialect import Header

# The usual name comes first.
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
    *((name,) for name in ("unit", "ppm", "length", "centring")),
    *((f"{end} centring",) for end in ("station", "target")),
    ("du", "dup"),
    *((f"d{axis}",) for axis in "xyzen"),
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
_REMARKS = re.compile(r"|(?:remark|comment|note|code)s?|description|date|time|observer|unnamed \d+")
_SIGMA = re.compile(r"(?:sigma|σ|std|stdev|std dev|standard deviation)(?: ?(.+))?|sd?([xyzenhu])")
_CORRELATION = re.compile(r"(?:r|rho|correlation) ?([xyzenhu]) ?([xyzenhu])")

UP_IS_Z = str.maketrans("hu", "zz")
OBSERVATION_TYPES = {name: names[0] for names in _KINDS for name in names}
_OBSERVATION_NAMES = {name: names[0] for names in _OF_OBSERVATIONS for name in names}
_POINT_NAMES = {name: names[0] for names in _OF_POINTS for name in names}


def word(text: str) -> str:
    return (
        plain(text)
        .replace("centering", "centring")
        .replace("instrument centring", "station centring")
    )


def shared_name(name: str) -> str | None:
    """The usual name of a standard deviation or a correlation."""
    if match := _CORRELATION.fullmatch(name):
        return "r " + "".join(sorted(match[1] + match[2])).translate(UP_IS_Z)
    if not (match := _SIGMA.fullmatch(name)):
        return None
    subject = match[1] or match[2] or ""
    if re.fullmatch("d?[xyzenhu]", subject) and subject != "dh":
        return f"sigma {subject[-1].translate(UP_IS_Z)}"
    return (
        f"sigma {OBSERVATION_TYPES.get(subject, subject)}".strip()
        if subject in ("", "vector", *OBSERVATION_TYPES)
        else None
    )


def meanings(header: Header) -> list[str | None] | None:
    """The usual name of each column, "" for a remark and None for a stranger.

    The whole is None if this is not the header of a table of points or of observations.
    """
    words = [word(name) for name in header.names]
    for names, needed in (_OBSERVATION_NAMES, {"from", "to"}), (_POINT_NAMES, {"point"}):
        found = [
            names.get(w) or shared_name(w) or ("" if _REMARKS.fullmatch(w) else None) for w in words
        ]
        numbers = any(re.fullmatch(r"[+-]?[\d.,]+", name) for name in header.names)
        known = sum(map(bool, found))
        if (
            needed <= set(found)
            and known > len(needed)
            and known > found.count(None)
            and not numbers
        ):
            return found
    return None
