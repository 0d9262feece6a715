"""A header of text lines, and then a record for each point: what PLY and PCD have in common."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cofactor.io.clouds.chunk import Chunk, Request, chunk_of, cut_short
from cofactor.io.clouds.text_rows import TextRows, Tidy
from cofactor.io.decoding import end_of_last_line
from cofactor.io.errors import file_error
from cofactor.io.limits import HEADER_BYTES, LINE_BYTES

_BLOCK = 1 << 23  # bytes read at once: enough to hide Python's overhead, and little memory
_LINE = re.compile(rb"([^\r\n]*)(\r{0,3}\n|\r|\Z)")


def header_lines(path: Path, file: BinaryIO, last: str) -> list[list[str]]:
    """The words of each line, up to the one that begins with `last`. The file then stands there."""
    lines: list[list[str]] = []
    line_end = b""
    for line in _LINE.finditer(file.read(HEADER_BYTES)):
        lines.append(line[1].decode("utf-8-sig", "replace").split())
        if lines[-1][:1] == [last]:
            # Where lines end with CR alone, an LF after it is the first byte of binary data.
            file.seek(line.end(1) + 1 if line_end == b"\r" else line.end())
            return lines
        line_end = line[2]
    raise file_error(path, f"the header has no {last!r}; is the file cut short?")


def distinct_names(path: Path, names: Iterable[str]) -> list[str]:
    """The names of fields, with its number from 1 after each that has occurred before."""
    distinct: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        if name in distinct and name.lower() in ("x", "y", "z"):
            raise file_error(path, f"the header names {name!r} twice")
        while name in distinct:
            name = f"{name}_{number}"
        distinct[name] = None
    return list(distinct)


def bytes_left(file: BinaryIO) -> int:
    return max(os.fstat(file.fileno()).st_size - file.tell(), 0)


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


def rows_after_header(path: Path, file: BinaryIO, lines_read: int) -> TextRows:
    """The rest of the file as text."""

    def blocks() -> Iterator[str]:
        unfinished_line = ""
        while data := file.read(_BLOCK):
            text = unfinished_line + data.decode("latin-1")
            end = end_of_last_line(text)
            unfinished_line = text[end:]
            yield text[:end]
            if len(unfinished_line) > LINE_BYTES:
                raise file_error(path, f"a line is longer than {LINE_BYTES} characters")
        yield unfinished_line

    return TextRows(path, blocks(), lines_read)


def text_chunks(
    rows: TextRows, names: list[str], total: int, request: Request, tidy: Tidy | None = None
) -> Iterator[Chunk]:
    """Read `total` rows of these fields.

    All are read as doubles, whichever type the header states, so that no digit is lost.
    """
    fields = request.fields(rows.path, names)
    for texts in rows.batches(total):
        table = rows.numbers(texts, len(names), tidy)
        yield chunk_of(dict(zip(names, table.T, strict=True)), fields, total)
