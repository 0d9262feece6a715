"""The unit of a book's lengths, which all its files share."""

from cofactor.arrays import listing
from cofactor.io import quantities
from cofactor.io.books.book import Book
from cofactor.io.books.settings import Settings
from cofactor.io.books.table import Table
from cofactor.io.books.vocabulary import AXIS_COLUMNS, VECTOR_COLUMNS, Heading
from cofactor.io.errors import quoted

_FEET = "ft", "int ft", "us ft"
_LENGTHS = (
    *AXIS_COLUMNS,
    *VECTOR_COLUMNS,
    *("height difference", "distance", "slope distance", "foresight", "intermediate"),
    *("instrument height", "target height", "ellipsoidal height"),
)


def settle_length_unit(book: Book, stated: Settings, tables: list[Table], given: str) -> None:
    """Set the unit of the lengths that state none, and the kind of a plain foot.

    It is that of the setting, wherever that stands, or else the caller's. Failing both, it is the
    foot if any column is in feet, and else the metre.
    """
    unit = given
    for _, text, line in stated.all("length unit"):
        name = quantities.length_name(text) or ""
        if unit and quantities.unit(name, False) != quantities.unit(unit, False):
            raise book.error(
                line,
                f"the length unit is {unit} already, and a book has only one; give another in the "
                "header of a column, as 'distance [ft]'",
            )
        unit = name
    columns = [(table, h) for table in tables for h in table.headings if h.meaning in _LENGTHS]
    in_headers = [quantities.length_name(heading.unit) for _, heading in columns]
    if "us ft" in (unit, *in_headers) and unit not in ("ft", "int ft"):
        book.foot = quantities.SURVEY_FOOT
    feet = next((name for name in in_headers if name in _FEET), None)
    if feet and not unit:
        unit = feet
        _doubt_bare_columns(book, columns, has_metres="m" in in_headers)
    book.length_unit = unit or "m"


def reported_length_unit(book: Book) -> str:
    """One of "m", "ft" and "us ft"."""
    if book.length_unit not in _FEET:
        return "m"
    size = quantities.unit(book.length_unit, False, book.foot)
    return "us ft" if size == quantities.SURVEY_FOOT else "ft"


def _doubt_bare_columns(book: Book, columns: list[tuple[Table, Heading]], has_metres: bool) -> None:
    """Warn of lengths that are taken as feet though their table does not say so."""
    for table in {id(table): table for table, _ in columns}.values():
        own = [heading for other, heading in columns if other is table]
        bare = listing(quoted(heading.written) for heading in own if not heading.unit)
        advice = "say which with the setting 'length unit', or with --length-unit"
        if bare and has_metres:
            raise book.error(table.line, f"{bare} could be in metres or in feet; {advice}")
        if bare and not any(heading.unit for heading in own):
            book.warn(
                table.line,
                f"{bare} could be in metres, but other tables have feet, "
                f"and so they are read; {advice}",
            )
