"""Loops of levelling and of GNSS vectors.

With the signs B of the legs in the loops, the differences l and their covariance Q,

    w = B (l − ΔX),      C = B Q Bᵀ,

where ΔX has the given coordinates of the fixed points, and zero for all others.
"""

from collections.abc import Iterator

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.linalg.matrices import diagonal_matrix
from cofactor.network.closures.loops import Loops, find_loops
from cofactor.network.closures.misclosures import Misclosures, of_vectors
from cofactor.network.data.columns import NetworkData
from cofactor.network.model.observation_types import CODES
from cofactor.network.model.precision import deviations

_PPM = 1e-6


def levelling(survey: NetworkData, fixed: Flags) -> Iterator[Misclosures]:
    """`fixed` (n, 3) marks the coordinates that a line may end on."""
    rows = survey.rows
    chosen = np.flatnonzero((rows.kind == CODES["height_difference"]) & ~np.isnan(rows.value))
    if not len(chosen):
        return
    sigma = deviations(survey, rows[chosen], survey.points.coordinates)
    loops, w, C = _closed(survey, chosen[:, None], sigma[:, None], fixed, [2])
    yield of_vectors("levelling", loops, w, C, np.full(loops.number, np.nan))


def vectors(survey: NetworkData, fixed: Flags) -> Iterator[Misclosures]:
    rows = survey.rows
    firsts = np.flatnonzero(rows.kind[:-2] == CODES["dx"])
    chosen = firsts[:, None] + np.arange(3)
    is_whole = (rows.kind[chosen] == [CODES[name] for name in ("dx", "dy", "dz")]).all(axis=1)
    for end in rows.station, rows.target:
        is_whole &= (end[chosen] == end[firsts, None]).all(axis=1)
    chosen = chosen[is_whole & ~np.isnan(rows.value[chosen]).any(axis=1)]
    if not len(chosen):
        return
    # The adjustment takes the lengths from coordinates, which need not be known yet.
    lengths = np.linalg.norm(rows.value[chosen], axis=1)
    variances = (rows.sigma[chosen] + _PPM * rows.ppm[chosen] * lengths[:, None]) ** 2
    centred = slice(3 if survey.frame.geocentric else 2)
    variances[:, centred] += np.square(rows.centring[chosen[:, centred]]).sum(axis=2)
    loops, w, C = _closed(survey, chosen, np.sqrt(variances), fixed, [0, 1, 2])
    yield of_vectors("vectors", loops, w, C, loops.sums(lengths[loops.leg]))


def _closed(
    survey: NetworkData, chosen: Indices, sigma: Floats, fixed: Flags, axes: list[int]
) -> tuple[Loops, Floats, Floats]:
    """The loops, w and C of legs whose components along these axes are the rows `chosen` (n, k)."""
    rows = survey.rows
    station, target = rows.station[chosen[:, 0]], rows.target[chosen[:, 0]]
    is_fixed = np.logical_and.reduce(fixed[:, axes], axis=1)
    given = np.where(is_fixed[:, None], survey.points.coordinates[:, axes], 0.0)
    loops = find_loops(station, target, is_fixed)
    B = loops.signs(len(chosen))
    w = B @ (rows.value[chosen] - rows.rise[chosen] - (given[target] - given[station]))
    C = np.zeros((loops.number, len(axes), len(axes)))
    for i, j in np.ndindex(len(axes), len(axes)):
        Q = diagonal_matrix(sigma[:, i] ** 2 * (i == j))
        if survey.correlations is not None:
            Q = Q + survey.correlations[chosen[:, i]][:, chosen[:, j]]
        C[:, i, j] = (B @ Q).multiply(B).sum(axis=1)
    return loops, w, C
