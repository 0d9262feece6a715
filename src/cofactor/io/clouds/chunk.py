"""What the readers of all formats are asked, and what they answer."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, listing
from cofactor.errors import CofactorError, InputError
from cofactor.io.columns import column_count

ROWS = 1 << 19  # of a chunk


class Request(NamedTuple):
    """As `read_cloud` takes them."""

    columns: Sequence[int | str] | None
    dimension: int | None
    label: int | str | None = None
    encoding: str | None = None

    def fields(self, path: Path, names: Sequence[str]) -> tuple[list[str], str | None]:
        """Which of a file's fields are the coordinates, and which is the label."""
        lowered = [name.lower() for name in names]

        def field(wanted: int | str) -> str:
            if not isinstance(wanted, str) and 0 <= wanted < len(names):
                return names[wanted]
            for name in str(wanted).lower(), f"scalar_{wanted}".lower():
                if name in lowered:
                    return names[lowered.index(name)]
            raise InputError(f"{path}: there is no field {wanted!r}, but {listing(names, 30)}")

        if self.columns is not None:
            column_count(self.columns, [self.dimension] if self.dimension else [2, 3])
        axes = list(map(field, self.columns or "xyz"[: self.dimension or 2 + ("z" in lowered)]))
        if len(set(axes)) < len(axes):
            raise InputError("the columns must differ")
        return axes, None if self.label is None else field(self.label)


class Chunk(NamedTuple):
    """A point that the file marks as invalid is NaN. `total` is the count that the file states."""

    points: Floats
    labels: NDArray[Any] | None = None
    total: int | None = None
    unit: str | None = None


def chunk_of(records: Any, fields: tuple[list[str], str | None], total: int) -> Chunk:
    """From anything that gives a column for a name."""
    axes, label = fields
    points = np.empty((len(records[axes[0]]), len(axes)))
    with np.errstate(all="ignore"):
        for k, name in enumerate(axes):
            points[:, k] = records[name]
    return Chunk(points, None if label is None else np.array(records[label]), total)


def cut_short(path: Path, total: int, found: int) -> InputError:
    return InputError(
        f"{path}: the header announces {total} points, but there are {found}; the file may have "
        "been cut short"
    )


@contextlib.contextmanager
def damage_named(path: Path, kind: str) -> Iterator[None]:
    """Another library may fail in any way on a damaged file; Rust's panics are no `Exception`."""
    try:
        yield
    except BaseException as error:
        foreign = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not foreign or isinstance(error, CofactorError):
            raise
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise InputError(f"{path}: the {kind} file is damaged or cut short ({reason})") from None
