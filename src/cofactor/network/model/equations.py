"""The observation equations of a network.

The unknowns are the free coordinates point by point, and then the orientation of each set.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Matrix
from cofactor.compiled.jit import kernel
from cofactor.compiled.threads import Workers, spans
from cofactor.engine.linear.step import Step
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.observation_types import AXES, CODES, bearing, wrapped

_ROWS_PER_TASK = 1 << 16
_AGREE_UP_TO = 1e-4  # radians; a set that spreads less is oriented by its mean


class Equations:
    """The observations `rows`, as functions of the coordinates that are `unknown`.

    Attributes
    ----------
    columns : (n, 3) the place of each coordinate among the unknowns, or −1
    count : the number of unknown coordinates
    set_rows : the first direction of each set, in the order of the orientations
    """

    def __init__(
        self, survey: NetworkData, rows: ObservationTable, coordinates: Floats, unknown: Flags
    ) -> None:
        self.survey, self.rows, self.unknown = survey, rows, unknown
        self._coordinates = np.nan_to_num(coordinates)
        self.count = int(unknown.sum())
        self.columns = np.full(unknown.shape, -1, np.int32)
        self.columns[unknown] = np.arange(self.count)

        self._directions = directions = np.flatnonzero(rows.set >= 0)
        first = np.full(rows.set.max(initial=-1) + 1, -1)
        first[rows.set[directions[::-1]]] = directions[::-1]
        self.set_rows = first[first >= 0]
        self._orientation = np.full(len(rows), -1, np.int32)
        self._orientation[directions] = (np.cumsum(first >= 0) - 1)[rows.set[directions]]
        self.size = self.count + len(self.set_rows)

        self._value, self._sense = rows.value.copy(), np.ones(len(rows), np.int8)
        widths = (rows.set >= 0).astype(np.int64)
        self._tasks = []
        for kind, chosen in rows.by_kind():
            axes = AXES[CODES[kind.name]]
            free = unknown[:, axes].sum(axis=1)
            widths[chosen] += sum(free[end[chosen]] for end in rows.ends[: kind.ends])
            if kind.measure is bearing:
                self._sense[chosen] = survey.frame.sense
            if kind.name == "azimuth":
                self._value[chosen] -= survey.frame.azimuth_of_x
            if kind.name == "zenith_angle":  # read in the second face, it falls as the sight sinks
                self._sense[chosen[wrapped(rows.value[chosen]) < 0]] = -1
            self._tasks += [
                (_compiled(kind.measure), chosen[a:b], axes, kind.angular)
                for a, b in spans(len(chosen), _ROWS_PER_TASK)
            ]
        self._indptr = np.append(0, np.cumsum(widths)).astype(np.int32)
        self._indices = np.empty(self._indptr[-1], np.int32)
        self._last: tuple[Floats, tuple[Floats, Matrix]] | None = None

    def coordinates(self, x: Floats) -> Floats:
        """Those of all points, with 0 for any that has none."""
        coordinates = self._coordinates.copy()
        coordinates[self.unknown] = x[: self.count]
        return coordinates

    def start(self) -> Floats:
        """The coordinates that were given, and orientations that one wrong direction leaves be."""
        x = np.append(self._coordinates[self.unknown], np.zeros(len(self.set_rows)))
        if len(self.set_rows):
            sets = self._orientation[self._directions]
            l, A = self(x)
            x[self.count :] = _circular_medians(-np.nan_to_num(l[self._directions]), sets)
            l[self._directions] = wrapped(l[self._directions] + x[self.count :][sets])
            self._last = x.copy(), (l, A)
        return x

    def __call__(self, x: Floats) -> tuple[Floats, Matrix]:
        """Observed minus computed, and the derivative of the latter. The last answer is kept."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self._linearised(x)
        return self._last[1]

    def _linearised(self, x: Floats) -> tuple[Floats, Matrix]:
        rows, misclosures = self.rows, np.empty(len(self.rows))
        matrix = self._indptr, self._indices, np.empty(len(self._indices))
        given = *rows.ends, self._orientation, self._value, rows.rise, self._sense
        state = self.coordinates(x), self.columns, x[self.count :], self.count
        with Workers() as workers:
            run = workers.map if len(rows) > _ROWS_PER_TASK else lambda f, t: list(map(f, t))
            run(lambda task: task[0](*task[1:], given, state, matrix, misclosures), self._tasks)
        return misclosures, scipy.sparse.csr_array(matrix[::-1], shape=(len(rows), self.size))

    @functools.cached_property
    def owners(self) -> Indices:
        """The point of each unknown; for an orientation, its station."""
        return np.append(np.nonzero(self.unknown)[0], self.rows.station[self.set_rows])

    @functools.cached_property
    def step(self) -> Step:
        """For all adjustments of these equations, which then share one analysis."""
        return Step(self.owners, anchored=bool(self.survey.points.fixed.any()), rough=True)

    def unknown_name(self, column: int) -> str:
        point = self.survey.point(self.owners[column])
        if column >= self.count:
            return f"the orientation at {point}"
        return f"{'xyz'[np.flatnonzero(self.unknown)[column] % 3]} of {point}"


