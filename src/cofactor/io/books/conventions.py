"""What holds for a whole book: its axes, the sense of its angles, and its units."""

from typing import NamedTuple

from cofactor.errors import InputError
from cofactor.io.books import settings, units, vocabulary
from cofactor.io.books.book import Book
from cofactor.io.books.points import columns_of, is_in_own_crs
from cofactor.io.books.readings import Readings
from cofactor.io.books.settings import Settings
from cofactor.io.books.sheet import mentions_feet
from cofactor.io.books.table import Table
from cofactor.io.errors import quoted
from cofactor.network.model.frame import AXES
from cofactor.network.model.observation_types import TARGETS, among
from cofactor.network.network import Network

_HANDED = among("direction", "angle", "azimuth", *TARGETS)  # These tell x from y.


class Choices(NamedTuple):
    """What the caller says for files that do not. The empty text says nothing."""

    axes: str
    angle_unit: str
    length_unit: str
    new_points: bool


def settle(
    book: Book, stated: Settings, tables: list[Table], titles: list[tuple[int, str]], given: Choices
) -> None:
    """Note the conventions that hold for the whole book. The last statement of each counts."""
    book.axes = given.axes
    for _, text, line in stated.all("axes")[-1:]:
        book.axes = text.lower()
        if given.axes and book.axes != given.axes:
            raise book.error(line, f"the file has the axes {book.axes!r}, not {given.axes!r}")
        if book.axes not in AXES:
            raise book.error(line, f"axes must be one of {', '.join(AXES)}, not {quoted(text)}")
    if not book.axes and any(name in table for table in tables for name in ("e", "n", "de", "dn")):
        book.axes = "en"
    for _, text, line in stated.all("angles")[-1:]:
        sense = vocabulary.word(text).replace(" ", "")
        if sense not in settings.SENSES:
            raise book.error(line, f"'angles' is clockwise or counterclockwise, not {quoted(text)}")
        book.sense = settings.SENSES[sense]
    for _, text, _ in stated.all("angle unit")[:1]:
        book.angle_unit = book.angle_unit or text
    units.settle_length_unit(book, stated, tables, given.length_unit)
    if units.reported_length_unit(book) == "m" and not (
        given.length_unit or stated.all("length unit")
    ):
        for line in (line for line, title in titles if mentions_feet(title)):
            book.warn(
                line,
                "this title speaks of feet, but lengths are read as metres; "
                "see the setting 'length unit'",
            )


def empty_network(book: Book) -> Network:
    """A network with the book's conventions."""
    network = Network(book.axes or "en", clockwise=book.sense > 0, earth=book.earth)
    network.length_unit = units.reported_length_unit(book)
    network._builder.sources = book.sources
    return network


def require_axes(book: Book, tables: list[Table], readings: Readings) -> None:
    """Refuse columns x and y that the book does not explain, if it matters which is which."""
    matters = _HANDED[readings.kind].any() or (book.earth and book.earth._crs)
    if not book.axes and matters and any("x" in table or "dx" in table for table in tables):
        raise InputError(
            book.sources.prefixed(
                "x and y could be east and north or the reverse. Call the columns E and N, or "
                "say which with --axes en or --axes ne (in Python: axes=)"
            )
        )


def axis_columns(tables: list[Table]) -> tuple[tuple[str, str, str], tuple[int, int, int]]:
    """What the first table with each axis calls it, and the order of x, y and z there."""
    written: dict[int, str] = {}
    for table in tables:
        if "point" not in table or "foresight" in table or not is_in_own_crs(table):
            continue
        columns = columns_of(table)
        for heading in table.headings:
            if heading.meaning in columns:
                written.setdefault(columns.index(heading.meaning), heading.written)
    x, y, z = (written.get(k, axis) for k, axis in enumerate("xyz"))
    y_first = next((k for k in written if k < 2), 0) == 1
    return (x, y, z), (1, 0, 2) if y_first else (0, 1, 2)
