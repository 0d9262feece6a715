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
_FEET = "(?:ft|foot|feet|f)"
_METRES = "(?:m|met(?:re|er)s?)"
_SPELLINGS = {
    "m": re.compile(_METRES),
    "km": re.compile(f"k(?:ilo)?{_METRES}"),
    "cm": re.compile(f"c(?:enti)?{_METRES}"),
    "mm": re.compile(f"m(?:illi)?{_METRES}"),
    "ft": re.compile(_FEET),
    "int ft": re.compile(f"(?:i|intl?|international){_FEET}"),
    "us ft": re.compile(f"(?:us|ussurvey|survey|s|uss){_FEET}|{_FEET}\\(?us\\)?"),
}
ANGLES = {
    **dict.fromkeys(("gon", "gons", "grad", "grads", "g"), GON),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), DEGREE),
    **dict.fromkeys(("arcsec", "sec", "second", "seconds", "as", '"', "″", "''", "”"), SECOND),
    "mgon": GON / 1000,
    "cc": CC,
    "rad": 1.0,
    "mrad": 1e-3,
}

NUMBER = r"[+-]?(?:\d++\.?\d*+|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(NUMBER, re.A)
SEXAGESIMAL = re.compile(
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
    match = SEXAGESIMAL.fullmatch(text)
    if not match:
        return None
    degrees, minutes, seconds = map(float, match.group("degrees", "minutes", "seconds"))
    if minutes >= 60 or seconds > 60:  # Programs round 59.99″ up to 60.0″.
        raise ValueError(f"{text!r} has more than 59 minutes or 60 seconds")
    angle = (degrees * 3600 + minutes * 60 + seconds) * SECOND
    return -angle if match["sign"] == "-" else angle


def unit(name: str, angular: bool, foot: float = FOOT) -> float:
    """The size of a unit, in radians or metres. `foot` is that of a foot of no stated kind."""
    if angular and name.lower() in ANGLES:
        return ANGLES[name.lower()]
    if not angular and (usual := length_name(name)):
        return foot if usual == "ft" else LENGTHS.get(usual, FOOT)
    known = "an angle (gon, mgon, cc, deg, arcsec, rad)"
    if not angular:
        known = "a length (m, mm, km, ft, us ft)"
    raise ValueError(f"{quoted(name)} is not a unit of {known}")


def length_name(name: str) -> str | None:
    """The usual name of a unit of length, in any spelling. "int ft" is expressly no US foot."""
    letters = re.sub(r"[\s._-]", "", name.lower())
    return next((usual for usual, spelt in _SPELLINGS.items() if spelt.fullmatch(letters)), None)


def angle_notation(name: str) -> str | None:
    """Whether this "unit" stands for "dms", as in 45-12-34.5, or for "ddd.mmss", as in 45.12345."""
    if re.fullmatch(r"d+[.,]m+s+|packed ?(dms)?|hp", name.lower()):
        return "ddd.mmss"
    return "dms" if re.fullmatch(r"d+[ :-]?m+[ :-]?s+|° ?' ?\"", name.lower()) else None
