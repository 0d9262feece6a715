"""A column of cells as names, choices or quantities."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io import quantities
from cofactor.io.books import notation
from cofactor.io.books.book import Book, Numbering
from cofactor.io.books.cells import Spans
from cofactor.io.books.notation import Notation
from cofactor.io.errors import quoted

T = TypeVar("T")

_PACKED_DECIMALS = 10  # of DDD.MMSS: a millionth of a second, which a double holds beside 360

# Decimal degrees pass for DDD.MMSS with a chance of 0.36 each. So many do so by 1 chance in 10,000.
_LOOK_PACKED_FROM = 9


class Angles(NamedTuple):
    """Angles in radians.

    Attributes
    ----------
    units : the size of that of each one's standard deviation, if that states none
    first : the line of the first, if there is any, and the unit that it suggests for a report
    """

    values: Floats
    units: Floats
    first: list[tuple[int, str]]


class Sigmas(NamedTuple):
    """Standard deviations as they are written.

    Attributes
    ----------
    amounts : the constant parts; NaN for an empty cell
    units : their sizes; NaN where none is stated
    ppm : NaN where none is stated
    per_kilometre : whether each grows with the root of the levelled length
    """

    amounts: Floats
    units: Floats
    ppm: Floats
    per_kilometre: Flags


class _Amounts(NamedTuple):
    """The numbers in a column's cells, (k, n), and the notation of each cell among the `forms`."""

    numbers: Floats
    forms: list[Notation]
    places: Indices

    def of(self, field: str) -> NDArray[Any]:
        """This field of each cell's notation."""
        values = np.array([getattr(form, field) for form in self.forms])
        if len(values) and (values == values[0]).all():
            return np.broadcast_to(values[0], len(self.places))
        return values[self.places]


