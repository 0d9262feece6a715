"""PLY, as text or binary. A mesh gives its vertices.

The header is read here: plyfile is under the GPL, and the mesh libraries load a file whole.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.compiled.threads import spans
from cofactor.errors import InputError
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, cut_short
from cofactor.io.clouds.records import binary_chunks, bytes_left, header_lines, text_chunks
from cofactor.io.limits import LINE_BYTES

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_NAMES = "char", "uchar", "short", "ushort", "int", "uint", "float", "double"
_CODES = "i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"
_TYPES = dict(zip(_NAMES, _CODES, strict=True))
_TYPES |= {np.dtype(code).name: code for code in (*_CODES, "i8", "u8")}


class _Element(NamedTuple):
    name: str
    rows: int
    fields: dict[str, str | None]  # None for a list


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    with path.open("rb") as file:
        lines = header_lines(path, file, "end_header")
        (order, elements), line = _parsed(path, lines), len(lines)
        for name, rows, fields in elements:
            if None in fields.values() and (name == "vertex" or (order != "=" and rows)):
                raise InputError(f"{path}: lists are not read in or before the vertices")
            kind = np.dtype([(field, order + (code or "u1")) for field, code in fields.items()])
            if name == "vertex" and order == "=":
                yield from text_chunks(path, file, list(fields), rows, line, request)
                return
            if name == "vertex":
                yield from binary_chunks(path, file, kind, rows, request)
                return
            if order != "=":
                file.seek(min(rows * kind.itemsize, bytes_left(file)), 1)
            elif not all(file.readline(LINE_BYTES) for _ in range(rows)):
                raise cut_short(path, max(e.rows for e in elements), 0)
            line += rows
    raise InputError(f"{path}: there is no element 'vertex'")


def _parsed(path: Path, lines: list[list[str]]) -> tuple[str, list[_Element]]:
    order, elements = None, list[_Element]()
    for number, words in enumerate(lines, 1):
        match words:
            case ["format", name, _] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, rows] if rows.isdecimal() and len(rows) < 19:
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
                text = " ".join(words)[:60]
                raise InputError(f"{path}, line {number}: {text!r} cannot stand in a PLY header")
    if order is None:
        raise InputError(f"{path}: the PLY header states no format")
    return order, elements


def write(file: BinaryIO, points: Floats, fields: Mapping[str, NDArray[Any]]) -> None:
    """CloudCompare shows a property as a scalar field if its name begins with "scalar_"."""
    columns = dict(zip("xyz", points.T, strict=True))
    columns |= {f"scalar_{name}": column for name, column in fields.items()}
    codes = {k: c.dtype.str[1:] if c.dtype.str[1:] in _CODES else "f8" for k, c in columns.items()}
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property {_NAMES[_CODES.index(code)]} {name}" for name, code in codes.items()]
    file.write("\n".join([*header, "end_header\n"]).encode())
    for a, b in spans(len(points), ROWS):
        records = np.empty(b - a, [(name, f"<{code}") for name, code in codes.items()])
        for name, column in columns.items():
            records[name] = column[a:b]
        file.write(records.data)
