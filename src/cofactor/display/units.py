"""Metres and radians, written in the units and on the axes of a surveyor's own files."""

import math
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.tables import Cells, Deferred, in_unit


class Unit(NamedTuple):
    """A unit in which values are written.

    Attributes
    ----------
    size : in metres or radians; of a sexagesimal unit, that of its second
    decimals : how many are written
    separators : of a sexagesimal unit, what follows the degrees, the minutes and the seconds
    """

    name: str
    size: float
    decimals: int
    separators: tuple[str, str, str] | None = None

    def text(self, value: float) -> str:
        """A value in metres or radians, written in this unit."""
        if self.separators is None or not math.isfinite(value):
            return fixed(value / self.size, self.decimals)
        # The angle is rounded before it is split, so the seconds never read 60.
        steps = round(abs(value) / self.size * 10**self.decimals)
        seconds, fraction = divmod(steps, 10**self.decimals)
        minutes, seconds = divmod(seconds, 60)
        degrees, minutes = divmod(minutes, 60)
        sign = "-" if value < 0 and steps else ""
        first, second, third = self.separators
        whole = f"{sign}{degrees}{first}{minutes:02}{second}{seconds:02}"
        return f"{whole}{third}{fraction:0{self.decimals}}"

    def finer(self, digits: int) -> "Unit":
        """The same with so many more decimals."""
        return self._replace(decimals=self.decimals + digits)

    def quantity(self, value: float) -> str:
        """The same with the unit's name."""
        return f"{self.text(value)} {self.name}"

    def column(self, name: str, values: Any) -> Cells:
        """A column of values, with this unit in its heading."""
        return {in_unit(name, self.name): Deferred(self.text, values)}


class Axes(NamedTuple):
    """What a file calls x, y and z, and those as 0, 1 and 2 in the order of its columns."""

    names: tuple[str, ...] = ("x", "y", "z")
    order: tuple[int, ...] = (0, 1, 2)

    def present(self, table: Floats) -> list[int]:
        """Those of which a table of points has any value, in the file's order."""
        return [k for k in self.order if k < table.shape[1] and not np.isnan(table[:, k]).all()]

    def named(self, prefix: str, axis: int) -> str:
        """An axis after a prefix, such as "dE", "d Easting" or "std E"."""
        name = self.names[axis]
        return f"{prefix}{name}" if len(name) == 1 else f"{prefix.rstrip()} {name}".lstrip()


class Notation(NamedTuple):
    """How a report on a network writes. A value is in a large unit, and its error in a small one.

    Attributes
    ----------
    bearing : the unit of an ellipse's azimuth
    of_crs : with a CRS, the name and the unit of each coordinate. `axes` are then those of the
        points' horizons, along which their errors are counted.
    """

    length: Unit = Unit("m", 1.0, 4)
    small_length: Unit = Unit("mm", 1e-3, 1)
    angle: Unit = Unit("gon", math.pi / 200, 5)
    small_angle: Unit = Unit("mgon", math.pi / 200_000, 2)
    bearing: Unit = Unit("gon", math.pi / 200, 0)
    axes: Axes = Axes()
    of_crs: tuple[tuple[str, Unit], ...] = ()

    def coordinate(self, axis: int) -> tuple[str, Unit]:
        """The name and the unit of x, y or z, as 0, 1 or 2."""
        return self.of_crs[axis] if self.of_crs else (self.axes.names[axis], self.length)

    def coordinates(self, table: Floats) -> Cells:
        """A column for each coordinate that is present in a table of points."""
        cells: Cells = {}
        for axis in self.axes.present(table):
            name, unit = self.coordinate(axis)
            cells |= unit.column(name, table[:, axis])
        return cells

    def values(self, name: str, values: Floats, angular: Flags) -> Cells:
        """A column of observed or adjusted values, of which some may be angles."""
        return _mixed_column(name, values, angular, self.length, self.angle)

    def errors(self, name: str, values: Floats, angular: Flags) -> Cells:
        """The same for residuals or standard deviations."""
        return _mixed_column(name, values, angular, self.small_length, self.small_angle)

    def by_axis(self, prefix: str, unit: Unit, table: Floats) -> Cells:
        """A column for each axis that is present in a table of points."""
        cells: Cells = {}
        for axis in self.axes.present(table):
            cells |= unit.column(self.axes.named(prefix, axis), table[:, axis])
        return cells


def _mixed_column(name: str, values: Floats, angular: Flags, length: Unit, angle: Unit) -> Cells:
    """The unit stands in the heading, or in each cell if lengths and angles share the column."""
    if angular.all() or not angular.any():
        return (angle if angular.any() else length).column(name, values)
    width = max(len(length.name), len(angle.name))

    def write(value: float, is_angle: bool) -> str:
        unit = angle if is_angle else length
        return f"{unit.text(value)} {unit.name if math.isfinite(value) else '':{width}}"

    return {name: Deferred(write, values, angular)}


def fixed(value: float, digits: int) -> str:
    """A number with so many decimals and no negative zero, or a dash if it is not finite."""
    return f"{value:z.{digits}f}" if math.isfinite(value) else "-"


def fixed_cells(values: Any, digits: int) -> Deferred:
    """`fixed` for each of a column."""
    return Deferred(lambda value: fixed(value, digits), values)
