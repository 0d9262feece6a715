"""What points and observations must be like. Each check marks the faulty ones, and says why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Sparse
from cofactor.linalg.matrices import dense, diagonal_matrix, entries, identity
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.network.data.columns import ObservationTable
from cofactor.network.data.setups import Details
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import (
    ANGULAR,
    ENDS,
    LENGTHS,
    OBSERVATION_TYPES,
    POSED,
    TARGETS,
    VECTORS,
    among,
)
from cofactor.stochastic.blocks import ASYMMETRY_UP_TO

# No survey comes near these limits, and between them squares and weights stay far from overflow.
LARGEST = 1e12  # of a coordinate, an observation or a standard deviation
_LEAST_SIGMA = 1e-15

# The geoid stays within about 110 m and 100″ of any ellipsoid that is in use.
_LARGEST_UNDULATION = 1e3
_LARGEST_DEFLECTION = 5e-3  # radians, about 1,000″

# A correlation matrix with a smaller pivot or eigenvalue counts as singular. Its inverse would keep
# only about five digits.
_LEAST_PIVOT = 1e-11

_DENSE_UP_TO = 64  # rows, for which eigenvalues cost less than setting up a sparse factor

_LEVEL = np.array([kind.level for kind in OBSERVATION_TYPES])
_LENGTHS = among(*LENGTHS)
_MAY_RISE = among("slope_distance", "zenith_angle", "height_difference") | POSED
_LATITUDES = among("latitude", "astronomic_latitude")


class Check(NamedTuple):
    """Which items are faulty, and the words that follow the name of one in a message."""

    faulty: Flags
    fault: str


def of_points(coordinates: Floats, fixed: Flags) -> Iterator[Check]:
    """The checks of points, whose tables are (n, 3)."""
    lacking = np.isnan(coordinates)
    too_large = np.abs(coordinates) > LARGEST
    yield Check(np.any(too_large, axis=1), f"has a coordinate beyond {LARGEST:g}")
    yield Check(lacking[:, 0] != lacking[:, 1], "has only one of x and y")
    for k, axis in enumerate("xyz"):
        yield Check(fixed[:, k] & lacking[:, k], f"is fixed in {axis}, but has no {axis}")


def of_geoid(values: Floats) -> Iterator[Check]:
    """The checks of the undulations and the two deflections of points, (n, 3)."""
    N, deflections = values[:, 0], values[:, 1:]
    yield Check(~(np.abs(N) <= _LARGEST_UNDULATION), "has an undulation that no geoid has")
    is_small = np.abs(deflections) <= _LARGEST_DEFLECTION
    yield Check(
        ~(is_small[:, 0] & is_small[:, 1]),
        "has a deflection that no plumb line has; check its unit",
    )


def of_rows(
    rows: ObservationTable, off_diagonal: Sparse | None, frame: Frame, details: Details
) -> Iterator[Check]:
    """The checks of observations. Each relies on those before it, so stop at the first fault."""
    yield from _of_ends(rows)
    yield from of_numbers(rows, frame)
    if details.levelled is not None:
        yield Check(~details.levelled & _LEVEL[rows.kind], "needs a levelled instrument")
    if frame.geocentric:
        yield Check(
            _LEVEL[rows.kind] | (rows.rise != 0) | (among(*TARGETS)[rows.kind] & details.is_level),
            "needs the plumb line, which a geocentric network does not have",
        )
    if off_diagonal is not None:
        yield from _of_covariances(rows.sigma, off_diagonal)


def of_numbers(rows: ObservationTable, frame: Frame) -> Iterator[Check]:
    """Those of the checks that a new epoch of the same observations needs."""
    yield from _of_values(rows, frame)
    yield from _of_deviations(rows)


def _of_ends(rows: ObservationTable) -> Iterator[Check]:
    ends = ENDS[rows.kind]
    for k, role in enumerate(("station", "target", "backsight")):
        given = rows.ends[k] >= 0
        needed = k < ends
        yield Check(needed & ~given, f"has no {role}")
        yield Check(given & ~needed, f"cannot have a {role}")
    station, target, backsight = rows.ends
    repeated = (station == target) | (station == backsight) | ((target == backsight) & (ends == 3))
    yield Check(repeated, "names one point twice")


def _of_values(rows: ObservationTable, frame: Frame) -> Iterator[Check]:
    """A value may be NaN, which marks a planned observation. A height may not."""
    yield Check(np.abs(rows.value) > LARGEST, f"is beyond {LARGEST:g}")
    yield Check(_LENGTHS[rows.kind] & (rows.value <= 0), "is not positive")
    yield Check(~(np.abs(rows.rise) < LARGEST), "has a height that is not a finite number")
    may_rise = _MAY_RISE
    if frame.earth is not None:
        may_rise = may_rise | among(*VECTORS)
        yield Check(_LATITUDES[rows.kind] & (np.abs(rows.value) > np.pi / 2), "is beyond a pole")
    yield Check((rows.rise != 0) & ~may_rise[rows.kind], "cannot have instrument or target heights")


def _of_deviations(rows: ObservationTable) -> Iterator[Check]:
    yield Check(~_in_range(rows.ppm), "has a ppm that is negative or not finite")
    station_centring, target_centring = rows.centring.T
    sound_centring = _in_range(station_centring) & _in_range(target_centring)
    yield Check(~sound_centring, "has a centring that is negative or not finite")
    has_ppm = rows.ppm > 0
    no_length = ANGULAR[rows.kind] | (ENDS[rows.kind] == 1)
    yield Check(has_ppm & no_length, "has no length for a ppm to scale")
    positive = (rows.sigma >= _LEAST_SIGMA) | ((rows.sigma == 0) & has_ppm)
    yield Check(~positive, "has a standard deviation that is not positive")
    yield Check(rows.sigma > LARGEST, f"has a standard deviation beyond {LARGEST:g}")


def _in_range(values: Floats) -> Flags:
    return (values >= 0) & (values < LARGEST)


def _of_covariances(sigma: Floats, off_diagonal: Sparse) -> Iterator[Check]:
    """They are checked as correlations, so that the observations' units do not matter."""
    scale = diagonal_matrix(1 / np.maximum(sigma, _LEAST_SIGMA))
    correlations = scale @ off_diagonal @ scale
    row, _, asymmetry = entries(correlations - correlations.T)
    asymmetric = np.zeros(len(sigma), bool)
    asymmetric[row[np.abs(asymmetry) > ASYMMETRY_UP_TO]] = True
    yield Check(asymmetric, "has a covariance that is not symmetric")
    yield Check(_first_indefinite(correlations), "has a covariance that is not positive definite")


def _first_indefinite(correlations: Sparse) -> Flags:
    """Mark the first row with which the matrix, given a unit diagonal, stops being definite.

    Every leading block of a definite matrix is definite, so bisection finds that row.
    """
    size = correlations.shape[0]
    matrix = scipy.sparse.csr_array(correlations + identity(size))
    if _is_definite(matrix):
        return np.zeros(size, bool)
    definite = 0
    indefinite = size
    while indefinite - definite > 1:
        middle = (definite + indefinite) // 2
        if _is_definite(matrix[:middle, :middle]):
            definite = middle
        else:
            indefinite = middle
    return np.arange(size) == definite


def _is_definite(matrix: Sparse) -> bool:
    if matrix.shape[0] <= _DENSE_UP_TO:
        return bool(np.linalg.eigvalsh(dense(matrix))[0] > _LEAST_PIVOT)
    lower = scipy.sparse.triu(matrix, format="csr").T
    lower.sort_indices()
    pivots = SparseFactor(lower).factorise(lower.data)
    return pivots is not None and bool(pivots.min() > _LEAST_PIVOT)
