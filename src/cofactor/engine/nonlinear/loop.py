"""The iteration loop that every nonlinear estimator runs, in Python or compiled.

It takes Gauss-Newton steps while they do what the linearisation predicts, and damps them as
Levenberg (1944) and Marquardt (1963) do when they fall short. A model supplies four functions:

``linearise(model, x) -> system``
    All that a step needs to know at x.
``solve(model, system, damping) -> Update``
    The step for the normal equations N + damping · D, with a diagonal D of the model's choice.
``cost(model, system) -> Cost``
    Asked after `solve`, which may have changed how constraints are priced.
``advance(model, x, step) -> x``
    The retraction.

The *size* of a step is dxᵀ N dx, its squared length in a-priori standard deviations. So no test
here depends on a unit or on the magnitude of an unknown.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS
from cofactor.compiled.jit import routine

# The actual over the predicted reduction. These are the usual bounds of a trust region (Moré 1978).
POOR_RATIO = 0.25  # below it the linearisation is not to be trusted so far
GOOD_RATIO = 0.75  # above it a longer step may be tried

_FIRST_DAMPING = 1e-3  # shortens only the weak directions, where a step overshoots first
_LEAST_DAMPING = 1e-13  # less is lost in the rounding of N, so it is switched off
_MOST_DAMPING = 1e60  # no step is left by then, and much more would overflow
_POOR_RAISES_BY = 3.0
_GOOD_LOWERS_BY = 5.0  # not the inverse of the rise, so that the two cannot cycle
_REJECTED_RAISES_BY = 2.0  # this doubles with each further rejection (Nielsen 1999)

_NOISE_MARGIN = 10.0  # `Cost.noise` is an estimate, good to an order of magnitude
_STALLED_FROM = 0.9  # a step at the noise that keeps this share of the last one's size is noise

# The last step, in standard deviations. It is still applied, so the error left is far smaller.
_TIGHTEST_TOLERANCE = 1e-7  # small problems are cheap, and meet certified values to seven digits
_TOLERANCE_PER_DOF = 1e-9  # in large ones each step is a costly pass, and σ itself is tiny
_LOOSEST_TOLERANCE = 5e-4  # half of the 0.001 σ to which two answers count as equal


class Status(enum.IntEnum):
    """Why the loop ended."""

    CONVERGED = 0
    SINGULAR = 1  # there is no undamped step at the minimum
    EXHAUSTED = 2  # no more steps were allowed, or none helps


class Cost(NamedTuple):
    """What the loop minimises, with the limits of its accuracy."""

    value: float
    uncertainty: float  # how far `value` may be off
    noise: float  # a step of this size may be rounding alone
    negligible: float  # a step of this size ends the iteration


class Update(NamedTuple):
    """A step, and what the linearisation expects of it. The numbers are NaN if there is no step."""

    step: Any  # in whatever form `advance` takes
    predicted_reduction: float  # of the cost
    size: float
    next_size: float  # that of the step after it, if the model can foresee that; else infinite


class Outcome(NamedTuple):
    """Where the loop ended. On convergence, `step` from there is the last, and is still to take."""

    status: Status
    iterations: int
    x: Any
    system: Any
    step: Any


@routine
def tolerance_for(dof: int) -> float:
    """The length of a step that ends an iteration, in standard deviations."""
    return min(max(_TIGHTEST_TOLERANCE, _TOLERANCE_PER_DOF * dof), _LOOSEST_TOLERANCE)


@routine
def squares_cost(omega: float, floor: float, dof: int, tolerance: float) -> Cost:
    """The cost for a sum of squares Ω, which would be `floor` from rounding alone.

    With errors e in the residuals v, Ω is off by 2 vᵀe + eᵀe ≤ 2 √(Ω · floor) + floor, and by a
    few roundings of the sum itself. A step is negligible when it moves no function of the unknowns
    by more than `tolerance` times its a-posteriori standard deviation.
    """
    noise = 2.0 * np.sqrt(omega * floor) + floor + 8.0 * EPS * omega
    negligible = tolerance * tolerance * omega / max(dof, 1) + floor
    return Cost(omega, noise, noise, negligible)


@routine
def iterate(
    linearise: Callable[..., Any],
    solve: Callable[..., Update],
    cost: Callable[..., Cost],
    advance: Callable[..., Any],
    model: Any,
    x: Any,
    max_iterations: int,
    until_accepted: bool,
) -> Outcome:
    """Iterate from x to a minimum, or with `until_accepted` only to the first step that helps.

    The iteration has converged when an undamped step is negligible, or has stalled at the level of
    rounding, or is foreseen to leave a negligible one. The model's last `solve` was then an
    undamped one, from the system that is returned.
    """
    system = linearise(model, x)
    damping = 0.0
    rejected_raises_by = _REJECTED_RAISES_BY
    previous_size = np.inf
    iteration = 0
    while True:
        iteration += 1
        update = solve(model, system, damping)
        here = cost(model, system)
        if damping == 0.0 and update.next_size <= here.negligible:
            return Outcome(Status.CONVERGED, iteration, x, system, update.step)

        noise = _NOISE_MARGIN * here.noise
        if update.size <= noise + here.negligible:
            # Damping can make any step short, so the verdict rests on an undamped one.
            size = solve(model, system, 0.0).size if damping > 0.0 else update.size
            stalled = _STALLED_FROM * previous_size <= size <= noise
            if size <= here.negligible or stalled:
                return Outcome(Status.CONVERGED, iteration, x, system, update.step)
            if np.isnan(size):
                return Outcome(Status.SINGULAR, iteration, x, system, update.step)
            previous_size = size
            here = cost(model, system)
        if iteration >= max_iterations or damping > _MOST_DAMPING:
            return Outcome(Status.EXHAUSTED, iteration, x, system, update.step)

        actual_reduction = -np.inf
        if not np.isnan(update.predicted_reduction):
            trial = advance(model, x, update.step)
            trial_system = linearise(model, trial)
            actual_reduction = here.value - cost(model, trial_system).value
            if actual_reduction >= -here.uncertainty:
                x = trial
                system = trial_system

        if not actual_reduction >= -here.uncertainty:  # rejected, also for a cost of NaN
            damping = damping * rejected_raises_by if damping > 0.0 else _FIRST_DAMPING
            rejected_raises_by *= 2.0
            continue
        if until_accepted:
            return Outcome(Status.EXHAUSTED, iteration, x, system, update.step)
        rejected_raises_by = _REJECTED_RAISES_BY
        if actual_reduction + here.uncertainty < POOR_RATIO * update.predicted_reduction:
            damping = _POOR_RAISES_BY * damping if damping > 0.0 else _FIRST_DAMPING
        elif actual_reduction > GOOD_RATIO * update.predicted_reduction:
            damping = damping / _GOOD_LOWERS_BY if damping > _LEAST_DAMPING else 0.0
