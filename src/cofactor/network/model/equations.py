"""The observation equations of a network.

Its parameter blocks are the points, of which the unknown coordinates are free, the orientation of
each set of directions, the poses, and the extra unknowns. What belongs to a set-up is owned by its
point, so that the ordering puts it in one supernode with the station's coordinates.
"""

import functools

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.threads import spans
from cofactor.engine.linear.step import Step
from cofactor.engine.observation_equations import Linearised, ObservationEquations
from cofactor.engine.observation_groups import ObservationGroup
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.linalg.matrices import selection
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.data.parameters import spoken
from cofactor.network.model.blocking import factor_kind
from cofactor.network.model.charts import EarthCharts, charts_of
from cofactor.network.model.conditions import Conditions
from cofactor.network.model.observation_types import ObservationType, Space, wrapped
from cofactor.network.model.poses import starting_rotations
from cofactor.network.model.sights import ORIENTATION, POINT, SightColumns, Sights, sight_columns
from cofactor.network.model.viewed_sights import PARAMETER, POSE, Setting, ViewedSights

# A group is a thread's task, and this many rows keep its Jacobian in the second-level cache.
_ROWS_PER_GROUP = 1 << 15

# Radians. A set whose directions agree so well has no blunder that would spoil a start, and is
# oriented by its mean, which needs no sorting.
_AGREE_UP_TO = 1e-4
_SET_SPACING = 8.0  # more than 2π, so that one sort orders the angles within each set


