"""The Point Cloud Library's PCD, through pypcd4. Only a compressed file has to be read whole."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cofactor.compiled.threads import spans
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, damage_named
from cofactor.io.clouds.records import binary_chunks, bytes_left, header_lines, text_chunks
from cofactor.io.limits import FIELDS
from cofactor.memory import require_room

_MOST_COMPRESSION = 90  # LZF writes three bytes for 264


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    library = optional("pypcd4", "formats", "reading PCD")
    with path.open("rb") as file, damage_named(path, "PCD"):
        lines = header_lines(path, file, "DATA")
        header = library.MetaData.parse_header(_completed(lines))
        total, encoding = header.points, header.data.value
        if sum(header.count) > FIELDS:
            raise InputError(f"{path}: a point has more than {FIELDS} fields")
        if total != header.width * header.height:
            raise InputError(f"{path}: POINTS is not WIDTH times HEIGHT")
        kind = header.build_dtype()
        if encoding == "ascii":
            yield from text_chunks(path, file, list(kind.names), total, len(lines), request)
        elif encoding == "binary":
            yield from binary_chunks(path, file, kind, total, request)
        else:
            fields, columns = request.fields(path, kind.names), _unpacked(path, file, header)
            for a, b in spans(total, ROWS):
                yield chunk_of({k: column[a:b] for k, column in columns.items()}, fields, total)


def _completed(lines: list[list[str]]) -> list[str]:
    """With what older files leave out, and with names for padding, which pypcd4 would draw."""
    given = {words[0]: words[1:] for words in lines if words and words[0] != "VERSION"}
    given["FIELDS"] = [f"_{k}" if name == "_" else name for k, name in enumerate(given["FIELDS"])]
    given = {"COUNT": ["1"] * len(given["FIELDS"]), "WIDTH": given["POINTS"]} | given
    return [" ".join([key, *values]) for key, values in given.items()]


def _unpacked(path: Path, file: BinaryIO, header: Any) -> dict[str, Any]:
    """All values of one field stand together."""
    kind, total = header.build_dtype(), header.points
    packed, size = struct.unpack("<II", file.read(8))
    if packed > bytes_left(file) or size > _MOST_COMPRESSION * packed:
        raise InputError(f"{path}: the PCD file is damaged or cut short")
    require_room([size // 8], f"{path}: unpacking it")
    data = optional("lzf", "formats", "reading PCD").decompress(file.read(packed), size)
    if len(data or b"") != total * kind.itemsize:
        raise InputError(f"{path}: the compressed data do not hold {total} points")
    columns, names = dict[str, Any](), iter(kind.names)
    for count in header.count:
        group = [next(names) for _ in range(count)]
        code, offset = kind.fields[group[0]]
        table = np.frombuffer(data, code, total * count, total * offset).reshape(total, count)
        columns |= dict(zip(group, table.T, strict=True))
    return columns
