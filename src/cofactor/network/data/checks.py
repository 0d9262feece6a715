"""What points and observations must be like. Each check marks the faulty ones, and says why."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Sparse
from cofactor.linalg.matrices import dense, diagonal_matrix, entries, identity
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import ANGULAR, ENDS, OBSERVATION_TYPES, among
from cofactor.stochastic.blocks import ASYMMETRY_UP_TO

LARGEST = 1e12  # of a coordinate or an observation
_LEAST_SIGMA = 1e-15
_LEAST_PIVOT = 1e-11  # of a correlation matrix
_DENSE_UP_TO = 64

_LEVEL = np.array([kind.level for kind in OBSERVATION_TYPES])
_LENGTHS = among("distance", "slope_distance")
_MAY_RISE = among("slope_distance", "zenith_angle", "height_difference")


def of_points(coordinates: Floats, fixed: Flags) -> Iterator[tuple[Any, str]]:
    lacking = np.isnan(coordinates)
    yield (np.abs(coordinates) > LARGEST).any(axis=1), f"has a coordinate beyond {LARGEST:g}"
    yield lacking[:, 0] != lacking[:, 1], "has only one of x and y"
    for k, axis in enumerate("xyz"):
        yield fixed[:, k] & lacking[:, k], f"is fixed in {axis}, but has no {axis}"


def of_rows(
    rows: ObservationTable, others: Sparse | None, frame: Frame
) -> Iterator[tuple[Any, str]]:
    ends = ENDS[rows.kind]
    for k, role in enumerate(("station", "target", "backsight")):
        yield (rows.ends[k] < 0) & (k < ends), f"has no {role}"
        yield (rows.ends[k] >= 0) & (k >= ends), f"cannot have a {role}"
    station, target, backsight = rows.ends
    repeated = (station == target) | (station == backsight) | (target == backsight) & (ends == 3)
    yield repeated, "names one point twice"
    yield np.abs(rows.value) > LARGEST, f"is beyond {LARGEST:g}"
    yield _LENGTHS[rows.kind] & (rows.value <= 0), "is not positive"
    yield ~(np.abs(rows.rise) < LARGEST), "has a height that is not a finite number"
    yield ~_MAY_RISE[rows.kind] & (rows.rise != 0), "cannot have instrument or target heights"
    for part, name in (rows.ppm, "ppm"), (rows.centring.T, "centring"):
        faulty = np.atleast_2d(~((part >= 0) & (part < LARGEST))).any(axis=0)
        yield faulty, f"has a {name} that is negative or not finite"
    yield (rows.ppm > 0) & (ANGULAR[rows.kind] | (ends == 1)), "has no length for a ppm to scale"
    positive = (rows.sigma >= _LEAST_SIGMA) | (rows.sigma == 0) & (rows.ppm > 0)
    yield ~positive, "has a standard deviation that is not positive"
    yield rows.sigma > LARGEST, f"has a standard deviation beyond {LARGEST:g}"
    if frame.geocentric:
        yield (
            _LEVEL[rows.kind] | (rows.rise != 0),
            "needs the plumb line, which a geocentric network does not have",
        )
    if others is not None:
        scale = diagonal_matrix(1 / np.maximum(rows.sigma, _LEAST_SIGMA))
        correlations = scale @ others @ scale
        i, _, gaps = entries(correlations - correlations.T)
        unequal = np.bincount(i, np.abs(gaps) > ASYMMETRY_UP_TO, len(rows)) > 0
        yield unequal, "has a covariance that is not symmetric"
        yield _indefinite(correlations), "has a covariance that is not positive definite"


def _indefinite(correlations: Sparse) -> Flags:
    """Mark the first row with which the matrix, given a unit diagonal, stops being definite."""
    size = correlations.shape[0]
    matrix = scipy.sparse.csr_array(correlations + identity(size))
    good, bad = 0, size
    if _is_definite(matrix):
        return np.zeros(size, bool)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if _is_definite(matrix[:middle, :middle]) else (good, middle)
    return np.arange(size) == good


def _is_definite(matrix: Sparse) -> bool:
    if matrix.shape[0] <= _DENSE_UP_TO:
        return bool(np.linalg.eigvalsh(dense(matrix))[0] > _LEAST_PIVOT)
    lower = scipy.sparse.triu(matrix, format="csr").T
    lower.sort_indices()
    pivots = SparseFactor(lower).factorise(lower.data)
    return pivots is not None and bool(pivots.min() > _LEAST_PIVOT)
