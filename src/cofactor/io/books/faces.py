"""Turns the horizontal readings of face two into those of face one."""

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books.book import Book
from cofactor.io.books.readings import Readings, groups
from cofactor.io.books.rounds import AGREEMENT, apart, previous_of, split_rounds
from cofactor.network.model.observation_types import AZIMUTHS, CODES, wrapped

_HALF_TURN = np.pi
_FULL_TURN = 2 * np.pi


def reduce_faces(readings: Readings, book: Book) -> None:
    """Find the face of each reading of a circle, and the rounds.

    The zenith angle tells the face, or else a column, or else the half turn from an earlier reading
    of the same target. A zenith angle stays as it was read, since the model takes either face.
    """
    for kind in *AZIMUTHS, "angle", "direction":
        rows = readings.rows_of(kind)
        if not len(rows):
            continue
        face = _stated_faces(readings, rows, book)
        if (face == 2).any():
            _turn(readings, rows[_to_be_turned(readings, rows, face)])
        if kind == "direction" and ((face == 2).any() or _has_repeats_or_returns(readings, rows)):
            is_open = (face == 0) | ~_any_in(_circles(readings, rows), face == 2)
            split_rounds(readings, rows, np.where(is_open, _HALF_TURN, _FULL_TURN), book)
            if is_open.any():
                face = _by_half_turn(readings, rows, face, is_open, book)
        readings.face[rows] = face


def faces_by_zenith(angles: Floats) -> Indices:
    """1 or 2 for each zenith angle."""
    return np.where(wrapped(angles) < 0, 2, 1)


def _stated_faces(readings: Readings, rows: Indices, book: Book) -> Indices:
    """1 or 2 by the zenith angle or by a column, and else 0."""
    zenith = readings.zenith_angles(rows)
    by_column = readings.face[rows]
    if np.isnan(zenith).all():
        return by_column
    face = np.where(np.isnan(zenith), by_column, faces_by_zenith(zenith))
    book.doubt(
        (by_column > 0) & (face != by_column),
        readings.line[rows],
        "the zenith angle is not of the face that the row states, and is the one that counts",
    )
    return face


def _circles(readings: Readings, rows: Indices) -> Indices:
    """A number for the readings of one type that share their zero."""
    return groups(readings.station[rows], readings.setup[rows], readings.backsight[rows])


def _to_be_turned(readings: Readings, rows: Indices, face: Indices) -> Flags:
    """The readings in face two that are half a turn from those of face one.

    Some instruments have turned them already. Targets that were read in both faces show which is
    so: those of the same circle, or else all of the book. Failing that, directions and azimuths are
    as read, and an angle is the same in both faces.
    """
    kind = readings.kind[rows[0]]
    circles = _circles(readings, rows)
    previous = previous_of(groups(circles, readings.target[rows]))
    change = readings.value[rows] - readings.value[rows[previous]]
    is_pair = face + face[previous] == 3
    as_read = is_pair & (apart(change - _HALF_TURN) < AGREEMENT)
    turned_already = is_pair & (apart(change) < AGREEMENT)
    votes = np.bincount(circles, as_read.astype(int) - turned_already)
    usual = votes.sum() or (-1 if kind == CODES["angle"] else 1)
    chosen = (face == 2) & (np.where(votes, votes, usual)[circles] > 0)
    if kind == CODES["direction"]:  # A set in face two alone only has another orientation.
        chosen &= _any_in(circles, face != 2)
    return chosen


def _by_half_turn(
    readings: Readings, rows: Indices, face: Indices, is_open: Flags, book: Book
) -> Indices:
    """Turn the open directions that are half a turn from their target's, and give all faces.

    A target's direction is that of a reading whose face is known, or else of its first reading,
    which is taken to be in face one. That is doubtful once the telescope has been turned over,
    since the next target may be begun in either face. So it is where all known faces are two,
    and the reading is that of a zero in face two.
    """
    sets = _circles(readings, rows)
    sights = groups(sets, readings.target[rows])
    known_first = np.argsort(is_open, kind="stable")
    firsts = known_first[np.unique(sights[known_first], return_index=True)[1]]
    value = readings.value[rows]
    is_over = is_open & (apart(value - value[firsts[sights]] - _HALF_TURN) < AGREEMENT)
    in_face_two = is_over | (face == 2)
    first_over = np.full(len(rows), len(rows))
    np.minimum.at(first_over, sets[in_face_two], np.flatnonzero(in_face_two))
    assumed = firsts[is_open[firsts]]
    comes_late = assumed > first_over[sets[assumed]]
    is_alone = (_any_in(sets, face == 2) & ~_any_in(sets, face == 1))[assumed]
    book.doubt(
        comes_late | (is_alone & (apart(value[assumed] - _HALF_TURN) < AGREEMENT)),
        readings.line[rows[assumed]],
        "this set has two faces, and the first reading of this target is taken as face one; if "
        "it is not, the target is off by half a turn. Say which it is in a column 'face'",
    )
    _turn(readings, rows[is_over])
    return np.where(is_open & _any_in(sets, in_face_two), 1 + is_over, face)


def _has_repeats_or_returns(readings: Readings, rows: Indices) -> bool:
    """Whether a target is read twice from a station, or a station's rows are not together."""
    station, target = readings.station[rows], readings.target[rows]
    sights = np.sort(station * np.int64(target.max() + 1) + target)
    visits = np.sort(station[np.diff(station, prepend=0) != 0])
    return not (np.diff(sights).all() and np.diff(visits).all())


def _any_in(numbers: Indices, marked: Flags) -> Flags:
    """For each entry, whether any with its number is marked."""
    return np.bincount(numbers, marked)[numbers] > 0


def _turn(readings: Readings, rows: Indices) -> None:
    readings.value[rows] = (readings.value[rows] + _HALF_TURN) % _FULL_TURN
