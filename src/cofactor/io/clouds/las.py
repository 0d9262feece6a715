"""LAS and LAZ, through laspy."""

import os
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, cut_short, damage_named

_VLR, _EVLR = 54, 60  # bytes that each kind of record has at least
_BLOCK = 1 << 24  # bytes


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    with damage_named(path, "LAS"), _opened(path) as reader:
        total, form, done = reader.header.point_count, reader.header.point_format, 0
        fields = request.fields(path, ["x", "y", "z", *list(form.dimension_names)[3:]])
        for records in reader.chunk_iterator(min(ROWS, _BLOCK // form.size)):
            done += len(records)
            yield chunk_of(records, fields, total)
        if done != total:
            raise cut_short(path, total, done)


def _library(compressed: bool) -> Any:
    if compressed:
        optional("lazrs", "formats", "LAZ")
    return optional("laspy", "formats", "LAS")


def _opened(path: Path) -> Any:
    """The serial decompressor is chosen because the parallel one hangs in a forked child."""
    laspy = _library(_checked(path))
    return laspy.open(path, laz_backend=laspy.LazBackend.Lazrs)


def _checked(path: Path) -> bool:
    """Refuse counts that the file has no room for, and say whether it is compressed."""
    size = os.path.getsize(path)
    with path.open("rb") as file:
        head = file.read(375)
        if head[:4] != b"LASF":
            raise InputError(f"{path}: this is not a LAS file")
        start, records, form, length, total = struct.unpack_from("<IIBHI", head, 96)
        later, extended = size, 0
        if head[25] >= 4:
            later, extended, total = struct.unpack_from("<QIQ", head, 235)
        sound = _VLR * records <= start <= size and (
            not extended or later + _EVLR * extended <= size
        )
        if (compressed := form >= 64) and sound:
            file.seek(start)
            if (table := struct.unpack("<q", file.read(8))[0]) == -1:  # it is then told at the end
                file.seek(-8, os.SEEK_END)
                table = struct.unpack("<q", file.read(8))[0]
            file.seek(min(max(table, 0), size))
            sound = start < table <= size - 8 and struct.unpack("<II", file.read(8))[1] <= size // 8
    if not sound:
        raise InputError(f"{path}: the LAS file is damaged or cut short")
    if not compressed and total * length > size - start:
        raise cut_short(path, total, (size - start) // length)
    return compressed


def write(
    file: BinaryIO,
    points: Floats,
    fields: Mapping[str, NDArray[Any]],
    compressed: bool,
    like: Path | None,
) -> None:
    """The fields become extra bytes. With `like`, all else is that file's."""
    laspy = _library(compressed)
    if like is None:
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.offsets = np.round((points.min(axis=0) + points.max(axis=0)) / 2)
        reach = max(float(np.abs(points - header.offsets).max()), 0.1)
        header.scales = np.full(3, 10 ** np.ceil(np.log10(reach / 2e9)))
        data = laspy.LasData(header)
        data.x, data.y, data.z = points.T
        data.return_number[:] = data.number_of_returns[:] = 1
    else:
        with damage_named(like, "LAS"), _opened(like) as reader:
            data = reader.read()
        if len(data) != len(points) or (np.abs(data.xyz - points) > data.header.scales).any():
            raise InputError(f"{like} has other points than those to be written")
        if old := [name for name in data.point_format.extra_dimension_names if name in fields]:
            data.remove_extra_dims(old)
    if taken := {"x", "y", "z", *data.point_format.dimension_names} & fields.keys():
        raise InputError(f"LAS has its own field {min(taken)!r}; choose another name")
    if fields:
        data.add_extra_dims([laspy.ExtraBytesParams(k, v.dtype) for k, v in fields.items()])
    for name, column in fields.items():
        data[name] = column
    data.write(file, do_compress=compressed, laz_backend=laspy.LazBackend.Lazrs)
