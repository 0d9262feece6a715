"""XML of a known form, as columns. No declared entity is ever expanded or fetched.

Expat checks that the text is well formed, `xml_index` finds its parts, and their form is checked in
bulk. At any doubt Expat reads the text again with handlers, which name the first fault.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.io.errors import QUOTED_CELL, file_error, quoted
from cofactor.io.xml_index import Index

_PROLOGUE = re.compile(r"\s*<\?xml\s[^>]*>")
_DOCTYPE = re.compile(r"<!DOCTYPE[^>\[]*>")
_FIRST_TAG = re.compile(r"(?:\s|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^>]*>)*+<([\w.:-]+)", re.S)
_FOREIGN = "xmlns", "xsi:"  # the starts of attributes that any element may have

# The errors with which Expat meets the end of the text too early.
_ENDS_EARLY = {
    expat.errors.codes[expat.errors.XML_ERROR_NO_ELEMENTS],
    expat.errors.codes[expat.errors.XML_ERROR_UNCLOSED_TOKEN],
}


class Form(NamedTuple):
    """What an element may have; names are separated by blanks."""

    children: str = ""
    attributes: str = ""
    text: bool = False


class Document:
    """The elements of a text, by their numbers in its order. 0 is the document, and 1 the root.

    Whatever the form of a tag does not allow is an error. The form of the empty tag is that of the
    document, and so names the tags that the root may have. An empty attribute counts as absent.

    Attributes
    ----------
    parent, line : those of each element
    """

    def __init__(self, path: Path, text: str, forms: Mapping[str, Form]) -> None:
        self.path = path
        text = _without_declarations(text)
        if not _is_well_formed(text):
            _Checker(path, forms).check(text)
        names = {name for form in forms.values() for name in form.attributes.split()}
        self._words = sorted(names | forms.keys())
        self._codes = {word: code for code, word in enumerate(self._words)}
        self.index = Index.of(text, self._words)
        self.parent = self.index.elements.parent
        self.line = self.index.elements.line
        if not self._has_form(forms):
            _Checker(path, forms).check(text)
        starts, stops = self.index.attributes.value.T
        self._word = np.where(starts < stops, self.index.attributes.word, -1)
        self._places: dict[str, Indices] = {}  # of an attribute, for every element

    def tag(self, element: int) -> str:
        return self._words[self.index.elements.tag[element]]

    def are(self, elements: Indices, *tags: str) -> Flags:
        """Which of these elements have one of the tags."""
        return self._among(*tags)[self.index.elements.tag[elements]]

    def find(self, *tags: str) -> Indices:
        """All elements with these tags."""
        return np.flatnonzero(self._among(*tags).take(self.index.elements.tag))

    def places(self, elements: Indices, name: str) -> Indices:
        """The place of each element's attribute among all attributes, or −1."""
        if name not in self._places:
            found = np.flatnonzero(self._word == self._codes[name])
            self._places[name] = np.full(len(self.parent), -1, self.parent.dtype)
            self._places[name][self.index.attributes.element[found]] = found
        return self._places[name].take(elements)

    def values(self, places: Indices) -> str:
        """The attributes at these places, joined as by `Index.joined`."""
        return self.index.joined(self.index.attributes.value.take(places, axis=0))

    def attributes(self, element: int) -> dict[str, str]:
        """All those of one element, with single blanks."""
        table = self.index.attributes
        places = np.arange(*np.searchsorted(table.element, [element, element + 1]))
        places = places[self._word[places] >= 0]
        names = [self._words[word] for word in self._word[places]]
        texts = [" ".join(text.split()) for text in self.index.texts(table.value[places])]
        return dict(zip(names, texts, strict=True))

    def contents(self, elements: Indices) -> list[str]:
        """The text in each of these elements, which have no children."""
        return self.index.texts(self.index.elements.content[elements])

    def _among(self, *words: str) -> Flags:
        """A flag for each code. The last is that of −1, an unknown word."""
        flags = np.zeros(len(self._words) + 1, bool)
        flags[[self._codes[word] for word in words]] = True
        return flags

    def _has_form(self, forms: Mapping[str, Form]) -> bool:
        _, elements, attributes = self.index
        by_code = [forms.get(word, Form()) for word in self._words] + [Form()]
        may_hold = np.array([self._among(*form.children.split()) for form in by_code])
        may_have = np.array([self._among(*form.attributes.split()) for form in by_code])
        may_have_text = np.array([form.text for form in by_code])
        tag = elements.tag
        unknown = ~may_have[tag[attributes.element], attributes.word]
        return bool(
            may_hold[tag[elements.parent[1:]], tag[1:]].all()
            and may_have_text[tag[elements.has_text]].all()
            and all(
                name.startswith(_FOREIGN) for name in self.index.texts(attributes.name[unknown])
            )
        )


def root_tag(text: str) -> str:
    """That of an XML text, which tells its format; empty if none is found."""
    match = _FIRST_TAG.match(text)
    return match[1] if match else ""


def _is_well_formed(text: str) -> bool:
    """Whether Expat reads the text, and it declares nothing."""

    def refuse(*_: object) -> NoReturn:
        raise expat.ExpatError

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError:
        return False
    return True


class _Checker:
    """Expat's handlers. They check each element as it opens, and raise at the first fault."""

    def __init__(self, path: Path, forms: Mapping[str, Form]) -> None:
        self._path = path
        self._forms = forms
        self._children = {tag: form.children.split() for tag, form in forms.items()}
        self._attributes = {tag: set(form.attributes.split()) for tag, form in forms.items()}
        self._open = [""]
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.CharacterDataHandler = self._characters
        self._parser.EndElementHandler = lambda _: self._open.pop()
        self._parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "the DOCTYPE declares something, and entities are never expanded; delete it"
        )

    def check(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            innermost = self._open[-1]
            if innermost and error.code in _ENDS_EARLY:
                reason = f"the file ends inside <{innermost}>; it may have been cut short"
            else:
                reason = expat.ErrorString(error.code)
            raise file_error(self._path, reason, error.lineno) from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parent = self._open[-1]
        allowed = self._children[parent]
        if tag not in allowed:
            where = f"in <{parent}>" if parent else f"first; only <{allowed[0]}> is read"
            self._refuse(f"<{tag[:QUOTED_CELL]}> cannot stand {where}")
        for name in attributes:
            if name not in self._attributes[tag] and not name.startswith(_FOREIGN):
                self._refuse(f"<{tag}> has no attribute {quoted(name)}")
        self._open.append(tag)

    def _characters(self, data: str) -> None:
        tag = self._open[-1]
        if not self._forms[tag].text and not data.isspace():
            self._refuse(f"the text {quoted(data.strip())} cannot stand in <{tag}>")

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
