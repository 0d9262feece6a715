"""A table of numbers in a text file, as programs, spreadsheets and people write one."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.io.decoding import lines_of, read_text
from cofactor.io.dialect import COMMENT, DELIMITERS, Dialect, Header, is_comment, is_filled

_UNITS_OR_RULE = re.compile(r"(?:[\W_]|\b(?:[mck]?m|met(?:er|re)s?|f(?:ee)?t|units?)\b)*", re.I)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average)\b", re.I)
_HEAD = 200  # lines that the layout is judged by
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

    def __init__(self, path: Path, least: int) -> None:
        self.path, self._lines = path, lines_of(read_text(path))
        head = list(itertools.islice(self._filled(0), _HEAD))
        self._dialect = max(_DIALECTS, key=lambda d: sum(d.numbers_in(line) for _, line in head))
        rows = [(at, self._dialect.split(line)) for at, line in head if self._is_row(line, least)]
        if not rows:
            raise InputError(f"{path}: there is no row of {least} numbers")
        self._first = rows[0][0]
        self.sample = [fields for _, fields in rows]
        self.numeric = [
            2 * sum(self._dialect.is_number(field) for field in column) >= len(column)
            for column in itertools.zip_longest(*self.sample, fillvalue="")
        ]
        self.width = max((j + 1 for j, numeric in enumerate(self.numeric) if numeric), default=0)
        while (above := [row for row in head if row[0] < self._first]) and self._fits(above[-1][1]):
            self._first = above[-1][0]
        self._counts = [
            line.strip() for at, line in head if at < self._first and line.strip().isdigit()
        ]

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
        for at, line in self._filled(header.line):
            if at >= self._first or not (line.strip().isdigit() or _UNITS_OR_RULE.fullmatch(line)):
                self._first = min(at, self._first)
                return

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns of all rows. Each entry is a finite number."""
        self._refuse_disguised_rows()
        values = self._at_once(columns)
        if values is None or not np.isfinite(values).all():
            values = np.array(
                [self._row(at, line, columns) for at, line in self._filled(self._first)]
            )
        if len(self._counts) == 1 and int(self._counts[0]) != len(values):
            raise InputError(
                f"{self.path}: the file announces {self._counts[0]} rows, but has {len(values)}"
            )
        return values

    def texts(self, column: int) -> list[tuple[int, str]]:
        """The line number and the text in this column, for each row."""
        rows = ((at + 1, self._dialect.split(line)) for at, line in self._filled(self._first))
        return [(line, fields[column] if column < len(fields) else "") for line, fields in rows]

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def _refuse_disguised_rows(self) -> None:
        """A spreadsheet's total, and the column numbers that pandas writes, read like rows."""
        first, *others = self.sample
        numbers = [field for field in first if field]
        counting = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
        if counting and not all(re.fullmatch(r"[+-]?\d*", f) for row in others for f in row):
            raise self.error(self._first + 1, "this could be a row or a header; name the columns")
        for at in range(max(len(self._lines) - _HEAD, self._first), len(self._lines)):
            if _SUMMARY.match(self._lines[at]) and not is_comment(self._lines[at]):
                raise self.error(at + 1, "this is a total or a mean; delete it, or put # before it")

    def _fits(self, line: str) -> bool:
        """Whether a line just above the rows is too much like them to be a title."""
        delimiter, decimal = self._dialect
        fields, width, wanted = line.split(delimiter), len(self.sample[0]), sum(self.numeric)
        marks = zip(map(self._dialect.is_number, fields), self.numeric, strict=False)
        placed = sum(number and numeric for number, numeric in marks) * (len(fields) == width)
        fractions = re.findall(rf"(?<![\d.])\d+{re.escape(decimal)}\d+(?![\d.])", line)
        alike = max(placed, len(fractions) * (abs(len(fields) - width) <= 1))
        return 2 * alike >= max(wanted, 1) or bool(placed and delimiter)

    def _filled(self, start: int) -> Iterator[tuple[int, str]]:
        for at in range(start, len(self._lines)):
            if is_filled(self._lines[at]):
                yield at, self._lines[at]

    def _is_row(self, line: str, least: int) -> bool:
        """A damaged row must not pass for a title, so a line that is mostly numbers is a row."""
        if line.strip().isdigit():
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

    def _at_once(self, columns: Sequence[int]) -> Floats | None:
        """The compiled reader, for a file whose rows are all alike; None for any other."""
        delimiter, decimal = self._dialect
        lines = self._lines[self._first :]
        if decimal != ".":
            if delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(decimal, ".") for line in lines]
        # Reading the other columns too, as one letter each, has their number checked.
        kinds = [(f"c{j}", "f8" if j in columns else "U1") for j in range(len(self.numeric))]
        try:
            rows = np.loadtxt(lines, kinds, comments=None, delimiter=delimiter, ndmin=1)
        except ValueError:
            return None
        if 0 not in columns and np.isin(rows["c0"], ["#", "/", "%", "!", '"', " "]).any():
            return None
        return np.column_stack([rows[f"c{j}"] for j in columns])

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
            values.append(float(fields[j].replace(dialect.decimal, ".").lower().replace("d", "e")))
            if not math.isfinite(values[-1]):
                raise self.error(at + 1, f"column {j + 1} is {fields[j]!r}, not a finite number")
        return values
