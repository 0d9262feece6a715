"""Points with values of their own, as a viewer such as CloudCompare shows them."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import ArrayLike

from cofactor.arrays import finite_array, real_array
from cofactor.errors import InputError
from cofactor.io.clouds import las, ply
from cofactor.io.points import format_of
from cofactor.io.writing import write_files
from cofactor.shapes.data.sources import as_source, spatial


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
    sources = [] if like is None else [Path(like)]
    write_files({Path(path): point_writer(Path(path), points, fields or {}, *sources)}, sources)


def require_writable_format(path: Path) -> None:
    if path.suffix.lower() not in (".las", ".laz", ".ply"):
        raise InputError(f"{path}: points are written to .las, .laz or .ply")


def point_writer(
    path: Path, points: Any, fields: Mapping[str, Any], like: Path | None = None
) -> Callable[[BinaryIO], None]:
    require_writable_format(path)
    table, columns = finite_array(points, "points"), {}
    if not as_source(table).count:
        raise InputError("there are no points")
    for name, values in fields.items():
        column = real_array(values, f"fields[{name!r}]")
        if not re.fullmatch(r"[A-Za-z]\w{0,30}", str(name), re.A):
            raise InputError(f"the name {name!r} must be up to 31 letters, digits or underscores")
        if column.shape != (len(table),):
            raise InputError(f"{name} has shape {column.shape}, but there are {len(table)} points")
        kind = {"b1": "u1", "f2": "f4", "f16": "f8"}.get(column.dtype.str[1:], column.dtype.str[1:])
        columns[name] = column.astype(kind, copy=False)
    given: dict[str, Any] = {"points": spatial(table), "fields": columns}
    if path.suffix.lower() == ".ply":
        return functools.partial(ply.write, **given)
    kept = like if like and format_of(like) == "las" and table.shape[1] == 3 else None
    return functools.partial(
        las.write, **given, compressed=path.suffix.lower() == ".laz", like=kept
    )
