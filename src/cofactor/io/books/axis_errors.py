"""The collimation and index errors of a theodolite, from targets that were read in both faces.

With the zenith angle z, the collimation error c and the index error i, the two faces read

    r₁ = r + c / sin z,      r₂ = r − c / sin z   (less the half turn),
    z₁ = z + i,              z₂ = 2π − z + i.

The mean of both faces is free of them, but each reading is adjusted on its own, so that a blunder
keeps its line. A significant error would then swell the residuals, and spoil a target that was
read in one face only. So it is taken out. Each file is taken to come from one instrument.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.io.books.book import Book
from cofactor.io.books.faces import faces_by_zenith
from cofactor.io.books.readings import Readings, groups
from cofactor.network.data.conventions import AxisError
from cofactor.network.model.observation_types import wrapped

_SIGNIFICANT = 3.0  # standard deviations, which chance exceeds for 3 instruments in 1,000
_BLUNDER = 5.0  # standard deviations from the median, which chance all but never gives a pair
_STD_PER_MEDIAN_DEVIATION = 1.4826  # of a normal distribution
_LEAST_SINE = 0.05  # A sight within 3° of the plumb line tells nothing more of the collimation.


class _Pairs(NamedTuple):
    """For each target that was read in both faces, one of its rows, and the error that it gives."""

    rows: Indices
    errors: Floats
    variances: Floats

    def at(self, chosen: Flags) -> "_Pairs":
        return _Pairs._make(field[chosen] for field in self)


def remove_axis_errors(readings: Readings, book: Book) -> tuple[AxisError, ...]:
    """Estimate both errors by file and by station, and take out a file's significant ones."""
    found: list[AxisError] = []
    rows = readings.rows_of("direction")
    rows = rows[readings.face[rows] > 0]
    face = readings.face[rows]
    if (face == 2).any():
        zenith = np.nan_to_num(readings.zenith_angles(rows), nan=np.pi / 2)
        effect = np.where(face == 1, 1, -1) / np.maximum(np.abs(np.sin(zenith)), _LEAST_SINE)
        sights = groups(readings.station[rows], readings.setup[rows], readings.target[rows])
        pairs = _pairs(readings, rows, sights, face, readings.value[rows], effect)
        found += _removed("collimation", readings, rows, effect, pairs, book)

    rows = readings.rows_of("zenith_angle")
    face = faces_by_zenith(readings.value[rows])
    if (face == 2).any():
        sign = np.where(face == 1, 1.0, -1.0)
        heights = np.unique(readings.rise[rows], return_inverse=True)[1]
        sights = groups(readings.station[rows], readings.target[rows], heights)
        pairs = _pairs(readings, rows, sights, face, sign * readings.value[rows], sign)
        found += _removed("index", readings, rows, np.ones(len(rows)), pairs, book)
    return tuple(found)


def _pairs(
    readings: Readings,
    rows: Indices,
    sights: Indices,
    face: Indices,
    values: Floats,
    effect: Floats,
) -> _Pairs:
    """The error e from each sight, whose `values` are one angle plus `effect` times e.

    With the means over each face, e = (value₁ − value₂) / (effect₁ − effect₂).
    """
    _, firsts = np.unique(sights, return_index=True)
    counts = np.array([np.bincount(sights, face == k, len(firsts)) for k in (1, 2)])
    paired = counts.all(axis=0)
    weights = np.where(face == 1, 1.0, -1.0) / counts[face - 1, sights]

    def summed(terms: Floats) -> Floats:
        return np.bincount(sights, terms)[paired].astype(float)

    lever = summed(weights * effect)
    errors = summed(weights * wrapped(values - values[firsts[sights]])) / lever
    variances = summed((weights * readings.sigma[rows]) ** 2) / lever**2
    return _Pairs(rows[firsts[paired]], errors, variances).at(variances > 0)


def _removed(
    name: str, readings: Readings, rows: Indices, effect: Floats, pairs: _Pairs, book: Book
) -> list[AxisError]:
    """The error of each file, followed by those of its stations. A significant one is removed."""
    file_of_row = np.searchsorted(book.sources.before, readings.line) - 1
    points = book.points.names
    found = []
    for file in np.unique(file_of_row[pairs.rows]).tolist():
        own = _without_blunders(pairs.at(file_of_row[pairs.rows] == file))
        (error,), (std,), (count,) = _means(own, np.zeros(len(own.rows), int))
        # One pair cannot tell the instrument's error from a blunder.
        is_removed = bool(count > 1 and abs(error) > _SIGNIFICANT * std)
        if is_removed:
            in_file = file_of_row[rows] == file
            readings.value[rows[in_file]] -= error * effect[in_file]
        path = book.sources.names[file]
        found.append(AxisError(name, path, None, error, std, count, is_removed))
        stations, places = np.unique(readings.station[own.rows], return_inverse=True)
        errors, stds, counts = _means(own, places)
        for station, error, std, count in zip(stations.tolist(), errors, stds, counts, strict=True):
            found.append(AxisError(name, path, points[station], error, std, count, False))
    return found


def _without_blunders(pairs: _Pairs) -> _Pairs:
    """Less those far from the median, which the adjustment is left to find."""
    misses = np.abs(pairs.errors - np.median(pairs.errors)) / np.sqrt(pairs.variances)
    return pairs.at(misses <= _BLUNDER * max(_STD_PER_MEDIAN_DEVIATION * np.median(misses), 1.0))


def _means(pairs: _Pairs, numbers: Indices) -> tuple[list[float], list[float], list[int]]:
    """The weighted mean for each number, its standard deviation, and how many pairs it has.

    The standard deviation is the given one, or that from the pairs' scatter if that is larger.
    """
    weights = 1 / pairs.variances
    counts = np.bincount(numbers)
    total = np.bincount(numbers, weights)
    means = np.bincount(numbers, weights * pairs.errors) / total
    omega = np.bincount(numbers, weights * (pairs.errors - means[numbers]) ** 2)
    factor = np.maximum(omega / np.maximum(counts - 1, 1), 1.0)
    return means.tolist(), np.sqrt(factor / total).tolist(), counts.tolist()
