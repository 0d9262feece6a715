"""Numbers as JSON has them."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats
from cofactor.io.writing import csv_bytes
from cofactor.quality.significance import Verdict

_encode = json.JSONEncoder(allow_nan=False).encode


def plain(value: Any) -> Any:
    """Lists for arrays, dictionaries for data classes, and None for what is not finite."""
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


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """An object for each row of these columns."""
    rows = zip(*map(plain, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def csv_table(columns: Mapping[str, Any]) -> bytes:
    """These columns as the contents of a CSV file."""
    return csv_bytes({name: plain(column) for name, column in columns.items()})


def json_text(facts: Mapping[str, Any]) -> str:
    """JSON with a line for each key, and for each row of a table. Python's indenting is slow."""
    lines = (f"  {_encode(key)}: {_row_by_row(value)}" for key, value in facts.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _row_by_row(value: Any) -> str:
    """A list or an object of lists or objects with a line for each, and anything else on one."""
    items = list(value.values()) if isinstance(value, dict) else value
    is_table = isinstance(items, list) and items and isinstance(items[0], dict | list)
    if not is_table:
        return _encode(value)
    if isinstance(value, list):
        return "[\n    " + ",\n    ".join(map(_encode, value)) + "\n  ]"
    lines = (f"{_encode(key)}: {_encode(item)}" for key, item in value.items())
    return "{\n    " + ",\n    ".join(lines) + "\n  }"


def verdict_object(verdict: Verdict) -> dict[str, Any]:
    """A test's fields, and whether it passed."""
    return plain(verdict) | {"passed": bool(verdict.passed)}


def by_point(names: list[str], values: Floats, chosen: Flags) -> dict[str, dict[str, Any]]:
    """The `chosen` of (n, 3) values, by point and axis. A point with none is left out."""
    return {
        name: {axis: value for axis, value, kept in zip("xyz", row, marks, strict=True) if kept}
        for name, row, marks in zip(names, plain(values), np.asarray(chosen).tolist(), strict=True)
        if any(marks)
    }
