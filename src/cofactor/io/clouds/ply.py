"""PLY, as text or binary. A mesh gives its vertices.

The header is read here: plyfile is under the GPL, and the mesh libraries load a file whole.
"""

import functools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.compiled.threads import spans
from cofactor.io.clouds import records
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, cut_short
from cofactor.io.clouds.ply_lists import LENGTH_TYPES, Property, single_values, without_lists
from cofactor.io.clouds.text_rows import TextRows
from cofactor.io.errors import QUOTED_LINE, file_error
from cofactor.io.limits import INTEGER_DIGITS

_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_FORMATS = "ascii", *_BYTE_ORDERS

# PLY's name for each of NumPy's types. Files also use NumPy's own names, such as "float32".
_NAMES = {
    "i1": "char",
    "u1": "uchar",
    "i2": "short",
    "u2": "ushort",
    "i4": "int",
    "u4": "uint",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, name in _NAMES.items()}
_TYPES |= {np.dtype(code).name: code for code in (*_NAMES, "i8", "u8")}


class _Element(NamedTuple):
    """A table of the file, such as its vertices or faces."""

    name: str
    rows: int
    properties: list[Property]

    @property
    def has_lists(self) -> bool:
        return any(field.length_code for field in self.properties)

    def record_type(self, path: Path, byte_order: str = "=") -> np.dtype[Any]:
        """That of a row without its lists."""
        single = [field for field in self.properties if field.length_code is None]
        names = records.distinct_names(path, [field.name for field in single])
        return np.dtype({"names": names, "formats": [byte_order + field.code for field in single]})


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    with path.open("rb") as file:
        lines = records.header_lines(path, file, "end_header")
        format_name, elements = _parsed(path, lines)
        names = [element.name for element in elements]
        if "vertex" not in names:
            raise file_error(path, "there is no element 'vertex'")
        *before, vertices = elements[: names.index("vertex") + 1]
        if format_name == "ascii":
            rows = records.rows_after_header(path, file, len(lines))
            yield from _text_chunks(rows, before, vertices, request)
        else:
            byte_order = _BYTE_ORDERS[format_name]
            for element in before:
                _skip_binary(path, file, element, byte_order)
            yield from _binary_chunks(path, file, vertices, byte_order, request)


def _text_chunks(
    rows: TextRows, before: list[_Element], vertices: _Element, request: Request
) -> Iterator[Chunk]:
    to_skip = sum(element.rows for element in before if element.properties)
    while to_skip:
        skipped = rows.take(to_skip)
        if not skipped:
            raise cut_short(rows.path, vertices.rows, 0)
        to_skip -= len(skipped)
    names = list(vertices.record_type(rows.path).names or ())
    tidy = functools.partial(without_lists, vertices.properties) if vertices.has_lists else None
    return records.text_chunks(rows, names, vertices.rows, request, tidy)


def _skip_binary(path: Path, file: BinaryIO, element: _Element, byte_order: str) -> None:
    if element.has_lists:
        for _ in single_values(path, file, element.properties, byte_order, element.rows):
            pass
    else:
        size = element.rows * element.record_type(path).itemsize
        file.seek(min(size, records.bytes_left(file)), os.SEEK_CUR)


def _binary_chunks(
    path: Path, file: BinaryIO, vertices: _Element, byte_order: str, request: Request
) -> Iterator[Chunk]:
    kind = vertices.record_type(path, byte_order)
    if not vertices.has_lists:
        yield from records.binary_chunks(path, file, kind, vertices.rows, request)
        return
    fields = request.fields(path, kind.names or ())
    for data in single_values(path, file, vertices.properties, byte_order, vertices.rows):
        yield chunk_of(np.frombuffer(data, kind), fields, vertices.rows)


def _parsed(path: Path, lines: list[list[str]]) -> tuple[str, list[_Element]]:
    """The format and the elements that the header states."""
    format_name = None
    elements: list[_Element] = []
    for number, words in enumerate(lines, 1):
        match words:
            case ["format", name, _] if name in _FORMATS:
                format_name = name
            case ["element", name, rows] if rows.isdecimal() and len(rows) <= INTEGER_DIGITS:
                elements.append(_Element(name, int(rows), []))
            case ["property", "list", length, kind, *name] if (
                elements and _TYPES.get(length) in LENGTH_TYPES and kind in _TYPES
            ):
                field = Property(" ".join(name), _TYPES[kind], _TYPES[length])
                elements[-1].properties.append(field)
            case ["property", kind, *name] if elements and kind in _TYPES and name:
                elements[-1].properties.append(Property(" ".join(name), _TYPES[kind]))
            case [] | ["ply" | "end_header"] | ["comment" | "obj_info", *_]:
                pass
            case _:
                text = " ".join(words)[:QUOTED_LINE]
                raise file_error(path, f"{text!r} cannot stand in a PLY header", number)
    if format_name is None:
        raise file_error(path, "the PLY header states no format")
    return format_name, elements


def write(file: BinaryIO, points: Floats, fields: Mapping[str, NDArray[Any]]) -> None:
    """Write binary PLY. The fields' names get "scalar_" before them, so CloudCompare shows them."""
    columns = dict(zip("xyz", points.T, strict=True))
    columns |= {f"scalar_{name}": column for name, column in fields.items()}
    codes = {name: _stored_type(column) for name, column in columns.items()}
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property {_NAMES[code]} {name}" for name, code in codes.items()]
    file.write("\n".join([*header, "end_header\n"]).encode())
    kind = np.dtype([(name, f"<{code}") for name, code in codes.items()])
    for start, stop in spans(len(points), ROWS):
        rows = np.empty(stop - start, kind)
        for name, column in columns.items():
            rows[name] = column[start:stop]
        file.write(rows.data)


def _stored_type(column: NDArray[Any]) -> str:
    """The column's own type, or doubles if PLY lacks that."""
    code = column.dtype.str[1:]  # without the byte order
    return code if code in _NAMES else "f8"
