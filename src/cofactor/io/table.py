"""The rows of a table of numbers in a text file."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.dialect import COMMENT, HIDDEN_ROW, is_comment, is_filled
from cofactor.io.layout import HEAD, Layout, filled, is_count

_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average)\b", re.I)
_FIXED_FROM = 10  # rows with the same decimals, which show a fixed format


class Table(Layout):
    """Reads the rows. One that cannot be read, or that could mean two things, is an error."""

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
                        if is_count(lines[at]):
                            announced, lines[at] = announced + int(lines[at]), ""
                rows = list(filled(lines, start))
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
            for at, line in filled(lines, max(self._first - offset, 0))
            if not (self.announces_rows and is_count(line))
        ]

    def warn_of_hidden_rows(self) -> None:
        for offset, lines in self._blocks():
            for at, line in enumerate(lines):
                if self._dialect.hides_row(line, len(self.sample[0])):
                    warn(str(self.error(offset + at + 1, HIDDEN_ROW)), CofactorWarning)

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
        for at in range(max(len(lines) - HEAD, start), len(lines)):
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