def _circular_medians(angles: Floats, groups: Indices) -> Floats:
    centres = np.arctan2(np.bincount(groups, np.sin(angles)), np.bincount(groups, np.cos(angles)))
    offsets = wrapped(angles - centres[groups])
    spread = np.bincount(groups, np.abs(offsets) > _AGREE_UP_TO) > 0
    chosen = np.flatnonzero(spread[groups])
    keys = np.sort(groups[chosen] * 8.0 + offsets[chosen], kind="stable")
    counts = np.bincount(groups[chosen], minlength=len(centres))[spread]
    starts, ranked = np.cumsum(counts) - counts, keys - 8.0 * np.rint(keys / 8.0)
    centres[spread] += (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2
    return centres


@functools.cache
def _compiled(measure: Callable[..., Any]) -> Callable[..., None]:
    def linearise(
        chosen: Indices,
        axes: Flags,
        angular: bool,
        given: tuple[Any, ...],
        state: tuple[Floats, Indices, Floats, int],
        matrix: tuple[Indices, Indices, Floats],
        misclosures: Floats,
    ) -> None:
        stations, targets, backsights, sets, values, rises, senses = given
        P, columns, orientations, first_orientation = state
        indptr, indices, data = matrix
        for i in chosen:
            s, t, b, sense = stations[i], targets[i], backsights[i], senses[i]
            dx, dy, dz = P[s, 0], P[s, 1], P[s, 2]
            if t >= 0:
                dx, dy, dz = P[t, 0] - dx, P[t, 1] - dy, P[t, 2] - dz + rises[i]
            value, gx, gy, gz = measure(dx, dy, dz)
            back, hx, hy, hz = 0.0, 0.0, 0.0, 0.0
            if b >= 0:
                back, hx, hy, hz = measure(P[b, 0] - P[s, 0], P[b, 1] - P[s, 1], P[b, 2] - P[s, 2])
            misclosure, at = values[i] - sense * (value - back), indptr[i]
            low, high = min(s, t, b), max(s, t, b)
            for point in (low, np.int32(s + t + b - low - high), high):  # columns come sorted
                if point < 0:
                    continue
                if point == b:
                    gradient = -hx, -hy, -hz
                elif point == s and t >= 0:
                    gradient = hx - gx, hy - gy, hz - gz
                else:
                    gradient = gx, gy, gz
                for axis in range(3):
                    if axes[axis] and columns[point, axis] >= 0:
                        indices[at], data[at] = columns[point, axis], sense * gradient[axis]
                        at += 1
            if sets[i] >= 0:
                misclosure += orientations[sets[i]]
                indices[at], data[at] = first_orientation + sets[i], -1.0
            misclosures[i] = wrapped(misclosure) if angular else misclosure

    return kernel(linearise, variant=measure.__name__)
