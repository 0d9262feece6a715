"""A shape as a model for the engine's loop: compiled on a sample, threaded on the whole cloud."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.engine.loop import Cost, iterate, squares_cost, tolerance_for
from cofactor.engine.normal_step import normal_step
from cofactor.linalg.jit import kernel, routine
from cofactor.shapes.pose import POSE, moved

MAX_ITERATIONS = 500

_SEARCH_ITERATIONS = 40
_SEARCH_TOLERANCE = 1e-2
_ROUNDING = (4 * EPS) ** 2  # of a squared distance, in the frame's unit

Problem = tuple[Indices, int, float, Any]  # free motions, dof, tolerance, what `linearise` needs


class Descent(NamedTuple):
    """Where the loop ended. `sums` were taken at `last`, one negligible step before `pose`."""

    status: int
    iterations: int
    pose: Floats
    omega: float
    last: Floats
    sums: Floats


def descend(sums: Callable[[Floats], Floats], free: Indices, count: int, pose: Floats) -> Descent:
    """Run the loop in Python, on a function that gives the normal equations at a pose."""
    status, iterations, last, system, update = iterate(
        lambda _, at: sums(at),
        _step,
        _cost,
        _advance,
        (free, count - len(free), tolerance_for(count), None),
        pose,
        MAX_ITERATIONS,
    )
    gain = normal_step(system, len(free), 0.0)[1]
    if not gain <= 2 * system[-2] or status:
        return Descent(status, iterations, last, float(system[-2]), last, system)
    omega = max(float(system[-2]) - gain, 0.0)
    return Descent(status, iterations, moved(last, free, update), omega, last, system)


def compile_search(name: str, isotropic: Callable[..., Floats]) -> Callable[..., Floats]:
    """A kernel that runs the loop from some poses, in place, and returns their mean squares."""

    @routine
    def linearise(problem: Problem, pose: Floats) -> Floats:
        points, sigma, frame = problem[3]
        return isotropic(points, sigma, frame, pose)

    def search(
        points: Floats, sigma: Floats, frame: Floats, free: Indices, poses: Floats
    ) -> Floats:
        problem = free, len(points) // 3 - len(free), _SEARCH_TOLERANCE, (points, sigma, frame)
        squares = np.empty(len(poses))
        for k in range(len(poses)):
            _, _, pose, sums, _ = iterate(
                linearise, _step, _cost, _advance, problem, poses[k], _SEARCH_ITERATIONS
            )
            squares[k] = sums[-2] / sums[-1]
            for i in range(POSE):
                poses[k, i] = pose[i]
        return squares

    return kernel(search, variant=name)


@routine
def _step(problem: Problem, sums: Floats, damping: float) -> tuple[Floats, float, float]:
    return normal_step(sums, len(problem[0]), damping)


@routine
def _cost(problem: Problem, sums: Floats) -> Cost:
    return squares_cost(sums[-2], _ROUNDING * sums[-1], problem[1], problem[2])


@routine
def _advance(problem: Problem, pose: Floats, update: Floats) -> Floats:
    return moved(pose, problem[0], update)
