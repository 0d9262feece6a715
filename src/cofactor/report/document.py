"""What a report says, before it is set as text or as a page."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.quality.rounding import table

Cells = dict[str, list[str]]


class Table(NamedTuple):
    """`cells` are by heading, and the first `left` columns are words."""

    title: str
    cells: Cells
    left: int = 1

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.cells.values(), strict=True))


class Finding(NamedTuple):
    """A sentence of the verdict. `good` is None for one that neither passes nor fails."""

    text: str
    good: bool | None = None


class Document(NamedTuple):
    """The verdict comes first, and the tables last."""

    figures: dict[str, Any]
    verdict: Sequence[Finding]
    tables: Sequence[Table]
    description: str = ""

    def text(self) -> str:
        blocks = [
            self.description,
            table([(name, str(value)) for name, value in self.figures.items()]),
            "\n".join(finding.text for finding in self.verdict),
        ]
        for part in self.tables:
            if rows := part.rows:
                blocks.append(f"{part.title}\n{table([tuple(part.cells), *rows], part.left)}")
        return "\n\n".join(filter(None, blocks))


def cells_of(write: Callable[..., str], *columns: Iterable[Any]) -> list[str]:
    return list(map(write, *(np.asarray(column).tolist() for column in columns)))


def left_out(excluded: Sequence[Any]) -> Table:
    causes, reasons = [item.cause for item in excluded], [item.reason for item in excluded]
    return Table("Left out", {"cause": causes, "reason": reasons}, 2)


def counted(count: int, noun: str) -> str:
    """Such as "No point is" and "2 points are"."""
    return f"{count or 'No'} {noun} is" if count < 2 else f"{count} {noun}s are"
