"""Random subsets and the scores of their fits, for least median of squares and for RANSAC."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices


def random_subsets(rng: np.random.Generator, trials: int, count: int, size: int) -> Indices:
    """(trials, size) subsets of `count` observations."""
    return _with_least_keys(rng.random((trials, count)), size)


def quantile_scores(residuals: NDArray[np.floating[Any]], rank: int) -> Floats:
    """For each trial's row of absolute residuals, the one that `rank` others are below."""
    return np.partition(residuals, rank, axis=1)[:, rank]


def _with_least_keys(keys: NDArray[np.floating[Any]], size: int) -> Indices:
    return keys.argpartition(size, axis=1)[:, :size]