class Column(NamedTuple):
    """Cells with their lines. A quantity is NaN where its cell is empty.

    Attributes
    ----------
    unit : the one that the header states, or the empty text
    """

    cells: Spans
    lines: Indices
    unit: str
    book: Book

    @property
    def filled(self) -> Flags:
        return self.cells.ends > self.cells.starts

    def at(self, rows: Indices) -> "Column":
        return self._replace(cells=self.cells.at(rows), lines=self.lines[rows])

    def names(self, numbering: Numbering) -> Indices:
        """The number of the name in each cell. Runs of blanks count as one."""
        firsts, places = self.cells.distinct()
        texts = self.cells.at(firsts).texts()
        joined = "|".join(texts)
        if "  " in joined or '""' in joined or not joined.isprintable():
            texts = [" ".join(text.replace('""', '"').split()) for text in texts]
        return numbering(texts)[places]

    def texts(self) -> list[str]:
        """The same as texts."""
        numbering = Numbering()
        numbers = self.names(numbering)
        return np.array(numbering.names, object)[numbers].tolist()

    def each(self, read: Callable[[str], T], by_form: bool = False) -> tuple[list[T], Indices]:
        """What `read` makes of each distinct text, and the place of each cell among those.

        A `ValueError` gets the line of the first such cell.
        """
        firsts, places = self.cells.distinct(by_form)
        results = []
        for line, text in zip(self.lines[firsts], self.cells.at(firsts).texts(), strict=True):
            try:
                results.append(read(text))
            except ValueError as error:
                raise self.book.error(line, str(error)) from None
            if by_form:
                self.book.note_decimal_mark(line, text)
        return results, places

    def numbers(self, read: Callable[[str], Notation] = notation.number) -> Floats:
        """The quantities of cells that hold one number each."""
        amounts = self._amounts(read)
        return amounts.of("offset") + amounts.of("size") * amounts.numbers[0]

    def lengths(self, may_be_planned: bool = False) -> Floats:
        """In metres."""
        unit = self.unit or self.book.length_unit
        return self.numbers(
            lambda cell: notation.length(cell, unit, self.book.foot, may_be_planned)
        )

    def angles(self, read: Callable[[str, str], Notation], default_unit: str) -> Angles:
        """In radians. `read` takes a cell and its unit."""
        amounts = self._amounts(lambda cell: read(cell, self.unit or default_unit))
        turned = amounts.of("size") * self._in_seconds_where_sexagesimal(amounts)
        if any(form.in_quadrant for form in amounts.forms):
            beyond = np.abs(turned) > np.pi / 2 + quantities.SECOND / 1000
            self._refuse(amounts.of("in_quadrant") & beyond, "is beyond its quadrant")
        self._doubt_decimal_degrees(amounts)
        written = np.flatnonzero(~np.isnan(amounts.numbers[0]))[:1]
        first = [
            (self.lines[k], notation.reported_as(amounts.forms[amounts.places[k]])) for k in written
        ]
        return Angles(amounts.of("offset") + turned, amounts.of("unit"), first)

    def sigmas(self, angular: bool) -> Sigmas:
        amounts = self._amounts(lambda c: notation.sigma(c, self.unit, angular, self.book.foot), 2)
        constant, ppm = amounts.numbers
        constant[np.isnan(constant) & self.filled] = 0.0
        return Sigmas(constant, amounts.of("size"), ppm, amounts.of("per_kilometre"))

    def _amounts(self, read: Callable[[str], Notation], least: int = 1) -> _Amounts:
        """The numbers of each cell, of which there are at `least` so many, with NaN for none."""
        forms, places = self.each(read, by_form=True)
        count = max([least, *(len(form.numbers) for form in forms)])
        numbers = np.empty((count, len(places)))
        for k in range(count):
            spans = [form.numbers[k] if k < len(form.numbers) else (0, 0) for form in forms]
            parts = np.array(spans, np.int64).reshape(-1, 2)
            too_large = self.cells.read_numbers(parts, places, numbers[k])
            if too_large >= 0:
                self._refuse(np.arange(len(places)) == too_large, "is not a number")
        return _Amounts(numbers, forms, places)

    def _in_seconds_where_sexagesimal(self, amounts: _Amounts) -> Floats:
        """The amount of each angle. That of degrees, minutes and seconds is in seconds."""
        first = amounts.numbers[0]
        packed = amounts.of("packed")
        sexagesimal = amounts.of("sexagesimal") | packed
        if not sexagesimal.any():
            return first
        parts = np.zeros((3, len(first)))
        parts[: len(amounts.numbers)] = np.nan_to_num(amounts.numbers)
        if packed.any():
            parts[:, packed] = _unpacked(first[packed])
        degrees, minutes, seconds = parts
        # Programs round 59.99″ up to 60.0″.
        too_many = sexagesimal & ((minutes >= 60) | (seconds > 60))
        self._refuse(too_many, "has more than 59 minutes or 60 seconds")
        return np.where(
            sexagesimal, np.copysign(degrees * 3600 + minutes * 60 + seconds, first), first
        )

    def _doubt_decimal_degrees(self, amounts: _Amounts) -> None:
        """Warn if many angles in degrees all have decimals that could be minutes and seconds."""
        if not any(form.size == quantities.DEGREE for form in amounts.forms):
            return
        in_degrees = amounts.of("size") == quantities.DEGREE
        _, minutes, seconds = _unpacked(amounts.numbers[0, in_degrees])
        # Repeated angles and round ones tell nothing.
        telling = len(np.unique(minutes[(seconds > 0) & (seconds != 50)]))
        if telling >= _LOOK_PACKED_FROM and (minutes < 60).all() and (seconds < 60).all():
            self.book.warn(
                self.lines[in_degrees][0],
                "these angles are read as decimal degrees, but look like DDD.MMSS; if they are, "
                "give their unit as ddd.mmss",
            )

    def _refuse(self, faulty: Flags, fault: str) -> None:
        if faulty.any():
            first = self.at(np.flatnonzero(faulty)[:1])
            raise self.book.error(first.lines[0], f"{quoted(first.cells.texts()[0])} {fault}")


def _unpacked(numbers: Floats) -> Floats:
    """(3, n) the degrees, minutes and seconds of DDD.MMSS, without the sign."""
    degrees, fraction = np.divmod(np.abs(numbers), 1.0)
    # The digits are split as whole numbers, so that 41.17 is not 41° 16′ 99.99″.
    digits = np.rint(fraction * 10**_PACKED_DECIMALS)
    carry, digits = np.divmod(digits, 10**_PACKED_DECIMALS)
    minutes, digits = np.divmod(digits, 10 ** (_PACKED_DECIMALS - 2))
    return np.array([degrees + carry, minutes, digits / 10 ** (_PACKED_DECIMALS - 4)])
