"""What a command has found, and how that goes out."""

import argparse
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from cofactor.io.writing import Content, write_files
from cofactor.report.document import Document
from cofactor.report.origin import Origin
from cofactor.report.terminal import terminal_text
from cofactor.report.values import json_text


class Outcome(NamedTuple):
    """The results of a command. Each form of them is made only if it is asked for.

    Attributes
    ----------
    title : that of the text and the page
    facts : gives the object for --json
    document : gives what the text and the page say
    inputs : the files that were read, and must not be written over
    files : further files to write
    """

    title: str
    facts: Callable[[], dict[str, Any]]
    document: Callable[[], Document]
    inputs: Sequence[str] = ()
    files: Mapping[Path, Content] = MappingProxyType({})

    def deliver(self, options: argparse.Namespace, command: str, warned: Sequence[str]) -> str:
        """Write the files, all or none, and return what is to be printed.

        A page records the `command`, and what that has `warned` of.
        """
        origin = Origin(self.title, self.inputs, command, tuple(warned))
        document = functools.cache(self.document)
        if options.json:
            text = json_text(self.facts())
        else:
            text = terminal_text(document(), origin, options.tables)
        files = dict(self.files)
        if options.report:
            from cofactor.report.page import page

            files[options.report] = page(document(), origin, options.tables)
        write_files(files, self.inputs)
        return text
