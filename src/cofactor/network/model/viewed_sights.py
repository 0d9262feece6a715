"""Observations that need more than the difference of two points' unknowns.

That is nearly all on the curved Earth, those of a pose, and those with extra unknowns. A kernel
gives the geometry, with the same measures as in the flat frame. The rest is added to its columns:

    computed = (1 + scale) · measure(turn · (sight − shift)) + constant − orientation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import inline, kernel
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.network.data.columns import NetworkData
from cofactor.network.earth.crs import Geocentric
from cofactor.network.model.charts import Charts, EarthCharts, View
from cofactor.network.model.observation_types import (
    Measure,
    ObservationType,
    Space,
    bearing,
    wrapped,
)
from cofactor.network.model.poses import cross_matrices, exponential
from cofactor.network.model.sights import ORIENTATION, POINT, SightColumns

POSE = "pose"  # further kinds of parameter block
PARAMETER = "parameter"

_SHIFTS = "centring_x", "centring_y", "instrument_height"
_ROTATIONS = "vector_rotation_x", "vector_rotation_y", "vector_rotation_z"
_SCALES = "scale", "vector_scale"
_CONSTANTS = "constant", "azimuth_offset"

_TINY = 1e-300  # keeps 0 / 0 from a plumb sight
_SHORT_LINE = 100.0  # metres, up to which an arc is within 1e-9 m of its chord for any curvature


class Setting(NamedTuple):
    """What all groups of one network share. Columns have an entry for each of its rows.

    Attributes
    ----------
    heights : (rows, 2) of the instrument and the target
    pose, rotations : the block of each row, or −1; and (blocks, 3, 3) the R₀ of those
    parameters : for each kind of extra unknown, the block of each row, or −1
    """

    survey: NetworkData
    charts: Charts
    columns: SightColumns
    heights: Floats
    pose: Indices
    rotations: Floats
    parameters: dict[str, Indices]


class _Instruments(NamedTuple):
    """How the instrument of each row differs from a plain one. An array is empty if none does."""

    shift: Floats = np.empty((0, 3))  # from above its mark, in the horizon
    turn: Floats = np.empty((0, 3, 3))  # from the horizon to its own axes
    refraction: Floats = np.empty(0)


class _Sighted(NamedTuple):
    """The geometry of some rows.

    Attributes
    ----------
    sight, gradient : (m, 3) the vector before the turn, and the derivative of `value` by it. They
        are empty unless poses or extra unknowns need them.
    """

    value: Floats
    sight: Floats
    gradient: Floats


class ViewedSights(ObservationGroup):
    """Some observations of one type.

    They touch all coordinates of their points, then any orientation or pose, then a parameter of
    each kind that any of them has.
    """

    positions: Indices

    def __init__(
        self,
        kind: ObservationType,
        positions: Indices,
        setting: Setting,
        describe_row: Callable[[int], str],
    ) -> None:
        self.count = len(positions)
        self.positions = positions
        self._kind = kind
        self._setting = setting
        self._describe_row = describe_row
        self._view = setting.charts.view(kind.space)
        self._columns = SightColumns._make(column.take(positions) for column in setting.columns)
        self._heights = setting.heights.take(positions, axis=0)
        blocks = {name: column[positions] for name, column in setting.parameters.items()}
        self._parameters = {name: own for name, own in blocks.items() if own.max() >= 0}
        self._point_width = 3 * kind.ends
        self._shared_width = self._point_width + kind.oriented + 3 * kind.posed

    def touches(self) -> list[Touch]:
        ends = self._columns.station, self._columns.target, self._columns.backsight
        touches = [Touch(POINT, end) for end in ends[: self._kind.ends]]
        if self._kind.oriented:
            touches.append(Touch(ORIENTATION, self._columns.orientation))
        if self._kind.posed:
            touches.append(Touch(POSE, self._setting.pose[self.positions]))
        return touches + [Touch(PARAMETER, blocks) for blocks in self._parameters.values()]

    def linearise(self, values: Values) -> GroupRows:
        kind = self._kind
        jacobian = np.empty((self.count, self._shared_width + len(self._parameters)))
        by_shared = jacobian[:, : self._shared_width]
        by_extra = dict(zip(self._parameters, jacobian.T[self._shared_width :], strict=True))
        extras = self._extras(values[PARAMETER][:, 0])
        instruments = self._instruments(extras)
        if kind.posed:
            pose = self._setting.pose[self.positions]
            turns, left_jacobians = exponential(values[POSE][pose])
            turn = self._setting.rotations[pose] @ turns.transpose(0, 2, 1)
            instruments = instruments._replace(turn=turn)

        computed, sight, gradient = self._geometry(values[POINT], instruments, jacobian)
        if kind.posed:
            torque = np.cross(gradient, sight)
            by_shared[:, -3:] = np.einsum("nij,ni->nj", left_jacobians, torque)
        for name, column in by_extra.items():
            column[:] = self._derivative(name, computed, sight, gradient)
        for name in extras.keys() & _SCALES:
            unscaled = [by_extra[other] for other in by_extra if other not in _SCALES + _CONSTANTS]
            for column in computed, *by_shared.T, *unscaled:
                column *= 1 + extras[name]
        for name in extras.keys() & _CONSTANTS:
            computed += extras[name]
        if kind.oriented:
            computed -= values[ORIENTATION][:, 0].take(self._columns.orientation)
            by_shared[:, -1] = -1.0

        misclosures = self._columns.value - computed
        return GroupRows(wrapped(misclosures) if kind.angular else misclosures, jacobian)

    def magnitudes(self) -> Floats:
        return np.abs(np.nan_to_num(self._columns.value))

    def describe(self, row: int) -> str:
        return self._describe_row(self.positions[row])

    def _extras(self, parameters: Floats) -> dict[str, Floats]:
        """The value of each kind of parameter for each row; the usual one where it has none."""
        earth = self._setting.survey.frame.earth
        usual = {}
        if earth is not None and self._kind.name == "zenith_angle":
            usual["refraction"] = earth._refraction
        extras = {name: np.full(self.count, value) for name, value in usual.items()}
        for name, blocks in self._parameters.items():
            extras[name] = np.where(blocks >= 0, parameters[blocks], usual.get(name, 0.0))
        return extras

    def _instruments(self, extras: dict[str, Floats]) -> _Instruments:
        """A vector's rotation ω is small, so its turn is I + [ω]ₓ."""

        def table(names: tuple[str, ...]) -> Floats:
            return np.column_stack([extras.get(name, np.zeros(self.count)) for name in names])

        instruments = _Instruments()
        if extras.keys() & _SHIFTS:
            instruments = instruments._replace(shift=table(_SHIFTS))
        if extras.keys() & _ROTATIONS:
            omega = table(_ROTATIONS) @ self._rotation_axes
            instruments = instruments._replace(turn=np.eye(3) + cross_matrices(omega))
        if "refraction" in extras:
            instruments = instruments._replace(refraction=extras["refraction"])
        return instruments

    def _geometry(self, P: Floats, instruments: _Instruments, jacobian: Floats) -> _Sighted:
        """The measure of each row. Its derivatives by the points go into the `jacobian`."""
        kind = self._kind
        columns = self._columns
        sighted = self._sighted(P, columns.target, instruments, jacobian)
        if kind.ends == 3:
            by_back = np.empty((self.count, 6))
            back = self._sighted(P, columns.backsight, instruments, by_back)
            jacobian[:, :3] -= by_back[:, :3]
            jacobian[:, 6:9] = -by_back[:, 3:]
            return _Sighted(*(ahead - behind for ahead, behind in zip(sighted, back, strict=True)))
        if kind.arc:  # 2 / κ · asin(κ c / 2), for the chord c
            half_angle = np.arcsin(np.minimum(self._section_curvature * sighted.value / 2, 1.0))
            jacobian[:, :6] /= np.cos(half_angle)[:, None]
            return sighted._replace(value=2 * half_angle / self._section_curvature)
        if kind.flat and kind.measure is bearing and kind.space is not Space.GRID:
            laplace, turning = self._north
            jacobian[:, :3] += turning
            convergence = (turning * P[columns.station]).sum(axis=1)
            return sighted._replace(value=sighted.value + laplace + convergence)
        return sighted

    def _sighted(
        self, P: Floats, targets: Indices, instruments: _Instruments, jacobian: Floats
    ) -> _Sighted:
        kept = self.count if self._kind.posed or self._parameters else 0
        sighted = _Sighted(np.empty(self.count), np.empty((kept, 3)), np.empty((kept, 3)))
        rows = self._columns.station, targets, self._heights, self._columns.sense
        _kernel_for(self._kind.measure)(
            rows, tuple(instruments), tuple(self._view), P, tuple(sighted), jacobian
        )
        return sighted

    def _derivative(self, name: str, value: Floats, sight: Floats, gradient: Floats) -> Floats:
        """That of each row by its parameter of this kind, before any scale."""
        if name in _SCALES:
            return value
        if name in _CONSTANTS:
            return np.ones(self.count)
        if name in _SHIFTS:
            return -gradient[:, _SHIFTS.index(name)]
        if name in _ROTATIONS:  # e · (axis × q), for the component e that is observed
            _, *component = self._kind.measure(0.0, 0.0, 0.0)
            return np.cross(sight, component) @ self._rotation_axes[_ROTATIONS.index(name)]
        tilts = self._view.curvature[self._columns.station] * sight[:, :2]
        return -self._columns.sense * np.hypot(*tilts.T) / 2

    @functools.cached_property
    def _rotation_axes(self) -> Floats:
        """(3, 3) the network's axes at its centre, as rotation vectors in the vectors' space."""
        survey = self._setting.survey
        compass = survey.frame.compass
        if survey.site is None or survey.site.is_local:
            return np.linalg.det(compass) * np.eye(3)
        is_geocentric = isinstance(survey.site.crs, Geocentric)
        return np.eye(3) if is_geocentric else compass @ survey.site.plane.axes

    @functools.cached_property
    def _north(self) -> tuple[Floats, Floats]:
        charts = self._setting.charts
        assert isinstance(charts, EarthCharts)
        return charts.north(self._kind.space, self._columns.station)

    @functools.cached_property
    def _section_curvature(self) -> Floats:
        """The mean curvature along each line: (n₂ − n₁)·c / |c|², for the normals n and chord c."""
        station, target = self._columns[:2]
        normals = self._setting.charts.view(Space.NORMAL).up
        chords = self._view.origin[target] - self._view.origin[station]
        bending = ((normals[target] - normals[station]) * chords).sum(axis=1)
        squares = np.square(chords).sum(axis=1)
        at_station = self._view.curvature[station, 0]
        return np.divide(bending, squares, out=at_station, where=squares > _SHORT_LINE**2)


