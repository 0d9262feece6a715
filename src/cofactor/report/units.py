"""Lengths and angles in the units that a surveyor reads."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.quantities import DEGREE, GON, SECOND


class Units(NamedTuple):
    """`angle` is "gon", "deg" or "dms". `digits` are those of a metre."""

    angle: str
    digits: int = 4

    @classmethod
    def suited(cls, angle: str, errors: Floats) -> "Units":
        """With the digits for two of the typical one of these errors."""
        typical = np.median(errors[errors > 0]) if (errors > 0).any() else 1e-3
        return cls(angle, int(np.clip(1 - np.floor(np.log10(typical)), 4, 8)))

    @staticmethod
    def by_axis(prefix: str, write: Callable[[float], str], table: Floats) -> dict[str, list[str]]:
        """The cells of those of the columns x, y and z that have any value."""
        columns = zip("xyz", table.T, strict=False)
        return {
            prefix + a: list(map(write, c.tolist())) for a, c in columns if not np.isnan(c).all()
        }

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
