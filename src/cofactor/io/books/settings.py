"""The settings of a field book: rows such as "sigma distance,2 mm", which hold from there on."""

import re
from collections.abc import Callable
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Indices
from cofactor.io import quantities
from cofactor.io.books import notation
from cofactor.io.books.book import Book
from cofactor.io.books.cells import Spans
from cofactor.io.books.column import Column
from cofactor.io.books.vocabulary import is_unit, precision_name, word
from cofactor.io.dialect import is_comment
from cofactor.io.errors import quoted
from cofactor.network.model.frame import AXES

SCALES = 0.9, 1.1  # No map projection in a survey's use departs further, but a plan's 1:500 does.
LARGEST_PRISM_CONSTANT = 0.2  # metres. Real ones stay below 0.05, so more means a missing "mm".

SENSES = {"clockwise": 1.0, "counterclockwise": -1.0, "anticlockwise": -1.0}
ANSWERS = {"yes": True, "true": True, "no": False, "false": False}

_SEPARATED = re.compile(r"([^=:,;]+?)\s*[=:,;]\s*(.+)")  # as in "Units: feet"
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^)\]]*)[)\]]\s*[:=]?")  # as in "centring [mm]"
_MOST_WORDS = 4  # in a setting's name


def _one_of(*choices: str) -> Callable[[str], bool]:
    return lambda text: word(text).replace(" ", "") in choices


def _is_angle_unit(text: str) -> bool:
    return text.lower() in quantities.ANGLES or bool(quantities.angle_notation(text))


def _is_number(text: str) -> bool:
    return bool(notation.number(text).numbers)


def _is_a_name(text: str) -> bool:
    return any(map(str.isalpha, text)) and text.lower() not in ANSWERS


def length_of(text: str, book: Book) -> float:
    """The value of a setting in metres."""
    return _quantity(text, notation.length(text, book.length_unit, book.foot))


def _is_length(text: str) -> bool:
    return bool(notation.length(text, "m", quantities.FOOT).numbers)


def _is_prism_constant(text: str) -> bool:
    return (
        abs(_quantity(text, notation.length(text, "m", quantities.FOOT))) < LARGEST_PRISM_CONSTANT
    )


def _is_scale(text: str) -> bool:
    return SCALES[0] < _quantity(text, notation.scale(text)) < SCALES[1]


def _is_sigma(text: str) -> bool:
    return bool(re.match(r"±?\s*[.,]?\d", text))


def _quantity(text: str, written: notation.Notation) -> float:
    start, end = written.numbers[0]
    return written.offset + written.size * float(text.encode()[start:end].replace(b",", b"."))


class _Setting(NamedTuple):
    """Its further names, a test of its value that may raise a `ValueError`, and an example."""

    names: tuple[str, ...]
    accepts: Callable[[str], bool]
    example: str


