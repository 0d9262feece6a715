"""How much of a shape its points cover, in constant memory."""

import functools
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.shapes.data.sources import Source
from cofactor.shapes.geometry.surface_coordinates import PERIODIC
from cofactor.shapes.model import ShapeModel

_BINS = 360  # on a circle; a gap that is narrower than one may be overlooked


def extent(
    model: ShapeModel[Any], shape: Any, source: Source, inliers: Flags | None
) -> dict[str, tuple[float, float]]:
    """An angle runs from the end of the widest gap to its beginning, and so may pass 2π."""
    parts, found = source.map(functools.partial(_ranges, model, shape, inliers)), {}
    for name in parts[0]:
        low, negated = functools.reduce(np.minimum, (part[name] for part in parts))
        low, high = low[np.isfinite(low)], -negated[np.isfinite(low)]
        if name in PERIODIC:
            gaps = np.append(low[1:], low[0] + 2 * np.pi) - high
            start = low[(np.argmax(gaps) + 1) % len(low)]
            found[name] = float(start), float(start + 2 * np.pi - gaps.max())
        else:
            found[name] = float(low[0]), float(high[0])
    return found


def _ranges(
    model: ShapeModel[Any], shape: Any, inliers: Flags | None, points: Floats, at: Any
) -> dict[str, Floats]:
    """The least of each coordinate and of its negative; for an angle, in each bin."""
    ranges = {}
    for name, values in model.surface_coordinates(
        shape, points if inliers is None else points[inliers[at]]
    ).items():
        if name in PERIODIC:
            values = np.where(values < 0, values + 2 * np.pi, values)
            bins = np.minimum((values * (_BINS / (2 * np.pi))).astype(np.intp), _BINS - 1)
            ranges[name] = np.full((2, _BINS), np.inf)
            np.minimum.at(ranges[name][0], bins, values)
            np.minimum.at(ranges[name][1], bins, -values)
        else:
            ranges[name] = np.array([[values.min(initial=np.inf)], [-values.max(initial=-np.inf)]])
    return ranges
