"""Who sighted what in each row, where a book writes a station and its height only once."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books import vocabulary
from cofactor.io.books.readings import groups
from cofactor.io.books.table import Table
from cofactor.io.errors import quoted


class Stations(NamedTuple):
    """The fields of these names in `Readings`, for each row of a table."""

    station: Indices
    target: Indices
    backsight: Indices
    setup: Indices
    group: Indices
    face: Indices
    rise: Floats
    instrument_height: Floats

    def at(self, rows: Indices) -> "Stations":
        if len(rows) == len(self.station):
            return self
        return Stations._make(field[rows] for field in self)


def stations_of(table: Table, needs_heights: Flags) -> Stations:
    """Fill the gaps of a table from the rows above.

    A row without a station has that of the row above, with its backsight, its labels and its
    instrument height. A row in face two without a target has the target above, with its height.

    Parameters
    ----------
    needs_heights : the rows with a slope distance, a zenith angle or a target's coordinates
    """
    points = table.book.points
    station = table["from"].names(points)
    is_written = station > 0
    table.refuse(table.begins & ~is_written, "the row has no station, and none stands above it")
    is_once = not is_written.all()

    def down(values: Indices) -> Indices:
        return values[table.carried(is_written | (values > 0))] if is_once else values

    station = down(station)
    face = _faces(table)
    target = table["to"].names(points)
    target_height = table.quantity("target height", default=np.nan)
    if (repeats := (target == 0) & (face == 2) & ~is_written).any():
        above = table.carried(~repeats)
        target = target[above]
        target_height = np.where(np.isnan(target_height), target_height[above], target_height)
    if is_once and not np.isnan(target_height).all():
        message = "the target height is empty, and is taken as 0; write it in every row"
        table.doubt(needs_heights & np.isnan(target_height), message)

    none = np.zeros(len(table), int)
    backsight = down(table["backsight"].names(points)) if "backsight" in table else none
    labels = [column for name in ("setup", "round") for _, column in table.columns(name)]
    setup = _joined_labels(table, [down(column.names(table.book.labels)) for column in labels])
    instrument_height = _instrument_heights(table, station, is_written, needs_heights)
    rise = np.nan_to_num(target_height) - instrument_height
    group = down(table["group"].names(table.book.groups)) if "group" in table else none
    return Stations(station, target, backsight, setup, group, face, rise, instrument_height)


def _faces(table: Table) -> Indices:
    """1 or 2 by the column of faces, and else 0."""
    if "face" not in table:
        return np.zeros(len(table), int)
    column = table["face"]
    texts, places = column.each(str)
    words = [vocabulary.word(text).removeprefix("face ").removeprefix("circle ") for text in texts]
    faces = np.array([vocabulary.FACES.get(word, 0) for word in words])[places]
    unknown = column.filled & (faces == 0)
    if unknown.any():
        text = texts[places[np.argmax(unknown)]]
        table.doubt(unknown, f"the face {quoted(text)} is not read; write 1 or 2, or L or R")
    return faces


def _instrument_heights(
    table: Table, station: Indices, is_written: Flags, needs_heights: Flags
) -> Floats:
    """The height in each row, or the last one at its station."""
    if "instrument height" not in table:
        return np.zeros(len(table))
    heights = table["instrument height"].lengths()
    is_empty = np.isnan(heights)
    arrives = np.diff(station, prepend=0) != 0
    above = heights[table.carried(arrives | ~is_empty)]
    # Levelling runs from mark to mark, and so does a sight that names its station and no heights.
    is_raised = table.filled("target height") | (needs_heights & ~is_written)
    is_carried = is_empty & ~np.isnan(above) & is_raised
    message = "the instrument height is empty, and is taken from the row above; write 0 for none"
    table.doubt(is_carried & is_written & (above != 0), message)
    return np.nan_to_num(np.where(is_carried, above, heights))


def _joined_labels(table: Table, labels: list[Indices]) -> Indices:
    """One label for each distinct combination, as of a set-up and a round."""
    if len(labels) < 2:
        return labels[0] if labels else np.zeros(len(table), int)
    _, firsts, places = np.unique(groups(*labels), return_index=True, return_inverse=True)
    names = table.book.labels.names
    parts = np.array(labels)[:, firsts].T.tolist()
    joined = [" / ".join(names[k] for k in part).rstrip(" /") for part in parts]
    return table.book.labels(joined)[places]
