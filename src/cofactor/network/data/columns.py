"""A network as columns, which nothing changes once they are made."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices, Sparse
from cofactor.network.data.source_lines import Sources
from cofactor.network.earth.ellipsoid import local_axes
from cofactor.network.earth.site import Site
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import (
    AXES,
    OBSERVATION_TYPES,
    ObservationType,
    spoken,
)

_AXIS_BITS = np.array([1, 2, 4])  # pack flags for x, y and z into one number


@dataclass(frozen=True, eq=False)
class ObservationTable:
    """Scalar observations. Points and sets are numbers, with −1 for none.

    Attributes
    ----------
    index : the place of each among all observations of the network
    kind : the code of its type
    set : the set of a direction, whose members share an orientation
    value : NaN if it is only planned
    rise : the target's height above its point, less the instrument's
    sigma, ppm : the constant and the proportional part of the standard deviation
    centring : (n, 2) the standard deviations of centring at the station and at the targets
    line : in the file, or 0
    """

    index: Indices
    kind: Indices
    station: Indices
    target: Indices
    backsight: Indices
    set: Indices
    value: Floats
    rise: Floats
    sigma: Floats
    ppm: Floats
    centring: Floats
    line: Indices

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, chosen: Flags | Indices) -> Self:
        """Some of the rows. A mask of all gives this very table, with what it has cached."""
        if chosen.dtype == bool and chosen.all():
            return self
        columns = (getattr(self, field.name) for field in dataclasses.fields(self))
        return type(self)(*(column[chosen] for column in columns))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The rows of these tables, one after another."""
        if len(parts) == 1:
            return parts[0]
        names = (field.name for field in dataclasses.fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def ends(self) -> tuple[Indices, Indices, Indices]:
        return self.station, self.target, self.backsight

    @functools.cached_property
    def _by_kind(self) -> list[tuple[int, Indices]]:
        codes = np.flatnonzero(np.bincount(self.kind))
        return [(code, np.flatnonzero(self.kind == code)) for code in codes.tolist()]

    def by_kind(self) -> Iterator[tuple[ObservationType, Indices]]:
        """Each type that occurs, with its rows."""
        return ((OBSERVATION_TYPES[code], chosen) for code, chosen in self._by_kind)

    def touching(self, marked: Flags) -> Flags:
        """The observations that depend on any of the coordinates marked in this (n, 3) table."""
        # A last entry of zero serves the ends that are −1.
        marked_axes = np.append(marked @ _AXIS_BITS, 0).astype(np.uint8)
        if not marked_axes.any():
            return np.zeros(len(self), bool)
        at_ends = marked_axes[self.station] | marked_axes[self.target] | marked_axes[self.backsight]
        used_axes = (AXES @ _AXIS_BITS).astype(np.uint8)[self.kind]
        return (at_ends & used_axes) != 0

    def observed(self, count: int) -> Flags:
        """(count, 3) the coordinates of `count` points that any observation depends on."""
        seen = np.zeros((count, 3), bool)
        seen[: len(self._observed)] = self._observed
        return seen

    @functools.cached_property
    def _observed(self) -> Flags:
        """The same, up to the last point that occurs."""
        size = 1 + max(int(end.max(initial=-1)) for end in self.ends)
        seen = np.zeros((size, 3), bool)
        for code, chosen in self._by_kind:
            points = np.zeros(size, bool)
            for end in self.ends[: OBSERVATION_TYPES[code].ends]:
                points[end[chosen]] = True
            seen[:, AXES[code]] |= points[:, None]
        return seen

    def sights(
        self,
        coordinates: Floats,
        chosen: Indices | slice = slice(None),
        end: int = 1,
        horizons: Floats | None = None,
    ) -> Floats:
        """(3, n) the vectors from the instrument to the target, or with `end` 2 the backsight.

        They are turned into the `horizons` (points, 3, 3) of their stations, if those are given.
        """
        near = self.station[chosen]
        far = self.ends[end][chosen]
        vectors = np.array([column[far] - column[near] for column in np.nan_to_num(coordinates.T)])
        if horizons is not None:
            vectors = np.einsum("nij,jn->in", horizons[near], vectors)
        vectors[2] += self.rise[chosen]
        return vectors

    def lengths(self, coordinates: Floats, horizons: Floats | None = None) -> Floats:
        """The length of each sight; a horizontal one where heights do not enter."""
        squares = np.square(self.sights(coordinates, horizons=horizons))
        horizontal = AXES[self.kind].sum(axis=1) == 2
        squares[2, horizontal] = 0.0
        return np.sqrt(squares.sum(axis=0))


class Points(NamedTuple):
    """All names that occur. The tables have a row a point, and columns for x, y and z.

    Attributes
    ----------
    declared : whether the point was added, and not merely named by an observation
    coordinates : NaN where none is given. On the curved Earth they are longitude, latitude and
        orthometric height, in that order whatever the axes are.
    datum : whether a coordinate takes part in a free datum
    wanted, barred : whether it was expressly asked to be adjusted, or may not be
    line : where the point was declared in a file, or 0
    """

    names: list[str]
    declared: Flags
    coordinates: Floats
    fixed: Flags
    datum: Flags
    wanted: Flags
    barred: Flags
    line: Indices


class GamaRules(NamedTuple):
    """What GNU Gama's rules for leaving observations out depend on.

    Attributes
    ----------
    tolerance : `tol-abs`, in metres
    unit : `sigma-apr`, in radians
    """

    tolerance: float
    unit: float


class Poses(NamedTuple):
    """The set-ups whose observations are in the instrument's own axes.

    Attributes
    ----------
    of_rows : the pose of each observation of the network, or −1
    setup, levelled : for each pose, its label and whether its z axis is the plumb line
    """

    of_rows: Indices
    setup: NDArray[np.object_]
    levelled: Flags


class ParameterTable(NamedTuple):
    """The extra unknowns, one scalar a row.

    Attributes
    ----------
    label : of its group of observations, or of its set-up; or None
    station : that of its set-up, or −1
    sigma : 0 if it is fixed at `value`, and infinite if it is free
    of_rows : for each kind that occurs, the parameter of each observation of the network, or −1
    """

    kind: NDArray[np.str_]
    label: NDArray[np.object_]
    station: Indices
    value: Floats
    sigma: Floats
    of_rows: dict[str, Indices]


class Cartesian(NamedTuple):
    """Points (n, 3) in space, and the axes of their horizons (n, 3, 3) if those differ."""

    points: Floats
    horizons: Floats | None = None


class NetworkData(NamedTuple):
    """All that an adjustment needs to know of a network.

    Attributes
    ----------
    correlations : the observations' covariances off the diagonal, if there are any
    rules : for a network from a Gama file, and otherwise None
    site : on the curved Earth, and otherwise None
    heights : (observations, 2) there, those of the instrument and of the target
    poses, parameters : None if there are none
    blocks : for Helmert blocking, their number or the block of each point; None for one piece
    """

    points: Points
    rows: ObservationTable
    correlations: Sparse | None
    frame: Frame
    sources: Sources
    rules: GamaRules | None
    site: Site | None = None
    heights: Floats | None = None
    poses: Poses | None = None
    parameters: ParameterTable | None = None
    blocks: int | Indices | None = None

    def cartesian(self, coordinates: Floats) -> Cartesian:
        """Coordinates like those of `points`, for lengths and directions to within a few ppm."""
        if self.site is None:
            return Cartesian(coordinates)
        geodetic = self.site.filled(coordinates)
        horizons = self.frame.compass @ local_axes(geodetic)
        return Cartesian(self.site.ellipsoid.geocentric(geodetic), horizons)

    def observation(self, row: int) -> str:
        """What messages call an observation."""
        return describe(self.rows, row, self.points.names, self.sources)

    def point(self, point: int) -> str:
        """What messages call a point."""
        return self.sources.point(self.points.names[point], self.points.line[point])

    def prefixed(self, message: str) -> str:
        return self.sources.prefixed(message)


def describe(rows: ObservationTable, row: int, names: Sequence[str], sources: Sources) -> str:
    """An observation in words, such as "the distance from 'A' to 'B' (line 7)"."""
    station, target, backsight = (end[row] for end in rows.ends)
    if backsight >= 0:
        where = f"at {names[station]!r} from {names[backsight]!r} to {names[target]!r}"
    elif target >= 0:
        where = f"from {names[station]!r} to {names[target]!r}"
    else:
        where = f"of {names[station]!r}"
    place = sources.place(rows.line[row]) if rows.line[row] else f"observation {rows.index[row]}"
    return f"the {spoken(rows.kind[row])} {where} ({place})"
