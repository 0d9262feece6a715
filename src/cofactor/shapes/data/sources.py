"""Where points come from: an array, a stream of chunks, or a Dask array.

All that a fit does with its points is to `map` a function over their chunks. The chunks do not
depend on the number of threads, and their answers are kept in order, so neither do the results.
"""

import functools
import itertools
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices, is_dask, real_array, require_unmasked
from cofactor.compiled.threads import Workers, spans
from cofactor.compiled.views import COPY_UP_TO
from cofactor.errors import InputError

# Points. A converted copy of so many takes 1.5 MB, and a pass over them outweighs a Python call.
CHUNK = 1 << 16
# Each chunk costs a wait for the GIL. So those that need no copy are up to this many times larger,
# as long as about `_CHUNKS_WANTED` are left to share among the threads.
_MAX_ENLARGEMENT = 4
_CHUNKS_WANTED = 8
# The chunks between two reports of progress, or two releases of a file's pages. The threads wait
# for one another there, so this trades their idle time against the delay and the memory held.
_CHUNKS_A_ROUND = 8
# The bytes from which a mapped file's pages are given back as they are read. Each pass must then
# fetch them again, which is not worth it for a file that takes little of the memory.
_RELEASE_FROM = 1 << 28
# The answers that one Dask task adds up, which trades the count of tasks against their inputs.
_FAN_IN = 16
_QUOTED_UP_TO = 80  # characters of a path in a message, in case it is a whole file's text

Answer = TypeVar("Answer")
# It is called with a chunk (m, 3) and its rows in `Source.array`, or None if there is no array.
ChunkFunction: TypeAlias = Callable[[Floats, slice | None], Answer]
# It is called with the number of points done, and with their total if that is known.
Progress: TypeAlias = Callable[[int, int | None], object]


class Source(ABC):
    """Points of 2 or 3 coordinates. Functions get them as (m, 3), with z = 0 for the former.

    Attributes
    ----------
    dimension : the number of coordinates
    first : (3,) the first point, or zeros if there is none
    count : the number of points, or None until they have been read once
    array : all of them, if they can be indexed
    progress : is told how far each pass has come
    """

    dimension: int
    first: Floats
    count: int | None = None
    array: NDArray[Any] | None = None
    progress: Progress | None = None

    @abstractmethod
    def map(self, function: ChunkFunction[Answer]) -> list[Answer]:
        """The function's answer to each chunk, in order."""

    def sum(self, function: ChunkFunction[Floats]) -> Floats:
        """The sum of the function's answers to all chunks."""
        first, *others = self.map(function)
        return sum(others, first)

    def gathered(self) -> "Source":
        """This source, for work that needs an `array`. Only a Dask DataFrame is loaded for that."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the caller's `progress`, which may not be picklable."""
        return {**self.__dict__, "progress": None}


def as_source(points: Any) -> Source:
    """The source for a fit's argument `points`: an array, a Dask array, or a function of chunks."""
    if isinstance(points, Source):
        return points
    if is_dask(points):
        return DaskSource(points)
    if isinstance(points, str | os.PathLike):
        path = str(points)[:_QUOTED_UP_TO]
        raise InputError(f"points must be an array; read {path!r} with read_points")
    if isinstance(points, Iterator):
        raise InputError("a fit reads its points several times: pass a function that gives chunks")
    return _Stream(points) if callable(points) else _Array(points)


def spatial(points: NDArray[Any]) -> Floats:
    """The points as contiguous doubles with three columns; a view where that is possible."""
    if points.shape[1] == 2:
        return np.column_stack([points, np.zeros(len(points))])
    return np.require(points, np.float64, ("C", "A"))


def rows_of(array: NDArray[Any], at: slice | Indices | Flags | None) -> NDArray[Any]:
    """`array[at]`, by the fastest way.

    `take` is several times faster than indexing, but would copy a strided array first.
    """
    assert at is not None  # A stream's chunks have no rows, and no array goes with them.
    if isinstance(at, np.ndarray) and at.dtype.kind == "i" and array.flags.c_contiguous:
        return array.take(at, axis=0)
    return array[at]


def read_only_mapping(array: NDArray[Any]) -> mmap.mmap | None:
    """The large file behind an array, if its pages can be given back once they are read."""
    if array.nbytes < _RELEASE_FROM or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, mmap.mmap) and memoryview(owner).readonly else None


def _checked(points: object, dimension: int | None = None) -> NDArray[Any]:
    """The points as a real array (n, dimension), or with either 2 or 3 columns if that is None."""
    array = real_array(points, "points")
    allowed = (dimension,) if dimension else (2, 3)
    if array.ndim != 2 or array.shape[1] not in allowed:
        raise InputError(f"points must have shape (n, {dimension or 3}), but has {array.shape}")
    return array


def _first_point(points: NDArray[Any]) -> Floats:
    """A copy (3,) of the first point, or zeros if there is none."""
    return spatial(points[:1]).sum(axis=0)


