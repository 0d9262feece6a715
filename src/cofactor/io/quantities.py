"""Lengths, angles and standard deviations as surveyors write them, in metres and radians.

What cannot be read raises a `ValueError`, to which the reader adds the place.
"""

import math
import re

GON, DEGREE = math.pi / 200, math.pi / 180
CC, SECOND = GON / 10_000, DEGREE / 3600

LENGTHS = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3}
ANGLES = {
    **dict.fromkeys(("gon", "grad", "g"), GON),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), DEGREE),
    **dict.fromkeys(("arcsec", "sec", "as", '"', "″", "''", "”"), SECOND),
    "mgon": GON / 1000,
    "cc": CC,
    "rad": 1.0,
    "mrad": 1e-3,
}

NUMBER = r"[+-]?(?:\d++\.?\d*+|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(NUMBER, re.A)
_SEXAGESIMAL = re.compile(
    r"""([+-]?)(\d{1,4})(?:\s*[-:°ºd]\s*|\s+)(\d{1,2})(?:\s*[-:'′’m]\s*|\s+)(\d{1,2}(?:\.\d*)?)
    \s*(?:["″”s]|'')?""",
    re.X | re.A,
)


def number(text: str) -> float:
    if not _NUMBER.fullmatch(text) or math.isinf(value := float(text)):
        raise ValueError(f"{text[:40]!r} is not a number" if text else "a number is missing")
    return value


def sexagesimal(text: str) -> float | None:
    """An angle such as 45-12-34.5 or 45°12'34.5"; None for a text of another form."""
    if not (match := _SEXAGESIMAL.fullmatch(text)):
        return None
    degrees, minutes, seconds = map(float, match.groups()[1:])
    if minutes >= 60 or seconds > 60:
        raise ValueError(f"{text!r} has more than 59 minutes or 60 seconds")
    return (degrees * 3600 + minutes * 60 + seconds) * (-SECOND if match[1] == "-" else SECOND)


def unit(name: str, angular: bool) -> float:
    units = ANGLES if angular else LENGTHS
    if name.lower() not in units:
        usual = "an angle (gon, mgon, cc, deg, arcsec, rad)" if angular else "a length (m, mm, km)"
        raise ValueError(f"{name[:40]!r} is not a unit of {usual}")
    return units[name.lower()]
