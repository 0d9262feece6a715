"""The robust fit of one cloud: RANSAC and the scale on samples, then the M-estimate."""

import functools
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, flat
from cofactor.engine.results.record import Adjusted, RobustWeights
from cofactor.engine.robust.weights import Robust
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError, UnsolvedError
from cofactor.linalg.dense.packed import packed_places
from cofactor.linalg.sampling import stratified_sample
from cofactor.shapes.data.cloud import Cloud, require_finite_points
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import Source, rows_of, spatial
from cofactor.shapes.geometry.fields import reframed, unit_of
from cofactor.shapes.geometry.pose import POSE
from cofactor.shapes.kernels.cells import in_cells, new_charted
from cofactor.shapes.kernels.traits import minimal_sample
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.cloud_fit import CloudFit, adjusted_shape
from cofactor.shapes.results.observations import points_of
from cofactor.shapes.robust import reweighting
from cofactor.shapes.robust.choice import Candidate, is_doubtful, trials_on_more_points
from cofactor.shapes.robust.consensus import SCALE_SAMPLE, Consensus, compile_consensus
from cofactor.shapes.robust.ransac import SEARCH_SAMPLE, compile_ransac
from cofactor.shapes.robust.reweighting import COUNT, LEFT_OUT, Loss
from cofactor.shapes.robust.sampling import evenly, sample_of, spatial_order
from cofactor.shapes.solve.conditions import Conditions
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import (
    isotropic_scatter,
    lost_in_clutter,
    may_be_a_heap,
    require_spread,
    stands_out,
)
from cofactor.shapes.solve.descent import Descent, Objective, descend
from cofactor.shapes.solve.field_rows import release_bounds
from cofactor.shapes.solve.problem import Problem
from cofactor.shapes.solve.stages import require_converged, solve, starts_of

_ATTEMPTS = 3  # enough to get past a floor and a wall


class Clutter(NamedTuple):
    """A cloud in which a shape is to be found, and all else that the caller has given."""

    model: ShapeModel[Any]
    source: Source
    errors: PointErrors
    constraints: FieldConstraints
    robust: Robust

    def points_at(self, rows: Indices) -> Floats:
        """(m, 3)."""
        assert self.source.array is not None
        return spatial(rows_of(self.source.array, rows))

    def at(self, frame: Floats, pose: Floats) -> Conditions:
        return Conditions(self.model, self.errors, frame, unit_of(frame), pose)


def robust_fit(clutter: Clutter) -> CloudFit[Any]:
    """The M-estimate from the best candidate of RANSAC.

    If that is degenerate, such as a cylinder on a flat floor, its points are removed and the search
    is repeated, at most twice. If all fail, the error is that of the first.
    """
    model, source = clutter.model, clutter.source
    if source.array is None:
        raise InputError("a robust fit needs the points as an array, which may be memory-mapped")
    require_finite_points(source)
    rows = distinct_sample(clutter, np.arange(len(source.array)), SCALE_SAMPLE)
    if len(rows) <= minimal_sample(model.traits):
        starts_of(Problem(model, Cloud(source, clutter.errors), clutter.constraints))
        raise NotDeterminedError("a robust estimate needs redundancy, but there is none")

    failures: list[UnsolvedError] = []
    while len(failures) < _ATTEMPTS and len(rows) > minimal_sample(model.traits):
        size = SEARCH_SAMPLE
        frame, candidate = search(clutter, rows, size)
        if len(rows) > size and (trials := trials_on_more_points(model.traits, candidate, size)):
            size = SCALE_SAMPLE
            frame, candidate = search(clutter, rows, size, trials)
        if failures and not candidate.score:
            break
        try:
            adjusted = m_estimate(clutter, frame, consensus_of(clutter, rows, frame, candidate))
            return CloudFit(adjusted, _is_in_doubt(adjusted, candidate, min(len(rows), size)))
        except (NotDeterminedError, NotConvergedError) as error:
            failures.append(error)
        distances = clutter.at(frame, candidate.pose).charted(clutter.points_at(rows)).d
        rows = rows[np.abs(distances) > candidate.band.width]
    raise failures[0]


