"""XML as a tree of elements that know their lines. No entity is ever expanded or fetched."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from cofactor.errors import InputError

_PROLOGUE = re.compile(r"\s*<\?xml\s[^>]*>")
_DOCTYPE = re.compile(r"<!DOCTYPE[^>\[]*>")


class Element(NamedTuple):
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
    """The root. `forms[""]` names the tags that it may have; what no form allows is an error."""
    allowed = {
        tag: (form.children.split(), set(form.attributes.split())) for tag, form in forms.items()
    }
    parser, stack = expat.ParserCreate(), [Element("", 0, {}, [], [])]

    def refuse(message: str) -> NoReturn:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {message}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        parent = stack[-1]
        if tag not in allowed[parent.tag][0]:
            where = (
                f"in <{parent.tag}>" if parent.tag else f"first; only <{allowed[''][0][0]}> is read"
            )
            refuse(f"<{tag[:40]}> cannot stand {where}")
        for name in attributes.keys() - allowed[tag][1]:
            if not name.startswith(("xmlns", "xsi:")):
                refuse(f"<{tag}> has no attribute {name[:40]!r}")
        stack.append(Element(tag, parser.CurrentLineNumber, attributes, [], []))
        parent.children.append(stack[-1])

    def characters(data: str) -> None:
        if forms[stack[-1].tag].text:
            stack[-1].text.append(data)
        elif not data.isspace():
            refuse(f"the text {data.strip()[:40]!r} cannot stand in <{stack[-1].tag}>")

    parser.StartElementHandler, parser.CharacterDataHandler = start, characters
    parser.EndElementHandler = lambda _: stack.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "the DOCTYPE declares something, and entities are never expanded; delete it"
    )
    # A DOCTYPE that names an outside file would make Expat skip unknown entities in silence.
    text = _DOCTYPE.sub(_line_ends, text, count=1)
    if prologue := _PROLOGUE.match(text):
        text = _line_ends(prologue) + text[prologue.end() :]
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        if len(stack) > 1 and reason in ("no element found", "unclosed token"):
            reason = f"the file ends inside <{stack[-1].tag}>; it may have been cut short"
        raise InputError(f"{path}, line {error.lineno}: {reason}") from None
    return stack[0].children[0]


def _line_ends(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")
