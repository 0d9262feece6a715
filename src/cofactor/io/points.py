"""Point clouds in XYZ and CSV text."""

import os
from collections.abc import Sequence

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.io.columns import HINT, chosen_columns, is_whole, named_columns, open_table
from cofactor.io.table import Table


def read_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
) -> Floats:
    """Read the points of an XYZ or CSV text file, as an (n, 3) array.

    A header that names x, y, z or E, N, H decides the columns. Without one, they are the first
    three that hold numbers. No row is ever skipped: one that cannot be read is an error.

    Parameters
    ----------
    columns : the columns of the coordinates, by name or by index from 0
    dimension : 2 to read just x and y, and None to read z if the file has it

    Raises
    ------
    InputError : with the file and the line
    """
    if dimension not in (2, 3, None):
        raise InputError(f"dimension must be 2, 3 or None, but is {dimension!r}")
    table = open_table(path, dimension or 2)
    if columns is not None:
        return table.numbers(chosen_columns(table, columns, [dimension] if dimension else [2, 3]))
    named = named_columns(table, dimension)
    return table.numbers(named[1] if named else _unnamed(table, dimension))


def _unnamed(table: Table, dimension: int | None) -> list[int]:
    numeric = [j for j, is_number in enumerate(table.numeric) if is_number]
    first, count = numeric[0] if numeric else 0, dimension or min(max(len(numeric), 2), 3)
    if numeric[:count] != list(range(first, first + count)):
        raise InputError(f"{table.path}: there are no {count} columns of numbers in a row; {HINT}")
    if len(numeric) > (dimension or 2):
        whole = [is_whole(table, j) for j in numeric]
        if all(whole) and table.comma_separated and len(numeric) > 3:
            raise InputError(f"{table.path}: its commas could be decimal marks; {HINT}")
        if whole[0] and (not all(whole[: count + 1]) or _counts_up(table, first)):
            raise InputError(
                f"{table.path}: column {first + 1} could be x or a point number; {HINT}"
            )
    return numeric[:count]


def _counts_up(table: Table, column: int) -> bool:
    values = [row[column] for row in table.sample if column < len(row)]
    return all(map(str.isdigit, values)) and sorted(set(map(int, values))) == list(map(int, values))
