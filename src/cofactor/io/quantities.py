"""Lengths, angles and standard deviations as surveyors write them, in metres and radians.

What cannot be read raises a `ValueError`, to which the reader adds the place.
"""

import math
import re

from cofactor.io.errors import quoted

GON = math.pi / 200
CC = GON / 10_000
DEGREE = math.pi / 180
SECOND = DEGREE / 3600

FOOT = 0.3048
SURVEY_FOOT = 1200 / 3937  # of the United States; 2 ppm longer

LENGTHS = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": FOOT, "us ft": SURVEY_FOOT}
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
    r"""
    (?P<sign>[+-]?)
    (?P<degrees>\d{1,4})            (?:\s*[-:°ºd]\s*|\s+)
    (?P<minutes>\d{1,2})            (?:\s*[-:'′’m]\s*|\s+)
    (?P<seconds>\d{1,2}(?:\.\d*)?)  \s*(?:["″”s]|'')?
    """,
    re.X | re.A,
)


def number(text: str) -> float:
    """A finite number with a decimal point."""
    if not text:
        raise ValueError("a number is missing")
    if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise ValueError(f"{quoted(text)} is not a number")
    return float(text)


def sexagesimal(text: str) -> float | None:
    """An angle such as 45-12-34.5 or 45°12'34.5"; None for a text of another form."""
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return None
    degrees, minutes, seconds = map(float, match.group("degrees", "minutes", "seconds"))
    if minutes >= 60 or seconds > 60:  # Programs round 59.99″ up to 60.0″.
        raise ValueError(f"{text!r} has more than 59 minutes or 60 seconds")
    angle = (degrees * 3600 + minutes * 60 + seconds) * SECOND
    return -angle if match["sign"] == "-" else angle


def unit(name: str, angular: bool) -> float:
    """The size of a unit, in radians or metres."""
    units = ANGLES if angular else LENGTHS
    if name.lower() not in units:
        usual = "an angle (gon, mgon, cc, deg, arcsec, rad)" if angular else "a length (m, mm, km)"
        raise ValueError(f"{quoted(name)} is not a unit of {usual}")
    return units[name.lower()]
