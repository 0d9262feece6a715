"""Checks points and observations as they come, and numbers them."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, Sparse
from cofactor.errors import InputError
from cofactor.linalg.matrices import Entries, assemble, entries
from cofactor.network.data import arguments, checks
from cofactor.network.data.columns import GamaRules, NetworkData, ObservationTable, Points, describe
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES, among

_MAY_IGNORE_HEIGHTS = among("distance", "direction", "angle", "azimuth")


class Builder:
    """All that has been added to a network. A reader sets `sources`, and may set `rules`."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.sources = Sources()
        self.rules: GamaRules | None = None
        self.numbers: dict[str, int] = {}
        self._sets: dict[tuple[int, Hashable], int] = {}
        self.declared: dict[int, int] = {}  # the line of each
        self._points: list[tuple[Indices, Floats, Flags]] = []
        self._rows: list[ObservationTable] = []
        self._correlations: list[Entries] = []
        self.count = 0

    def declare(self, names: list[str], coordinates: Floats, roles: Flags, line: Indices) -> None:
        """`roles` stacks the tables fixed, datum, wanted and barred of `Points`."""
        numbers, lines = self._numbered(names), dict[int, int]()

        def refuse(k: int, fault: str) -> InputError:
            return self.error(f"{self.sources.point(names[k], line[k])} {fault}")

        for k, (number, at) in enumerate(zip(numbers.tolist(), line.tolist(), strict=True)):
            if (earlier := self.declared.get(number, lines.get(number))) is not None:
                where = f" on {self.sources.place(earlier)}" if earlier else ""
                raise refuse(k, f"is already declared{where}")
            lines[number] = at
        for wrong, fault in checks.of_points(coordinates, roles[0]):
            if wrong.any():
                raise refuse(int(np.argmax(wrong)), fault)
        self.declared.update(lines)
        self._points.append((numbers, coordinates, roles))

    def observe(
        self,
        codes: Indices,
        ends: tuple[Any, Any, Any],
        values: Floats,
        precision: tuple[Floats, Sparse | None],
        *,
        setup: Any = None,
        line: Indices | None = None,
        **columns: Floats,
    ) -> None:
        """Add the flattened `values`. If they have rows, `ends` has an entry a row."""
        count, width = values.size, values.shape[1] if values.ndim == 2 else 1
        station, target, backsight = (
            self._ends(names, len(values), role).repeat(width)
            for names, role in zip(ends, ("station", "target", "backsight"), strict=True)
        )
        sigma, others = precision
        rise = columns.get("rise", np.zeros(count))
        rows = ObservationTable(
            index=np.arange(self.count, self.count + count),
            kind=codes.astype(np.int8),
            station=station,
            target=target,
            backsight=backsight,
            set=self._set_numbers(station, codes == CODES["direction"], setup),
            value=values.ravel(),
            rise=np.where(_MAY_IGNORE_HEIGHTS[codes] & np.isfinite(rise), 0.0, rise),
            sigma=sigma,
            ppm=columns.get("ppm", np.zeros(count)),
            centring=columns.get("centring", np.zeros((count, 2))),
            line=np.zeros(count, np.int32) if line is None else line.astype(np.int32),
        )
        for wrong, fault in checks.of_rows(rows, others, self.frame):
            if wrong.any():
                name = describe(rows, int(np.argmax(wrong)), list(self.numbers), self.sources)
                raise self.error(f"{name} {fault}")
        if others is not None:
            self._correlations.append(entries(others, self.count, self.count))
        self._rows.append(rows)
        self.count += count

    def _numbered(self, names: list[str]) -> Indices:
        numbers = self.numbers
        found = [numbers.setdefault(name, len(numbers)) if name else -1 for name in names]
        return np.array(found, np.int32)

    def _ends(self, names: Any, count: int, role: str) -> Indices:
        if isinstance(names, np.ndarray) and names.dtype.kind in "iu" and names.ndim == 1:
            distinct, places = np.unique(names, return_inverse=True)
            numbers = self._numbered(arguments.texts(distinct, role))[places]
        else:
            numbers = self._numbered(arguments.texts(names, role, optional=True))
        return arguments.spread(numbers, count, role)

    def _set_numbers(self, station: Indices, directions: Flags, setup: Any) -> Indices:
        sets, numbers = self._sets, np.full(len(station), -1, np.int32)
        labels = arguments.texts(setup, "setup", optional=True)
        distinct, codes = np.unique(labels, return_inverse=True)
        keys = station * np.int64(len(distinct)) + arguments.spread(codes, len(station), "setup")
        keys, first, places = np.unique(keys[directions], return_index=True, return_inverse=True)
        found = np.empty(len(keys), np.int32)
        points, which = (part.tolist() for part in np.divmod(keys, max(len(distinct), 1)))
        for k in np.argsort(first).tolist():
            found[k] = sets.setdefault((points[k], str(distinct[which[k]])), len(sets))
        numbers[directions] = found[places]
        return numbers

    def survey(self) -> NetworkData:
        if not self.count:
            raise self.error("the network has no observations")
        self._rows = [ObservationTable.joined(self._rows)]
        count = len(self.numbers)
        coordinates, roles = np.full((count, 3), np.nan), np.zeros((4, count, 3), bool)
        for numbers, *tables in self._points:
            coordinates[numbers], roles[:, numbers] = tables
        declared, line = np.zeros(count, bool), np.zeros(count, np.int32)
        declared[list(self.declared)] = True
        line[list(self.declared)] = list(self.declared.values())
        fixed, datum, wanted, barred = roles
        names = list(self.numbers)
        points = Points(names, declared, coordinates, fixed, datum, wanted, barred, line)
        shape = self.count, self.count
        others = assemble(self._correlations, shape) if self._correlations else None
        return NetworkData(points, self._rows[0], others, self.frame, self.sources, self.rules)

    def error(self, message: str) -> InputError:
        return InputError(self.sources.prefixed(message))
