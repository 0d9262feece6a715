"""A shape for each label of a labelled cloud."""

from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cofactor.arrays import Flags, Indices
from cofactor.engine.robust.weights import as_robust
from cofactor.errors import CofactorError, InputError
from cofactor.shapes.batch.compiled import CompiledFits, can_be_compiled
from cofactor.shapes.batch.result import Batch, Rows
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.fitting import (
    FitOptions,
    constraints_of,
    errors_of,
    fit_source,
    require_known,
    warn_of_lone_prior,
)
from cofactor.shapes.results.cloud_fit import has_radius_bias
from cofactor.shapes.solve.stages import require_enough

# Points. The compiled fit tries its guesses on all points of a segment. A larger one gains more
# from a search on a sample than it loses to Python.
_COMPILED_UP_TO = 5_000


def fit_batch(
    shape: str,
    points: ArrayLike,
    labels: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    **options: Unpack[FitOptions],
) -> Batch:
    """Fit a shape, such as "cylinder", to the points of each label. One failure stops no other.

    The other arguments are those of `fit_cylinder`, over all the points. The fits run in
    compiled code on all threads.

    Examples
    --------
    >>> import cofactor as cf
    >>> square = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    >>> batch = cf.fit_batch("circle", np.r_[square, 3 * square, square[:2]], list("aaaabbbbcc"))
    >>> batch.shape.radius.round(9), batch.status.tolist()
    (array([ 1.,  3., nan]), ['ok', 'ok', 'bad input'])
    """
    require_known(options)
    progress = options.pop("progress", None)
    source = as_source(points)
    if source.array is None:
        raise InputError("a batch needs the points as an array, which may be memory-mapped")
    model = model_of(shape, source.dimension)
    groups = _grouped(labels, len(source.array))
    errors = errors_of(source, sigma, cov, options)
    constraints = constraints_of(model, options)
    robust = as_robust(options.get("robust"))
    warn_of_lone_prior(errors, constraints)

    rows = Rows(model, groups.labels, len(source.array))
    counts = np.diff(groups.starts)
    done = np.zeros(len(counts), bool)
    if can_be_compiled(model, errors, constraints):
        small = counts <= _COMPILED_UP_TO
        if errors.exact is not None:
            small &= ~groups.have_any(errors.exact)
        starts = np.append(0, np.cumsum(counts * small))
        fits = CompiledFits(model, source.array, errors, groups.rows_of_all(small), starts)
        done = fits.fit(rows, constraints, robust, progress)
    for segment in np.flatnonzero(~done).tolist():
        at = groups.rows(segment)
        try:
            own_source, own_errors = as_source(source.array[at]), errors.of_rows(at)
            own_constraints = constraints_of(model, options)  # A fit leaves its bounds in them.
            require_enough(model, own_source, own_constraints)
            fit = fit_source(model, own_source, own_errors, own_constraints, robust)
        except CofactorError as error:
            rows.note_failure(segment, error)
            rows.inliers[at] = False
        else:
            rows.note_fit(segment, fit)
            rows.note_inspection(segment, fit)
            rows.inliers[at] = fit.inliers
        if progress:
            progress(int(groups.starts[segment + 1]), len(source.array))
    return rows.as_batch(
        counts, constraints.held, errors.given, has_radius_bias(model, errors, constraints)
    )


class _Groups(NamedTuple):
    """The points of each label."""

    labels: NDArray[Any]  # (m,) sorted
    order: Indices | None  # the rows of the points, sorted by label; None if they are in order
    starts: Indices  # (m + 1,) where each label starts in that order, and then the end

    def rows(self, segment: int) -> slice | Indices:
        """Those of one segment among the caller's points."""
        span = slice(self.starts[segment], self.starts[segment + 1])
        return span if self.order is None else self.order[span]

    def have_any(self, marked: Flags) -> Flags:
        """Mark the segments with any of the marked points."""
        in_order = marked if self.order is None else marked[self.order]
        return np.logical_or.reduceat(in_order, self.starts[:-1])

    def rows_of_all(self, chosen: Flags) -> Indices | None:
        """Those of the chosen segments, one after another; None for all points as they are."""
        if chosen.all():
            return self.order
        places = np.flatnonzero(chosen.repeat(np.diff(self.starts)))
        return places if self.order is None else self.order[places]


def _grouped(labels: ArrayLike, count: int) -> _Groups:
    """Check the labels of so many points, and sort them unless they are in order."""
    given = np.asarray(labels)
    if given.shape != (count,) or not count:
        raise InputError(f"labels has shape {given.shape}, but there are {count} points")
    if given.dtype.kind in "fO":
        is_nan = given != given
        if is_nan.any():
            raise InputError(f"labels[{np.argmax(is_nan)}] is NaN")
    try:
        starts = _run_starts(given)
        of_runs = given[starts[:-1]]
        if (of_runs[1:] > of_runs[:-1]).all():
            return _Groups(of_runs, None, starts)
        order = given.argsort(kind="stable")
    except TypeError:
        raise InputError("labels must be all numbers or all text") from None
    in_order = given[order]
    starts = _run_starts(in_order)
    return _Groups(in_order[starts[:-1]], order, starts)


def _run_starts(labels: NDArray[Any]) -> Indices:
    """Where each run of equal labels starts, and then the end."""
    return np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(labels)]
