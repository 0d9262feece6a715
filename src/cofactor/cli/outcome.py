"""What a command has found, and how that goes out."""

import argparse
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from cofactor.io.writing import Content, write_files
from cofactor.report.document import Document
from cofactor.report.values import json_text


class Outcome(NamedTuple):
    """The results of a command. Each form of them is made only if it is asked for.

    Attributes
    ----------
    title : that of the HTML report
    facts : gives the object for --json
    document : gives the text or the report, with long tables cut to so many rows, or None for all
    inputs : the files that were read, and must not be written over
    files : further files to write
    """

    title: str
    facts: Callable[[], dict[str, Any]]
    document: Callable[[int | None], Document]
    inputs: Sequence[str] = ()
    files: Mapping[Path, Content] = MappingProxyType({})

    def deliver(self, options: argparse.Namespace) -> str:
        """Write the files, all or none, and return what is to be printed."""
        text = json_text(self.facts()) if options.json else self.document(None).text()
        files = dict(self.files)
        report = getattr(options, "report", None)
        if report:
            from cofactor.report.page import ROWS, page

            files[report] = page(self.document(ROWS), self.title)
        if files:
            _catch_interrupts()
        write_files(files, self.inputs)
        return text


def _catch_interrupts() -> None:
    """Where `program` has let Ctrl-C end the process, make it an exception that removes drafts."""
    ends_process = signal.getsignal(signal.SIGINT) == signal.SIG_DFL
    if ends_process and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
