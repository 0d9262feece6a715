"""Samples that stand for a whole array."""

import functools

import numpy as np

from cofactor.arrays import Indices

_GOLDEN = (5**0.5 - 1) / 2


@functools.lru_cache(16)
def scattered(count: int, size: int) -> Indices:
    """One index from each of `size` equal runs, at offsets that match no scanner's period."""
    runs = np.arange(min(size, count))
    return np.unique(((runs + runs * runs * _GOLDEN % 1) * (count / len(runs))).astype(np.int64))
