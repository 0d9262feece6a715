"""GNSS vectors, and a scanner's coordinates of targets, in a table of observations."""

from typing import Any

import numpy as np

from cofactor.io.books.points import letters_of
from cofactor.io.books.precision import Placed, correlate, length_unit_of, precision
from cofactor.io.books.readings import Collected
from cofactor.io.books.stations import Stations
from cofactor.io.books.table import Table


def read_vectors(table: Table, ends: Stations, found: Collected) -> None:
    """Add the three components of the vector in each row."""
    earth = table.book.earth
    if earth is None:
        for name in "target height", "instrument height":
            is_raised = table.quantity(name, default=0.0) != 0
            table.refuse(is_raised, "a vector must be reduced from its antennas to the marks")
    letters = letters_of(table, "d")
    if earth is not None and earth._crs is not None and letters != "xyz":
        raise table.book.error(table.line, "with a CRS, vectors are geocentric: dx, dy and dz")
    names = ["du" if letter == "z" and "du" in table else f"d{letter}" for letter in letters]
    fields = {"rise": ends.rise, "instrument_height": ends.instrument_height} if earth else {}
    _add_triples(table, "vector", names, letters, ends, fields, found)


def read_targets(table: Table, ends: Stations, found: Collected) -> None:
    """Add the three coordinates of the target in each row. A scanner is not levelled by default."""
    fields: dict[str, Any] = {"rise": ends.rise, "instrument_height": ends.instrument_height}
    fields["setup"] = ends.setup
    fields["is_tilted"] = ~table.answers("levelled", default=False)
    _add_triples(table, "target", [f"target {axis}" for axis in "xyz"], "xyz", ends, fields, found)


def _add_triples(
    table: Table,
    subject: str,
    names: list[str],
    letters: str,
    ends: Stations,
    fields: dict[str, Any],
    found: Collected,
) -> None:
    """Add the columns `names`, whose sigma and correlations go by these `letters` of the axes."""
    fields |= {"station": ends.station, "target": ends.target, "group": ends.group}
    prefix = "d" if subject == "vector" else "target_"
    by_letter = {}
    for axis, letter, name in zip("xyz", letters, names, strict=True):
        column = table[name]
        table.refuse(~column.filled, f"the {subject} has no {name}")
        values = column.lengths(may_be_planned=True)
        names_of_sigma = [f"sigma {letter}", f"sigma {subject}"]
        own = precision(table, subject, names_of_sigma, length_unit_of(column), angular=False)
        if subject == "target":
            own |= dict.fromkeys(("station_centring", "target_centring"), np.zeros(len(table)))
        places = found.add(table.lines, prefix + axis, value=values, **fields, **own)
        by_letter[letter] = Placed(places, own["sigma"])
    correlate(table, by_letter, found)
