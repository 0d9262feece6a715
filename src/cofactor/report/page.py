"""A document as one HTML page, with no script and nothing fetched."""

import base64
import html
import io
import warnings
from collections.abc import Sequence
from typing import Any

from cofactor.display.tables import html_table
from cofactor.errors import CofactorWarning, MissingExtraError, warn
from cofactor.extras import optional
from cofactor.plot import canvas
from cofactor.report.document import Document, Picture, Table
from cofactor.version import __version__

ROWS = 500  # of a table; about ten printed pages, beyond which CSV serves better
_DPI = 130  # of marks that are drawn as pixels; sharp on a screen, and small in the file

_MARKS = {True: "good", False: "bad", None: "note"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin: 0 0 .2rem } h2 { font-size: 1.05rem; margin: 1.8rem 0 .4rem }
header p, footer, dt, figcaption, .more { color: #59626d } header p { margin: 0 }
ul { list-style: none; padding: 0; margin: 1.2rem 0 }
li { padding: .4rem .7rem .4rem 2rem; margin: .25rem 0; border-left: 4px solid #8b949e;
  background: #f4f5f7; position: relative }
li::before { position: absolute; left: .7rem; font-weight: bold; content: "\\b7" }
.good { border-color: #1a7f37; background: #eef8f0 } .good::before { content: "\\2713" }
.bad { border-color: #d0341b; background: #fdf0ed } .bad::before { content: "!" }
dl { display: flex; flex-wrap: wrap; gap: .5rem 2rem } dt { font-size: .8rem } dd { margin: 0 }
figure { margin: 1.5rem 0 } img { width: 100%; max-width: 52rem; display: block }
figcaption, footer, .more { font-size: .85rem } footer { margin-top: 2rem }
.table { overflow-x: auto } pre { white-space: pre-wrap; font-size: .85rem; margin: 0 }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .12rem .55rem; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #222 } tbody tr:nth-child(even) { background: #f4f5f7 }
@page { margin: 15mm }
@media print {
  body { margin: 0; padding: 0; max-width: none; font-size: 10pt } .table { overflow: visible }
  table { font-size: 7.5pt } th, td { padding: 1pt 3pt; overflow-wrap: normal }
  th, td[style] { white-space: normal } img { max-width: 160mm }
  figure, tr, li { break-inside: avoid } h2 { break-after: avoid }
}
"""


def page(document: Document, title: str) -> bytes:
    """The page in UTF-8: the verdict, the figures, the pictures, the tables and the listings."""
    parts = [*_head(title, document.description), _summary(document), *_figures(document.pictures)]
    for table in document.tables:
        parts += _table(table)
    for heading, text in document.listings:
        parts.append(f"<h2>{html.escape(heading)}</h2><pre>{html.escape(text)}</pre>")
    parts.append(f"<footer>Made by cofactor {__version__}.</footer></body></html>\n")
    return "\n".join(parts).encode(errors="replace")


def _head(title: str, description: str) -> list[str]:
    return [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<header><h1>{html.escape(title)}</h1><p>{html.escape(description)}</p></header>",
    ]


def _summary(document: Document) -> str:
    """The verdict as a list, and the single values."""
    verdict = "".join(
        f'<li class="{_MARKS[finding.good]}">{html.escape(finding.text)}</li>'
        for finding in document.verdict
    )
    values = "".join(
        f"<div><dt>{html.escape(name)}</dt><dd>{html.escape(str(value))}</dd></div>"
        for name, value in document.figures.items()
    )
    return f'<ul id="verdict">{verdict}</ul><dl>{values}</dl>'


def _table(table: Table) -> list[str]:
    """A table's first `ROWS` rows under its title; nothing for an empty one."""
    rows = table.rows
    if not rows:
        return []
    body = html_table(list(table.cells), rows[:ROWS], table.left)
    parts = [f'<h2>{html.escape(table.title)}</h2><div class="table">{body}</div>']
    if len(rows) > ROWS:
        parts.append(f'<p class="more">{len(rows) - ROWS} more rows are not shown.</p>')
    return parts


def _figures(pictures: Sequence[Picture]) -> list[str]:
    """The pictures, or without Matplotlib a note on how to get them."""
    try:
        return [_figure(picture) for picture in pictures]
    except MissingExtraError as error:
        warn(f"the report has no pictures: {error}", CofactorWarning)
        return ["<p>For pictures, run <code>pip install 'cofactor[plot]'</code>.</p>"]


def _figure(picture: Picture) -> str:
    data = base64.b64encode(_svg(picture)).decode()
    caption = html.escape(picture.caption)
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
