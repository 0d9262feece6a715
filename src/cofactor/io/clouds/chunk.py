"""What the readers of all formats are asked, and what they answer."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, listing
from cofactor.errors import CofactorError, InputError
from cofactor.io.columns import require_column_count
from cofactor.io.errors import FileError, file_error

ROWS = 1 << 19  # of a chunk: 12 MB of coordinates, beside which Python's overhead is nothing

# Limits that keep a message readable.
_LISTED_FIELDS = 30
_REASON_LENGTH = 200  # characters of another library's message


class Fields(NamedTuple):
    """The names of the fields that hold the coordinates, and the label."""

    axes: list[str]
    label: str | None


class Request(NamedTuple):
    """What is to be read, in the terms of `read_cloud`'s arguments."""

    columns: Sequence[int | str] | None
    dimension: int | None
    label: int | str | None = None
    encoding: str | None = None

    def fields(self, path: Path, names: Sequence[str]) -> Fields:
        """Which of a file's fields are the coordinates, and which is the label."""
        wanted: Sequence[int | str]
        if self.columns is None:
            has_z = any(name.lower() == "z" for name in names)
            wanted = "xyz"[: self.dimension or (3 if has_z else 2)]
        else:
            require_column_count(self.columns, [self.dimension] if self.dimension else [2, 3])
            wanted = self.columns
        axes = [_field(path, names, column) for column in wanted]
        if len(set(axes)) < len(axes):
            raise InputError("the columns must differ")
        return Fields(axes, None if self.label is None else _field(path, names, self.label))


def _field(path: Path, names: Sequence[str], wanted: int | str) -> str:
    """The field with this index, or with this name in any case, perhaps after "scalar_"."""
    if not isinstance(wanted, str) and 0 <= wanted < len(names):
        return names[wanted]
    lowered = [name.lower() for name in names]
    for name in str(wanted).lower(), f"scalar_{wanted}".lower():
        if name in lowered:
            return names[lowered.index(name)]
    raise file_error(path, f"there is no field {wanted!r}, but {listing(names, _LISTED_FIELDS)}")


class Chunk(NamedTuple):
    """Some points of a file, with NaN for invalid ones. `total` is the count that it states.

    `withheld` marks the points that their maker has asked to be left out of any processing.
    `pose` is that (4, 4) which the points have been moved by, if the file has one for each scan.
    """

    points: Floats
    labels: NDArray[Any] | None = None
    total: int | None = None
    unit: str | None = None
    withheld: Flags | None = None
    pose: Floats | None = None


def chunk_of(records: Any, fields: Fields, total: int | None) -> Chunk:
    """A chunk from records: anything that gives a column for a name."""
    axes, label = fields
    points = np.empty((len(records[axes[0]]), len(axes)))
    with np.errstate(all="ignore"):
        for k, name in enumerate(axes):
            points[:, k] = records[name]
    return Chunk(points, None if label is None else np.array(records[label]), total)


def cut_short(path: Path, total: int, found: int) -> FileError:
    return file_error(
        path,
        f"the header announces {total} points, but there are {found}; the file may have been cut "
        "short",
    )


@contextlib.contextmanager
def damage_named(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure of another library into an error that calls the file damaged."""
    try:
        yield
    except BaseException as error:
        # A panic in a Rust extension is no `Exception`, and its class cannot be imported.
        failure = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not failure or isinstance(error, CofactorError):
            raise
        message = str(error).strip() or type(error).__name__
        reason = message.splitlines()[0][:_REASON_LENGTH]
        raise file_error(path, f"the {kind} file is damaged or cut short ({reason})") from None
