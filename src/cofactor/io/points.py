"""Point clouds from files of any format: whole, or chunk by chunk."""

import contextlib
import importlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.errors import CofactorWarning, ExclusionWarning, InputError, warn
from cofactor.io.clouds.chunk import Chunk, Request
from cofactor.io.errors import file_error, require_room_for
from cofactor.shapes.data.sources import Progress

# The first bytes of each format, by the name of its module in `clouds`.
_SIGNATURES = {
    "las": (b"LASF",),
    "e57": (b"ASTM-E57",),
    "ply": (b"ply\n", b"ply\r"),
    "pcd": (b"# .PCD",),
    "npy": (b"\x93NUMPY",),
}
_SIGNATURE_BYTES = 8  # of the longest
_SUFFIXES = {**{f".{name}": name for name in _SIGNATURES}, ".laz": "las", ".ptx": "ptx"}

# What becomes of the points that a LAS file marks as withheld.
Withheld = Literal["warn", "keep", "omit"]


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The valid points of a file, in its order.

    Attributes
    ----------
    points : (n, 3) or (n, 2)
    labels : (n,) the field that was asked for, or None
    invalid : how many points were left out, because the file marks them as not measured, or
        as withheld if those are omitted
    unit : that of the coordinates, if the file states it
    withheld : how many points the file marks as withheld, whether they are kept or not
    """

    points: Floats
    labels: NDArray[Any] | None
    invalid: int
    unit: str | None
    withheld: int = 0

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.points, dtype) if copy else np.asarray(self.points, dtype)


def read_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
    withheld: Withheld = "warn",
) -> Floats:
    """Read LAS, LAZ, E57, PTX, PLY, PCD, NPY, a workbook, or XYZ, CSV or PTS text, as (n, 3).

    In text, a header that names x, y, z or E, N, H decides the columns. Without one, they are the
    first three that hold numbers. A row that cannot be read is an error, and so is a file that is
    cut short. The invalid points of an organised cloud are left out, and an `ExclusionWarning`
    counts them.

    Parameters
    ----------
    columns : the columns or fields of the coordinates, by name or by index from 0
    dimension : 2 to read just x and y, and None to read z if the file has it
    withheld : "keep" or "omit" the points that LAS marks so; "warn" keeps them with a warning

    Raises
    ------
    InputError : with the file and the line
    MissingExtraError : if the format needs `cofactor[formats]`
    """
    cloud = read_cloud(path, columns=columns, dimension=dimension, withheld=withheld)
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
    withheld: Withheld = "warn",
) -> PointCloud:
    """Like `read_points`, with a label for each point, and a count of the invalid ones.

    Parameters
    ----------
    label : a column or field, such as "classification" in LAS or "scan" in E57
    encoding : the code page of a text that is not Unicode, such as "cp1250"
    progress : is called with the points read, and their total or None
    """
    stream = PointStream(path, Request(columns, dimension, label, encoding), withheld)
    chunks = _all_chunks(stream, progress)
    labels = None if label is None else np.concatenate([chunk.labels for chunk in chunks])
    points = np.concatenate([chunk.points for chunk in chunks])
    return PointCloud(points, labels, stream.invalid, stream.unit, stream.withheld)


class FileScan(NamedTuple):
    """A scan of a file: its number there, its points in its own axes, and any pose (4, 4)."""

    number: int
    points: Floats
    pose: Floats | None


def read_scans(
    path: Path, request: Request, progress: Progress | None, withheld: Withheld
) -> tuple[list[FileScan], "PointStream"]:
    """The scans of an E57 or PTX file, or any other file as one; and the stream that read them."""
    label = "scan" if format_of(path) in ("e57", "ptx") else None
    stream = PointStream(path, request._replace(label=label), withheld)
    parts: dict[int, list[Chunk]] = {}
    for chunk in _all_chunks(stream, progress):
        if len(chunk.points):
            parts.setdefault(0 if chunk.labels is None else int(chunk.labels[0]), []).append(chunk)
    scans = []
    for number in list(parts):
        chunks = parts.pop(number)
        points, pose = np.concatenate([chunk.points for chunk in chunks]), chunks[0].pose
        if pose is not None:
            points = (points - pose[:3, 3]) @ np.linalg.pinv(pose[:3, :3]).T
        scans.append(FileScan(number, points, pose))
    return scans, stream


def _all_chunks(stream: "PointStream", progress: Progress | None) -> list[Chunk]:
    chunks = []
    done = 0
    for chunk in stream._valid():
        chunks.append(chunk)
        done += len(chunk.points)
        # Joining the chunks holds the points twice.
        require_room_for(stream._path, (2, done, 3), "holding it (use stream_points or --stream)")
        if progress:
            progress(done + stream.invalid, chunk.total)
    stream._warn_of_withheld()
    return chunks


def stream_points(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    dimension: int | None = 3,
    withheld: Withheld = "warn",
) -> "PointStream":
    """Like `read_points`, for a fit in constant memory. The file is read again for each pass."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise file_error(path, "only a plain file can be read several times")
    return PointStream(path, Request(columns, dimension), withheld)


