"""The Point Cloud Library's PCD, through pypcd4. Only a compressed file has to be read whole."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cofactor.compiled.threads import spans
from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, damage_named
from cofactor.io.clouds.records import (
    binary_chunks,
    bytes_left,
    distinct_names,
    header_lines,
    rows_after_header,
    text_chunks,
)
from cofactor.io.errors import file_error, require_room_for
from cofactor.io.limits import FIELDS

_MOST_COMPRESSION = 90  # LZF packs at most 264 bytes into three, so a larger claim is false.


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    library = optional("pypcd4", "formats", "reading PCD")
    with path.open("rb") as file, damage_named(path, "PCD"):
        lines = header_lines(path, file, "DATA")
        given = {words[0]: words[1:] for words in lines if words and words[0] != "VERSION"}
        header = library.MetaData.parse_header(_completed(path, given))
        total = header.points
        encoding = header.data.value
        if sum(header.count) > FIELDS:
            raise file_error(path, f"a point has more than {FIELDS} fields")
        if total != header.width * header.height:
            raise file_error(path, "POINTS is not WIDTH times HEIGHT")
        kind = header.build_dtype()
        kind.names = names = _names(path, given["FIELDS"], header.count)
        if encoding == "ascii":
            rows = rows_after_header(path, file, len(lines))
            yield from text_chunks(rows, names, total, request)
        elif encoding == "binary":
            yield from binary_chunks(path, file, kind, total, request)
        else:
            fields = request.fields(path, names)
            columns = _unpacked(path, file, header, kind)
            for start, stop in spans(total, ROWS):
                records = {name: column[start:stop] for name, column in columns.items()}
                yield chunk_of(records, fields, total)


def _completed(path: Path, given: dict[str, list[str]]) -> list[str]:
    """The header as pypcd4 needs it.

    Older files leave COUNT and WIDTH out. The fields get plain names, since pypcd4 stops reading at
    a character such as a bracket.
    """
    for key in "FIELDS", "SIZE", "TYPE", "POINTS":
        if key not in given:
            raise file_error(path, f"the header has no {key}")
    count = len(given["FIELDS"])
    completed = {"COUNT": ["1"] * count, "WIDTH": given["POINTS"]} | given
    for key in "SIZE", "TYPE", "COUNT":
        if len(completed[key]) < count:
            raise file_error(path, f"FIELDS has {count} names, but {key} {len(completed[key])}")
    completed["FIELDS"] = [f"field{k}" for k in range(count)]
    return [" ".join([key, *values]) for key, values in completed.items()]


def _names(path: Path, fields: list[str], counts: Sequence[int]) -> list[str]:
    """The name of each value of a point. Those of a field with several are numbered."""
    names = []
    for name, count in zip(fields, counts, strict=False):
        names += [name] if count == 1 else [f"{name}__{k:04}" for k in range(count)]
    return distinct_names(path, names)


def _unpacked(path: Path, file: BinaryIO, header: Any, kind: Any) -> dict[str, Any]:
    """The columns of a compressed file, by name.

    The data begin with their packed and unpacked sizes. Unpacked, they hold one field after
    another, each as a table (points, count).
    """
    total = header.points
    packed, size = struct.unpack("<II", file.read(8))
    if packed > bytes_left(file) or size > _MOST_COMPRESSION * packed:
        raise file_error(path, "the PCD file is damaged or cut short")
    require_room_for(path, [size // 8], "unpacking it")
    data = optional("lzf", "formats", "reading PCD").decompress(file.read(packed), size)
    if len(data or b"") != total * kind.itemsize:
        raise file_error(path, f"the compressed data do not hold {total} points")
    columns: dict[str, Any] = {}
    names = iter(kind.names)
    for count in header.count:
        group = [next(names) for _ in range(count)]
        code, offset = kind.fields[group[0]]
        table = np.frombuffer(data, code, total * count, total * offset).reshape(total, count)
        columns |= dict(zip(group, table.T, strict=True))
    return columns
