"""Leica's PTX. All scans are read, each moved by its matrix.

A scan has a header of ten lines: its numbers of columns and of rows, the scanner's position, its
three axes, and a 4 × 4 matrix M. A row follows for each beam, in the scanner's own frame. The
registered point is (x, y, z, 1) M. A beam without a return has the coordinates 0 0 0.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.clouds.chunk import Chunk, Request, chunk_of
from cofactor.io.clouds.text_rows import TextRows
from cofactor.io.decoding import TextFile
from cofactor.io.errors import file_error, quoted
from cofactor.io.layout import is_count

_COLUMNS = "x", "y", "z", "intensity", "red", "green", "blue"
_NO_RETURN = re.compile(r"\s*(?:-?0(?:\.0*)?(?:\s+|$)){3}")
_POSE_LINES = 4  # the position and the axes, which the matrix repeats
_HOMOGENEOUS = 0, 0, 0, 1  # the last column of the matrix


class _Scan(NamedTuple):
    beams: int
    matrix: Floats


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    """Besides the file's own columns there is "scan", the number of each point's scan from 0."""
    rows = TextRows(path, TextFile(path, request.encoding).blocks())
    for number, scan in enumerate(_scans(rows)):
        for texts in rows.batches(scan.beams):
            table = _table(rows, texts)
            own = table[:, :3]
            with np.errstate(all="ignore"):
                registered = own @ scan.matrix[:3, :3] + scan.matrix[3, :3]
            table[:, :3] = np.where(own.any(axis=1, keepdims=True), registered, np.nan)
            records = dict(zip(_COLUMNS, table.T, strict=False))
            records["scan"] = np.full(len(table), number)
            chunk = chunk_of(records, request.fields(path, list(records)), None)
            yield chunk._replace(pose=scan.matrix.T)


def _scans(rows: TextRows) -> Iterator[_Scan]:
    """The header of each scan. The caller takes its rows before asking for the next."""
    while first := rows.take(1):
        beams = _count(rows, first) * _count(rows, _header_line(rows))
        for _ in range(_POSE_LINES):
            rows.numbers(_header_line(rows), 3)
        matrix = np.vstack([rows.numbers(_header_line(rows), 4) for _ in _HOMOGENEOUS])
        if not (np.isfinite(matrix).all() and np.allclose(matrix[:, 3], _HOMOGENEOUS)):
            raise rows.error("the matrix above must be finite, with the last column 0, 0, 0, 1")
        if not matrix[:3, :3].any():
            raise rows.error("the matrix above has no rotation")
        yield _Scan(beams, matrix)


def _header_line(rows: TextRows) -> list[str]:
    if line := rows.take(1):
        return line
    raise file_error(rows.path, "it ends in the header of a scan; is the file cut short?")


def _count(rows: TextRows, line: list[str]) -> int:
    (text,) = line
    if not is_count(text):
        raise rows.error(f"{quoted(text.strip())} is not a scan's number of columns or rows")
    return int(text)


def _table(rows: TextRows, texts: list[str]) -> Floats:
    """The rows as numbers. Some programs write a beam without a return with fewer columns."""
    returned = next((text for text in texts if not _NO_RETURN.match(text)), None)
    width = len(_COLUMNS) if returned is None else max(len(returned.split()), 3)
    missed = next(filter(_NO_RETURN.match, texts), None)
    if missed is None or len(missed.split()) == width:
        return rows.numbers(texts, width)
    return rows.numbers(texts, width, functools.partial(_widened, " 0" * width))


def _widened(zeros: str, row: str) -> str:
    return zeros if _NO_RETURN.match(row) else row
