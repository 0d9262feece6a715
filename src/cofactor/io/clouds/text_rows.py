"""Rows of numbers between blanks, whose count a header has announced: PLY, PCD and PTX."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.clouds.chunk import cut_short
from cofactor.io.decoding import lines_of
from cofactor.io.errors import QUOTED_LINE, FileError, file_error

# Rewrites a row so that it has the usual columns. It may raise a `ValueError`.
Tidy = Callable[[str], str]

_FORMAT_SAMPLE = 200  # rows that show how the numbers are written
_TRAILING_ZERO = re.compile(r"\.\d+0(?!\d)")  # which only a fixed format writes


class TextRows:
    """Hands out the rows of a text in turn, and passes over its empty lines.

    Parameters
    ----------
    blocks : the text, in pieces that end with a line
    lines_read : the number of the file's lines before it
    """

    def __init__(self, path: Path, blocks: Iterator[str], lines_read: int = 0) -> None:
        self.path = path
        self._blocks = blocks
        self._lines_before = lines_read  # of the block at hand
        self._lines = [""]  # of that block; the last is what follows its last line end
        self._rows: list[str] = []  # those that are not empty
        self._start = 0  # among those, of the rows that were taken last
        self._stop = 0
        self._sample: list[str] = []  # the rows that were converted last

    def take(self, most: int) -> list[str]:
        """The next rows, as far as the block at hand has them. At the end there are none."""
        while self._stop == len(self._rows):
            block = next(self._blocks, None)
            if block is None:
                return []
            self._lines_before += len(self._lines) - 1
            self._lines = lines_of(block)
            self._rows = list(filter(str.strip, self._lines))
            self._stop = 0
        self._start = self._stop
        self._stop = min(self._start + most, len(self._rows))
        return self._rows[self._start : self._stop]

    def batches(self, total: int) -> Iterator[list[str]]:
        """The next `total` rows, which must be there."""
        done = 0
        while done < total:
            rows = self.take(total - done)
            if not rows:
                raise cut_short(self.path, total, done)
            done += len(rows)
            yield rows

    def numbers(self, rows: list[str], width: int, tidy: Tidy | None = None) -> Floats:
        """(n, width) the rows that were taken last."""
        table = _table(rows, width, tidy)
        if table is None:
            at = _first_fault(rows, width, tidy)
            wanted = "the numbers that the header announces" if tidy else f"{width} numbers"
            raise self.error(f"{rows[at].strip()[:QUOTED_LINE]!r} is not {wanted}", at)
        self._sample = (self._sample + rows[-_FORMAT_SAMPLE:])[-_FORMAT_SAMPLE:]
        has_no_end = self._stop == len(self._rows) and self._lines[-1][-1:].strip()
        if has_no_end and _lost_digits(self._sample):
            message = "the last number seems cut short; if it is whole, end the line"
            raise self.error(message, len(rows) - 1)
        return table

    def error(self, message: str, at: int = 0) -> FileError:
        """An error with the line of one of the rows that were taken last."""
        numbered = enumerate(self._lines, self._lines_before + 1)
        filled = (number for number, line in numbered if line.strip())
        return file_error(
            self.path, message, next(itertools.islice(filled, self._start + at, None))
        )


def _table(rows: list[str], width: int, tidy: Tidy | None) -> Floats | None:
    """The rows as a table, or None unless each is `width` numbers."""
    try:
        table = np.loadtxt(list(map(tidy, rows)) if tidy else rows, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape == (len(rows), width) else None


def _first_fault(rows: list[str], width: int, tidy: Tidy | None) -> int:
    """The place of the first row that is not `width` numbers, found by bisection."""
    low = 0
    high = len(rows)
    while high - low > 1:
        middle = (low + high) // 2
        if _table(rows[low:middle], width, tidy) is None:
            high = middle
        else:
            low = middle
    return low


def _lost_digits(rows: list[str]) -> bool:
    """Whether the rows have a fixed format, and the very last number has fewer decimals."""
    *earlier, last = rows
    width = len(last.split())
    alike = [row for row in earlier if len(row.split()) == width]
    usual = set(map(_last_decimals, alike))
    is_fixed = len(usual) == 1 and any(map(_TRAILING_ZERO.search, alike))
    return is_fixed and _last_decimals(last) < usual.pop()


def _last_decimals(row: str) -> int:
    _, _, fraction = row.split()[-1].partition(".")
    return len(fraction)
