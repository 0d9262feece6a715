"""Parses the command, runs it, and turns its outcome into output and an exit status."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from cofactor.cli import adjust, compare, fit, info, transform
from cofactor.errors import CofactorError, CofactorWarning, InconsistentError, InputError
from cofactor.report.values import json_text
from cofactor.version import __version__

SOLVED, NOT_SOLVABLE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="cofactor",
        description="Least-squares adjustment for surveying and laser scanning.",
        epilog="Exit status: 0 solved, 1 not solvable, 2 bad input or usage.",
    )
    parser.add_argument("--version", action="version", version=f"cofactor {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in fit, adjust, transform, compare, info:
        command = module.add_to(commands)
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CofactorWarning)
            warnings.showwarning = _show_warning
            answer = options.run(options)
        text = json_text(answer) if options.json else answer
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except CofactorError as error:
        print(f"cofactor: {error}", file=sys.stderr)
        malformed = isinstance(error, InputError) and not isinstance(error, InconsistentError)
        return BAD_INPUT if malformed else NOT_SOLVABLE
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # The reader has what it wanted; keep Python's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return SOLVED


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"cofactor: warning: {message}", file=sys.stderr)
