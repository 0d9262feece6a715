"""What can be left out by looking at names and counts alone."""

import collections
import difflib
import functools
import itertools

import numpy as np

from cofactor.arrays import Flags, Indices, listing
from cofactor.network.data.columns import NetworkData, ObservationTable, Points
from cofactor.network.model.observation_types import AXES, OBSERVATION_TYPES, PLANE, spoken
from cofactor.network.screening.selection import Selection

# Leaving a point out can leave its neighbour dangling, so a chain takes a round for each point.
# Every round is a pass over all observations. What is loose after these shows in the null space.
_ROUNDS = 20

# Suggesting names compares each undeclared one with all others. Beyond this many pairs, the message
# would take noticeably long, and suggests none.
_SUGGEST_UP_TO = 20_000
_SIMILAR_FROM = 0.8  # difflib's ratio, which allows one wrong letter in five

# For each type, the first type with the same measure. Directions, angles and azimuths share one.
_MEASURES = np.array(
    [[kind.measure for kind in OBSERVATION_TYPES].index(kind.measure) for kind in OBSERVATION_TYPES]
)


def leave_undeclared(selection: Selection) -> None:
    """Leave out observations of undeclared points, or of coordinates that have no role."""
    points = selection.survey.points
    undeclared = np.repeat(~points.declared[:, None], 3, axis=1)

    @functools.cache
    def not_declared(point: int) -> str:
        name = points.names[point]
        similar = _similar_name(name, points)
        suggestion = f" (is it {similar!r}?)" if similar else ""
        return f"names {name!r}, which is not declared{suggestion}"

    def without_role(row: int) -> str:
        barred = points.barred & AXES[selection.rows.kind[row]]
        name = points.names[selection.end_among(row, barred)]
        return f"needs coordinates of {name!r} that are neither fixed nor to be adjusted"

    selection.leave_rows(
        selection.rows.touching(undeclared),
        "undeclared",
        lambda row: not_declared(selection.end_among(row, undeclared)),
        remedy=_how_to_declare(selection.survey),
    )
    selection.leave_rows(selection.rows.touching(points.barred), "no role", without_role)


def _how_to_declare(survey: NetworkData) -> str:
    points = survey.points
    if points.declared.all() or survey.rules is not None or not survey.sources.names:
        return "Declare the point, correct its name"
    name = points.names[int(np.argmin(points.declared))]
    return (
        f"For a new point, add a row such as `{name},,,no` under `point,x,y,fixed`, or take all "
        "such names as new points with --new-points (in Python: new_points=True).\n"
        "Otherwise correct the name"
    )


def settle(selection: Selection) -> None:
    """Leave out dangling and unobserved points, and by Gama's rules, lone directions.

    Each exclusion can lead to another, so this is repeated until nothing more goes.
    """
    for _ in range(_ROUNDS):
        lone = selection.survey.rules is not None and _leave_lone_directions(selection)
        dangling = _leave_dangling(selection)
        if not (lone or dangling):
            break
    _leave_unobserved(selection)


def leave_undetermined(selection: Selection, marked: Flags) -> bool:
    """Leave out the coordinates marked (n, 3) as undetermined, and say if there were any.

    The reason for each point counts the observations that it has, by type.
    """
    if not marked.any():
        return False
    rows = selection.rows
    chosen = rows.touching(marked)
    codes_at = collections.defaultdict[int, list[int]](list)
    for end in rows.ends:
        for point, code in zip(end[chosen].tolist(), rows.kind[chosen].tolist(), strict=True):
            codes_at[point].append(code)

    def why(point: int) -> str:
        axes = marked[point]
        tally = collections.Counter(code for code in codes_at[point] if (AXES[code] & axes).any())
        given = listing(_counted(count, spoken(code)) for code, count in tally.items())
        return f"is not determined: its {part(axes)} can move without changing its {given}"

    return selection.leave_points(marked, "undetermined", why)


def part(axes: Flags) -> str:
    """What a message calls the coordinates of a point that these three flags mark."""
    words = []
    if axes[:2].any():
        words.append("position")
    if axes[2]:
        words.append("height")
    return " and ".join(words)


