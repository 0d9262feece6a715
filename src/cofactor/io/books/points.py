"""Tables of points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InputError, MissingExtraError
from cofactor.io.books import notation, vocabulary
from cofactor.io.books.precision import Placed, correlate
from cofactor.io.books.readings import Collected
from cofactor.io.books.table import Table
from cofactor.io.errors import quoted
from cofactor.network.data.locating import GeoidValues
from cofactor.network.earth.crs import Crs, Geocentric, Geographic

_AXIS_OR_ANSWER = {"x", "y", "n"}  # These could as well be a tick, a yes and a no.
_GEOID_COLUMNS = "undulation", "xi", "eta"
_OF_A_DECLARATION = *vocabulary.AXIS_COLUMNS, "latitude", "ellipsoidal height", "fixed", "datum"


class Declared(NamedTuple):
    """Points by their numbers in a `Book`. The tables are (n, 3), for x, y and z.

    Attributes
    ----------
    crs : None for the book's own
    ellipsoidal : True if the heights are, and None if they are as the book says
    """

    line: Indices
    number: Indices
    coordinates: Floats
    fixed: Flags
    datum: Flags
    crs: Crs | None
    ellipsoidal: bool | None

    def at(self, chosen: Flags | Indices) -> "Declared":
        tables = self.coordinates[chosen], self.fixed[chosen], self.datum[chosen]
        return Declared(self.line[chosen], self.number[chosen], *tables, self.crs, self.ellipsoidal)


def letters_of(table: Table, prefix: str = "") -> str:
    """What this table calls x, y and z after the prefix: "xyz", "enz" or "nez"."""
    if not (prefix + "e" in table or prefix + "n" in table or is_geographic(table)):
        return "xyz"
    if prefix + "x" in table or prefix + "y" in table:
        raise table.book.error(table.line, "the header has both x, y and E, N")
    axes = table.book.axes
    if axes not in ("en", "ne"):
        raise table.book.error(table.line, f"the columns E and N do not go with the axes {axes!r}")
    return axes + "z"


def columns_of(table: Table) -> list[str]:
    """The columns that hold x, y and z."""
    names = {"e": "longitude", "n": "latitude"} if is_geographic(table) else {}
    if "z" not in table and "ellipsoidal height" in table:
        names["z"] = "ellipsoidal height"
    return [names.get(letter, letter) for letter in letters_of(table)]


def is_geographic(table: Table) -> bool:
    return "latitude" in table and "e" not in table and "x" not in table


def is_in_own_crs(table: Table) -> bool:
    """Whether the table's coordinates are in the system and the heights of the results."""
    earth = table.book.earth
    if earth is None:
        return True
    is_alike = is_geographic(table) == isinstance(earth._crs, Geographic)
    has_own_heights = columns_of(table)[2] == "z" or earth._ellipsoidal
    return is_alike and has_own_heights and not table.filled("crs").any()


def read_points(table: Table, found: Collected) -> Iterator[Declared]:
    """The points of a table, by CRS. A coordinate with a sigma is `found` as an observation."""
    table.refuse(~table.filled("point"), "the point has no name")
    if "undulation" in table and not any(name in table for name in _OF_A_DECLARATION):
        return
    used = {*columns_of(table), *(("crs", *_GEOID_COLUMNS) if table.book.earth else ())}
    for heading in table.headings:
        if heading.meaning in vocabulary.EARTH_COLUMNS and heading.meaning not in used:
            message = f"the column {quoted(heading.written)} has no use here, and is not read"
            table.book.warn(table.line, message)
    systems, places = [""], np.zeros(len(table), int)
    if "crs" in table and table.book.earth:
        systems, places = table["crs"].each(str)
    for k, system in enumerate(systems):
        part = table.at(np.flatnonzero(places == k))
        yield _declared(part, _other_crs(part, system), found)


def read_geoid(table: Table) -> GeoidValues:
    """N, ξ and η of the rows that have them. The deflections are seconds, unless they say."""
    table.refuse(
        table.filled("xi", "eta") & ~table.filled("undulation"), "the row has no undulation"
    )
    rows = np.flatnonzero(table.filled("undulation"))
    deflections = [table[name].angles(notation.angle, "arcsec").values for name in ("xi", "eta")]
    values = np.nan_to_num(np.column_stack([table["undulation"].lengths(), *deflections]))
    return GeoidValues(table["point"].at(rows).texts(), values[rows], table.lines[rows])


def _other_crs(table: Table, system: str) -> Crs | None:
    """That of these rows, unless it is the book's own."""
    earth = table.book.earth
    if earth is None or not (system or is_geographic(table)):
        if earth and isinstance(earth._crs, Geographic) and table.filled("x", "e").any():
            raise table.book.error(table.line, "this CRS needs the columns latitude and longitude")
        return None
    if not system and isinstance(earth._crs, Geographic):
        return None
    try:
        crs = earth._other_crs(system or "geographic")
    except MissingExtraError:
        raise
    except InputError as error:
        raise table.book.error(table.lines[0], str(error)) from None
    if isinstance(crs, Geographic) != is_geographic(table):
        raise table.book.error(table.lines[0], f"the columns do not go with the CRS {crs.name}")
    return crs


