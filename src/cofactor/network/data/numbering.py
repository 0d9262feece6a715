"""Numbers for names, in the order in which those first occur."""

import itertools
from collections.abc import Hashable
from typing import TypeVar

import numpy as np

from cofactor.arrays import Indices

Key = TypeVar("Key", bound=Hashable)


def numbered(numbers: dict[Key, int], keys: list[Key]) -> Indices:
    """The number of each key. One that is new gets the next number, and is added to `numbers`."""
    # There may be a million keys, so the loop runs in C. `len` is taken afresh for each.
    next_numbers = map(len, itertools.repeat(numbers))
    return np.fromiter(map(numbers.setdefault, keys, next_numbers), np.int32, len(keys))
