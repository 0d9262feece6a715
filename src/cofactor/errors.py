"""The exceptions and warnings of the package."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any


class CofactorError(Exception):
    """The base of every error that the package raises."""


class InputError(CofactorError, ValueError):
    """The input is malformed. The message names the cause and the place."""


class MissingExtraError(CofactorError, ImportError):
    """An optional package is not installed. The message gives the line that installs it."""


class NotDeterminedError(CofactorError):
    """The observations do not determine an unknown. The message names it."""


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
        self.observations, self.misses = observations, misses


class NotConvergedError(CofactorError):
    """An iteration ended without reaching a minimum."""


class CofactorWarning(UserWarning):
    """The base of every warning that the package gives."""


class AccuracyWarning(CofactorWarning):
    """Rounding has cost a result many of its digits."""


class ExclusionWarning(CofactorWarning):
    """Points or observations took no part in an adjustment. The result lists them."""


class PerformanceWarning(CofactorWarning):
    """The result is right, but another installation would give it much sooner."""


@contextlib.contextmanager
def prefixing(words: str) -> Iterator[None]:
    """Put these words before the message of an `InputError` of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{words} {error}") from None


def warn(message: str, category: type[CofactorWarning]) -> None:
    """Give a warning that points at the call into the package."""
    package = os.path.dirname(__file__) + os.sep
    stack = enumerate(traceback.walk_stack(sys._getframe()))
    last = max(depth for depth, (frame, _) in stack if frame.f_code.co_filename.startswith(package))
    warnings.warn(message, category, stacklevel=last + 2)
