"""Tables of observations from one point to another.

An observation has the columns "type" and "value", or a column named after its type. One row may
hold several.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books import notation, settings, vocabulary
from cofactor.io.books.column import Angles, Column
from cofactor.io.books.precision import length_unit_of, precision
from cofactor.io.books.readings import Collected
from cofactor.io.books.stations import Stations, stations_of
from cofactor.io.books.table import Table
from cofactor.io.books.vectors import read_targets, read_vectors
from cofactor.io.books.vocabulary import TARGET_COLUMNS, TYPE_NAMES, VECTOR_COLUMNS
from cofactor.io.errors import quoted
from cofactor.network.model.observation_types import ANGULAR, AZIMUTHS, CODES, OBSERVATION_TYPES

_SLOPING = "slope distance", "zenith angle"
_POSITIONS = "latitude", "longitude", "astronomic latitude", "astronomic longitude"
_WORKED_OUT = "hd", "vd"  # by an instrument, from its slope distance and its zenith angle


class _Values(NamedTuple):
    """The cells of a table that hold observations of one type.

    Attributes
    ----------
    word : what the book calls the type, in one spelling
    rows : where they are in the table, of which `column` has every row
    is_typed : whether each row names its type, rather than the header
    """

    type_name: str
    word: str
    rows: Indices
    column: Column
    face: int = 0
    is_typed: bool = False


def read_sights(table: Table, found: Collected) -> None:
    """Add the observations of a table."""
    values = [*_by_type(table), *_by_column(table)]
    has_vector = table.filled(*VECTOR_COLUMNS)
    has_target = table.filled(*TARGET_COLUMNS)
    has_observation = has_vector | has_target | _any_of(table, values)
    # A row may name only the station, with its height, for the rows below.
    serves_next = np.append(~table.filled("from")[1:] & ~table.begins[1:], False)
    table.refuse(
        ~has_observation & (table.filled("to") | ~serves_next),
        f"the row has no observation, and is no setting; a planned one is {notation.PLANNED!r}",
    )
    stations = stations_of(table, has_target | _any_of(table, values, _SLOPING))
    values = _without_worked_out(table, values)
    for each in values:
        each, ends = _as_angles_or_directions(table, each, stations.at(each.rows))
        _add(table.at(each.rows), each, ends, found)
    if "backsight" in table and not any(v.is_typed or v.type_name == "angle" for v in values):
        table.book.warn(
            table.line,
            "the backsight is not used, since the table has no angle; if the circle was zeroed on "
            "it, call the column of readings 'angle'",
        )
    for marked, read in (has_vector, read_vectors), (has_target, read_targets):
        if len(rows := np.flatnonzero(marked)):
            read(table.at(rows), stations.at(rows), found)


def _any_of(table: Table, values: list[_Values], types: tuple[str, ...] = TYPE_NAMES) -> Flags:
    """The rows that have an observation of any of these types."""
    marked = np.zeros(len(table), bool)
    for each in values:
        if each.type_name in types:
            marked[each.rows] = True
    return marked


def _by_type(table: Table) -> Iterator[_Values]:
    """The observations in the column "value". A type without a value is planned."""
    typed = np.flatnonzero(table.filled("type", "value"))
    if not len(typed):
        return

    def known(cell: str) -> str:
        if vocabulary.word(cell) not in vocabulary.OBSERVATION_TYPES:
            raise ValueError(f"the type {quoted(cell)} is none of {', '.join(TYPE_NAMES)}")
        return vocabulary.word(cell)

    words, places = table.at(typed)["type"].each(known)
    column = table["value"]
    for word in dict.fromkeys(words):
        rows = typed[np.array([word == other for other in words])[places]]
        yield _Values(vocabulary.OBSERVATION_TYPES[word], word, rows, column, is_typed=True)


def _by_column(table: Table) -> Iterator[_Values]:
    for name in TYPE_NAMES:
        for heading, column in table.columns(name):
            rows = np.flatnonzero(column.filled)
            if len(rows) and (type_name := _in_this_frame(table, name, heading.written)):
                yield _Values(type_name, heading.word, rows, column, heading.face)


def _in_this_frame(table: Table, name: str, written: str) -> str | None:
    """The type of a column, or None if it is not read.

    The flat frame is its own grid. There, other reductions are what a book has worked out.
    """
    if table.book.earth or not OBSERVATION_TYPES[CODES[name.replace(" ", "_")]].flat:
        return name
    plain = name.removeprefix("grid ")
    if plain != name and plain not in table and "slope distance" not in table:
        return plain
    table.book.warn(table.line, f"the column {quoted(written)} is not read in the flat frame")
    return None


def _without_worked_out(table: Table, values: list[_Values]) -> list[_Values]:
    """Less HD and VD beside the readings that they come from, which would then count twice."""
    by_column = [each for each in values if not each.is_typed]
    complete = _any_of(table, by_column, _SLOPING[:1]) & _any_of(table, by_column, _SLOPING[1:])
    kept = []
    for each in values:
        if each.word in _WORKED_OUT and complete[each.rows].any():
            table.book.warn(
                table.line,
                f"{each.word.upper()} follows from the slope distance and the zenith angle, and is "
                f"not read beside them; if it was measured apart, call it {each.type_name!r}",
            )
            each = each._replace(rows=each.rows[~complete[each.rows]])
        if len(each.rows):
            kept.append(each)
    return kept


def _as_angles_or_directions(
    table: Table, values: _Values, ends: Stations
) -> tuple[_Values, Stations]:
    """Instruments call the reading of the circle a horizontal angle too.

    It is a direction if the table has no backsights, or if the backsight is itself a target.
    """
    if values.type_name == "angle" and values.word != "angle" and not ends.backsight.any():
        values = values._replace(type_name="direction")
    elif (
        values.type_name == "angle" and (ends.backsight == ends.target).any() and ends.target.all()
    ):
        values = values._replace(type_name="direction", is_typed=False)
        labels, points = table.book.labels.names, table.book.points.names
        pairs, places = np.unique([ends.setup, ends.backsight], axis=1, return_inverse=True)
        texts = [f"{labels[setup]} from {points[back]}" for setup, back in pairs.T.tolist()]
        ends = ends._replace(setup=table.book.labels(texts)[places.ravel()])
    # In a row of several observations, the backsight belongs to the angle alone.
    if values.type_name != "angle" and not values.is_typed:
        ends = ends._replace(backsight=np.zeros_like(ends.backsight))
    return values, ends


def _add(table: Table, values: _Values, ends: Stations, found: Collected) -> None:
    """Add observations of one type. The table has only their rows."""
    name = values.type_name
    kind = name.replace(" ", "_")
    angular = bool(ANGULAR[CODES[kind]])
    column = (
        values.column if len(table) == len(values.column.lines) else values.column.at(values.rows)
    )
    measured, units, first = _measured(table, column, values, angular)
    if name == "zenith angle":
        measured = _from_the_zenith(table, measured, values.word)
    if name not in _POSITIONS:
        table.book.first_angles += first
    as_written = vocabulary.OBSERVATION_TYPES[values.word]
    names = [f"sigma {each}" for each in dict.fromkeys([name, as_written])]
    fields: dict[str, Any] = ends._asdict() | precision(table, name, names, units, angular)
    if name in ("direction", "zenith angle"):
        fields["is_tilted"] = ~table.answers("levelled", default=True)
    if values.face:
        fields["face"] = values.face
    if as_written in ("distance", "slope distance"):
        fields["prism"] = table.quantity("prism constant", default=0.0)
        too_large = np.abs(fields["prism"]) > settings.LARGEST_PRISM_CONSTANT
        table.refuse(too_large, "the prism constant is too large; give its unit, as in -30 mm")
    if as_written in ("distance", *_SLOPING):
        scale = table.quantity(
            "scale factor", default=1.0, read=lambda c: c.numbers(notation.scale)
        )
        least, most = settings.SCALES
        table.refuse((scale < least) | (scale > most), "the scale factor is not near 1")
        fields["scale"] = scale
    found.add(table.lines, kind, value=measured, **fields)


def _measured(table: Table, column: Column, values: _Values, angular: bool) -> Angles:
    """The values, and the unit of their sigma.

    A cell "unit" rules the column "value". For any other angle it comes after the header's unit,
    and before the setting.
    """
    own_units, own = [""], np.zeros(len(table), int)
    if "unit" in table and (angular or values.is_typed):
        own_units, own = table["unit"].each(str)
    stated_units, stated = [""], np.zeros(len(table), int)
    if angular:
        statements, stated = table.settings.in_force("angle unit", table.lines)
        stated_units, distinct = statements.each(str)
        stated = distinct[stated]

    measured = Angles(np.empty(len(table)), np.empty(len(table)), [])
    for (i, own_unit), (j, stated_unit) in itertools.product(
        enumerate(own_units), enumerate(stated_units)
    ):
        rows = np.flatnonzero((own == i) & (stated == j))
        if not len(rows):
            continue
        part = column if len(rows) == len(table) else column.at(rows)
        if values.is_typed and own_unit:
            part = part._replace(unit=own_unit)
        if angular:
            usual = stated_unit or table.book.angle_unit
            default = own_unit or ("deg" if values.type_name in _POSITIONS else usual)
            angles = part.angles(_notation_of(values.type_name, table.book.sense), default)
            measured.values[rows], measured.units[rows] = angles.values, angles.units
            measured.first.extend(angles.first)
        else:
            measured.values[rows] = part.lengths(may_be_planned=True)
            measured.units[rows] = length_unit_of(part)
    return measured


def _notation_of(type_name: str, sense: float) -> Callable[[str, str], notation.Notation]:
    """What reads an angle of this type."""
    if type_name.replace(" ", "_") in AZIMUTHS:
        return functools.partial(notation.azimuth, sense=sense)
    if type_name in _POSITIONS:
        return functools.partial(notation.geographic, name=type_name)
    return notation.angle


def _from_the_zenith(table: Table, angles: Floats, word: str) -> Floats:
    """Zenith angles, also from vertical angles that count from the horizon.

    Most sights are within 45° of the horizon, which shows how a column called V counts.
    """
    if word in vocabulary.VERTICAL_ANGLES:
        sines = np.abs(np.sin(angles[~np.isnan(angles)]))
        if not len(sines) or np.median(sines) > np.sqrt(0.5):
            return angles
        table.book.warn(
            table.lines[0],
            "the vertical angles are near 0, and are taken to count up from the horizon; call "
            "them 'elevation angle' if they do, or 'zenith' if they do not",
        )
    elif word != "elevation angle":
        return angles
    return (np.pi / 2 - angles) % (2 * np.pi)
