"""Which columns of a table hold coordinates."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cofactor.errors import InputError
from cofactor.io.decoding import TextFile
from cofactor.io.dialect import Header
from cofactor.io.table import Table

POINT_NAMES = (
    "id",
    "name",
    "point",
    "pt",
    "pid",
    "no",
    "nr",
    "number",
    "station",
    "label",
    "pointid",
)
HINT = "say which columns to read with --columns (in Python: columns=)"

_NAMES = (
    (("x",), ("y",), ("z", "h", "height", "elevation", "elev")),
    (
        ("e", "east", "easting"),
        ("n", "north", "northing"),
        ("h", "z", "u", "up", "height", "elevation", "elev"),
    ),
)
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "longitude"}
_TRIMMINGS = {"m", "cm", "mm", "ft", "coord", "coordinate", "pos", "point"}
_OTHER_FORMATS = {".npz", ".obj", ".ods", ".ptx", ".stl", ".xls", ".xlsx"}


def open_table(path: str | os.PathLike[str], least: int, encoding: str | None) -> Table:
    path = Path(path)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path}: {path.suffix} files cannot be read; export it as XYZ or CSV text"
        )
    return Table(TextFile(path, encoding), least)


def column_count(columns: Sequence[int | str], counts: Sequence[int]) -> None:
    if isinstance(columns, str) or len(columns) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"columns must be {wanted} names or indices, but is {columns!r}")


def chosen_columns(table: Table, columns: Sequence[int | str], counts: Sequence[int]) -> list[int]:
    """A caller's columns, by name or index. There must be one of these `counts` of them."""
    column_count(columns, counts)
    chosen = [table.column(c) if isinstance(c, str) else int(c) for c in columns]
    if not all(0 <= column < len(table.numeric) for column in chosen):
        raise InputError(f"{table.path}: a chosen column is not among its {len(table.numeric)}")
    if len(set(chosen)) < len(chosen):
        raise InputError("the columns must differ")
    return chosen


def named_columns(table: Table, dimension: int | None) -> tuple[Header, list[int]] | None:
    """The nearest line above the rows that names x and y, and the coordinates' columns by it."""
    for header in table.headers():
        names = [plain(name) for name in header.names]
        for axes in _NAMES:
            found = [next((name for name in axis if name in names), "") for axis in axes]
            sentence = len(names) > len(table.numeric) + names.count("") and names[:3] != found
            if found[0] and found[1] and not sentence:
                count = dimension or (3 if found[2] else 2)
                return header, _placed(table, header, names, found[:count])
        if len(_GEOGRAPHIC.intersection(names)) > 1 and len(names) == len(table.numeric):
            raise table.error(header.line, "latitude and longitude must be projected first")
    return None


def _placed(table: Table, header: Header, names: list[str], found: list[str]) -> list[int]:
    if not all(found):
        raise table.error(header.line, f"the header names no z or height; {HINT}")
    if len(names) < table.width:
        counts = f"the header has {len(names)} names, but the rows have {table.width} columns"
        raise table.error(header.line, f"{counts}; {HINT}")
    if repeated := [name for name in found if names.count(name) > 1]:
        raise table.error(header.line, f"the header names {repeated[0]!r} twice; {HINT}")
    chosen = [names.index(name) for name in found]
    if len({header.units[j].lower() for j in chosen} - {""}) > 1:
        raise table.error(header.line, "the coordinates are in different units")
    table.start_below(header)
    return chosen


def plain(name: str) -> str:
    """A column's name without case and the usual trimmings: "Point X", "x_m" and "X" are one."""
    words = re.findall(r"[^\W_]+", name.lower())
    return " ".join([word for word in words if word not in _TRIMMINGS] or words)


def is_whole(table: Table, column: int) -> bool:
    """Whether the first rows have no fraction in this column."""
    return all(re.fullmatch(r"[+-]?\d*", row[column]) for row in table.sample if column < len(row))
