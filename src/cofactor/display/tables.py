"""Rows of text, set in columns."""

import html
from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table as plain text. The first `left` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    fields = [f"%-{width}s" if k < left else f"%{width}s" for k, width in enumerate(widths)]
    template = "  ".join(fields)
    return "\n".join((template % tuple(row)).rstrip() for row in rows)


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table as HTML, aligned like `table`. Every cell is escaped, so it stays text."""
    head = f"<thead>{_html_row(heading, 'th', left)}</thead>" if heading else ""
    body = "".join(_html_row(cells, "td", left) for cells in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _html_row(cells: Sequence[str], tag: str, left: int) -> str:
    parts = []
    for k, cell in enumerate(cells):
        style = ' style="text-align:left"' if k < left else ""
        parts.append(f"<{tag}{style}>{html.escape(cell)}</{tag}>")
    return f"<tr>{''.join(parts)}</tr>\n"
