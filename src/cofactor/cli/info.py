"""`cofactor info`."""

import argparse
from typing import Any

from cofactor.report.installation import installation, installation_text


def add_to(commands: Any) -> argparse.ArgumentParser:
    purpose = "show the back ends, BLAS libraries and threads in use"
    return commands.add_parser("info", help=purpose, description=purpose)


def run(options: argparse.Namespace) -> dict[str, Any] | str:
    facts = installation()
    return facts if options.json else installation_text(facts)