_SETTINGS = {
    "axes": _Setting((), _one_of(*AXES), "en"),
    "angles": _Setting((), _one_of(*SENSES), "clockwise"),
    "angle unit": _Setting(("angle units", "angular unit", "angular units"), _is_angle_unit, "gon"),
    "length unit": _Setting(
        ("length units", "distance unit", "distance units", "linear unit", "linear units"),
        lambda text: bool(quantities.length_name(text)),
        "m, ft or us ft",
    ),
    "ppm": _Setting((), _is_number, "2"),
    "centring": _Setting(("centring error",), _is_length, "1 mm"),
    "station centring": _Setting(("station centring error",), _is_length, "1 mm"),
    "target centring": _Setting(("target centring error",), _is_length, "1 mm"),
    "scale factor": _Setting(
        ("combined scale factor", "combined factor", "grid scale factor", "grid factor", "csf"),
        _is_scale,
        "0.9996",
    ),
    "prism constant": _Setting(
        ("reflector constant", "additive constant", "prism offset"), _is_prism_constant, "-30 mm"
    ),
    "new points": _Setting((), _one_of(*ANSWERS), "yes"),
    "levelled": _Setting(("leveled",), _one_of(*ANSWERS), "no"),
    "curvature": _Setting((), _one_of(*ANSWERS), "yes"),
    "refraction": _Setting(("refraction coefficient",), _is_number, "0.13"),
    "crs": _Setting((), _is_a_name, "EPSG:25833"),
    "ellipsoid": _Setting((), lambda text: _is_a_name(text) or " " in text, "GRS80"),
    "geoid": _Setting((), _is_a_name, "geoid.tif"),
    "heights": _Setting((), _one_of("orthometric", "ellipsoidal"), "ellipsoidal"),
    "reference height": _Setting((), _is_length, "450 m"),
    "frame": _Setting(("reference frame",), _is_a_name, "ITRF2020"),
    "epoch": _Setting((), lambda text: text[0].isdigit(), "2020.0"),
}
_SIGMA = _Setting((), _is_sigma, "2 mm")
_UNITS = "unit", "units"  # of lengths, of angles, or one of each
_USUAL_NAMES = {
    **{name: usual for usual, setting in _SETTINGS.items() for name in (usual, *setting.names)},
    **dict.fromkeys(_UNITS, "units"),
}
_FIRST_WORDS = re.compile(
    rf"\W*(?:sigma|centering|instrument|{'|'.join({name.split()[0] for name in _USUAL_NAMES})})",
    re.I,
)
KNOWN = ", ".join(["sigma and a type", *_SETTINGS])

# A row of two cells with one of these names is a setting whatever its value. The value is judged
# where it is used. With any other name or form, a row whose value makes no sense may be a title.
_ALWAYS = re.compile(r"sigma.*|axes|angles|angle unit|ppm|(?:station |target )?centring")


class Statement(NamedTuple):
    """A setting by its usual name."""

    name: str
    text: str
    line: int


class Doubtful(ValueError):
    """A row has the name of a setting, and a value that it cannot have."""


def may_be_setting(text: str) -> bool:
    """Whether a row that begins so may be a setting. This spares most rows a closer look."""
    return bool(_FIRST_WORDS.match(text)) and _split_after_name(text) is not None


def statements(cells: list[str], line: int, by_blanks: bool, in_table: bool) -> list[Statement]:
    """What a row's filled cells state, or nothing if they are no setting.

    A setting is a name and a value in two cells, or in one with "=" or ":" between them. Above the
    tables, or where blanks are the delimiter, a blank will do.
    """
    cells = cells[: next((k for k, cell in enumerate(cells) if k and is_comment(cell)), None)]
    if not cells[0][:1].isalpha():
        return []
    if len(cells) > 1 and not by_blanks and _name(cells[0]):
        if (
            in_table
            and len(cells) > 2
            and not _ALWAYS.fullmatch(word(cells[0]))
            and _name(cells[0]) != "units"
        ):
            return []  # It is the row of a point with that name.
        key, value = cells[0], _joined(cells[0], cells[1:])
        is_plain = True
    elif separated := _SEPARATED.fullmatch(" ".join(cells) if by_blanks else ",".join(cells)):
        key, value = separated.groups()
        is_plain = False
    else:
        key = value = ""
    if not _name(key) and (by_blanks or (len(cells) == 1 and not in_table)):
        return _of_words(" ".join(cells), line, by_blanks)
    if not _name(key):
        _refuse_unknown_sigma(cells[0] if len(cells) > 1 else "")
        return []
    found = _stated(key, value, line)
    if not (is_plain and _ALWAYS.fullmatch(word(key))):
        _require_sense(found)
    return found


def _of_words(text: str, line: int, by_blanks: bool) -> list[Statement]:
    """What a name and a value state that have only a blank between them. They may be a title."""
    key, value = _split_after_name(text) or ("", "")
    if by_blanks:
        _refuse_unknown_sigma(re.split(r" (?=\d)| (?=\S+$)", text)[0] if " " in text else "")
    if not value or not _name(key):
        return []
    found = _stated(key, value, line)
    if not (by_blanks and _ALWAYS.fullmatch(word(key)) and (" " not in value or _is_sigma(value))):
        try:
            _require_sense(found)
        except Doubtful:
            if _is_sigma(value):
                raise
            return []
    return found


