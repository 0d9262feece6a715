"""What a book says of the Earth: its CRS, its geoid, and the frames of its coordinates."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from cofactor.arrays import listing
from cofactor.errors import InputError, MissingExtraError
from cofactor.io.books import settings, vocabulary
from cofactor.io.books.book import Book
from cofactor.io.books.points import is_geographic
from cofactor.io.books.settings import Settings
from cofactor.io.books.table import Table
from cofactor.io.errors import quoted
from cofactor.network.earth.crs import as_crs
from cofactor.network.earth.earth import Earth
from cofactor.network.earth.ellipsoid import GRS80, as_ellipsoid

# A title may name a system or a geoid in any words. These forms are meant to be used.
_CRS_CODE = re.compile(r"[a-z]+:\S|\+proj|.*\[", re.I)
_FILE_NAME = re.compile(r".*\.[a-z]{3,4}", re.I)

_ASK_FOR_CURVATURE = "crs", "geoid", "refraction"


def settle_earth(
    book: Book, stated: Settings, tables: list[Table], given: dict[str, Any] | None
) -> None:
    """Put the book on the curved Earth, if anything asks for that.

    Parameters
    ----------
    given : the caller's arguments of `Earth`, which go before the book's; None for no such wish
    """
    _doubt_mixed_frames(book, stated, tables)
    arguments, lines = _stated_arguments(book, stated)
    is_asked = given is not None or not arguments.keys().isdisjoint(_ASK_FOR_CURVATURE)
    is_asked |= stated.says_yes("curvature")
    arguments |= given or {}
    if any(map(is_geographic, tables)):
        arguments.setdefault("crs", "geographic")
        is_asked = True
    if not is_asked:
        for name in arguments.keys() & {"heights", "reference_height"}:
            message = "this is not used in the flat frame; see the settings 'crs' and 'curvature'"
            book.warn(lines[name], message)
        return
    if book.axes == "geocentric":
        arguments.setdefault("crs", "geocentric")
    try:
        book.earth = Earth(**arguments)
    except MissingExtraError:
        raise
    except InputError as error:
        raise (book.error(min(lines.values()), str(error)) if lines else error) from None
    if book.axes == "geocentric" and not book.earth._is_geocentric:
        raise book.error(
            stated.all("axes")[-1].line if stated.all("axes") else 1,
            "geocentric axes do not go with this CRS; give such points a column 'crs'",
        )
    if book.earth._is_geocentric or (not book.axes and not any("x" in t for t in tables)):
        book.axes = "en"
    if book.earth._crs is not None:
        for statement in stated.all("scale factor"):
            raise book.error(
                statement.line, "a scale factor does not go with a CRS, which has its own"
            )


def _stated_arguments(book: Book, stated: Settings) -> tuple[dict[str, Any], dict[str, int]]:
    """The arguments of `Earth` that settings give, and their lines."""
    arguments, lines = {}, {}
    for name in "crs", "ellipsoid", "geoid", "heights", "refraction", "reference height":
        for _, text, line in stated.all(name):
            keyword = name.replace(" ", "_")
            if keyword in lines and text != stated.all(name)[0].text:
                raise book.error(line, f"a book has one {name!r}, which an earlier line has given")
            lines[keyword] = line
            value = _argument(book, name, text, line)
            if value is not None:
                arguments[keyword] = value
    return arguments, lines


def _argument(book: Book, name: str, text: str, line: int) -> Any:
    """The value of a setting. None, with a warning, if it is rather a remark."""
    if name == "heights":
        return vocabulary.word(text)
    if name == "refraction":
        return float(text.replace(",", "."))
    if name == "reference height":
        return settings.length_of(text, book)
    if name == "geoid":
        if _FILE_NAME.fullmatch(text):
            return Path(str(book.sources.locate(line)[0])).parent / text
        book.warn(line, f"{quoted(text)} is no file of a geoid, so this row is not used")
        return None
    figures = re.findall(r"\d+(?:[.,]\d+)?", text) if text[0].isdigit() else []
    try:
        if name == "crs":
            as_crs(text, GRS80)
            return text
        return as_ellipsoid([figure.replace(",", ".") for figure in figures] or text)
    except MissingExtraError:
        raise
    except InputError as error:
        if figures or _CRS_CODE.match(text):
            raise book.error(line, str(error)) from None
        book.warn(line, f"the {name} {quoted(text)} is not known, so this row is not used")
        return None


def _doubt_mixed_frames(book: Book, stated: Settings, tables: list[Table]) -> None:
    """Warn if settings or columns name more than one reference frame, or more than one epoch."""
    for name in "frame", "epoch":
        found = [(line, text) for _, text, line in stated.all(name)]
        for table in (table for table in tables if name in table):
            texts, places = table[name].each(str)
            firsts = np.unique(places, return_index=True)[1]
            found += zip(table.lines[firsts].tolist(), texts, strict=True)
        first_lines: dict[str, tuple[int, str]] = {}
        for line, text in sorted(found):
            if text:
                first_lines.setdefault(text.casefold().replace(" ", ""), (line, text))
        if len(first_lines) > 1:
            lines, texts = map(list, zip(*first_lines.values(), strict=True))
            message = f"the {name}s {listing(texts)} are mixed, and none is transformed to another"
            book.warn(lines[1], message)
