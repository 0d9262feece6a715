"""A *descent*: the engine's loop, run from one start on the packed normal equations of a shape.

It is compiled for isotropic points that are one chunk in memory, where Python's overhead would be
most of the time. For any others it runs in Python. Both share the step, the cost and the ending.
`linalg/dense/packed.py` has the layout of the sums.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Cost, Status, Update, iterate, squares_cost
from cofactor.linalg.dense.packed import OMEGA, WEIGHT_SUM, normal_step
from cofactor.shapes.geometry.pose import retract

MAX_ITERATIONS = 500  # Points far from the shape converge linearly, and may need hundreds.

# Of a squared distance in the frame's unit, in which a distance collects a few roundings.
_ROUNDING = (4 * EPS) ** 2
# No step can reduce Ω by more than Ω. One that claims this many times as much is rounding error.
_MOST_REDUCTION = 2.0
# Relative. Two values of Ω that agree to nine digits belong to one minimum.
_SAME_OMEGA_UP_TO = 1e-9


class Descent(NamedTuple):
    """Where the loop ended."""

    status: int  # a `Status`; as a member of that, it would cost each call of a kernel microseconds
    iterations: int
    state: Floats  # the pose, and any further unknowns (see `unknowns`)
    omega: float  # Ω at `state`
    linearised_at: Floats  # the state before the last, small step
    sums: Floats  # the packed normal equations there


class Objective(NamedTuple):
    """What a descent in Python minimises.

    Attributes
    ----------
    unknowns : the length of a step
    tolerance : the length of a negligible step, in standard deviations
    sums : gives the packed normal equations at a state
    advance : gives a state after a step, or NaN if there is none
    forecast : takes a state, its sums and its step, and gives `Update.next_size`; or is None
    """

    unknowns: int
    dof: int
    tolerance: float
    sums: Callable[[Floats], Floats]
    advance: Callable[[Floats, Floats], Floats]
    forecast: Callable[[Floats, Floats, Floats], float] | None


class _CompiledObjective(NamedTuple):
    """The same for a compiled descent, with the arguments of its pass in place of functions."""

    unknowns: int
    dof: int
    tolerance: float
    points: Floats
    sigma: Floats
    frame: Floats
    free: Indices


def best_of(ends: Iterable[Descent]) -> Descent:
    """The end with the least sum of squares; of two that are equal, one that has converged."""

    def rank(end: Descent) -> float:
        return end.omega * (1 + _SAME_OMEGA_UP_TO * end.status) if end.omega >= 0 else np.inf

    return min(ends, key=rank)


@routine
def cost_of(objective: Objective | _CompiledObjective, sums: Floats) -> Cost:
    """The Ω of some sums, with its rounding error and the size of a negligible step."""
    floor = _ROUNDING * sums[WEIGHT_SUM]
    return squares_cost(sums[OMEGA], floor, objective.dof, objective.tolerance)


@routine
def omega_after_last_step(status: int, sums: Floats, unknowns: int) -> tuple[float, bool]:
    """Ω at the end, and whether the loop's last step is to be taken. That takes off bᵀ N⁻¹ b."""
    reduction = normal_step(sums, unknowns, 0.0).predicted_reduction
    if status == Status.CONVERGED.value and reduction <= _MOST_REDUCTION * sums[OMEGA]:
        return max(sums[OMEGA] - reduction, 0.0), True
    return sums[OMEGA], False


# The descent in Python.


class _System(NamedTuple):
    state: Floats
    sums: Floats


def descend(objective: Objective, start: Floats) -> Descent:
    """Run the loop in Python."""
    status, iterations, last, system, step = iterate(
        _linearise, _solve, _cost, _advance, objective, start, MAX_ITERATIONS, False
    )
    omega, take_step = omega_after_last_step(status, system.sums, objective.unknowns)
    state = objective.advance(last, step) if take_step else last
    if not np.isfinite(state).all():
        state = last  # The held fields could not be met after the step, which was negligible.
    return Descent(status, iterations, state, omega, last, system.sums)


def _linearise(objective: Objective, state: Floats) -> _System:
    return _System(state, objective.sums(state))


def _solve(objective: Objective, system: _System, damping: float) -> Update:
    """The step; with a forecast of the next one, if only that could end the loop here."""
    step, reduction, size = normal_step(system.sums, objective.unknowns, damping)
    next_size = np.inf
    if objective.forecast and damping == 0 and size > _cost(objective, system).negligible:
        next_size = objective.forecast(system.state, system.sums, step)
    return Update(step, reduction, size, next_size)


def _cost(objective: Objective, system: _System) -> Cost:
    return cost_of(objective, system.sums)


def _advance(objective: Objective, state: Floats, step: Floats) -> Floats:
    return objective.advance(state, step)


# The compiled descent.


def compile_descent(
    name: str, isotropic: Callable[..., Floats], rows: int
) -> Callable[..., Descent]:
    """Make the descent of a shape from its `isotropic` pass, with `rows` conditions a point."""

    @functools.partial(routine, variant=name)
    def linearise(objective: _CompiledObjective, pose: Floats) -> Floats:
        """The packed normal equations at a pose."""
        return isotropic(objective.points, objective.sigma, objective.frame, pose)

    def descent(
        points: Floats,
        sigma: Floats,
        frame: Floats,
        free: Indices,
        pose: Floats,
        tolerance: float,
        max_iterations: int,
    ) -> Descent:
        """Run the loop from `pose` on flat points (3 n,), with `sigma` as the pass takes it."""
        dof = rows * (len(points) // 3) - len(free)
        objective = _CompiledObjective(len(free), dof, tolerance, points, sigma, frame, free)
        until_accepted = bool(0)  # A literal False would have the loop compiled once more.
        status, iterations, last, sums, step = iterate(
            linearise,
            compiled_solve,
            cost_of,
            _compiled_advance,
            objective,
            pose,
            max_iterations,
            until_accepted,
        )
        omega, take_step = omega_after_last_step(status.value, sums, len(free))
        state = retract(last, free, step) if take_step else last
        return Descent(status.value, iterations, state, omega, last, sums)

    return kernel(descent, variant=name)


@routine
def compiled_solve(objective: _CompiledObjective, sums: Floats, damping: float) -> Update:
    """The step. A pass over so few points costs too little to be worth a forecast."""
    step, reduction, size = normal_step(sums, objective.unknowns, damping)
    return Update(step, reduction, size, np.inf)


@routine
def _compiled_advance(objective: _CompiledObjective, pose: Floats, step: Floats) -> Floats:
    """The pose after a step."""
    return retract(pose, objective.free, step)
