"""What all rehearsals use. They run in a temporary folder of their own."""

import contextlib
import functools
import io
from typing import Any

from cofactor.cli.dispatch import main
from cofactor.errors import CofactorError

_METHODS = "summary", "outlier_test", "reliability", "columns"


def inspect(result: Any) -> None:
    """Ask for all that a result computes on demand, as far as it applies to this one."""
    for name in dir(type(result)):
        member = getattr(type(result), name)
        with contextlib.suppress(CofactorError):
            if isinstance(member, property | functools.cached_property) and name[0] != "_":
                getattr(result, name)
            elif name in _METHODS:
                member(result)


def command(line: str) -> None:
    """Run a command, with its report."""
    told = io.StringIO()
    with contextlib.redirect_stderr(told):
        status = main([*line.split(), "--report", "report.html"])
    if status:
        raise CofactorError(f"cofactor {line}: {told.getvalue()}")
