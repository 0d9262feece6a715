"""Lengths and angles in the units that a surveyor reads."""

import math
from typing import NamedTuple

from cofactor.io.quantities import DEGREE, GON, SECOND


class Units(NamedTuple):
    """`angle` is "gon", "deg" or "dms". `digits` are those of a metre."""

    angle: str
    digits: int = 4

    @property
    def large(self) -> str:
        return {"gon": "gon", "deg": "deg", "dms": "d-m-s"}[self.angle]

    @property
    def small(self) -> str:
        return "mgon" if self.angle == "gon" else "arcsec"

    def value(self, value: float, angular: bool = False) -> str:
        if not angular:
            return fixed(value, self.digits)
        if self.angle != "dms" or not math.isfinite(value):
            return fixed(value / (GON if self.angle == "gon" else DEGREE), 5)
        minutes, hundredths = divmod(round(abs(value) / SECOND * 100), 6000)
        return f"{'-' * (value < 0)}{minutes // 60}-{minutes % 60:02}-{hundredths / 100:05.2f}"

    def error(self, value: float, angular: bool = False) -> str:
        """In millimetres, or in the `small` unit."""
        if angular:
            return fixed(value / (GON / 1000 if self.angle == "gon" else SECOND), 2)
        return fixed(1000 * value, max(self.digits - 3, 0))

    def bearing(self, value: float) -> str:
        """In whole gons or degrees."""
        return fixed(value / (GON if self.angle == "gon" else DEGREE), 0)


def fixed(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}" if math.isfinite(value) else "-"
