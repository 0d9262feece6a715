"""Many small fits in compiled code, spread over the threads."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats, Indices, flat
from cofactor.compiled.threads import Workers, spans
from cofactor.shapes.data.sources import Progress
from cofactor.shapes.kernels.factory import Effort, Segments
from cofactor.shapes.model import ShapeModel

# A task of so many points outweighs its Python call, and leaves enough tasks to share out.
_POINTS_A_TASK = 1 << 15
# Whatever its size, a segment costs about as much as so many points. It only balances the tasks.
_POINTS_A_SEGMENT = 30
# The threads wait for one another at each report, so this trades their idle time against its delay.
_TASKS_A_REPORT = 32


def fit_segments(
    model: ShapeModel[Any],
    points: Floats,
    sigma: Floats,
    starts: Indices,
    effort: Effort,
    progress: Progress | None = None,
) -> Segments:
    """Fit the shape to each segment `points[starts[k]:starts[k + 1]]` of points (n, 3).

    `sigma` has a standard deviation for each point, or is empty for equal weights.
    """
    found = Segments.unfitted(len(starts) - 1, len(model.free), sum(model.fields.values()))
    points = flat(points)
    sigma = flat(sigma)
    cuts = _task_cuts(starts)

    def run(task: int) -> None:
        first, stop = cuts[task : task + 2]
        own_starts = starts[first : stop + 1]
        rows = Segments._make(array[first:stop] for array in found)
        model.kernels.segments(
            points,
            sigma,
            own_starts,
            model.free,
            model.last_spread_axis,
            model.accept_start_below,
            effort,
            rows,
        )

    with Workers() as workers:
        for first, stop in spans(len(cuts) - 1, _TASKS_A_REPORT if progress else len(cuts)):
            workers.map(run, range(first, stop))
            if progress:
                progress(int(starts[cuts[stop]]), int(starts[-1]))
    return found


def _task_cuts(starts: Indices) -> Indices:
    """The first segment of each task, and then the number of segments."""
    count = len(starts) - 1
    work_before = starts + _POINTS_A_SEGMENT * np.arange(count + 1)
    firsts = np.searchsorted(work_before, np.arange(0, work_before[-1], _POINTS_A_TASK))
    return np.unique(np.append(firsts, count))
