"""A header of text lines, and then a record for each point: what PLY and PCD have in common."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.clouds.chunk import Chunk, Request, chunk_of, cut_short
from cofactor.io.errors import QUOTED_LINE, FileError, file_error
from cofactor.io.limits import HEADER_BYTES, LINE_BYTES

_BLOCK = 1 << 23  # bytes read at once: enough to hide Python's overhead, and little memory


def header_lines(path: Path, file: BinaryIO, last: str) -> list[list[str]]:
    """The words of each line, up to the one that begins with `last`."""
    lines: list[list[str]] = []
    while not lines or lines[-1][:1] != [last]:
        line = file.readline(HEADER_BYTES)
        if not line or file.tell() > HEADER_BYTES:
            raise file_error(path, f"the header has no {last!r}; is the file cut short?")
        lines.append(line.decode("utf-8-sig", "replace").split())
    return lines


def bytes_left(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size - file.tell()


def binary_chunks(
    path: Path, file: BinaryIO, kind: np.dtype[Any], total: int, request: Request
) -> Iterator[Chunk]:
    """Read `total` records of this type from where the file stands."""
    fields = request.fields(path, kind.names or ())
    rows = max(_BLOCK // max(kind.itemsize, 1), 1)
    if bytes_left(file) < total * kind.itemsize:
        raise cut_short(path, total, bytes_left(file) // kind.itemsize)
    for start in range(0, total, rows):
        data = file.read(min(rows, total - start) * kind.itemsize)
        yield chunk_of(np.frombuffer(data, kind), fields, total)


def text_chunks(
    path: Path, file: BinaryIO, names: list[str], total: int, lines_read: int, request: Request
) -> Iterator[Chunk]:
    """Read `total` rows of these fields from where the file stands, after so many lines.

    All are read as doubles, whichever type the header states, so that no digit is lost.
    """
    fields = request.fields(path, names)
    done = 0
    while done < total:
        lines = (file.read(_BLOCK) + file.readline(LINE_BYTES)).splitlines(keepends=True)
        if not lines:
            raise cut_short(path, total, done)
        rows = list(itertools.islice(filter(bytes.strip, lines), total - done))
        table = _numbers(rows, len(names))
        if table is None:
            raise _first_fault(path, lines, lines_read, len(names))
        done += len(rows)
        lines_read += len(lines)
        if rows:
            if not rows[-1][-1:].isspace():
                raise file_error(path, "it has no end; is the file cut short?", lines_read)
            yield chunk_of(dict(zip(names, table.T, strict=True)), fields, total)


def _numbers(rows: list[bytes], width: int) -> Floats | None:
    """The rows as a table, or None unless each is `width` numbers."""
    if not rows:
        return np.empty((0, width))
    # NumPy takes more characters for blanks than `bytes.strip` does, and warns if nothing is left.
    if not rows[0].decode("latin-1").strip():
        return None
    try:
        table = np.loadtxt(rows, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape == (len(rows), width) else None


def _first_fault(path: Path, lines: list[bytes], lines_before: int, width: int) -> FileError:
    """The error for the first of these lines that is not `width` numbers, found by bisection."""
    low = 0
    high = len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        if _numbers(list(filter(bytes.strip, lines[low:middle])), width) is None:
            high = middle
        else:
            low = middle
    text = lines[low].decode(errors="replace").strip()[:QUOTED_LINE]
    return file_error(path, f"{text!r} is not {width} numbers", lines_before + low + 1)