def _is_in_doubt(adjusted: Adjusted, candidate: Candidate, searched: int) -> bool:
    """Whether clutter might have given this fit, from a candidate among so many points."""
    points = points_of(adjusted)
    problem = points.problem
    if candidate.score:
        assert adjusted.robust is not None
        kept_share = float(np.mean(adjusted.robust.weights > 0))
        return is_doubtful(problem.model.traits, candidate, searched, kept_share)
    scatter = isotropic_scatter(problem, points.end.state)
    return bool(may_be_a_heap(problem.model, scatter, problem.cloud.spreads))


def distinct_sample(clutter: Clutter, rows: Indices, size: int) -> Indices:
    """Up to `size` of these rows, with no point twice, in the order of `spatial_order`."""
    rows = rows[stratified_sample(len(rows), size)]
    return rows[spatial_order(flat(clutter.points_at(rows)))]


def search(
    clutter: Clutter, rows: Indices, size: int, least_trials: int = 0, widest_band: float = np.inf
) -> tuple[Floats, Candidate]:
    """Run RANSAC on up to `size` rows of a distinct sample. The candidate's frame comes first."""
    chosen = evenly(rows, size)
    sample = sample_of(flat(clutter.points_at(chosen)), np.arange(len(chosen)))
    known = clutter.constraints.for_kernels(as_bounds=True)
    ransac = compile_ransac(clutter.model.kernels)
    traits = clutter.model.traits._replace(widest_band=min(widest_band, clutter.model.widest_band))
    return sample.frame, ransac(sample, traits, known, least_trials)


def consensus_of(clutter: Clutter, rows: Indices, frame: Floats, candidate: Candidate) -> Consensus:
    """That of a candidate, among the rows of a distinct sample. Exact points have no say in it."""
    model, errors = clutter.model, clutter.errors
    if errors.exact is not None:
        rows = rows[~errors.exact[rows]]
    observed = _facing(clutter, frame, candidate.pose).observed(clutter.points_at(rows), rows)
    known = clutter.constraints.for_kernels()
    consensus = compile_consensus(model.kernels)
    return consensus(observed, frame, model.traits, known, candidate.pose, candidate.band.width)


def _facing(clutter: Clutter, frame: Floats, pose: Floats) -> PointErrors:
    """The errors of the points, with their angles of incidence on this shape if need be."""
    if clutter.model.rows == 1 and clutter.errors.has_incidence:
        return clutter.errors.facing(clutter.at(frame, pose).normals)
    return clutter.errors


def m_estimate(clutter: Clutter, frame: Floats, consensus: Consensus) -> Adjusted:
    """The record of the M-estimate on all points, at the scale of the consensus."""
    model, source, errors, constraints, _ = clutter
    if not np.isfinite(consensus.pose).all():
        require_spread(model, Cloud(source, errors))
        raise constraints.unmet() if constraints else lost_in_clutter(model)
    if not consensus.is_settled:
        raise NotConvergedError(f"the robust scale of the {model.name} does not settle")
    release_bounds(constraints.rows)
    reweighted = _Reweighted(clutter, frame, consensus)
    end = reweighted.within_bounds(reweighted.descend_onto_rows(consensus.pose))
    reweighted.reweigh(end.state)
    estimator, totals, t, factors = (
        reweighted.estimator,
        reweighted.totals,
        reweighted.t,
        reweighted.factors,
    )
    if model.rows * totals[COUNT] <= len(model.free) and not constraints:
        raise NotDeterminedError(
            f"the robust weights leave only {totals[COUNT]:.0f} points; is the scale too small?"
        )

    # The result has the frame of the points that count, whose centroid some fields refer to.
    problem = Problem(model, Cloud(source, errors.rescaled(factors)), constraints)
    require_spread(model, problem.cloud)
    state = end.state.copy()
    state[:POSE] = reframed(state[:POSE], frame, problem.cloud.frame, model.size_powers)
    if not stands_out(model, isotropic_scatter(problem, state), problem.cloud.spreads):
        raise lost_in_clutter(model)
    problem, solved = solve(problem, [state], left_out=len(t) - int(totals[COUNT]))
    require_converged(reweighted, end)

    omega = reweighting.robust_omega(estimator, totals)
    if omega and solved.dof:
        pull, in_flanks = reweighted.flank_pull(problem.at(state))
        shift = solved.root @ (solved.root.T @ pull)
        root = np.column_stack([solved.root, shift * np.sqrt(solved.dof / omega)])
        if not constraints.with_priors:  # It would widen what they contribute too.
            root *= np.sqrt(reweighting.widening(in_flanks, totals, solved.dof, model.rows))
        solved = solved._replace(root=root)
    weights = np.where(factors < LEFT_OUT, 1 / factors, 0.0)
    outliers = np.flatnonzero(~reweighting.are_inliers(estimator, t))
    robust = RobustWeights(weights, outliers, estimator.scale, t / estimator.scale, outliers[:0])
    iterations = end.iterations + solved.end.iterations
    return adjusted_shape(problem, solved, reweighting.gain_of(totals))._replace(
        omega=omega, iterations=iterations, robust=robust
    )


