"""The command line."""

from cofactor.cli.dispatch import main

__all__ = ["main"]
