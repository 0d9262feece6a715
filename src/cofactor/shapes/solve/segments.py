"""The whole fit of many small segments, in one kernel.

It takes the same stages as a single fit, and leaves the naming of faults to that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, variable
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Status, tolerance_for
from cofactor.linalg.dense.packed import OMEGA, WEIGHT_SUM, gram, inverse_root
from cofactor.shapes.geometry.fields import reframed, resolution_of
from cofactor.shapes.geometry.pose import CENTROID, MOTION, POSE
from cofactor.shapes.kernels.borrowing import borrowed
from cofactor.shapes.kernels.cells import in_cells, new_charted
from cofactor.shapes.kernels.factory import CONSTRAINED_GUESSES, Kernels
from cofactor.shapes.kernels.frames import centred, find_frame
from cofactor.shapes.kernels.traits import (
    Observed,
    Traits,
    gathered,
    minimal_sample,
    rescaled,
    span,
)
from cofactor.shapes.robust.choice import is_doubtful, trials_on_more_points
from cofactor.shapes.robust.consensus import SCALE_SAMPLE, compile_consensus
from cofactor.shapes.robust.ransac import SEARCH_SAMPLE, compile_ransac
from cofactor.shapes.robust.reweighting import (
    COUNT,
    TOLERANCE,
    Loss,
    are_inliers,
    count_in_flanks,
    flank_factors,
    gain_of,
    loss_for,
    reweigh,
    robust_omega,
    widening,
)
from cofactor.shapes.robust.sampling import evenly, sample_of, spatial_order
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent
from cofactor.shapes.solve.field_rows import FieldRows, held_space
from cofactor.shapes.solve.general import compile_general


class Options(NamedTuple):
    """What a batch knows of the fields.

    Attributes
    ----------
    rows : those on the fields
    search_rows : the same as RANSAC takes them
    """

    rows: FieldRows | None
    search_rows: FieldRows | None


class Segments(NamedTuple):
    """The fits of m segments."""

    frames: Floats  # (m, 12)
    spreads: Floats  # (m, 3)
    resolutions: Floats  # (m,)
    poses: Floats  # (m, 15)
    converged: Flags  # (m,)
    omega: Floats  # (m,)
    dof: Indices  # (m,)
    scatter: Floats  # (m,) as in `FitDiagnostics`
    weight_sums: Floats  # (m,)
    roots: Floats  # (m, unknowns, unknowns) the F for which F Fᵀ is the cofactor of the motions
    field_roots: Floats  # (m, size, unknowns) J F, for the Jacobian J of the fields
    x: Floats  # (m, size) the fields
    cofactor: Floats  # (m, size, size) that of the fields
    constrained: Flags  # (m,) whether any row is held or is a prior
    held: Flags  # (m, rows) marks the rows that are held
    significant: Flags  # (m,) whether RANSAC has found more than chance would
    doubtful: Flags  # (m,) whether what it has found `is_doubtful`
    gains: Floats  # (m,) as `gain_of` gives them
    widenings: Floats  # (m,) as `widening` gives them; they are not yet in the cofactors

    @classmethod
    def unfitted(cls, count: int, traits: Traits, rows: int) -> Self:
        """The arrays for the kernel to fill."""
        return cls(
            frames=np.zeros((count, CENTROID + 3)),
            spreads=np.zeros((count, 3)),
            resolutions=np.zeros(count),
            poses=np.zeros((count, POSE)),
            converged=np.zeros(count, bool),
            omega=np.full(count, np.nan),
            dof=np.zeros(count, np.int64),
            scatter=np.full(count, np.nan),
            weight_sums=np.full(count, np.nan),
            roots=np.zeros((count, len(traits.free), len(traits.free))),
            field_roots=np.zeros((count, traits.size, len(traits.free))),
            x=np.zeros((count, traits.size)),
            cofactor=np.zeros((count, traits.size, traits.size)),
            constrained=np.zeros(count, bool),
            held=np.zeros((count, rows), bool),
            significant=np.zeros(count, bool),
            doubtful=np.zeros(count, bool),
            gains=np.ones(count),
            widenings=np.ones(count),
        )


class PointWeights(NamedTuple):
    """For each point of a robust batch: the factor on its variances, and if it is an inlier."""

    factors: Floats
    inliers: Flags


@functools.cache
def compile_segments(kernels: Kernels) -> Callable[..., None]:
    """Make the kernel of a shape."""
    variant = functools.partial(routine, variant=kernels.name)
    start, guess, describe = kernels.start, kernels.guess, kernels.describe
    chart, isotropic = kernels.passes.charted, kernels.passes.isotropic
    point_sums, standardised, misclosures_at, adjust = compile_general(kernels)
    ransac, consensus = compile_ransac(kernels), compile_consensus(kernels)

    @variant
    def fitted(
        own: Observed, frame: Floats, traits: Traits, rows: FieldRows | None, pose: Floats
    ) -> Descent:
        effort = tolerance_for(len(own.points) // 3), variable(MAX_ITERATIONS)
        return adjust(own, frame, traits, rows, None, pose, *effort)

    @variant
    def scatter_of(own: Observed, blocks: Floats | None, frame: Floats, end: Descent) -> float:
        if blocks is None:
            return end.omega / end.sums[WEIGHT_SUM]
        sums = isotropic(own.points, own.sigma, frame, end.state)
        return sums[OMEGA] / sums[WEIGHT_SUM]

    @variant
    def least_squares(
        own: Observed, traits: Traits, rows: FieldRows | None, out: Segments, s: int
    ) -> Descent:
        """From the shape's best start; under constraints, from its guesses too if need be."""
        frame = out.frames[s]
        find_frame(own.points, own.sigma, frame, out.spreads[s])
        clear_up_to = traits.accept_start_below * out.spreads[s, traits.last_spread_axis]
        poses, squares = start(
            own.points, own.sigma, frame, traits.free, clear_up_to, traits.max_starts
        )
        best = 0
        for k in range(len(poses)):
            if squares[k] < squares[best]:
                best = k
        end = fitted(own, frame, traits, rows, poses[best])
        if rows is None:
            return end
        if scatter_of(own, own.blocks, frame, end) <= clear_up_to:
            return end
        about_mean, weights, _ = centred(own.points, own.sigma, frame)
        guesses = guess(about_mean, weights, variable(CONSTRAINED_GUESSES))
        for k in range(len(guesses)):
            other = fitted(own, frame, traits, rows, guesses[k])
            if other.omega < end.omega or end.omega != end.omega:
                end = other
        return fitted(own, frame, traits, rows, end.state)  # which leaves its bounds in the rows

    @variant
    def directions_of(
        frame: Floats, traits: Traits, rows: FieldRows | None, end: Descent, out: Segments, s: int
    ) -> Floats:
        """The held directions. The rows' share of the degrees of freedom is noted on the way."""
        if rows is None:
            return np.empty((0, len(traits.free)))
        found = misclosures_at(frame, traits, rows, end.linearised_at)
        directions = held_space(found, rows.sigma, 0.0).directions
        out.dof[s] += len(directions)
        for k in range(len(rows.sigma)):
            out.dof[s] += 0.0 < rows.sigma[k] < np.inf
            out.held[s, k] = rows.sigma[k] == 0.0
            out.constrained[s] |= rows.sigma[k] < np.inf
        return directions

    @variant
    def record(
        own: Observed, traits: Traits, rows: FieldRows | None, end: Descent, out: Segments, s: int
    ) -> Floats:
        """Write row s, and return the F for which F Fᵀ is the cofactor of the motions."""
        frame = out.frames[s]
        out.converged[s] = end.status == Status.CONVERGED.value
        out.omega[s] = end.omega
        out.dof[s] = traits.rows * (len(own.points) // 3) - len(traits.free)
        out.scatter[s] = scatter_of(own, own.blocks, frame, end)
        out.weight_sums[s] = end.sums[WEIGHT_SUM]
        out.resolutions[s] = resolution_of(frame)
        for k in range(POSE):
            out.poses[s, k] = end.state[k]
        F = inverse_root(end.sums, len(traits.free))
        _keep_to(directions_of(frame, traits, rows, end, out, s), F)
        for k in range(len(F)):
            for j in range(len(F)):
                out.roots[s, k, j] = F[k, j]
        add_cofactor(traits, F, out.field_roots[s], out, s)
        return F

    @variant
    def add_cofactor(traits: Traits, F: Floats, JF: Floats, out: Segments, s: int) -> None:
        J = np.zeros((traits.size, MOTION))
        describe(out.frames[s], out.poses[s], out.x[s], J)
        _add_propagated(J, traits.free, F, JF, out.cofactor[s])

    @variant
    def robustly(
        own: Observed,
        traits: Traits,
        options: Options,
        loss: Loss,
        weights: PointWeights,
        out: Segments,
        s: int,
    ) -> None:
        """The stages of `robust/fitting.py`. `weights` are those of this segment's points."""
        rows = options.rows
        order = spatial_order(own.points)
        if len(order) <= minimal_sample(traits):
            return
        trials = variable(0)
        for size in variable(SEARCH_SAMPLE), variable(SCALE_SAMPLE):
            sample = sample_of(own.points, evenly(order, size))
            found = ransac(sample, traits, options.search_rows, trials)
            trials = trials_on_more_points(traits, found, size)
            if len(order) <= size or not trials:
                break
        frame = sample.frame
        pose, scale, support, is_settled = consensus(
            gathered(own, order), frame, traits, rows, found.pose, found.band.width
        )
        charted = new_charted(len(weights.factors))
        chart(own.points, frame, pose, charted.u, charted.v)
        estimator = loss_for(loss, scale, in_cells(support.grid, support.cells, charted))
        end = adjust(
            own,
            frame,
            traits,
            rows,
            estimator,
            pose,
            TOLERANCE,
            variable(MAX_ITERATIONS),
        )

        t = standardised(own, frame, end.state)
        totals = reweigh(estimator, t, weights.factors)
        inliers = are_inliers(estimator, t)
        for i in range(len(t)):
            weights.inliers[i] = inliers[i]
        weighted = rescaled(own, weights.factors)
        find_frame(weighted.points, weighted.sigma, out.frames[s], out.spreads[s])
        pose = reframed(end.state, frame, out.frames[s], traits.size_powers)
        F = record(
            weighted, traits, rows, fitted(weighted, out.frames[s], traits, rows, pose), out, s
        )

        out.converged[s] &= is_settled and end.status == Status.CONVERGED.value
        out.dof[s] -= traits.rows * (len(t) - int(totals[COUNT]))
        out.omega[s] = robust_omega(estimator, totals)
        out.significant[s] = found.score > 0.0
        out.doubtful[s] = is_doubtful(traits, found, sample.size, totals[COUNT] / len(t))
        out.gains[s] = gain_of(totals)
        of_flanks = flank_factors(estimator, totals, t)
        out.widenings[s] = widening(count_in_flanks(of_flanks), totals, out.dof[s], traits.rows)
        flanks = point_sums(rescaled(own, of_flanks), out.frames[s], pose)
        if out.omega[s] > 0.0:
            shift = _solved(F, flanks, np.sqrt(out.dof[s] / out.omega[s]))
            add_cofactor(traits, shift, np.zeros((traits.size, 1)), out, s)

    def segments(
        observed: Observed,
        starts: Indices,
        traits: Traits,
        options: Options,
        loss: Loss | None,
        weights: PointWeights,
        out: Segments,
    ) -> None:
        """Fit the points from starts[s] to starts[s + 1], and write row s of `out`, for each s.

        A segment of under two points is skipped, and so is one with a coordinate that is not
        finite.
        """
        observed, traits, options, out = borrowed((observed, traits, options, out))
        for s in range(len(starts) - 1):
            first, stop = starts[s], starts[s + 1]
            own = span(observed, first, stop)
            if stop - first < 2:
                continue
            if loss is None:
                record(
                    own,
                    traits,
                    options.rows,
                    least_squares(own, traits, options.rows, out, s),
                    out,
                    s,
                )
            elif _is_finite(own.points):
                own_weights = PointWeights(weights.factors[first:stop], weights.inliers[first:stop])
                robustly(own, traits, options, loss, own_weights, out, s)

    return kernel(segments, variant=kernels.name)


@routine
def _is_finite(values: Floats) -> bool:
    """Whether all are: 0 · x is NaN for an infinite x, and for NaN."""
    total = 0.0
    for k in range(len(values)):
        total += 0.0 * values[k]
    return total == 0.0


@routine
def _keep_to(directions: Floats, F: Floats) -> None:
    """F ← (I − DᵀD) F, for the held directions D."""
    keep_loops_plain()
    for k in range(len(directions)):
        for j in range(len(F)):
            along = 0.0
            for i in range(len(F)):
                along += directions[k, i] * F[i, j]
            for i in range(len(F)):
                F[i, j] -= along * directions[k, i]


@routine
def _solved(F: Floats, sums: Floats, factor: float) -> Floats:
    """The column F Fᵀ b times the factor, for the b of packed sums."""
    keep_loops_plain()
    count = len(F)
    column = np.zeros((count, 1))
    for j in range(count):
        along = 0.0
        at = -1
        for i in range(count):
            at += count + 1 - i
            along += F[i, j] * sums[at]
        for i in range(count):
            column[i, 0] += factor * along * F[i, j]
    return column


@routine
def _add_propagated(J: Floats, free: Indices, F: Floats, JF: Floats, cofactor: Floats) -> None:
    """Add J F to the zeros `JF`, and its square to the `cofactor`. J is cut to the free motions."""
    keep_loops_plain()
    for i in range(len(J)):
        for k in range(len(free)):
            for j in range(F.shape[1]):
                JF[i, j] += J[i, free[k]] * F[k, j]
    product = gram(JF, np.ones(F.shape[1]))
    for i in range(len(J)):
        for j in range(len(J)):
            cofactor[i, j] += product[i, j]
