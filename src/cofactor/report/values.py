"""Numbers as JSON has them."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats
from cofactor.io.column_text import Spelling, rows_text
from cofactor.io.writing import csv_bytes
from cofactor.quality.significance import Verdict

_encode = json.JSONEncoder(allow_nan=False).encode
_JSON = Spelling("null", "false", "true", _encode)
_NEXT_ROW = ",\n    "
_CELL = "\0"  # marks the place of a value; no key has it, since JSON escapes it


@dataclasses.dataclass(frozen=True)
class JsonTable:
    """A list or an object whose rows are written already. It is a value of the topmost object.

    Attributes
    ----------
    brackets : "[]" or "{}"
    rows : texts of one row or of many, with `_NEXT_ROW` after each row
    """

    brackets: str
    rows: list[str]


def plain(value: Any) -> Any:
    """Lists for arrays, dictionaries for data classes, and None for what is not finite."""
    if isinstance(value, JsonTable):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "fbiuU":
        return _plain_array(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plain_array(array: NDArray[Any]) -> list[Any]:
    """`plain` for an array of numbers or of text, without a call for each entry."""
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array, np.array(None))
    return array.tolist()


def records(columns: Mapping[str, Any]) -> JsonTable:
    """A list with an object for each row of these columns. A tuple of columns gives a list."""
    return JsonTable("[]", list(rows_text(*_laid_out(columns), _JSON)))


def named_records(names: Sequence[str], columns: Mapping[str, Any]) -> JsonTable:
    """The same objects, each under its name."""
    cells, (first, *others) = _laid_out(columns)
    rows = rows_text([names, *cells], ["", f": {first}", *others], _JSON)
    return JsonTable("{}", list(rows))


def by_name(names: Sequence[Any], columns: Mapping[str, Any]) -> dict[Any, dict[str, Any]]:
    """Like `named_records`, for columns whose cells may be vectors or matrices."""
    rows = zip(*map(plain, columns.values()), strict=True)
    objects = (dict(zip(columns, row, strict=True)) for row in rows)
    return dict(zip(names, objects, strict=True))


def by_point(names: list[str], values: Floats, chosen: Flags, letters: str = "xyz") -> JsonTable:
    """The `chosen` of (n, 3) values, by point and axis. A point with none is left out."""
    named = np.array(names, object)
    patterns = chosen @ np.array([1, 2, 4])  # the same number for points with the same axes
    rows = np.full(len(names), "", object)
    for pattern in np.unique(patterns[patterns > 0]):
        points = np.flatnonzero(patterns == pattern)
        axes = np.flatnonzero(chosen[points[0]])
        columns = {letters[axis]: values[points, axis] for axis in axes}
        text = "".join(named_records(named[points].tolist(), columns).rows)
        rows[points] = text.split(_NEXT_ROW)[:-1]
    return JsonTable("{}", (rows[patterns > 0] + _NEXT_ROW).tolist())


def _laid_out(columns: Mapping[str, Any]) -> tuple[list[Any], list[str]]:
    """The single columns, and what stands before each in an object, and after the last."""
    cells = []

    def pattern(column: Any) -> str:
        if isinstance(column, tuple):
            return f"[{', '.join(map(pattern, column))}]"
        cells.append(column)
        return _CELL

    members = ", ".join(f"{_encode(key)}: {pattern(column)}" for key, column in columns.items())
    return cells, f"{{{members}}}{_NEXT_ROW}".split(_CELL)


def csv_table(columns: Mapping[str, Any]) -> bytes:
    """These columns as the contents of a CSV file."""
    return csv_bytes(columns)


def json_text(facts: Mapping[str, Any]) -> str:
    """JSON in ASCII, with a line for each key and for each row of a table."""
    pieces: list[str] = []
    for key, value in facts.items():
        pieces += [",\n" if pieces else "{\n", f"  {_encode(key)}: ", *_pieces(value)]
    return "".join([*pieces, "\n}"])


def _pieces(value: Any) -> Iterator[str]:
    """The text of a value. That of a table is large, and is not copied here."""
    table = value if isinstance(value, JsonTable) else _as_table(value)
    if table is None:
        yield _encode(value)
    elif not table.rows:
        yield table.brackets
    else:
        opening, closing = table.brackets[0], table.brackets[1]
        yield f"{opening}\n    "
        yield from table.rows[:-1]
        yield f"{table.rows[-1].removesuffix(_NEXT_ROW)}\n  {closing}"


def _as_table(value: Any) -> JsonTable | None:
    """The rows of a list or an object that holds lists or objects; None for any other value."""
    items = list(value.values()) if isinstance(value, dict) else value
    if not (isinstance(items, list) and items and isinstance(items[0], dict | list)):
        return None
    if isinstance(value, list):
        return JsonTable("[]", [_encode(item) + _NEXT_ROW for item in value])
    rows = [f"{_encode(key)}: {_encode(item)}{_NEXT_ROW}" for key, item in value.items()]
    return JsonTable("{}", rows)


def verdict_object(verdict: Verdict) -> dict[str, Any]:
    """A test's fields, and whether it passed."""
    return plain(verdict) | {"passed": bool(verdict.passed)}
