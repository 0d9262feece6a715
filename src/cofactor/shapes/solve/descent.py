"""A shape as a model for the engine's loop: compiled on points at hand, in Python on any others."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Cost, Status, Update, iterate, squares_cost
from cofactor.linalg.dense.packed import inverse_root, normal_step, unpack
from cofactor.shapes.geometry.pose import retract

MAX_ITERATIONS = 500

_LEFT = 1e-3  # standard deviations; the sample's own noise overstates what is left
_DRIFT = 2e-4  # the change of a variance over the last step
_ROUNDING = (4 * EPS) ** 2  # of a squared distance, in the frame's unit

_Problem = tuple[int, int, float, Any]  # unknowns, dof, tolerance, what else the model needs


class Descent(NamedTuple):
    """Where the loop ended. `sums` were taken at `last`, one small step before `pose`."""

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
    status, iterations, last, system, update = iterate(
        *model, (*sizes, None), pose, MAX_ITERATIONS, False
    )
    omega, sound = _omega(status, system, sizes[0])
    return Descent(
        status, iterations, advance(last, update) if sound else last, omega, last, system
    )


@np.errstate(all="ignore")
def one_step(
    sums: Floats,
    sample_sums: Callable[[list[Floats]], list[Floats]],
    advance: Callable[[Floats, Floats], Floats],
    sizes: tuple[int, int, float],
    pose: Floats,
) -> Descent | None:
    """The end after the step from these `sums`, if a sample shows that the next is negligible.

    That next step would mend only what is not linear in this one, of which a sample has its share.
    It spares a large cloud a whole pass, which with covariances is costly.
    """
    u, dof, _ = sizes
    update, (omega, sound) = normal_step(sums, u, 0.0)[0], _omega(Status.CONVERGED, sums, u)
    if not sound:
        return None
    ends = sample_sums([pose, new := advance(pose, update)])
    before, after = (unpack(s, u + 1) for s in ends)
    root, later = (inverse_root(s, u) for s in ends)
    left = root @ (root.T @ (after[:u, u] - before[:u, u] + before[:u, :u] @ update))
    drift = np.abs(np.square(later).sum(axis=1) / np.square(root).sum(axis=1) - 1).max()
    if left @ unpack(sums, u + 1)[:u, :u] @ left <= _LEFT**2 * omega / dof and drift <= _DRIFT:
        return Descent(Status.CONVERGED, 1, new, omega, pose, sums)
    return None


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
            linearise, _step, _cost, _advance, problem, pose, limit, np.bool_(False)
        )
        omega, sound = _omega(status.value, sums, len(free))
        return (
            status.value,
            iterations,
            retract(last, free, update) if sound else last,
            omega,
            last,
            sums,
        )

    return kernel(descent, variant=name)


@routine
def _omega(status: int, sums: Floats, unknowns: int) -> tuple[float, bool]:
    """The sum of squares after the last step, and whether to take that."""
    gain = normal_step(sums, unknowns, 0.0)[1]
    if status or not gain <= 2 * sums[-2]:
        return sums[-2], False
    return max(sums[-2] - gain, 0.0), True


@routine
def _step(problem: _Problem, sums: Floats, damping: float) -> Update:
    step, reduction, size = normal_step(sums, problem[0], damping)
    return Update(step, reduction, size, np.inf)


@routine
def _cost(problem: _Problem, sums: Floats) -> Cost:
    return squares_cost(sums[-2], _ROUNDING * sums[-1], problem[1], problem[2])


@routine
def _advance(problem: _Problem, pose: Floats, update: Floats) -> Floats:
    return retract(pose, problem[3][3], update)


def best_of(ends: Iterable[Descent]) -> Descent:
    """The least sum of squares; of two that are equal, one that has converged."""
    return min(ends, key=lambda e: e.omega * (1 + 1e-9 * e.status) if e.omega >= 0 else np.inf)
