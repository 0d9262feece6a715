"""The observations of a field book as they were read, before they are handed to a network."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.linalg.matrices import assemble
from cofactor.network.model.observation_types import CODES


@dataclass
class Readings:
    """Scalar observations, in metres and radians. Reductions change them in place.

    Attributes
    ----------
    line, kind, value, sigma, ppm, rise : as in an `ObservationTable`
    station, target, backsight, setup, group : the numbers that a `Book` gives their names, or 0
    is_tilted : 1 if the instrument was not levelled, and else 0
    face : 1 or 2 where a column says so, and else 0
    prism, scale : the constant and the factor that are still to be applied
    """

    line: Indices
    kind: Indices
    value: Floats
    sigma: Floats
    station: Indices
    target: Indices
    backsight: Indices
    setup: Indices
    group: Indices
    is_tilted: Indices
    face: Indices
    ppm: Floats
    rise: Floats
    instrument_height: Floats
    station_centring: Floats
    target_centring: Floats
    prism: Floats
    scale: Floats

    def rows_of(self, *kinds: str) -> Indices:
        """The observations of these types that have been measured."""
        rows = np.flatnonzero(np.logical_or.reduce([self.kind == CODES[kind] for kind in kinds]))
        return rows[~np.isnan(self.value[rows])]

    def zenith_angles(self, rows: Indices) -> Floats:
        """The zenith angle that was read with each of these observations, or NaN.

        It stands in the same row of the book. Otherwise, if a sight has as many zenith angles as it
        has observations of a type, they go together in their order.
        """
        zeniths = self.rows_of("zenith_angle")
        found = np.full(len(rows), np.nan)
        if not len(zeniths):
            return found
        on_line = _lookup(self._row_and_face(zeniths), self._row_and_face(rows))
        found[on_line >= 0] = self.value[zeniths[on_line[on_line >= 0]]]
        is_free = np.ones(len(zeniths), bool)
        is_free[on_line[on_line >= 0]] = False
        for kind in np.unique(self.kind[rows[on_line < 0]]):
            apart = np.flatnonzero((on_line < 0) & (self.kind[rows] == kind))
            partners = self._in_order(rows[apart], zeniths[is_free])
            found[apart[partners >= 0]] = self.value[partners[partners >= 0]]
        return found

    def _row_and_face(self, rows: Indices) -> Indices:
        return 3 * self.line[rows].astype(np.int64) + self.face[rows]

    def _in_order(self, rows: Indices, others: Indices) -> Indices:
        """For the k-th of the `rows` on a sight, the k-th of as many `others` on it, or −1."""
        both = np.concatenate([rows, others])
        sights = groups(self.station[both], self.target[both])
        is_other = np.arange(len(both)) >= len(rows)
        order = np.argsort(2 * sights + is_other, kind="stable")
        own_counts = np.bincount(sights[~is_other], minlength=len(both))
        matched = (np.bincount(sights, minlength=len(both)) == 2 * own_counts)[sights]
        at = np.flatnonzero((matched & ~is_other)[order])
        partners = np.full(len(rows), -1)
        partners[order[at]] = both[order[at + own_counts[sights[order[at]]]]]
        return partners


_WHOLE_NUMBERS = (
    "line",
    "kind",
    "station",
    "target",
    "backsight",
    "setup",
    "group",
    "is_tilted",
    "face",
)
_DEFAULTS = {"scale": 1.0}  # and zero for the others


class Collected:
    """Readings as they come, a column of a table at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[dict[str, Any]] = []
        self._covariances: list[tuple[Indices, Indices, Floats]] = []

    def add(self, line: Indices, kind: str, **fields: Any) -> Indices:
        """Add an observation for each line, and return their places. A field may be one for all."""
        self._parts.append({"line": line, "kind": CODES[kind], **fields})
        self.count += len(line)
        return np.arange(self.count - len(line), self.count)

    def covary(self, i: Indices, j: Indices, covariances: Floats) -> None:
        """Give the observations at these places covariances, on both sides of the diagonal."""
        kept = covariances != 0
        if kept.any():
            self._covariances.append((i[kept], j[kept], covariances[kept]))
            self._covariances.append((j[kept], i[kept], covariances[kept]))

    def in_order(self) -> tuple[Readings, Sparse | None]:
        """All readings in the order of their lines, and their covariances off the diagonal."""
        order = np.argsort(np.concatenate([part["line"] for part in self._parts]), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(self.count)
        ends = np.cumsum([len(part["line"]) for part in self._parts])
        columns = {}
        for name in (field.name for field in dataclasses.fields(Readings)):
            columns[name] = column = np.zeros(
                self.count, np.int32 if name in _WHOLE_NUMBERS else float
            )
            if name in _DEFAULTS:
                column[:] = _DEFAULTS[name]
            for part, own in zip(self._parts, np.split(places, ends[:-1]), strict=True):
                if name in part and np.any(part[name] != _DEFAULTS.get(name, 0)):
                    column[own] = part[name]
        entries = [(places[i], places[j], values) for i, j, values in self._covariances]
        return Readings(**columns), assemble(entries, (self.count,) * 2) if entries else None


def groups(*keys: Indices) -> Indices:
    """A number for each entry, which is equal where all the keys are. No key is negative."""
    numbers = keys[0]
    for key in keys[1:]:
        combined = numbers * np.int64(key.max(initial=0) + 1) + key
        numbers = np.unique(combined, return_inverse=True)[1]
    return numbers


def _lookup(keys: Indices, wanted: Indices) -> Indices:
    """The place of each wanted one among the keys, or −1."""
    order = np.argsort(keys, kind="stable")
    at = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[at] == wanted, at, -1)
