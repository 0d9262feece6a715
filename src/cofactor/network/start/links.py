"""Observations as links between points of the complex plane. Heights lie on its real axis.

The *nodes* are the points, then the orientation of each group of rays, then the scale of the frame,
and then the heading of each line between two points. A frame gives each a complex value, or NaN.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES, among, wrapped

RAY, RANGE, OFFSET = 0, 1, 2

# A link agrees with a place unless it misses by more than this. Less does no harm to a start.
_SHARE, _SIGMAS = 0.01, 10.0
_OFFSET_METRES, _OFFSET_SHARE = 0.1, 1e-4

Complex = np.typing.NDArray[np.complex128]


class Links(NamedTuple):
    """From a to b: a RAY has b − a along value · group, a RANGE has |b − a| = value · scale, and
    an OFFSET has b − a = value · north · scale.

    Attributes
    ----------
    group : the node of a ray's orientation; `north` for an offset, and `scale` for a range
    line : the node of the heading from the lower-numbered end to the other
    row : the observation behind it
    starts, incident : the links of each node up to `scale`, in compressed form, by group
    north : the first node after the points; the orientation of azimuths
    """

    form: Indices
    a: Indices
    b: Indices
    group: Indices
    line: Indices
    value: Complex
    tolerance: Floats
    row: Indices
    starts: Indices
    incident: Indices
    north: int
    scale: int
    nodes: int


class _Piece(NamedTuple):
    form: int
    row: Indices
    b: Indices
    group: Indices | int  # from 0 for north
    value: Complex | Floats
    tolerance: Floats


def plane_links(rows: ObservationTable, frame: Frame, coordinates: Floats) -> Links:
    """A slope distance counts if it has a zenith angle, or both its heights."""
    pieces, groups = [], 1 + int(rows.set.max(initial=-1)) + 1

    def rays(row: Indices, far: Indices, group: Indices | int, angle: Floats) -> None:
        tolerance = _SHARE + _SIGMAS * rows.sigma[row]
        pieces.append(
            _Piece(RAY, row, far[row], group, np.exp(1j * frame.sense * angle), tolerance)
        )

    row = _of(rows, "azimuth")
    rays(row, rows.target, 0, rows.value[row] - frame.azimuth_of_x)
    row = _of(rows, "direction")
    rays(row, rows.target, 1 + rows.set[row], rows.value[row])
    row = _of(rows, "angle")
    rays(row, rows.backsight, groups + np.arange(len(row)), np.zeros(len(row)))
    rays(row, rows.target, groups + np.arange(len(row)), rows.value[row])
    groups += len(row)

    row = _of(rows, "distance", "slope_distance")
    lengths, sloping = rows.value[row], rows.kind[row] == CODES["slope_distance"]
    slopes, z = row[sloping], coordinates[:, 2]
    climb = z[rows.target[slopes]] - z[rows.station[slopes]] + rows.rise[slopes]
    flat = rows.value[slopes] * np.abs(np.sin(_on_line(rows, slopes, "zenith_angle")))
    by_heights = np.sqrt(np.maximum(rows.value[slopes] ** 2 - climb**2, 0))
    lengths[sloping] = np.where(np.isnan(flat), by_heights, flat)
    tolerance = _SHARE * rows.value[row] + _SIGMAS * rows.sigma[row]
    pieces.append(_Piece(RANGE, row, rows.target[row], groups, lengths, tolerance))

    row = _of(rows, "dx")
    offsets = rows.value[row] + 1j * _on_line(rows, row, "dy", following=True)
    pieces.append(_offsets(rows, row, offsets, 0.0))
    return _linked(pieces, rows, len(coordinates), groups)


def height_links(rows: ObservationTable, coordinates: Floats) -> Links:
    """A zenith angle counts if it has a slope distance, or both its positions."""
    row = _of(rows, "height_difference", "dz")
    levelled = _offsets(rows, row, rows.value[row] - rows.rise[row], 0.0)
    row = _of(rows, "zenith_angle")
    zenith, length = np.abs(wrapped(rows.value[row])), _on_line(rows, row, "slope_distance")
    flat = np.hypot(*(coordinates[rows.target[row], :2] - coordinates[rows.station[row], :2]).T)
    length = np.where(np.isnan(length), flat / np.maximum(np.sin(zenith), 1e-3), length)
    climb = length * np.cos(zenith) - rows.rise[row]
    slack = length * (_SIGMAS * rows.sigma[row] + _SHARE * np.abs(np.cos(zenith)))
    return _linked([levelled, _offsets(rows, row, climb, slack)], rows, len(coordinates), 1)


def _of(rows: ObservationTable, *kinds: str) -> Indices:
    return np.flatnonzero(among(*kinds)[rows.kind])


def _offsets(
    rows: ObservationTable, row: Indices, values: Complex | Floats, slack: Floats | float
) -> _Piece:
    tolerance = _OFFSET_METRES + _OFFSET_SHARE * np.abs(values) + _SIGMAS * rows.sigma[row] + slack
    return _Piece(OFFSET, row, rows.target[row], 0, values, tolerance)


def _on_line(rows: ObservationTable, chosen: Indices, kind: str, following: bool = False) -> Floats:
    """For each chosen row, the value of the nearest row of `kind` between its points, or NaN.

    With `following`, only the next row counts.
    """
    others, values = _of(rows, kind), np.full(len(chosen), np.nan)
    if not (len(others) and len(chosen)):
        return values
    both = np.concatenate([others, chosen])
    lines = np.unique(_line_keys(rows.station[both], rows.target[both]), return_inverse=True)[1]
    span = 2 * len(rows) + 1  # keeps the lines further apart than any two rows
    places = lines * span + both
    order = np.argsort(places[: len(others)])
    sorted_places, wanted = places[order], places[len(others) :]
    after = np.searchsorted(sorted_places, wanted).clip(max=len(others) - 1)
    before = (after - 1).clip(min=0)
    gaps = np.abs(sorted_places[[after, before]] - wanted)
    nearest = others[order[np.where(gaps[0] <= gaps[1], after, before)]]
    found: Flags = gaps.min(axis=0) < len(rows)
    if following:
        found &= nearest == chosen + 1
    values[found] = rows.value[nearest[found]]
    return values


def _line_keys(a: Indices, b: Indices) -> Indices:
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


def _linked(pieces: list[_Piece], rows: ObservationTable, points: int, groups: int) -> Links:
    form, row, b, group, value, tolerance = (
        np.concatenate([np.broadcast_to(piece[k], len(piece.row)) for piece in pieces])
        for k in range(len(_Piece._fields))
    )
    kept = np.flatnonzero(np.isfinite(value))
    kept = kept[np.argsort(group[kept], kind="stable")]
    form, row, b, group = (column[kept].astype(np.int64) for column in (form, row, b, group))
    a, group, scale = rows.station[row].astype(np.int64), points + group, points + groups
    lines, line = np.unique(_line_keys(a, b), return_inverse=True)
    owners = np.column_stack([a, b, group]).ravel()
    starts = np.append(0, np.cumsum(np.bincount(owners, minlength=scale + 1)))
    incident = np.argsort(owners, kind="stable") // 3
    measured = value[kept].astype(np.complex128), tolerance[kept]
    nodes = points, scale, scale + 1 + len(lines)
    return Links(form, a, b, group, scale + 1 + line, *measured, row, starts, incident, *nodes)