_Vector = tuple[float, float, float]


@inline
def _times(M: Floats, k: int, v: _Vector) -> _Vector:
    """M[k] v."""
    return (
        M[k, 0, 0] * v[0] + M[k, 0, 1] * v[1] + M[k, 0, 2] * v[2],
        M[k, 1, 0] * v[0] + M[k, 1, 1] * v[1] + M[k, 1, 2] * v[2],
        M[k, 2, 0] * v[0] + M[k, 2, 1] * v[1] + M[k, 2, 2] * v[2],
    )


@inline
def _transposed_times(M: Floats, k: int, v: _Vector) -> _Vector:
    """M[k]ᵀ v."""
    return (
        M[k, 0, 0] * v[0] + M[k, 1, 0] * v[1] + M[k, 2, 0] * v[2],
        M[k, 0, 1] * v[0] + M[k, 1, 1] * v[1] + M[k, 2, 1] * v[2],
        M[k, 0, 2] * v[0] + M[k, 1, 2] * v[1] + M[k, 2, 2] * v[2],
    )


@inline
def _raised(axes: Floats, up: Floats, P: Floats, point: int, height: float) -> _Vector:
    """The place of what stands at this height above a point, less the point's origin."""
    x, y, z = _transposed_times(axes, point, (P[point, 0], P[point, 1], P[point, 2]))
    return x + height * up[point, 0], y + height * up[point, 1], z + height * up[point, 2]


