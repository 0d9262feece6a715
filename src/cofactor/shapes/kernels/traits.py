"""What the kernels that serve all shapes need to know of one, and of its points."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import read_only, variable
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.shapes.geometry.pose import SIZES, Triple


class Traits(NamedTuple):
    """The attributes of a `ShapeModel` that have these names; and `size`, the length of its x."""

    free: Indices
    size: int
    dimension: int
    rows: int
    last_spread_axis: int
    max_starts: int
    accept_start_below: float
    size_powers: Triple
    closed: int
    widest_band: float


class Observed(NamedTuple):
    """Points with their errors, as the passes take them.

    Attributes
    ----------
    points : flat (3 n,)
    sigma : the root mean variance of each, up to a factor; empty if all are the same
    blocks : flat (9 n,) covariances; None for isotropic errors
    common : that factor, for isotropic errors
    """

    points: Floats
    sigma: Floats
    blocks: Floats | None
    common: float


@inline
def minimal_sample(traits: Traits) -> int:
    """The number of points that some such shape passes through, whatever they are."""
    return (len(traits.free) + traits.rows - 1) // traits.rows


@inline
def is_surface(traits: Traits) -> bool:
    """Whether it has two coordinates."""
    return traits.dimension - traits.rows == 2


@inline
def radii(traits: Traits, pose: Floats) -> tuple[float, float]:
    """The least and the greatest radius among the sizes; infinite for a flat shape."""
    least = np.inf
    greatest = 0.0
    for k in range(3):
        power = traits.size_powers[k]
        if power:
            radius = abs(pose[SIZES + k]) if power > 0 else 1 / abs(pose[SIZES + k])
            least = min(least, radius)
            greatest = max(greatest, radius)
    return least, max(greatest, least)


@kernel
def records(values: Floats, width: int, chosen: Indices) -> Floats:
    """The chosen records of `width` numbers from a flat array, which may be empty."""
    taken = np.empty(width * len(chosen) if len(values) else 0)
    for i in range(len(taken) // width):
        for k in range(width):
            taken[width * i + k] = values[width * chosen[i] + k]
    return read_only(taken)


@routine
def chosen_points(points: Floats, chosen: Indices) -> Floats:
    """Some of these flat points."""
    return records(points, variable(3), chosen)


@routine
def gathered(observed: Observed, chosen: Indices) -> Observed:
    """Some of the points."""
    points = chosen_points(observed.points, chosen)
    sigma = records(observed.sigma, variable(1), chosen)
    return Observed(points, sigma, _gathered_blocks(observed.blocks, chosen), observed.common)


@routine
def span(observed: Observed, first: int, stop: int) -> Observed:
    """The points from `first` to `stop`, as a view."""
    sigma = observed.sigma[first:stop] if len(observed.sigma) else observed.sigma
    blocks = _span_of_blocks(observed.blocks, first, stop)
    return Observed(observed.points[3 * first : 3 * stop], sigma, blocks, observed.common)


@routine
def rescaled(observed: Observed, factors: Floats) -> Observed:
    """The same points, with these factors on their variances."""
    sigma = np.empty(len(factors))
    for i in range(len(factors)):
        sigma[i] = np.sqrt(factors[i]) * (observed.sigma[i] if len(observed.sigma) else 1.0)
    blocks = _rescaled_blocks(observed.blocks, factors)
    return Observed(observed.points, read_only(sigma), blocks, observed.common)


# Numba drops a branch for None only if that is an argument. So each use of the blocks has a
# routine. It returns the argument, not None itself, so that an array keeps its type.


@routine
def _gathered_blocks(blocks: Floats | None, chosen: Indices) -> Floats | None:
    """Those of the chosen points."""
    if blocks is None:
        return blocks
    return records(blocks, variable(9), chosen)


@routine
def _span_of_blocks(blocks: Floats | None, first: int, stop: int) -> Floats | None:
    """Those of the points from `first` to before `stop`."""
    if blocks is None:
        return blocks
    return blocks[9 * first : 9 * stop]


@routine
def _rescaled_blocks(blocks: Floats | None, factors: Floats) -> Floats | None:
    """Qᵢ times its factor."""
    if blocks is None:
        return blocks
    scaled = np.empty(len(blocks))
    for i in range(len(factors)):
        for k in range(9):
            scaled[9 * i + k] = factors[i] * blocks[9 * i + k]
    return read_only(scaled)
