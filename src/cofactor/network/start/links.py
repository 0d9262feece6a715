"""Observations as links between points of the complex plane. Heights lie on its real axis.

A link from point a to point b has one of three forms:

    RAY       b − a points along value · orientation       directions, angles, azimuths
    RANGE     |b − a| = value · scale                      distances
    OFFSET    b − a = value · north · scale                vectors, height differences

Everything that can be unknown in these is a *node*. Nodes are numbered in this order:

1. the points;
2. `north`, the orientation that azimuths and offsets share;
3. the orientation of each set of directions, and of each angle, which is a set of two;
4. `scale`, the frame's units in a metre;
5. the heading of each line between two points, from its lower-numbered end.

A *frame* gives each node a complex value, or NaN. Orientations and headings have the modulus 1. In
the network's own frame, the main one, `north` and `scale` are 1.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES, among, wrapped

RAY, RANGE, OFFSET = range(3)

# A link's tolerance tells a blunder from the errors that pile up along a chain of placed points.
# It is generous, since the adjustment converges from a start that is a hundredth of a sight off.
_RELATIVE_TOLERANCE = 0.01  # of a length, or in radians
_SIGMAS = 10.0  # added to that, so that no sound observation conflicts, however imprecise

# Offsets add up without a lever arm, so their errors pile up slowly and they are held tighter.
_OFFSET_TOLERANCE = 0.1  # metres
_OFFSET_RELATIVE_TOLERANCE = 1e-4

# A sight's length is its horizontal length over sin z. This bound keeps that finite if it is plumb.
_LEAST_SINE = 1e-3

_NORTH_GROUP = 0

Complex = np.typing.NDArray[np.complex128]


class Links(NamedTuple):
    """The links as columns, sorted by their group, with the links that meet at each node.

    Attributes
    ----------
    form : RAY, RANGE or OFFSET
    a, b : the points at the ends
    group : the node that multiplies the value: a ray's orientation, `scale` for a range, and
        `north` for an offset
    line : the node of the heading of the line between a and b
    tolerance : the largest misclosure that counts as agreement; radians for a ray, or else metres
    row : the observation behind the link
    starts, incident : `incident[starts[k] : starts[k + 1]]` are the links that have node k as an
        end or as their group, in order. Headings have no entry.
    north, scale : the numbers of those nodes. `north` is also the number of points.
    nodes : the number of all nodes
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


class _Batch(NamedTuple):
    """Links of one form, from the stations of `row` to b. Their groups count from 0 for `north`."""

    form: int
    row: Indices
    b: Indices
    group: Indices | int
    value: Complex | Floats
    tolerance: Floats


def plane_links(rows: ObservationTable, frame: Frame, coordinates: Floats) -> Links:
    """The links between positions. Any heights among the (n, 3) `coordinates` reduce slopes."""
    azimuths = _rows_of(rows, "azimuth")
    directions = _rows_of(rows, "direction")
    angles = _rows_of(rows, "angle")
    first_set_group = _NORTH_GROUP + 1
    first_angle_group = first_set_group + int(rows.set.max(initial=-1)) + 1
    angle_groups = first_angle_group + np.arange(len(angles))
    scale_group = first_angle_group + len(angles)

    def rays(row: Indices, far: Indices, group: Indices | int, angle: Floats) -> _Batch:
        tolerance = _RELATIVE_TOLERANCE + _SIGMAS * rows.sigma[row]
        return _Batch(RAY, row, far[row], group, np.exp(1j * frame.sense * angle), tolerance)

    batches = [
        rays(azimuths, rows.target, _NORTH_GROUP, rows.value[azimuths] - frame.azimuth_of_x),
        rays(
            directions, rows.target, first_set_group + rows.set[directions], rows.value[directions]
        ),
        rays(angles, rows.backsight, angle_groups, np.zeros(len(angles))),
        rays(angles, rows.target, angle_groups, rows.value[angles]),
        _ranges(rows, coordinates[:, 2], scale_group),
        _vectors(rows),
    ]
    return _assembled(batches, rows, len(coordinates), scale_group)


def height_links(rows: ObservationTable, coordinates: Floats) -> Links:
    """The links between heights. Any positions among the (n, 3) `coordinates` give lengths."""
    row = _rows_of(rows, "height_difference", "dz")
    levelled = _offsets(rows, row, rows.value[row] - rows.rise[row])
    batches = [levelled, _trigonometric_heights(rows, coordinates[:, :2])]
    return _assembled(batches, rows, len(coordinates), _NORTH_GROUP + 1)


def _ranges(rows: ObservationTable, heights: Floats, scale_group: int) -> _Batch:
    """Horizontal distances. A slope distance s gives s |sin z|, or else √(s² − Δh²), or NaN."""
    row = _rows_of(rows, "distance", "slope_distance")
    sloping = rows.kind[row] == CODES["slope_distance"]
    slopes = row[sloping]
    by_zenith = rows.value[slopes] * np.abs(np.sin(_on_same_line(rows, slopes, "zenith_angle")))
    climb = heights[rows.target[slopes]] - heights[rows.station[slopes]] + rows.rise[slopes]
    by_heights = np.sqrt(np.maximum(rows.value[slopes] ** 2 - climb**2, 0))
    lengths = rows.value[row]
    lengths[sloping] = np.where(np.isnan(by_zenith), by_heights, by_zenith)
    tolerance = _RELATIVE_TOLERANCE * rows.value[row] + _SIGMAS * rows.sigma[row]
    return _Batch(RANGE, row, rows.target[row], scale_group, lengths, tolerance)


