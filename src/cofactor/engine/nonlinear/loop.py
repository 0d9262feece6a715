"""The iteration loop that every nonlinear estimator runs, in Python or compiled.

It takes Gauss-Newton steps while they do what the linearisation predicts, and damps them as
Levenberg and Marquardt do when they fall short. A model supplies four functions:

``linearise(model, x) -> system``
    All that a step needs to know at x.
``step(model, system, damping) -> (update, gain, size)``
    The update; the fall in cost that it predicts; and its squared length in the metric of the
    normal equations, so in a-priori variances. The last two are NaN if there is no update.
``cost(model, system) -> Cost``
    Asked after `step`, which may have changed how constraints are priced.
``advance(model, x, update) -> x``

No test here depends on a unit or on the size of a parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS
from cofactor.compiled.jit import routine

CONVERGED, SINGULAR, EXHAUSTED = 0, 1, 2

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-13


class Cost(NamedTuple):
    value: float
    slack: float  # how far `value` may be off
    noise: float  # a step of this size may be rounding alone
    negligible: float  # a step of this size ends the iteration


@routine
def tolerance_for(dof: int) -> float:
    """The step that ends an iteration, in standard deviations, which shrink as the data grow.

    That last step is still applied, so the error that is left is far smaller.
    """
    return min(max(1e-7, 1e-9 * dof), 5e-4)


@routine
def squares_cost(omega: float, floor: float, dof: int, tolerance: float) -> Cost:
    """The cost for a sum of squares `omega`, which would be `floor` from rounding alone.

    A step is negligible when it moves no function of the unknowns by more than `tolerance` times
    its standard deviation.
    """
    noise = 2.0 * np.sqrt(omega * floor) + floor + 8.0 * EPS * omega
    return Cost(omega, noise, noise, tolerance * tolerance * omega / max(dof, 1) + floor)


@routine
def iterate(
    linearise: Callable[..., Any],
    step: Callable[..., tuple[Any, float, float]],
    cost: Callable[..., Cost],
    advance: Callable[..., Any],
    model: Any,
    x: Any,
    limit: int,
) -> tuple[int, int, Any, Any, Any]:
    """Return the status, the number of steps, the last x with its system, and the update left.

    On convergence, the model's last step was an undamped one from that system.
    """
    system = linearise(model, x)
    damping, growth, previous = 0.0, 2.0, np.inf
    iteration = 0
    while True:
        iteration += 1
        update, gain, size = step(model, system, damping)
        here = cost(model, system)
        if size <= 10.0 * here.noise + here.negligible:
            # Damping can make any step short, so the verdict rests on an undamped one.
            full = step(model, system, 0.0)[2] if damping > 0.0 else size
            stalled = 0.9 * previous <= full <= 10.0 * here.noise
            if full <= here.negligible or stalled:
                return CONVERGED, iteration, x, system, update
            if np.isnan(full):
                return SINGULAR, iteration, x, system, update
            previous = full
            here = cost(model, system)
        if iteration >= limit:
            return EXHAUSTED, iteration, x, system, update

        fall = -np.inf
        if not np.isnan(gain):
            trial = advance(model, x, update)
            trial_system = linearise(model, trial)
            fall = here.value - cost(model, trial_system).value
            if fall >= -here.slack:
                x, system = trial, trial_system
        if not fall >= -here.slack:
            damping = damping * growth if damping > 0.0 else _FIRST_DAMPING
            growth *= 2.0
            continue
        growth = 2.0
        if fall + here.slack < 0.25 * gain:
            damping = 3.0 * damping if damping > 0.0 else _FIRST_DAMPING
        elif fall > 0.75 * gain:
            damping = damping / 5.0 if damping > _LEAST_DAMPING else 0.0
