"""Which columns of a table hold coordinates."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cofactor.errors import InputError
from cofactor.io.decoding import TextFile
from cofactor.io.dialect import Header
from cofactor.io.errors import file_error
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

# For each convention, the names of its three axes, the preferred one first.
_AXIS_NAMES = (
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


class NamedColumns(NamedTuple):
    """A header, and the columns that it names as coordinates."""

    header: Header
    axes: list[int]


def open_table(path: str | os.PathLike[str], least: int, encoding: str | None) -> Table:
    """The table in a text file, whose rows have at `least` so many numbers."""
    path = Path(path)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise file_error(path, f"{path.suffix} files cannot be read; export it as XYZ or CSV text")
    return Table(TextFile(path, encoding), least)


def require_column_count(columns: Sequence[int | str], counts: Sequence[int]) -> None:
    if isinstance(columns, str) or len(columns) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"columns must be {wanted} names or indices, but is {columns!r}")


def chosen_columns(table: Table, columns: Sequence[int | str], counts: Sequence[int]) -> list[int]:
    """A caller's columns, by name or index. There must be one of these `counts` of them."""
    require_column_count(columns, counts)
    chosen = [table.column(c) if isinstance(c, str) else int(c) for c in columns]
    if not all(0 <= column < len(table.numeric) for column in chosen):
        raise file_error(table.path, f"a chosen column is not among its {len(table.numeric)}")
    if len(set(chosen)) < len(chosen):
        raise InputError("the columns must differ")
    return chosen


def named_columns(table: Table, dimension: int | None) -> NamedColumns | None:
    """The nearest line above the rows that names x and y, and the coordinates' columns by it."""
    for header in table.headers():
        names = [plain(name) for name in header.names]
        for convention in _AXIS_NAMES:
            found = [next((name for name in axis if name in names), "") for axis in convention]
            x, y, z = found
            # A title may mention x and y too, but has more words than the table has columns.
            too_many_words = len(names) - names.count("") > len(table.numeric)
            is_title = too_many_words and names[:3] != found
            if x and y and not is_title:
                count = dimension or (3 if z else 2)
                return NamedColumns(header, _adopt_header(table, header, names, found[:count]))
        if len(_GEOGRAPHIC.intersection(names)) > 1 and len(names) == len(table.numeric):
            raise table.error(header.line, "latitude and longitude must be projected first")
    return None


def _adopt_header(table: Table, header: Header, names: list[str], found: list[str]) -> list[int]:
    """Check the header, start the rows below it, and return the columns of the `found` names."""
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
