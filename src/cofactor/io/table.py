"""The rows of a table of numbers in a text file."""

import math
import re
from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.io.dialect import COMMENT, HIDDEN_ROW, is_comment, is_filled
from cofactor.io.errors import file_error, quoted, warn_at
from cofactor.io.layout import SAMPLE_LINES, Layout, filled, is_count

_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average)\b", re.I)
_WHOLE_OR_EMPTY = re.compile(r"[+-]?\d*")
_GAPS = "", "-"  # what stands for a number that is not given
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")

# A line that starts with one of these may be a comment, which NumPy's reader would take for a row.
_DOUBTFUL_STARTS = [*'#/%!" ']

# So many rows with the same decimals show a fixed format. Fewer could agree by chance, in a file
# that leaves trailing zeros out.
_FIXED_FROM = 10


class Rows(NamedTuple):
    """The numbers (n, k) of some rows, and their labels (n,) if those were asked for."""

    values: Floats
    labels: NDArray[np.str_] | None


class Table(Layout):
    """Reads the rows. One that cannot be read, or that could mean two things, is an error.

    Attributes
    ----------
    optional : the columns that a row may leave empty, which then give NaN
    """

    optional: Set[int] = frozenset()

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns of all rows. Each entry that is not optional is a finite number."""
        return np.concatenate([rows.values for rows in self.chunks(columns)])

    def chunks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Rows]:
        """These columns a block at a time, with the texts of the column `label`.

        NumPy's fast reader gets each block as it is, and if that fails, without its comments and
        counts. What it still cannot read is read row by row, which names any fault.
        """
        self._refuse_disguised_header()
        self._refuse_thousands(columns)
        announced = sum(self._counts)
        found = 0
        for offset, lines in self._blocks():
            start = max(self._first - offset, 0)
            self._refuse_summary(offset, lines, start)
            self._refuse_cut_number(offset, lines)
            chunk = self._at_once(lines[start:], columns, label)
            if chunk is None:
                if self.announces_rows:
                    announced += _take_counts(lines, start)
                rows = list(filled(lines, start))
                chunk = self._at_once([line for _, line in rows], columns, label)
                if chunk is None:
                    chunk = self._one_by_one(offset, rows, columns, label)
            found += len(chunk.values)
            yield chunk
        if self.announces_rows and announced != found:
            raise file_error(self.path, f"the file announces {announced} rows, but has {found}")

    def texts(self, column: int) -> list[tuple[int, str]]:
        """The line number and the text in this column, for each row."""
        return [
            (offset + at + 1, self._text(line, column))
            for offset, lines in self._blocks()
            for at, line in filled(lines, max(self._first - offset, 0))
            if not (self.announces_rows and is_count(line))
        ]

    def is_whole(self, column: int) -> bool:
        """Whether the first rows have only whole numbers in this column."""
        cells = (row[column] for row in self.sample if column < len(row))
        return all(map(_WHOLE_OR_EMPTY.fullmatch, cells))

    def is_empty(self, column: int) -> bool:
        """Whether the first rows have nothing in this column, as in the margin of a sheet."""
        return not any(row[column] for row in self.sample if column < len(row))

    def has_gaps(self, column: int) -> bool:
        """Whether some of the first rows have a number in this column, and the others nothing."""
        cells = [row[column] for row in self.sample if column < len(row)]
        given = [cell for cell in cells if cell not in _GAPS]
        return 0 < len(given) < len(self.sample) and all(map(self._dialect.is_number, given))

    def warn_of_hidden_rows(self) -> None:
        """Warn of comments that may be rows, of points with names such as "#1"."""
        for offset, lines in self._blocks():
            for at, line in enumerate(lines):
                if self._dialect.hides_row(line, len(self.sample[0])):
                    warn_at(self.path, HIDDEN_ROW, offset + at + 1)

    def _text(self, line: str, column: int) -> str:
        fields = self._dialect.split(line)
        return fields[column] if column < len(fields) else ""

    def _refuse_disguised_header(self) -> None:
        """Refuse a first row of 0, 1, 2 and so on above fractions. It may be pandas's header."""
        first, *others = self.sample
        fields = [field for field in first if field]
        counting = len(fields) > 2 and fields == [str(k) for k in range(len(fields))]
        if counting and not all(_WHOLE_OR_EMPTY.fullmatch(cell) for row in others for cell in row):
            raise self.error(self._first + 1, "this could be a row or a header; name the columns")

    def _refuse_thousands(self, columns: Sequence[int]) -> None:
        """Refuse commas that may mark thousands, as in 1,000 beside 998.

        A trailing zero after a decimal comma shows a fixed format, which would have given every
        number its comma.
        """
        cells = [row[j] for row in self.sample for j in columns if j < len(row)]
        marked = [cell for cell in cells if "," in cell]
        trailing_zero = any(cell.endswith("0") for cell in marked)
        if (
            trailing_zero
            and len(marked) < len(cells)
            and all(map(_LIKE_THOUSANDS.fullmatch, marked))
        ):
            raise file_error(
                self.path,
                f"the comma in {marked[0]} could mark thousands or decimals; use a point for "
                "decimals, and nothing for thousands",
            )

    def _refuse_summary(self, offset: int, lines: list[str], start: int) -> None:
        """Refuse a spreadsheet's total among the last lines, which would read like a row."""
        for at in range(max(len(lines) - SAMPLE_LINES, start), len(lines)):
            if _SUMMARY.match(lines[at]) and not is_comment(lines[at]):
                message = "this is a total or a mean; delete it, or put # before it"
                raise self.error(offset + at + 1, message)

    def _refuse_cut_number(self, offset: int, lines: list[str]) -> None:
        """Refuse a last line that has no end, and fewer decimals than a fixed format gives."""
        if not is_filled(lines[-1]) or len(self.sample) <= _FIXED_FROM:
            return
        # The sample's last row may be that very line.
        usual = {self._decimals(row[-1]) for row in self.sample[:-1]}
        last = self._decimals(self._dialect.split(lines[-1])[-1])
        fixed = usual.pop() if len(usual) == 1 else None
        if fixed is not None and last is not None and last < fixed:
            message = "the last number seems cut short; if it is whole, end the line"
            raise self.error(offset + len(lines), message)

    def _decimals(self, field: str) -> int | None:
        """The number of characters after the decimal mark, or None if the field is no number."""
        if not self._dialect.is_number(field):
            return None
        _, _, fraction = field.partition(self._dialect.decimal)
        return len(fraction)

    def _at_once(self, lines: list[str], columns: Sequence[int], label: int | None) -> Rows | None:
        """Read rows that are all alike with NumPy's compiled reader. At any doubt, give None."""
        table = self._loaded(lines, columns, label)
        if table is None:
            return None
        if 0 not in columns and np.isin(table["c0"].astype("U1"), _DOUBTFUL_STARTS).any():
            return None
        values = np.column_stack([table[f"c{j}"] for j in columns])
        if not np.isfinite(values).all():
            return None
        if label is None:
            return Rows(values, None)
        labels = np.char.strip(table[f"c{label}"].astype(str))
        if ((labels == "") | np.char.startswith(labels, '"')).any():
            return None
        return Rows(values, labels)

    def _loaded(
        self, lines: list[str], columns: Sequence[int], label: int | None
    ) -> NDArray[np.void] | None:
        """The lines as records with the fields c0, c1 and so on, or None if NumPy fails."""
        delimiter, decimal = self._dialect
        if not any(map(is_filled, lines)) or max(columns) >= len(self.numeric) or label in columns:
            return None
        if decimal != ".":
            # NumPy knows only the point, and putting that in must change nothing but the numbers.
            text = "\n".join(lines)
            if delimiter == "," or "." in text or label is not None:
                return None
            lines = text.replace(decimal, ".").split("\n")
        # Reading the other columns too, as one letter each, has their number checked.
        kinds = [(f"c{j}", "f8" if j in columns else "U1") for j in range(len(self.numeric))]
        if label is not None:
            kinds[label] = f"c{label}", "O"
        quote = '"' if delimiter and '"' in lines[0] else None
        try:
            table = np.loadtxt(
                lines, kinds, comments=None, delimiter=delimiter, ndmin=1, quotechar=quote
            )
        except ValueError:
            return None
        if quote and len(table) != sum(map(bool, lines)):  # An open quote has swallowed lines.
            return None
        return table

    def _one_by_one(
        self, offset: int, rows: list[tuple[int, str]], columns: Sequence[int], label: int | None
    ) -> Rows:
        """Read rows in Python. Each comes with its place in a block that follows `offset` lines."""
        numbers = [self._row(offset + at + 1, line, columns) for at, line in rows]
        values = np.array(numbers).reshape(-1, len(columns))
        if label is None:
            return Rows(values, None)
        labels = [self._text(line, label) for _, line in rows]
        if "" in labels:
            at, _ = rows[labels.index("")]
            raise self.error(offset + at + 1, "the label is empty")
        return Rows(values, np.array(labels, str))

    def _row(self, number: int, line: str, columns: Sequence[int]) -> list[float]:
        """The finite numbers in these columns of one line."""
        fields = self._fields(number, line, max(columns) + 1)
        values = []
        for j in columns:
            field = fields[j] if j < len(fields) else ""
            if j in self.optional and field in _GAPS:
                values.append(math.nan)
                continue
            if not self._dialect.is_number(field):
                what = f"{quoted(field)}, not a number" if field else "empty"
                raise self.error(number, f"column {j + 1} is {what}")
            value = self._dialect.number(field)
            if not math.isfinite(value):
                raise self.error(number, f"column {j + 1} is {field!r}, not a finite number")
            values.append(value)
        return values

    def _fields(self, number: int, line: str, wanted: int) -> list[str]:
        """The fields of a line, up to any comment after the first `wanted`.

        Only text may come and go at the end of a row. A number too many or too few would shift the
        columns, or is the sign of a file that was cut.
        """
        dialect = self._dialect
        fields = dialect.split(line)
        for j in range(wanted, len(fields)):
            if COMMENT.match(fields[j]):
                del fields[j:]
                break
        needed = max(wanted, self.width)
        # Between blanks, a remark falls into several fields, and only its first must be no number.
        usual = max(len(self.sample[0]), max(self.optional, default=-1) + 1)
        surplus = fields[usual:] if dialect.delimiter else fields[needed : needed + 1]
        too_few = not all(j in self.optional for j in range(len(fields), needed))
        if too_few or any(map(dialect.is_number, surplus)):
            raise self.error(number, f"found {len(fields)} columns, where other rows have {needed}")
        return fields


def _take_counts(lines: list[str], start: int) -> int:
    """Empty the lines from `start` on that are counts, and return their sum."""
    total = 0
    for at in range(start, len(lines)):
        if is_count(lines[at]):
            total += int(lines[at])
            lines[at] = ""
    return total
