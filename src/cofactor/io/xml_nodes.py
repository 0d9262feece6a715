"""A `Document` as a tree, for formats that keep their values in the text of elements."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from cofactor.io import quantities
from cofactor.io.errors import FileError, file_error
from cofactor.io.xml import Document, Form

Value = TypeVar("Value")


class Node(NamedTuple):
    """An element. Its `text` has no blanks around it."""

    path: Path
    tag: str
    line: int
    text: str
    children: list["Node"]

    def all(self, *tags: str) -> list["Node"]:
        """The children with these tags."""
        return [child for child in self.children if child.tag in tags]

    def find(self, tag: str) -> "Node | None":
        """The one child with this tag, unless it is empty."""
        found = self.all(tag)
        if len(found) > 1:
            raise found[1].error(f"<{self.tag}> has more than one <{tag}>")
        return found[0] if found and (found[0].text or found[0].children) else None

    def child(self, tag: str) -> "Node":
        """The same, where it must be there."""
        found = self.find(tag)
        if found is None:
            raise self.error(f"<{self.tag}> needs <{tag}>")
        return found

    def text_of(self, tag: str) -> str:
        """That of a child, or the empty text."""
        found = self.find(tag)
        return "" if found is None else found.text

    def number(self, tag: str, default: float | None = None) -> float:
        """That of a child, which may be left out if there is a default."""
        if default is not None and self.find(tag) is None:
            return default
        return self.child(tag).read(quantities.number)

    def read(self, convert: Callable[[str], Value]) -> Value:
        """Its text, converted. A `ValueError` gets the place."""
        try:
            return convert(self.text)
        except ValueError as error:
            raise self.error(f"in <{self.tag}>, {error}") from None

    def error(self, message: str) -> FileError:
        return file_error(self.path, message, self.line)


def tree(document: Document, forms: Mapping[str, Form]) -> Node:
    """The root element."""
    with_text = document.find(*(tag for tag, form in forms.items() if form.text))
    texts = np.full(len(document.parent), "", object)
    texts[with_text] = np.array([text.strip() for text in document.contents(with_text)], object)
    nodes = [
        Node(document.path, document.tag(k), line, texts[k], [])
        for k, line in enumerate(document.line.tolist())
    ]
    for node, parent in zip(nodes[1:], document.parent[1:].tolist(), strict=True):
        nodes[parent].children.append(node)
    return nodes[1]
