"""`cofactor info`."""

import argparse

from cofactor.cli.outcome import Outcome
from cofactor.report.document import Document
from cofactor.report.installation import installation, installation_text


def add_to(parser: argparse.ArgumentParser) -> None:
    """It has no options of its own."""


def run(options: argparse.Namespace) -> Outcome:
    return Outcome(
        "", installation, lambda: Document({}, [], [], installation_text(installation()))
    )
