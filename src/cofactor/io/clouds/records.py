"""A header of text lines, and then a record for each point: what PLY and PCD have in common."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cofactor.errors import InputError
from cofactor.io.clouds.chunk import Chunk, Request, chunk_of, cut_short
from cofactor.io.limits import HEADER_BYTES, LINE_BYTES

_BLOCK = 1 << 23  # bytes


def header_lines(path: Path, file: BinaryIO, last: str) -> list[list[str]]:
    """The words of each line, up to the one that begins with `last`."""
    lines: list[list[str]] = []
    while not lines or lines[-1][:1] != [last]:
        if not (line := file.readline(HEADER_BYTES)) or file.tell() > HEADER_BYTES:
            raise InputError(f"{path}: the header has no {last!r}; is the file cut short?")
        lines.append(line.decode("utf-8-sig", "replace").split())
    return lines


def bytes_left(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size - file.tell()


def binary_chunks(
    path: Path, file: BinaryIO, kind: np.dtype[Any], total: int, request: Request
) -> Iterator[Chunk]:
    fields, rows = request.fields(path, kind.names or ()), max(_BLOCK // max(kind.itemsize, 1), 1)
    if bytes_left(file) < total * kind.itemsize:
        raise cut_short(path, total, bytes_left(file) // kind.itemsize)
    for start in range(0, total, rows):
        data = file.read(min(rows, total - start) * kind.itemsize)
        yield chunk_of(np.frombuffer(data, kind), fields, total)


def text_chunks(
    path: Path, file: BinaryIO, names: list[str], total: int, line: int, request: Request
) -> Iterator[Chunk]:
    """`line` is the last that was read. The digits count, whichever type the header states."""
    fields, done = request.fields(path, names), 0
    while done < total:
        lines = (file.read(_BLOCK) + file.readline(LINE_BYTES)).splitlines(keepends=True)
        if not lines:
            raise cut_short(path, total, done)
        rows = list(itertools.islice(filter(bytes.strip, lines), total - done))
        if (table := _numbers(rows, len(names))) is None:
            raise _fault(path, lines, line, len(names))
        done, line = done + len(rows), line + len(lines)
        if rows:
            if not rows[-1][-1:].isspace():
                raise InputError(f"{path}, line {line}: it has no end; is the file cut short?")
            yield chunk_of(dict(zip(names, table.T, strict=True)), fields, total)


def _numbers(rows: list[bytes], width: int) -> Any:
    try:
        blank = not b"".join(rows[:1]).decode("latin-1").strip()
        table = np.empty((0, width)) if blank else np.loadtxt(rows, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape == (len(rows), width) else None


def _fault(path: Path, lines: list[bytes], before: int, width: int) -> InputError:
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        sound = _numbers(list(filter(bytes.strip, lines[low:middle])), width) is not None
        low, high = (middle, high) if sound else (low, middle)
    text = lines[low].decode(errors="replace").strip()[:60]
    return InputError(f"{path}, line {before + low + 1}: {text!r} is not {width} numbers")
