"""Many small fits in compiled code, spread over the threads."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats, Indices, flat
from cofactor.compiled.threads import Workers, spans
from cofactor.shapes.data.sources import Progress
from cofactor.shapes.geometry.pose import POSE
from cofactor.shapes.kernels.factory import Segments
from cofactor.shapes.model import ShapeModel

_POINTS_A_TASK = 1 << 15
_TASKS_A_REPORT = 32


def fit_segments(
    model: ShapeModel[Any],
    points: Floats,
    sigma: Floats,
    starts: Indices,
    effort: tuple[int, int],
    progress: Progress | None = None,
) -> Segments:
    """Segment k is `points[starts[k]:starts[k + 1]]`. `effort` is the most guesses and steps."""
    count, u, size = len(starts) - 1, len(model.free), sum(model.fields.values())
    shapes = (12,), (3,), (POSE,), (4,), (u,), (size,), (size, size)
    out = Segments(*(np.zeros((count, *shape)) for shape in shapes))
    out.figures[:], given = np.nan, (flat(points), flat(sigma))
    work = starts + 30 * np.arange(count + 1)  # a segment costs as much as so many points
    cuts = np.unique(
        np.append(np.searchsorted(work, np.arange(0, work[-1], _POINTS_A_TASK)), count)
    )

    def run(k: int) -> None:
        a, b = cuts[k : k + 2]
        part = Segments(*(array[a:b] for array in out))
        model.kernels.segments(
            *given, starts[a : b + 1], model.free, (model.thin, model.clear, *effort), part
        )

    with Workers() as workers:
        for a, b in spans(len(cuts) - 1, _TASKS_A_REPORT if progress else len(cuts)):
            workers.map(run, range(a, b))
            if progress:
                progress(int(starts[cuts[b]]), int(starts[-1]))
    return out