class _Reweighted(Problem):
    """The problem with the robust cost. Each pass renews the weights of the points.

    Attributes
    ----------
    t, factors, totals : the standardised residuals at the last state, and what `reweigh` made of
    them
    """

    def __init__(self, clutter: Clutter, frame: Floats, consensus: Consensus) -> None:
        model, source, errors, constraints, robust = clutter
        assert source.count is not None
        self.t = np.empty(source.count)
        self.factors = np.empty(source.count)
        self.totals = np.empty(0)
        self._errors = _facing(clutter, frame, consensus.pose)
        super().__init__(
            model, Cloud(source, self._errors.rescaled(self.factors), frame), constraints
        )

        allowed = np.ones(source.count, bool)
        if not consensus.support.cells.all():
            allowed = np.concatenate(source.map(functools.partial(self._supported, consensus)))
        if errors.exact is not None:
            allowed |= errors.exact
        self.estimator = reweighting.loss_for(
            reweighting.loss_of(robust, model.rows), consensus.scale, allowed
        )

    def descend(self, start: Floats) -> Descent:
        state = np.pad(start, (0, self.parameters.stored - len(start)))
        unknowns = self.basis(state).shape[1]

        def sums(state: Floats) -> Floats:
            if not np.isfinite(state).all():
                return np.full(2, np.nan)
            self.reweigh(state)
            weighted = self.sums(state)
            reweighting.make_robust(self.estimator, self.totals, weighted, unknowns)
            return weighted

        objective = Objective(
            unknowns, self.dof(state), reweighting.TOLERANCE, sums, self.advance, None
        )
        return descend(objective, state)

    def reweigh(self, state: Floats) -> None:
        """Renew the attributes for this state."""
        conditions = self.at(state)._replace(errors=self._errors)

        def of_chunk(points: Floats, at: slice | None) -> Floats:
            t = self.t[at] = conditions.standardised_residuals(points, at)
            return reweighting.reweigh(self._estimator_at(at), t, self.factors[at])

        self.totals = self.cloud.source.sum(of_chunk)

    def flank_pull(self, conditions: Conditions) -> tuple[Floats, int]:
        """The b of `flank_factors` for the motions in these conditions, and its count of points."""
        factors = np.empty(len(self.t))
        flanks = conditions._replace(errors=self._errors.rescaled(factors))

        def of_chunk(points: Floats, at: slice | None) -> Floats:
            assert at is not None
            own = factors[at] = reweighting.flank_factors(
                self._estimator_at(at), self.totals, self.t[at]
            )
            chosen = np.flatnonzero(own < LEFT_OUT)
            return flanks.sums(rows_of(points, chosen), at.start + chosen)

        sums = self.cloud.source.sum(of_chunk)
        b = sums[packed_places(self.parameters.size + 1)[: len(self.model.free), -1]]
        return b, reweighting.count_in_flanks(factors)

    def _estimator_at(self, at: slice | None) -> Loss:
        return self.estimator._replace(allowed=self.estimator.allowed[at])

    def _supported(self, consensus: Consensus, points: Floats, at: slice | None) -> Flags:
        charted = new_charted(len(points))
        self.model.kernels.passes.charted(
            flat(points), self.cloud.frame, consensus.pose, charted.u, charted.v
        )
        return in_cells(*consensus.support, charted)
