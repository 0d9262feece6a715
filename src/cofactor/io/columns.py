"""Which columns of a table hold coordinates."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cofactor.arrays import listing
from cofactor.errors import InputError
from cofactor.io.decoding import TextFile
from cofactor.io.dialect import Header
from cofactor.io.errors import file_error, warn_at
from cofactor.io.sheet_text import sheet_at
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
SIGMA = re.compile(r"(?:s|sd|std|stdev|sigma|σ) ?([xyzenhu]?)")  # with the letter of its axis

# For each convention, the names of its three axes, the preferred one first.
_AXIS_NAMES = (
    (("x",), ("y",), ("z", "h", "height", "elevation", "elev")),
    (
        ("e", "east", "easting"),
        ("n", "north", "northing"),
        ("h", "z", "u", "up", "height", "elevation", "elev"),
    ),
)
_AXIS_OF_WORD = {word: k for axes in _AXIS_NAMES for k, words in enumerate(axes) for word in words}
_COMPASS = re.compile(r"\b(?:northing|easting)\b")

# Beside the name of an axis, these words make it something other than a coordinate.
_NO_COORDINATE = {
    *("s", "sd", "std", "stdev", "sigma", "σ", "rms", "error", "residual", "d", "delta"),
    *("normal", "instrument", "antenna", "rod", "prism"),
}
_WORD_JOINT = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)")  # as in LocalN and X1
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "longitude"}
_TRIMMINGS = {"m", "cm", "mm", "ft", "coord", "coordinate", "pos", "point"}
_OTHER_FORMATS = {".npz", ".obj", ".stl", ".xls"}


class NamedColumns(NamedTuple):
    """A header, and the columns that it names as coordinates."""

    header: Header
    axes: list[int]


def open_table(path: str | os.PathLike[str], least: int, encoding: str | None) -> Table:
    """The table in a text file or a workbook, whose rows have at `least` so many numbers."""
    path = Path(path)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise file_error(path, f"{path.suffix} files cannot be read; export it as XYZ or CSV text")
    return Table(sheet_at(path) or TextFile(path, encoding), least)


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
    for header in map(_without_axes_in_brackets, table.headers()):
        names = [plain(name) for name in header.names]
        for convention in _AXIS_NAMES:
            found = [next((name for name in axis if name in names), "") for axis in convention]
            x, y, z = found
            if x and y and (names[:3] == found or _fits_rows(table, header, names, found)):
                count = dimension or (3 if z else 2)
                return NamedColumns(header, _adopt_header(table, header, names, found[:count]))
        if qualified := _qualified_axes(table, header):
            count = dimension or (3 if qualified[2] else 2)
            return NamedColumns(header, _adopt_header(table, header, names, qualified[:count]))
        if len(_GEOGRAPHIC.intersection(names)) > 1 and len(names) == len(table.numeric):
            raise table.error(header.line, "latitude and longitude must be projected first")
    return None


def warn_of_unknown_header(table: Table, axes: list[int]) -> None:
    """Warn that columns are taken by their place, if the line above seems to name them."""
    header = next(table.headers(), None)
    if header is None:
        return
    surplus = len(header.names) - len(table.numeric)
    fits_columns = surplus == 0 or (surplus > 0 and table.is_delimited(header))
    if fits_columns and not any(map(str.isdecimal, header.names)):
        taken = listing(repr(header.names[column]) for column in axes)
    elif _COMPASS.search(plain(" ".join(header.names))):
        taken = "columns " + listing(str(column + 1) for column in axes)
    else:
        return
    read_as = listing("xyz"[: len(axes)])
    message = f"if this is a header, its axes are not known, and {taken} are read as {read_as}"
    warn_at(table.path, f"{message}; call them E, N and H, or {HINT}", header.line)


def axis_of(name: str, default: int) -> int:
    """The axis that a column's name stands for, as 0, 1 or 2."""
    words = _words(name)
    return next((_AXIS_OF_WORD[word] for word in words if word in _AXIS_OF_WORD), default)


def _without_axes_in_brackets(header: Header) -> Header:
    """In "Northing (Y)" and "X (north)" the brackets hold no unit, and the compass decides."""
    names = list(header.names)
    units = list(header.units)
    in_brackets = [j for j, unit in enumerate(units) if unit.lower() in _AXIS_OF_WORD]
    for j in in_brackets:
        if plain(names[j]) in ("x", "y"):
            names[j] = units[j]
        units[j] = ""
    return header._replace(names=names, units=units)


def _qualified_axes(table: Table, header: Header) -> list[str] | None:
    """The plain names of x, y and any z, if one pair is called like "Local E" and "Local N".

    The height is a column that is called one, or else the numbers that follow the pair.
    """
    names = [plain(name) for name in header.names]
    if len(names) < table.width:
        return None
    systems: dict[frozenset[str], dict[int, int]] = {}  # for each qualifier, each axis's column
    for column, name in enumerate(header.names):
        words = set(_words(name))
        axes = {_AXIS_OF_WORD[word] for word in words & _AXIS_OF_WORD.keys()}
        if len(axes) == 1 and not words & _NO_COORDINATE:
            qualifier = frozenset(words - _AXIS_OF_WORD.keys())
            systems.setdefault(qualifier, {}).setdefault(axes.pop(), column)
    pairs = [system for system in systems.values() if 0 in system and 1 in system]
    if len(pairs) != 1:
        return None
    x, y = pairs[0][0], pairs[0][1]
    if any(table.numeric[j] and not table.is_whole(j) for j in range(min(x, y, table.width))):
        return None  # Those may be the coordinates, and the pair a direction or the like.
    heights = [system[2] for system in (*pairs, *systems.values()) if 2 in system]
    following = max(x, y) + 1
    if following == table.width - 1 and not SIGMA.fullmatch(names[following]):
        heights.append(following)
    found = [names[x], names[y], names[heights[0]] if heights else ""]
    return found if _fits_rows(table, header, names, found) else None


def _words(name: str) -> list[str]:
    return plain(_WORD_JOINT.sub(" ", name)).split()


def _fits_rows(table: Table, header: Header, names: list[str], found: list[str]) -> bool:
    """Whether a line is no title, which may mention x and y too.

    A title has more words than the table has columns. So has a header above rows that leave their
    last cells out, but it has their delimiter, and its coordinates stand above numbers.
    """
    if len(names) - names.count("") <= len(table.numeric):
        return True
    columns = [names.index(name) for name in found if name]
    above_numbers = all(column < table.width and table.numeric[column] for column in columns)
    return above_numbers and table.is_delimited(header)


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
