"""Networks as tables that a surveyor can make in a spreadsheet."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cofactor.errors import InputError
from cofactor.io import quantities
from cofactor.io.collector import Collector, Point
from cofactor.io.errors import quoted
from cofactor.io.sheet import Row, Sheet, measured
from cofactor.io.sheet_columns import OBSERVATION_TYPES, UP_IS_Z, word
from cofactor.network.data.source_lines import Sources
from cofactor.network.model import observation_types
from cofactor.network.network import Network

_YES = {"yes", "true", "1", "fixed", "fix", "datum"}
_NO = {"no", "false", "0", "-", "free", "new"}
_AXIS_OR_ANSWER = {"x", "y", "n"}  # These could as well be a tick, a yes and a no.
_PLANNED = "?"
_TYPE_NAMES = tuple(dict.fromkeys(OBSERVATION_TYPES.values()))
_VECTOR_COLUMNS = "dx", "dy", "dz", "de", "dn", "du"
_KM = 1000.0


class _Reading(NamedTuple):
    """A value in metres or radians, or NaN if planned, and the unit of a sigma that states none."""

    value: float
    unit: str


def read_csv(
    files: Sequence[tuple[Path, list[str]]], axes: str | None, unit: str | None
) -> Network:
    """Read the lines of these files. `axes` and the angles' `unit` serve where they state none."""
    reader = _Reader(axes, unit)
    lines_before = list(itertools.accumulate((len(lines) for _, lines in files), initial=0))[:-1]
    for (path, lines), offset in zip(files, lines_before, strict=True):
        sheet = Sheet(path, lines, reader.settings)
        for row in sheet.rows():
            try:
                reader.read(row, offset + row.line)
            except ValueError as error:
                raise sheet.error(row.line, str(error)) from None
    sources = Sources(tuple(str(path) for path, _ in files), tuple(lines_before))
    try:
        network = reader.empty_network()
    except ValueError as error:
        raise InputError(sources.prefixed(str(error))) from None
    network._builder.sources = sources
    reader.found.fill(network)
    return network


