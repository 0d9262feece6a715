"""Errors and warnings that name a file, and a line in it."""

import os
from collections.abc import Sequence

from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.memory import require_room

# A damaged file can hold a cell or a line of any length. A message quotes so many characters.
QUOTED_CELL = 40
QUOTED_LINE = 60


class FileError(InputError):
    """An `InputError` that names its file already, so that no caller needs to add that."""


def file_error(path: str | os.PathLike[str], message: str, line: int | None = None) -> FileError:
    return FileError(_located(path, message, line))


def warn_at(path: str | os.PathLike[str], message: str, line: int) -> None:
    warn(_located(path, message, line), CofactorWarning)


def require_room_for(path: str | os.PathLike[str], shape: Sequence[int], purpose: str) -> None:
    """Like `require_room`, for doubles that come from this file."""
    try:
        require_room(shape, purpose)
    except InputError as error:
        raise file_error(path, str(error)) from None


def quoted(cell: str) -> str:
    """The beginning of a cell, in quotes."""
    return repr(cell[:QUOTED_CELL])


def _located(path: str | os.PathLike[str], message: str, line: int | None) -> str:
    return f"{path}: {message}" if line is None else f"{path}, line {line}: {message}"
