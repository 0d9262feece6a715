"""XML as a tree of elements that know their lines. No entity is ever expanded or fetched."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from cofactor.io.errors import QUOTED_CELL, file_error, quoted

_PROLOGUE = re.compile(r"\s*<\?xml\s[^>]*>")
_DOCTYPE = re.compile(r"<!DOCTYPE[^>\[]*>")

# The errors with which Expat meets the end of the text too early.
_ENDS_EARLY = {
    expat.errors.codes[expat.errors.XML_ERROR_NO_ELEMENTS],
    expat.errors.codes[expat.errors.XML_ERROR_UNCLOSED_TOKEN],
}


class Element(NamedTuple):
    """An element, with its `text` in the pieces that the parser gave."""

    tag: str
    line: int
    attributes: dict[str, str]
    children: list["Element"]
    text: list[str]


class Form(NamedTuple):
    """What an element may have; names are separated by blanks."""

    children: str = ""
    attributes: str = ""
    text: bool = False


def parse(path: Path, text: str, forms: Mapping[str, Form]) -> Element:
    """The root element. Whatever the form of a tag does not allow is an error.

    The form of the empty tag is that of the document, and so names the tags that the root may have.
    """
    return _TreeBuilder(path, forms).root(_without_declarations(text))


class _TreeBuilder:
    """Expat's handlers. They check each element as it opens, so a bad file is refused early."""

    def __init__(self, path: Path, forms: Mapping[str, Form]) -> None:
        self._path = path
        self._forms = forms
        self._children = {tag: form.children.split() for tag, form in forms.items()}
        self._attributes = {tag: set(form.attributes.split()) for tag, form in forms.items()}
        self._document = Element("", 0, {}, [], [])
        self._open = [self._document]
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.CharacterDataHandler = self._characters
        self._parser.EndElementHandler = lambda _: self._open.pop()
        self._parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "the DOCTYPE declares something, and entities are never expanded; delete it"
        )

    def root(self, text: str) -> Element:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            innermost = self._open[-1]
            if innermost is not self._document and error.code in _ENDS_EARLY:
                reason = f"the file ends inside <{innermost.tag}>; it may have been cut short"
            else:
                reason = expat.ErrorString(error.code)
            raise file_error(self._path, reason, error.lineno) from None
        return self._document.children[0]

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parent = self._open[-1]
        allowed = self._children[parent.tag]
        if tag not in allowed:
            where = f"in <{parent.tag}>" if parent.tag else f"first; only <{allowed[0]}> is read"
            self._refuse(f"<{tag[:QUOTED_CELL]}> cannot stand {where}")
        for name in attributes.keys() - self._attributes[tag]:
            if not name.startswith(("xmlns", "xsi:")):
                self._refuse(f"<{tag}> has no attribute {quoted(name)}")
        element = Element(tag, self._parser.CurrentLineNumber, attributes, [], [])
        parent.children.append(element)
        self._open.append(element)

    def _characters(self, data: str) -> None:
        element = self._open[-1]
        if self._forms[element.tag].text:
            element.text.append(data)
        elif not data.isspace():
            self._refuse(f"the text {quoted(data.strip())} cannot stand in <{element.tag}>")

    def _refuse(self, message: str) -> NoReturn:
        raise file_error(self._path, message, self._parser.CurrentLineNumber)


def _without_declarations(text: str) -> str:
    """Remove the XML declaration and a DOCTYPE that declares nothing, but keep their line ends.

    The text is decoded already. A DOCTYPE that names an outside file would make Expat skip unknown
    entities in silence.
    """
    text = _DOCTYPE.sub(_line_ends, text, count=1)
    prologue = _PROLOGUE.match(text)
    return _line_ends(prologue) + text[prologue.end() :] if prologue else text


def _line_ends(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")
