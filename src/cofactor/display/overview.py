"""What every result with tables declares to the reports."""

from typing import NamedTuple

from cofactor.display.tabular import Tables, Tabular


class Overview(NamedTuple):
    """A result's main figures by their labels, and its tables by name.

    `weighted` is false where unit weights stand in for errors of unknown size, so that a-priori
    standard deviations and the global test mean nothing.
    """

    figures: dict[str, object]
    tables: Tables
    weighted: bool


def overview_of(result: Tabular) -> Overview:
    """That of any result. Its tables are built only when they are called."""
    return Overview(result._figures(), result._tables(), getattr(result, "_weighted", True))
