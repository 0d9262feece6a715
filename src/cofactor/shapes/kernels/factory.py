"""All the kernels of one shape, made from the few functions in its file.

`distance`, `second` and `project` are as in `passes`. The others are:

``guess(points, weights, most) -> poses``
    Up to `most` starts, the likeliest first, for points (m, 3) in the frame and about their mean.
``describe(frame, pose, x, J)``
    Write the fields in the caller's coordinates, and their derivatives by all nine motions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.linalg.dense.packed import gram, inverse_root
from cofactor.shapes.geometry.pose import MOTION, ORIGIN, POSE
from cofactor.shapes.kernels.frames import centred, find_frame
from cofactor.shapes.kernels.passes import Distance, Passes, Project, compile_passes
from cofactor.shapes.solve.descent import compile_descent

SAMPLE = 160  # points, on which the starts are tried

_ITERATIONS, _TOLERANCE = 40, 1e-2  # of a search
_CLEAR_FROM = 8  # points for each unknown


class Segments(NamedTuple):
    """A row of results for each segment."""

    frames: Floats
    spreads: Floats
    poses: Floats
    figures: Floats  # status, iterations, omega, the sum of the weights
    variances: Floats  # the cofactor of each free motion
    x: Floats
    cofactor: Floats


class Kernels(NamedTuple):
    passes: Passes
    guess: Callable[..., Floats]
    describe: Callable[..., None]
    descent: Callable[..., Any]
    search: Callable[..., Floats]
    start: Callable[..., tuple[Floats, Floats]]
    segments: Callable[..., None]


def compile_shape(
    name: str,
    unknowns: int,
    distance: Distance,
    guess: Callable[..., Floats],
    describe: Callable[..., None],
    project: Project | None = None,
    second: Distance | None = None,
) -> Kernels:
    passes = compile_passes(name, distance, second, project, unknowns)
    descent = compile_descent(name, passes.isotropic, 1 if second is None else 2)

    # Python runs these two for a single fit, which spares compiling the descent twice more.
    def search_from(
        points: Floats, sigma: Floats, frame: Floats, free: Indices, poses: Floats
    ) -> Floats:
        """Descend from some poses, in place, and return their mean squares."""
        squares = np.empty(len(poses))
        for k in range(len(poses)):
            end = descent(
                points, sigma, frame, free, poses[k], np.float64(_TOLERANCE), np.int64(_ITERATIONS)
            )
            squares[k] = end[3] / end[5][-1] if end[3] >= 0 else np.inf
            for i in range(POSE):
                poses[k, i] = end[2][i]
        return squares

    search = routine(search_from, variant=name)

    def start_on(
        points: Floats, sigma: Floats, frame: Floats, free: Indices, clear: float, most: int
    ) -> tuple[Floats, Floats]:
        """Search from the likeliest guess; unless that is clearly right, from the `most` likely."""
        moved, weights, mean = centred(points, sigma, frame)
        wanted = 1 if len(moved) >= _CLEAR_FROM * len(free) else most
        while True:
            poses = guess(moved, weights, wanted)
            for k in range(len(poses)):
                for i in range(3):
                    poses[k, ORIGIN + i] += mean[i]
            squares = search(points, sigma, frame, free, poses)
            if wanted == most or squares[0] <= clear:
                return poses, squares
            wanted = most

    start = routine(start_on, variant=name)

    def segments(
        points: Floats,
        sigma: Floats,
        starts: Indices,
        free: Indices,
        effort: tuple[int, float, int, int],
        out: Segments,
    ) -> None:
        """Fit each run of points. `effort` is `thin`, `clear`, the most guesses and steps."""
        thin, clear, most, limit = effort
        for s in range(len(starts) - 1):
            a, b, frame = starts[s], starts[s + 1], out.frames[s]
            if b - a < 2:
                continue
            own, errors = points[3 * a : 3 * b], sigma[a:b] if len(sigma) else sigma
            find_frame(own, errors, frame, out.spreads[s])
            poses, squares = start(own, errors, frame, free, clear * out.spreads[s, thin], most)
            best = 0
            for k in range(len(poses)):
                best = k if squares[k] < squares[best] else best
            status, iterations, pose, omega, _, sums = descent(
                own, errors, frame, free, poses[best], tolerance_for(b - a), limit
            )
            for k, value in enumerate((1.0 * status, 1.0 * iterations, omega, sums[-1])):
                out.figures[s, k] = value
            for k in range(POSE):
                out.poses[s, k] = pose[k]
            J, root = np.zeros((out.x.shape[1], MOTION)), inverse_root(sums, len(free))
            describe(frame, pose, out.x[s], J)
            F, ones = np.zeros((len(J), len(free))), np.ones(len(free))
            for k in range(len(free)):
                for j in range(k, len(free)):
                    out.variances[s, k] += root[k, j] ** 2
                    for i in range(len(J)):
                        F[i, j] += J[i, free[k]] * root[k, j]
            for (i, j), value in np.ndenumerate(gram(F, ones)):
                out.cofactor[s, i, j] = value

    return Kernels(passes, guess, describe, descent, search, start, kernel(segments, variant=name))
