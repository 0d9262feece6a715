"""The exceptions and warnings of the package."""

import contextlib
import contextvars
import operator
import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self, SupportsIndex


class CofactorError(Exception):
    """The base of every error that the package raises."""


class InputError(CofactorError, ValueError):
    """The input is malformed. The message names the cause and the place.

    Attributes
    ----------
    observations : the indices of those that contradict the others, or that a network cannot use;
        else empty. Rows of constraints are counted after the observations.
    """

    observations: Any

    def __init__(self, *args: object, observations: Iterable[SupportsIndex] = ()) -> None:
        super().__init__(*args)
        self.observations = tuple(map(operator.index, observations))


class MissingExtraError(CofactorError, ImportError):
    """An optional package is not installed. The message gives the line that installs it."""


class UnsolvedError(CofactorError):
    """The input is well formed, but has no answer. The message is a finding and some advice."""

    unknowns: tuple[int, ...]
    observations: tuple[int, ...]
    last_iterate: Any
    history: tuple[Any, ...] = ()

    def __init__(
        self,
        finding: str = "",
        *,
        advice: str = "",
        unknowns: Iterable[SupportsIndex] = (),
        observations: Iterable[SupportsIndex] = (),
        last_iterate: Any = None,
    ) -> None:
        super().__init__(f"{finding}{advice}")
        self._finding = finding
        self.unknowns = tuple(map(operator.index, unknowns))
        self.observations = tuple(map(operator.index, observations))
        self.last_iterate = last_iterate

    def _reworded(self, finding: str, advice: str) -> Self:
        """The same error with the same data, in the words of an application."""
        return type(self)(
            finding,
            advice=advice,
            unknowns=self.unknowns,
            observations=self.observations,
            last_iterate=self.last_iterate,
        )


class NotDeterminedError(UnsolvedError):
    """The observations do not determine an unknown. The message names it.

    Attributes
    ----------
    unknowns : the indices into `x` of those at fault; empty if no single ones are to blame
    observations : the flat indices of those at fault, or empty
    last_iterate : the `x` at which an iteration stopped, or None
    """


class InconsistentError(InputError):
    """Exact observations or fixed constraints contradict one another. The message names them."""


class BlunderError(InconsistentError):
    """No solution keeps all observations within their tolerances.

    Attributes
    ----------
    observations : the indices of the fewest found whose removal restores a solution
    misses : by how much each interval then lies above what the others allow; negative if below
    """

    observations: Any
    misses: Any

    def __init__(self, message: str, observations: Any = (), misses: Any = ()) -> None:
        super().__init__(message)
        self.observations = observations
        self.misses = misses


class NotConvergedError(UnsolvedError):
    """An iteration ended without reaching a minimum.

    Attributes
    ----------
    unknowns : the indices into `x` of those that still moved most; empty if that is not known
    observations : the flat indices of those at fault, or empty
    last_iterate : the `x` at which it stopped, or None. It is no solution, but can be a start.
    history : the steps until then, as `Result.history` has them
    """


class CofactorWarning(UserWarning):
    """The base of every warning that the package gives."""


class AccuracyWarning(CofactorWarning):
    """Rounding, or an iteration that fell short, has cost a result many of its digits."""


class CurvatureWarning(CofactorWarning):
    """A network in the flat frame has observations that feel the curvature of the Earth."""


class ExclusionWarning(CofactorWarning):
    """Points or observations took no part in an adjustment. The result lists them."""


class PerformanceWarning(CofactorWarning):
    """The result is right, but another installation would give it much sooner."""


class RegistrationWarning(CofactorWarning):
    """The links between scans leave a direction open, or one of them is rejected."""


@contextlib.contextmanager
def prefixing(words: str) -> Iterator[None]:
    """Put these words before the message of an `InputError` of the block, which keeps its data."""
    try:
        yield
    except InputError as error:
        error.args = (f"{words} {error}",)
        raise


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "doubts", default=None
)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the messages of this thread's `warn` calls, in place of giving the warnings."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[CofactorWarning]) -> None:
    """Give a warning that points at the call into the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    stack = enumerate(traceback.walk_stack(sys._getframe()))
    last = max(depth for depth, (frame, _) in stack if frame.f_code.co_filename.startswith(package))
    warnings.warn(message, category, stacklevel=last + 2)
