"""Arithmetic on a *tile*: rows of `LANES` numbers in one flat array, with a lane for each point.

A tile stays in the first-level cache and each operation is one vectorised loop, so a kernel that
is built from them is fast for any number of unknowns without being compiled for each.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.intrinsics import accumulate
from cofactor.linalg.jit import inline

LANES = 128


@inline
def lane(row: int, i: int) -> np.uint64:
    """Unsigned, which spares the test for an index from the end."""
    return np.uint64(row * LANES + i)


@inline
def add_scaled(tile: Floats, target: int, factor: float, source: int) -> None:
    for i in range(LANES):
        tile[lane(target, i)] += factor * tile[lane(source, i)]


@inline
def add_product(tile: Floats, target: int, factor: float, a: int, b: int) -> None:
    for i in range(LANES):
        tile[lane(target, i)] += factor * tile[lane(a, i)] * tile[lane(b, i)]


@inline
def clear(tile: Floats, first: int, stop: int) -> None:
    for i in range((stop - first) * LANES):
        tile[lane(first, i)] = 0.0


@inline
def inner(tile: Floats, a: int, b: int) -> float:
    total = 0.0
    for i in range(LANES):
        total = accumulate(total, tile[lane(a, i)], tile[lane(b, i)])
    return total


@inline
def absorb(R: Floats, tile: Floats, first: int) -> None:
    """Update the triangle R of a QR decomposition by `LANES` more rows, by Householder's method.

    Their columns are the tile's rows from `first` on, which are overwritten.
    """
    for j in range(len(R)):
        square = inner(tile, first + j, first + j)
        if square == 0.0:
            continue
        length = -np.copysign(np.sqrt(R[j, j] * R[j, j] + square), R[j, j])
        head, R[j, j] = R[j, j] - length, length
        for k in range(j + 1, len(R)):
            factor = (head * R[j, k] + inner(tile, first + j, first + k)) / length / head
            R[j, k] += factor * head
            add_scaled(tile, first + k, factor, first + j)
