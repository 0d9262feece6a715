"""The cells of a delimited text, as places in its bytes. No cell becomes a Python object."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import inline, kernel, routine

Bytes: TypeAlias = NDArray[np.uint8]
Words: TypeAlias = NDArray[np.uint64]  # Entry k has the eight bytes from k on, the first lowest.

_TAB, _NEWLINE, _RETURN, _BLANK, _QUOTE, _HASH, _ZERO, _NINE = b'\t\n\r "#09'
_FILE_SEPARATOR = 0x1C
_POINT, _COMMA, _MINUS, _SMALL_E = b".,-e"

# It follows every text, so that eight bytes can be loaded from anywhere in it. With the ninth, even
# an empty text has two words. A single one would count as contiguous, and be compiled for again.
_ROOM = bytes(9)
_EACH_BYTE = np.uint64(0x0101010101010101)
_FIRST_BYTES = np.array([256**k - 1 for k in range(9)], np.uint64)  # masks for k bytes
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing
_POWERS = np.array([float(f"1e{k}") for k in range(310)])  # The last is infinite.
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
        lengths = np.array([len(text) for text in encoded], np.int32)
        ends = np.cumsum(lengths, dtype=np.int32)
        return cls(np.frombuffer(b"".join([*encoded, _ROOM]), np.uint8), ends - lengths, ends)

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
        firsts, places = (np.empty(len(self.starts), np.int64) for _ in range(2))
        words = np.ndarray(len(self.data) - 7, "<u8", self.data.data, strides=(1,))
        slots = np.zeros(1 << (2 * len(places)).bit_length(), np.int32)
        count = _number_distinct(words, self.starts, self.ends, by_form, slots, firsts, places)
        return firsts[:count], places

    def read_numbers(self, parts: Indices, places: Indices, values: Floats) -> int:
        """Fill `values` with a decimal number from each text, and NaN where there is none.

        That of text k starts and ends at parts[places[k]] within it. The answer is the first text
        whose number is too large, or −1.
        """
        return _decimals(self.data, self.starts, parts, places, values)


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
        data = np.frombuffer(text + (b"\n" + _ROOM), np.uint8)
        index = np.int32 if len(data) < 2**31 else np.int64
        mark = ord(delimiter or " ")
        most_rows, marks = _counts(data, mark)
        cells = np.empty((2, most_rows + (marks if delimiter else len(data) // 2) + 1), index)
        rows = np.empty((6, most_rows), index)
        cell_count, row_count = _cut(data[: -len(_ROOM)], mark, cells, rows)
        cells[:, cell_count] = 0
        starts, ends, *others = rows[:, :row_count]
        return cls(Spans(data, *cells[:, : cell_count + 1]), Spans(data, starts, ends), *others)

    def column(self, k: int, rows: Indices) -> Spans:
        """The cell k of each of these rows."""
        data, starts, ends = self.cells
        return Spans(data, *_column(starts, ends, self.first, self.widths, k, rows))

    def text(self, row: int) -> str:
        """A whole row, on one line."""
        data, starts, ends = self.rows
        return data[starts[row] : ends[row]].tobytes().decode().replace("\n", " ")

    def row(self, row: int) -> list[str]:
        """A row's cells."""
        cells = self.cells.at(self.first[row] + np.arange(self.widths[row]))
        return [text.replace('""', '"') for text in cells.texts()]


@kernel
def _counts(data: Bytes, mark: int) -> tuple[int, int]:
    """How many line feeds there are, and how many of this byte."""
    lines = 0
    marks = 0
    for at in range(len(data)):
        lines += data[at] == _NEWLINE
        marks += data[at] == mark
    return lines, marks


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
                while _is_padding(data[at], mark) and mark != _BLANK:
                    at += 1
            if end < 0 or not _ends_cell(data[at], mark):
                while not _ends_cell(data[np.uint64(at)], mark):
                    at += 1
                end = at
            while start < end and _is_blank(data[np.uint64(start)]):
                start += 1
            while start < end and _is_blank(data[np.uint64(end - 1)]):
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


@inline
def _is_blank(byte: int) -> bool:
    """Whether this is a blank, a tab or a break, as for `str.isspace`."""
    return _TAB <= byte <= _RETURN or _FILE_SEPARATOR <= byte <= _BLANK


@inline
def _is_padding(byte: int, mark: int) -> bool:
    """Whether this is a blank that may stand before a cell."""
    return _is_blank(byte) and byte != _NEWLINE and (byte != mark or mark == _BLANK)


