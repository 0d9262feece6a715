"""The closures of traverses, in angle and in position. Positions are complex numbers x + i y.

A leg has the bearing θ of the one before, plus π, plus the angle β between them. The angular
misclosure is shared among the angles in proportion to their variances, and then

    w = Σ s e^(iθ) − (end − start),      C = Σ σ²(s) u uᵀ + Σ σ²(β) r rᵀ.

Here u is a leg's unit vector. The lever r of an angle is at right angles to the line from its
station to the end. After the sharing, it reaches only to the stations' centroid, weighted by σ²(β).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats
from cofactor.network.closures.legs import Legs
from cofactor.network.closures.loops import Loops, find_loops
from cofactor.network.closures.misclosures import Misclosures, of_vectors
from cofactor.network.data.columns import NetworkData
from cofactor.network.model.observation_types import wrapped

Positions = NDArray[np.complex128]


class _Angles(NamedTuple):
    """The angle at the start of each step, and that at the end of each loop. NaN if not measured.

    The first angle of a line between two points is from the +x axis, and the last is back to it.
    """

    values: Floats
    variances: Floats
    closing: Floats
    closing_variances: Floats


def traverses(survey: NetworkData, fixed: Flags) -> Iterator[Misclosures]:
    """`fixed` (n, 3) marks the coordinates that a traverse may end on."""
    is_fixed = fixed[:, 0] & fixed[:, 1]
    legs = Legs(survey, is_fixed)
    given = np.where(is_fixed, survey.points.coordinates[:, :2] @ [1, 1j], 0.0)
    first, second = np.divmod(legs.distances.keys, legs.axis + 1)
    has_azimuth = ~np.isnan(legs.azimuths.at(legs.distances.keys)[0])
    is_read = [is_fixed[a] | legs.is_read(a, b) for a, b in ((first, second), (second, first))]

    def loops_over(chosen: Flags) -> Loops:
        numbers = np.flatnonzero(chosen)
        loops = find_loops(first[numbers], second[numbers], is_fixed)
        return loops._replace(leg=numbers[loops.leg])

    if has_azimuth.any():
        yield _by_azimuths(loops_over(has_azimuth), legs, given)
    if (is_read[0] & is_read[1]).any():
        loops = loops_over(is_read[0] & is_read[1])
        loops = loops.only(loops.sums(1.0 * ~has_azimuth[loops.leg]) > 0)
        yield from _by_angles(loops, legs, given)


def _by_azimuths(loops: Loops, legs: Legs, given: Positions) -> Misclosures:
    """Traverses whose every leg has its own azimuth, so that no error is carried on."""
    s, s_variances = legs.distances.values[loops.leg], legs.distances.variances[loops.leg]
    theta, variances = legs.azimuths.at(legs.sight(loops.start, loops.end))
    u = np.exp(1j * theta)
    w = loops.sums(s * u - (given[loops.end] - given[loops.start]))
    C = loops.sums(_outer(u, s_variances) + _outer(1j * s * u, variances))
    return of_vectors("traverse", loops, _pairs(w), C, loops.sums(s))


def _by_angles(loops: Loops, legs: Legs, given: Positions) -> Iterator[Misclosures]:
    is_later = np.ones(len(loops.leg), bool)
    is_later[loops.bounds[:-1]] = False
    angles = _angles(loops, legs)
    is_whole = loops.sums(1.0 * (is_later & np.isnan(angles.values))) == 0
    if not is_whole.all():
        loops = loops.only(is_whole)
        angles = _angles(loops, legs)
    if not loops.number:
        return
    first, last, owner = loops.bounds[:-1], loops.bounds[1:] - 1, loops.owner
    s, s_variances = legs.distances.values[loops.leg], legs.distances.variances[loops.leg]
    length = loops.sums(s)
    chord = loops.sums(given[loops.end] - given[loops.start])
    starts_oriented, ends_oriented = ~np.isnan(angles.values[first]), ~np.isnan(angles.closing)

    turns = np.nan_to_num(angles.values) + np.pi
    turns[first] -= np.pi
    theta = loops.running_sums(wrapped(turns))
    variances = np.nan_to_num(angles.variances)
    total = loops.sums(variances) + np.nan_to_num(angles.closing_variances)
    misclosure = np.nan_to_num(wrapped(theta[last] + np.pi + angles.closing))
    closes = starts_oriented & ends_oriented
    yield of_vectors(
        "traverse_angles",
        loops.only(closes),
        legs.sense * misclosure[closes, None],
        total[closes, None, None],
        length[closes],
    )

    # A start that is not oriented takes the whole misclosure, as if its variance were infinite.
    shares = variances / np.where(closes, total, np.inf)[owner]
    shares[first[~starts_oriented]] = 1.0
    u = np.exp(1j * (theta - misclosure[owner] * loops.running_sums(shares)))
    stations = loops.running_sums(s * u) - s * u
    end = loops.sums(s * u)
    pivot = end + loops.sums(shares * (stations - end[owner]))
    C = loops.sums(_outer(u, s_variances) + _outer(1j * (pivot[owner] - stations), variances))
    C += _outer(1j * (pivot - end), np.nan_to_num(angles.closing_variances))

    # Without any orientation, only the distance between the ends is checked.
    is_turnable = ~starts_oriented & ~ends_oriented
    w = _pairs(end - chord)
    yield of_vectors(
        "traverse", loops.only(~is_turnable), w[~is_turnable], C[~is_turnable], length[~is_turnable]
    )
    along = _pairs(np.exp(1j * np.angle(end)))[is_turnable]
    variance = np.einsum("ni,nij,nj->n", along, C[is_turnable], along)
    w = (np.abs(end) - np.abs(chord))[is_turnable]
    yield of_vectors(
        "traverse",
        loops.only(is_turnable),
        w[:, None],
        variance[:, None, None],
        length[is_turnable],
    )


def _angles(loops: Loops, legs: Legs) -> _Angles:
    """A closed loop has its first leg as the axis, so its first angle is exactly zero."""
    first, last = loops.bounds[:-1], loops.bounds[1:] - 1
    is_closed = loops.start[first] == loops.end[last]
    back = np.roll(loops.start, 1)
    back[first] = legs.axis
    values, variances = legs.angles(loops.start, back, loops.end)
    values[first[is_closed]] = variances[first[is_closed]] = 0.0
    onward = np.where(is_closed, loops.end[first], legs.axis)
    closing, closing_variances = legs.angles(loops.end[last], loops.start[last], onward)
    # A single leg between fixed points would be oriented by itself.
    is_single = first == last
    values[first[is_single]] = closing[is_single] = np.nan
    variances[first[is_single]] = closing_variances[is_single] = np.nan
    return _Angles(values, variances, closing, closing_variances)


def _pairs(positions: Positions) -> Floats:
    return np.column_stack([positions.real, positions.imag])


def _outer(vectors: Positions, variances: Floats) -> Floats:
    """(n, 2, 2) σ² v vᵀ."""
    pairs = _pairs(vectors)
    return variances[:, None, None] * pairs[:, :, None] * pairs[:, None, :]
