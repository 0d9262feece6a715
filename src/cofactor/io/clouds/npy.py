"""NumPy's files: a table (n, k), an organised cloud (rows, columns, k), or named fields."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cofactor.compiled.threads import spans
from cofactor.errors import InputError
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, damage_named
from cofactor.io.columns import HINT


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    array = _mapped(path)
    named = array.dtype.names
    grid = array.shape if named else array.shape[:-1]
    if (
        len(grid) not in (1, 2)
        or not array.size
        or (not named and np.prod(grid) < 4 and array.shape[-1] > 7)
    ):
        raise InputError(f"{path}: an array of shape {array.shape} is no point cloud")
    names = named or [*"xyz", *map(str, range(4, min(array.shape[-1], 999) + 1))][: array.shape[-1]]
    fields, total = request.fields(path, names), int(np.prod(grid))
    if any((array.dtype[name] if named else array.dtype).kind not in "fiu" for name in fields[0]):
        raise InputError(f"{path}: the coordinates must be real numbers, not {array.dtype}")
    counts = array.ndim == 2 and not named and min(array.shape) > 3 and request.columns is None
    if counts and (np.diff(array[:100, 0]) == 1).all():
        raise InputError(f"{path}: column 1 could be x or a point number; {HINT}")
    for a, b in spans(grid[0], max(ROWS * grid[0] // total, 1)):
        # Mapped afresh, so that the pages already read do not stay resident.
        part = _mapped(path)[a:b].reshape(-1, *array.shape[len(grid) :])
        with damage_named(path, "NPY"):
            chunk = chunk_of(
                part if named else dict(zip(names, part.T, strict=False)), fields, total
            )
        if len(grid) == 1 and not np.isfinite(chunk.points).all():
            row = a + np.argmin(np.isfinite(chunk.points).all(axis=1))
            raise InputError(f"{path}: the point at index {row} is not finite")
        yield chunk


def _mapped(path: Path) -> Any:
    with damage_named(path, "NPY"):
        return np.lib.format.open_memmap(path, "r")