class _Array(Source):
    """Points in memory or in a mapped file. A large array is converted only a chunk at a time."""

    array: NDArray[Any]

    def __init__(self, points: object) -> None:
        array = _checked(points)
        self.count, self.dimension = array.shape
        self.array = np.array(array, np.float64, order="C") if len(array) <= COPY_UP_TO else array
        self.first = _first_point(array)
        chunks = [slice(*span) for span in spans(len(array), _chunk_length(array))]
        self._chunks = chunks or [slice(0, 0)]

    def map(self, function: ChunkFunction[Answer]) -> list[Answer]:
        def run(at: slice) -> Answer:
            return function(spatial(self.array[at]), at)

        if len(self._chunks) == 1 and not self.progress:
            return [run(self._chunks[0])]
        mapping = read_only_mapping(self.array)
        round_length = _CHUNKS_A_ROUND if mapping or self.progress else len(self._chunks)
        answers: list[Answer] = []
        with Workers() as workers:
            for start, stop in spans(len(self._chunks), round_length):
                answers += workers.map(run, self._chunks[start:stop])
                if mapping:
                    mapping.madvise(mmap.MADV_DONTNEED)
                if self.progress:
                    self.progress(self._chunks[stop - 1].stop, self.count)
        return answers


def _chunk_length(array: NDArray[Any]) -> int:
    """The number of points in each chunk of an array."""
    needs_no_copy = array.flags.c_contiguous and array.dtype == np.float64 and array.shape[1] == 3
    if not needs_no_copy:
        return CHUNK
    enlargement = round(len(array) / (_CHUNKS_WANTED * CHUNK))
    return CHUNK * min(max(enlargement, 1), _MAX_ENLARGEMENT)


class _Stream(Source):
    """Points from a function that gives them afresh, in arrays of any length, for each pass."""

    def __init__(self, read: Callable[[], Iterable[object]]) -> None:
        self._read = read
        parts = iter(read())
        try:
            head = next((part for part in map(_checked, parts) if len(part)), None)
        finally:
            if hasattr(parts, "close"):  # An unfinished generator may hold a file open.
                parts.close()
        if head is None:
            raise InputError("there are no points")
        self.dimension = head.shape[1]
        self.first = _first_point(head)

    def map(self, function: ChunkFunction[Answer]) -> list[Answer]:
        answers: list[Answer] = []
        done = 0
        with Workers() as workers:
            for part in self._read():
                points = _checked(part, self.dimension)
                chunks = [points[start:stop] for start, stop in spans(len(points), CHUNK)]
                answers += workers.map(lambda chunk: function(spatial(chunk), None), chunks)
                done += len(points)
                if self.progress:
                    self.progress(done, self.count)
        if self.count not in (None, done) or not done:
            raise InputError(f"the chunks had {self.count or 'some'} points before, but now {done}")
        self.count = done
        return answers


class DaskSource(Source):
    """Points in a Dask array, or in a Dask DataFrame that has just their columns.

    Tasks run on whichever scheduler is current, and only their small answers come back.
    """

    def __init__(self, points: Any) -> None:
        self._is_frame = hasattr(points, "to_dask_array")
        if self._is_frame:
            points = _array_of_frame(points)
        if np.isnan(points.shape).any():  # as after a selection
            points = points.copy().compute_chunk_sizes()
        # An empty array of the same kind is checked in its place, which computes nothing.
        empty_shape = (0, *points.shape[1:]) if points.ndim else ()
        _checked(np.empty(empty_shape, points.dtype))
        self.count, self.dimension = points.shape
        if not self.count:
            raise InputError("there are no points")
        self.points = points.rechunk({1: -1})  # Each block must hold whole points.
        self.first = _first_point(_checked(self.points[:1]))

    def map(self, function: ChunkFunction[Answer]) -> list[Answer]:
        import dask

        by_block = dask.compute(*self._tasks(function))
        self._report_done()
        return [answer for answers in by_block for answer in answers]

    def sum(self, function: ChunkFunction[Floats]) -> Floats:
        """Add the answers in a tree of tasks, so that only their total comes back."""
        import dask

        add = dask.delayed(sum)
        tasks = [add(task) for task in self._tasks(function)]
        while len(tasks) > 1:
            tasks = [add(tasks[start:stop]) for start, stop in spans(len(tasks), _FAN_IN)]
        total = tasks[0].compute()
        self._report_done()
        return total

    def gathered(self) -> Source:
        return _Array(self.points.compute()) if self._is_frame else self

    def _tasks(self, function: ChunkFunction[Answer]) -> list[Any]:
        """A delayed task for each block, which gives the list of its chunks' answers."""
        import dask

        task = dask.delayed(functools.partial(_over_block, function))
        blocks = self.points.to_delayed().ravel()
        bounds = itertools.pairwise(itertools.accumulate(self.points.chunks[0], initial=0))
        return [
            task(block, start)
            for block, (start, stop) in zip(blocks, bounds, strict=True)
            if stop > start
        ]

    def _report_done(self) -> None:
        if self.progress:
            self.progress(self.count or 0, self.count)


def _array_of_frame(frame: Any) -> Any:
    """The partitions of a Dask DataFrame as blocks of doubles, with NaN for what is missing."""
    if frame.ndim == 2:
        for column, dtype in frame.dtypes.items():
            if dtype.kind not in "fiu":
                raise InputError(f"the column {column!r} of points has the type {dtype}")
    return frame.astype(np.float64).to_dask_array()


def _over_block(function: ChunkFunction[Answer], block: NDArray[Any], first: int) -> list[Answer]:
    """The function's answer to each chunk of the block of a Dask array that starts at this row."""
    require_unmasked(block, "points", first)
    rows = np.asarray(block)
    return [function(spatial(rows[start:stop]), None) for start, stop in spans(len(rows), CHUNK)]
