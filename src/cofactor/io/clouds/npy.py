"""NumPy's files: a table (n, k), an organised cloud (rows, columns, k), or named fields."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.compiled.threads import spans
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, damage_named
from cofactor.io.columns import HINT
from cofactor.io.errors import file_error

# An array with so few rows and so many columns is most likely a cloud that was stored transposed.
_TRANSPOSED_ROWS_UP_TO = 3
_TRANSPOSED_COLUMNS_FROM = 8  # A point with a colour and an intensity has seven.

_NAMED_COLUMNS = 999  # of a table, so that the width in a damaged header makes no huge list
_NUMBERING_SAMPLE = 100  # rows; no coordinate grows by exactly 1 so often by chance


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    """An organised cloud marks invalid points as NaN. In a list of points, that is an error."""
    array = _mapped(path)
    grid = _grid(path, array)
    total = int(np.prod(grid))
    structured = bool(array.dtype.names)
    names = array.dtype.names or _column_names(array.shape[-1])
    fields = request.fields(path, names)
    types = [array.dtype[name] for name in fields.axes] if structured else [array.dtype]
    if any(dtype.kind not in "fiu" for dtype in types):
        raise file_error(path, f"the coordinates must be real numbers, not {array.dtype}")
    if not structured and request.columns is None and _may_be_numbered(array):
        raise file_error(path, f"column 1 could be x or a point number; {HINT}")

    rows_at_once = max(ROWS * grid[0] // total, 1)
    for start, stop in spans(grid[0], rows_at_once):
        # Mapped afresh, so that the pages already read do not stay resident.
        part = _mapped(path)[start:stop].reshape(-1, *array.shape[len(grid) :])
        with damage_named(path, "NPY"):
            records = part if structured else dict(zip(names, part.T, strict=False))
            chunk = chunk_of(records, fields, total)
        if len(grid) == 1 and not np.isfinite(chunk.points).all():
            row = start + np.argmin(np.isfinite(chunk.points).all(axis=1))
            raise file_error(path, f"the point at index {row} is not finite")
        yield chunk


def _mapped(path: Path) -> NDArray[Any]:
    with damage_named(path, "NPY"):
        return np.lib.format.open_memmap(path, "r")


def _grid(path: Path, array: NDArray[Any]) -> tuple[int, ...]:
    """The shape in which the points are arranged: (n,) or (rows, columns)."""
    structured = bool(array.dtype.names)
    grid = array.shape if structured else array.shape[:-1]
    if len(grid) in (1, 2) and array.size:
        few_rows = np.prod(grid) <= _TRANSPOSED_ROWS_UP_TO
        transposed = few_rows and array.shape[-1] >= _TRANSPOSED_COLUMNS_FROM
        if structured or not transposed:
            return grid
    raise file_error(path, f"an array of shape {array.shape} is no point cloud")


def _column_names(width: int) -> Sequence[str]:
    """x, y and z, and for the further columns their numbers from 1."""
    numbers = range(4, min(width, _NAMED_COLUMNS) + 1)
    return [*"xyz"[:width], *map(str, numbers)]


def _may_be_numbered(table: NDArray[Any]) -> bool:
    """Whether a table has more than three rows and columns, and its first column counts up."""
    if table.ndim != 2 or min(table.shape) <= 3:
        return False
    return bool((np.diff(table[:_NUMBERING_SAMPLE, 0]) == 1).all())
