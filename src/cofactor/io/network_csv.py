"""Networks as tables that a surveyor can make in a spreadsheet."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from cofactor.errors import InputError
from cofactor.io import quantities
from cofactor.io.collector import Collector, Point
from cofactor.io.sheet import Row, Sheet, measured
from cofactor.io.sheet_columns import OBSERVATION_TYPES, UP_IS_Z, word
from cofactor.network.data.source_lines import Sources
from cofactor.network.model import observation_types
from cofactor.network.network import Network

_YES, _NO = {"yes", "true", "1", "fixed", "fix", "datum"}, {"no", "false", "0", "-", "free", "new"}
_PLANNED = "?"
_NAMES = tuple(dict.fromkeys(OBSERVATION_TYPES.values()))


def read_csv(
    files: Sequence[tuple[Path, list[str]]], axes: str | None, unit: str | None
) -> Network:
    """`axes` and the angles' `unit` serve where the files state none."""
    reader = _Reader(axes, unit)
    before = list(itertools.accumulate((len(lines) for _, lines in files), initial=0))[:-1]
    for (path, lines), offset in zip(files, before, strict=True):
        sheet = Sheet(path, lines, reader.settings)
        for row in sheet.rows():
            try:
                reader.read(row, offset + row.line)
            except ValueError as error:
                raise sheet.error(row.line, str(error)) from None
    sources = Sources(tuple(str(path) for path, _ in files), tuple(before))
    try:
        network = reader.network()
    except ValueError as error:
        raise InputError(sources.prefixed(str(error))) from None
    network._builder.sources = sources
    reader.found.fill(network)
    return network


