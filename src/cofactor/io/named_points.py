"""Lists of coordinates, with a name and perhaps standard deviations for each point."""

import os
import re
from collections.abc import Sequence

from cofactor.arrays import Floats
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.columns import (
    HINT,
    POINT_NAMES,
    chosen_columns,
    is_whole,
    named_columns,
    open_table,
    plain,
)
from cofactor.io.dialect import Header
from cofactor.io.quantities import LENGTHS
from cofactor.io.table import Table

_SIGMA = re.compile(r"(?:s|sd|std|stdev|sigma|σ) ?([xyzenhu]?)")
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
    table, sigma = open_table(path, 2, encoding), None
    name: int | None
    if columns is not None:
        name, *axes = chosen_columns(table, columns, [3, 4])
        header = next((h for h in table.headers() if len(h.names) == len(table.numeric)), None)
    elif named := named_columns(table, None):
        header, axes = named
        name = _name_column(table, header, axes)
    else:
        header, (name, axes) = None, _unnamed(table)
    coordinates = table.numbers(axes)
    if header is not None:
        sigma = _sigma(table, header, axes)
    rows = table.texts(name or 0)
    points, lines = NamedPoints(), dict[str, int]()
    points.sigma, points.named = sigma, name is not None
    points.unit = (header and header.units[axes[0]].lower()) or None
    if header and len(axes) == 2 and columns is None:
        _warn_of_heights(table, header, max(axes) + 1)
    table.warn_of_hidden_rows()
    for k, ((line, text), point) in enumerate(zip(rows, coordinates, strict=True)):
        key = text if points.named else str(k + 1)
        if not key:
            raise table.error(line, "the point has no name")
        if key in points:
            raise table.error(line, f"point {key!r} is already on line {lines[key]}")
        if sigma is not None and (sigma[k] < 0).any():
            raise table.error(line, "a standard deviation is negative")
        points[key], lines[key] = point, line
    table.file.warn_of(points)
    return points


def _warn_of_heights(table: Table, header: Header, column: int) -> None:
    if column < table.width and table.numeric[column] and not is_whole(table, column):
        name = header.names[column]
        if not _SIGMA.fullmatch(plain(name)):
            message = f"the points are read in 2D, without {name!r}; if that is a height, {HINT}"
            warn(str(table.error(header.line, message)), CofactorWarning)


def _name_column(table: Table, header: Header, axes: list[int]) -> int | None:
    """The column with a usual name; or else the first, if it stands before the coordinates."""
    names = [plain(name) for name in header.names]
    found = next((names.index(name) for name in POINT_NAMES if name in names), None)
    return 0 if found is None and min(axes) > 0 else found


def _unnamed(table: Table) -> tuple[int | None, list[int]]:
    width = table.width
    firsts = [row[0] for row in table.sample]
    whole = [is_whole(table, j) for j in range(width)]
    counted = whole[0] and len(set(firsts)) == len(firsts)
    fractions = all(re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?", text, re.I) for text in firsts)
    if width == 2 or (width == 3 and fractions and not counted):
        return None, list(range(width))
    named = not fractions or (whole[0] and (width == 4 or not all(whole)))
    if named and width in (3, 4) and all(table.numeric[1:width]):
        return 0, list(range(1, width))
    raise InputError(
        f"{table.path}: its columns could mean several things; add a header, or {HINT}"
    )


def _sigma(table: Table, header: Header, axes: list[int]) -> Floats | None:
    names = [plain(name) for name in header.names]
    found = {match[1]: j for j, name in enumerate(names) if (match := _SIGMA.fullmatch(name))}
    if not found:
        return None
    chosen = []
    for place, axis in enumerate(axes):
        place = _AXES.get(names[axis][:1], place) if names[axis][:2] != "el" else 2
        letters = [letter for letter, at in _AXES.items() if at == place and letter in found]
        if not letters and "" not in found:
            raise table.error(header.line, f"the header has no sigma for {header.names[axis]!r}")
        chosen.append(found[letters[0] if letters else ""])
    return table.numbers(chosen) * [_unit(table, header, j, axes[0]) for j in chosen]


def _unit(table: Table, header: Header, column: int, axis: int) -> float:
    """The unit of a column in that of the coordinates, which are metres unless the header says."""
    own, base = (
        header.units[j].lower()
        or "".join(re.findall(r"[\W_]([mc]?m|ft)$", header.names[j].lower()))
        for j in (column, axis)
    )
    if not own or own == base:
        return 1.0
    if own not in LENGTHS or (base or "m") not in LENGTHS:
        raise table.error(header.line, f"cannot convert {own!r} to the unit of the coordinates")
    return LENGTHS[own] / LENGTHS[base or "m"]
