"""Samples that stand for a whole array."""

import functools

import numpy as np

from cofactor.arrays import Indices

_GOLDEN = (5**0.5 - 1) / 2


@functools.lru_cache(16)
def stratified_sample(count: int, size: int) -> Indices:
    """A stratified sample of `range(count)`: one index from each of `size` equal runs, ascending.

    The offset in run k is the fractional part of k² times the golden ratio. That is evenly spread,
    and matches no period of a scanner. The array is shared, and must not be changed.
    """
    runs = np.arange(min(size, count))
    offsets = runs * runs * _GOLDEN % 1
    run_length = count / len(runs)
    return np.unique(((runs + offsets) * run_length).astype(np.int64))
