"""PLY, as text or binary. A mesh gives its vertices.

The header is read here: plyfile is under the GPL, and the mesh libraries load a file whole.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.compiled.threads import spans
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, cut_short
from cofactor.io.clouds.records import binary_chunks, bytes_left, header_lines, text_chunks
from cofactor.io.errors import QUOTED_LINE, file_error
from cofactor.io.limits import INTEGER_DIGITS, LINE_BYTES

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
    """A table of the file, such as its vertices or faces, with NumPy's type for each field."""

    name: str
    rows: int
    fields: dict[str, str | None]  # None for a list


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    with path.open("rb") as file:
        lines = header_lines(path, file, "end_header")
        format_name, elements = _parsed(path, lines)
        byte_order = _BYTE_ORDERS.get(format_name)  # None for text
        lines_read = len(lines)
        for name, rows, fields in elements:
            # Rows with lists differ in size, so in a binary file they cannot be skipped at once.
            if None in fields.values() and (name == "vertex" or (byte_order and rows)):
                raise file_error(path, "lists are not read in or before the vertices")
            if byte_order:
                kind = np.dtype([(key, byte_order + code) for key, code in fields.items() if code])
                if name == "vertex":
                    yield from binary_chunks(path, file, kind, rows, request)
                    return
                file.seek(min(rows * kind.itemsize, bytes_left(file)), os.SEEK_CUR)
            else:
                if name == "vertex":
                    yield from text_chunks(path, file, list(fields), rows, lines_read, request)
                    return
                if not all(file.readline(LINE_BYTES) for _ in range(rows)):
                    raise cut_short(path, max(element.rows for element in elements), 0)
                lines_read += rows
    raise file_error(path, "there is no element 'vertex'")


def _parsed(path: Path, lines: list[list[str]]) -> tuple[str, list[_Element]]:
    """The format and the elements that the header states."""
    format_name = None
    elements: list[_Element] = []
    for number, words in enumerate(lines, 1):
        match words:
            case ["format", name, _] if name in _FORMATS:
                format_name = name
            case ["element", name, rows] if rows.isdecimal() and len(rows) <= INTEGER_DIGITS:
                elements.append(_Element(name, int(rows), {}))
            case ["property", "list", _, _, name] if elements:
                elements[-1].fields[name] = None
            case ["property", kind, name] if (
                elements and kind in _TYPES and name not in elements[-1].fields
            ):
                elements[-1].fields[name] = _TYPES[kind]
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
        records = np.empty(stop - start, kind)
        for name, column in columns.items():
            records[name] = column[start:stop]
        file.write(records.data)


def _stored_type(column: NDArray[Any]) -> str:
    """The column's own type, or doubles if PLY lacks that."""
    code = column.dtype.str[1:]  # without the byte order
    return code if code in _NAMES else "f8"
