"""Lengths and angles in the units that a surveyor reads."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.quantities import DEGREE, GON, SECOND

# Decimals of a metre.
_LEAST_DIGITS = 4  # a tenth of a millimetre, as is usual in surveying
_MOST_DIGITS = 8  # a double holds no more of a coordinate of some thousand kilometres
_ANGLE_DIGITS = 5  # of a gon or a degree; 0.01 mgon is as fine as a theodolite reads


class Units(NamedTuple):
    """How a report writes metres and radians. A value is in a large unit, its error in a small one.

    Attributes
    ----------
    angle : "gon", "deg" or "dms"
    digits : the decimals of a length in metres
    """

    angle: str
    digits: int = _LEAST_DIGITS

    @classmethod
    def suited(cls, angle: str, errors: Floats) -> "Units":
        """With enough decimals to show two digits of the median of these errors."""
        positive = errors[errors > 0]
        if not positive.size:
            return cls(angle)
        digits = 1 - np.floor(np.log10(np.median(positive)))
        return cls(angle, int(np.clip(digits, _LEAST_DIGITS, _MOST_DIGITS)))

    @staticmethod
    def by_axis(prefix: str, write: Callable[[float], str], table: Floats) -> dict[str, list[str]]:
        """The cells of those of the columns x, y and z that have any value."""
        return {
            prefix + axis: list(map(write, column.tolist()))
            for axis, column in zip("xyz", table.T, strict=False)
            if not np.isnan(column).all()
        }

    @property
    def large(self) -> str:
        """The name of the unit of an angle's `value`."""
        return {"gon": "gon", "deg": "deg", "dms": "d-m-s"}[self.angle]

    @property
    def small(self) -> str:
        """The name of the unit of an angle's `error`."""
        return "mgon" if self.angle == "gon" else "arcsec"

    @property
    def whole(self) -> str:
        """The name of the unit of a `bearing`."""
        return "gon" if self.angle == "gon" else "deg"

    def value(self, value: float, angular: bool = False) -> str:
        """In metres, or in the `large` unit."""
        if not angular:
            return fixed(value, self.digits)
        if self.angle == "dms" and math.isfinite(value):
            return _sexagesimal(value)
        return fixed(value / self._whole_in_radians, _ANGLE_DIGITS)

    def error(self, value: float, angular: bool = False) -> str:
        """In millimetres, or in the `small` unit."""
        if angular:
            unit = GON / 1000 if self.angle == "gon" else SECOND
            return fixed(value / unit, 2)
        return fixed(1000 * value, max(self.digits - 3, 0))

    def bearing(self, value: float) -> str:
        """In whole gons or degrees."""
        return fixed(value / self._whole_in_radians, 0)

    @property
    def _whole_in_radians(self) -> float:
        return GON if self.angle == "gon" else DEGREE


def fixed(value: float, digits: int) -> str:
    """A number with so many decimals and no negative zero, or a dash if it is not finite."""
    return f"{value:z.{digits}f}" if math.isfinite(value) else "-"


def fixed_cells(values: Floats, digits: int) -> list[str]:
    """`fixed` for each of a column."""
    return [fixed(value, digits) for value in values.tolist()]


def _sexagesimal(angle: float) -> str:
    """Such as "12-03-04.50". It is rounded before it is split, so the seconds never read 60."""
    hundredths = round(abs(angle) / SECOND * 100)
    minutes, hundredths = divmod(hundredths, 60 * 100)
    degrees, minutes = divmod(minutes, 60)
    sign = "-" if angle < 0 else ""
    return f"{sign}{degrees}-{minutes:02}-{hundredths / 100:05.2f}"
