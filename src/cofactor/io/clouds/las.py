"""Reading LAS and LAZ, through laspy."""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, cut_short, damage_named
from cofactor.io.clouds.las_records import InUtf8, Record, compressor, read_records
from cofactor.io.errors import file_error

_BLOCK = 1 << 24  # bytes of a chunk at most, since extra fields can make a record very long

# The public header block of LAS 1.4, and places in it, in bytes.
_HEADER_SIZE = 375
_MINOR_VERSION_AT = 25
_COUNTS_AT = 94
_EXTENDED_COUNTS_AT = 235

# A variable-length record, or an extended one, has at least its own header of so many bytes.
_VLR_SIZE = 54
_EVLR_SIZE = 60

_UNCHUNKED = 1  # the compressor of LASzip 1
_COMPRESSED_FORMATS_FROM = 64  # LAZ sets one of the two highest bits of the point format.


class _Header(NamedTuple):
    """The fields of the header that say how large the parts of the file are."""

    header_size: int
    points_start: int
    vlr_count: int
    point_format: int
    record_size: int
    point_count: int
    evlr_start: int = 0
    evlr_count: int = 0

    @property
    def compressed(self) -> bool:
        return self.point_format >= _COMPRESSED_FORMATS_FROM


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    with damage_named(path, "LAS"), opened(path) as reader:
        total = reader.header.point_count
        point_format = reader.header.point_format
        # The first three fields are the stored integers, for which x, y and z give the coordinates.
        fields = request.fields(path, ["x", "y", "z", *list(point_format.dimension_names)[3:]])
        done = 0
        for records in reader.chunk_iterator(min(ROWS, _BLOCK // point_format.size)):
            done += len(records)
            withheld = np.asarray(records["withheld"], bool)
            yield chunk_of(records, fields, total)._replace(withheld=withheld)
        if done != total:
            raise cut_short(path, total, done)


def library(compressed: bool) -> Any:
    if compressed:
        optional("lazrs", "formats", "LAZ")
    return optional("laspy", "formats", "LAS")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """laspy's reader, with the serial decompressor. The parallel one hangs in a forked child."""
    header, records = _checked_header(path)
    laspy = library(header.compressed)
    with InUtf8(path, records) as file:
        yield laspy.open(file, laz_backend=laspy.LazBackend.Lazrs, closefd=False)


def _checked_header(path: Path) -> tuple[_Header, list[Record]]:
    """Read the header and its records. laspy would trust counts that the file has no room for."""
    size = os.path.getsize(path)
    with path.open("rb") as file:
        header = _read_header(path, file)
        sound = _VLR_SIZE * header.vlr_count <= header.points_start <= size
        if header.evlr_count:
            sound &= header.evlr_start + _EVLR_SIZE * header.evlr_count <= size
        records = read_records(file, header.header_size, header.vlr_count) if sound else []
        if sound and header.compressed:
            if compressor(records) == _UNCHUNKED:
                raise file_error(
                    path,
                    "it is compressed in the old way of LASzip 1, which lazrs cannot read; "
                    "convert it to LAS or to today's LAZ with laszip or PDAL",
                )
            sound = _has_chunk_table(file, header.points_start, size)
    if not sound:
        raise file_error(path, "the LAS file is damaged or cut short")
    room = size - header.points_start
    if not header.compressed and header.point_count * header.record_size > room:
        raise cut_short(path, header.point_count, room // header.record_size)
    return header, records


def _read_header(path: Path, file: BinaryIO) -> _Header:
    head = file.read(_HEADER_SIZE)
    if not head.startswith(b"LASF"):
        raise file_error(path, "this is not a LAS file")
    header = _Header(*struct.unpack_from("<HIIBHI", head, _COUNTS_AT))
    if head[_MINOR_VERSION_AT] < 4:
        return header
    evlr_start, evlr_count, point_count = struct.unpack_from("<QIQ", head, _EXTENDED_COUNTS_AT)
    return header._replace(evlr_start=evlr_start, evlr_count=evlr_count, point_count=point_count)


def _has_chunk_table(file: BinaryIO, points_start: int, size: int) -> bool:
    """Whether a LAZ file has its table of chunks, with a count that the file has room for.

    The points begin with the table's place, in 8 bytes. If that is −1, the last 8 bytes of the file
    have it. The table begins with 8 bytes too, its version and its count, and no chunk is shorter.
    """
    file.seek(points_start)
    (table_start,) = struct.unpack("<q", file.read(8))
    if table_start == -1:
        file.seek(-8, os.SEEK_END)
        (table_start,) = struct.unpack("<q", file.read(8))
    if not points_start < table_start <= size - 8:
        return False
    file.seek(table_start)
    _, chunk_count = struct.unpack("<II", file.read(8))
    return chunk_count <= size // 8
