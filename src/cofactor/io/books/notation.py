"""How a cell writes a length, an angle or a standard deviation.

A column has many cells and few forms, such as 999.999 or 99-99-99.9. These functions are given one
cell of each form. They say where its numbers stand and what those mean, or raise a `ValueError`.
"""

import math
import re
from typing import NamedTuple

from cofactor.io import quantities
from cofactor.io.dialect import ungrouped
from cofactor.io.errors import quoted
from cofactor.io.quantities import DEGREE, NUMBER, SECOND

PLANNED = "?"

_WITH_UNIT = re.compile(rf"\s*({NUMBER})\s*([^\d.,+-]*)", re.A)  # as in "2 mm"
_PPM = re.compile(rf"(?:(.*?[^\s+])(?:\s*\+\s*|\s+)|\s*)({NUMBER})\s*ppm", re.I | re.A)
_PER_KILOMETRE = re.compile(r"\s*/\s*(?:√|sqrt)?\s*\(?km\)?$", re.I)  # as in "1 mm/√km"
_QUADRANT = re.compile(r"([NS])\s*(\d.*?)\s*([EW])", re.I)  # as in "N 45-12-34 E"
_DEGREES_AND_MINUTES = re.compile(r"([+-]?)(\d{1,3})\s*[°º]\s*(\d{1,2}(?:\.\d*)?)\s*['′’]", re.A)

Span = tuple[int, int]


class Notation(NamedTuple):
    """A quantity is offset + size · amount, in metres or radians.

    Attributes
    ----------
    numbers : where they stand in the cell, in bytes. An empty or a planned cell has none.
    sexagesimal : whether they are degrees, minutes and seconds, whose amount is in seconds
    packed : whether the one number is DDD.MMSS, whose amount is in seconds too
    in_quadrant : whether it is a quadrant bearing, whose amount is at most a right angle
    unit : the size of the unit that a standard deviation of this quantity has, unless it states
        one; NaN if there is none
    per_kilometre : whether a standard deviation grows with the root of the levelled length
    """

    numbers: tuple[Span, ...] = ()
    size: float = math.nan
    offset: float = 0.0
    sexagesimal: bool = False
    packed: bool = False
    in_quadrant: bool = False
    unit: float = math.nan
    per_kilometre: bool = False


def number(cell: str) -> Notation:
    """A number without a unit."""
    if not cell:
        return Notation()
    span, unit = _number_and_unit(cell, 0, len(cell))
    if unit:
        raise ValueError(f"{quoted(cell)} is not a number")
    return Notation((span,), 1.0)


def length(cell: str, unit: str, foot: float, may_be_planned: bool = False) -> Notation:
    """A length in this unit, unless it brings its own. `foot` is the size of a plain "ft"."""
    if not cell:
        return Notation()
    if cell == PLANNED and may_be_planned:
        return Notation()
    span, own_unit = _number_and_unit(cell, 0, len(cell))
    return Notation((span,), quantities.unit(own_unit or unit, angular=False, foot=foot))


def angle(cell: str, unit: str) -> Notation:
    """An angle in degrees, minutes and seconds, in a unit of its own, or else in this one."""
    if cell in ("", PLANNED):
        return Notation(unit=_unit_of_sigma(unit))
    return _angle(cell, 0, len(cell), unit)


def azimuth(cell: str, unit: str, sense: float) -> Notation:
    """An `angle`, or a quadrant bearing. `sense` is 1 if angles grow clockwise, and else −1."""
    quadrant = _QUADRANT.fullmatch(cell)
    if not quadrant:
        return angle(cell, unit)
    from_north = quadrant[1] in "Nn"
    to_east = quadrant[3] in "Ee"
    inner = _angle(cell, *quadrant.span(2), unit)
    turn = sense if from_north == to_east else -sense
    start = (0.0 if turn > 0 else math.tau) if from_north else math.pi
    return inner._replace(size=turn * inner.size, offset=start, in_quadrant=True)


def geographic(cell: str, unit: str, name: str) -> Notation:
    """A "latitude" or a "longitude": an `angle`, which may have the letter of its hemisphere."""
    letters = "NS" if name.endswith("latitude") else "EW"
    marked = re.fullmatch(rf"([{letters}])\s*(\d.*)|(\d.*?)\s*([{letters}])", cell)
    if not marked:
        return angle(cell, unit)
    inner = _angle(cell, *marked.span(2 if marked[1] else 3), unit)
    return inner._replace(size=inner.size * (1 if (marked[1] or marked[4]) == letters[0] else -1))


