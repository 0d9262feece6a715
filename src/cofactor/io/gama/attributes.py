"""The attributes of many elements at once, as numbers, angles and names.

A fault is noted and leaves NaN or an empty name, so that the first in the file can be raised later,
whichever column it is in.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io import quantities
from cofactor.io.errors import FileError, file_error
from cofactor.io.quantities import GON, SECOND
from cofactor.io.xml import Document
from cofactor.io.xml_index import SEPARATOR, split
from cofactor.network.data.builder import Coded

# Joined angles that are all written like 45-12-34.5, as Gama writes them.
_PLAIN_SEXAGESIMALS = re.compile(r"(?:\d{1,4}+-[0-5]?\d-[0-5]?\d(?:\.\d*+)?\0)++", re.A)


class Attribute(NamedTuple):
    """One attribute of some elements, with its place for each as by `Document.places`."""

    name: str
    elements: Indices
    places: Indices

    @property
    def given(self) -> Flags:
        return self.places >= 0

    def otherwise(self, other: "Attribute") -> "Attribute":
        """With the other's values for the elements that lack this one."""
        return other._replace(
            elements=self.elements, places=np.where(self.given, self.places, other.places)
        )


class Angles(NamedTuple):
    radians: Floats
    sexagesimal: Flags


class Reader:
    """Converts the attributes of a document, and keeps the first fault."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._first_fault: tuple[int, str] | None = None

    def attribute(self, elements: Indices, name: str) -> Attribute:
        return Attribute(name, elements, self.document.places(elements, name))

    def required(self, attribute: Attribute) -> Attribute:
        self.refuse(attribute.elements[~attribute.given], f"{attribute.name} is missing")
        return attribute

    def numbers(self, attribute: Attribute, default: float | Floats | None = None) -> Floats:
        """Its numbers. Without a default, it must be there."""
        if default is None:
            self.required(attribute)
        values = np.full(len(attribute.places), np.nan if default is None else default)
        given = attribute.given
        texts = split(self.document.values(attribute.places[given]))
        values[given] = self.converted(texts, attribute.elements[given], f"{attribute.name}=")
        return values

    def angles(self, attribute: Attribute) -> Angles:
        """Its angles, each in gon or as degrees, minutes and seconds. It must be there."""
        given = self.required(attribute).given
        angles = Angles(np.full(len(given), np.nan), np.zeros(len(given), bool))
        joined = self.document.values(attribute.places[given])
        if _PLAIN_SEXAGESIMALS.fullmatch(joined):
            parts = np.array(split(joined.replace("-", SEPARATOR)), float)
            degrees, minutes, seconds = parts.reshape(-1, 3).T
            angles.radians[given] = (degrees * 3600 + minutes * 60 + seconds) * SECOND
            angles.sexagesimal[given] = True
            return angles
        texts = split(joined)
        gon = _plain_numbers(texts)
        if gon is None:
            elements = attribute.elements[given]
            radians = self._one_by_one(_sexagesimal, texts, elements, "")
            angles.radians[given] = radians
            angles.sexagesimal[given] = ~np.isnan(radians)
            in_gon = np.flatnonzero(np.isnan(radians))
            gon = self.converted([texts[k] for k in in_gon], elements[in_gon], f"{attribute.name}=")
        angles.radians[given & ~angles.sexagesimal] = GON * gon
        return angles

    def coded(self, places: Indices) -> Coded:
        """The texts at these places with single blanks, and the empty text for −1."""
        # Neighbours often share one attribute, as the sights of a station do.
        is_new = np.diff(places, prepend=-2) != 0
        distinct_places = places[is_new]
        given = distinct_places >= 0
        joined = self.document.values(distinct_places[given])
        texts = split(joined)
        if joined.split(maxsplit=1) != [joined]:  # It has blanks.
            texts = [" ".join(text.split()) for text in texts]
        names: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        codes = np.empty(len(given), np.int64)
        codes[given] = np.fromiter(map(names.__getitem__, texts), np.int64, len(texts))
        if not given.all():
            codes[~given] = names[""]
        return Coded(list(names), codes[np.cumsum(is_new) - 1])

    def converted(self, texts: list[str], elements: Indices, prefix: str = "") -> Floats:
        """These texts as numbers. Each belongs to one of the elements."""
        values = _plain_numbers(texts)
        return self._one_by_one(_number, texts, elements, prefix) if values is None else values

    def refuse(self, elements: Indices, message: str) -> None:
        """Note a fault of each of these elements, if there are any."""
        if len(elements):
            first = int(elements.min())
            if self._first_fault is None or first < self._first_fault[0]:
                self._first_fault = first, message

    def raise_first_fault(self) -> None:
        if self._first_fault is not None:
            raise self.error(*self._first_fault)

    def error(self, element: int, message: str) -> FileError:
        document = self.document
        line = int(document.line[element])
        return file_error(document.path, f"in <{document.tag(element)}>, {message}", line)

    def _one_by_one(
        self, convert: Callable[[str], float], texts: list[str], elements: Indices, prefix: str
    ) -> Floats:
        """The values up to the first fault, and NaN from there on."""
        values = np.full(len(texts), np.nan)
        for k, text in enumerate(texts):
            try:
                values[k] = convert(text)
            except ValueError as error:
                self.refuse(elements[k : k + 1], f"{prefix}{error}")
                break
        return values


def _plain_numbers(texts: list[str]) -> Floats | None:
    """The texts as numbers, or None at any doubt. Python also reads nan, 1_0 and foreign digits."""
    characters = "".join(texts)
    if characters.isascii() and "_" not in characters:
        with contextlib.suppress(ValueError):
            values = np.fromiter(map(float, texts), float, len(texts))
            if np.isfinite(values).all():
                return values
    return None


def _number(text: str) -> float:
    return quantities.number(" ".join(text.split()))


def _sexagesimal(text: str) -> float:
    angle = quantities.sexagesimal(text.strip())
    return np.nan if angle is None else angle
