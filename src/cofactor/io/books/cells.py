"""The cells of a delimited text, as places in its bytes. No cell becomes a Python object."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel, routine

Bytes: TypeAlias = NDArray[np.uint8]

_NEWLINE, _BLANK, _QUOTE, _HASH, _ZERO, _NINE = b'\n "#09'
_POINT, _COMMA, _MINUS, _SMALL_E, _CAPITAL_E = b".,-eE"

_FNV_PRIME = 1099511628211  # of the hash of Fowler, Noll and Vo
_FULL_MANTISSA = 10**17  # One more digit still fits into 63 bits, and a double holds fewer.
_HUGE_EXPONENT = 10_000  # far beyond a double's, and far from overflowing an integer


class Spans(NamedTuple):
    """Texts in UTF-8. Text k is data[starts[k]:ends[k]]."""

    data: Bytes
    starts: Indices
    ends: Indices

    @classmethod
    def of(cls, texts: list[str]) -> "Spans":
        encoded = [text.encode() for text in texts]
        lengths = np.array([len(text) for text in encoded], np.int64)
        ends = np.cumsum(lengths)
        return cls(np.frombuffer(b"".join(encoded), np.uint8), ends - lengths, ends)

    def at(self, chosen: Indices) -> "Spans":
        return Spans(self.data, self.starts[chosen], self.ends[chosen])

    def texts(self) -> list[str]:
        joined = np.empty((self.ends - self.starts + 1).sum(), np.uint8)
        _join(self.data, self.starts, self.ends, joined)
        return joined.tobytes().decode().split("\0")[:-1]

    def distinct(self, by_form: bool = False) -> tuple[Indices, Indices]:
        """The first of each distinct text, and the place of every text among those.

        Texts have one *form* if they differ only in the values of their digits.
        """
        firsts, places = np.empty((2, len(self.starts)), np.int64)
        slots = np.zeros(1 << (2 * len(places)).bit_length(), np.int32)
        count = _number_distinct(self.data, self.starts, self.ends, by_form, slots, firsts, places)
        return firsts[:count], places

    def numbers(self) -> Floats:
        """The value of each text, which must be a decimal number; NaN for an empty one."""
        values = np.empty(len(self.starts))
        _decimals(self.data, self.starts, self.ends, values)
        return values


class Grid(NamedTuple):
    """The rows that have any cell filled. A row's cells end with its last filled one.

    Attributes
    ----------
    cells : all of them, without their quotes and the blanks around them. An empty one is last.
    rows : the whole text of each row
    first, widths : each row's first cell, and how many it has
    leading : each row's first filled cell
    lines : where each row starts, from 1
    """

    cells: Spans
    rows: Spans
    first: Indices
    widths: Indices
    leading: Indices
    lines: Indices

    @classmethod
    def of(cls, text: bytes, delimiter: str | None) -> "Grid":
        """Cut at this delimiter, or with None at runs of blanks. Lines end in a line feed."""
        data = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
        mark = ord(delimiter or " ")
        most_rows = np.count_nonzero(data == _NEWLINE)
        between = np.count_nonzero(data == mark) if delimiter else len(data) // 2
        cells = np.empty((2, most_rows + between + 1), np.int64)
        rows = np.empty((6, most_rows), np.int64)
        cell_count, row_count = _cut(data, mark, cells, rows)
        cells[:, cell_count] = 0
        starts, ends, *others = rows[:, :row_count]
        return cls(Spans(data, *cells[:, : cell_count + 1]), Spans(data, starts, ends), *others)

    def column(self, k: int, rows: Indices) -> Spans:
        """The cell k of each of these rows."""
        return self.cells.at(np.where(k < self.widths[rows], self.first[rows] + k, -1))

    def text(self, row: int) -> str:
        """A whole row, on one line."""
        data, starts, ends = self.rows
        return data[starts[row] : ends[row]].tobytes().decode().replace("\n", " ")

    def row(self, row: int) -> list[str]:
        """A row's cells."""
        cells = self.cells.at(self.first[row] + np.arange(self.widths[row]))
        return [text.replace('""', '"') for text in cells.texts()]


@kernel
def _cut(data: Bytes, mark: int, cells: Indices, rows: Indices) -> tuple[int, int]:
    """Cut text that ends in a line feed at the byte `mark`, and count the cells and the rows.

    `cells` gets the starts and the ends. `rows` gets the starts, the ends, and the further fields
    of a `Grid`. If the mark is a blank, any run of blanks and tabs is one delimiter.
    """
    at = 0
    line = 1
    cell_count = 0
    row_count = 0
    while at < len(data):
        rows[0, row_count] = at
        rows[5, row_count] = line
        is_comment = data[at] == _HASH
        cell = cell_count
        leading = -1
        width = 0
        while True:
            while _is_padding(data[at], mark):
                at += 1
            start = at
            end = -1
            if data[at] == _QUOTE and not is_comment:
                end = _closing_quote(data, at, mark, cell - cell_count)
            if end >= 0:
                start += 1
                for k in range(start, end):
                    line += data[k] == _NEWLINE
                at = end + (data[end] == _QUOTE)
            while not _ends_cell(data[at], mark):
                at += 1
                if data[at - 1] > _BLANK:
                    end = -1
            if end < 0:
                end = at
            while start < end and data[start] <= _BLANK:
                start += 1
            while start < end and data[end - 1] <= _BLANK:
                end -= 1
            cells[0, cell] = start
            cells[1, cell] = end
            if start < end:
                width = cell - cell_count + 1
                if leading < 0:
                    leading = cell
            cell += 1
            at += 1
            if data[at - 1] == _NEWLINE:
                break
        line += 1
        if width:
            rows[1, row_count] = at - 1
            rows[2, row_count] = cell_count
            rows[3, row_count] = width
            rows[4, row_count] = leading
            row_count += 1
            cell_count += width
    return cell_count, row_count