class PointStream:
    """A function that gives the chunks of a file.

    Once read, it has `invalid`, `unit` and `withheld` as a `PointCloud` does.
    """

    def __init__(
        self, path: str | os.PathLike[str], request: Request, withheld: Withheld = "warn"
    ) -> None:
        if withheld not in get_args(Withheld):
            raise InputError(f"withheld must be one of {get_args(Withheld)}, but is {withheld!r}")
        if request.dimension not in (2, 3, None):
            raise InputError(f"dimension must be 2, 3 or None, but is {request.dimension!r}")
        self._path = Path(path)
        self._request = request
        self._if_withheld = withheld
        self._warned = False
        self.invalid = 0
        self.withheld = 0
        self.unit: str | None = None

    def __call__(self) -> Iterator[Floats]:
        for chunk in self._valid():
            yield chunk.points
        if not self._warned:
            self._warned = True
            _warn_of(self._path, self.invalid)
            self._warn_of_withheld()

    def _warn_of_withheld(self) -> None:
        if self.withheld and self._if_withheld == "warn":
            warn(
                f"{self._path}: {self.withheld} points are marked as withheld, and are used all "
                'the same; leave them out with --withheld omit (in Python: withheld="omit")',
                CofactorWarning,
            )

    def _valid(self) -> Iterator[Chunk]:
        """Read the file once, without its invalid points, which are counted afresh."""
        path = self._path
        reader = importlib.import_module(f"cofactor.io.clouds.{format_of(path)}")
        self.invalid = 0
        self.withheld = 0
        count = 0
        try:
            for chunk in reader.chunks(path, self._request):
                if chunk.withheld is not None:
                    self.withheld += int(np.count_nonzero(chunk.withheld))
                    if self._if_withheld == "omit":
                        chunk.points[chunk.withheld] = np.nan
                valid = _finite_part(chunk)
                self.unit = chunk.unit
                self.invalid += len(chunk.points) - len(valid.points)
                count += len(valid.points)
                yield valid
        except OSError as error:
            raise file_error(path, str(error.strerror or error)) from None
        if not count:
            what = "valid points" if self.invalid else "points"
            raise file_error(path, f"there are no {what}")


def _finite_part(chunk: Chunk) -> Chunk:
    if np.isfinite(chunk.points).all():
        return chunk
    valid = np.isfinite(chunk.points).all(axis=1)
    labels = None if chunk.labels is None else chunk.labels[valid]
    return chunk._replace(points=chunk.points[valid], labels=labels)


def format_of(path: Path) -> str:
    """A file's format by its first bytes, or else by its suffix. A pipe is taken to be text."""
    head = b""
    with contextlib.suppress(OSError):
        if not path.is_file():
            return "text"
        with path.open("rb") as file:
            head = file.read(_SIGNATURE_BYTES)
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    return _SUFFIXES.get(path.suffix.lower(), "text") if head else "text"


def _warn_of(path: str | os.PathLike[str], invalid: int) -> None:
    if invalid:
        warn(f"{path}: {invalid} invalid points are left out", ExclusionWarning)
