"""A shape for each label of a labelled cloud."""

import functools
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cofactor.engine.robust.weights import Robust, as_robust
from cofactor.errors import CofactorError, InputError
from cofactor.shapes.batch.compiled import CompiledFits, can_be_compiled
from cofactor.shapes.batch.groups import Groups, grouped
from cofactor.shapes.batch.on_workers import fit_on_workers
from cofactor.shapes.batch.result import Batch, Rows
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import DaskSource, Progress, Source, as_source
from cofactor.shapes.fitting import (
    FitOptions,
    constraints_of,
    errors_of,
    fit_source,
    require_known,
    warn_of_lone_prior,
)
from cofactor.shapes.model import ShapeModel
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
    compiled code on all threads. The points may be a Dask array, or a Dask DataFrame of just the
    coordinates, and are then fitted on the current scheduler's workers.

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
    if source.count is None:
        raise InputError(
            "a batch needs the points as an array, which may be memory-mapped or Dask's"
        )
    model = model_of(shape, source.dimension)
    groups = grouped(labels, source.count)
    errors = errors_of(_indexable(source), sigma, cov, options)
    constraints = constraints_of(model, options)
    robust = as_robust(options.get("robust"))
    warn_of_lone_prior(errors, constraints)

    of_fields = FitOptions(
        hold=options.get("hold"), prior=options.get("prior"), bounds=options.get("bounds")
    )
    fit = functools.partial(_fitted_rows, model, of_fields, robust)
    if isinstance(source, DaskSource):
        rows = Rows(model, groups.labels, source.count)
        fit_on_workers(fit, source.points, groups, errors, rows)
        if progress:
            progress(source.count, source.count)
    else:
        assert source.array is not None
        rows = fit(source.array, groups, errors, progress)
    has_bias = has_radius_bias(model, errors, constraints)
    return rows.as_batch(np.diff(groups.starts), constraints.held, errors.given, has_bias)


def _indexable(source: Source) -> Source:
    """The source; or for Dask's, an array of its shape, with which each point may have errors."""
    if source.array is not None:
        return source
    return as_source(np.broadcast_to(0.0, (source.count or 0, source.dimension)))


def _fitted_rows(
    model: ShapeModel[Any],
    options: FitOptions,
    robust: Robust | None,
    points: NDArray[Any],
    groups: Groups,
    errors: PointErrors,
    progress: Progress | None = None,
) -> Rows:
    """The compiled fits, and then a single fit of each segment that those have left."""
    constraints = constraints_of(model, options)
    rows = Rows(model, groups.labels, len(points))
    counts = np.diff(groups.starts)
    done = np.zeros(len(counts), bool)
    if can_be_compiled(model, errors, constraints):
        small = counts <= _COMPILED_UP_TO
        if errors.exact is not None:
            small &= ~groups.have_any(errors.exact)
        starts = np.append(0, np.cumsum(counts * small))
        fits = CompiledFits(model, points, errors, groups.rows_of_all(small), starts)
        done = fits.fit(rows, constraints, robust, progress)
    for segment in np.flatnonzero(~done).tolist():
        at = groups.rows(segment)
        try:
            own_source, own_errors = as_source(points[at]), errors.of_rows(at)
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
            progress(int(groups.starts[segment + 1]), len(points))
    return rows