def small_angle(cell: str, unit: str) -> Notation:
    """One number, with a unit of its own or this one."""
    if not cell:
        return Notation()
    span, own_unit = _number_and_unit(cell, 0, len(cell))
    if not (own_unit or unit):
        raise ValueError(f"the angle {cell} needs a unit, such as arcsec or mgon")
    return Notation((span,), quantities.unit(own_unit or unit, angular=True))


def ratio(cell: str, unit: str) -> Notation:
    """A plain number, or one in ppm by its own unit or by this one."""
    if "ppm" not in (cell[-3:].lower(), unit.lower()) or not cell:
        return number(cell)
    span, _ = _number_and_unit(cell, 0, len(cell))
    return Notation((span,), 1e-6)


def sigma(cell: str, unit: str, angular: bool, foot: float) -> Notation:
    """A standard deviation, whose second number is any ppm, as in "2 mm + 2 ppm".

    The size is NaN if neither the cell nor its column has a unit.
    """
    if not cell:
        return Notation()
    text = _PER_KILOMETRE.sub("", cell)
    plain_unit = _PER_KILOMETRE.sub("", unit)
    per_kilometre = text != cell or plain_unit != unit
    start = 1 if text.startswith("±") else 0
    constant: Span = (start, len(text))
    ppm: Span = (0, 0)
    if with_ppm := _PPM.fullmatch(text.replace(",", "."), start):
        ppm = _in_bytes(cell, with_ppm.span(2))
        if not with_ppm[1]:
            return Notation(((0, 0), ppm), 1.0, per_kilometre=per_kilometre)
        constant = with_ppm.span(1)
    span, own_unit = _number_and_unit(cell, *constant)
    stated = own_unit or plain_unit
    size = quantities.unit(stated, angular, foot) if stated else math.nan
    return Notation((span, ppm), size, per_kilometre=per_kilometre)


def scale(cell: str) -> Notation:
    """A factor, or its departure from one in ppm."""
    return ratio(cell, "")._replace(offset=float(cell.lower().endswith("ppm")))


def _angle(cell: str, start: int, end: int, unit: str) -> Notation:
    """The angle that stands in this part of the cell."""
    text = cell.replace(",", ".")
    if text.endswith('""', start, end):  # as a quoted cell doubles it
        end -= 1
    for pattern in quantities.SEXAGESIMAL, _DEGREES_AND_MINUTES:
        if match := pattern.fullmatch(text, start, end):
            spans = [_in_bytes(cell, match.span(k)) for k in range(2, pattern.groups + 1)]
            size = -SECOND if match[1] == "-" else SECOND
            return Notation(tuple(spans), size, sexagesimal=True, unit=SECOND)
    span, own_unit = _number_and_unit(cell, start, end)
    written = quantities.angle_notation(own_unit or unit)
    if written == "ddd.mmss":
        return Notation((span,), SECOND, packed=True, unit=SECOND)
    if written == "dms":
        raise ValueError(
            f"{quoted(cell)} is not in degrees, minutes and seconds: 45-12-34.5. If it is packed "
            "as 45.12345, its unit is ddd.mmss"
        )
    if not own_unit and not unit:
        raise ValueError(
            f"the angle {cell} could be in gon or degrees, or be packed as DDD.MMSS; say gon, deg "
            "or ddd.mmss in the header, as 'direction [gon]', in the setting 'angle unit', or with "
            "--angle-unit (in Python: angle_unit=)"
        )
    size = quantities.unit(own_unit or unit, angular=True)
    return Notation((span,), size, unit=size)


def _unit_of_sigma(unit: str) -> float:
    if not unit:
        return math.nan
    return SECOND if quantities.angle_notation(unit) else quantities.unit(unit, angular=True)


def _number_and_unit(cell: str, start: int, end: int) -> tuple[Span, str]:
    """Where the number stands in this part of the cell, and the unit after it, if any."""
    if ungrouped(cell[start:end]) != cell[start:end]:
        return _in_bytes(cell, (start, end)), ""
    match = _WITH_UNIT.fullmatch(cell.replace(",", "."), start, end)
    if not match:
        raise ValueError(f"{quoted(cell)} is not a number")
    return _in_bytes(cell, match.span(1)), match[2].replace('""', '"').strip()


def _in_bytes(cell: str, span: Span) -> Span:
    start, end = span
    return len(cell[:start].encode()), len(cell[:end].encode())


def reported_as(notation: Notation) -> str:
    """The unit in which a report gives angles that are written so."""
    if notation.packed:
        return "ddd.mmss"
    if notation.sexagesimal:
        return "dms"
    return "deg" if abs(notation.size) == DEGREE else "gon"