class _Reader:
    def __init__(self, axes: str | None, unit: str | None) -> None:
        self.found, self.settings = Collector(), dict[str, str]()
        self._axes, self._unit = axes, unit
        self._compass = ""  # the axes that columns E and N were read as
        self._turning, self._shown = False, ""

    def network(self) -> Network:
        axes = self._stated_axes() or self._compass
        if self._compass and axes != self._compass:
            raise ValueError("the setting 'axes' must come before the first table")
        if not axes and self._turning:
            raise ValueError(
                "x and y could be east and north or the reverse. Call the columns E and N, or "
                "say which with --axes en or --axes ne (in Python: axes=)"
            )
        sense = word(self.settings.get("angles", "clockwise")).replace(" ", "")
        if sense not in ("clockwise", "counterclockwise", "anticlockwise"):
            raise ValueError(
                f"'angles' is clockwise or counterclockwise; for {sense[:40]!r}, see 'angle unit'"
            )
        network = Network(axes or "en", clockwise=sense == "clockwise")
        network.angle_unit = self._shown or "gon"
        return network

    def read(self, row: Row, line: int) -> None:
        if "from" not in row.units:
            self._point(row, line)
            return
        before, cells = len(self.found), row.cells
        if "type" in cells or "value" in cells:
            if (name := word(cells.get("type", ""))) not in OBSERVATION_TYPES:
                raise ValueError(
                    f"the type {cells.get('type', '')[:40]!r} is none of {', '.join(_NAMES)}"
                )
            self._observation(row, line, OBSERVATION_TYPES[name], "value")
        for name in _NAMES:
            if name in cells:
                self._observation(row, line, name, name)
        if not cells.keys().isdisjoint(("dx", "dy", "dz", "de", "dn", "du")):
            self._vector(row, line)
        if len(self.found) == before:
            raise ValueError(f"the row has no observation; a planned one is {_PLANNED!r}")

    def _stated_axes(self) -> str:
        stated = self.settings.get("axes", "").lower()
        if stated and self._axes and stated != self._axes:
            raise ValueError(f"the file has the axes {stated!r}, not {self._axes!r}")
        return stated or self._axes or ""

    def _letters(self, row: Row, prefix: str = "") -> str:
        """What this table calls x, y and z."""
        if not {prefix + "e", prefix + "n"} & row.units.keys():
            return "xyz"
        if {prefix + "x", prefix + "y"} & row.units.keys():
            raise ValueError("the header has both x, y and E, N")
        self._compass = self._compass or self._stated_axes() or "en"
        if self._compass not in ("en", "ne"):
            raise ValueError(f"the columns E and N do not go with the axes {self._compass!r}")
        return self._compass + "z"

    def _point(self, row: Row, line: int) -> None:
        if "point" not in row.cells:
            raise ValueError("the point has no name")
        point, letters = Point(row.cells["point"], line), self._letters(row)
        point.coordinates = [row.length(letter, default=math.nan) for letter in letters]
        given = "".join(
            a for a, v in zip("xyz", point.coordinates, strict=True) if not math.isnan(v)
        )
        point.fixed = self._marked(row, "fixed", letters, given or "xyz")
        point.datum = self._marked(row, "datum", letters, "xyz")
        self.found.points.append(point)
        places = {}
        for axis, letter, value in zip("xyz", letters, point.coordinates, strict=True):
            own = f"sigma {letter}" in row.cells
            if own or ("sigma" in row.cells and axis in given and axis not in point.fixed):
                if axis not in given or axis in point.fixed:
                    raise ValueError(f"{letter} has a sigma, so it must be given and not be fixed")
                places[letter] = len(self.found)
                sigma = row.length(f"sigma {letter}", "sigma")
                self.found.observe(line, axis, (point.name, "", ""), value, sigma)
        self._correlate(row, places)

    def _marked(self, row: Row, column: str, letters: str, meant_by_yes: str) -> str:
        text = row.cells.get(column, "no").lower()
        if text in _YES or text in _NO:
            return meant_by_yes if text in _YES else ""
        named = (
            text.removesuffix(" only").translate(UP_IS_Z).translate(str.maketrans(letters, "xyz"))
        )
        if text in ("x", "y", "n") or not set(named) <= set("xyz"):  # a tick, a yes or a no?
            raise ValueError(
                f"{column} is {text[:40]!r}; write yes, no, or axes such as 'xy', 'z' or 'x only'"
            )
        return "".join(set(named))

    def _observation(self, row: Row, line: int, name: str, column: str) -> None:
        kind = observation_types.OBSERVATION_TYPES[observation_types.CODES[name.replace(" ", "_")]]
        text = row.cells.get(column, _PLANNED)
        unit = (column == "value" and row.cells.get("unit")) or row.units.get(column, "")
        if kind.angular:
            value, unit = self._angle(
                text, unit or row.cells.get("unit") or row.settings.get("angle unit") or self._unit
            )
        else:
            unit = unit or "m"
            value = math.nan if text == _PLANNED else measured(text, unit, False)
        if (found := row.sigma([f"sigma {name}", "sigma"], unit, kind.angular)) is None:
            raise ValueError(
                f"the {name} has no sigma, in a column or as the setting 'sigma {name}'"
            )
        sigma, ppm, per_kilometre = found
        if name == "height difference" and "ppm" not in row.cells:
            ppm = 0.0
        if per_kilometre:
            if (
                name != "height difference"
                or not row.units.get("length")
                or "length" not in row.cells
            ):
                raise ValueError("a sigma per km needs a height difference with a 'length [km]'")
            sigma *= math.sqrt(max(row.length("length"), 0.0) / 1000)
        self._turning |= kind.measure is observation_types.bearing
        cells = row.cells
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

    def _angle(self, text: str, unit: str | None) -> tuple[float, str]:
        """The value, and the unit of a sigma that has none."""
        if (value := quantities.sexagesimal(text)) is not None:
            self._shown = self._shown or "dms"
            return value, "arcsec"
        if unit and word(unit).replace(" ", "") == "dms":
            if text != _PLANNED:
                raise ValueError(
                    f"{text[:40]!r} is not in degrees, minutes and seconds: 45-12-34.5"
                )
            unit = "arcsec"
        unit = text.lstrip("+-.0123456789 ") if text[-1].isalpha() or text[-1] == "°" else unit
        if text == _PLANNED:
            return math.nan, unit or "no unit"
        if not unit:
            quantities.number(text)
            raise ValueError(
                f"the angle {text} could be in gon or degrees; say which in the header, as "
                "'direction [gon]', or with --angle-unit (in Python: angle_unit=)"
            )
        value = measured(text, unit, True)
        self._shown = self._shown or (
            "deg" if quantities.unit(unit, True) == quantities.DEGREE else "gon"
        )
        return value, unit

    def _vector(self, row: Row, line: int) -> None:
        if row.length("target height") or row.length("instrument height"):
            raise ValueError("a vector must be reduced from its antennas to the marks")
        ends, places = (row.cells.get("from", ""), row.cells.get("to", ""), ""), {}
        for axis, letter in zip("xyz", self._letters(row, "d"), strict=True):
            column = "du" if letter == "z" and "du" in row.units else f"d{letter}"
            if column not in row.cells:
                raise ValueError(f"the vector has no {column}")
            unit, text = row.units[column] or "m", row.cells[column]
            if (
                found := row.sigma([f"sigma {letter}", "sigma vector", "sigma"], unit, False)
            ) is None:
                raise ValueError(f"the vector has no sigma for {column}")
            places[letter] = len(self.found)
            value = math.nan if text == _PLANNED else measured(text, unit, False)
            self.found.observe(
                line, f"d{axis}", ends, value, found[0], ppm=found[1], centring=_centring(row)
            )
        self._correlate(row, places)

    def _correlate(self, row: Row, places: dict[str, int]) -> None:
        for column, text in row.cells.items():
            if column.startswith("r "):
                if not set(column[2:]) <= places.keys() or column[2] == column[3]:
                    raise ValueError(f"the correlation {column[2:]} needs two values with a sigma")
                i, j, sigma = places[column[2]], places[column[3]], self.found.sigma
                self.found.covary(i, j, quantities.number(text) * sigma[i] * sigma[j])


def _centring(row: Row) -> tuple[float, float]:
    return row.length("station centring", "centring"), row.length("target centring", "centring")
