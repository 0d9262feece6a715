"""What can be left out by looking at names and counts alone."""

import collections
import difflib
import functools

import numpy as np

from cofactor.arrays import Flags, Indices, listing
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.observation_types import AXES, OBSERVATION_TYPES, PLANE, spoken
from cofactor.network.screening.selection import Selection

_PEELINGS = 20  # What is still loose after these shows in the null space.
_SUGGEST_UP_TO = 20_000  # names, times the undeclared ones

_MEASURES = np.array(
    [[kind.measure for kind in OBSERVATION_TYPES].index(kind.measure) for kind in OBSERVATION_TYPES]
)


def leave_undeclared(selection: Selection) -> None:
    """Observations of points that are not declared, or not for the coordinates that they need."""
    points = selection.survey.points
    undeclared = np.repeat(~points.declared[:, None], 3, axis=1)
    suggest = (~points.declared).sum() * len(points.names) <= _SUGGEST_UP_TO

    @functools.cache
    def unheard_of(point: int) -> str:
        name = points.names[point]
        known = {
            n.casefold(): n
            for n, d in zip(points.names, points.declared, strict=True)
            if d and suggest
        }
        near = difflib.get_close_matches(name.casefold(), known, 1, 0.8)
        return f"names {name!r}, which is not declared" + "".join(
            f" (is it {known[n]!r}?)" for n in near
        )

    selection.leave_rows(
        selection.rows.touching(undeclared),
        "undeclared",
        lambda k: unheard_of(selection.end_among(k, undeclared)),
    )

    def without_role(row: int) -> str:
        barred = points.barred & AXES[selection.rows.kind[row]]
        name = points.names[selection.end_among(row, barred)]
        return f"needs coordinates of {name!r} that are neither fixed nor to be adjusted"

    selection.leave_rows(selection.rows.touching(points.barred), "no role", without_role)


def settle(selection: Selection) -> None:
    """Leave out what has lost its meaning or its hold, until nothing more does."""
    for _ in range(_PEELINGS):
        lone = selection.survey.rules is not None and _leave_lone_directions(selection)
        if not (_leave_dangling(selection) or lone):
            break
    points = selection.survey.points
    observed = selection.rows.observed(len(points.names))
    idle = points.declared & ~(observed | points.fixed | selection.dropped).any(axis=1)
    wanted = points.wanted if selection.survey.rules else idle[:, None] & ~points.barred
    marked = wanted & ~observed & ~selection.dropped
    selection.leave_points(
        marked, "unobserved", lambda p: f"has no observation of its {part(marked[p])}"
    )


def leave_undetermined(selection: Selection, marked: Flags) -> bool:
    if not marked.any():
        return False
    rows, counts = selection.rows, collections.defaultdict[int, list[int]](list)
    chosen = rows.touching(marked)
    for end in rows.ends:
        for point, code in zip(end[chosen].tolist(), rows.kind[chosen].tolist(), strict=True):
            counts[point].append(code)

    def why(point: int) -> str:
        tally = collections.Counter(c for c in counts[point] if (AXES[c] & marked[point]).any())
        given = listing(f"{n} {spoken(code)}{'s' * (n > 1)}" for code, n in tally.items())
        return f"is not determined: its {part(marked[point])} can move without changing its {given}"

    return selection.leave_points(marked, "undetermined", why)


def part(axes: Flags) -> str:
    """What a message calls these coordinates of a point."""
    return " and ".join(["position"] * bool(axes[:2].any()) + ["height"] * bool(axes[2]))


def whole_positions(marked: Flags, unknown: Flags) -> Flags:
    """Widen the marks, since x and y are left out together."""
    return unknown & np.column_stack([marked[:, 0] | marked[:, 1]] * 2 + [marked[:, 2]])


def _leave_lone_directions(selection: Selection) -> bool:
    rows = selection.rows
    directions = rows.set >= 0
    lone = directions.copy()
    size = int(rows.set.max(initial=0)) + 1
    lone[directions] = ~_varied(rows.set[directions], rows.target[directions], size)[
        rows.set[directions]
    ]
    return selection.leave_rows(
        lone, "lone direction", lambda _: "is in a set that has no other target"
    )


def _leave_dangling(selection: Selection) -> bool:
    """Positions that hang on a single line of position. The null space would show them too, but
    at the cost of a column each."""
    rows, unknown = selection.rows, selection.unknown
    measures = np.where(PLANE, _MEASURES, -1)[rows.kind]
    dangling = unknown[:, 0] & unknown[:, 1]
    dangling &= ~_varied(np.where(measures < 0, -1, rows.station), measures, len(unknown) + 1)[:-1]
    if not dangling.any():
        return False
    dangling &= ~_has_two_lines(rows, len(unknown))
    marked = dangling[:, None] & np.array([True, True, False])
    # Where that is all there is, it may be a free network of two points.
    return not rows.touching(marked).all() and leave_undetermined(selection, marked)


def _has_two_lines(rows: ObservationTable, count: int) -> Flags:
    """Whether a point's position enters two observations that differ in kind or in their points."""
    plane = rows[PLANE[rows.kind]]
    station, target, backsight = (end.astype(np.int64) + 1 for end in plane.ends)
    keys = np.minimum(station, target) * (count + 1) + np.maximum(station, target)
    keys = (keys * (count + 1) + backsight) * len(OBSERVATION_TYPES) + _MEASURES[
        plane.kind
    ]  # may wrap around
    return _varied(np.concatenate([station, target, backsight]), np.tile(keys, 3), count + 1)[1:]


def _varied(groups: Indices, values: Indices, size: int) -> Flags:
    """Whether each group has more than one value."""
    some, varied = np.zeros(size, values.dtype), np.zeros(size, bool)
    some[groups] = values
    varied[groups[some[groups] != values]] = True
    return varied
