"""How much of a shape its points cover, in constant memory."""

import functools
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.shapes.data.sources import Source
from cofactor.shapes.geometry.surface_coordinates import PERIODIC
from cofactor.shapes.model import Shape, ShapeModel

# On a circle. A gap that is narrower than one may be overlooked, and a degree is finer than the
# gaps that matter.
_BINS = 360


class _Bounds(NamedTuple):
    """The least and the greatest value in each bin; +∞ and −∞ for an empty one.

    A coordinate that is not periodic has one bin.
    """

    low: Floats
    high: Floats


def extent(
    model: ShapeModel[Shape], shape: Shape, source: Source, inliers: Flags | None
) -> dict[str, tuple[float, float]]:
    """From where to where the inliers reach in each surface coordinate. None stands for all."""
    chunks = source.map(functools.partial(_chunk_bounds, model, shape, inliers))
    found = {}
    for name in chunks[0]:
        low = functools.reduce(np.minimum, (chunk[name].low for chunk in chunks))
        high = functools.reduce(np.maximum, (chunk[name].high for chunk in chunks))
        if name in PERIODIC:
            occupied = np.isfinite(low)
            found[name] = _arc(low[occupied], high[occupied])
        else:
            found[name] = float(low[0]), float(high[0])
    return found


def _arc(low: Floats, high: Floats) -> tuple[float, float]:
    """The angles from the end of the widest gap between bins to its beginning. It may pass 2π."""
    gap_after = np.append(low[1:], low[0] + 2 * np.pi) - high
    start = low[(np.argmax(gap_after) + 1) % len(low)]
    return float(start), float(start + 2 * np.pi - gap_after.max())


def _chunk_bounds(
    model: ShapeModel[Shape], shape: Shape, inliers: Flags | None, points: Floats, at: slice | None
) -> dict[str, _Bounds]:
    if inliers is not None:
        points = points[inliers[at]]
    return {
        name: _angle_bounds(values) if name in PERIODIC else _plain_bounds(values)
        for name, values in model.surface_coordinates(shape, points).items()
    }


def _plain_bounds(values: Floats) -> _Bounds:
    low = values.min(initial=np.inf, keepdims=True)
    high = values.max(initial=-np.inf, keepdims=True)
    return _Bounds(low, high)


def _angle_bounds(angles: Floats) -> _Bounds:
    """The bounds, from 0 to 2π, of angles from −π to π."""
    angles = np.where(angles < 0, angles + 2 * np.pi, angles)
    bins = np.minimum((angles * (_BINS / (2 * np.pi))).astype(np.intp), _BINS - 1)
    bounds = _Bounds(np.full(_BINS, np.inf), np.full(_BINS, -np.inf))
    np.minimum.at(bounds.low, bins, angles)
    np.maximum.at(bounds.high, bins, angles)
    return bounds
