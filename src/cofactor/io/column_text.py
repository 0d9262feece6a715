"""Tables as the text of CSV or JSON, made a column at a time.

Python would take a call for each cell. Here orjson writes a whole column of numbers, each with the
fewest digits that give the same double again, and a name is quoted once however often it occurs.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

_BLOCK_ROWS = 4096  # The cells of so many rows stay in the cache, and take little memory.


class Spelling(NamedTuple):
    """How a format writes the cells that are no finite numbers."""

    missing: str
    false: str
    true: str
    quoted: Callable[[str], str]

    def cell(self, value: Any) -> str:
        """One cell of any type."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return self.missing
        if isinstance(value, bool):
            return self.true if value else self.false
        return repr(value) if isinstance(value, int | float) else self.quoted(str(value))


class _Names(dict[str | None, str]):
    """The cell of each name, which is written when the name first occurs."""

    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling

    def __missing__(self, name: Any) -> str:
        cell = self._spelling.cell(name)
        if name is None or isinstance(name, str):  # As keys, 1, 1.0 and True would be one.
            self[name] = cell
        return cell


def rows_text(columns: Sequence[Any], around: Sequence[str], spelling: Spelling) -> Iterator[str]:
    """The rows of these columns, many at a time.

    A row is around[0], its first cell, around[1], and so on up to around[-1] after its last cell.
    """
    names = _Names(spelling)
    count = len(columns[0])
    row = [""] * (2 * len(columns) + 1)
    row[::2] = around
    for start in range(0, count, _BLOCK_ROWS):
        pieces = row * min(_BLOCK_ROWS, count - start)
        for k, column in enumerate(columns):
            block = column[start : start + _BLOCK_ROWS]
            pieces[2 * k + 1 :: len(row)] = _cells(block, spelling, names)
        yield "".join(pieces)


def _cells(column: Any, spelling: Spelling, names: _Names) -> list[str]:
    if not isinstance(column, np.ndarray):
        return list(map(names.__getitem__, column))
    if column.dtype.kind == "b":
        return np.array([spelling.false, spelling.true], object)[column.astype(np.intp)].tolist()
    if column.dtype.kind not in "fiu":
        return list(map(names.__getitem__, column.tolist()))
    numbers = np.ascontiguousarray(column, f"{column.dtype.kind}8")
    listed = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return listed[1:-1].replace("null", spelling.missing).split(",")
