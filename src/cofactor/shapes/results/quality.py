"""How well a shape's inliers cover it and keep to it: the figures by which a pipeline filters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.compiled.intrinsics import keep_loops_plain, variable
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.diagnostics import Figure
from cofactor.shapes.kernels.cells import SECTORS, Charted, Grid, cell_of, grid_over
from cofactor.shapes.kernels.traits import Traits, is_surface
from cofactor.shapes.model import ShapeModel


class Quality(NamedTuple):
    """The members of `Fit` with these names."""

    inlier_share: float
    coverage: float
    rms_deviation: float
    max_deviation: float


class Inspection(NamedTuple):
    """The quality of a fit, and what the jackknife adds to the covariance of its fields."""

    quality: Quality
    excess: Floats


class Tally(NamedTuple):
    """What the inliers of a chunk give: their count by cell, and Σ d² and max |d| in the frame."""

    counts: Floats
    squares: float
    largest: float


@kernel
def coverage_grid(traits: Traits, charted: Charted, inliers: Flags) -> Grid:
    """The cells of `Fit.coverage`, over the reach of these inliers."""
    keep_loops_plain()
    columns, rows = SECTORS, variable(1)
    if is_surface(traits) and traits.closed != 1:
        columns, rows = SECTORS // (2 if traits.closed else 4), variable(SECTORS // 4)
    d = np.empty(len(inliers))
    for i in range(len(d)):
        d[i] = 0.0 if inliers[i] else np.inf
    return grid_over(traits, Charted(d, charted.u, charted.v), 0.0, variable(columns), rows)


@kernel
def tally(grid: Grid, charted: Charted, inliers: Flags) -> Tally:
    """That of some points."""
    keep_loops_plain()
    counts = np.zeros(grid.columns * grid.rows)
    squares = largest = 0.0
    for i in range(len(inliers)):
        if inliers[i]:
            counts[cell_of(grid, charted.u[i], charted.v[i])] += 1.0
            squares += charted.d[i] ** 2
            largest = max(largest, abs(charted.d[i]))
    return Tally(counts, squares, largest)


def joined(tallies: Sequence[Tally]) -> Tally:
    """That of all chunks."""
    counts, squares, largest = zip(*tallies, strict=True)
    return Tally(np.sum(counts, axis=0), sum(squares), max(largest))


@routine
def quality_of(total: Tally, points: int, unit: float) -> Quality:
    """From the tally of all of so many points, in a frame with this unit."""
    inliers = occupied = 0.0
    for count in total.counts:
        inliers += count
        occupied += count > 0.0
    rms = unit * np.sqrt(total.squares / inliers)
    return Quality(inliers / points, occupied / len(total.counts), rms, unit * total.largest)


def radius_bias(model: ShapeModel[Any], shape: Any, rms_deviation: Figure) -> Figure:
    """By how much a fitted radius r is too large in the mean, for errors of σ in all directions.

    An error along the surface takes a point outwards, by σ² / 2r for each direction in which the
    surface is bent.
    """
    return model.closed * rms_deviation**2 / model.rows / (2 * shape.radius)
