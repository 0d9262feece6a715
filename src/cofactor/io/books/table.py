"""The rows under one header, column by column."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books.book import Book
from cofactor.io.books.cells import Grid
from cofactor.io.books.column import Column, Sigmas
from cofactor.io.books.settings import Settings
from cofactor.io.books.vocabulary import NO, YES, Heading
from cofactor.io.errors import quoted


@dataclass(frozen=True)
class Table:
    """All rows of a file that stand under like headers. There is at least one.

    Columns go by their usual names. One that the table lacks has only empty cells.

    Attributes
    ----------
    line : that of the first header
    rows, lines : the rows in the grid, and their lines
    begins : whether a row is the first below a header
    is_control : whether the caller has asked for these points to be held
    """

    headings: list[Heading]
    line: int
    grid: Grid
    rows: Indices
    lines: Indices
    begins: Flags
    book: Book
    settings: Settings
    is_control: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return any(heading.meaning == name for heading in self.headings)

    def __getitem__(self, name: str) -> Column:
        return next((column for _, column in self.columns(name)), None) or self._empty()

    def heading(self, name: str) -> Heading:
        return next(heading for heading in self.headings if heading.meaning == name)

    def columns(self, name: str) -> Iterator[tuple[Heading, Column]]:
        """Those with this meaning. There may be one for each face."""
        for k, heading in enumerate(self.headings):
            if heading.meaning == name:
                cells = self.grid.column(k, self.rows)
                yield heading, Column(cells, self.lines, heading.unit, self.book)

    def filled(self, *names: str) -> Flags:
        """Whether each row has any of these cells."""
        found = np.zeros(len(self), bool)
        for name in names:
            for _, column in self.columns(name):
                found |= column.filled
        return found

    def at(self, rows: Indices) -> "Table":
        """Some of the rows, in their order."""
        if len(rows) == len(self):
            return self
        chosen: dict[str, Any] = {n: getattr(self, n)[rows] for n in ("rows", "lines", "begins")}
        return dataclasses.replace(self, **chosen)

    def refuse(self, faulty: Flags, message: str) -> None:
        self.book.refuse(faulty, self.lines, message)

    def doubt(self, doubtful: Flags, message: str) -> None:
        self.book.doubt(doubtful, self.lines, message)

    def quantity(
        self, *names: str, default: float, read: Callable[[Column], Floats] = Column.lengths
    ) -> Floats:
        """For each row the first of these cells, or else the first of these settings."""
        values = np.broadcast_to(default, len(self))
        for column, places in reversed(list(self._sources(names))):
            found = read(column) if places is None else read(column)[places]
            values = np.where(np.isnan(found), values, found)
        return values

    def sigmas(self, *names: str, angular: bool) -> Sigmas:
        """For each row the first of these cells, or else the first of these settings."""
        none = np.broadcast_to(np.nan, len(self))
        chosen = Sigmas(none, none, none, np.zeros(len(self), bool))
        for column, places in self._sources(names):
            lacking = np.isnan(chosen.amounts)
            if not lacking.any():
                break
            if lacking.all():
                found = column.sigmas(angular)
                chosen = found if places is None else Sigmas._make(f[places] for f in found)
                continue
            # Cells that are not needed are not read: they may be in a unit of another type.
            needed = np.flatnonzero(lacking)
            used, at = np.unique(needed if places is None else places[needed], return_inverse=True)
            chosen = Sigmas._make(np.array(field) for field in chosen)
            for field, values in zip(chosen, column.at(used).sigmas(angular), strict=True):
                field[needed] = values[at]
        return chosen

    def answers(self, name: str, default: bool) -> Flags:
        """For each row the yes or no of this cell, or else of this setting."""

        def answer(cell: str) -> float:
            if cell and cell.lower() not in YES | NO:
                raise ValueError(f"{name} is {quoted(cell)}; write yes or no")
            return float(cell.lower() in YES) if cell else np.nan

        def read(column: Column) -> Floats:
            distinct, places = column.each(answer)
            return np.array(distinct)[places]

        return self.quantity(name, default=default, read=read) > 0

    def carried(self, starts: Flags) -> Indices:
        """For each row, the last at or above it that `starts`. No row looks past a header."""
        return np.maximum.accumulate(np.where(starts | self.begins, np.arange(len(self)), 0))

    def _sources(self, names: tuple[str, ...]) -> Iterator[tuple[Column, Indices | None]]:
        """These columns, and then these settings with the place of each row's among them."""
        for name in names:
            if name in self:
                yield self[name], None
        for name in names:
            if self.settings.all(name):
                yield self.settings.in_force(name, self.lines)

    def _empty(self) -> Column:
        cells = self.grid.cells.at(np.full(len(self), -1))
        return Column(cells, self.lines, "", self.book)
