"""Gama's observations. They stand in clusters, each of which may end with its covariance matrix."""

import itertools
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.io.errors import warn_at
from cofactor.io.gama.attributes import Attribute, Reader
from cofactor.io.quantities import CC, SECOND
from cofactor.linalg.matrices import assemble
from cofactor.network.data.builder import Builder, Coded, Ends
from cofactor.network.model.observation_types import CODES

MM = 1e-3
_KM = 1000.0


class Sight(NamedTuple):
    """An element of <obs>: our type, and the attribute with its default standard deviation."""

    kind: str
    default_stdev: str


SIGHTS = {
    "direction": Sight("direction", "direction-stdev"),
    "angle": Sight("angle", "angle-stdev"),
    "azimuth": Sight("azimuth", "azimuth-stdev"),
    "z-angle": Sight("zenith_angle", "zenith-angle-stdev"),
    "distance": Sight("distance", "distance-stdev"),
    "s-distance": Sight("slope_distance", "distance-stdev"),
}


class Defaults(NamedTuple):
    """The standard deviations of observations that state none.

    Attributes
    ----------
    sections : the elements <points-observations>
    stdev : for each of their attributes, (sections, 3) a, b and c of σ = a + b Dᶜ. That is in mm
        for a distance D in km. An angle has only a.
    per_root_km : that of levelling, in mm
    """

    sections: Indices
    stdev: dict[str, Floats]
    per_root_km: float


class Observations:
    """The columns of all scalar observations, in the order of the file.

    Lengths are in metres and angles in radians. A standard deviation is in Gama's unit for it,
    whose size is in `_unit`. The ends are the places of the attributes that name them, or −1.
    """

    def __init__(self, reader: Reader, defaults: Defaults) -> None:
        self._reader = reader
        self._defaults = defaults
        self._document = document = reader.document
        points = document.find("point")
        observed = points[document.are(document.parent[points], "coordinates")]
        axes = [reader.attribute(observed, axis) for axis in "xyz"]

        counts = np.zeros(len(document.parent), np.int64)  # of each element's observations
        counts[document.find(*SIGHTS, "dh")] = 1
        counts[document.find("vec")] = 3
        counts[observed] = np.sum([axis.given for axis in axes], axis=0)
        self._first_row = np.cumsum(counts) - counts
        self._element = np.repeat(np.arange(len(counts)), counts)
        count = len(self._element)
        self._kind = np.zeros(count, np.int64)
        self._station, self._target, self._backsight = np.full((3, count), -1)
        self._value = np.zeros(count)
        self._rise = np.zeros(count)
        self._instrument_height = np.zeros(count)
        self._stdev = np.full(count, np.nan)
        self._unit = np.full(count, MM)
        self._antenna_heights = np.empty(0, np.int64)  # the vectors that have any

        for tag in SIGHTS:
            self._sights(tag)
        self._height_differences()
        self._vectors()
        self._coordinates(axes)
        self._off_diagonal = self._covariances()

    def add_to(self, builder: Builder) -> None:
        document = self._document
        if len(self._antenna_heights):
            message = "antenna heights of vectors are not applied, as in Gama"
            warn_at(document.path, message, document.line[self._antenna_heights[0]])
        if not len(self._element):
            raise builder.error("there are no observations")
        ends = self._station, self._target, self._backsight
        # Each <obs> is a set of directions.
        is_new = np.diff(document.parent[self._element], prepend=-1) != 0
        labels = [f"<obs> {k}" for k in range(np.count_nonzero(is_new))]
        with np.errstate(over="ignore"):
            sigma = self._stdev * self._unit
        builder.observe(
            self._kind,
            Ends(*map(self._reader.coded, ends)),
            self._value,
            (sigma, self._off_diagonal),
            setup=Coded(labels, np.cumsum(is_new) - 1),
            line=document.line[self._element],
            rise=self._rise,
            instrument_height=self._instrument_height,
        )

    def _sights(self, tag: str) -> None:
        """Members of <obs>, which may take their station and instrument height from there."""
        reader = self._reader
        elements = self._document.find(tag)
        clusters = self._document.parent[elements]
        rows = self._first_row[elements]
        kind, default_stdev = SIGHTS[tag]

        def own(name: str) -> Attribute:
            return reader.attribute(elements, name)

        def inherited(name: str) -> Attribute:
            return own(name).otherwise(reader.attribute(clusters, name))

        self._kind[rows] = CODES[kind]
        self._station[rows] = reader.required(inherited("from")).places
        if kind == "angle":  # Its points have two spellings each.
            self._target[rows] = reader.required(own("rs").otherwise(own("fs"))).places
            self._backsight[rows] = reader.required(own("to").otherwise(own("bs"))).places
        else:
            self._target[rows] = reader.required(own("to")).places
        sections = np.searchsorted(self._defaults.sections, elements) - 1
        a, b, c = self._defaults.stdev[default_stdev].T[:, sections]
        if default_stdev == "distance-stdev":
            value = reader.numbers(own("val"))
            with np.errstate(all="ignore"):
                default = np.where(value > 0, a + b * (value / _KM) ** c, a)
        else:
            value, sexagesimal = reader.angles(own("val"))
            self._unit[rows] = np.where(sexagesimal, SECOND, CC)
            default = a
        self._value[rows] = value
        instrument_height = reader.numbers(inherited("from_dh"), 0.0)
        self._instrument_height[rows] = instrument_height
        with np.errstate(over="ignore"):
            self._rise[rows] = reader.numbers(own("to_dh"), 0.0) - instrument_height
        self._stdev[rows] = reader.numbers(own("stdev"), default)

    def _height_differences(self) -> None:
        """Without a standard deviation of its own, one has `sigma-apr` for each √km."""
        reader = self._reader
        elements = self._document.find("dh")
        rows = self._first_row[elements]
        kilometres = reader.numbers(reader.attribute(elements, "dist"), np.nan)
        self._kind[rows] = CODES["height_difference"]
        self._from_and_to(elements, rows)
        with np.errstate(over="ignore"):
            default = self._defaults.per_root_km * np.sqrt(np.maximum(kilometres, 0))
        self._stdev[rows] = reader.numbers(reader.attribute(elements, "stdev"), default)
        self._value[rows] = reader.numbers(reader.attribute(elements, "val"))

    def _vectors(self) -> None:
        reader = self._reader
        elements = self._document.find("vec")
        rows = self._first_row[elements] + np.arange(3)[:, None]
        self._from_and_to(elements, rows)
        for kind, own_rows in zip(("dx", "dy", "dz"), rows, strict=True):
            self._kind[own_rows] = CODES[kind]
            self._value[own_rows] = reader.numbers(reader.attribute(elements, kind))
        heights = [reader.numbers(reader.attribute(elements, n), 0.0) for n in ("from_dh", "to_dh")]
        self._antenna_heights = elements[np.any(heights, axis=0)]

    def _from_and_to(self, elements: Indices, rows: Indices) -> None:
        reader = self._reader
        self._station[rows] = reader.required(reader.attribute(elements, "from")).places
        self._target[rows] = reader.required(reader.attribute(elements, "to")).places

    def _coordinates(self, axes: list[Attribute]) -> None:
        """Each coordinate that a point in <coordinates> states is an observation."""
        elements = axes[0].elements
        ids = self._document.places(elements, "id")
        next_row = self._first_row[elements]
        for axis in axes:
            rows = next_row[axis.given]
            self._kind[rows] = CODES[axis.name]
            self._station[rows] = ids[axis.given]
            self._value[rows] = self._reader.numbers(axis, np.nan)[axis.given]
            next_row += axis.given

    def _covariances(self) -> Sparse | None:
        """Take the standard deviations from the matrices, and return what is off the diagonal."""
        reader = self._reader
        matrices = self._last_in_their_clusters(self._document.find("cov-mat"))
        clusters = self._document.parent[matrices]
        has_matrix = np.zeros(len(self._first_row), bool)
        has_matrix[clusters] = True
        lacking = np.isnan(self._stdev) & ~has_matrix[self._document.parent[self._element]]
        message = "there is no standard deviation: no stdev, default or <cov-mat>"
        reader.refuse(self._element[lacking], message)

        first_rows = self._first_row[clusters]
        i, j, values = _bands(reader, matrices, first_rows, self._first_row[matrices] - first_rows)
        variances = values[i == j]
        # A negative variance keeps its sign, so that the network's checks refuse it.
        self._stdev[i[i == j]] = np.copysign(np.sqrt(np.abs(variances)), variances)
        off = (i != j) & (values != 0)
        if not off.any():
            return None
        i, j = i[off], j[off]
        covariances = values[off] * self._unit[i] * self._unit[j]
        return assemble([(i, j, covariances), (j, i, covariances)], (len(self._unit),) * 2)

    def _last_in_their_clusters(self, matrices: Indices) -> Indices:
        parent = np.append(self._document.parent, -1)
        is_last = parent[matrices + 1] != parent[matrices]
        for first in matrices[~is_last][:1]:
            message = f"it must come last in <{self._document.tag(parent[first])}>"
            self._reader.refuse(matrices[~is_last], message)
        return matrices[is_last]


