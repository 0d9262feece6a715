"""A shape as a model for the engine's loop: compiled on points at hand, in Python on any others."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from cofactor.arrays import EPS, Floats, Indices
from cofactor.engine.loop import Cost, iterate, squares_cost
from cofactor.engine.normal_step import normal_step
from cofactor.linalg.jit import kernel, routine
from cofactor.shapes.pose import moved

MAX_ITERATIONS = 500

_ROUNDING = (4 * EPS) ** 2  # of a squared distance, in the frame's unit

_Problem = tuple[int, int, float, Any]  # unknowns, dof, tolerance, what else the model needs


class Descent(NamedTuple):
    """Where the loop ended. `sums` were taken at `last`, one negligible step before `pose`."""

    status: int
    iterations: int
    pose: Floats
    omega: float
    last: Floats
    sums: Floats


def descend(
    sums: Callable[[Floats], Floats],
    advance: Callable[[Floats, Floats], Floats],
    sizes: tuple[int, int, float],
    pose: Floats,
) -> Descent:
    """Run the loop in Python. `sizes` are the number of unknowns, the dof and the tolerance."""
    model = (lambda _, at: sums(at)), _step, _cost, (lambda _, at, update: advance(at, update))
    status, iterations, last, system, update = iterate(*model, (*sizes, None), pose, MAX_ITERATIONS)
    omega, sound = _omega(status, system, sizes[0])
    return Descent(
        status, iterations, advance(last, update) if sound else last, omega, last, system
    )


def compile_descent(name: str, isotropic: Callable[..., Floats], rows: int) -> Callable[..., Any]:
    """A kernel that does the same with one pass, and returns the fields of a `Descent`."""

    @functools.partial(routine, variant=name)
    def linearise(problem: _Problem, pose: Floats) -> Floats:
        points, sigma, frame, _ = problem[3]
        return isotropic(points, sigma, frame, pose)

    def descent(
        points: Floats,
        sigma: Floats,
        frame: Floats,
        free: Indices,
        pose: Floats,
        tolerance: float,
        limit: int,
    ) -> tuple[int, int, Floats, float, Floats, Floats]:
        dof = rows * (len(points) // 3) - len(free)
        problem = len(free), dof, tolerance, (points, sigma, frame, free)
        status, iterations, last, sums, update = iterate(
            linearise, _step, _cost, _advance, problem, pose, limit
        )
        omega, sound = _omega(status, sums, len(free))
        return status, iterations, moved(last, free, update) if sound else last, omega, last, sums

    return kernel(descent, variant=name)


@routine
def _omega(status: int, sums: Floats, unknowns: int) -> tuple[float, bool]:
    """The sum of squares after the last step, and whether to take that."""
    gain = normal_step(sums, unknowns, 0.0)[1]
    if status or not gain <= 2 * sums[-2]:
        return sums[-2], False
    return max(sums[-2] - gain, 0.0), True


@routine
def _step(problem: _Problem, sums: Floats, damping: float) -> tuple[Floats, float, float]:
    return normal_step(sums, problem[0], damping)


@routine
def _cost(problem: _Problem, sums: Floats) -> Cost:
    return squares_cost(sums[-2], _ROUNDING * sums[-1], problem[1], problem[2])


@routine
def _advance(problem: _Problem, pose: Floats, update: Floats) -> Floats:
    return moved(pose, problem[3][3], update)
