"""A document as one HTML page, which fetches nothing and is whole without its script."""

import base64
import hashlib
import html
import importlib.resources
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from cofactor.display.tables import html_table, markup, printable_lines
from cofactor.errors import CofactorWarning, MissingExtraError, warn
from cofactor.extras import optional
from cofactor.plot import canvas
from cofactor.report.document import Document, Picture, Role, Table
from cofactor.report.origin import Origin
from cofactor.report.zoomable_map import map_figure

# The rows of a table of observations. A hundred printed pages are enough; CSV has the rest.
_MOST_ROWS = 5000
_CONTENTS_FROM = 200  # rows in all, from which a page is too long to be scrolled through
_DPI = 130  # of marks that are drawn as pixels; sharp on a screen, and small in the file

_MARKS = {True: "good", False: "bad", None: "note"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(document: Document, origin: Origin, in_full: bool = False) -> bytes:
    """The page in UTF-8: the verdict, the pictures, the tables, and what they rest on.

    Unless it is `in_full`, a very long table of observations has only the worst of them.
    """
    tables = [table for table in document.tables if table.length]
    tables.sort(key=lambda table: table.role is not Role.SUMMARY)
    script = _resource("zoomable_map.js") if document.map else ""
    command = [("command", origin.command)] if origin.command else []
    parts = [
        _head(origin.title, script),
        _header(document, origin),
        _verdict(document, origin.warnings),
        _contents(tables),
        map_figure(document.map()) if document.map else "",
        *_figures(document.pictures),
        *(_table(table, k, None if in_full else _MOST_ROWS) for k, table in enumerate(tables)),
        *(
            f"<h2>{markup(title)}</h2><pre>{_lines(text)}</pre>"
            for title, text in document.listings
        ),
        _settings([*document.settings, *command]),
        f"<script>{script}</script>" if script else "",
        "</body></html>\n",
    ]
    return "\n".join(filter(None, parts)).encode(errors="replace")


def _resource(name: str) -> str:
    return importlib.resources.files("cofactor.report").joinpath(name).read_text("utf-8")


def _lines(text: str) -> str:
    return html.escape(printable_lines(text))


def _head(title: str, script: str) -> str:
    """The policy lets the browser run this one script, and no other."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{digest}'" if script else _POLICY
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<title>{markup(title)}</title><style>\n{_resource('page.css')}</style></head><body>"
    )


def _header(document: Document, origin: Origin) -> str:
    description = f"<p>{_lines(document.description)}</p>" if document.description else ""
    facts = _definitions(origin.facts(), "origin")
    return f"<header><h1>{markup(origin.title)}</h1>{description}{facts}</header>"


def _definitions(pairs: Iterable[tuple[str, object]], name: str) -> str:
    items = (f"<div><dt>{markup(a)}</dt><dd>{markup(str(b))}</dd></div>" for a, b in pairs)
    return f'<dl id="{name}">{"".join(items)}</dl>'


def _verdict(document: Document, warned: Sequence[str]) -> str:
    """The findings as a list, any warnings, and the single values."""
    findings = "".join(
        f'<li class="{_MARKS[finding.good]}">{markup(finding.text)}</li>'
        for finding in document.verdict
    )
    doubts = "".join(f'<p class="warning">Warning: {_lines(text)}</p>' for text in warned)
    figures = _definitions(document.figures.items(), "figures")
    return f'<ul id="verdict">{findings}</ul>{doubts}{figures}'


def _contents(tables: list[Table]) -> str:
    if sum(table.length for table in tables) < _CONTENTS_FROM:
        return ""
    links = (f'<a href="#table-{k}">{markup(table.title)}</a>' for k, table in enumerate(tables))
    return f"<nav>{' '.join(links)}</nav>"


def _table(table: Table, number: int, most: int | None) -> str:
    columns = table.columns(most)
    shown = len(next(iter(columns.values())))
    note = table.note
    if shown < table.length:
        note = f"These are the worst {shown} of {table.length}; JSON has them all. {note}"
    return (
        f'<h2 id="table-{number}">{markup(table.title)}</h2>'
        + (f'<p class="remark">{markup(note)}</p>' if note else "")
        + f'<div class="table left-{table.left}" style="--rows:{shown}">'
        + f"{html_table(list(columns), columns.values(), left=0)}</div>"
    )


def _settings(settings: list[tuple[str, str]]) -> str:
    return f"<h2>Settings</h2>{_definitions(settings, 'settings')}" if settings else ""


def _figures(pictures: Sequence[Picture]) -> list[str]:
    """The pictures, or without Matplotlib a note on how to get them."""
    try:
        return [_figure(picture) for picture in pictures]
    except MissingExtraError as error:
        warn(f"the report has no pictures: {error}", CofactorWarning)
        return ["<p>For pictures, run <code>pip install 'cofactor[plot]'</code>.</p>"]


def _figure(picture: Picture) -> str:
    data = base64.b64encode(_svg(picture)).decode()
    caption = markup(picture.caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/svg+xml;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _svg(picture: Picture) -> bytes:
    """The picture as SVG, the same in every run.

    The browser sets the text, so a name may be in any script, whatever Matplotlib's fonts lack.
    """
    width, height = canvas.SIZE
    settings = {"svg.fonttype": "none", "svg.hashsalt": "cofactor", "svg.image_inline": True}
    library: Any = optional("matplotlib", "plot", "a picture")
    image = io.BytesIO()
    with library.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        size = width, picture.height * height
        figure = canvas.matplotlib("figure").Figure(size, layout="constrained")
        picture.draw(figure.add_subplot())
        figure.savefig(image, format="svg", dpi=_DPI, metadata={"Date": None})
    return image.getvalue()
