"""Hooks for MkDocs: pages from the project's root, the tutorials' pictures, and formulas."""

import html
import re
import sys
import tempfile
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))

from scripts import interface, tutorials  # noqa: E402

# Files that stand outside docs/, by their names in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.txt",
    "bench_data/village.csv": "village.csv",
    "bench_data/valley.csv": "valley.csv",
}
_FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')
_STYLE = """
.wy-nav-content { max-width: 62em }
.rst-content table.docutils td { white-space: normal }
.rst-content code { color: inherit; border: none; font-size: 85%; white-space: pre-wrap }
.rst-content pre code { white-space: pre; font-size: 12px }
.highlight .filename { display: block; padding: .3em 1em; font-weight: bold }
math { font-family: "Cambria Math", "STIX Two Math", "DejaVu Math TeX Gyre", math }
math[display="inline"] { margin: 0 !important }
math[display="block"] { margin: 1em 0 1.5em; font-size: 115% }
"""


def on_files(files, config):
    for source, name in OUTSIDE.items():
        files.append(File.generated(config, name, content=(ROOT / source).read_bytes()))
    style = HtmlFormatter().get_style_defs(".highlight") + _STYLE
    files.append(File.generated(config, "manual.css", content=style))
    for page in tutorials.PAGES:
        with tempfile.TemporaryDirectory() as folder:
            made = tutorials.follow(page, Path(folder))
        for name, content in made.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, and are turned into those of the site."""
    if page.file.src_uri == "api.md":
        return interface.reference()
    to_top = "../" * page.file.src_uri.count("/")
    for source, name in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)*{re.escape(source)}", f"]({to_top}{name}", markdown)
    return markdown.replace("](docs/", "](")


def on_page_content(content, **_):
    """TeX becomes MathML, which browsers set with no script and no download."""

    def typeset(formula):
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(typeset, content)
