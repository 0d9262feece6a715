"""A table of numbers in a text file, as programs, spreadsheets and people write one."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.dialect import (
    COMMENT,
    DELIMITERS,
    HIDDEN_ROW,
    Dialect,
    Header,
    is_comment,
    is_filled,
)
from cofactor.io.limits import FIELDS

_UNITS_OR_RULE = re.compile(r"(?:[\W_]|\b(?:[mck]?m|met(?:er|re)s?|f(?:ee)?t|units?)\b)*", re.I)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average)\b", re.I)
_HEAD = 200  # lines that the layout is judged by
_FIXED_FROM = 10  # rows with the same decimals, which show a fixed format
_DIALECTS = [Dialect(delimiter, mark) for delimiter in DELIMITERS for mark in ".,"]


class Table:
    """Finds the delimiter, the decimal mark, the header and the first row.

    Above the first row there may be titles, a header and a count of the rows. Comments and empty
    rows may stand anywhere. Any other line is a row, and one that cannot be read is an error.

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
        head = list(itertools.islice(_filled(self._lines, 0), _HEAD))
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
        self._counts = [int(line) for at, line in head if at < self._first and _is_count(line)]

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
        for at, line in _filled(self._lines, header.line):
            if at >= self._first or not (_is_count(line) or _UNITS_OR_RULE.fullmatch(line)):
                self._first = min(at, self._first)
                return

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns of all rows. Each entry is a finite number."""
        return np.concatenate([values for values, _ in self.chunks(columns)])

    def chunks(
        self, columns: Sequence[int], label: int | None = None
    ) -> Iterator[tuple[Floats, Any]]:
        """The same in constant memory, and with the texts of the column `label`."""
        self._refuse_disguised_header()
        self._refuse_thousands(columns)
        announced, found = sum(self._counts), 0
        for offset, lines in self._blocks():
            start = max(self._first - offset, 0)
            self._refuse_last_rows(offset, lines, start)
            if (chunk := self._at_once(lines[start:], columns, label)) is None:
                if self.announces_rows:
                    for at in range(start, len(lines)):
                        if _is_count(lines[at]):
                            announced, lines[at] = announced + int(lines[at]), ""
                rows = list(_filled(lines, start))
                chunk = self._at_once([line for _, line in rows], columns, label)
                chunk = chunk or self._one_by_one(offset, rows, columns, label)
            found += len(chunk[0])
            yield chunk
        if self.announces_rows and announced != found:
            raise InputError(f"{self.path}: the file announces {announced} rows, but has {found}")

    def texts(self, column: int) -> list[tuple[int, str]]:
        """The line number and the text in this column, for each row."""
        return [
            (offset + at + 1, self._text(line, column))
            for offset, lines in self._blocks()
            for at, line in _filled(lines, max(self._first - offset, 0))
            if not (self.announces_rows and _is_count(line))
        ]

    def warn_of_hidden_rows(self) -> None:
        for offset, lines in self._blocks():
            for at, line in enumerate(lines):
                if self._dialect.hides_row(line, len(self.sample[0])):
                    warn(str(self.error(offset + at + 1, HIDDEN_ROW)), CofactorWarning)

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Lines, and how many came before. The last of a block is empty if its line has ended."""
        offset = 0
        for text in self.file.blocks() if self._whole is None else [self._whole]:
            lines = lines_of(text)
            yield offset, lines
            offset += len(lines) - 1

    def _text(self, line: str, column: int) -> str:
        return "".join(self._dialect.split(line)[column : column + 1])

    def _refuse_disguised_header(self) -> None:
        """The column numbers that pandas writes read like a row."""
        first, *others = self.sample
        numbers = [field for field in first if field]
        counting = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
        if counting and not all(re.fullmatch(r"[+-]?\d*", f) for row in others for f in row):
            raise self.error(self._first + 1, "this could be a row or a header; name the columns")

    def _refuse_thousands(self, columns: Sequence[int]) -> None:
        """998 beside 1,000: a format with three decimals would have given both their comma."""
        cells = [row[j] for row in self.sample for j in columns if j < len(row)]
        marked = [cell for cell in cells if "," in cell]
        grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in marked)
        if grouped and len(marked) < len(cells) and any(cell[-1] == "0" for cell in marked):
            message = f"the comma in {marked[0]} could mark thousands or decimals; use a point"
            raise InputError(f"{self.path}: {message} for decimals, and nothing for thousands")

    def _refuse_last_rows(self, offset: int, lines: list[str], start: int) -> None:
        """A spreadsheet's total reads like a row, and so does one that lost its last digits."""
        for at in range(max(len(lines) - _HEAD, start), len(lines)):
            if _SUMMARY.match(lines[at]) and not is_comment(lines[at]):
                message = "this is a total or a mean; delete it, or put # before it"
                raise self.error(offset + at + 1, message)
        if is_filled(lines[-1]) and len(self.sample) > _FIXED_FROM:
            mark = self._dialect.decimal
            *usual, last = (
                len(row[-1].partition(mark)[2]) if self._dialect.is_number(row[-1]) else None
                for row in (*self.sample[:-1], self._dialect.split(lines[-1]))
            )
            if len(set(usual)) == 1 and last is not None and last < (usual[0] or 0):
                message = "the last number seems cut short; if it is whole, end the line"
                raise self.error(offset + len(lines), message)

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
        if _is_count(line):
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

    def _at_once(
        self, lines: list[str], columns: Sequence[int], label: int | None
    ) -> tuple[Floats, Any] | None:
        """The compiled reader, for rows that are all alike; None for any others."""
        (delimiter, decimal), rows = self._dialect, lines
        if not any(map(is_filled, lines)) or max(columns) >= len(self.numeric):
            return None
        if decimal != ".":
            if delimiter == "," or "." in (text := "\n".join(lines)):
                return None
            rows = text.replace(decimal, ".").split("\n")
        # Reading the other columns too, as one letter each, has their number checked.
        kinds = [(f"c{j}", "f8" if j in columns else "U1") for j in range(len(self.numeric))]
        if label is not None:
            if label in columns or decimal != ".":
                return None
            kinds[label] = f"c{label}", "O"
        quote = '"' if delimiter and '"' in lines[0] else None
        try:
            table = np.loadtxt(rows, kinds, None, delimiter, ndmin=1, quotechar=quote)
        except ValueError:
            return None
        if quote and len(table) != sum(map(bool, rows)):  # an open quote has swallowed lines
            return None
        if 0 not in columns and np.isin(table["c0"].astype("U1"), [*'#/%!" ']).any():
            return None
        values = np.column_stack([table[f"c{j}"] for j in columns])
        texts = None if label is None else np.char.strip(table[f"c{label}"].astype(str))
        if texts is not None and ((texts == "") | np.char.startswith(texts, '"')).any():
            return None
        return (values, texts) if np.isfinite(values).all() else None

    def _one_by_one(
        self, offset: int, rows: list[tuple[int, str]], columns: Sequence[int], label: int | None
    ) -> tuple[Floats, Any]:
        values = np.array([self._row(offset + at, line, columns) for at, line in rows])
        texts = None if label is None else [self._text(line, label) for _, line in rows]
        if texts and "" in texts:
            raise self.error(offset + rows[texts.index("")][0] + 1, "the label is empty")
        return values.reshape(-1, len(columns)), np.array(texts, str) if texts is not None else None

    def _row(self, at: int, line: str, columns: Sequence[int]) -> list[float]:
        dialect = self._dialect
        fields = dialect.split(line)
        remark = next(
            (j for j, f in enumerate(fields) if j > max(columns) and COMMENT.match(f)), None
        )
        fields = fields[:remark]
        # Only text may come and go at the end of a row. A number too many or too few would shift
        # the columns, or is the sign of a file that was cut.
        needed = max(max(columns) + 1, self.width)
        surplus = (
            fields[len(self.sample[0]) :] if dialect.delimiter else fields[needed : needed + 1]
        )
        if len(fields) < needed or (any(map(dialect.is_number, surplus))):
            raise self.error(at + 1, f"found {len(fields)} columns, where other rows have {needed}")
        values = []
        for j in columns:
            if not dialect.is_number(fields[j]):
                what = f"{fields[j][:40]!r}, not a number" if fields[j] else "empty"
                raise self.error(at + 1, f"column {j + 1} is {what}")
            values.append(dialect.number(fields[j]))
            if not math.isfinite(values[-1]):
                raise self.error(at + 1, f"column {j + 1} is {fields[j]!r}, not a finite number")
        return values


def _filled(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    return ((at, lines[at]) for at in range(start, len(lines)) if is_filled(lines[at]))


def _is_count(line: str) -> bool:
    return len(text := line.strip()) < 19 and text.isdecimal()
