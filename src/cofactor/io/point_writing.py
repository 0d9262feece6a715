"""Points with values of their own, as a viewer such as CloudCompare shows them."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import ArrayLike, NDArray

from cofactor.arrays import finite_array, real_array
from cofactor.errors import InputError
from cofactor.io.clouds import las_writing, ply
from cofactor.io.errors import file_error
from cofactor.io.points import format_of
from cofactor.io.writing import write_files
from cofactor.shapes.data.sources import as_source, spatial

_FIELD_NAME = re.compile(r"[A-Za-z]\w{0,30}", re.A)  # LAS has 32 bytes for a name and its end
_STORED_AS = {"b1": "u1", "f2": "f4", "f16": "f8"}  # for the types that neither format has


def write_points(
    path: str | os.PathLike[str],
    points: ArrayLike,
    fields: Mapping[str, ArrayLike] | None = None,
    *,
    like: str | os.PathLike[str] | None = None,
) -> None:
    """Write points to a .las, .laz or .ply file, which appears whole or not at all.

    Parameters
    ----------
    fields : a number for each point, by name: ``{"distance": fit.distances}``
    like : the file that the points came from, which is not written over. From LAS to LAS, its
        coordinate system and all its fields are kept.
    """
    target = Path(path)
    source = None if like is None else Path(like)
    writer = point_writer(target, points, fields or {}, source)
    write_files({target: writer}, inputs=[source] if source else [])


def require_writable_format(path: Path) -> None:
    if path.suffix.lower() not in (".las", ".laz", ".ply"):
        raise file_error(path, "points are written to .las, .laz or .ply")


def point_writer(
    path: Path, points: ArrayLike, fields: Mapping[str, ArrayLike], like: Path | None = None
) -> Callable[[BinaryIO], None]:
    """Check the arguments of `write_points`, and return a function that writes to an open file."""
    require_writable_format(path)
    table = finite_array(points, "points")
    if not as_source(table).count:
        raise InputError("there are no points")
    columns = {name: _field(name, values, len(table)) for name, values in fields.items()}
    suffix = path.suffix.lower()
    if suffix == ".ply":
        return functools.partial(ply.write, points=spatial(table), fields=columns)
    from_las = like is not None and format_of(like) == "las" and table.shape[1] == 3
    return functools.partial(
        las_writing.write,
        points=spatial(table),
        fields=columns,
        compressed=suffix == ".laz",
        like=like if from_las else None,
    )


def _field(name: str, values: ArrayLike, count: int) -> NDArray[Any]:
    """A checked field of `count` points, in a type that can be stored."""
    column = real_array(values, f"fields[{name!r}]")
    if not _FIELD_NAME.fullmatch(str(name)):
        raise InputError(f"the name {name!r} must be up to 31 letters, digits or underscores")
    if column.shape != (count,):
        raise InputError(f"{name} has shape {column.shape}, but there are {count} points")
    code = column.dtype.str[1:]  # without the byte order
    return column.astype(_STORED_AS.get(code, code), copy=False)
