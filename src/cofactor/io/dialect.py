"""How a line of a text table falls into cells, and which lines do not count."""

import csv
import re
from typing import NamedTuple

COMMENT = re.compile(r"\s*(?:#|//|%|!)+")
HIDDEN_ROW = "this is read as a comment; quote the name, or else put a blank after the mark"
DELIMITERS = ";", ",", "\t", "|", None

# What a spreadsheet writes for a failed formula or a narrow column. It only looks like a comment.
_FAILED_CELL = re.compile(r"#(N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?|##+[,;\t]\S*\d)")
_NAME_LIKE_COMMENT = re.compile(r"[#%!]\w")  # such as "#1"

_BRACKETED_UNIT = re.compile(r"(?<!\s)\s*+[(\[]([^)\]]{0,80})[)\]]")  # as in "x (m)" or "x[m]"
_UNIT_SUFFIX = re.compile(r"[\W_]([mc]?m|ft)$")  # as in "x_mm"
_UNIT_JOINT = "\x01"  # ties a unit to its name while the line is split; no name holds it

# A number with the decimal mark {0}. Fortran writes d for the exponent.
_NUMBER = r"[+-]?(?:(?:\d++{0}?\d*+|{0}\d++)(?:[ed][+-]?\d++)?|nan|inf|infinity)"
_NUMBERS = {mark: re.compile(_NUMBER.format(re.escape(mark)), re.I | re.A) for mark in ".,"}
# Thousands with one separator, and then decimals after another, as in 5'240'388.905.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.A)


class Header(NamedTuple):
    """The names of a table's columns, and the unit in brackets after each, or the empty text."""

    line: int  # from 1
    names: list[str]
    units: list[str]

    def unit_of(self, column: int) -> str:
        """The unit in brackets, or else one that ends the name, or the empty text."""
        if self.units[column]:
            return self.units[column]
        suffix = _UNIT_SUFFIX.search(self.names[column].lower())
        return suffix[1] if suffix else ""


class Dialect(NamedTuple):
    """The delimiter between cells, and the decimal mark."""

    delimiter: str | None  # None for runs of blanks
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """The cells, without blanks around them. Quotes protect a delimiter, as in CSV."""
        if '"' in line:
            text = line if self.delimiter else line.strip().replace("\t", " ")
            try:
                reader = csv.reader([text], delimiter=self.delimiter or " ", skipinitialspace=True)
                return [field.strip() for field in next(reader)]
            except csv.Error:
                pass
        return [field.strip() for field in line.split(self.delimiter)]

    def is_number(self, field: str) -> bool:
        return _NUMBERS[self.decimal].fullmatch(ungrouped(field)) is not None

    def number(self, field: str) -> float:
        return float(ungrouped(field).replace(self.decimal, ".").lower().replace("d", "e"))

    def numbers_in(self, line: str) -> int:
        return sum(map(self.is_number, self.split(line)))

    def hides_row(self, line: str, width: int) -> bool:
        """Whether a comment may as well be a row of so many cells, of a point such as "#1"."""
        if not _NAME_LIKE_COMMENT.match(line):
            return False
        cells = self.split(line)
        has_number = any(self.is_number(cell.replace(",", self.decimal)) for cell in cells)
        return len(cells) == width and has_number

    def header(self, number: int, line: str) -> Header:
        """The line as a header, whose names may have a unit in brackets. It may be a comment."""
        if is_comment(line):
            line = COMMENT.sub("", line, count=1)
        line = _BRACKETED_UNIT.sub(lambda unit: _UNIT_JOINT + unit[1].replace(" ", ""), line)
        parts = [cell.partition(_UNIT_JOINT) for cell in self.split(line)]
        return Header(number, [name for name, _, _ in parts], [unit for _, _, unit in parts])


def ungrouped(field: str) -> str:
    """The field without thousands separators, where a decimal mark shows that they are such."""
    grouped = _GROUPED.fullmatch(field)
    return field.replace(grouped[1], "") if grouped else field


def is_comment(line: str) -> bool:
    return bool(COMMENT.match(line)) and not _FAILED_CELL.match(line)


def is_filled(line: str) -> bool:
    """Whether the line is no comment, and has more than blanks, delimiters and quotes."""
    return bool(line.strip(' \t,;|"\f')) and not is_comment(line)
