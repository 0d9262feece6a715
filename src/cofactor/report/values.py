"""Numbers as JSON has them."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.io.writing import csv_bytes
from cofactor.quality.significance import Verdict


def plain(value: Any) -> Any:
    """Lists for arrays, dictionaries for data classes, and None for what is not finite."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "fbiuU":
        lacking = value.dtype.kind == "f" and not np.isfinite(value).all()
        return (np.where(np.isfinite(value), value, np.array(None)) if lacking else value).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """An object for each row of these columns."""
    rows = zip(*map(plain, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def csv_table(columns: Mapping[str, Any]) -> bytes:
    return csv_bytes({name: plain(column) for name, column in columns.items()})


def json_text(facts: Mapping[str, Any]) -> str:
    """With a line for each key, and for each item of a table. Python's own indenting is slow."""
    dump = json.JSONEncoder(allow_nan=False).encode

    def spread(value: Any) -> str:
        items = list(value.values()) if isinstance(value, dict) else value
        if not (isinstance(items, list) and items and isinstance(items[0], dict | list)):
            return dump(value)
        if isinstance(value, list):
            return "[\n    " + ",\n    ".join(map(dump, value)) + "\n  ]"
        lines = (f"{dump(key)}: {dump(item)}" for key, item in value.items())
        return "{\n    " + ",\n    ".join(lines) + "\n  }"

    return "{\n" + ",\n".join(f"  {dump(k)}: {spread(v)}" for k, v in facts.items()) + "\n}"


def verdict_object(verdict: Verdict) -> dict[str, Any]:
    return plain(verdict) | {"passed": bool(verdict.passed)}


def by_point(names: list[str], values: Floats, chosen: Flags) -> dict[str, dict[str, Any]]:
    return {
        name: {axis: value for axis, value, kept in zip("xyz", row, marks, strict=True) if kept}
        for name, row, marks in zip(names, plain(values), np.asarray(chosen).tolist(), strict=True)
        if any(marks)
    }
