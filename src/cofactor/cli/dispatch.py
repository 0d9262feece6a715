"""Parses the command, runs it, and turns its outcome into output and an exit status."""

import argparse
import contextlib
import importlib
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cofactor.cli.progress import notice_of_compiling
from cofactor.errors import (
    CofactorError,
    CofactorWarning,
    ExclusionWarning,
    InconsistentError,
    InputError,
)
from cofactor.version import __version__

# Exit statuses.
SOLVED = 0
NOT_SOLVABLE = 1
BAD_INPUT = 2  # which argparse gives for bad usage too
INTERRUPTED = 130  # the shell's 128 + SIGINT

COMMANDS = {
    "fit": "fit a shape to the points of a file",
    "find": "find all planes, cylinders, spheres or circles among the points of a file",
    "register": "adjust the poses of several scans, from surfaces, targets and control points",
    "adjust": "adjust a geodetic network",
    "transform": "estimate a coordinate transformation from the points that two files share",
    "compare": "test two epochs of a network for deformation",
    "precompile": "compile the kernels now, so that no later run has to wait for that",
    "info": "show the back ends, BLAS and threads",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of the process, and return its exit status."""
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    except CofactorError as error:
        _tell(str(error))
        return _status_of(error)
    except MemoryError:
        _tell("there is not enough memory for this")
        return NOT_SOLVABLE
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # The reader has what it wanted; keep Python's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return SOLVED


def _status_of(error: CofactorError) -> int:
    """Input that contradicts itself is well formed, so it counts as not solvable."""
    if isinstance(error, InconsistentError):
        return NOT_SOLVABLE
    return BAD_INPUT if isinstance(error, InputError | ImportError) else NOT_SOLVABLE


def parser_for(wanted: Sequence[str]) -> argparse.ArgumentParser:
    """The parser, with the options of the `wanted` commands only, since loading one takes time."""
    parser = argparse.ArgumentParser(
        prog="cofactor",
        description="Least-squares adjustment for surveying and laser scanning.",
        epilog="Exit status: 0 solved, 1 not solvable, 2 bad input or usage.",
    )
    parser.add_argument("--version", action="version", version=f"cofactor {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        # An abbreviation that works today could become ambiguous in a later release.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command._negative_number_matcher = re.compile(r"-\.?\d")  # as in --station -1,2,3
        if name in wanted:
            module = importlib.import_module(f"cofactor.cli.{name}")
            module.add_to(command)
            command.set_defaults(run=module.run, threads=None, report=None, tables=False)
            _add_common(command, solves=name not in ("precompile", "info"))
    return parser


def _add_common(command: argparse.ArgumentParser, solves: bool) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object instead")
    if solves:
        command.add_argument("--report", type=Path, metavar="FILE.html", help="write a page too")
        command.add_argument("--tables", action="store_true", help="list long tables in full")
        command.add_argument("--encoding", help="the code page of input that is not Unicode")
        command.add_argument("--threads", type=int, metavar="N", help="default: all cores")


def _run(arguments: Sequence[str]) -> None:
    options = parser_for(arguments[:1]).parse_args(arguments)
    from cofactor.compiled.threads import thread_count, threads

    count = thread_count() if options.threads is None else options.threads
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        _tell(f"warning: {message}")
        # A report lists all that was left out, where this warning names only the first few.
        if not isinstance(message, ExclusionWarning):
            warned.append(str(message))

    with warnings.catch_warnings(), threads(count), notice_of_compiling():
        warnings.simplefilter("always", CofactorWarning)
        warnings.showwarning = show_warning
        # What a command opens here stays open while its outcome is computed for the output.
        with contextlib.ExitStack() as options.resources:
            outcome = options.run(options)
            text = outcome.deliver(options, shlex.join(["cofactor", *arguments]), warned)
    _print(text)


def _print(text: str) -> None:
    """Print the text, with escapes for the characters that the output's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    if not text.isascii():
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write the output: {error.strerror}") from None


def _tell(message: str) -> None:
    """Print an error or a warning, which may quote a file."""
    from cofactor.display.tables import printable_lines  # NumPy is not loaded for --help

    print(f"cofactor: {printable_lines(message)}", file=sys.stderr)
