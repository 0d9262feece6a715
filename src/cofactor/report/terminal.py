"""A document as plain text. The summary and the verdict come last, where a terminal leaves them."""

import textwrap

from cofactor.display.tables import headed_table, printable, printable_lines, table
from cofactor.report.document import Document, Role, Table
from cofactor.report.origin import Origin

_LONG_FROM = 60  # rows; more than a tall window shows at once
_NOTE_WIDTH = 100  # characters, about that of the widest tables


def terminal_text(document: Document, origin: Origin, in_full: bool = False) -> str:
    """The report. Unless it is `in_full`, long tables of details are only named.

    Without a title it is a plain message, which has no date.
    """
    tables = [part for part in document.tables if part.length]
    details = [part for part in tables if part.role is not Role.SUMMARY]
    withheld = [part for part in details if _is_long(part) and not in_full]
    blocks = [
        "\n".join([printable(origin.title), printable_lines(document.description)]).strip(),
        table([*origin.facts(), *document.settings], left=2) if origin.title else "",
        *(_table(part) for part in details if in_full or not _is_long(part)),
        *(f"{title}\n{printable_lines(text)}" for title, text in document.listings),
        _withheld(withheld),
        *(_table(part) for part in tables if part.role is Role.SUMMARY),
        table([(name, str(value)) for name, value in document.figures.items()]),
        "\n".join(printable(finding.text) for finding in document.verdict),
    ]
    return "\n\n".join(filter(None, blocks))


def _is_long(part: Table) -> bool:
    return part.role is Role.DETAIL and part.length > _LONG_FROM


def _table(part: Table) -> str:
    note = textwrap.wrap(printable(part.note), _NOTE_WIDTH, break_on_hyphens=False)
    return "\n".join([printable(part.title), headed_table(part.columns(), part.left), *note])


def _withheld(tables: list[Table]) -> str:
    if not tables:
        return ""
    sizes = table([(part.title, f"{part.length} rows") for part in tables])
    return f"Long tables, which --tables prints and --report writes\n{sizes}"
