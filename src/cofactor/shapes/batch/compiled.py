"""The small segments of a batch in compiled code, spread over the threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.threads import Workers, spans
from cofactor.engine.robust.weights import Robust
from cofactor.errors import InputError
from cofactor.linalg.sampling import stratified_sample
from cofactor.shapes.batch.incidence import compile_normals, have_settled
from cofactor.shapes.batch.result import DOUBTFUL, ON_A_BOUND, Rows
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import Progress, rows_of, spatial
from cofactor.shapes.kernels.traits import Observed
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.robust.reweighting import loss_of
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import (
    are_determined,
    lost_in_clutter,
    may_be_a_heap,
    stands_out,
)
from cofactor.shapes.solve.segments import Options, PointWeights, Segments, compile_segments

# A task of so many points outweighs its Python call, and leaves enough tasks to share out.
_POINTS_A_TASK = 1 << 15
_ROBUST_COST = 16  # about so many plain fits
# Whatever its size, a segment costs about as much as so many points. It only balances the tasks.
_POINTS_A_SEGMENT = 30
# The threads wait for one another at each report, so this trades their idle time against its delay.
_TASKS_A_REPORT = 32
# A single fit costs about a hundred compiled ones, so more than this share pays for a round.
_LEFT_MOVING = 0.01
_INCIDENCE_ROUNDS = 6  # Three are usual. Robust weights may go to and fro for ever.
_WATCHED = 1000  # points that are kept, to see whether the caller has reused the array


def can_be_compiled(
    model: ShapeModel[Any], errors: PointErrors, constraints: FieldConstraints
) -> bool:
    """Whether the kernel has all that these ask for. A single fit refuses a curve's incidence."""
    if errors.shared or (errors.has_incidence and model.rows > 1):
        return False
    return constraints.can_be_compiled


