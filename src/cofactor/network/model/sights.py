"""A network's observations of one type, as a group for the engine."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import (
    AZIMUTHS,
    Measure,
    ObservationType,
    bearing,
    wrapped,
    zenith,
)

POINT = "point"  # the kinds of parameter block
ORIENTATION = "orientation"


class SightColumns(NamedTuple):
    """What the kernels read of all observations. Points and orientations are −1 for none."""

    station: Indices
    target: Indices
    backsight: Indices
    orientation: Indices
    value: Floats  # an azimuth is reduced to the angle from +x
    rise: Floats
    sense: Indices  # −1 where the observation falls as its measure grows, else 1


class Sights(ObservationGroup):
    """Some observations of one type. They touch each of their points, and any orientation."""

    positions: Indices

    def __init__(
        self,
        kind: ObservationType,
        positions: Indices,
        columns: SightColumns,
        describe_row: Callable[[int], str],
    ) -> None:
        self.count = len(positions)
        self.positions = positions
        self._kind = kind
        self._columns = columns
        self._describe_row = describe_row
        self._axes = np.array(["xyz".index(axis) for axis in kind.axes])

    def touches(self) -> list[Touch]:
        columns = self._columns
        ends = (columns.station, columns.target, columns.backsight)[: self._kind.ends]
        axes = tuple(self._axes.tolist())
        touches = [Touch(POINT, end[self.positions], axes) for end in ends]
        if self._kind.oriented:
            touches.append(Touch(ORIENTATION, columns.orientation[self.positions]))
        return touches

    def linearise(self, values: Values) -> GroupRows:
        kind = self._kind
        width = kind.ends * len(self._axes) + kind.oriented
        rows = GroupRows(np.empty(self.count), np.empty((self.count, width)))
        _kernel_for(kind.measure)(
            self.positions,
            tuple(self._columns),
            self._axes,
            kind.angular,
            values[POINT],
            values[ORIENTATION],
            rows.misclosures,
            rows.jacobian,
        )
        return rows

    def magnitudes(self) -> Floats:
        return np.abs(np.nan_to_num(self._columns.value[self.positions]))

    def describe(self, row: int) -> str:
        return self._describe_row(self.positions[row])


def sight_columns(frame: Frame, rows: ObservationTable, orientation: Indices) -> SightColumns:
    """Those of these observations. `orientation` has the block of each, or −1."""
    has_azimuths = any(kind.name in AZIMUTHS for kind, _ in rows.by_kind())
    value = rows.value.copy() if has_azimuths else np.require(rows.value, requirements=("C", "W"))
    sense = np.ones(len(rows), np.int8)
    for kind, chosen in rows.by_kind():
        if kind.measure is bearing and kind.posed:  # an instrument's axes are right-handed
            sense[chosen] = -1 if frame.clockwise else 1
        elif kind.measure is bearing:
            sense[chosen] = frame.sense
        if kind.name in AZIMUTHS:
            value[chosen] -= frame.azimuth_of_x
        if kind.measure is zenith:  # read in the second face, it falls as the sight sinks
            sense[chosen[wrapped(rows.value[chosen]) < 0]] = -1
    return SightColumns(*rows.ends, orientation, value, rows.rise, sense)


@functools.cache
def _kernel_for(measure: Measure) -> Callable[..., None]:
    def linearise(
        positions: Indices,
        columns: SightColumns,
        axes: Indices,
        angular: bool,
        P: Floats,
        orientations: Floats,
        misclosures: Floats,
        jacobian: Floats,
    ) -> None:
        """Fill the misclosures (m,) and the Jacobian (m, width) of the rows at `positions`.

        With the coordinates P (points, 3) of the station s, the target t and the backsight b,

            computed = sense · (f(Pₜ − Pₛ + rise · z) − f(P_b − Pₛ)) − orientation,

        for the measure f. Terms of what an observation does not have are left out, and one with no
        target is f(Pₛ). The columns are the `axes` of s, of t and of b, and last the orientation.
        """
        stations, targets, backsights, sets, observed, rises, senses = columns
        width = len(axes)
        for k in range(len(positions)):
            i = positions[k]
            s, t, b = stations[i], targets[i], backsights[i]
            sense = senses[i]

            dx, dy, dz = P[s, 0], P[s, 1], P[s, 2]
            if t >= 0:
                dx, dy, dz = P[t, 0] - dx, P[t, 1] - dy, P[t, 2] - dz + rises[i]
            value, gx, gy, gz = measure(dx, dy, dz)
            back, hx, hy, hz = 0.0, 0.0, 0.0, 0.0
            if b >= 0:
                back, hx, hy, hz = measure(P[b, 0] - P[s, 0], P[b, 1] - P[s, 1], P[b, 2] - P[s, 2])
            misclosure = observed[i] - sense * (value - back)

            for j in range(width):
                by_target = sense * (gx, gy, gz)[axes[j]]
                by_backsight = -sense * (hx, hy, hz)[axes[j]]
                if t < 0:
                    jacobian[k, j] = by_target
                    continue
                jacobian[k, j] = -by_target - by_backsight
                jacobian[k, width + j] = by_target
                if b >= 0:
                    jacobian[k, 2 * width + j] = by_backsight
            if sets[i] >= 0:
                misclosure += orientations[sets[i], 0]
                jacobian[k, -1] = -1.0
            misclosures[k] = wrapped(misclosure) if angular else misclosure

    return kernel(linearise, variant=measure.__name__)
