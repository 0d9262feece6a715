"""Names that no table declares, which are new points unless they were mistyped."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.io.books.book import Book
from cofactor.io.books.readings import Readings

_LOOK_ALIKE = str.maketrans("oil", "011")
_DIGITS = re.compile(r"\d+")
_SHORTEST_WORD = 4  # letters. Shorter names, such as TP and BP, differ by one letter on purpose.


def new_points(readings: Readings, is_declared: Flags, book: Book) -> tuple[Indices, Indices]:
    """The numbers of the new points and their first lines. Likely typing errors are warned of."""
    ends = np.concatenate([readings.station, readings.target, readings.backsight])
    lines = np.tile(readings.line, 3)
    first = np.full(len(is_declared), lines.max())
    np.minimum.at(first, ends, lines)
    # A name is borne out if it is declared, or if it occurs with more than one other name.
    others = np.concatenate([readings.target, readings.station, readings.station])
    one_other = np.zeros(len(is_declared), int)
    one_other[ends] = others
    is_borne_out = is_declared | (np.bincount(ends, others != one_other[ends], len(first)) > 0)

    is_new = ~is_declared & (np.bincount(ends, minlength=len(first)) > 0)
    is_new[0] = is_borne_out[0] = False
    new = np.flatnonzero(is_new)
    new = new[np.argsort(first[new], kind="stable")]
    names = book.points.names
    for point, meant in _likely_errors(names, new.tolist(), is_declared, is_borne_out):
        message = f"{names[point]!r} is taken as a new point, but may be a slip for {meant!r}"
        book.warn(first[point], message)
    return new, first[new]


def _likely_errors(
    names: list[str], new: list[int], is_declared: Flags, is_borne_out: Flags
) -> Iterator[tuple[int, str]]:
    """Each new point that may be mistyped, and the name that may be meant.

    Any name is doubtful that differs from another only in case, signs, leading zeros, or O for 0
    and l for 1. One that is not borne out is also doubtful if it is one slip from one that is,
    unless it belongs to a run of numbers.
    """
    by_look: dict[str, str] = {}
    ranked = np.lexsort([~is_borne_out, ~is_declared])
    for name in (names[k] for k in ranked.tolist() if k):
        by_look.setdefault(_look(name), name)
    borne_out = {name.lower(): name for name in itertools.compress(names, is_borne_out)}
    shortened = {short: name for low, name in borne_out.items() for short in _less_a_letter(low)}
    every = set(names)
    for point in new:
        name = names[point]
        meant = by_look[_look(name)]
        if meant == name and not is_borne_out[point] and not _is_in_a_run(name, every):
            low = name.lower()
            near = [borne_out.get(slip) for slip in _slips(low)]
            near += [shortened.get(short) for short in (low, *_less_a_letter(low))]
            meant = next(filter(None, near), name)
        if meant != name:
            yield point, meant


def _look(name: str) -> str:
    """What is left of a name without the differences that are easily missed."""
    text = name.lower()
    if _DIGITS.search(text):
        text = re.sub(
            r"(?<=\d)[oil]|[oil](?=\d)(?<![a-z].)", lambda m: m[0].translate(_LOOK_ALIKE), text
        )
    text = re.sub(r"(?<!\d)0+(?=\d)", "", text)
    return re.sub(r"(?<!\d)[\s._-]+|[\s._-]+(?!\d)", "", text)


def _slips(name: str) -> Iterator[str]:
    """The name with two neighbours swapped, a doubled character single, or a letter left out."""
    for k in range(len(name) - 1):
        is_doubled = name[k] == name[k + 1]
        yield name[:k] + name[k + 1] + ("" if is_doubled else name[k]) + name[k + 2 :]
    yield from _less_a_letter(name)


def _less_a_letter(name: str) -> list[str]:
    """The name without each of its letters in turn, if it has enough to be a word."""
    if len(name) < _SHORTEST_WORD:
        return []
    letters = [k for k, character in enumerate(name) if character.isalpha()]
    return [name[:k] + name[k + 1 :] for k in letters] if len(letters) >= _SHORTEST_WORD else []


def _is_in_a_run(name: str, every: set[str]) -> bool:
    """Whether the name before or after it in a numbering occurs too."""
    for match in _DIGITS.finditer(name):
        for step in -1, 1:
            number = str(int(match[0][-18:]) + step).zfill(len(match[0]) * match[0].startswith("0"))
            if name[: match.start()] + number + name[match.end() :] in every:
                return True
    return False