class _Reader:
    """Turns rows into points and observations. Faults are `ValueError`s without a place."""

    def __init__(self, axes: str | None, unit: str | None) -> None:
        self.found = Collector()
        self.settings: dict[str, str] = {}
        self._given_axes = axes
        self._given_angle_unit = unit
        self._compass_axes = ""  # the axes that columns E and N were read as
        self._has_bearings = False  # If not, it does not matter which axis is which.
        self._first_angle_unit = ""  # which the report is to use

    def empty_network(self) -> Network:
        """A network with the conventions that the rows were read in."""
        axes = self._stated_axes() or self._compass_axes
        if self._compass_axes and axes != self._compass_axes:
            raise ValueError("the setting 'axes' must come before the first table")
        if not axes and self._has_bearings:
            raise ValueError(
                "x and y could be east and north or the reverse. Call the columns E and N, or "
                "say which with --axes en or --axes ne (in Python: axes=)"
            )
        sense = word(self.settings.get("angles", "clockwise")).replace(" ", "")
        if sense not in ("clockwise", "counterclockwise", "anticlockwise"):
            raise ValueError(
                f"'angles' is clockwise or counterclockwise; for {quoted(sense)}, see 'angle unit'"
            )
        network = Network(axes or "en", clockwise=sense == "clockwise")
        network.angle_unit = self._first_angle_unit or "gon"
        return network

    def read(self, row: Row, line: int) -> None:
        """Add what a row holds. `line` is its running number over all files.

        An observation has the columns "type" and "value", or a column named after its type. One
        row may hold several.
        """
        if "from" not in row.units:
            self._point(row, line)
            return
        count_before = len(self.found)
        cells = row.cells
        if "type" in cells or "value" in cells:
            given = cells.get("type", "")
            type_name = OBSERVATION_TYPES.get(word(given))
            if type_name is None:
                raise ValueError(f"the type {quoted(given)} is none of {', '.join(_TYPE_NAMES)}")
            self._observation(row, line, type_name, column="value")
        for name in _TYPE_NAMES:
            if name in cells:
                self._observation(row, line, name, column=name)
        if not cells.keys().isdisjoint(_VECTOR_COLUMNS):
            self._vector(row, line)
        if len(self.found) == count_before:
            raise ValueError(f"the row has no observation; a planned one is {_PLANNED!r}")

    def _stated_axes(self) -> str:
        """The axes by the file's setting or the caller's word, or the empty text."""
        stated = self.settings.get("axes", "").lower()
        if stated and self._given_axes and stated != self._given_axes:
            raise ValueError(f"the file has the axes {stated!r}, not {self._given_axes!r}")
        return stated or self._given_axes or ""

    def _letters(self, row: Row, prefix: str = "") -> str:
        """What this table calls x, y and z after the prefix: "xyz", "enz" or "nez"."""
        if not {prefix + "e", prefix + "n"} & row.units.keys():
            return "xyz"
        if {prefix + "x", prefix + "y"} & row.units.keys():
            raise ValueError("the header has both x, y and E, N")
        self._compass_axes = self._compass_axes or self._stated_axes() or "en"
        if self._compass_axes not in ("en", "ne"):
            raise ValueError(f"the columns E and N do not go with the axes {self._compass_axes!r}")
        return self._compass_axes + "z"

    def _point(self, row: Row, line: int) -> None:
        """Add a point. Each coordinate that has a sigma is an observation too."""
        if "point" not in row.cells:
            raise ValueError("the point has no name")
        point = Point(row.cells["point"], line)
        letters = self._letters(row)
        point.coordinates = [row.length(letter, default=math.nan) for letter in letters]
        is_given = [not math.isnan(value) for value in point.coordinates]
        given = "".join(itertools.compress("xyz", is_given))
        point.fixed = _marked_axes(row, "fixed", letters, meant_by_yes=given or "xyz")
        point.datum = _marked_axes(row, "datum", letters, meant_by_yes="xyz")
        self.found.points.append(point)

        places = {}
        for axis, letter, value in zip("xyz", letters, point.coordinates, strict=True):
            observable = axis in given and axis not in point.fixed
            has_own_sigma = f"sigma {letter}" in row.cells
            if has_own_sigma and not observable:
                raise ValueError(f"{letter} has a sigma, so it must be given and not be fixed")
            if observable and (has_own_sigma or "sigma" in row.cells):
                places[letter] = len(self.found)
                sigma = row.length(f"sigma {letter}", "sigma")
                self.found.observe(line, axis, (point.name, "", ""), value, sigma)
        self._correlate(row, places)

    def _observation(self, row: Row, line: int, name: str, column: str) -> None:
        """Add the observation in this column, whose type has this usual name."""
        kind = observation_types.OBSERVATION_TYPES[observation_types.CODES[name.replace(" ", "_")]]
        cells = row.cells
        value, unit = self._reading(row, column, kind.angular)
        sigma, ppm = _precision(row, name, unit, kind.angular)
        self._has_bearings |= kind.measure is observation_types.bearing
        # In a row of several observations, the backsight belongs to the angle alone.
        backsight = cells.get("backsight", "") if kind.ends == 3 or column == "value" else ""
        self.found.observe(
            line,
            kind.name,
            (cells.get("from", ""), cells.get("to", ""), backsight),
            value,
            sigma,
            setup=cells.get("setup", ""),
            rise=row.length("target height") - row.length("instrument height"),
            ppm=ppm,
            centring=_centring(row),
        )

    def _reading(self, row: Row, column: str, angular: bool) -> _Reading:
        """The value in a column. A cell "unit" rules "value", and is a fallback for any angle."""
        text = row.cells.get(column, _PLANNED)
        row_unit = row.cells.get("unit")
        unit = row_unit if column == "value" and row_unit else row.units.get(column)
        if angular:
            fallback = row_unit or row.settings.get("angle unit") or self._given_angle_unit
            return self._angle(text, unit or fallback)
        return _length(text, unit)

    def _angle(self, text: str, unit: str | None) -> _Reading:
        """An angle in degrees, minutes and seconds, in a unit of its own, or in this one."""
        value = quantities.sexagesimal(text)
        if value is not None:
            self._first_angle_unit = self._first_angle_unit or "dms"
            return _Reading(value, "arcsec")
        wants_sexagesimal = unit and word(unit).replace(" ", "") == "dms"
        if text == _PLANNED:
            if wants_sexagesimal:
                return _Reading(math.nan, "arcsec")
            return _Reading(math.nan, unit or "no unit")
        if wants_sexagesimal:
            raise ValueError(f"{quoted(text)} is not in degrees, minutes and seconds: 45-12-34.5")
        if text[-1].isalpha() or text[-1] == "°":
            unit = text.lstrip("+-.0123456789 ")
        if not unit:
            quantities.number(text)  # If it is not even a number, that is the fault to name.
            raise ValueError(
                f"the angle {text} could be in gon or degrees; say which in the header, as "
                "'direction [gon]', or with --angle-unit (in Python: angle_unit=)"
            )
        value = measured(text, unit, angular=True)
        if not self._first_angle_unit:
            in_degrees = quantities.unit(unit, angular=True) == quantities.DEGREE
            self._first_angle_unit = "deg" if in_degrees else "gon"
        return _Reading(value, unit)

    def _vector(self, row: Row, line: int) -> None:
        """Add the three components of a GNSS vector."""
        if row.length("target height") or row.length("instrument height"):
            raise ValueError("a vector must be reduced from its antennas to the marks")
        ends = row.cells.get("from", ""), row.cells.get("to", ""), ""
        places = {}
        for axis, letter in zip("xyz", self._letters(row, "d"), strict=True):
            column = "du" if letter == "z" and "du" in row.units else f"d{letter}"
            if column not in row.cells:
                raise ValueError(f"the vector has no {column}")
            unit = row.units[column] or "m"
            sigma = row.sigma([f"sigma {letter}", "sigma vector", "sigma"], unit, angular=False)
            if sigma is None:
                raise ValueError(f"the vector has no sigma for {column}")
            places[letter] = len(self.found)
            value = _length(row.cells[column], unit).value
            self.found.observe(
                line,
                f"d{axis}",
                ends,
                value,
                sigma.constant,
                ppm=sigma.ppm,
                centring=_centring(row),
            )
        self._correlate(row, places)

    def _correlate(self, row: Row, places: dict[str, int]) -> None:
        """Apply the row's correlations. `places` has the observation for each letter of an axis."""
        for column, text in row.cells.items():
            if not column.startswith("r "):
                continue
            pair = column.removeprefix("r ")
            if not set(pair) <= places.keys() or pair[0] == pair[1]:
                raise ValueError(f"the correlation {pair} needs two values with a sigma")
            i, j = (places[letter] for letter in pair)
            sigma = self.found.sigma
            self.found.covary(i, j, quantities.number(text) * sigma[i] * sigma[j])


