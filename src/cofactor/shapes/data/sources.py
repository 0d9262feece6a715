"""Where points come from: an array, a stream of chunks, or a Dask array.

All that a fit does with its points is to `map` a function over their chunks.
"""

import contextlib
import functools
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, real_array
from cofactor.compiled.threads import Workers, spans
from cofactor.compiled.views import COPY_UP_TO
from cofactor.errors import InputError

CHUNK = 1 << 16  # points
_REPORT_EVERY = 8  # chunks
_RELEASE_FROM = 1 << 28  # bytes of a mapped file

Answer = TypeVar("Answer")
Progress: TypeAlias = Callable[[int, int | None], object]


class Source(ABC):
    """Points of 2 or 3 coordinates. Functions get them as (m, 3), with z = 0 for the former.

    Attributes
    ----------
    count : the number of points, or None until they have been read once
    array : all of them, if they can be indexed
    """

    dimension: int
    first: Floats
    count: int | None = None
    array: NDArray[Any] | None = None
    progress: Progress | None = None

    @abstractmethod
    def map(self, function: Callable[[Floats, Any], Answer]) -> list[Answer]:
        """The answers, in order, to each chunk and its slice. That is None without an `array`."""

    def sum(self, function: Callable[[Floats, Any], Any]) -> Any:
        first, *others = self.map(function)
        return sum(others, first)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "progress": None}


def as_source(points: Any) -> Source:
    if isinstance(points, Source):
        return points
    if type(points).__module__.startswith("dask.array"):
        return _Dask(points)
    if isinstance(points, str | os.PathLike):
        raise InputError(f"points must be an array; read {str(points)[:80]!r} with read_points")
    if isinstance(points, Iterator):
        raise InputError("a fit reads its points several times: pass a function that gives chunks")
    return _Stream(points) if callable(points) else _Array(points)


def _checked(points: Any, dimension: int | None = None) -> NDArray[Any]:
    array = real_array(points, "points")
    if array.ndim != 2 or array.shape[1] not in ((dimension,) if dimension else (2, 3)):
        raise InputError(f"points must have shape (n, {dimension or 3}), but has {array.shape}")
    return array


def spatial(points: NDArray[Any]) -> Floats:
    """As contiguous doubles with three columns; a view where that is possible."""
    if points.shape[1] == 2:
        return np.column_stack([points, np.zeros(len(points))])
    return np.require(points, np.float64, ("C", "A"))


def rows_of(array: NDArray[Any], at: Any) -> NDArray[Any]:
    """`take` is several times faster than indexing, but would copy a strided array first."""
    scattered = isinstance(at, np.ndarray) and at.dtype.kind == "i" and array.flags.c_contiguous
    return array.take(at, axis=0) if scattered else array[at]


class _Array(Source):
    array: NDArray[Any]

    def __init__(self, points: Any) -> None:
        array = _checked(points)
        self.count, self.dimension = array.shape
        self.array = np.array(array, np.float64, order="C") if len(array) <= COPY_UP_TO else array
        self.first = spatial(array[:1]).sum(axis=0)
        # Each piece costs a wait for the GIL, so those that need no copy are made larger.
        viewed = array.flags.c_contiguous and array.dtype == np.float64 and self.dimension == 3
        size = CHUNK * min(max(round(len(array) / (8 * CHUNK)), 1), 4 if viewed else 1)
        self._pieces = [slice(*span) for span in spans(len(array), size)] or [slice(0, 0)]

    def map(self, function: Callable[[Floats, Any], Answer]) -> list[Answer]:
        def run(at: slice) -> Answer:
            return function(spatial(self.array[at]), at)

        if len(self._pieces) == 1 and not self.progress:
            return [run(self._pieces[0])]
        answers, mapping = list[Answer](), read_only_mapping(self.array)
        size = _REPORT_EVERY if mapping or self.progress else len(self._pieces)
        with Workers() as workers:
            for a, b in spans(len(self._pieces), size):
                answers += workers.map(run, self._pieces[a:b])
                if mapping:
                    mapping.madvise(mmap.MADV_DONTNEED)
                if self.progress:
                    self.progress(self._pieces[b - 1].stop, self.count)
        return answers


def read_only_mapping(array: Any) -> mmap.mmap | None:
    """The large file behind an array, if its pages can be given back once they are read."""
    if array.nbytes < _RELEASE_FROM or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) and memoryview(array).readonly else None


class _Stream(Source):
    def __init__(self, chunks: Callable[[], Any]) -> None:
        self._chunks = chunks
        given = iter(chunks())
        with contextlib.closing(given) if hasattr(given, "close") else contextlib.nullcontext():
            head = next((part for part in map(_checked, given) if len(part)), None)
        if head is None:
            raise InputError("there are no points")
        self.dimension, self.first = head.shape[1], spatial(head[:1])[0].copy()

    def map(self, function: Callable[[Floats, Any], Answer]) -> list[Answer]:
        answers, done = list[Answer](), 0
        with Workers() as workers:
            for chunk in self._chunks():
                points = _checked(chunk, self.dimension)
                pieces = [points[a:b] for a, b in spans(len(points), CHUNK)]
                answers += workers.map(lambda piece: function(spatial(piece), None), pieces)
                done += len(points)
                if self.progress:
                    self.progress(done, self.count)
        if self.count not in (None, done) or not done:
            raise InputError(f"the chunks had {self.count or 'some'} points before, but now {done}")
        self.count = done
        return answers


class _Dask(Source):
    """Tasks run on whichever scheduler is current, and only their small answers come back."""

    def __init__(self, points: Any) -> None:
        _checked(np.empty((0, *points.shape[1:])[: points.ndim], points.dtype))
        self._points, self.dimension = points.rechunk({1: -1}), points.shape[1]
        if np.isnan(points.shape[0]):
            self._points = self._points.copy().compute_chunk_sizes()
        self.count = len(self._points)
        self.first = spatial(self._points[:1].compute()).sum(axis=0)

    def _tasks(self, function: Callable[[Floats, Any], Any]) -> list[Any]:
        import dask

        each = dask.delayed(functools.partial(_over_block, function))
        return [each(block) for block in self._points.to_delayed().ravel()]

    def map(self, function: Callable[[Floats, Any], Answer]) -> list[Answer]:
        import dask

        return self._done([a for answers in dask.compute(*self._tasks(function)) for a in answers])

    def sum(self, function: Callable[[Floats, Any], Any]) -> Any:
        import dask

        tasks = [dask.delayed(sum)(task) for task in self._tasks(function)]
        while len(tasks) > 1:
            tasks = [dask.delayed(sum)(tasks[a:b]) for a, b in spans(len(tasks), 16)]
        return self._done(tasks[0].compute())

    def _done(self, answer: Answer) -> Answer:
        if self.progress:
            self.progress(self.count or 0, self.count)
        return answer


def _over_block(function: Callable[[Floats, Any], Answer], block: NDArray[Any]) -> list[Answer]:
    return [function(spatial(block[a:b]), None) for a, b in spans(len(block), CHUNK)]
