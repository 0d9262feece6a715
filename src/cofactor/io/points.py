"""Point clouds in XYZ and CSV text."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.io.table import Header, Table

_NAMES = (
    (("x",), ("y",), ("z", "h", "height", "elevation", "elev")),
    (
        ("e", "east", "easting"),
        ("n", "north", "northing"),
        ("h", "z", "u", "up", "height", "elevation", "elev"),
    ),
)
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "longitude"}
_OTHER_FORMATS = {".e57", ".las", ".laz", ".npy", ".obj", ".pcd", ".ply", ".ptx", ".xls", ".xlsx"}
_HINT = "say which columns hold x, y and z with --columns (in Python: columns=)"


def read_points(
    path: str | os.PathLike[str], *, columns: Sequence[int | str] | None = None
) -> Floats:
    """Read the points of an XYZ or CSV text file, as an (n, 3) array.

    A header that names x, y, z or E, N, H decides the columns. Without one, they are the first
    three that hold numbers. No row is ever skipped: one that cannot be read is an error.

    Parameters
    ----------
    columns : the columns of x, y and z, by name or by index from 0

    Raises
    ------
    InputError : with the file and the line
    """
    path = Path(path)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path}: {path.suffix} files cannot be read; export it as XYZ or CSV text"
        )
    table = Table(path, 3)
    chosen = _named(table) if columns is None else _chosen(table, columns)
    return _unnamed(table) if chosen is None else table.numbers(chosen)


def _chosen(table: Table, columns: Sequence[int | str]) -> list[int]:
    if isinstance(columns, str) or len(columns) != 3:
        raise InputError(f"columns must be three names or indices, but is {columns!r}")
    chosen = []
    for column in columns:
        if isinstance(column, str):
            column = table.column(column)
        if not 0 <= column < len(table.numeric):
            raise InputError(f"{table.path}: a chosen column is not among its {len(table.numeric)}")
        chosen.append(int(column))
    if len(set(chosen)) < 3:
        raise InputError("the three columns must differ")
    return chosen


def _named(table: Table) -> list[int] | None:
    """The columns by the nearest line above the rows that names x and y."""
    for header in table.headers():
        names = [_plain(name) for name in header.names]
        if len(_GEOGRAPHIC.intersection(names)) > 1 and len(names) == len(table.numeric):
            geographic = table.error(header.line, "latitude and longitude must be projected first")
        else:
            geographic = None
        for axes in _NAMES:
            found = [next((name for name in axis if name in names), "") for axis in axes]
            sentence = len(names) > len(table.numeric) + names.count("") and names[:3] != found
            if found[0] and found[1] and not sentence:
                return _placed(table, header, names, found)
        if geographic:
            raise geographic
    return None


def _placed(table: Table, header: Header, names: list[str], found: list[str]) -> list[int]:
    if not found[2]:
        raise table.error(header.line, f"the header names no z or height; {_HINT}")
    if len(names) < table.width:
        counts = f"the header has {len(names)} names, but the rows have {table.width} columns"
        raise table.error(header.line, f"{counts}; {_HINT}")
    if repeated := [name for name in found if names.count(name) > 1]:
        raise table.error(header.line, f"the header names {repeated[0]!r} twice; {_HINT}")
    chosen = [names.index(name) for name in found]
    if len({header.units[j].lower() for j in chosen} - {""}) > 1:
        raise table.error(header.line, "the three coordinates are in different units")
    table.start_below(header)
    return chosen


def _plain(name: str) -> str:
    """A column's name without case and the usual trimmings: "Point X", "x_m" and "X" are one."""
    words = re.findall(r"[^\W_]+", name.lower())
    core = [w for w in words if w not in {"m", "mm", "ft", "coord", "coordinate", "pos", "point"}]
    return " ".join(core or words)


def _unnamed(table: Table) -> Floats:
    numeric = [j for j, is_number in enumerate(table.numeric) if is_number]
    first = numeric[0] if numeric else 0
    if numeric[:3] != [first, first + 1, first + 2]:
        raise InputError(
            f"{table.path}: there are no three columns of numbers side by side; {_HINT}"
        )
    if len(numeric) > 3:
        whole = [
            all(re.fullmatch(r"[+-]?\d*", row[j]) for row in table.sample if j < len(row))
            for j in numeric
        ]
        if whole[0] and all(whole) and table.comma_separated:
            raise InputError(f"{table.path}: its commas could be decimal marks; {_HINT}")
        if whole[0] and (not all(whole[:4]) or _counts_up(table, first)):
            raise InputError(
                f"{table.path}: column {first + 1} could be x or a point number; {_HINT}"
            )
    return table.numbers(numeric[:3])


def _counts_up(table: Table, column: int) -> bool:
    values = [row[column] for row in table.sample if column < len(row)]
    return all(map(str.isdigit, values)) and sorted(set(map(int, values))) == list(map(int, values))
