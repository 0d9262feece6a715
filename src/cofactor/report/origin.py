"""Where a report comes from: the day, the program, and the files."""

import datetime
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cofactor.version import __version__


class Origin(NamedTuple):
    """What a report is called, and what it was made from.

    Attributes
    ----------
    inputs : the files that were read
    command : as it was typed
    warnings : those that reading and computing gave
    """

    title: str
    inputs: Sequence[str] = ()
    command: str = ""
    warnings: Sequence[str] = ()

    def facts(self) -> list[tuple[str, str]]:
        """The date, the version and the input files, each after its label."""
        facts = [("date", _today().isoformat()), ("program", f"cofactor {__version__}")]
        return facts + [("input", _described(Path(name))) for name in dict.fromkeys(self.inputs)]


def _today() -> datetime.date:
    """Or the day of SOURCE_DATE_EPOCH, by which a report can be made again byte for byte."""
    try:
        seconds = int(os.environ.get("SOURCE_DATE_EPOCH", ""))
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC).date()
    except (ValueError, OverflowError, OSError):
        return datetime.date.today()


def _described(path: Path) -> str:
    """A file's name, with the size by which its versions can be told apart."""
    return f"{path.name} ({path.stat().st_size:,} bytes)" if path.is_file() else path.name
