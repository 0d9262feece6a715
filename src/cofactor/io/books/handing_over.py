"""Hands a book's points and readings to the builder of a network."""

import numpy as np

from cofactor.arrays import Sparse
from cofactor.io.books.book import Book
from cofactor.io.books.new_points import new_points
from cofactor.io.books.points import Declared
from cofactor.io.books.readings import Readings
from cofactor.network.data.builder import Builder, Coded, Ends, Roles


def declare(
    builder: Builder, declared: list[Declared], readings: Readings, book: Book, allows_new: bool
) -> None:
    """Declare the listed points in the order of their lines, and then any new ones."""
    names = np.array(book.points.names, object)
    is_declared = np.zeros(len(names), bool)
    for points in _in_order(declared):
        if book.subtitles:
            ends = readings.station, readings.target, readings.backsight
            points = points.at(np.isin(points.number, ends) | ~np.isin(points.line, book.subtitles))
        roles = Roles.none(len(points.line))._replace(fixed=points.fixed, datum=points.datum)
        listed = names[points.number].tolist()
        builder.declare(
            listed, points.coordinates, roles, points.line, points.crs, points.ellipsoidal
        )
        is_declared[points.number] = True
    if allows_new:
        new, lines = new_points(readings, is_declared, book)
        unknown = np.full((len(new), 3), np.nan)
        builder.declare(names[new].tolist(), unknown, Roles.none(len(new)), lines)


def observe(builder: Builder, readings: Readings, covariances: Sparse | None, book: Book) -> None:
    names = book.points.names
    ends = readings.station, readings.target, readings.backsight
    builder.observe(
        readings.kind,
        Ends(*(Coded(names, end) if end.any() else None for end in ends)),
        readings.value,
        (readings.sigma, covariances),
        setup=Coded(book.labels.names, readings.setup),
        group=Coded(book.groups.names, readings.group),
        line=readings.line,
        rise=readings.rise,
        instrument_height=readings.instrument_height,
        ppm=readings.ppm,
        centring=np.column_stack([readings.station_centring, readings.target_centring]),
        levelled=readings.is_tilted == 0,
    )


def _in_order(declared: list[Declared]) -> list[Declared]:
    """The same, cut wherever the lines of another part come between."""
    lines = np.sort(np.concatenate([np.empty(0, int), *(part.line for part in declared)]))
    pieces = []
    for part in declared:
        gaps = np.flatnonzero(np.diff(np.searchsorted(lines, part.line)) > 1) + 1
        pieces += [part.at(rows) for rows in np.split(np.arange(len(part.line)), gaps)]
    return sorted(pieces, key=lambda piece: piece.line[0])
