"""A CSV file with settings and several tables, and the cells of those as quantities."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cofactor.io import quantities
from cofactor.io.dialect import (
    DELIMITERS,
    HIDDEN_ROW,
    Dialect,
    Header,
    is_comment,
    is_filled,
    ungrouped,
)
from cofactor.io.errors import FileError, file_error, quoted, warn_at
from cofactor.io.sheet_columns import meanings, precision_name, word

_SETTINGS = "axes", "angles", "angle unit", "ppm", "centring", "station centring", "target centring"
_NAME_COLUMNS = {"point", "from", "to", "backsight", "setup"}

_HEADER_WITHIN = 200  # lines: room for any titles and settings, and a quick refusal of other files

# Trying a line as a header is slow, so it is spared if any of these cells ends in a digit.
_TELLING_CELLS = slice(1, 4)

# A line before any header is a row, and no title, if at least half its cells are numbers. A title
# may well hold one number, such as a year.
_ROW_NUMBERS_FROM = 2

_WITH_UNIT = re.compile(rf"({quantities.NUMBER})\s*(.*)")  # as in "2 mm"
_UNIT = re.compile(r"[^\d.,+-]*")
_PPM = re.compile(rf"(?:(.*?)\s*\+\s*)?({quantities.NUMBER})\s*ppm", re.I)  # as in "2 mm + 2 ppm"
_PER_KILOMETRE = re.compile(r"\s*/\s*(?:√|sqrt)?\s*\(?km\)?$", re.I)  # as in "1 mm/√km"


class Cell(NamedTuple):
    """A text, and the unit that its column states, or the empty text."""

    text: str
    unit: str


class Sigma(NamedTuple):
    """A standard deviation. One `per_kilometre` grows with the root of the levelled length."""

    constant: float
    ppm: float
    per_kilometre: bool


class Row(NamedTuple):
    """A row of a table. Columns and settings go by their usual names.

    Attributes
    ----------
    cells : the texts that are not empty
    units : that of each column of the table, or the empty text
    settings : those in force. One stands in for a cell that is empty or missing.
    """

    line: int
    cells: dict[str, str]
    units: dict[str, str]
    settings: dict[str, str]

    def find(self, *names: str) -> Cell | None:
        """The first of these cells, or else the first of these settings."""
        for name in names:
            if name in self.cells:
                return Cell(self.cells[name], self.units[name])
        for name in names:
            if name in self.settings:
                return Cell(self.settings[name], "")
        return None

    def length(self, *names: str, default: float = 0.0) -> float:
        """The first of these that is found, in metres."""
        cell = self.find(*names)
        return default if cell is None else measured(cell.text, cell.unit or "m", angular=False)

    def sigma(self, names: list[str], default_unit: str, angular: bool) -> Sigma | None:
        """The first of these that is found. Its ppm may stand with it, or apart as "ppm"."""
        cell = self.find(*names)
        if cell is None:
            return None
        text = _PER_KILOMETRE.sub("", cell.text)
        unit = _PER_KILOMETRE.sub("", cell.unit)
        per_kilometre = text != cell.text or unit != cell.unit
        ppm = 0.0
        if with_ppm := _PPM.fullmatch(text):
            text = with_ppm[1] or "0"
            ppm = float(with_ppm[2])
        elif not angular and (ppm_cell := self.find("ppm")):
            ppm = quantities.number(ppm_cell.text)
        return Sigma(measured(text, unit or default_unit, angular), ppm, per_kilometre)


def measured(text: str, unit: str, angular: bool) -> float:
    """A number in metres or radians. The text is in this unit, unless it brings its own."""
    match = _WITH_UNIT.fullmatch(text)
    if not match or not _UNIT.fullmatch(match[2]):
        return quantities.number(text)  # which fails, and says why
    digits, own_unit = match.groups()
    value = quantities.number(digits) * quantities.unit(own_unit or unit, angular)
    if not math.isfinite(value):
        raise ValueError("'inf' is not a number")
    return value


class Sheet:
    """The rows of the tables in one file.

    A table begins with its header. Titles may come before the first, and settings anywhere. Those
    are written to `settings`, which several files may share.
    """

    def __init__(self, path: Path, lines: list[str], settings: dict[str, str]) -> None:
        self.path = path
        self._lines = lines
        self._settings = settings
        self._dialect = self._find_dialect()
        self._marks: dict[str, int] = {}  # the first line with each decimal mark

    def error(self, line: int, message: str) -> FileError:
        return file_error(self.path, message, line)

    def rows(self) -> Iterator[Row]:
        columns: list[str | None] = []
        units: dict[str, str] = {}
        for number, line in enumerate(self._lines, 1):
            if self._dialect.hides_row(line, len(columns)):
                warn_at(self.path, HIDDEN_ROW, number)
            # The first header may be written as a comment.
            if not (is_filled(line) or (is_comment(line) and not columns)):
                continue
            cells = self._dialect.split(line)
            if not any(cell[-1:].isdigit() for cell in cells[_TELLING_CELLS]):
                header = self._dialect.header(number, line)
                if found := meanings(header):
                    columns = found
                    units = self._units(header, columns)
                    continue
            if is_comment(line) or self._take_setting(number, cells):
                continue
            if columns:
                yield Row(number, self._cells(number, cells, columns), units, self._settings)
            elif _is_mostly_numbers(cells):
                raise self.error(number, "this row has no header above it")

    def _find_dialect(self) -> Dialect:
        """The dialect in which the first header can be read."""
        for number, line in enumerate(self._lines[:_HEADER_WITHIN], 1):
            for dialect in map(Dialect, DELIMITERS):
                if meanings(dialect.header(number, line)):
                    return dialect
        raise file_error(
            self.path,
            "this is neither Gama's XML nor a table with a header such as "
            "'point,E,N,fixed' or 'type,from,to,value,sigma'",
        )

    def _units(self, header: Header, columns: list[str | None]) -> dict[str, str]:
        """The unit of each column that is read. Warn of unknown ones, and refuse repeated ones."""
        units: dict[str, str] = {}
        for k, (column, name) in enumerate(zip(columns, header.names, strict=True)):
            if column is None:
                message = f"the column {quoted(name)} has no meaning here, and is not read"
                warn_at(self.path, message, header.line)
            elif column in units:
                raise self.error(header.line, f"two columns mean {column!r}")
            elif column:
                units[column] = header.unit_of(k)
        return units

    def _take_setting(self, number: int, cells: list[str]) -> bool:
        """If these cells are a setting, note it. Say whether they were."""
        filled = [cell for cell in cells if cell]
        if self._dialect.delimiter is None:
            filled = _key_and_value(filled)
        if len(filled) < 2 or not filled[0][:1].isalpha():
            return False
        key, *values = filled
        spelled = word(key)
        if spelled not in _SETTINGS and not spelled.startswith("sigma"):
            return False
        name = spelled if spelled in _SETTINGS else precision_name(spelled)
        if name is None:
            raise self.error(number, f"{quoted(key)} is the sigma of no type of observation")
        if len(values) > 1:
            raise self.error(number, f"the setting {name!r} must have one value")
        self._settings[name] = self._with_decimal_point(number, values[0])
        return True

    def _cells(self, number: int, cells: list[str], columns: list[str | None]) -> dict[str, str]:
        """The cells of a row by their columns. Only a comment may follow the last column."""
        surplus = cells[len(columns) :]
        if any(surplus) and not is_comment(surplus[0]):
            raise self.error(number, f"found {len(cells)} cells, but the header has {len(columns)}")
        named = {}
        for column, cell in zip(columns, cells, strict=False):
            if not (column and cell):
                continue
            if column in _NAME_COLUMNS:
                named[column] = " ".join(cell.split())
            else:
                named[column] = self._with_decimal_point(number, cell)
        return named

    def _with_decimal_point(self, number: int, text: str) -> str:
        """The text with a point as its decimal mark.

        A file with both marks is refused, since one of them may stand for thousands.
        """
        text = ungrouped(text)
        for mark in ".,":
            if mark in text:
                self._marks.setdefault(mark, number)
        if len(self._marks) > 1:
            where = " and ".join(f"{mark!r} on line {at}" for mark, at in self._marks.items())
            raise self.error(number, f"numbers have two decimal marks: {where}")
        return text.replace(",", ".")


def _key_and_value(words: list[str]) -> list[str]:
    """Regroup a setting's words. The value starts at the first digit, or else is the last word."""
    start = next((k for k, text in enumerate(words) if text[0].isdigit()), len(words) - 1)
    return [" ".join(words[:start]), " ".join(words[start:])]


def _is_mostly_numbers(cells: list[str]) -> bool:
    numbers = sum(Dialect(None).is_number(cell.replace(",", ".")) for cell in cells)
    return numbers >= _ROW_NUMBERS_FROM and 2 * numbers >= sum(map(bool, cells))
