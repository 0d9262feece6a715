"""Lists of coordinates, with a name and perhaps standard deviations for each point."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from cofactor.arrays import Floats
from cofactor.io.columns import (
    HINT,
    POINT_NAMES,
    chosen_columns,
    named_columns,
    open_table,
    plain,
)
from cofactor.io.dialect import Header
from cofactor.io.errors import file_error, warn_at
from cofactor.io.quantities import LENGTHS
from cofactor.io.table import Table

_SIGMA = re.compile(r"(?:s|sd|std|stdev|sigma|σ) ?([xyzenhu]?)")  # with the letter of its axis
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?", re.I)
_AXES = {"x": 0, "e": 0, "y": 1, "n": 1, "z": 2, "h": 2, "u": 2}


class NamedPoints(dict[str, Floats]):
    """The coordinates of each point by its name, in the order of the file.

    Attributes
    ----------
    sigma : (n, d) their standard deviations, or None if the file has none
    named : whether the file has names; if not, the points are called "1", "2" and so on
    unit : that of the coordinates, if the header states it
    """

    sigma: Floats | None = None
    named = True
    unit: str | None = None


class _Columns(NamedTuple):
    """The columns of the name, if there is one, and of the coordinates, with any header."""

    name: int | None
    axes: list[int]
    header: Header | None = None


def read_named_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    encoding: str | None = None,
) -> NamedPoints:
    """Read a text file of named points in 2D or 3D, as `fit_transform` takes them.

    A header names the columns: id or name; x, y, z or E, N, H; and sigma, or sx, sy and sz.
    Without one, a row is a name and two or three coordinates. Names stay text, so 007 is not 7.

    Parameters
    ----------
    columns : those of the name and of the coordinates, by name or by index from 0
    encoding : the code page of a text that is not Unicode, such as "cp1250"

    Raises
    ------
    InputError : with the file and the line
    """
    table = open_table(path, least=2, encoding=encoding)
    name, axes, header = _find_columns(table, columns)
    coordinates = table.numbers(axes)
    points = NamedPoints()
    points.named = name is not None
    points.sigma = None if header is None else _sigma(table, header, axes)
    rows = table.texts(name or 0)
    points.unit = None if header is None else header.units[axes[0]].lower() or None
    if header is not None and len(axes) == 2 and columns is None:
        _warn_of_heights(table, header, max(axes) + 1)
    table.warn_of_hidden_rows()

    lines: dict[str, int] = {}
    for k, ((line, text), point) in enumerate(zip(rows, coordinates, strict=True)):
        key = text if points.named else str(k + 1)
        if not key:
            raise table.error(line, "the point has no name")
        if key in points:
            raise table.error(line, f"point {key!r} is already on line {lines[key]}")
        if points.sigma is not None and (points.sigma[k] < 0).any():
            raise table.error(line, "a standard deviation is negative")
        points[key] = point
        lines[key] = line
    table.file.warn_of(points)
    return points


def _find_columns(table: Table, given: Sequence[int | str] | None) -> _Columns:
    """The caller's columns, or else those that a header names, or else a safe guess."""
    if given is not None:
        name, *axes = chosen_columns(table, given, [3, 4])
        fitting = (header for header in table.headers() if len(header.names) == len(table.numeric))
        return _Columns(name, axes, next(fitting, None))
    if named := named_columns(table, None):
        return _Columns(_name_column(named.header, named.axes), named.axes, named.header)
    return _columns_without_header(table)


def _warn_of_heights(table: Table, header: Header, column: int) -> None:
    """Warn if this column after x and y holds fractions, and is no standard deviation."""
    if column < table.width and table.numeric[column] and not table.is_whole(column):
        name = header.names[column]
        if not _SIGMA.fullmatch(plain(name)):
            message = f"the points are read in 2D, without {name!r}; if that is a height, {HINT}"
            warn_at(table.path, message, header.line)


def _name_column(header: Header, axes: list[int]) -> int | None:
    """The column with a usual name; or else the first, if it stands before the coordinates."""
    names = [plain(name) for name in header.names]
    for name in POINT_NAMES:
        if name in names:
            return names.index(name)
    return 0 if min(axes) > 0 else None


def _columns_without_header(table: Table) -> _Columns:
    """Tell whether the first column is a name or x, and refuse where it could be either.

    Of three columns of numbers, the first is x unless it is whole numbers that all differ. Whole
    numbers are names if three coordinates follow, or two with fractions.
    """
    width = table.width
    firsts = [row[0] for row in table.sample]
    whole = [table.is_whole(j) for j in range(width)]
    if not width:
        raise file_error(table.path, "it has no rows of points")
    may_be_numbering = whole[0] and len(set(firsts)) == len(firsts)
    starts_with_numbers = all(map(_NUMBER_LIKE.fullmatch, firsts))
    if width == 2 or (width == 3 and starts_with_numbers and not may_be_numbering):
        return _Columns(None, list(range(width)))
    numbered = whole[0] and (width == 4 or not all(whole))
    if (numbered or not starts_with_numbers) and width in (3, 4) and all(table.numeric[1:width]):
        return _Columns(0, list(range(1, width)))
    raise file_error(table.path, f"its columns could mean several things; add a header, or {HINT}")


def _sigma(table: Table, header: Header, axes: list[int]) -> Floats | None:
    """(n, d) the standard deviations in the coordinates' unit, if the header names any.

    A coordinate takes the column with the letter of its axis, or else the one without a letter.
    """
    names = [plain(name) for name in header.names]
    column_by_letter = {}
    for column, name in enumerate(names):
        if match := _SIGMA.fullmatch(name):
            column_by_letter[match[1]] = column
    if not column_by_letter:
        return None
    chosen = []
    for place, column in enumerate(axes):
        axis = _axis_of(names[column], default=place)
        letters = [letter for letter in _AXES if _AXES[letter] == axis] + [""]
        found = [column_by_letter[letter] for letter in letters if letter in column_by_letter]
        if not found:
            raise table.error(header.line, f"the header has no sigma for {header.names[column]!r}")
        chosen.append(found[0])
    return table.numbers(chosen) * [_unit(table, header, column, axes[0]) for column in chosen]


def _axis_of(name: str, default: int) -> int:
    """The axis of a coordinate by the first letter of its name. "Elevation" is not east."""
    return _AXES["z"] if name.startswith("el") else _AXES.get(name[:1], default)


def _unit(table: Table, header: Header, column: int, axis: int) -> float:
    """The unit of a column in that of the coordinates, which are metres unless the header says."""
    own = header.unit_of(column).lower()
    base = header.unit_of(axis).lower() or "m"
    if not own or own == base:
        return 1.0
    if own not in LENGTHS or base not in LENGTHS:
        raise table.error(header.line, f"cannot convert {own!r} to the unit of the coordinates")
    return LENGTHS[own] / LENGTHS[base]
