"""Finds where a station's circle was set anew, in a book that does not label its sets."""

import math

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books.book import Book
from cofactor.io.books.readings import Readings, groups

# Two readings of one target agree within this. A collimation error of some minutes, even on a steep
# sight, stays below it, and the circle is turned between rounds by tens of degrees.
AGREEMENT = math.radians(0.25)


def apart(differences: Floats, period: Floats | float = math.tau) -> Floats:
    """How far each difference is from a whole number of periods."""
    return np.abs(differences - period * np.rint(differences / period))


def previous_of(numbers: Indices) -> Indices:
    """For each entry the last one before it with the same number, or itself if there is none."""
    order = np.argsort(numbers, kind="stable")
    repeats = np.flatnonzero(np.diff(numbers[order]) == 0)
    previous = np.arange(len(numbers))
    previous[order[repeats + 1]] = order[repeats]
    return previous


def split_rounds(readings: Readings, rows: Indices, period: Floats, book: Book) -> None:
    """Give a label of its own to each further round among these directions, with a warning.

    Parameters
    ----------
    period : for each, a full turn; or a half turn where the faces are not known yet
    """
    value, target = readings.value[rows], readings.target[rows]
    sets = groups(readings.station[rows], readings.setup[rows])
    arrives = np.diff(readings.station[rows], prepend=0) != 0
    previous = previous_of(groups(sets, target))
    jumps = apart(value - value[previous], period) > AGREEMENT
    returns = arrives & (previous_of(sets) < np.arange(len(rows)))
    suspects = np.unique(sets[jumps | (returns & (apart(value) < AGREEMENT))])
    if not len(suspects):
        return
    order = np.argsort(sets, kind="stable")
    bounds = np.searchsorted(sets[order], [suspects, suspects + 1])
    begins = np.zeros(len(rows), bool)
    for start, end in bounds.T.tolist():
        own = order[start:end]
        for k in _round_starts(target[own].tolist(), value[own], arrives[own], period[own]):
            begins[own[k]] = True
            label = f"from line {readings.line[rows[own[k]]]}"
            readings.setup[rows[own[k:]]] = book.labels([label])[0]
    book.doubt(
        begins,
        readings.line[rows],
        "the circle seems to have been set anew, so a new set of directions begins here; say so "
        "in a column 'set'",
    )


def _round_starts(targets: list[int], values: Floats, arrives: Flags, period: Floats) -> list[int]:
    """Where further rounds begin among the directions of one set.

    One target that reads otherwise than before may be a blunder. So a round begins where two have
    shifted alike. On a return to the station, it also begins if the only target that was read
    before has shifted, or if there is none and both visits start at zero.
    """
    visit = np.cumsum(arrives).tolist()
    starts = []
    seen: dict[int, float] = {}
    for k, target in enumerate(targets):
        returns = k > 0 and visit[k] != visit[k - 1]
        has_jumped = target in seen and _differ(values[k], seen[target], period[k])
        if returns or has_jumped:
            ahead = [j for j in range(k, len(targets)) if visit[j] == visit[k]]
            shifts: dict[int, float] = {}
            for j in ahead:
                if targets[j] in seen:
                    shifts.setdefault(targets[j], values[j] - seen[targets[j]])
            is_a_visit = returns and len({targets[j] for j in ahead}) > 1
            at_zero = not _differ(values[k], 0.0, math.tau) and not _differ(
                values[0], 0.0, math.tau
            )
            least_period = float(period[ahead].min())
            if _is_new_round(list(shifts.values()), is_a_visit, at_zero, least_period):
                starts.append(k)
                seen = {}
        seen.setdefault(target, values[k])
    return starts


def _is_new_round(shifts: list[float], is_a_visit: bool, at_zero: bool, period: float) -> bool:
    if not shifts:
        return is_a_visit and at_zero
    if not _differ(shifts[0], 0.0, period):
        return False
    return not _differ(shifts[0], shifts[1], period) if len(shifts) > 1 else is_a_visit


def _differ(one: float, other: float, period: float) -> bool:
    return abs(math.remainder(one - other, period)) > AGREEMENT