def _declared(table: Table, crs: Crs | None, found: Collected) -> Declared:
    book = table.book
    numbers = table["point"].names(book.points)
    letters = letters_of(table)
    columns = columns_of(table)
    coordinates = np.column_stack([_coordinates(table, name) for name in columns])
    given = ~np.isnan(coordinates)
    has_sigma = np.column_stack([table.filled(f"sigma {letter}", "sigma") for letter in letters])
    # On the curved Earth a point is fixed along its horizon, which X, Y and Z do not name.
    is_geocentric = isinstance(crs or (book.earth and book.earth._crs), Geocentric)
    spellings = [book.axes + "z"] if book.earth and book.axes in ("en", "ne") else []
    spellings += [] if is_geocentric else [letters]
    if table.is_control and "fixed" not in table and "datum" not in table:
        fixed = given & ~has_sigma
    else:
        fixed = _marked_axes(table, "fixed", spellings, given | ~given.any(axis=1, keepdims=True))
    datum = _marked_axes(table, "datum", spellings, np.ones_like(given))
    ellipsoidal = True if book.earth and columns[2] != "z" else None
    declared = Declared(table.lines, numbers, coordinates, fixed, datum, crs, ellipsoidal)
    _observe(table, declared, has_sigma, found)
    return declared


def _coordinates(table: Table, name: str) -> Floats:
    """Metres, or the degrees of a latitude or a longitude."""
    column = table[name]
    if name not in ("latitude", "longitude"):
        return column.lengths()
    return np.degrees(
        column.angles(lambda cell, unit: notation.geographic(cell, unit, name), "deg").values
    )


def _observe(table: Table, points: Declared, has_sigma: Flags, found: Collected) -> None:
    """Add the coordinates that have a sigma and are not fixed."""
    observable = ~np.isnan(points.coordinates) & ~points.fixed
    kinds, values = _as_observed(table, points, observable & has_sigma)
    by_letter = {}
    for k, letter in enumerate(letters_of(table)):
        table.refuse(
            table.filled(f"sigma {letter}") & ~observable[:, k],
            f"{letter} has a sigma, so it must be given and not be fixed",
        )
        rows = np.flatnonzero(observable[:, k] & has_sigma[:, k])
        places, sigma = by_letter[letter] = Placed(np.full(len(table), -1), np.zeros(len(table)))
        if len(rows):
            weighted = table.at(rows)
            own = weighted[f"sigma {letter}"].lengths()
            sigma[rows] = np.where(np.isnan(own), weighted["sigma"].lengths(), own)
            fields = {
                "station": points.number[rows],
                "value": values[rows, k],
                "sigma": sigma[rows],
            }
            places[rows] = found.add(weighted.lines, kinds[k], **fields)
    correlate(table, by_letter, found)


def _as_observed(table: Table, points: Declared, observed: Flags) -> tuple[list[str], Floats]:
    """The types and the values of weighted points. A position must be in the book's own CRS."""
    if isinstance(points.crs, Geocentric):
        return ["X", "Y", "Z"], points.coordinates
    kinds = ["x", "y", "ellipsoidal_height" if points.ellipsoidal else "z"]
    own = table.book.earth._crs if table.book.earth else None
    if points.crs is None or own is None or not observed.any():
        return kinds, points.coordinates
    if isinstance(own, Geocentric):
        table.refuse(
            observed.sum(axis=1) > 0, "in a geocentric book, a weighted point needs X, Y and Z"
        )
    east_first = [1, 0, 2] if table.book.axes == "ne" else [0, 1, 2]
    geodetic = points.crs.geodetic(points.coordinates[:, east_first])
    return kinds, own.coordinates(geodetic)[:, east_first]


def _marked_axes(table: Table, name: str, spellings: list[str], meant_by_yes: Flags) -> Flags:
    """The axes that a column marks, by yes or no, or by the letters of these `spellings`."""

    def marks(cell: str) -> list[bool]:
        """Those of x, y and z, and then whether the cell says yes."""
        text = cell.lower()
        if text in vocabulary.YES or text in vocabulary.NO or not text:
            return [False, False, False, text in vocabulary.YES]
        named = text.removesuffix(" only").translate(vocabulary.UP_IS_Z)
        for letters in spellings:
            named = named.translate(str.maketrans(letters, "XYZ"))
        # A table of E and N takes x and y too.
        axes = set(named if len(spellings) == 1 and table.book.earth else named.upper())
        if text in _AXIS_OR_ANSWER or not axes <= set("XYZ"):
            example = "'en', 'u' or 'n only'" if table.book.earth else "'xy', 'z' or 'x only'"
            raise ValueError(f"{name} is {quoted(text)}; write yes, no, or axes such as {example}")
        return [*(axis in axes for axis in "XYZ"), False]

    distinct, places = table[name].each(marks)
    marked = np.array(distinct)[places]
    return marked[:, :3] | (marked[:, 3:] & meant_by_yes)