def whole_positions(marked: Flags, unknown: Flags) -> Flags:
    """Extend a mark on x or y to both, as far as they are unknown: they are left out together."""
    position = marked[:, 0] | marked[:, 1]
    return unknown & np.column_stack([position, position, marked[:, 2]])


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def _similar_name(name: str, points: Points) -> str | None:
    """The declared name that this one may be a slip for."""
    if np.count_nonzero(~points.declared) * len(points.names) > _SUGGEST_UP_TO:
        return None
    declared = {
        known.casefold(): known for known in itertools.compress(points.names, points.declared)
    }
    matches = difflib.get_close_matches(name.casefold(), declared, n=1, cutoff=_SIMILAR_FROM)
    return declared[matches[0]] if matches else None


def _leave_unobserved(selection: Selection) -> None:
    """Leave out coordinates that were meant to be adjusted, but have no observation.

    A Gama file says which are meant. Elsewhere it is those of a declared point that is of no use.
    """
    points = selection.survey.points
    observed = selection.rows.observed(len(points.names))
    if selection.survey.rules:
        wanted = points.wanted
    else:
        unused = points.declared & ~(observed | points.fixed | selection.dropped).any(axis=1)
        wanted = unused[:, None] & ~points.barred
    marked = wanted & ~observed & ~selection.dropped
    selection.leave_points(
        marked, "unobserved", lambda point: f"has no observation of its {part(marked[point])}"
    )


def _leave_lone_directions(selection: Selection) -> bool:
    """Leave out sets with one target, whose orientation absorbs them. Say if there were any."""
    rows = selection.rows
    directions = rows.set >= 0
    sets = rows.set[directions]
    several_targets = _varied(sets, rows.target[directions], int(sets.max(initial=0)) + 1)
    lone = np.zeros(len(rows), bool)
    lone[directions] = ~several_targets[sets]
    return selection.leave_rows(
        lone, "lone direction", lambda _: "is in a set that has no other target"
    )


def _leave_dangling(selection: Selection) -> bool:
    """Leave out positions that hang on a single line of position, and say if there were any.

    The null space would show them too, but at the cost of a column each.
    """
    rows = selection.rows
    unknown = selection.unknown
    count = len(unknown)
    dangling = unknown[:, 0] & unknown[:, 1]
    # The cheap test clears most points, and often spares the full one.
    dangling &= ~_is_station_of_two_measures(rows, count)
    if not dangling.any():
        return False
    dangling &= ~_has_two_lines(rows, count)
    marked = dangling[:, None] & np.array([True, True, False])
    # If that is all there is, it may be a free network of two points.
    if rows.touching(marked).all():
        return False
    return leave_undetermined(selection, marked)


def _is_station_of_two_measures(rows: ObservationTable, count: int) -> Flags:
    """Whether two measures of position, such as bearing and distance, start at a point."""
    plane = PLANE[rows.kind]
    return _varied(rows.station[plane], _MEASURES[rows.kind[plane]], count)


def _has_two_lines(rows: ObservationTable, count: int) -> Flags:
    """Whether a position enters two observations that differ in measure or in their points."""
    plane = rows[PLANE[rows.kind]]
    # Points count from 1 here, and 0 is no point.
    station, target, backsight = (end.astype(np.int64) + 1 for end in plane.ends)
    base = count + 1
    # The keys are only compared for equality, so in a huge network they may wrap around.
    keys = np.minimum(station, target) * base + np.maximum(station, target)
    keys = keys * base + backsight
    keys = keys * len(OBSERVATION_TYPES) + _MEASURES[plane.kind]
    return _varied(np.concatenate([station, target, backsight]), np.tile(keys, 3), base)[1:]


def _varied(groups: Indices, values: Indices, size: int) -> Flags:
    """Whether each of `size` groups has more than one value. Item k is in `groups[k]`."""
    any_value = np.zeros(size, values.dtype)
    any_value[groups] = values
    varied = np.zeros(size, bool)
    varied[groups[any_value[groups] != values]] = True
    return varied
