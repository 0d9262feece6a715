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
    """`document` takes the most rows that a long table needs, or None for all."""

    title: str
    facts: Callable[[], dict[str, Any]]
    document: Callable[[int | None], Document]
    inputs: Sequence[str] = ()
    files: Mapping[Path, Content] = MappingProxyType({})

    def deliver(self, options: argparse.Namespace) -> str:
        """Write the files, all or none, and return what is to be printed."""
        text = json_text(self.facts()) if options.json else self.document(None).text()
        files = dict(self.files)
        if report := getattr(options, "report", None):
            from cofactor.report.page import ROWS, page

            files[report] = page(self.document(ROWS), self.title)
        abrupt = signal.getsignal(signal.SIGINT) == signal.SIG_DFL  # see `program`
        if files and abrupt and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.default_int_handler)
        write_files(files, self.inputs)
        return text
