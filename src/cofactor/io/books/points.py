"""Tables of points."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books import vocabulary
from cofactor.io.books.precision import Placed, correlate
from cofactor.io.books.readings import Collected
from cofactor.io.books.table import Table
from cofactor.io.errors import quoted

_AXIS_OR_ANSWER = {"x", "y", "n"}  # These could as well be a tick, a yes and a no.


class Declared(NamedTuple):
    """Points by their numbers in a `Book`. The tables are (n, 3), for x, y and z."""

    line: Indices
    number: Indices
    coordinates: Floats
    fixed: Flags
    datum: Flags


def letters_of(table: Table, prefix: str = "") -> str:
    """What this table calls x, y and z after the prefix: "xyz", "enz" or "nez"."""
    if prefix + "e" not in table and prefix + "n" not in table:
        return "xyz"
    if prefix + "x" in table or prefix + "y" in table:
        raise table.book.error(table.line, "the header has both x, y and E, N")
    axes = table.book.axes
    if axes not in ("en", "ne"):
        raise table.book.error(table.line, f"the columns E and N do not go with the axes {axes!r}")
    return axes + "z"


def read_points(table: Table, found: Collected) -> Declared:
    """The points of a table. Each coordinate that has a sigma is `found` as an observation too."""
    numbers = table["point"].names(table.book.points)
    table.refuse(numbers == 0, "the point has no name")
    letters = letters_of(table)
    coordinates = np.column_stack([table[letter].lengths() for letter in letters])
    given = ~np.isnan(coordinates)
    has_sigma = np.column_stack([table.filled(f"sigma {letter}", "sigma") for letter in letters])
    if table.is_control and "fixed" not in table and "datum" not in table:
        fixed = given & ~has_sigma
    else:
        fixed = _marked_axes(table, "fixed", letters, given | ~given.any(axis=1, keepdims=True))
    datum = _marked_axes(table, "datum", letters, np.ones_like(given))

    by_letter = {}
    for k, (axis, letter) in enumerate(zip("xyz", letters, strict=True)):
        observable = given[:, k] & ~fixed[:, k]
        table.refuse(
            table.filled(f"sigma {letter}") & ~observable,
            f"{letter} has a sigma, so it must be given and not be fixed",
        )
        rows = np.flatnonzero(observable & has_sigma[:, k])
        places, sigma = by_letter[letter] = Placed(np.full(len(table), -1), np.zeros(len(table)))
        if len(rows):
            weighted = table.at(rows)
            own = weighted[f"sigma {letter}"].lengths()
            sigma[rows] = np.where(np.isnan(own), weighted["sigma"].lengths(), own)
            values = coordinates[rows, k]
            places[rows] = found.add(
                weighted.lines, axis, station=numbers[rows], value=values, sigma=sigma[rows]
            )
    correlate(table, by_letter, found)
    return Declared(table.lines, numbers, coordinates, fixed, datum)


def _marked_axes(table: Table, name: str, letters: str, meant_by_yes: Flags) -> Flags:
    """The axes that a column marks, by yes or no, or by the table's own `letters` for them."""

    def marks(cell: str) -> list[bool]:
        """Those of x, y and z, and then whether the cell says yes."""
        text = cell.lower()
        if text in vocabulary.YES or text in vocabulary.NO or not text:
            return [False, False, False, text in vocabulary.YES]
        named = text.removesuffix(" only").translate(vocabulary.UP_IS_Z)
        axes = set(named.translate(str.maketrans(letters, "xyz")))
        if text in _AXIS_OR_ANSWER or not axes <= set("xyz"):
            raise ValueError(
                f"{name} is {quoted(text)}; write yes, no, or axes such as 'xy', 'z' or 'x only'"
            )
        return [*(axis in axes for axis in "xyz"), False]

    distinct, places = table[name].each(marks)
    marked = np.array(distinct)[places]
    return marked[:, :3] | (marked[:, 3:] & meant_by_yes)