@inline
def _ends_cell(byte: int, mark: int) -> bool:
    """Whether this is a delimiter or the end of a line."""
    return (byte == mark) | (byte == _NEWLINE) | ((mark == _BLANK) & (byte == _TAB))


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
            joined[np.uint64(at)] = data[np.uint64(source)]
            at += 1
        joined[at] = 0
        at += 1


@inline
def _masked(word: np.uint64, length: int, by_form: bool) -> np.uint64:
    """Eight bytes, with zeros after the first `length`. By form, every digit is a 0.

    A byte b is a digit if t = b xor "0" is below 10, that is if neither t nor t + 118 reaches 128.
    """
    word &= _FIRST_BYTES[np.uint64(min(length, 8))]
    if by_form:
        t = word ^ (_EACH_BYTE * np.uint64(_ZERO))
        high = ((t & (_EACH_BYTE * np.uint64(127))) + _EACH_BYTE * np.uint64(118)) | t
        is_digit = (~high >> np.uint64(7)) & _EACH_BYTE
        word &= ~(is_digit * np.uint64(15))
    return word


@kernel
def _number_distinct(
    words: Words,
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
    mask = np.uint64(len(slots) - 1)
    hashes = np.empty(len(starts), np.uint64)
    count = 0
    for k in range(len(starts)):
        start = np.int64(starts[k])
        length = ends[k] - start
        hashed = _masked(words[np.uint64(start)], length, by_form) * _GOLDEN
        for at in range(8, length, 8):
            word = _masked(words[np.uint64(start + at)], length - at, by_form)
            hashed = (hashed ^ (hashed >> np.uint64(32)) ^ word) * _GOLDEN
        slot = (hashed >> np.uint64(32) ^ hashed >> np.uint64(48)) & mask
        while slots[slot]:
            number = np.uint64(slots[slot] - 1)
            earlier = np.uint64(firsts[number])
            if hashes[number] == hashed and ends[earlier] - starts[earlier] == length:
                # Each step of the hash can be undone. So if the later words agree, the first do.
                differences = np.uint64(0)
                for at in range(8, length, 8):
                    own = _masked(words[np.uint64(start + at)], length - at, by_form)
                    other = _masked(words[np.uint64(starts[earlier] + at)], length - at, by_form)
                    differences |= own ^ other
                if not differences:
                    break
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            firsts[count] = k
            hashes[count] = hashed
            count += 1
            slots[slot] = count
        places[k] = slots[slot] - 1
    return count


@kernel
def _decimals(data: Bytes, starts: Indices, parts: Indices, places: Indices, values: Floats) -> int:
    """Each number as ± mantissa · 10^exponent. The answer is the first that overflows, or −1.

    The last point or comma is the decimal mark, and what groups thousands is passed over. Up to 15
    digits the result is rounded correctly, and beyond them to two units in the last place.
    """
    for k in range(len(starts)):
        at = starts[k] + parts[np.uint64(places[k]), 0]
        end = starts[k] + parts[np.uint64(places[k]), 1]
        if at == end:
            values[k] = np.nan
            continue
        sign = -1.0 if data[at] == _MINUS else 1.0
        mantissa = 0
        exponent = 0
        mark = -1
        while at < end:
            byte = data[np.uint64(at)]
            if _ZERO <= byte <= _NINE:
                if mantissa < _FULL_MANTISSA:
                    mantissa = 10 * mantissa + (byte - _ZERO)
                else:
                    exponent += 1
            elif byte == _POINT or byte == _COMMA:  # noqa: SIM109 (Numba compiles this better)
                mark = at
            elif byte | _BLANK == _SMALL_E:  # in either case
                break
            at += 1
        if mark >= 0:
            exponent -= at - mark - 1
        written = 0
        for j in range(at + 1, end):
            if data[j] >= _ZERO:
                written = min(10 * written + (data[j] - _ZERO), _HUGE_EXPONENT)
        exponent += -written if at < end and data[at + 1] == _MINUS else written
        power = _POWERS[min(abs(exponent), len(_POWERS) - 1)]
        values[k] = sign * (mantissa / power if exponent < 0 else mantissa * power)
        if not abs(values[k]) < np.inf:
            return k
    return -1


@kernel
def _column(
    starts: Indices, ends: Indices, first: Indices, widths: Indices, k: int, rows: Indices
) -> Indices:
    """(2, n) the start and the end of the cell k of these rows, with zeros where there is none."""
    spans = np.zeros((2, len(rows)), starts.dtype)
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        if k < widths[row]:
            spans[0, i] = starts[np.uint64(first[row] + k)]
            spans[1, i] = ends[np.uint64(first[row] + k)]
    return spans
