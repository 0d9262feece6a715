"""What a caller sets and sees of an iteration: its limits, a callback, the history and the log."""

import copy
import logging
import math
import numbers
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError, NotConvergedError, UnsolvedError

MAX_ITERATIONS = 500  # the hardest of NIST's certified problems take a few hundred

_log = logging.getLogger(__name__)


class Iteration(NamedTuple):
    """One linear step of an iteration.

    Attributes
    ----------
    number : counted from 1, through all rounds of an estimate that changes its weights
    omega : the weighted sum of squares where the step starts
    step : its length in a-posteriori standard deviations, which `tolerance` is compared with
    damping : Levenberg and Marquardt's; 0 for a Gauss-Newton step. A step that did not help is
        followed by one from the same place, with more damping.
    """

    number: int
    omega: float
    step: float
    damping: float


Callback: TypeAlias = Callable[[Floats, Iteration], object]


class _Stopped(BaseException):
    """The callback's wish. Unlike an error, it passes every stage that would try something else."""


class Control:
    """The control of one call. As a context, it ends a stopped iteration with the package's error.

    Attributes
    ----------
    tolerance : None leaves it to `loop.tolerance_for`
    history : all steps so far
    """

    def __init__(
        self,
        max_iterations: int = MAX_ITERATIONS,
        tolerance: float | None = None,
        callback: Callback | None = None,
    ) -> None:
        require_iterations(max_iterations)
        is_number = isinstance(tolerance, numbers.Real)
        if not (tolerance is None or (is_number and 0 < tolerance < math.inf)):
            raise InputError(f"tolerance must be a positive number, but is {tolerance!r}")
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function, but is {callback!r}")
        self.max_iterations = max_iterations
        self.tolerance = None if tolerance is None else float(tolerance)
        self.callback = callback
        self.history: list[Iteration] = []
        self._shown: Callable[[Floats], Floats] = np.array

    def showing(self, shown: Callable[[Floats], Floats]) -> Self:
        """The same control for a model whose unknowns the caller knows as `shown(x)`."""
        other = copy.copy(self)
        other._shown = shown
        return other

    def record(self, omega: float, size: float, dof: int, damping: float) -> Iteration:
        """Add a step of this size to the history and the log."""
        variance = omega / max(dof, 1)
        step = math.sqrt(max(size, 0.0) / variance) if variance > 0 else 0.0
        iteration = Iteration(len(self.history) + 1, float(omega), step, float(damping))
        self.history.append(iteration)
        _log.debug("iteration %d: omega %.9g, step %.3g, damping %.3g", *iteration)
        return iteration

    def note(self, x: Floats, omega: float, size: float, dof: int, damping: float) -> None:
        """Record a step from x, and show it to the callback."""
        iteration = self.record(omega, size, dof, damping)
        if self.callback is None:
            return
        try:
            answer = self.callback(self._shown(x), iteration)
        except StopIteration:
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            raise _Stopped(self._shown(x))

    def watching(
        self, solve: Callable[[Any, Any, float], Any], note: Callable[[Any, float, float], None]
    ) -> Callable[[Any, Any, float], Any]:
        """The loop's `solve`, which calls `note(system, size, damping)` once in each iteration.

        The loop may check a damped step by an undamped one from the same system. That is not one.
        """
        damped_at = None

        def watched(model: Any, system: Any, damping: float) -> Any:
            nonlocal damped_at
            update = solve(model, system, damping)
            if damping > 0 or system is not damped_at:
                note(system, update.size, damping)
            damped_at = system if damping > 0 else None
            return update

        return watched

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        if isinstance(error, UnsolvedError):
            error.history = tuple(self.history)
        elif isinstance(error, _Stopped):
            stopped = NotConvergedError(
                f"the callback stopped iteration {len(self.history)}", last_iterate=error.args[0]
            )
            stopped.history = tuple(self.history)
            raise stopped from None


def require_iterations(max_iterations: int) -> None:
    """Check the argument `max_iterations`."""
    if not isinstance(max_iterations, numbers.Real | np.ndarray):
        raise InputError(f"max_iterations must be a number, but is {max_iterations!r}")
    if not max_iterations >= 1:
        raise InputError(f"max_iterations must be at least 1, but is {max_iterations}")
