"""Text set in columns, for a terminal and as HTML."""

import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Indices

# What could steer a terminal, break a line, reverse the text, or not be encoded.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LEFT = ' style="text-align:left"'


class Deferred:
    """A column whose cells are written only if they are shown.

    `write` makes a cell from that row's entry of each of the `columns`.
    """

    def __init__(self, write: Callable[..., str], *columns: Iterable[Any]) -> None:
        self._write = write
        self._columns = [np.asarray(column) for column in columns]

    def __len__(self) -> int:
        return len(self._columns[0])

    def written(self, rows: Indices) -> list[str]:
        return list(map(self._write, *(column[rows].tolist() for column in self._columns)))


# Columns by their headings. A heading ends with the column's unit, as in "residual (mm)".
Cells = dict[str, list[str] | Deferred]


def in_unit(heading: str, unit: str | None) -> str:
    """A heading with its unit, if that is known."""
    return f"{heading} ({unit})" if unit else heading


def written(cells: Cells, rows: Indices) -> dict[str, list[str]]:
    """These rows of each column, as text."""
    return {
        heading: column.written(rows) if isinstance(column, Deferred) else [column[k] for k in rows]
        for heading, column in cells.items()
    }


def printable(text: str) -> str:
    r"""The text with its control characters escaped, as in a message.

    >>> print(printable("\x1b[31mRED"))
    \x1b[31mRED
    """
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """The same for a text that keeps its line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def markup(text: str) -> str:
    """The text as HTML that shows it."""
    return html.escape(printable(text))


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows as plain text. The first `left` columns are aligned left, and the others right."""
    return _aligned(list(zip(*rows, strict=True)), left)


def headed_table(columns: Mapping[str, list[str]], left: int = 1) -> str:
    """Columns as plain text, aligned like `table`. The units get a line under the headings."""
    headings = list(map(_name_and_unit, columns))
    lines = 2 if any(unit for _, unit in headings) else 1
    pairs = zip(headings, columns.values(), strict=True)
    return _aligned([[*heading[:lines], *cells] for heading, cells in pairs], left)


def html_table(heading: Sequence[str], columns: Iterable[Sequence[str]], left: int = 1) -> str:
    """Columns as HTML, aligned like `table`. Every cell is escaped, so it stays text."""
    escaped = [_escaped(column, markup) for column in columns]
    head = ""
    if heading:
        names = tuple(map(_html_heading, heading))
        head = f"<thead>{_html_template('th', len(names), left) % names}</thead>"
    template = _html_template("td", len(escaped), left)
    body = "".join(template % row for row in zip(*escaped, strict=True))
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _aligned(columns: Sequence[Sequence[str]], left: int) -> str:
    shown = [_escaped(column, printable) for column in columns]
    widths = [max(map(len, column)) for column in shown]
    fields = [f"%-{width}s" if k < left else f"%{width}s" for k, width in enumerate(widths)]
    template = "  ".join(fields)
    return "\n".join((template % row).rstrip() for row in zip(*shown, strict=True))


def _escaped(column: Sequence[str], escape: Callable[[str], str]) -> Sequence[str]:
    """Most columns need no escape, which one look at all their cells together shows."""
    together = "".join(column)
    return column if escape(together) == together else list(map(escape, column))


def _name_and_unit(heading: str) -> tuple[str, str]:
    name, bracket, unit = heading.rpartition(" (")
    return (name, f"({unit}") if bracket and unit.endswith(")") else (heading, "")


def _html_heading(heading: str) -> str:
    name, unit = map(markup, _name_and_unit(heading))
    return f"{name} <small>{unit}</small>" if unit else name


def _html_template(tag: str, count: int, left: int) -> str:
    cells = (f"<{tag}{_LEFT if k < left else ''}>%s</{tag}>" for k in range(count))
    return f"<tr>{''.join(cells)}</tr>\n"
