"""How a line of a text table falls into cells, and which lines do not count."""

import csv
import re
from typing import NamedTuple

COMMENT = re.compile(r"\s*(?:#|//|%|!)+")
HIDDEN_ROW = "this is read as a comment; quote the name, or else put a blank after the mark"
DELIMITERS = ";", ",", "\t", "|", None

_FAILED_CELL = re.compile(r"#(N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?|##+[,;\t]\S*\d)")  # no comment
_UNIT = re.compile(r"(?<!\s)\s*+[(\[]([^)\]]{0,80})[)\]]")
_NUMBER = r"[+-]?(?:(?:\d++{0}?\d*+|{0}\d++)(?:[ed][+-]?\d++)?|nan|inf|infinity)"
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.A)
_PATTERNS = {mark: re.compile(_NUMBER.format(re.escape(mark)), re.I | re.A) for mark in ".,"}


class Header(NamedTuple):
    line: int  # from 1
    names: list[str]
    units: list[str]


class Dialect(NamedTuple):
    delimiter: str | None  # None for runs of blanks
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if '"' in line:
            text = line if self.delimiter else line.strip().replace("\t", " ")
            try:
                reader = csv.reader([text], delimiter=self.delimiter or " ", skipinitialspace=True)
                return [field.strip() for field in next(reader)]
            except csv.Error:
                pass
        return [field.strip() for field in line.split(self.delimiter)]

    def is_number(self, field: str) -> bool:
        return _PATTERNS[self.decimal].fullmatch(ungrouped(field)) is not None

    def number(self, field: str) -> float:
        return float(ungrouped(field).replace(self.decimal, ".").lower().replace("d", "e"))

    def numbers_in(self, line: str) -> int:
        return sum(map(self.is_number, self.split(line)))

    def hides_row(self, line: str, width: int) -> bool:
        """Whether a comment may as well be a row of so many cells, of a point such as "#1"."""
        cells = self.split(line) if re.match(r"[#%!]\w", line) else []
        return len(cells) == width and any(
            self.is_number(c.replace(",", self.decimal)) for c in cells
        )

    def header(self, number: int, line: str) -> Header:
        """The line as a header, whose names may have a unit in brackets. It may be a comment."""
        line = COMMENT.sub("", line, count=1) if is_comment(line) else line
        cells = self.split(_UNIT.sub(lambda unit: "\x01" + unit[1].replace(" ", ""), line))
        parts = [cell.partition("\x01") for cell in cells]
        return Header(number, [part[0] for part in parts], [part[2] for part in parts])


def ungrouped(field: str) -> str:
    """Without its thousands separators, where a decimal mark shows that they are such."""
    return field.replace(found[1], "") if (found := _GROUPED.fullmatch(field)) else field


def is_comment(line: str) -> bool:
    return bool(COMMENT.match(line)) and not _FAILED_CELL.match(line)


def is_filled(line: str) -> bool:
    return bool(line.strip(' \t,;|"\f')) and not is_comment(line)