class NetworkEquations(ObservationEquations):
    """The observations `rows`, as functions of the coordinates that are `unknown`.

    Attributes
    ----------
    columns : (n, 3) the place of each coordinate among the unknowns, or −1
    coordinate_count : the number of unknown coordinates, which come first in x
    set_rows, pose_rows : the first observation of each set and each pose, in the blocks' order
    charts : what the unknowns of the points mean
    rotations : (poses, 3, 3) those that the poses' unknowns start from
    """

    def __init__(
        self, survey: NetworkData, rows: ObservationTable, coordinates: Floats, unknown: Flags
    ) -> None:
        self.survey = survey
        self.rows = rows
        self.unknown = unknown
        self.charts = charts_of(survey, coordinates, unknown)
        self.set_rows, self._orientation = _numbered_sets(rows.set)
        self.pose_rows = self._pose = np.empty(0, np.int32)
        self.rotations = np.empty((0, 3, 3))
        levelled = np.empty(0, bool)
        if survey.poses is not None:
            poses = survey.poses.of_rows[rows.index]
            self.pose_rows, self._pose = _numbered_sets(poses)
            present = poses[self.pose_rows]
            levelled = survey.poses.levelled[present]
            space = self.charts.cartesian(self.charts.start)
            self.rotations = starting_rotations(survey, rows, space)[present]
        of_rows = {} if survey.parameters is None else survey.parameters.of_rows
        self._extras = {name: blocks[rows.index] for name, blocks in of_rows.items()}

        parameters = Parameters(
            _point_blocks(survey, self.charts.start, unknown),
            _orientation_blocks(survey, rows.station[self.set_rows]),
            _pose_blocks(survey, rows.station[self.pose_rows], levelled),
            _parameter_blocks(survey, self._extras),
        )
        super().__init__(parameters, self._groups())
        self.columns = parameters.columns(POINT)
        self.coordinate_count = parameters[POINT].unknown_count
        self._last: tuple[Floats, Linearised] | None = None

    def __call__(self, x: Floats) -> Linearised:
        """The last answer is kept, since screening and adjusting often ask for the same x."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = None  # which frees its A before the next is made
            self._last = x.copy(), super().__call__(x)
        return self._last[1]

    def coordinates(self, x: Floats) -> Floats:
        """(n, 3) those of all points, with a stand-in for any that has none: 0, if it is flat."""
        return self.charts.coordinates(self.parameters.values(x, POINT))

    def lengths(self, x: Floats) -> Floats:
        """That of each sight."""
        return self.rows.lengths(*self.charts.cartesian(self.parameters.values(x, POINT)))

    def departure(self, x: Floats) -> float:
        """By how many metres the equations may be wrong at x, because points have moved far."""
        if self.survey.site is None:
            return 0.0
        return self.charts.departure(self.parameters.values(x, POINT))

    def priors(self) -> Conditions:
        """The values of the weighted parameters, as further observations."""
        table = self.survey.parameters
        if table is None:
            return Conditions.none(self.parameters.size)
        columns = self.parameters.columns(PARAMETER)[:, 0]
        weighted = (columns >= 0) & np.isfinite(table.sigma)
        matrix = selection(columns[weighted], self.parameters.size)
        return Conditions(matrix, table.value[weighted], table.sigma[weighted])

    def start(self) -> Floats:
        """The coordinates that were given, and orientations that one wrong direction leaves be."""
        x = self.parameters.start()
        if not len(self.set_rows):
            return x
        directions = np.flatnonzero(self._orientation >= 0)
        sets = self._orientation[directions]
        l, A = self(x)
        orientations = _circular_medians(-np.nan_to_num(l[directions]), sets)
        x[self.parameters.span(ORIENTATION)] = orientations

        # The orientations enter linearly, so these rows serve the new x too.
        l[directions] = wrapped(l[directions] + orientations[sets])
        self._last = x.copy(), Linearised(l, A)
        return x

    @functools.cached_property
    def step(self) -> Step:
        """For all adjustments of these equations, which then share one analysis."""
        anchored = bool(self.survey.points.fixed.any())
        factor = factor_kind(self.survey, self.parameters)
        return Step(self.parameters, anchored, rough=True, factor=factor)

    def _groups(self) -> list[ObservationGroup]:
        """The observations, type by type. The plain kernel takes all that it can."""
        survey, rows = self.survey, self.rows  # the groups must not keep these equations alive
        columns = sight_columns(survey.frame, rows, self._orientation)
        setting = functools.cache(functools.partial(self._setting, columns))

        def describe_row(row: int) -> str:
            return survey.observation(rows.index[row])

        groups: list[ObservationGroup] = []
        for kind, chosen in rows.by_kind():
            for start, stop in spans(len(chosen), _ROWS_PER_GROUP):
                part = chosen[start:stop]
                if self._is_plain(kind, part):
                    groups.append(Sights(kind, part, columns, describe_row))
                else:
                    groups.append(ViewedSights(kind, part, setting(), describe_row))
        return groups

    def _is_plain(self, kind: ObservationType, chosen: Indices) -> bool:
        """Whether these rows depend on the differences of the points' unknowns alone."""
        if kind.posed or any(blocks[chosen].max() >= 0 for blocks in self._extras.values()):
            return False
        return self.survey.site is None or kind.space is Space.LEVEL

    def _setting(self, columns: SightColumns) -> Setting:
        survey, rows = self.survey, self.rows
        if survey.heights is None:
            heights = np.column_stack([np.zeros(len(rows)), rows.rise])
        else:
            heights = survey.heights if rows is survey.rows else survey.heights[rows.index]
        if isinstance(self.charts, EarthCharts):
            columns = columns._replace(
                value=_with_offsets(survey, rows, self.charts, columns.value)
            )
        return Setting(
            survey, self.charts, columns, heights, self._pose, self.rotations, self._extras
        )


def _with_offsets(
    survey: NetworkData, rows: ObservationTable, charts: EarthCharts, values: Floats
) -> Floats:
    """The observed values, with each "east" and "north" counted from its point's anchor."""
    if survey.site is None or survey.site.observed is None:
        return values
    values = values.copy()
    for kind, chosen in rows.by_kind():
        if kind.space is Space.COMPASS:
            offsets = charts.offsets(rows.station[chosen], survey.site.observed[rows.index[chosen]])
            values[chosen] = offsets[:, ("east", "north").index(kind.name)]
    return values


