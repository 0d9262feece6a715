"""Level books, which hold readings of a staff.

A height difference is the backsight less a foresight or an intermediate sight. A row is a leg with
the columns "from" and "to", or else it is one point with the readings on it.
"""

import re

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.io.books.precision import length_unit_of, precision
from cofactor.io.books.readings import Collected
from cofactor.io.books.table import Table

_SUM = re.compile(r"(?:sums?|totals?|[Σ∑])\W*", re.I)


def read_levelling(table: Table, found: Collected) -> None:
    """Add a height difference for each foresight and each intermediate sight."""
    table = _without_sums(table)
    back, fore, between = (table[n].lengths() for n in ("backsight", "foresight", "intermediate"))
    table.refuse(
        ~np.isnan(fore + between), "the row has both a foresight and an intermediate sight"
    )
    fore = np.where(np.isnan(fore), between, fore)
    has_back = ~np.isnan(back)
    table.refuse(~has_back & np.isnan(fore), "the row has no reading")
    table.refuse(table.begins & ~has_back, "the first row has no backsight")
    station, target, setup = (_by_point if "point" in table else _by_leg)(table, back, fore)

    rows = np.flatnonzero(~np.isnan(fore))
    setup = setup[rows]
    is_used = np.isin(np.arange(len(table)), setup) | ("point" not in table and ~np.isnan(fore))
    table.refuse(has_back & ~is_used, "no foresight follows this backsight")
    read = table.at(rows)
    fields = precision(
        read,
        "height difference",
        ["sigma height difference"],
        length_unit_of(read["foresight"]),
        angular=False,
    )
    places = found.add(
        read.lines,
        "height_difference",
        value=back[setup] - fore[rows],
        station=station[setup],
        target=target[rows],
        group=read["group"].names(table.book.groups),
        **fields,
    )
    # The sights of a set-up share its backsight, which brings half the variance of each.
    i, j = _pairs_within(setup)
    found.covary(places[i], places[j], fields["sigma"][i] * fields["sigma"][j] / 2)


def _without_sums(table: Table) -> Table:
    """Less the rows that add up the backsights and the foresights, as a check on the arithmetic."""
    names, places = table["point" if "point" in table else "from"].each(str)
    is_sum = np.array([bool(_SUM.fullmatch(name)) for name in names])[places]
    is_sum &= table.filled("backsight") & table.filled("foresight") & ~table.filled("to")
    return table.at(np.flatnonzero(~is_sum | table.begins))


def _by_point(table: Table, back: Floats, fore: Floats) -> tuple[Indices, Indices, Indices]:
    """For each row its point as a station and as a target, and the row of its backsight.

    At a turning point the foresight comes first, so it belongs to the backsight above.
    """
    table.refuse(table.begins & ~np.isnan(fore), "no backsight stands above this foresight")
    point = table["point"].names(table.book.points)
    turns_below = (point == 0) & np.isnan(fore)
    point = point[table.carried(~turns_below)]
    table.refuse(point == 0, "the point has no name; a turning point needs one too")
    return point, point, np.roll(table.carried(~np.isnan(back)), 1)


def _by_leg(table: Table, back: Floats, fore: Floats) -> tuple[Indices, Indices, Indices]:
    """For each row its station and its target, and the row of its backsight.

    Further sights of a set-up leave the backsight empty, or repeat it.
    """
    station = table["from"].names(table.book.points)
    last = np.roll(table.carried(~np.isnan(back)), 1)
    at_station = (station == 0) | (station == np.roll(station[table.carried(station > 0)], 1))
    goes_on = at_station & (np.isnan(back) | (back == back[last])) & ~table.begins
    target = table["to"].names(table.book.points)
    # A leg that is levelled again may happen to read the same, and is a set-up of its own.
    goes_on &= np.isnan(back) | (target != np.roll(target, 1))
    table.refuse(~goes_on & np.isnan(back), "the row has no backsight")
    table.refuse(~goes_on & (station == 0), "the backsight has no point; name it under 'from'")
    return station, target, table.carried(~goes_on)


def _pairs_within(runs: Indices) -> tuple[Indices, Indices]:
    """All i < j with equal entries of a sorted array."""
    later = np.searchsorted(runs, runs, side="right") - np.arange(len(runs)) - 1
    i = np.repeat(np.arange(len(runs)), later)
    return i, i + 1 + np.arange(len(i)) - np.repeat(np.cumsum(later) - later, later)