class CompiledFits:
    """The fits of the segments `points[order[starts[k] : starts[k + 1]]]`.

    `order` is None for all points as they are.
    """

    def __init__(
        self,
        model: ShapeModel[Any],
        points: NDArray[Any],
        errors: PointErrors,
        order: Indices | None,
        starts: Indices,
    ) -> None:
        self._model = model
        self._points = points
        self._errors = errors
        self._order = order
        self._starts = starts
        self._watched = self._watched_points()
        self._found: Segments
        self._sound: Flags

    @np.errstate(all="ignore")
    def fit(
        self,
        rows: Rows,
        constraints: FieldConstraints,
        robust: Robust | None,
        progress: Progress | None,
    ) -> Flags:
        """Write the rows, and mark those that are final. Single fits name the others' faults."""
        model = self._model
        factors = np.ones(0 if robust is None else len(self._points))

        def fit_all() -> None:
            self._fit_all(constraints, robust, PointWeights(factors, rows.inliers), progress)

        fit_all()
        if self._errors.has_incidence:
            self._settle_incidence(fit_all)
        found = self._found
        rows.x, rows.cofactor, rows.omega, rows.dof = (
            found.x,
            found.cofactor,
            found.omega,
            found.dof,
        )
        if robust is not None:
            is_heap = ~found.significant & may_be_a_heap(model, found.scatter, found.spreads)
            rows.status[found.doubtful | is_heap] = DOUBTFUL
        rows.status[constraints.has_bound_among(found.held)] = ON_A_BOUND
        rows.pending.append(lambda: self._inspect(rows))

        self._sound = found.converged & are_determined(model, found, np.diff(self._starts))
        if robust is None:
            return self._sound
        self._errors = self._errors.rescaled(factors)
        thick = self._sound & ~stands_out(model, found.scatter, found.spreads)
        self._sound &= ~thick
        lost = thick & ~found.significant  # A single fit would search the others again.
        for row in np.flatnonzero(lost).tolist():
            rows.note_failure(row, lost_in_clutter(model))
            rows.inliers[self._at(row, row + 1)] = False
        return self._sound | lost

    def _fit_all(
        self,
        constraints: FieldConstraints,
        robust: Robust | None,
        of_all: PointWeights,
        progress: Progress | None,
    ) -> None:
        """Run the kernel with the present errors. A robust fit writes the weights `of_all`."""
        model = self._model
        found = self._found = Segments.unfitted(
            len(self._starts) - 1, model.traits, len(constraints.rows.form)
        )
        loss = None if robust is None else loss_of(robust, model.rows)
        kernel = compile_segments(model.kernels)

        def fit_task(
            observed: Observed, starts: Indices, at: slice | Indices, segments: slice
        ) -> None:
            options = Options(constraints.for_kernels(), constraints.for_kernels(as_bounds=True))
            count = 0 if robust is None else starts[-1]
            weights = PointWeights(np.ones(count), np.zeros(count, bool))
            kernel(observed, starts, model.traits, options, loss, weights, _part(found, segments))
            if robust is not None:
                of_all.factors[at], of_all.inliers[at] = weights

        self._run(fit_task, _POINTS_A_TASK // (1 if robust is None else _ROBUST_COST), progress)
        constraints.settle(
            found.x, found.cofactor, found.cofactor.swapaxes(1, 2), found.field_roots
        )
        if robust is not None and not constraints.with_priors:  # as in `m_estimate`
            found.cofactor[:] *= found.widenings[:, None, None]

    def _settle_incidence(self, fit_all: Callable[[], None]) -> None:
        """The rounds of `solve/incidence.py`. A segment that still moves is not converged."""
        normals = np.zeros((len(self._points), 3))
        facing = self._errors.facing(lambda points, at: normals[at])
        kernel = compile_normals(self._model.kernels)

        def normals_task(
            observed: Observed, starts: Indices, at: slice | Indices, segments: slice
        ) -> None:
            normals[at] = kernel(observed, starts, self._model.traits, _part(self._found, segments))

        for _ in range(_INCIDENCE_ROUNDS):
            self._run(normals_task, _POINTS_A_TASK, None)
            self._errors, before = facing, self._found.x
            fit_all()
            is_moving = self._found.converged & ~have_settled(self._found, before)
            if is_moving.mean() <= _LEFT_MOVING:
                break
        self._found.converged[is_moving] = False

    def _inspect(self, rows: Rows) -> None:
        """Write the qualities and the excess of the rows that were sound."""
        from cofactor.shapes.results.inspection import compile_inspection

        if not np.array_equal(self._watched_points(), self._watched, equal_nan=True):
            raise InputError(
                "the points were changed after the fit, which refers to them without a copy"
            )
        found = self._found._replace(converged=self._sound)
        excesses = np.zeros(found.roots.shape)
        kernel = compile_inspection(self._model.kernels)

        def inspect_task(
            observed: Observed, starts: Indices, at: slice | Indices, segments: slice
        ) -> None:
            written = rows.qualities[segments], excesses[segments]
            kernel(
                observed,
                starts,
                self._model.traits,
                rows.inliers[at],
                _part(found, segments),
                *written,
            )

        self._run(inspect_task, _POINTS_A_TASK, None)
        JF = found.field_roots[self._sound]
        rows.excess[self._sound] = JF @ excesses[self._sound] @ JF.swapaxes(1, 2)

    def _run(
        self, function: Callable[..., None], points_a_task: int, progress: Progress | None
    ) -> None:
        """Call the function for runs of segments, with their points and their starts in those."""
        cuts = _task_cuts(self._starts, points_a_task).tolist()

        def run(task: int) -> None:
            first, stop = cuts[task : task + 2]
            at = self._at(first, stop)
            observed = self._errors.observed(spatial(rows_of(self._points, at)), at)
            function(
                observed,
                self._starts[first : stop + 1] - self._starts[first],
                at,
                slice(first, stop),
            )

        with Workers() as workers:
            for first, stop in spans(len(cuts) - 1, _TASKS_A_REPORT if progress else len(cuts)):
                workers.map(run, range(first, stop))
                if progress:
                    progress(int(self._starts[cuts[stop]]), len(self._points))

    def _at(self, first: int, stop: int) -> slice | Indices:
        """The points of these segments."""
        places = slice(self._starts[first], self._starts[stop])
        return places if self._order is None else self._order[places]

    def _watched_points(self) -> Floats:
        return self._points[stratified_sample(len(self._points), _WATCHED)]


def _part(found: Segments, segments: slice) -> Segments:
    return Segments._make(array[segments] for array in found)


def _task_cuts(starts: Indices, points_a_task: int) -> Indices:
    """The first segment of each task, and then the number of segments."""
    count = len(starts) - 1
    work_before = starts + _POINTS_A_SEGMENT * np.arange(count + 1)
    firsts = np.searchsorted(work_before, np.arange(0, work_before[-1], points_a_task))
    return np.unique(np.append(firsts, count))
