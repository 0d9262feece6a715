"""Point clouds from files of any format: whole, or chunk by chunk."""

import contextlib
import importlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.errors import ExclusionWarning, InputError, warn
from cofactor.io.clouds.chunk import Chunk, Request
from cofactor.memory import require_room
from cofactor.shapes.data.sources import Progress

_SIGNATURES = {
    "las": (b"LASF",),
    "e57": (b"ASTM-E57",),
    "ply": (b"ply\n", b"ply\r"),
    "pcd": (b"# .PCD",),
    "npy": (b"\x93NUMPY",),
}


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The valid points of a file, in its order.

    Attributes
    ----------
    points : (n, 3) or (n, 2)
    labels : (n,) the field that was asked for, or None
    invalid : how many points were left out, because the file marks them as not measured
    unit : that of the coordinates, if the file states it
    """

    points: Floats
    labels: NDArray[Any] | None
    invalid: int
    unit: str | None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.points, dtype) if copy else np.asarray(self.points, dtype)


def read_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
) -> Floats:
    """Read LAS, LAZ, E57, PLY, PCD, NPY, or XYZ, CSV or PTS text, as an (n, 3) array.

    In text, a header that names x, y, z or E, N, H decides the columns. Without one, they are the
    first three that hold numbers. A row that cannot be read is an error, and so is a file that is
    cut short. The invalid points of an organised cloud are left out, and an `ExclusionWarning`
    counts them.

    Parameters
    ----------
    columns : the columns or fields of the coordinates, by name or by index from 0
    dimension : 2 to read just x and y, and None to read z if the file has it

    Raises
    ------
    InputError : with the file and the line
    MissingExtraError : if the format needs `cofactor[formats]`
    """
    cloud = read_cloud(path, columns=columns, dimension=dimension)
    _warn_of(path, cloud.invalid)
    return cloud.points


def read_cloud(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
    label: int | str | None = None,
    encoding: str | None = None,
    progress: Progress | None = None,
) -> PointCloud:
    """Like `read_points`, with a label for each point, and a count in place of the warning.

    Parameters
    ----------
    label : a column or field, such as "classification" in LAS or "scan" in E57
    encoding : the code page of a text that is not Unicode, such as "cp1250"
    progress : is called with the points read, and their total or None
    """
    stream, chunks, done = PointStream(path, Request(columns, dimension, label, encoding)), [], 0
    for chunk in stream._valid():
        chunks.append(chunk)
        done += len(chunk.points)
        require_room((2, done, 3), f"{path}: holding it (use stream_points or --stream)")
        if progress:
            progress(done + stream.invalid, chunk.total)
    labels = None if label is None else np.concatenate([c.labels for c in chunks])
    return PointCloud(
        np.concatenate([c.points for c in chunks]), labels, stream.invalid, stream.unit
    )


def stream_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
) -> "PointStream":
    """Like `read_points`, for a fit in constant memory. The file is read again for each pass."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: only a plain file can be read several times")
    return PointStream(path, Request(columns, dimension))


class PointStream:
    """A function that gives the chunks of a file. Once read, it has `invalid` and `unit`."""

    def __init__(self, path: str | os.PathLike[str], request: Request) -> None:
        if request.dimension not in (2, 3, None):
            raise InputError(f"dimension must be 2, 3 or None, but is {request.dimension!r}")
        self._path, self._request, self._warned = Path(path), request, False
        self.invalid = 0
        self.unit: str | None = None

    def __call__(self) -> Iterator[Floats]:
        for chunk in self._valid():
            yield chunk.points
        if not self._warned:
            self._warned = True
            _warn_of(self._path, self.invalid)

    def _valid(self) -> Iterator[Chunk]:
        path, count, self.invalid = self._path, 0, 0
        reader = importlib.import_module(f"cofactor.io.clouds.{format_of(path)}")
        try:
            for chunk in reader.chunks(path, self._request):
                points, labels, self.unit = chunk.points, chunk.labels, chunk.unit
                if not np.isfinite(points).all():
                    valid = np.isfinite(points).all(axis=1)
                    self.invalid += int((~valid).sum())
                    points, labels = points[valid], None if labels is None else labels[valid]
                count += len(points)
                yield chunk._replace(points=points, labels=labels)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from None
        if not count:
            raise InputError(f"{path}: there are no {'valid ' * bool(self.invalid)}points")


def format_of(path: Path) -> str:
    """By its first bytes, or else by its name. A pipe is taken to be text."""
    head = b""
    with contextlib.suppress(OSError):
        if not path.is_file():
            return "text"
        with path.open("rb") as file:
            head = file.read(8)
    suffix = path.suffix.lower()[1:].replace("laz", "las")
    found = (name for name, signatures in _SIGNATURES.items() if head.startswith(signatures))
    return next(found, suffix if suffix in _SIGNATURES and head else "text")


def _warn_of(path: str | os.PathLike[str], invalid: int) -> None:
    if invalid:
        warn(f"{path}: {invalid} invalid points are left out", ExclusionWarning)
