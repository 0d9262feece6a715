"""Checks points and observations as they come, and numbers them."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, Sparse, real_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import Entries, assemble, entries
from cofactor.network.data import arguments, checks, setups
from cofactor.network.data.arguments import Coded as Coded
from cofactor.network.data.columns import GamaRules, NetworkData, ObservationTable, Points, describe
from cofactor.network.data.conventions import Conventions
from cofactor.network.data.locating import GeoidValues, OtherCrs, located, require_flat_types
from cofactor.network.data.numbering import numbered
from cofactor.network.data.parameters import Declared, checked, parameter_table
from cofactor.network.data.source_lines import Sources
from cofactor.network.earth.crs import Crs
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import AZIMUTHS, CODES, REDUCED_LENGTHS, among

# In the flat frame, the heights of the instrument and the target do not change these.
_MAY_IGNORE_HEIGHTS = among("distance", "direction", "angle", *AZIMUTHS, *REDUCED_LENGTHS)


class Roles(NamedTuple):
    """The tables of these names in `Points`, (n, 3) each."""

    fixed: Flags
    datum: Flags
    wanted: Flags
    barred: Flags

    @classmethod
    def none(cls, points: int) -> "Roles":
        return cls(*np.zeros((len(cls._fields), points, 3), bool))


class Ends(NamedTuple):
    """The names of observations' points as a caller gives them: one for all, one each, or None.

    A reader may give them `Coded`.
    """

    station: Any
    target: Any = None
    backsight: Any = None


class _Declaration(NamedTuple):
    """The points of one call."""

    numbers: Indices
    coordinates: Floats
    roles: Roles


class Builder:
    """All that has been added to a network. A reader sets `sources`, `conventions` and `rules`.

    All is kept as it was given until `survey` is called, so the `earth` of `frame` may be set last.

    Attributes
    ----------
    numbers : the number of each point, in the order in which names first occur
    declared : for the number of each declared point, its line in a file, or 0
    count : the number of scalar observations
    """

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.sources = Sources()
        self.conventions = Conventions()
        self.rules: GamaRules | None = None
        self.numbers: dict[str, int] = {}
        self.declared: dict[int, int] = {}
        self.count = 0
        self._set_labels: dict[str, int] = {}
        self._sets: dict[int, int] = {}  # by the numbers of the station and the label, as one
        self._points: list[_Declaration] = []
        self._rows: list[ObservationTable] = []
        self._correlations: list[Entries] = []
        self._details: list[setups.Details] = []
        self._other_crs: list[OtherCrs] = []
        self._geoid: list[GeoidValues] = []
        self._parameters: list[Declared] = []

    def declare(
        self,
        names: list[str],
        coordinates: Floats,
        roles: Roles,
        line: Indices,
        crs: Crs | None = None,
        ellipsoidal: Flags | bool | None = None,
    ) -> None:
        """Add points with their (n, 3) coordinates. If one is faulty, none is declared.

        On the curved Earth, their `crs`, and whether their heights are `ellipsoidal`, may differ
        from what the network has.
        """
        numbers = self._numbered(names)

        def refusal(k: int, fault: str) -> InputError:
            return self.error(f"{self.sources.point(names[k], line[k])} {fault}")

        new = dict(zip(numbers.tolist(), line.tolist(), strict=True))
        if len(new) < len(names) or not self.declared.keys().isdisjoint(new):
            lines = dict(self.declared)
            for k, number in enumerate(numbers.tolist()):
                if number in lines:
                    where = f" on {self.sources.place(lines[number])}" if lines[number] else ""
                    raise refusal(k, f"is already declared{where}")
                lines[number] = int(line[k])
        for faulty, fault in checks.of_points(coordinates, roles.fixed):
            if faulty.any():
                raise refusal(int(np.argmax(faulty)), fault)
        self.declared.update(new)
        self._points.append(_Declaration(numbers, coordinates, roles))
        if crs is not None or ellipsoidal is not None:
            self._other_crs.append(OtherCrs(numbers, crs, ellipsoidal))

    @property
    def has_geoid_values(self) -> bool:
        return bool(self._geoid)

    def add_geoid(self, names: list[str], values: Floats, line: Indices) -> None:
        """Give points their undulation N and their deflections ξ and η, as (n, 3)."""
        for faulty, fault in checks.of_geoid(values):
            if faulty.any():
                k = int(np.argmax(faulty))
                raise self.error(f"{self.sources.point(names[k], line[k])} {fault}")
        self._geoid.append(GeoidValues(names, values, line))

    def add_parameters(self, declared: list[Declared]) -> None:
        """Add extra unknowns. If one is faulty, none is added."""
        self._parameters += checked(declared, self.sources)

    def observe(
        self,
        codes: Indices,
        ends: Ends,
        values: Floats,
        precision: tuple[Floats, Sparse | None],
        *,
        setup: Any = None,
        line: Indices | None = None,
        rise: Floats | None = None,
        ppm: Floats | None = None,
        centring: Floats | None = None,
        instrument_height: Floats | None = None,
        group: Any = None,
        levelled: Flags | None = None,
    ) -> None:
        """Add an observation for each entry of `values`. If one is faulty, none is added.

        Parameters
        ----------
        values : (n,), or (n, k) for k observations that share their `ends`
        precision : the standard deviations, and any covariances off the diagonal
        setup : the labels that tell a station's set-ups apart, and so its sets of directions
        group : the labels by which extra unknowns name their observations
        instrument_height : the target's is that plus `rise`
        levelled : whether the instrument was; it is if this is left out
        codes, line, rise, ppm, centring : the columns of `ObservationTable`; zero if left out

        Each of these has an entry for each of the n · k observations, or a label for all.
        """
        count = values.size
        width = values.shape[1] if values.ndim == 2 else 1
        station, target, backsight = (
            numbers.repeat(width) for numbers in self._end_numbers(ends, len(values))
        )
        sigma, off_diagonal = precision
        if rise is None:
            rise = np.zeros(count)
        details = setups.details(count, setup, group, instrument_height, rise, levelled)
        codes = setups.tilted(codes, details.levelled)
        rows = ObservationTable(
            index=np.arange(self.count, self.count + count),
            kind=codes.astype(np.int8),
            station=station,
            target=target,
            backsight=backsight,
            set=self._set_numbers(station, codes == CODES["direction"], details.setup),
            value=values.ravel(),
            rise=_lean(np.where(_MAY_IGNORE_HEIGHTS[codes] & np.isfinite(rise), 0.0, rise)),
            sigma=sigma,
            ppm=np.zeros(count) if ppm is None else _lean(ppm),
            centring=np.zeros((count, 2)) if centring is None else _lean(centring),
            line=np.zeros(count, np.int32) if line is None else line.astype(np.int32),
        )
        self._require(checks.of_rows(rows, off_diagonal, self.frame, details), rows)
        if off_diagonal is not None:
            self._correlations.append(entries(off_diagonal, self.count, self.count))
        self._rows.append(rows)
        self._details.append(details)
        self.count += count

    def survey(self) -> NetworkData:
        """All that has been added so far, as columns that later additions do not change."""
        rows = self._joined_rows()
        shape = self.count, self.count
        correlations = assemble(self._correlations, shape) if self._correlations else None
        points = self.points()
        survey = NetworkData(points, rows, correlations, self.frame, self.sources, self.rules)
        if self.frame.earth is None:
            require_flat_types(survey, self._geoid)
        else:
            heights = setups.heights(self._details)
            survey = located(survey._replace(heights=heights), self._other_crs, self._geoid)
        if any(kind.posed for kind, _ in rows.by_kind()):
            survey = survey._replace(poses=setups.poses(rows, self._details))
        if self._parameters:
            table = parameter_table(survey, self._parameters, self._details)
            survey = survey._replace(parameters=table)
        return survey

    def copy(self) -> Self:
        """One that later additions to this one do not reach. The columns themselves are shared."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                setattr(other, name, value.copy())
        return other

    def observed_again(self, values: object, sigma: object) -> Self:
        """A view with other values or standard deviations, to which nothing may be added."""
        rows = self._joined_rows()
        if values is not None:
            given = real_array(values, "epoch")
            if given.shape != (self.count,):
                raise self.error(
                    f"epoch must have shape ({self.count},), with a value for each observation, "
                    f"but has {given.shape}"
                )
            rows = dataclasses.replace(rows, value=given.astype(np.float64))
        if sigma is not None:
            if self._correlations:
                raise self.error("correlated observations take new errors only as a new Network")
            rows = dataclasses.replace(
                rows, sigma=arguments.precision(sigma, None, (self.count,))[0]
            )
        self._require(checks.of_numbers(rows, self.frame), rows)
        view = copy.copy(self)
        view._rows = [rows]
        return view

    def error(self, message: str) -> InputError:
        return InputError(self.sources.prefixed(message))

    def points(self) -> Points:
        """All points so far, with their coordinates as they were given."""
        count = len(self.numbers)
        coordinates = np.full((count, 3), np.nan)
        roles = Roles.none(count)
        for declaration in self._points:
            coordinates[declaration.numbers] = declaration.coordinates
            for table, part in zip(roles, declaration.roles, strict=True):
                table[declaration.numbers] = part
        numbers = list(self.declared)
        declared = np.zeros(count, bool)
        declared[numbers] = True
        line = np.zeros(count, np.int32)
        line[numbers] = list(self.declared.values())
        return Points(list(self.numbers), declared, coordinates, line=line, **roles._asdict())

    def _joined_rows(self) -> ObservationTable:
        if not self.count:
            raise self.error("the network has no observations")
        self._rows = [ObservationTable.joined(self._rows)]
        return self._rows[0]

    def _require(self, found: Iterable[checks.Check], rows: ObservationTable) -> None:
        """Name the first of the rows that fails a check."""
        for faulty, fault in found:
            if faulty.any():
                name = describe(rows, int(np.argmax(faulty)), list(self.numbers), self.sources)
                raise self.error(f"{name} {fault}")

    def _numbered(self, names: list[str]) -> Indices:
        """The numbers of these points. A new name gets the next one, and the empty name −1."""
        if all(names):
            return numbered(self.numbers, names)
        numbers = np.full(len(names), -1, np.int32)
        is_named = np.fromiter(map(bool, names), bool, len(names))
        numbers[is_named] = numbered(self.numbers, list(filter(None, names)))
        return numbers

    def _end_numbers(self, ends: Ends, count: int) -> list[Indices]:
        """(count,) for each end of the sights. Ends that share their names are numbered once."""
        by_list: dict[int, Indices] = {}
        found = []
        for role, names in zip(Ends._fields, ends, strict=True):
            if isinstance(names, Coded):
                if id(names.names) not in by_list:
                    by_list[id(names.names)] = self._numbered(names.names)
                numbers = by_list[id(names.names)][names.places]
            else:
                numbers = self._point_numbers(names, role)
            found.append(arguments.broadcast_column(numbers, count, role))
        return found

    def _point_numbers(self, names: Any, role: str) -> Indices:
        """The numbers of the points that a caller names for one end of the sights."""
        if isinstance(names, np.ndarray) and names.dtype.kind in "iu" and names.ndim == 1:
            # Turning integers into text is slow, so it is done once for each that occurs.
            distinct, places = np.unique(names, return_inverse=True)
            return self._numbered(arguments.texts(distinct, role))[places]
        return self._numbered(arguments.texts(names, role, optional=True))

    def _set_numbers(self, station: Indices, directions: Flags, setup: Coded) -> Indices:
        """The set of each direction, and −1 for other observations.

        A set is a station with a label. Sets are numbered in the order in which they first occur.
        """
        labels, label_codes = setup
        rows = np.flatnonzero(directions)
        label = numbered(self._set_labels, labels)[np.broadcast_to(label_codes, len(station))[rows]]
        keys = station[rows].astype(np.int64) << 32 | label
        # The directions of a set mostly come in a run, of which only the first is looked up.
        begins_run = np.diff(keys, prepend=-1) != 0
        sets = numbered(self._sets, keys[begins_run].tolist())
        numbers = np.full(len(station), -1, np.int32)
        numbers[rows] = sets[np.cumsum(begins_run) - 1]
        return numbers


def _lean(column: Floats) -> Floats:
    """The same column. Zeros that were never written take no memory, so those stand for others."""
    return column if column.any() else np.zeros(column.shape)
