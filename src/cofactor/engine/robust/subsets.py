"""Random subsets and the scores of their fits, for least median of squares and for RANSAC."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices

# Where the points of one object lie together, a subset of neighbours is far more likely to be free
# of outliers (Myatt and others 2002), but it determines the model less well. So both are drawn.
_LOCAL_ONE_IN = 3  # trials
_NEIGHBOURHOOD_ONE_IN = 4  # points; smaller ones would show too little of the curvature
_LOCAL_FROM = 20  # points for each of a subset, so that a neighbourhood still leaves a choice


def random_subsets(rng: np.random.Generator, trials: int, count: int, size: int) -> Indices:
    """(trials, size) subsets of `count` observations."""
    return _with_least_keys(rng.random((trials, count)), size)


def partly_local_subsets(
    rng: np.random.Generator, trials: int, points: Floats, size: int
) -> Indices:
    """(trials, size) subsets of points (n, 3), of which some are drawn near one point each."""
    count = len(points)
    keys = rng.random((trials, count), np.float32)  # single precision halves the time
    if count >= _LOCAL_FROM * size:
        offsets = (points - np.median(points, axis=0)).astype(np.float32)
        centres = offsets[rng.integers(count, size=trials // _LOCAL_ONE_IN)]
        squares = np.zeros((len(centres), count), np.float32)
        for axis in range(3):
            squares += np.square(offsets[:, axis] - centres[:, axis, None])
        reach = quantile_scores(squares, count // _NEIGHBOURHOOD_ONE_IN)
        keys[: len(centres)] += squares > reach[:, None]
    return _with_least_keys(keys, size)


def quantile_scores(residuals: NDArray[np.floating[Any]], rank: int) -> Floats:
    """For each trial's row of absolute residuals, the one that `rank` others are below."""
    return np.partition(residuals, rank, axis=1)[:, rank]


def _with_least_keys(keys: NDArray[np.floating[Any]], size: int) -> Indices:
    return keys.argpartition(size, axis=1)[:, :size]
