"""All the kernels of one shape, made from the few functions in its file.

`distance`, `second` and `project` are as in `passes`. The others are:

``guess(points, weights, most) -> poses``
    Up to `most` starts, the likeliest first, for points (m, 3) in the frame and about their mean.
``describe(frame, pose, x, J)``
    Write the fields in the caller's coordinates, and their derivatives by all nine motions.

Below, `points` are flat (3 n,), and `sigma` has a standard deviation for each or is empty.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Status, tolerance_for
from cofactor.linalg.dense.packed import WEIGHT_SUM, gram, inverse_root
from cofactor.shapes.geometry.pose import CENTROID, MOTION, ORIGIN, POSE
from cofactor.shapes.kernels.frames import centred, find_frame
from cofactor.shapes.kernels.passes import Distance, Passes, Project, compile_passes
from cofactor.shapes.solve.descent import Descent, compile_descent

# The points on which the guesses are tried. The value is empirical: it trades the cost of each
# guess against the chance that so few points prefer a wrong minimum.
SAMPLE = 160

# A search only ranks the minima and starts a further descent, so it is cut short and left rough.
_SEARCH_ITERATIONS = 40
_SEARCH_TOLERANCE = 1e-2  # standard deviations
# Points for each unknown. With fewer, a wrong minimum can fit well, so all guesses are tried.
_CLEAR_FROM = 8


class Effort(NamedTuple):
    """The most that the fit of one segment may try."""

    max_starts: int
    iterations: int


class Minima(NamedTuple):
    """Where the searches from k guesses ended."""

    poses: Floats  # (k, 15)
    mean_squares: Floats  # (k,) of the distances, in the frame's unit; infinite for a failure


class Segments(NamedTuple):
    """The fits of m segments. Ω and the cofactors are for distances in each one's frame's unit."""

    frames: Floats  # (m, 12)
    spreads: Floats  # (m, 3)
    poses: Floats  # (m, 15)
    converged: Flags  # (m,)
    omega: Floats  # (m,)
    weight_sums: Floats  # (m,)
    motion_cofactors: Floats  # (m, unknowns) the diagonal of N⁻¹
    x: Floats  # (m, size) the fields
    cofactor: Floats  # (m, size, size) that of the fields

    @classmethod
    def unfitted(cls, count: int, unknowns: int, size: int) -> Self:
        """The arrays for the kernel to fill."""
        return cls(
            frames=np.zeros((count, CENTROID + 3)),
            spreads=np.zeros((count, 3)),
            poses=np.zeros((count, POSE)),
            converged=np.zeros(count, bool),
            omega=np.full(count, np.nan),
            weight_sums=np.full(count, np.nan),
            motion_cofactors=np.zeros((count, unknowns)),
            x=np.zeros((count, size)),
            cofactor=np.zeros((count, size, size)),
        )


class Kernels(NamedTuple):
    """The compiled functions of one shape. Each is described where it is made.

    `search` and `start` are routines. For a single fit Python runs them, which spares compiling the
    descent into two more kernels.
    """

    passes: Passes
    guess: Callable[..., Floats]
    describe: Callable[..., None]
    descent: Callable[..., Descent]
    search: Callable[..., Floats]
    start: Callable[..., Minima]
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
    """The kernels of a shape with so many free motions. Each is compiled when first called."""
    passes = compile_passes(name, distance, second, project, unknowns)
    descent = compile_descent(name, passes.isotropic, rows=1 if second is None else 2)
    search = _compile_search(name, descent)
    start = _compile_start(name, guess, search)
    segments = _compile_segments(name, start, descent, describe)
    return Kernels(passes, guess, describe, descent, search, start, segments)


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


def _compile_segments(
    name: str,
    start: Callable[..., Minima],
    descent: Callable[..., Descent],
    describe: Callable[..., None],
) -> Callable[..., None]:
    def segments(
        points: Floats,
        sigma: Floats,
        starts: Indices,
        free: Indices,
        last_spread_axis: int,
        accept_start_below: float,
        effort: Effort,
        out: Segments,
    ) -> None:
        """Fit the points from starts[s] to starts[s + 1], and write row s of `out`, for each s.

        `last_spread_axis` and `accept_start_below` are those of the `ShapeModel`. A segment of
        under two points is skipped.
        """
        for s in range(len(starts) - 1):
            first, stop = starts[s], starts[s + 1]
            if stop - first < 2:
                continue
            own_points = points[3 * first : 3 * stop]
            own_sigma = sigma[first:stop] if len(sigma) else sigma
            frame = out.frames[s]
            find_frame(own_points, own_sigma, frame, out.spreads[s])

            clear_up_to = accept_start_below * out.spreads[s, last_spread_axis]
            poses, squares = start(
                own_points, own_sigma, frame, free, clear_up_to, effort.max_starts
            )
            best = 0
            for k in range(len(poses)):
                if squares[k] < squares[best]:
                    best = k
            tolerance = tolerance_for(stop - first)
            status, _, pose, omega, _, sums = descent(
                own_points, own_sigma, frame, free, poses[best], tolerance, effort.iterations
            )

            out.converged[s] = status == Status.CONVERGED.value
            out.omega[s] = omega
            out.weight_sums[s] = sums[WEIGHT_SUM]
            written_pose = out.poses[s]
            for k in range(POSE):
                written_pose[k] = pose[k]
            J = np.zeros((out.x.shape[1], MOTION))
            describe(frame, pose, out.x[s], J)
            _write_cofactors(sums, J, free, out.motion_cofactors[s], out.cofactor[s])

    return kernel(segments, variant=name)


@routine
def _write_cofactors(
    sums: Floats, J: Floats, free: Indices, of_motions: Floats, of_fields: Floats
) -> None:
    """Add the diagonal of N⁻¹ to `of_motions`, and write the cofactor matrix `of_fields`.

    J (size, 9) is the Jacobian of the fields. With N⁻¹ = F Fᵀ for an upper triangle F, and J cut to
    the free motions, their cofactor is (J F) (J F)ᵀ.
    """
    keep_loops_plain()
    F = inverse_root(sums, len(free))
    JF = np.zeros((len(J), len(free)))
    for k in range(len(free)):
        for j in range(k, len(free)):
            of_motions[k] += F[k, j] ** 2
            for i in range(len(J)):
                JF[i, j] += J[i, free[k]] * F[k, j]
    cofactor = gram(JF, np.ones(len(free)))
    for i in range(len(J)):
        for j in range(len(J)):
            of_fields[i, j] = cofactor[i, j]
