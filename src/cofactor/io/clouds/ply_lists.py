"""Rows of PLY that hold lists, such as the cameras that saw a vertex. The lists are passed over.

A list is its length, and then its entries. So rows differ in size, and are walked one by one.
"""

import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from cofactor.io.clouds.chunk import ROWS
from cofactor.io.clouds.records import bytes_left
from cofactor.io.errors import file_error

# For each type that a length may have, its letter in `struct`.
LENGTH_TYPES = {
    "i1": "b",
    "u1": "B",
    "i2": "h",
    "u2": "H",
    "i4": "i",
    "u4": "I",
    "i8": "q",
    "u8": "Q",
}


class Property(NamedTuple):
    """A field with NumPy's type of its values. A list has the type of its length too."""

    name: str
    code: str
    length_code: str | None = None


class _Stretch(NamedTuple):
    """Some single values and the list after them, with their sizes in bytes."""

    values: int
    length: struct.Struct
    entry: int


def without_lists(properties: Sequence[Property], row: str) -> str:
    """A row of text with only its single values."""
    words = row.split()
    kept = []
    at = 0
    for field in properties:
        if at >= len(words):
            raise ValueError("the row is too short")
        if field.length_code is None:
            kept.append(words[at])
        elif words[at].isdecimal():
            at += int(words[at])
        else:
            raise ValueError("a list has no length")
        at += 1
    if at != len(words):
        raise ValueError("the row and its lists differ in length")
    return " ".join(kept)


def single_values(
    path: Path, file: BinaryIO, properties: Sequence[Property], byte_order: str, rows: int
) -> Iterator[bytearray]:
    """The next binary rows without their lists, a chunk at a time."""
    stretches = []
    values = 0
    for _, code, length_code in properties:
        if length_code is None:
            values += np.dtype(code).itemsize
        else:
            length = struct.Struct(byte_order + LENGTH_TYPES[length_code])
            stretches.append(_Stretch(values, length, np.dtype(code).itemsize))
            values = 0
    left = bytes_left(file)
    for start in range(0, rows, ROWS):
        kept = bytearray()
        for row in range(start, min(start + ROWS, rows)):
            for before, length, entry in stretches:
                left -= before + length.size
                kept += file.read(before)
                count = length.unpack(file.read(length.size))[0] if left >= 0 else 0
                left -= count * entry
                if count < 0 or left < values:
                    message = f"the file is damaged or cut short in row {row + 1} of {rows}"
                    raise file_error(path, message)
                file.seek(count * entry, os.SEEK_CUR)
            kept += file.read(values)
            left -= values
        yield kept