@functools.cache
def _kernel_for(measure: Measure) -> Callable[..., None]:
    def sight(
        rows: tuple[Indices, Indices, Floats, Indices],
        instruments: _Instruments,
        view: View,
        P: Floats,
        sighted: _Sighted,
        jacobian: Floats,
    ) -> None:
        """Fill `sighted`, and the first columns of `jacobian` for the station s and the target t.

        The sight d runs from the instrument to the target, in the view's space. A station that has
        moved by x has a plumb line tilted by (a, b) = curvature · (x₀, x₁), so with p = horizon d,

            q = (p₀ − a p₂, p₁ − b p₂, p₂ + a p₀ + b p₁) − shift,
            value = sense · (f(turn q) − refraction · ψ / 2),

        for the measure f and the angle between the plumb lines ψ = |curvature · (q₀, q₁)|. With no
        target, d is the station's own place. The origins are subtracted apart from the unknowns,
        which spares the iteration the rounding of geocentric coordinates.
        """
        stations, targets, heights, senses = rows
        shift, turn, refraction = instruments
        origin, axes, up, horizon, curvature = view
        values, sights, gradients = sighted
        for k in range(len(stations)):
            s, t = stations[k], targets[k]
            near = _raised(axes, up, P, s, heights[k, 0])
            if t < 0:
                p = origin[s, 0] + near[0], origin[s, 1] + near[1], origin[s, 2] + near[2]
            else:
                far = _raised(axes, up, P, t, heights[k, 1])
                p = (
                    (origin[t, 0] - origin[s, 0]) + (far[0] - near[0]),
                    (origin[t, 1] - origin[s, 1]) + (far[1] - near[1]),
                    (origin[t, 2] - origin[s, 2]) + (far[2] - near[2]),
                )
            bend_x, bend_y = curvature[s, 0], curvature[s, 1]
            a = b = 0.0
            if len(horizon):
                p = _times(horizon, s, p)
                a, b = bend_x * P[s, 0], bend_y * P[s, 1]
            q = p[0] - a * p[2], p[1] - b * p[2], p[2] + a * p[0] + b * p[1]
            if len(shift):
                q = q[0] - shift[k, 0], q[1] - shift[k, 1], q[2] - shift[k, 2]

            v = _times(turn, k, q) if len(turn) else q
            value, gx, gy, gz = measure(v[0], v[1], v[2])
            if len(turn):
                gx, gy, gz = _transposed_times(turn, k, (gx, gy, gz))
            if len(refraction):
                psi = np.sqrt((bend_x * q[0]) ** 2 + (bend_y * q[1]) ** 2)
                value -= refraction[k] * psi / 2
                by_psi = -refraction[k] / (2 * max(psi, _TINY))
                gx += by_psi * bend_x * bend_x * q[0]
                gy += by_psi * bend_y * bend_y * q[1]
            sense = senses[k]
            values[k] = sense * value
            gx, gy, gz = sense * gx, sense * gy, sense * gz
            if len(sights):
                sights[k, 0], sights[k, 1], sights[k, 2] = q
                gradients[k, 0], gradients[k, 1], gradients[k, 2] = gx, gy, gz

            # The chain rule, backwards through the tilt and the horizon to each point's chart.
            by_d = gx + a * gz, gy + b * gz, gz - a * gx - b * gy
            by_tilt_x = by_tilt_y = 0.0
            if len(horizon):
                by_d = _transposed_times(horizon, s, by_d)
                by_tilt_x = bend_x * (gz * p[0] - gx * p[2])
                by_tilt_y = bend_y * (gz * p[1] - gy * p[2])
            by_s = _times(axes, s, by_d)
            if t < 0:
                jacobian[k, 0], jacobian[k, 1], jacobian[k, 2] = by_s
            else:
                jacobian[k, 0] = by_tilt_x - by_s[0]
                jacobian[k, 1] = by_tilt_y - by_s[1]
                jacobian[k, 2] = -by_s[2]
                jacobian[k, 3], jacobian[k, 4], jacobian[k, 5] = _times(axes, t, by_d)

    return kernel(sight, variant=measure.__name__)
