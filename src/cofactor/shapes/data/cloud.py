"""The points of a fit, with their errors, their frame, and samples of them."""

import copy
import functools
from typing import NamedTuple, Self

import numpy as np

from cofactor.arrays import Floats, Indices, flat
from cofactor.errors import InputError
from cofactor.linalg.sampling import stratified_sample
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import (
    CHUNK,
    Source,
    as_source,
    read_only_mapping,
    rows_of,
    spatial,
)
from cofactor.shapes.geometry.fields import resolution_of, unit_of
from cofactor.shapes.geometry.pose import ORIGIN
from cofactor.shapes.kernels import frames

# Points. So many take about 1 MB and are one chunk, so they can be kept from a stream. A larger
# sample would start the whole cloud nearer to its solution, but its own passes would cost more.
LARGEST_SAMPLE = 40_000


class Sample(NamedTuple):
    """Some points of a cloud."""

    points: Floats  # (m, 3)
    at: slice | Indices | None  # their rows in the source's array, or None if it has none


class Cloud:
    """The points of a fit, with their errors and their frame.

    Sums over the points are the same for any number of threads.

    Attributes
    ----------
    count : the number of points
    frame : as `pose` describes it. The centroid is weighted by the inverse mean variances.
    unit : the standard deviation of the points along their first principal axis
    spreads : the variances along the three axes, in that unit
    resolution : the spacing of floating-point numbers at the coordinates, in that unit
    """

    def __init__(self, source: Source, errors: PointErrors, frame: Floats | None = None) -> None:
        """A `frame` that is given spares a pass, but leaves the spreads unknown."""
        self.source = source
        self.errors = errors
        if frame is None:
            self.frame, self.spreads = _principal_frame(source, errors)
            self.unit = frames.rescale(self.frame, self.spreads)
        else:
            self.frame, self.spreads = frame, np.full(3, np.nan)
            self.unit = unit_of(frame)
        assert source.count is not None  # Even a stream has been read by now.
        self.count = source.count
        self.resolution = resolution_of(self.frame)
        self._samples: dict[int, Sample] = {}

    def with_errors(self, errors: PointErrors) -> Self:
        """The same points in the same frame, with other errors."""
        new = copy.copy(self)
        new.errors = errors
        return new

    def subsampled(self, size: int) -> Self:
        """A `sample` as a cloud of its own in the same frame, with isotropic errors."""
        points, sigma = self.sample(size)
        source = as_source(points.reshape(-1, 3))
        errors = PointErrors(source, sigma if len(sigma) else self.errors.common, None, None, None)
        new = self.with_errors(errors)
        new.source = source
        new.count = len(points) // 3
        new._samples = {}
        return new

    @property
    def is_one_chunk(self) -> bool:
        """Whether all the points are one chunk in memory, so that a kernel can iterate on them."""
        return self.count <= CHUNK and self.source.array is not None

    def sample(self, size: int) -> tuple[Floats, Floats]:
        """The `chosen` points as kernels take them: flat, and with their `deviations`."""
        points, at = self.chosen(size)
        return flat(points), self.errors.deviations(at)

    def chosen(self, size: int) -> Sample:
        """That many points from all over the cloud, or all; the same ones at each call."""
        if size not in self._samples:
            self._samples[size] = self._choose(size)
        return self._samples[size]

    def _choose(self, size: int) -> Sample:
        array = self.source.array
        # A stream cannot be indexed, and indexing a large mapped file would keep its pages.
        if array is None or read_only_mapping(array):
            points, rows = self._largest_sample
            at = stratified_sample(len(points), size)
            return Sample(points[at], None if array is None else rows[at])
        if size >= self.count:
            return Sample(spatial(array), slice(None))
        at = stratified_sample(self.count, size)
        return Sample(spatial(rows_of(array, at)), at)

    @functools.cached_property
    def _largest_sample(self) -> tuple[Floats, Indices]:
        """About `LARGEST_SAMPLE` points and their rows, gathered in one pass over the chunks."""
        sample_chunk = functools.partial(_sample_chunk, LARGEST_SAMPLE / self.count)
        points, rows = zip(*self.source.map(sample_chunk), strict=True)
        return np.concatenate(points), np.concatenate(rows)


def require_finite_points(source: Source) -> None:
    """Raise an error that names the first coordinate that is NaN or infinite, if there is one."""
    done = 0
    for count, place, value in source.map(_first_not_finite):
        if len(place):
            row, column = place
            what = "NaN" if np.isnan(value) else "infinite"
            raise InputError(f"points[{done + row}, {column}] is {what}")
        done += count


def _principal_frame(source: Source, errors: PointErrors) -> tuple[Floats, Floats]:
    """The frame of the points and their spreads, in the caller's unit, with a pass a round."""
    frame = np.concatenate([frames.IDENTITY_POSE[:ORIGIN], source.first])
    spreads = np.empty(3)
    for _ in range(frames.MAX_ROUNDS):
        moments = source.sum(functools.partial(_moments, errors, frame.copy()))
        if not np.isfinite(moments).all():
            require_finite_points(source)
            raise InputError("the coordinates or weights are too large to be squared")
        if frames.recentre(moments, frame, spreads):
            break
    return frame, spreads


def _moments(errors: PointErrors, frame: Floats, points: Floats, at: slice | None) -> Floats:
    """The weighted moments of a chunk in the frame."""
    pose = frames.IDENTITY_POSE.copy()  # A read-only one would have the kernel compiled again.
    return frames.moments(flat(points), errors.deviations(at), frame, pose)


def _sample_chunk(share: float, points: Floats, at: slice | None) -> tuple[Floats, Indices]:
    """That share of a chunk's points, and their rows in the source's array if it has one."""
    chosen = stratified_sample(len(points), int(np.ceil(share * len(points))))
    return points[chosen], chosen + (at.start if at else 0)


def _first_not_finite(points: Floats, at: slice | None) -> tuple[int, Indices, float]:
    """A chunk's length, and the row and column and the value of its first entry that is not finite.

    If all are finite, the place is empty.
    """
    is_finite = np.isfinite(points)
    place = np.empty(0, np.int64) if is_finite.all() else np.argwhere(~is_finite)[0]
    value = float(points[*place]) if len(place) else 0.0
    return len(points), place, value
