"""GNSS vectors in a table of observations."""

from cofactor.io.books.points import letters_of
from cofactor.io.books.precision import Placed, correlate, length_unit_of, precision
from cofactor.io.books.readings import Collected
from cofactor.io.books.stations import Stations
from cofactor.io.books.table import Table


def read_vectors(table: Table, ends: Stations, found: Collected) -> None:
    """Add the three components of the vector in each row."""
    for name in "target height", "instrument height":
        is_raised = table.quantity(name, default=0.0) != 0
        table.refuse(is_raised, "a vector must be reduced from its antennas to the marks")
    by_letter = {}
    for axis, letter in zip("xyz", letters_of(table, "d"), strict=True):
        name = "du" if letter == "z" and "du" in table else f"d{letter}"
        column = table[name]
        table.refuse(~column.filled, f"the vector has no {name}")
        values = column.lengths(may_be_planned=True)
        fields = precision(table, letter, length_unit_of(column), False, "sigma vector")
        places = found.add(
            table.lines,
            f"d{axis}",
            value=values,
            station=ends.station,
            target=ends.target,
            **fields,
        )
        by_letter[letter] = Placed(places, fields["sigma"])
    correlate(table, by_letter, found)
