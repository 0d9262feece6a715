"""A batch whose points are in a Dask array. A task fits a run of whole segments."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import require_unmasked
from cofactor.errors import InputError
from cofactor.shapes.batch.groups import Groups
from cofactor.shapes.batch.result import Rows
from cofactor.shapes.data.point_errors import PointErrors

Fitter: TypeAlias = Callable[[NDArray[Any], Groups, PointErrors], Rows]


def fit_on_workers(
    fit: Fitter, points: Any, groups: Groups, errors: PointErrors, rows: Rows
) -> None:
    """Write all `rows`. The points go from worker to worker, and only the rows come back."""
    import dask

    # A run has the segments that start within one stretch as long as the array's longest chunk.
    stretches = groups.starts[:-1] // max(points.chunks[0])
    bounds = np.append(np.flatnonzero(np.diff(stretches, prepend=-1)), len(stretches))
    points = points.map_blocks(_unmasked, meta=np.empty((0, 0), points.dtype))
    if groups.order is not None:
        points = points[groups.order]
    sizes = tuple(np.diff(groups.starts[bounds]).tolist())
    blocks = points.rechunk((sizes, -1)).to_delayed().ravel()

    places, tasks = [], []
    for block, (first, stop) in zip(blocks, itertools.pairwise(bounds.tolist()), strict=True):
        starts = groups.starts[first : stop + 1]
        span = slice(starts[0], starts[-1])
        at = span if groups.order is None else groups.order[span]
        try:
            own_errors = errors.of_rows(at)
        except InputError as error:  # All its points are exact, and so are each segment's.
            for segment in range(first, stop):
                rows.note_failure(segment, error)
            rows.inliers[at] = False
            continue
        own_groups = Groups(groups.labels[first:stop], None, starts - starts[0])
        places.append((slice(first, stop), at))
        tasks.append(dask.delayed(functools.partial(_fit_run, fit, own_groups, own_errors))(block))
    for (segments, at), part in zip(places, dask.compute(*tasks), strict=True):
        rows.note_rows(segments, at, part)


def _unmasked(block: NDArray[Any], block_info: Any = None) -> NDArray[Any]:
    """A chunk as a plain array. A masked entry is named while its row is still the caller's."""
    (first, _), _ = block_info[0]["array-location"]
    require_unmasked(block, "points", first)
    return np.asarray(block)


def _fit_run(fit: Fitter, groups: Groups, errors: PointErrors, points: NDArray[Any]) -> Rows:
    """The rows of a run, with what would otherwise wait for its first use, and need the points."""
    rows = fit(points, groups, errors)
    while rows.pending:
        rows.pending.pop()()
    return rows