def _bands(
    reader: Reader, matrices: Indices, first_rows: Indices, sizes: Indices
) -> tuple[Indices, Indices, Floats]:
    """The row, column and value of each entry of these matrices, or of none if one is faulty.

    The text of a matrix is its upper band, row by row: each variance, and up to `band` entries
    after it. It belongs to so many observations, from its first row on.
    """
    dim = reader.numbers(reader.attribute(matrices, "dim"))
    band = reader.numbers(reader.attribute(matrices, "band"))
    words = list(map(str.split, reader.document.contents(matrices)))
    counts = np.fromiter(map(len, words), np.int64, len(words))
    values = list(itertools.chain.from_iterable(words))

    is_band = (band == np.floor(band)) & (band >= 0) & (band < sizes)
    width = np.where(is_band, band, 0).astype(np.int64) + 1
    needed = width * sizes - width * (width - 1) // 2
    faulty = (dim != sizes) | ~is_band | (counts != needed)
    for k in np.flatnonzero(faulty)[:1]:
        if dim[k] != sizes[k]:
            message = f"dim is {dim[k]:g}, but there are {sizes[k]} observations"
        elif not is_band[k]:
            message = f"band must be a whole number from 0 to {sizes[k] - 1}"
        else:
            message = f"dim and band ask for {needed[k]} numbers, but there are {counts[k]}"
        reader.refuse(matrices[faulty], message)
    numbers = reader.converted(values, np.repeat(matrices, counts))
    if faulty.any():
        return first_rows[:0], first_rows[:0], numbers[:0]

    in_matrix = _counting(sizes)
    lengths = np.minimum(np.repeat(width, sizes), np.repeat(sizes, sizes) - in_matrix)
    i = np.repeat(np.repeat(first_rows, sizes) + in_matrix, lengths)
    return i, i + _counting(lengths), numbers


def _counting(lengths: Indices) -> Indices:
    """0, 1, 2 and so on, afresh for each of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
