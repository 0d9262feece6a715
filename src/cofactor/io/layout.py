"""How a table of numbers stands in a text file, as programs, spreadsheets and people write one."""

import itertools
import re
from collections.abc import Iterator

from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.dialect import DELIMITERS, Dialect, Header, is_comment, is_filled
from cofactor.io.errors import FileError, file_error
from cofactor.io.limits import FIELDS, INTEGER_DIGITS

# A line under a header that holds only units, or only dashes and the like.
_UNITS_OR_RULE = re.compile(r"(?:[\W_]|\b(?:[mck]?m|met(?:er|re)s?|f(?:ee)?t|units?)\b)*", re.I)
_ANY_DELIMITER = re.compile(r"[;,|\s]+")
_NO_QUOTE_OR_END = bytes(byte for byte in range(256) if byte not in b'"\r\n')
_DIALECTS = [Dialect(delimiter, mark) for delimiter in DELIMITERS for mark in ".,"]

# The layout is judged by this many lines: enough to outvote titles, and few to try in all dialects.
SAMPLE_LINES = 200

_CELL_LINES = 100  # of a cell in quotes; a quote that stays open for longer is a stray one
_FIELD_LENGTH = 32  # characters: a double with all its digits takes 24, and may be padded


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
        self.file = file
        self.path = file.path
        self._whole = None if self.path.is_file() else file.read()  # A pipe can be read only once.
        self._least = least
        self._lines = lines_of(next(self._texts(), ""))  # The first block has to show the layout.
        head = self._head()
        self._dialect = max(_DIALECTS, key=lambda d: sum(d.numbers_in(text) for _, text in head))
        if any('"' in text for _, text in head):
            self._join_broken_cells(self._lines)
            head = self._head()

        rows = {at: text for at, text in head if self._is_row(text, least)}
        if not rows:
            raise file_error(self.path, f"there is no row of {least} numbers")
        self.sample = [self._dialect.split(text) for text in rows.values()]
        self.numeric = [
            2 * sum(self._dialect.is_number(field) for field in column) >= len(column)
            for column in itertools.zip_longest(*self.sample, fillvalue="")
        ]
        self.width = max((j + 1 for j, numeric in enumerate(self.numeric) if numeric), default=0)

        # A damaged first row has to be read, and so refused, and not be skipped as a title.
        self._first = min(rows)
        above = [(at, text) for at, text in head if at < self._first]
        for at, text in reversed(above):
            if not self._resembles_row(text):
                break
            self._first = at
        self._counts = [
            int(text.strip()) for at, text in head if at < self._first and is_count(text)
        ]

    @property
    def announces_rows(self) -> bool:
        """Whether one count stands before the rows. More may follow, as between PTS scans."""
        return len(self._counts) == 1

    @property
    def comma_separated(self) -> bool:
        return self._dialect.delimiter == ","

    def headers(self) -> Iterator[Header]:
        """Each line above the rows, the nearest first, as if it were the header."""
        for at in range(self._first - 1, -1, -1):
            for dialect in self._dialect, Dialect(None), Dialect(","):
                header = dialect.header(at + 1, self._lines[at])
                if len(header.names) > 1:
                    yield header
                    break

    def is_delimited(self, header: Header) -> bool:
        """Whether the rows have a delimiter other than blanks, and this header has it too."""
        delimiter = self._dialect.delimiter
        return delimiter is not None and delimiter in self._lines[header.line - 1]

    def column(self, name: str) -> int:
        """The column that the nearest header gives this name, in any case."""
        for header in self.headers():
            names = [given.lower() for given in header.names]
            if name.lower() in names:
                self.start_below(header)
                return names.index(name.lower())
        raise file_error(self.path, f"no header names a column {name!r}")

    def start_below(self, header: Header) -> None:
        """Start the rows below this header, where only units or a count may come before them."""
        for at, line in filled(self._lines, header.line):
            if at >= self._first or not (is_count(line) or _UNITS_OR_RULE.fullmatch(line)):
                self._first = min(at, self._first)
                return

    def error(self, line: int, message: str) -> FileError:
        return file_error(self.path, message, line)

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        """For each block of the file, the number of lines before it, and its own lines.

        If a block ends with a line end, its last line is empty, and is not counted.
        """
        offset = 0
        held: list[str] = []  # the lines of a row whose quoted cell may go on in the next block
        for text in self._texts():
            lines = lines_of(text)
            if held or _has_open_quote(text):
                lines[:0] = held[:-1]
                unfinished = self._join_broken_cells(lines)
                held = lines[unfinished:]
                lines[unfinished:] = [""] if held else []
            yield offset, lines
            offset += len(lines) - 1
        if held:
            yield offset, held

    def _texts(self) -> Iterator[str]:
        return self.file.blocks() if self._whole is None else iter([self._whole])

    def _head(self) -> list[tuple[int, str]]:
        """The place and the text of the lines by which the layout is judged."""
        head = list(itertools.islice(filled(self._lines, 0), SAMPLE_LINES))
        for at, text in head:
            if len(text) > _FIELD_LENGTH * FIELDS or len(_ANY_DELIMITER.split(text)) > FIELDS:
                raise self.error(at + 1, f"the line is too long for a row of {FIELDS} columns")
        return head

    def _join_broken_cells(self, lines: list[str]) -> int:
        """Put each row that has a line break in a quoted cell on its first line.

        Its other lines become empty, so all keep their numbers. A cell never takes in a line that
        could be a row, since its quotes may be ditto marks. Return the place of the first row
        whose cell is still open at the end, or else the number of lines.
        """
        delimiter = re.escape(self._dialect.delimiter or " ")
        opens_cell = re.compile(rf'(?:^|[{delimiter}\t]) *"(?:[^"]|"")*+$')
        for first in [at for at, line in enumerate(lines) if line.count('"') % 2]:
            row = lines[first]
            if not opens_cell.search(row) or is_comment(row):
                continue
            for at in range(first + 1, first + _CELL_LINES):
                if at == len(lines):
                    return first
                inside, _, _ = lines[at].partition('"')
                if self._dialect.numbers_in(inside) >= self._least:
                    break
                row = f"{row} {lines[at]}"
                if row.count('"') % 2 == 0:
                    lines[first : at + 1] = [row] + [""] * (at - first)
                    break
        return len(lines)

    def _resembles_row(self, line: str) -> bool:
        """Whether a line just above the rows is too much like them to be a title.

        It is if it has half their numbers: in the same columns, or as decimal fractions among about
        as many fields. With a delimiter other than blanks, one number in its column is enough.
        """
        delimiter, decimal = self._dialect
        fields = line.split(delimiter)
        width = len(self.sample[0])
        in_place = 0
        if len(fields) == width:
            numeric_fields = itertools.compress(fields, self.numeric)
            in_place = sum(map(self._dialect.is_number, numeric_fields))
        fractions = 0
        if abs(len(fields) - width) <= 1:
            fractions = len(re.findall(rf"(?<![\d.])\d+{re.escape(decimal)}\d+(?![\d.])", line))
        if in_place and delimiter:
            return True
        return 2 * max(in_place, fractions) >= max(sum(self.numeric), 1)

    def _is_row(self, line: str, least: int) -> bool:
        """Whether a line is a row, though perhaps a damaged one.

        It is if most of its fields are numbers, in any dialect. It also is if it has at `least` so
        many numbers, and two of them stand side by side, as they seldom do in a title.
        """
        if is_count(line):
            return False
        for dialect in _DIALECTS:
            fields = [field for field in dialect.split(line) if field]
            if 2 * sum(map(dialect.is_number, fields)) > len(fields):
                return True
        is_number = [self._dialect.is_number(field) for field in self._dialect.split(line)]
        return sum(is_number) >= least and any(map(all, itertools.pairwise(is_number)))


def _has_open_quote(text: str) -> bool:
    """Whether any line has an odd number of quotes."""
    return '"' in text and b'"' in text.encode().translate(None, _NO_QUOTE_OR_END).replace(
        b'""', b""
    )


def filled(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """The place and the text of the lines from `start` on that are neither empty nor comments."""
    return ((at, lines[at]) for at in range(start, len(lines)) if is_filled(lines[at]))


def is_count(line: str) -> bool:
    """Whether the line is just a whole number, as one that announces rows is."""
    text = line.strip()
    return len(text) <= INTEGER_DIGITS and text.isdecimal()
