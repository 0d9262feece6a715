"""A CSV file with settings and several tables, and the cells of those as quantities."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from cofactor.errors import CofactorWarning, InputError, warn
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
from cofactor.io.sheet_columns import meanings, shared_name, word

_SETTINGS = "axes", "angles", "angle unit", "ppm", "centring", "station centring", "target centring"
_HEADER_WITHIN = 200  # lines
_WITH_UNIT = re.compile(rf"({quantities.NUMBER})\s*(.*)")
_PPM = re.compile(rf"(?:(.*?)\s*\+\s*)?({quantities.NUMBER})\s*ppm", re.I)
_PER_KILOMETRE = re.compile(r"\s*/\s*(?:√|sqrt)?\s*\(?km\)?$", re.I)
_NAME_COLUMNS = {"point", "from", "to", "backsight", "setup"}


class Row:
    """The cells that are not empty, by the usual names of their columns.

    A setting stands in for a cell that is empty or missing.
    """

    def __init__(
        self, line: int, cells: dict[str, str], units: dict[str, str], settings: dict[str, str]
    ) -> None:
        self.line, self.cells, self.units, self.settings = line, cells, units, settings

    def find(self, *names: str) -> tuple[str, str] | None:
        """The text and the unit of the first of these cells, or else of these settings."""
        for name in names:
            if name in self.cells:
                return self.cells[name], self.units[name]
        return next(((self.settings[name], "") for name in names if name in self.settings), None)

    def length(self, *names: str, default: float = 0.0) -> float:
        found = self.find(*names)
        return default if found is None else measured(found[0], found[1] or "m", False)

    def sigma(
        self, names: list[str], usual: str, angular: bool
    ) -> tuple[float, float, bool] | None:
        """The constant part, the ppm, and whether it is for a kilometre of levelling."""
        if (found := self.find(*names)) is None:
            return None
        (text, per_cell), (unit, per_column) = (_PER_KILOMETRE.subn("", part) for part in found)
        ppm = 0.0
        if match := _PPM.fullmatch(text):
            text, ppm = match[1] or "0", float(match[2])
        elif not angular and (given := self.find("ppm")):
            ppm = quantities.number(given[0])
        return measured(text, unit or usual, angular), ppm, bool(per_cell or per_column)


def measured(text: str, unit: str, angular: bool) -> float:
    """A number in this unit, unless it brings its own."""
    match = _WITH_UNIT.fullmatch(text)
    if not match or not re.fullmatch(r"[^\d.,+-]*", match[2]):
        return quantities.number(text)  # which fails, and says why
    value = quantities.number(match[1]) * quantities.unit(match[2] or unit, angular)
    return value if math.isfinite(value) else quantities.number("inf")


class Sheet:
    """A table begins with its header. Settings and titles come before the first, and settings also
    between any two rows."""

    def __init__(self, path: Path, lines: list[str], settings: dict[str, str]) -> None:
        self.path, self._lines, self._settings = path, lines, settings
        self._dialect = self._find_dialect()
        self._marks: dict[str, int] = {}  # the first line with each decimal mark

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def rows(self) -> Iterator[Row]:
        columns: list[str | None] = []
        units: dict[str, str] = {}
        for number, line in enumerate(self._lines, 1):
            if self._dialect.hides_row(line, len(columns)):
                warn(str(self.error(number, HIDDEN_ROW)), CofactorWarning)
            if not is_filled(line) and (columns or not is_comment(line)):
                continue
            cells = self._dialect.split(line)
            wordy = not any(cell[-1:].isdigit() for cell in cells[1:4])
            if wordy and (found := meanings(header := self._dialect.header(number, line))):
                columns, units = found, self._units(header, found)
            elif is_comment(line) or self._is_setting(number, cells):
                pass
            elif columns:
                yield Row(number, self._cells(number, cells, columns), units, self._settings)
            elif 2 * sum(map(Dialect(None).is_number, (c.replace(",", ".") for c in cells))) >= max(
                sum(map(bool, cells)), 4
            ):
                raise self.error(number, "this row has no header above it")

    def _find_dialect(self) -> Dialect:
        for number, line in enumerate(self._lines[:_HEADER_WITHIN], 1):
            for dialect in map(Dialect, DELIMITERS):
                if meanings(dialect.header(number, line)):
                    return dialect
        raise InputError(
            f"{self.path}: this is neither Gama's XML nor a table with a header such as "
            "'point,E,N,fixed' or 'type,from,to,value,sigma'"
        )

    def _units(self, header: Header, columns: list[str | None]) -> dict[str, str]:
        units: dict[str, str] = {}
        for column, name, unit in zip(columns, header.names, header.units, strict=True):
            if column is None:
                message = f"the column {name[:40]!r} has no meaning here, and is not read"
                warn(str(self.error(header.line, message)), CofactorWarning)
            elif column in units:
                raise self.error(header.line, f"two columns mean {column!r}")
            elif column:
                units[column] = unit or "".join(re.findall(r"[\W_]([mc]?m|ft)$", name.lower()))
        return units

    def _is_setting(self, number: int, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        if self._dialect.delimiter is None:  # a key of several words runs up to the value
            at = next((k for k, c in enumerate(filled) if c[0].isdigit()), len(filled) - 1)
            filled = [" ".join(filled[:at]), " ".join(filled[at:])]
        if len(filled) < 2 or not filled[0][:1].isalpha():
            return False
        key = word(filled[0])
        if key not in _SETTINGS and not key.startswith("sigma"):
            return False
        if (name := key if key in _SETTINGS else shared_name(key)) is None:
            raise self.error(number, f"{filled[0][:40]!r} is the sigma of no type of observation")
        if len(filled) > 2:
            raise self.error(number, f"the setting {name!r} must have one value")
        self._settings[name] = self._pointed(number, filled[1])
        return True

    def _cells(self, number: int, cells: list[str], columns: list[str | None]) -> dict[str, str]:
        if any(cells[len(columns) :]) and not is_comment(cells[len(columns)]):
            raise self.error(number, f"found {len(cells)} cells, but the header has {len(columns)}")
        return {
            column: " ".join(cell.split())
            if column in _NAME_COLUMNS
            else self._pointed(number, cell)
            for column, cell in zip(columns, cells, strict=False)
            if column and cell
        }

    def _pointed(self, number: int, text: str) -> str:
        """With a decimal point. A file that has both marks may use one of them for thousands."""
        text = ungrouped(text)
        for mark in ".,":
            if mark in text:
                self._marks.setdefault(mark, number)
        if len(self._marks) > 1:
            where = " and ".join(f"{mark!r} on line {at}" for mark, at in self._marks.items())
            raise self.error(number, f"numbers have two decimal marks: {where}")
        return text.replace(",", ".")
