"""The further pass of a fit, for its `Quality` and its empirical covariance.

A single fit maps it over its chunks. A batch runs it in one kernel for all its segments.
"""

import functools
from collections.abc import Callable

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, flat
from cofactor.compiled.jit import kernel
from cofactor.linalg.dense.packed import inverse_root
from cofactor.shapes.data.point_errors import Place
from cofactor.shapes.data.sources import rows_of
from cofactor.shapes.geometry.fields import unit_of
from cofactor.shapes.kernels.cells import Grid, new_charted
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.traits import Observed, Traits, gathered, span
from cofactor.shapes.results.jackknife import (
    PATCHES,
    by_patch,
    compile_feet,
    empirical_excess,
    patch_tree,
)
from cofactor.shapes.results.observations import PointObservations
from cofactor.shapes.results.quality import (
    Inspection,
    Quality,
    Tally,
    coverage_grid,
    joined,
    quality_of,
    tally,
)
from cofactor.shapes.solve.conditions import Conditions
from cofactor.shapes.solve.general import compile_general
from cofactor.shapes.solve.segments import Segments
from cofactor.shapes.solve.unknowns import SHAPE

_SAMPLE = 5000  # points that lay out the cells and the patches; all of a compiled segment


def inspected(
    points: PointObservations, inliers: Flags | None, variance_factor: float
) -> Inspection:
    """That of one fit. None stands for all points as its inliers."""
    points.require_unchanged()
    problem, end = points.problem, points.end
    cloud = problem.cloud
    conditions = problem.at(end.state)
    sample, at = cloud.chosen(_SAMPLE)
    own_inliers = np.ones(len(sample), bool) if inliers is None else inliers[at]
    grid = coverage_grid(problem.model.traits, conditions.charted(sample), own_inliers)
    tree = patch_tree(feet_of(conditions, sample), cloud.frame, own_inliers)
    chunks = cloud.source.map(functools.partial(_of_chunk, conditions, grid, tree, inliers))
    tallies, sums = zip(*chunks, strict=True)

    basis = problem.basis(end.linearised_at)
    F = basis @ inverse_root(end.sums, basis.shape[1])
    x, J = problem.model.describe(cloud.frame, end.state)
    problem.constraints.settle(x, J)
    JF = J @ F[problem.parameters.span(SHAPE)]
    excess = empirical_excess(np.sum(sums, axis=0), F, variance_factor, points.gain)
    quality = quality_of(joined(tallies), cloud.count, cloud.unit)
    return Inspection(Quality._make(map(float, quality)), JF @ excess @ JF.T)


def feet_of(conditions: Conditions, points: Floats) -> Floats:
    """The flat feet of the perpendiculars from some points to the shape."""
    return compile_feet(conditions.model.kernels)(flat(points), conditions.frame, conditions.state)


def _of_chunk(
    conditions: Conditions,
    grid: Grid,
    tree: Floats,
    inliers: Flags | None,
    points: Floats,
    at: slice | None,
) -> tuple[Tally, Floats]:
    """The tally of a chunk, and its packed normal equations for each patch."""
    own_inliers = np.ones(len(points), bool) if inliers is None else inliers[at]
    sums = sums_by_patch(conditions, tree, conditions.sums, points, at)
    return tally(grid, conditions.charted(points), own_inliers), sums


def sums_by_patch(
    conditions: Conditions,
    tree: Floats,
    summing: Callable[[Floats, Place], Floats],
    points: Floats,
    at: slice | None,
) -> Floats:
    """What `summing` gives for the points of a chunk in each patch of the `tree`."""
    order, starts = by_patch(feet_of(conditions, points), conditions.frame, tree)
    sums = [
        summing(rows_of(points, rows), None if at is None else at.start + rows)
        for rows in np.split(order, starts[1:-1])
    ]
    return np.array(sums)


@functools.cache
def compile_inspection(kernels: Kernels) -> Callable[..., None]:
    """Make the kernel for the segments of a batch."""
    distances, chart = kernels.passes.distances, kernels.passes.charted
    point_sums = compile_general(kernels).point_sums
    feet_in = compile_feet(kernels)

    def inspect(
        observed: Observed,
        starts: Indices,
        traits: Traits,
        inliers: Flags,
        found: Segments,
        qualities: Floats,
        excesses: Floats,
    ) -> None:
        """Write row s of `qualities` (m, 4), and of `excesses` as `empirical_excess` gives them.

        The `observed` points have the weights of the fit. Segments that were not fitted are
        skipped.
        """
        unknowns = len(traits.free)
        for s in range(len(starts) - 1):
            if not found.converged[s]:
                continue
            own = span(observed, starts[s], starts[s + 1])
            own_inliers = inliers[starts[s] : starts[s + 1]]
            frame, pose = found.frames[s], found.poses[s]
            charted = new_charted(len(own_inliers))
            distances(own.points, frame, pose, charted.d)
            chart(own.points, frame, pose, charted.u, charted.v)
            total = tally(coverage_grid(traits, charted, own_inliers), charted, own_inliers)
            for k, figure in enumerate(quality_of(total, len(own_inliers), unit_of(frame))):
                qualities[s, k] = figure

            feet = feet_in(own.points, frame, pose)
            order, firsts = by_patch(feet, frame, patch_tree(feet, frame, own_inliers))
            ordered = gathered(own, order)
            sums = np.empty((PATCHES, (unknowns + 1) * (unknowns + 2) // 2))
            for patch in range(PATCHES):
                own_sums = point_sums(span(ordered, firsts[patch], firsts[patch + 1]), frame, pose)
                for k in range(sums.shape[1]):
                    sums[patch, k] = own_sums[k]
            excess = empirical_excess(
                sums, found.roots[s], found.omega[s] / found.dof[s], found.gains[s]
            )
            for i in range(unknowns):
                for j in range(unknowns):
                    excesses[s, i, j] = excess[i, j]

    return kernel(inspect, variant=kernels.name)