def _marked_axes(row: Row, column: str, letters: str, meant_by_yes: str) -> str:
    """Those of "xyz" that a cell marks, by yes or no, or by the table's own `letters` for them."""
    text = row.cells.get(column, "no").lower()
    if text in _YES:
        return meant_by_yes
    if text in _NO:
        return ""
    named = text.removesuffix(" only").translate(UP_IS_Z)
    axes = set(named.translate(str.maketrans(letters, "xyz")))
    if text in _AXIS_OR_ANSWER or not axes <= set("xyz"):
        raise ValueError(
            f"{column} is {quoted(text)}; write yes, no, or axes such as 'xy', 'z' or 'x only'"
        )
    return "".join(axes)


def _length(text: str, unit: str | None) -> _Reading:
    unit = unit or "m"
    return _Reading(math.nan if text == _PLANNED else measured(text, unit, angular=False), unit)


def _precision(row: Row, name: str, unit: str, angular: bool) -> tuple[float, float]:
    """The constant standard deviation and the ppm of an observation of this type."""
    sigma = row.sigma([f"sigma {name}", "sigma"], unit, angular)
    if sigma is None:
        raise ValueError(f"the {name} has no sigma, in a column or as the setting 'sigma {name}'")
    levelled = name == "height difference"
    # The setting "ppm" is meant for distances, so levelling has it only from a cell of its row.
    ppm = 0.0 if levelled and "ppm" not in row.cells else sigma.ppm
    if not sigma.per_kilometre:
        return sigma.constant, ppm
    if not (levelled and row.units.get("length") and "length" in row.cells):
        raise ValueError("a sigma per km needs a height difference with a 'length [km]'")
    return sigma.constant * math.sqrt(max(row.length("length"), 0.0) / _KM), ppm


def _centring(row: Row) -> tuple[float, float]:
    return row.length("station centring", "centring"), row.length("target centring", "centring")