def _vectors(rows: ObservationTable) -> _Batch:
    """The offsets dx + i dy, where a dy directly follows its dx."""
    row = _rows_of(rows, "dx")
    dy = _on_same_line(rows, row, "dy", following=True)
    return _offsets(rows, row, rows.value[row] + 1j * dy)


def _trigonometric_heights(rows: ObservationTable, positions: Floats) -> _Batch:
    """Height differences s cos z − rise. The length s is measured, or from positions, or NaN."""
    row = _rows_of(rows, "zenith_angle")
    zenith = np.abs(wrapped(rows.value[row]))
    measured = _on_same_line(rows, row, "slope_distance")
    horizontal = np.hypot(*(positions[rows.target[row]] - positions[rows.station[row]]).T)
    computed = horizontal / np.maximum(np.sin(zenith), _LEAST_SINE)
    length = np.where(np.isnan(measured), computed, measured)
    climb = length * np.cos(zenith) - rows.rise[row]
    # What the tolerances of the angle and of the length do to the height.
    propagated = length * (_SIGMAS * rows.sigma[row] + _RELATIVE_TOLERANCE * np.abs(np.cos(zenith)))
    return _offsets(rows, row, climb, propagated)


def _offsets(
    rows: ObservationTable,
    row: Indices,
    values: Complex | Floats,
    extra_tolerance: Floats | float = 0.0,
) -> _Batch:
    tolerance = _OFFSET_TOLERANCE + _OFFSET_RELATIVE_TOLERANCE * np.abs(values)
    tolerance += _SIGMAS * rows.sigma[row]
    return _Batch(OFFSET, row, rows.target[row], _NORTH_GROUP, values, tolerance + extra_tolerance)


def _rows_of(rows: ObservationTable, *kinds: str) -> Indices:
    return np.flatnonzero(among(*kinds)[rows.kind])


def _on_same_line(
    rows: ObservationTable, chosen: Indices, kind: str, following: bool = False
) -> Floats:
    """For each chosen row, the value of the nearest row of `kind` between its points, or NaN.

    With `following`, only the next row counts. Each row gets the key line · spacing + row, so that
    one binary search among the sorted keys finds the nearest on its own line.
    """
    candidates = _rows_of(rows, kind)
    values = np.full(len(chosen), np.nan)
    if not (len(candidates) and len(chosen)):
        return values
    both = np.concatenate([candidates, chosen])
    _, lines = np.unique(_line_keys(rows.station[both], rows.target[both]), return_inverse=True)
    spacing = 2 * len(rows) + 1  # keeps the lines further apart than any two rows
    candidate_keys, chosen_keys = np.split(lines * spacing + both, [len(candidates)])
    order = np.argsort(candidate_keys)
    sorted_keys = candidate_keys[order]

    after = np.searchsorted(sorted_keys, chosen_keys).clip(max=len(candidates) - 1)
    before = (after - 1).clip(min=0)
    gap_after = np.abs(sorted_keys[after] - chosen_keys)
    gap_before = np.abs(sorted_keys[before] - chosen_keys)
    nearest = candidates[order[np.where(gap_after <= gap_before, after, before)]]
    found: Flags = np.minimum(gap_after, gap_before) < len(rows)
    if following:
        found &= nearest == chosen + 1
    values[found] = rows.value[nearest[found]]
    return values


def _line_keys(a: Indices, b: Indices) -> Indices:
    """One integer for each pair of points, in whichever order they come."""
    return (np.minimum(a, b).astype(np.int64) << 32) | np.maximum(a, b)


def _assembled(
    batches: list[_Batch], rows: ObservationTable, points: int, scale_group: int
) -> Links:
    """Join the batches, drop the links that have no value, and number the nodes."""
    form, row, b, group, value, tolerance = (
        np.concatenate([np.broadcast_to(getattr(batch, name), len(batch.row)) for batch in batches])
        for name in _Batch._fields
    )
    kept = np.flatnonzero(np.isfinite(value))
    kept = kept[np.argsort(group[kept], kind="stable")]
    form, row, b, group = (column[kept].astype(np.int64) for column in (form, row, b, group))
    a = rows.station[row].astype(np.int64)
    group += points
    scale = points + scale_group
    first_line = scale + 1
    lines, line = np.unique(_line_keys(a, b), return_inverse=True)
    nodes_of_links = np.column_stack([a, b, group]).ravel()
    return Links(
        form=form,
        a=a,
        b=b,
        group=group,
        line=first_line + line,
        value=value[kept].astype(np.complex128),
        tolerance=tolerance[kept],
        row=row,
        starts=np.append(0, np.cumsum(np.bincount(nodes_of_links, minlength=first_line))),
        incident=np.argsort(nodes_of_links, kind="stable") // 3,
        north=points,
        scale=scale,
        nodes=first_line + len(lines),
    )
