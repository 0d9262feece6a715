"""What must be known of a LAS file's variable-length records before laspy reads them."""

import io
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_RECORD_HEADER = struct.Struct("<2x16sHH32x")  # its user, its number and the length of its content

_LASZIP = b"laszip encoded", 22204
_EXTRA_BYTES = b"LASF_Spec", 4

# The start and the size of some texts: in a record's header, and in an extra field's description.
_USER = 2, 16
_FIELD_TEXTS = (4, 32), (160, 32)
_FIELD_SIZE = 192


class Record(NamedTuple):
    """A record, with the place of its header in the file."""

    kind: tuple[bytes, int]
    start: int
    content: bytes


def read_records(file: BinaryIO, start: int, count: int) -> list[Record]:
    file.seek(start)
    records = []
    for _ in range(count):
        start = file.tell()
        user, number, length = _RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size))
        kind = user.partition(b"\0")[0], number
        content = file.read(length) if kind in (_LASZIP, _EXTRA_BYTES) else b""
        file.seek(length - len(content), os.SEEK_CUR)
        records.append(Record(kind, start, content))
    return records


def compressor(records: list[Record]) -> int | None:
    """The number that LASzip's record begins with, if the file has that."""
    contents = (record.content for record in records if record.kind == _LASZIP)
    return next((int.from_bytes(content[:2], "little") for content in contents), None)


class InUtf8(io.BufferedReader):
    """The file, as if the names in its records were in UTF-8. laspy fails on any other accents."""

    def __init__(self, path: Path, records: list[Record]) -> None:
        super().__init__(io.FileIO(path))
        self._changes = {}  # the new bytes, by their place
        for start, size, text in _texts(records):
            if text.decode(errors="ignore").encode() != text:
                recoded = text.decode("cp1252", "replace").encode()[:size]
                self._changes[start] = recoded.decode(errors="ignore").encode().ljust(size, b"\0")

    def read(self, size: int | None = -1, /) -> bytes:
        start = self.tell()
        data = super().read(size)
        for place, text in self._changes.items():
            at = place - start
            if 0 <= at <= len(data) - len(text):
                data = data[:at] + text + data[at + len(text) :]
        return data


def _texts(records: list[Record]) -> Iterator[tuple[int, int, bytes]]:
    """The place in the file, the size and the bytes of each text that laspy decodes."""
    for record in records:
        yield record.start + _USER[0], _USER[1], record.kind[0]
        if record.kind == _EXTRA_BYTES:
            for field in range(0, len(record.content), _FIELD_SIZE):
                for offset, size in _FIELD_TEXTS:
                    text, _, _ = record.content[field + offset :][:size].partition(b"\0")
                    yield record.start + _RECORD_HEADER.size + field + offset, size, text
