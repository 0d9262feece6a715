"""XYZ, CSV and PTS."""

from collections.abc import Iterator
from pathlib import Path

from cofactor.io.clouds.chunk import Chunk, Request
from cofactor.io.columns import (
    HINT,
    chosen_columns,
    named_columns,
    open_table,
    warn_of_unknown_header,
)
from cofactor.io.errors import file_error
from cofactor.io.table import Table


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    columns, dimension, label, encoding = request
    table = open_table(path, dimension or 2, encoding)
    label_column = None if label is None else chosen_columns(table, [label], [1])[0]
    unit = None
    if columns is not None:
        axes = chosen_columns(table, columns, [dimension] if dimension else [2, 3])
    elif named := named_columns(table, dimension):
        axes = named.axes
        unit = named.header.units[axes[0]] or None
    elif path.suffix.lower() == ".pts" and table.announces_rows:
        axes = [0, 1, 2][: dimension or table.width]
    else:
        axes = _columns_without_header(table, dimension, label_column)
        warn_of_unknown_header(table, axes)
    for points, labels in table.chunks(axes, label_column):
        if labels is not None:
            table.file.warn_of(labels)
        yield Chunk(points, labels, unit=unit)


def _columns_without_header(table: Table, dimension: int | None, label: int | None) -> list[int]:
    """The first columns of numbers, unless the table could as well be read in another way."""
    numeric = [j for j, is_number in enumerate(table.numeric) if is_number and j != label]
    count = dimension or (3 if len(numeric) >= 3 else 2)
    first = numeric[0] if numeric else 0
    axes = list(range(first, first + count))
    if numeric[:count] != axes:
        raise file_error(table.path, f"there are no {count} columns of numbers in a row; {HINT}")
    if len(numeric) > (dimension or 2):
        whole = [table.is_whole(j) for j in numeric]
        if all(whole) and table.comma_separated and len(numeric) > 3:
            raise file_error(table.path, f"its commas could be decimal marks; {HINT}")
        fractions_follow = not all(whole[1 : count + 1])
        if whole[0] and (fractions_follow or _counts_up(table, first)):
            raise file_error(table.path, f"column {first + 1} could be x or a point number; {HINT}")
    return axes


def _counts_up(table: Table, column: int) -> bool:
    """Whether the first rows have whole numbers in this column, each above the one before."""
    cells = [row[column] for row in table.sample if column < len(row)]
    if not all(map(str.isdigit, cells)):
        return False
    numbers = list(map(int, cells))
    return numbers == sorted(set(numbers))
