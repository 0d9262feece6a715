"""How a table of numbers stands in a text file, as programs, spreadsheets and people write one."""

import itertools
import re
from collections.abc import Iterator

from cofactor.errors import InputError
from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.dialect import DELIMITERS, Dialect, Header, is_filled
from cofactor.io.limits import FIELDS

_UNITS_OR_RULE = re.compile(r"(?:[\W_]|\b(?:[mck]?m|met(?:er|re)s?|f(?:ee)?t|units?)\b)*", re.I)
HEAD = 200  # lines that the layout is judged by
_DIALECTS = [Dialect(delimiter, mark) for delimiter in DELIMITERS for mark in ".,"]


class Layout:
    """Finds the delimiter, the decimal mark, the header and the first row.

    Above the first row there may be titles, a header and a count of the rows. Comments and empty
    rows may stand anywhere. Any other line is a row.

    Parameters
    ----------
    least : how many numbers a row has at least

    Attributes
    ----------
    sample : the fields of the first rows
    numeric : for each column, whether most of those rows have a number in it
    width : the number of columns up to the last of those
    """

    def __init__(self, file: TextFile, least: int) -> None:
        self.file, self.path = file, file.path
        self._whole = None if self.path.is_file() else file.read()
        self._lines = next(self._blocks(), (0, []))[1]  # the first block has to show the layout
        head = list(itertools.islice(filled(self._lines, 0), HEAD))
        for at, line in head:
            if len(line) > 32 * FIELDS or len(re.split(r"[;,|\s]+", line)) > FIELDS:
                raise self.error(at + 1, f"the line is too long for a row of {FIELDS} columns")
        self._dialect = max(_DIALECTS, key=lambda d: sum(d.numbers_in(line) for _, line in head))
        rows = [(at, self._dialect.split(line)) for at, line in head if self._is_row(line, least)]
        if not rows:
            raise InputError(f"{self.path}: there is no row of {least} numbers")
        self._first = rows[0][0]
        self.sample = [fields for _, fields in rows]
        self.numeric = [
            2 * sum(self._dialect.is_number(field) for field in column) >= len(column)
            for column in itertools.zip_longest(*self.sample, fillvalue="")
        ]
        self.width = max((j + 1 for j, numeric in enumerate(self.numeric) if numeric), default=0)
        while (above := [row for row in head if row[0] < self._first]) and self._fits(above[-1][1]):
            self._first = above[-1][0]
        self._counts = [int(line) for at, line in head if at < self._first and is_count(line)]

    @property
    def announces_rows(self) -> bool:
        """Whether a count stands before the rows. More may follow, as between the scans of PTS."""
        return len(self._counts) == 1

    @property
    def comma_separated(self) -> bool:
        return self._dialect.delimiter == ","

    def headers(self) -> Iterator[Header]:
        """Each line above the rows, the nearest first, as if it were the header."""
        for at in range(self._first - 1, -1, -1):
            for dialect in self._dialect, Dialect(None), Dialect(","):
                if len((header := dialect.header(at + 1, self._lines[at])).names) > 1:
                    yield header
                    break

    def column(self, name: str) -> int:
        """The column that the nearest header gives this name, in any case."""
        for header in self.headers():
            names = [given.lower() for given in header.names]
            if name.lower() in names:
                self.start_below(header)
                return names.index(name.lower())
        raise InputError(f"{self.path}: no header names a column {name!r}")

    def start_below(self, header: Header) -> None:
        """Below a known header there are no titles: all but units and a count is a row."""
        for at, line in filled(self._lines, header.line):
            if at >= self._first or not (is_count(line) or _UNITS_OR_RULE.fullmatch(line)):
                self._first = min(at, self._first)
                return

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Lines, and how many came before. The last of a block is empty if its line has ended."""
        offset = 0
        for text in self.file.blocks() if self._whole is None else [self._whole]:
            lines = lines_of(text)
            yield offset, lines
            offset += len(lines) - 1

    def _fits(self, line: str) -> bool:
        """Whether a line just above the rows is too much like them to be a title."""
        delimiter, decimal = self._dialect
        fields, width, wanted = line.split(delimiter), len(self.sample[0]), sum(self.numeric)
        marks = zip(map(self._dialect.is_number, fields), self.numeric, strict=False)
        placed = sum(number and numeric for number, numeric in marks) * (len(fields) == width)
        fractions = re.findall(rf"(?<![\d.])\d+{re.escape(decimal)}\d+(?![\d.])", line)
        alike = max(placed, len(fractions) * (abs(len(fields) - width) <= 1))
        return 2 * alike >= max(wanted, 1) or bool(placed and delimiter)

    def _is_row(self, line: str, least: int) -> bool:
        """A damaged row must not pass for a title, so a line that is mostly numbers is a row."""
        if is_count(line):
            return False
        for dialect in _DIALECTS:
            fields = [field for field in dialect.split(line) if field]
            count = sum(map(dialect.is_number, fields))
            if 2 * count > len(fields) or (
                count >= least and dialect == self._dialect and self._aligned(line)
            ):
                return True
        return False

    def _aligned(self, line: str) -> bool:
        """Whether two numbers stand side by side, as they seldom do in a title."""
        marks = [self._dialect.is_number(field) for field in self._dialect.split(line)]
        return any(a and b for a, b in itertools.pairwise(marks))


def filled(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    return ((at, lines[at]) for at in range(start, len(lines)) if is_filled(lines[at]))


def is_count(line: str) -> bool:
    return len(text := line.strip()) < 19 and text.isdecimal()