def _split_after_name(text: str) -> tuple[str, str] | None:
    """The most words at the start that name a setting, and the rest."""
    for last in reversed(list(islice(re.finditer(r"[^\s=:,;]+", text), _MOST_WORDS))):
        key = text[: last.end()]
        if not re.search(r"[\d=:,;]", key) and not is_unit(last[0]) and _name(key):
            return key, text[last.end() :].lstrip(" \t=:,;")
    return (
        (text, "") if word(text).startswith("sigma") or _name(re.split("[,;]", text)[0]) else None
    )


def _name(key: str) -> str | None:
    """The usual name of a setting. A unit may follow the key in brackets."""
    bracketed = _BRACKETED.fullmatch(key)
    spelled = word(bracketed[1] if bracketed else key)
    if spelled.startswith("sigma"):
        return precision_name(spelled)
    return _USUAL_NAMES.get(spelled)


def _refuse_unknown_sigma(key: str) -> None:
    if word(key).startswith("sigma") and not _name(key):
        raise ValueError(f"{quoted(key)} is the sigma of no type of observation")


def _joined(key: str, values: list[str]) -> str:
    """A value that stands in several cells, as 2 and mm do. Two bare numbers may be one, as 0,5."""
    if any(re.fullmatch(r"\d+[^\d.]*", b) and a[-1].isdigit() for a, b in pairwise(values)):
        fault = ValueError if _ALWAYS.fullmatch(word(key)) else Doubtful
        raise fault(f"the setting {_name(key)!r} must have one value")
    return ("," if _name(key) == "units" else " ").join(values)


def _stated(key: str, value: str, line: int) -> list[Statement]:
    name = _name(key) or ""
    if name == "units" or (name == "angles" and _is_angle_unit(value)):
        units = re.split(r"\s*(?:[,;/]|\band\b)\s*", value)
        return [
            Statement("angle unit" if _is_angle_unit(unit) else "length unit", unit, line)
            for unit in units
        ]
    bracketed = _BRACKETED.fullmatch(key)
    if bracketed and value[-1].isdigit():
        value = f"{value} {bracketed[2]}"
    return [Statement(name, value, line)]


def _require_sense(found: list[Statement]) -> None:
    for name, text, _ in found:
        setting = _SETTINGS.get(name, _SIGMA)
        try:
            accepted = setting.accepts(text)
        except ValueError:
            accepted = False
        if not accepted:
            raise Doubtful(f"{quoted(text)} is no value of {name!r}, such as {setting.example}")


class Settings:
    """All that a book states, in the order of its lines."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._by_name: dict[str, list[Statement]] = {}

    def add(self, statement: Statement) -> None:
        self._by_name.setdefault(statement.name, []).append(statement)

    def all(self, name: str) -> list[Statement]:
        return self._by_name.get(name, [])

    def says_yes(self, name: str) -> bool:
        return any(ANSWERS[word(statement.text)] for statement in self.all(name))

    def listed(self) -> tuple[tuple[str, str], ...]:
        """Each distinct name and text, in the order of their lines."""
        found = sorted((s for each in self._by_name.values() for s in each), key=lambda s: s.line)
        return tuple(dict.fromkeys((name, text) for name, text, _ in found))

    def in_force(self, name: str, lines: Indices) -> tuple[Column, Indices]:
        """The statements that hold on any of these rising lines, and which holds on each.

        An empty cell holds on the lines above the first statement.
        """
        stated = [Statement(name, "", 0), *self.all(name)]
        starts = np.array([statement.line for statement in stated])
        first, last = np.searchsorted(starts, lines[[0, -1]], side="right") - 1
        if first == last:
            used, places = np.array([first]), np.broadcast_to(np.int64(0), len(lines))
        else:
            used, places = np.unique(np.searchsorted(starts, lines) - 1, return_inverse=True)
        texts = Spans.of([stated[k].text for k in used.tolist()])
        return Column(texts, starts[used], "", self._book), places
