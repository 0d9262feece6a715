"""Where the elements and attributes of an XML text stand, found by one compiled pass.

Expat has checked the text before, so nothing is checked here. Its handlers could give the same, but
making Python's objects for them takes longer than all the rest of reading a network.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Indices
from cofactor.compiled.jit import inline, kernel

Bytes = NDArray[np.uint8]

SEPARATOR = "\0"  # between texts that are joined; XML cannot hold it

_LF, _BLANK, _SLASH, _OPEN, _EQUALS, _CLOSE = b"\n /<=>"
_START = 1  # the state of the trie before any byte
_ASIDE = re.compile(r"<(?:!--.*?-->|\?.*?\?>|!\[CDATA\[(.*?)]]>)", re.S)
_REFERENCE = re.compile(r"&(#x|#|)(\w+);")
_ENTITIES = {"lt": "<", "gt": ">", "amp": "&", "quot": '"', "apos": "'"}


class ElementTable(NamedTuple):
    """The elements in the order in which they open. Row 0 is the document itself.

    Attributes
    ----------
    tag : the place in the vocabulary, or −1
    content : (n, 2) the start and the stop of what stands between the two tags
    has_text : whether that has more than elements and blanks
    """

    tag: Indices
    parent: Indices
    line: Indices
    content: Indices
    has_text: Flags


class AttributeTable(NamedTuple):
    """The attributes in their order.

    Attributes
    ----------
    word : the name's place in the vocabulary, or −1
    name, value : (n, 2) their starts and stops; those of a value are without blanks around it
    """

    element: Indices
    word: Indices
    name: Indices
    value: Indices


class Index(NamedTuple):
    """The bytes of a text, and the places in them."""

    data: Bytes
    elements: ElementTable
    attributes: AttributeTable

    @classmethod
    def of(cls, text: str, vocabulary: list[str]) -> "Index":
        """Index a well-formed text without a DOCTYPE. The vocabulary is in ASCII."""
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if "!" in text or "?" in text:
            text = _ASIDE.sub(_as_plain_text, text)
        data = np.frombuffer(text.encode(), np.uint8)
        # Half the memory is faster.
        integer: type[np.signedinteger] = np.int32 if len(data) < 2**31 else np.int64
        most_elements = 1 + np.count_nonzero(data == _OPEN)
        most_attributes = np.count_nonzero(data == _EQUALS)
        parent, line = np.zeros((2, most_elements), integer)
        tag, content = np.zeros((2, most_elements, 2), integer)
        has_text = np.zeros(most_elements, bool)
        element = np.empty(most_attributes, integer)
        name, value = np.empty((2, most_attributes, 2), integer)
        n, m = _scan(data, tag, parent, line, content, has_text, element, name, value)

        tags = _looked_up(data, tag[:n], vocabulary)
        words = _looked_up(data, name[:m], vocabulary)
        return cls(
            data,
            ElementTable(tags, parent[:n], line[:n], content[:n], has_text[:n]),
            AttributeTable(element[:m], words, name[:m], value[:m]),
        )

    def joined(self, spans: Indices) -> str:
        """The texts at these (n, 2) starts and stops, each followed by the `SEPARATOR`."""
        size = spans[:, 1].sum() - spans[:, 0].sum() + len(spans)
        packed = np.zeros(size, np.uint8)
        _pack(self.data, np.ascontiguousarray(spans), packed)
        text = packed.tobytes().decode()
        return _REFERENCE.sub(_character, text) if "&" in text else text

    def texts(self, spans: Indices) -> list[str]:
        return split(self.joined(spans))


def split(joined: str) -> list[str]:
    texts = joined.split(SEPARATOR)
    texts.pop()
    return texts


def _as_plain_text(aside: re.Match[str]) -> str:
    """The text of a CDATA section. Of a comment or an instruction only the line ends are left."""
    if aside[1] is not None:
        return aside[1].replace("&", "&amp;").replace("<", "&lt;")
    return "\n" * aside[0].count("\n")


def _character(reference: re.Match[str]) -> str:
    kind, name = reference.groups()
    return chr(int(name.lstrip("0"), 16 if kind == "#x" else 10)) if kind else _ENTITIES[name]


def _looked_up(data: Bytes, spans: Indices, vocabulary: list[str]) -> Indices:
    """The place in the vocabulary of each span's text, or −1.

    The words make a trie: a state is the beginning of a word, and each byte leads to the next.
    """
    beginnings = sorted({word[:k] for word in vocabulary for k in range(len(word) + 1)})
    state_of = {beginning: state for state, beginning in enumerate(beginnings, _START)}
    following = np.zeros((_START + len(state_of), 256), np.int16)  # State 0 begins no word.
    for beginning in beginnings[1:]:
        following[state_of[beginning[:-1]], ord(beginning[-1])] = state_of[beginning]
    word_of = np.full(len(following), -1, np.int16)
    word_of[[state_of[word] for word in vocabulary]] = range(len(vocabulary))
    states = np.empty(len(spans), np.int16)
    _walk(data, spans, following, states)
    return word_of.take(states)


@kernel
def _walk(data: Bytes, spans: Indices, following: Indices, states: Indices) -> None:
    """The state that the bytes of each span lead to."""
    for row in range(len(spans)):
        state = _START
        for at in range(spans[row, 0], spans[row, 1]):
            state = following[state, data[at]]
        states[row] = state


@inline
def _is_in_name(byte: int) -> bool:
    """Whether the byte is none of the blanks and marks that end a name in a tag."""
    return (byte > _BLANK) & (byte != _SLASH) & (byte != _EQUALS) & (byte != _CLOSE)


@kernel
def _scan(
    data: Bytes,
    tag: Indices,
    parent: Indices,
    line: Indices,
    content: Indices,
    has_text: Flags,
    element: Indices,
    name: Indices,
    value: Indices,
) -> tuple[int, int]:
    """Fill the columns of an `ElementTable` and an `AttributeTable`, and return their lengths.

    Here `tag` is (n, 2) too: the start and the stop of each.
    """
    elements = 1
    attributes = 0
    current = 0  # the innermost open element
    line_number = 1
    in_start_tag = False
    at = 0
    while at < len(data):
        byte = data[at]
        if byte <= _BLANK:
            line_number += data[at] == _LF
            at += 1
        elif byte == _OPEN and data[at + 1] == _SLASH:  # </tag>
            content[current, 1] = at
            current = parent[current]
            while data[at] != _CLOSE:
                line_number += data[at] == _LF
                at += 1
            at += 1
        elif byte == _OPEN:  # <tag
            start = at = at + 1
            while _is_in_name(data[at]):
                at += 1
            tag[elements, 0] = start
            tag[elements, 1] = at
            parent[elements] = current
            line[elements] = line_number
            current = elements
            elements += 1
            in_start_tag = True
        elif not in_start_tag:
            has_text[current] = True
            at += 1
        elif byte == _CLOSE:  # >
            at += 1
            content[current, 0] = at
            in_start_tag = False
        elif byte == _SLASH:  # />
            at += 2
            current = parent[current]
            in_start_tag = False
        else:  # name="value"
            start = at
            while _is_in_name(data[at]):
                at += 1
            element[attributes] = current
            name[attributes, 0] = start
            name[attributes, 1] = at
            while not _is_in_name(data[at]):
                line_number += data[at] == _LF
                at += 1
            quote = data[at]
            start = stop = at = at + 1
            while data[at] != quote:
                if data[at] > _BLANK:
                    stop = at + 1
                else:
                    line_number += data[at] == _LF
                    if start == at:
                        start = stop = at + 1
                at += 1
            at += 1
            value[attributes, 0] = start
            value[attributes, 1] = stop
            attributes += 1
    return elements, attributes


@kernel
def _pack(data: Bytes, spans: Indices, packed: Bytes) -> None:
    """Copy the spans of `data` one after another, and leave a byte after each."""
    to = 0
    for row in range(len(spans)):
        for at in range(spans[row, 0], spans[row, 1]):
            packed[to] = data[at]
            to += 1
        to += 1
