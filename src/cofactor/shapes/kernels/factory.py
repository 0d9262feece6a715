"""All the kernels of one shape, made from the few functions in its file.

`distance`, `second` and `project` are as in `passes`. The others are:

``guess(points, weights, most) -> poses``
    Up to `most` starts, the likeliest first, for points (m, 3) in the frame and about their mean.
``describe(frame, pose, x, J)``
    Write the fields in the caller's coordinates, and their derivatives by all nine motions.
``chart(x, y, z, sizes) -> (u, v)``
    As in `geometry/charts.py`.
``through(a, b, c, pose)``
    For a shape that three points determine: write its pose in closed form, which speeds up RANSAC.

Below, `points` are flat (3 n,), and `sigma` has a standard deviation for each or is empty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.jit import routine
from cofactor.linalg.dense.packed import WEIGHT_SUM
from cofactor.shapes.geometry.charts import Chart
from cofactor.shapes.geometry.pose import ORIGIN, POSE
from cofactor.shapes.kernels.frames import centred
from cofactor.shapes.kernels.passes import Distance, Passes, Project, compile_passes
from cofactor.shapes.solve.descent import Descent, compile_descent

# The points on which the guesses are tried. The value is empirical: it trades the cost of each
# guess against the chance that so few points prefer a wrong minimum.
SAMPLE = 160
CONSTRAINED_GUESSES = 6  # that are tried under constraints; empirical too

# A search only ranks the minima and starts a further descent, so it is cut short and left rough.
_SEARCH_ITERATIONS = 40
_SEARCH_TOLERANCE = 1e-2  # standard deviations
# Points for each unknown. With fewer, a wrong minimum can fit well, so all guesses are tried.
_CLEAR_FROM = 8


class Minima(NamedTuple):
    """Where the searches from k guesses ended."""

    poses: Floats  # (k, 15)
    mean_squares: Floats  # (k,) of the distances, in the frame's unit; infinite for a failure


class Kernels(NamedTuple):
    """The compiled functions of one shape. Each is described where it is made.

    `search` and `start` are routines. For a single fit Python runs them, which spares compiling the
    descent into two more kernels. Those of batches and robust fits are made from these on demand.
    """

    name: str
    rows: int
    passes: Passes
    through: Callable[..., None] | None
    guess: Callable[..., Floats]
    describe: Callable[..., None]
    descent: Callable[..., Descent]
    search: Callable[..., Floats]
    start: Callable[..., Minima]


def compile_shape(
    name: str,
    unknowns: int,
    distance: Distance,
    guess: Callable[..., Floats],
    describe: Callable[..., None],
    chart: Chart,
    project: Project | None = None,
    second: Distance | None = None,
    through: Callable[..., None] | None = None,
) -> Kernels:
    """The kernels of a shape with so many free motions. Each is compiled when first called."""
    passes = compile_passes(name, distance, second, project, chart, unknowns)
    rows = 1 if second is None else 2
    descent = compile_descent(name, passes.isotropic, rows)
    search = _compile_search(name, descent)
    start = _compile_start(name, guess, search)
    return Kernels(name, rows, passes, through, guess, describe, descent, search, start)


def _compile_search(name: str, descent: Callable[..., Descent]) -> Callable[..., Floats]:
    def search(
        points: Floats, sigma: Floats, frame: Floats, free: Indices, poses: Floats
    ) -> Floats:
        """Move each of the poses (k, 15) to its minimum, and return the mean squares there."""
        # Literals would have the descent compiled once more.
        tolerance = np.float64(_SEARCH_TOLERANCE)
        max_iterations = np.int64(_SEARCH_ITERATIONS)
        mean_squares = np.empty(len(poses))
        for k in range(len(poses)):
            end = descent(points, sigma, frame, free, poses[k], tolerance, max_iterations)
            mean_squares[k] = end.omega / end.sums[WEIGHT_SUM] if end.omega >= 0 else np.inf
            pose = end.state
            for i in range(POSE):
                poses[k, i] = pose[i]
                # A shape that has run off is so far away that its distances round to zero.
                mean_squares[k] += (EPS * pose[i]) ** 2
        return mean_squares

    return routine(search, variant=name)


def _compile_start(
    name: str, guess: Callable[..., Floats], search: Callable[..., Floats]
) -> Callable[..., Minima]:
    def start(
        points: Floats,
        sigma: Floats,
        frame: Floats,
        free: Indices,
        accept_start_below: float,
        most: int,
    ) -> Minima:
        """Search from the likeliest guess, and if that is not accepted, from the `most`."""
        about_mean, weights, mean = centred(points, sigma, frame)
        wanted = 1 if len(about_mean) >= _CLEAR_FROM * len(free) else most
        while True:
            poses = guess(about_mean, weights, wanted)
            for k in range(len(poses)):
                for i in range(3):
                    poses[k, ORIGIN + i] += mean[i]
            mean_squares = search(points, sigma, frame, free, poses)
            if wanted == most or mean_squares[0] <= accept_start_below:
                return Minima(poses, mean_squares)
            wanted = most

    return routine(start, variant=name)
