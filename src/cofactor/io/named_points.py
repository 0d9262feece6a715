"""Lists of coordinates, with a name and perhaps standard deviations for each point."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, listing
from cofactor.io.columns import (
    HINT,
    POINT_NAMES,
    SIGMA,
    axis_of,
    chosen_columns,
    named_columns,
    open_table,
    plain,
    warn_of_unknown_header,
)
from cofactor.io.dialect import Header
from cofactor.io.errors import file_error, warn_at
from cofactor.io.quantities import LENGTHS
from cofactor.io.table import Table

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


class PointList(NamedTuple):
    """All that a file says of its points, in columns.

    Attributes
    ----------
    lines : that of each point
    coordinates, sigma : (n, d), with NaN for a height that is not given
    axis_names : what the header calls x, y and any z; empty if it names none
    y_first : whether the file has y before x, as in a list with the northing first
    axes_assumed : whether the last two are not the file's word, but follow from another list
    """

    path: Path
    names: list[str]
    lines: list[int]
    coordinates: Floats
    sigma: Floats | None
    named: bool
    unit: str | None
    axis_names: tuple[str, ...]
    y_first: bool
    axes_assumed: bool = False

    @property
    def dimension(self) -> int:
        return self.coordinates.shape[1]

    @property
    def without_height(self) -> list[str]:
        """The names of the points that lack the height which others have."""
        return [self.names[row] for row in np.flatnonzero(np.isnan(self.coordinates[:, -1]))]

    def by_name(self) -> NamedPoints:
        points = NamedPoints(zip(self.names, self.coordinates, strict=True))
        points.sigma = self.sigma
        points.named = self.named
        points.unit = self.unit
        return points

    def in_plan(self) -> "PointList":
        """Without the heights."""
        return self._with_axes([0, 1])._replace(axis_names=self.axis_names[:2])

    def swapped(self) -> "PointList":
        """With x and y exchanged."""
        return self._with_axes([1, 0, 2][: self.dimension])._replace(y_first=not self.y_first)

    def warn_of_lacking_heights(self, names: list[str], consequence: str) -> None:
        if names:
            message = f"there is no height for {listing(map(repr, names))}, so {consequence}"
            warn_at(self.path, message, self.lines[self.names.index(names[0])])

    def _with_axes(self, axes: list[int]) -> "PointList":
        sigma = None if self.sigma is None else self.sigma[:, axes]
        return self._replace(coordinates=self.coordinates[:, axes], sigma=sigma)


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
    """Read named points in 2D or 3D from text or a workbook, as `fit_transform` takes them.

    A header names the columns: id or name; x, y, z or E, N, H; and sigma, or sx, sy and sz.
    The easting is then x, wherever it stands. Without a header, a row is a name and two or three
    coordinates. Names stay text, so 007 is not 7. If only some points have a height, all are read
    in 2D, with a warning.

    Parameters
    ----------
    columns : those of the name and of the coordinates, by name or by index from 0
    encoding : the code page of a text that is not Unicode, such as "cp1250"

    Raises
    ------
    InputError : with the file and the line
    """
    points = read_point_list(path, columns, encoding)
    if lacking := points.without_height:
        points.warn_of_lacking_heights(lacking, "all points are read in 2D")
        points = points.in_plan()
    return points.by_name()


def read_point_list(
    path: str | os.PathLike[str], columns: Sequence[int | str] | None, encoding: str | None
) -> PointList:
    """Like `read_named_points`, with all the heights that there are."""
    table = open_table(path, least=2, encoding=encoding)
    name, axes, header = _find_columns(table, columns)
    sigma_columns = [] if header is None else _sigma_columns(table, header, axes)
    if name is not None and len(axes) == 3:
        table.optional = {axes[2], *sigma_columns[2:]} - {*sigma_columns[:2]}
    coordinates = table.numbers(axes)
    sigma = None
    if header is not None and sigma_columns:
        units = [_unit(table, header, column, axes[0]) for column in sigma_columns]
        sigma = table.numbers(sigma_columns) * units
    if header is not None and len(axes) == 2 and columns is None:
        _warn_of_heights(table, header, max(axes) + 1)
    table.warn_of_hidden_rows()

    rows = table.texts(name or 0)
    points = PointList(
        path=table.path,
        names=[str(k) if name is None else text for k, (_, text) in enumerate(rows, 1)],
        lines=[line for line, _ in rows],
        coordinates=coordinates,
        sigma=sigma,
        named=name is not None,
        unit=None if header is None else header.units[axes[0]].lower() or None,
        axis_names=() if header is None else tuple(header.names[column] for column in axes),
        y_first=axes[1] < axes[0],
    )
    _check_rows(table, points)
    table.file.warn_of(points.names)
    return points


def _check_rows(table: Table, points: PointList) -> None:
    lines: dict[str, int] = {}
    for name, line in zip(points.names, points.lines, strict=True):
        if not name:
            raise table.error(line, "the point has no name")
        if lines.setdefault(name, line) != line:
            raise table.error(line, f"point {name!r} is already on line {lines[name]}")
    if points.sigma is None:
        return
    missing = np.isnan(points.sigma) & ~np.isnan(points.coordinates)
    for faulty, fault in (points.sigma < 0, "negative"), (missing, "missing"):
        if faulty.any():
            line = points.lines[np.argmax(faulty.any(axis=1))]
            raise table.error(line, f"a standard deviation is {fault}")


def _find_columns(table: Table, given: Sequence[int | str] | None) -> _Columns:
    """The caller's columns, or else those that a header names, or else a safe guess."""
    if given is not None:
        name, *axes = chosen_columns(table, given, [3, 4])
        fitting = (header for header in table.headers() if len(header.names) == len(table.numeric))
        return _Columns(name, axes, next(fitting, None))
    if named := named_columns(table, None):
        return _Columns(_name_column(table, named.header, named.axes), named.axes, named.header)
    guessed = _columns_without_header(table)
    warn_of_unknown_header(table, guessed.axes)
    return guessed


