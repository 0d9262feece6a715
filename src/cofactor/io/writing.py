"""Output files, which appear whole or not at all."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from cofactor.drafts import drafts_of
from cofactor.errors import InputError
from cofactor.io.column_text import Spelling, rows_text

Content = bytes | Callable[[BinaryIO], None]

_FORMULA_STARTS = tuple("=+-@\t\r")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def write_files(contents: Mapping[Path, Content], inputs: Iterable[str | Path]) -> None:
    """Write all files as hidden drafts, and only then rename those. No input is replaced.

    A content is the file's bytes, or a function that writes them.
    """
    require_not_input(contents, inputs)
    with drafts_of(contents) as drafts:
        try:
            for path, draft in drafts.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("w+b") as file:
                    content = contents[path]
                    if callable(content):
                        content(file)
                    else:
                        file.write(content)
            for path, draft in drafts.items():
                draft.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def require_not_input(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """Refuse an output that is an input under any name, or that is not a plain file."""
    given = [path for path in inputs if os.path.exists(path)]
    for path in outputs:
        if path.is_dir() or not path.name:
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a plain file")
        if path.exists() and any(path.samefile(other) for other in given):
            raise InputError(f"{path} is an input, and is not written over")


def csv_bytes(columns: Mapping[str, Any]) -> bytes:
    """The columns as CSV, in UTF-8 with the byte-order mark that spreadsheets need.

    None, and a number that is not finite, is an empty cell.
    """
    header = ",".join(map(_csv_text, columns)) + "\r\n"
    around = ["", *[","] * (len(columns) - 1), "\r\n"]
    rows = rows_text(list(columns.values()), around, Spelling("", "False", "True", _csv_text))
    return "".join([header, *rows]).encode("utf-8-sig", "backslashreplace")


def _csv_text(text: str) -> str:
    """A text as a cell. One that a spreadsheet would run as a formula gets an apostrophe."""
    if text.startswith(_FORMULA_STARTS):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
