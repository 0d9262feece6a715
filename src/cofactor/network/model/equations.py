"""The observation equations of a network.

Its parameter blocks are the points, of which the unknown coordinates are free, and then the
orientation of each set of directions. Both are owned by their point, so that the ordering puts a
station's orientation in one supernode with its coordinates.
"""

import functools

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.engine.linear.step import Step
from cofactor.engine.observation_equations import Linearised, ObservationEquations
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.observation_types import wrapped
from cofactor.network.model.sights import ORIENTATION, POINT, groups_of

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
    set_rows : the first direction of each set, in the order of the orientations
    """

    def __init__(
        self, survey: NetworkData, rows: ObservationTable, coordinates: Floats, unknown: Flags
    ) -> None:
        self.survey = survey
        self.rows = rows
        self.unknown = unknown
        self.set_rows, self._orientation = _numbered_sets(rows.set)
        parameters = Parameters(
            _point_blocks(survey, coordinates, unknown),
            _orientation_blocks(survey, rows.station[self.set_rows]),
        )
        super().__init__(parameters, groups_of(survey, rows, self._orientation))
        self.columns = parameters.columns(POINT)
        self.coordinate_count = parameters[POINT].unknown_count
        self._last: tuple[Floats, Linearised] | None = None

    def __call__(self, x: Floats) -> Linearised:
        """The last answer is kept, since screening and adjusting often ask for the same x."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), super().__call__(x)
        return self._last[1]

    def coordinates(self, x: Floats) -> Floats:
        """(n, 3) those of all points, with 0 for any that has none."""
        return self.parameters.values(x, POINT)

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
        return Step(self.parameters, anchored=bool(self.survey.points.fixed.any()), rough=True)


def _point_blocks(survey: NetworkData, coordinates: Floats, unknown: Flags) -> Blocks:
    return Blocks(
        POINT,
        np.ascontiguousarray(np.nan_to_num(coordinates)),
        components=("x", "y", "z"),
        free=unknown,
        owners=np.arange(len(unknown)),
        label=lambda point, axis: f"{axis} of {survey.point(point)}",
    )


def _orientation_blocks(survey: NetworkData, stations: Indices) -> Blocks:
    return Blocks(
        ORIENTATION,
        np.zeros((len(stations), 1)),
        owners=stations,
        label=lambda block, _: f"the orientation at {survey.point(stations[block])}",
    )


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