@routine
def _is_padding(byte: int, mark: int) -> bool:
    """Whether this is a blank that may stand before a cell."""
    return byte <= _BLANK and byte != _NEWLINE and (byte != mark or mark == _BLANK)


@routine
def _ends_cell(byte: int, mark: int) -> bool:
    """Whether this is a delimiter or the end of a line."""
    return byte in (mark, _NEWLINE) or (mark == _BLANK and byte < _BLANK)


@routine
def _closing_quote(data: Bytes, opening: int, mark: int, cells_before: int) -> int:
    """Where a quoted cell ends. It may hold delimiters, doubled quotes and line breaks.

    A stray quote must not swallow the rows below it. So a cell takes no further line that has
    about as many delimiters as stand before the cell. It then ends with its own line. If the
    quote stands alone, as the sign for seconds does, the answer is −1 for a plain cell.
    """
    line_end = -1
    delimiters = 0
    at = opening + 1
    while at < len(data) - 1:
        if data[at] == _QUOTE and data[at + 1] == _QUOTE:
            at += 1
        elif data[at] == _QUOTE:
            is_seconds = delimiters >= 2 and _ZERO <= data[at - 1] <= _NINE
            if line_end < 0 or (_ends_cell(data[at + 1], mark) and not is_seconds):
                return at
            break
        elif data[at] == _NEWLINE:
            if line_end < 0:
                line_end = at
            delimiters = 0
        elif data[at] == mark and line_end >= 0:
            delimiters += 1
            if delimiters >= max(cells_before - 1, 2):
                break
        at += 1
    if _ends_cell(data[opening + 1], mark):
        return -1
    return line_end if line_end >= 0 else len(data) - 1


@kernel
def _join(data: Bytes, starts: Indices, ends: Indices, joined: Bytes) -> None:
    """Copy the texts into `joined`, each followed by a zero byte."""
    at = 0
    for k in range(len(starts)):
        for source in range(starts[k], ends[k]):
            joined[at] = data[source]
            at += 1
        joined[at] = 0
        at += 1


@routine
def _folded(byte: int, by_form: bool) -> int:
    """The byte, with all digits alike if only the form counts."""
    return _NINE if by_form and _ZERO <= byte <= _NINE else byte


@kernel
def _number_distinct(
    data: Bytes,
    starts: Indices,
    ends: Indices,
    by_form: bool,
    slots: Indices,
    firsts: Indices,
    places: Indices,
) -> int:
    """Number the distinct texts in the order in which they first occur, and count them.

    `slots` is an empty hash table, whose size is a power of two. It gets each number plus one.
    """
    mask = len(slots) - 1
    count = 0
    for k in range(len(starts)):
        start = starts[k]
        length = ends[k] - start
        hashed = length
        for at in range(start, start + length):
            hashed = (hashed ^ _folded(data[at], by_form)) * _FNV_PRIME
        slot = (hashed ^ (hashed >> 32)) & mask
        while slots[slot]:
            earlier = firsts[slots[slot] - 1]
            other = starts[earlier]
            if ends[earlier] - other == length:
                differences = 0
                for j in range(length):
                    differences |= _folded(data[start + j], by_form) ^ _folded(
                        data[other + j], by_form
                    )
                if not differences:
                    break
            slot = (slot + 1) & mask
        if not slots[slot]:
            firsts[count] = k
            count += 1
            slots[slot] = count
        places[k] = slots[slot] - 1
    return count


@kernel
def _decimals(data: Bytes, starts: Indices, ends: Indices, values: Floats) -> None:
    """Each number as ± mantissa · 10^exponent.

    The last point or comma is the decimal mark, and what groups thousands is passed over. Up to 15
    digits the result is rounded correctly, and beyond them to one unit in the last place.
    """
    for k in range(len(starts)):
        at = starts[k]
        end = ends[k]
        if at == end:
            values[k] = np.nan
            continue
        sign = -1.0 if data[at] == _MINUS else 1.0
        mantissa = 0
        exponent = 0
        mark = -1
        while at < end and data[at] != _SMALL_E and data[at] != _CAPITAL_E:
            if _ZERO <= data[at] <= _NINE:
                if mantissa < _FULL_MANTISSA:
                    mantissa = 10 * mantissa + (data[at] - _ZERO)
                else:
                    exponent += 1
            elif data[at] == _POINT or data[at] == _COMMA:
                mark = at
            at += 1
        if mark >= 0:
            exponent -= at - mark - 1
        written = 0
        for j in range(at + 1, end):
            if data[j] >= _ZERO:
                written = min(10 * written + (data[j] - _ZERO), _HUGE_EXPONENT)
        exponent += -written if at < end and data[at + 1] == _MINUS else written
        power = 10.0 ** abs(exponent)
        values[k] = sign * (mantissa / power if exponent < 0 else mantissa * power)
