"""Rows of text, set in columns."""

import html
from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns of text, the first few set to the `left` and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    form = "  ".join(f"%{'-' * (k < left)}{width}s" for k, width in enumerate(widths))
    return "\n".join((form % tuple(row)).rstrip() for row in rows)


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """The same as HTML, in which every cell stays text."""

    def row(cells: Sequence[str], tag: str) -> str:
        starts = [f'<{tag} style="text-align:left">'] * left + [f"<{tag}>"] * len(cells)
        parts = (f"{a}{html.escape(cell)}</{tag}>" for a, cell in zip(starts, cells, strict=False))
        return f"<tr>{''.join(parts)}</tr>\n"

    head = f"<thead>{row(heading, 'th')}</thead>" if heading else ""
    return f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody></table>"