def _point_blocks(survey: NetworkData, values: Floats, unknown: Flags) -> Blocks:
    return Blocks(
        POINT,
        values,
        components=survey.frame.axis_names,
        free=unknown,
        owners=np.arange(len(unknown)),
        label=functools.partial(_coordinate_label, survey),
    )


def _pose_blocks(survey: NetworkData, stations: Indices, levelled: Flags) -> Blocks:
    return Blocks(
        POSE,
        np.zeros((len(stations), 3)),
        components=survey.frame.axis_names,
        free=np.column_stack([~levelled, ~levelled, np.ones(len(stations), bool)]),
        owners=stations,
        label=functools.partial(_station_label, survey, "the instrument's rotation", stations),
    )


def _parameter_blocks(survey: NetworkData, of_rows: dict[str, Indices]) -> Blocks:
    """One that has lost all its observations is held. That of a group is its own owner."""
    table = survey.parameters
    if table is None:
        return Blocks(PARAMETER, np.empty((0, 1)))
    names = survey.points.names
    blocks = np.arange(len(table.kind))
    is_used = np.isin(blocks, np.concatenate(list(of_rows.values())))
    of_group = table.station < 0
    return Blocks(
        PARAMETER,
        table.value[:, None].copy(),
        free=(is_used & (table.sigma > 0))[:, None],
        owners=np.where(of_group, len(names) + np.cumsum(of_group) - 1, table.station),
        label=functools.partial(_parameter_label, survey),
    )


def _orientation_blocks(survey: NetworkData, stations: Indices) -> Blocks:
    return Blocks(
        ORIENTATION,
        np.zeros((len(stations), 1)),
        owners=stations,
        label=functools.partial(_station_label, survey, "the orientation", stations),
    )


# A result keeps the blocks, so their labels are functions that can be pickled.


def _coordinate_label(survey: NetworkData, point: int, axis: str) -> str:
    return f"{axis} of {survey.point(point)}"


def _station_label(survey: NetworkData, what: str, stations: Indices, block: int, _: str) -> str:
    return f"{what} at {survey.point(stations[block])}"


def _parameter_label(survey: NetworkData, block: int, _: str) -> str:
    table = survey.parameters
    assert table is not None
    point = table.station[block]
    station = survey.points.names[point] if point >= 0 else None
    return spoken(table.kind[block], table.label[block], station)


def _numbered_sets(sets: Indices) -> tuple[Indices, Indices]:
    """The first row of each set that has any; and for each row its set's place in that, or −1."""
    directions = np.flatnonzero(sets >= 0)
    first_row = np.full(sets.max(initial=-1) + 1, -1)
    first_row[sets[directions[::-1]]] = directions[::-1]
    present = first_row >= 0
    numbers = np.full(len(sets), -1, np.int32)
    numbers[directions] = (np.cumsum(present) - 1)[sets[directions]]
    return first_row[present], numbers


def _circular_medians(angles: Floats, sets: Indices) -> Floats:
    """For each set, the direction of the mean unit vector, moved by the median offset from it."""
    centres = np.arctan2(np.bincount(sets, np.sin(angles)), np.bincount(sets, np.cos(angles)))
    offsets = wrapped(angles - centres[sets])
    is_scattered = np.bincount(sets, np.abs(offsets) > _AGREE_UP_TO) > 0
    chosen = np.flatnonzero(is_scattered[sets])

    keys = np.sort(sets[chosen] * _SET_SPACING + offsets[chosen], kind="stable")
    ranked = keys - _SET_SPACING * np.rint(keys / _SET_SPACING)
    counts = np.bincount(sets[chosen], minlength=len(centres))[is_scattered]
    starts = np.cumsum(counts) - counts
    centres[is_scattered] += (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2
    return centres
