"""XYZ, CSV and PTS."""

from collections.abc import Iterator
from pathlib import Path

from cofactor.errors import InputError
from cofactor.io.clouds.chunk import Chunk, Request
from cofactor.io.columns import HINT, chosen_columns, is_whole, named_columns, open_table
from cofactor.io.table import Table


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    columns, dimension, label, encoding = request
    table, unit = open_table(path, dimension or 2, encoding), None
    tag = None if label is None else chosen_columns(table, [label], [1])[0]
    if columns is not None:
        axes = chosen_columns(table, columns, [dimension] if dimension else [2, 3])
    elif named := named_columns(table, dimension):
        axes, unit = named[1], named[0].units[named[1][0]] or None
    elif path.suffix.lower() == ".pts" and table.announces_rows:
        axes = [0, 1, 2][: dimension or table.width]
    else:
        axes = _unnamed(table, dimension, tag)
    for points, texts in table.chunks(axes, tag):
        table.file.warn_of(() if texts is None else texts)
        yield Chunk(points, texts, None, unit)


def _unnamed(table: Table, dimension: int | None, label: int | None) -> list[int]:
    numeric = [j for j, is_number in enumerate(table.numeric) if is_number and j != label]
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