def _warn_of_heights(table: Table, header: Header, column: int) -> None:
    """Warn if this column after x and y holds fractions, and is no standard deviation."""
    if column < table.width and table.numeric[column] and not table.is_whole(column):
        name = header.names[column]
        if not SIGMA.fullmatch(plain(name)):
            message = f"the points are read in 2D, without {name!r}; if that is a height, {HINT}"
            warn_at(table.path, message, header.line)


def _name_column(table: Table, header: Header, axes: list[int]) -> int | None:
    """The column with a usual name; or else the first filled one before the coordinates."""
    names = [plain(name) for name in header.names]
    for name in POINT_NAMES:
        if name in names:
            return names.index(name)
    before = range(min(axes))
    return next((column for column in before if not table.is_empty(column)), None)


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
        return _Columns(0, [1, 2, 3] if width == 4 or table.has_gaps(3) else [1, 2])
    raise file_error(table.path, f"its columns could mean several things; add a header, or {HINT}")


def _sigma_columns(table: Table, header: Header, axes: list[int]) -> list[int]:
    """The column of each coordinate's standard deviation, if the header names any.

    A coordinate takes the column with the letter of its axis, or else the one without a letter.
    """
    names = [plain(name) for name in header.names]
    column_by_letter = {}
    for column, name in enumerate(names):
        if match := SIGMA.fullmatch(name):
            column_by_letter[match[1]] = column
    if not column_by_letter:
        return []
    chosen = []
    for place, column in enumerate(axes):
        axis = axis_of(header.names[column], default=place)
        letters = [letter for letter in _AXES if _AXES[letter] == axis] + [""]
        found = [column_by_letter[letter] for letter in letters if letter in column_by_letter]
        if not found:
            raise table.error(header.line, f"the header has no sigma for {header.names[column]!r}")
        chosen.append(found[0])
    return chosen


def _unit(table: Table, header: Header, column: int, axis: int) -> float:
    """The unit of a column in that of the coordinates, which are metres unless the header says."""
    own = header.unit_of(column).lower()
    base = header.unit_of(axis).lower() or "m"
    if not own or own == base:
        return 1.0
    if own not in LENGTHS or base not in LENGTHS:
        raise table.error(header.line, f"cannot convert {own!r} to the unit of the coordinates")
    return LENGTHS[own] / LENGTHS[base]
