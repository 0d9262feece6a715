"""The points of a fit, with their errors and their frame."""

import copy
import functools
from typing import Any, Self

import numpy as np

from cofactor.arrays import EPS, Floats, Indices, flat
from cofactor.errors import InputError
from cofactor.linalg.sampling import scattered
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import (
    CHUNK,
    Source,
    as_source,
    read_only_mapping,
    rows_of,
    spatial,
)
from cofactor.shapes.kernels import frames

LARGEST_SAMPLE = 40_000


class Cloud:
    """Sums over its points are the same for any number of threads.

    Attributes
    ----------
    frame : as `pose.placement` takes it. The centroid is weighted by the inverse mean variances.
    unit : the standard deviation of the points along their first principal axis
    spreads : the variances along the three axes, in that unit
    resolution : the spacing of floating-point numbers at the coordinates, in that unit
    """

    def __init__(self, source: Source, errors: PointErrors) -> None:
        self.source, self.errors, self.spreads = source, errors, np.empty(3)
        self._samples: dict[int, tuple[Floats, Any]] = {}
        self.frame = np.concatenate([frames.AT_REST[:9], source.first])
        for _ in range(frames.ROUNDS):
            moments = source.sum(functools.partial(_moments, errors, self.frame.copy()))
            if not np.isfinite(moments).all():
                require_finite_points(source)
                raise InputError("the coordinates or weights are too large to be squared")
            if frames.recentre(moments, self.frame, self.spreads):
                break
        assert source.count is not None
        self.count, self.unit = source.count, frames.rescale(self.frame, self.spreads)
        self.resolution = EPS * (max(map(abs, self.frame[9:].tolist())) / self.unit + 2.0)

    def with_errors(self, errors: PointErrors) -> Self:
        """The same points in the same frame."""
        new = copy.copy(self)
        new.errors = errors
        return new

    def thinned(self, size: int) -> Self:
        """A `sample` as a cloud of its own in the same frame, with isotropic errors."""
        points, sigma = self.sample(size)
        source = as_source(points.reshape(-1, 3))
        errors = PointErrors(source, sigma if len(sigma) else self.errors.common, None, None, None)
        new = self.with_errors(errors)
        new.source, new.count, new._samples = source, len(points) // 3, {}
        return new

    @property
    def at_hand(self) -> bool:
        """Whether a `sample` of all the points is one chunk."""
        return self.count <= CHUNK and self.source.array is not None

    def sample(self, size: int) -> tuple[Floats, Floats]:
        """Some `chosen` points, flat, and their `deviations`."""
        points, at = self.chosen(size)
        return flat(points), self.errors.deviations(at)

    def chosen(self, size: int) -> tuple[Floats, Any]:
        """That many points from all over the cloud, or all; and their place."""
        if size not in self._samples:
            self._samples[size] = self._choose(size)
        return self._samples[size]

    def _choose(self, size: int) -> tuple[Floats, Any]:
        points = self.source.array
        if points is None or (points.nbytes > 1 << 20 and read_only_mapping(points)):
            points, places = self._gathered
            at = scattered(len(points), size)
            return points[at], None if self.source.array is None else places[at]
        if size >= self.count:
            return spatial(points), slice(None)
        at = scattered(self.count, size)
        return spatial(rows_of(points, at)), at

    @functools.cached_property
    def _gathered(self) -> tuple[Floats, Indices]:
        share = functools.partial(_share, LARGEST_SAMPLE / self.count)
        points, places = zip(*self.source.map(share), strict=True)
        return np.concatenate(points), np.concatenate(places)


def require_finite_points(source: Source) -> None:
    done = 0
    for count, wrong, value in source.map(_first_not_finite):
        if len(wrong):
            what = "NaN" if np.isnan(value) else "infinite"
            raise InputError(f"points[{done + wrong[0]}, {wrong[1]}] is {what}")
        done += count


def _moments(errors: PointErrors, frame: Floats, points: Floats, at: Any) -> Floats:
    return frames.moments(flat(points), errors.deviations(at), frame, frames.AT_REST.copy())


def _share(share: float, points: Floats, at: Any) -> tuple[Floats, Indices]:
    chosen = scattered(len(points), int(np.ceil(share * len(points))))
    return points[chosen], chosen + (at.start if at else 0)


def _first_not_finite(points: Floats, at: Any) -> tuple[int, Indices, float]:
    wrong = np.argwhere(~np.isfinite(points))[:1].ravel()
    return len(points), wrong, float(points[*wrong]) if len(wrong) else 0.0
