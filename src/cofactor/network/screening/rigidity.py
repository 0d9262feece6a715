"""What the null space of a network means: a datum defect, a detached part, or loose points.

A datum defect is a similarity motion of a whole part that no observation sees. Any other null
vector moves some points against the rest, and those are not determined.

To find them, a random null vector is compared with the motions of its part. Motions are fitted to
a few linked points, as RANSAC fits a model to a minimal sample. The points that follow the best fit
are the largest rigid body, and the others are loose.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Matrix, Sparse, reciprocals
from cofactor.linalg.matrices import identity, row_lengths, scale_columns
from cofactor.linalg.sparse.parts import svd
from cofactor.network.data.columns import ObservationTable
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.sights import POINT
from cofactor.network.screening.topology import whole_positions
from cofactor.stochastic import Diagonal

# A null vector from normal equations may have only half of the digits, so a coordinate that it
# moves by less than this share of its largest motion counts as still.
_STILL_UP_TO = 1e-6

# Singular values, for motions of about unit size.
_UNSEEN_UP_TO = 1e-7  # of the changes to unit rows of A; normal equations can barely resolve it
_MOVING_FROM = 1e-6  # of the motions themselves; at less they cancel, as a tilt does in a plane
_RANK_FROM = 1e-9  # of rows of an orthonormal basis; far above rounding, below any real lever arm
_LEAST_VARIANCE = 1e-20  # a row with less has no unknown coordinates, and is left as it is
_TINY = 1e-300  # only keeps zeros from giving 0 / 0

# A ridge keeps dependent unit columns apart. Each refinement takes its effect off again.
_RIDGE = 1e-13
_REFINEMENTS = 3

_RANDOM_VECTORS = 2  # one could leave a loose coordinate nearly still by chance, but hardly both
_PREFERENCE = 1e-3  # what a preferred coordinate counts for more; little, as it only breaks ties

# Even if only a tenth of the samples lie within the largest body, all of these miss it less than
# once in 500 times.
_SAMPLES = 60
# A sample needs three points as a rule. They are sought among a station's neighbours, which are
# likely to be of its body, and then among others. The limits bound the work in a large part.
_NEIGHBOURS_TRIED = 8
_OTHERS_TRIED = 200


class Part(NamedTuple):
    """Points that observations link.

    Attributes
    ----------
    unknown : (points, 3) which of their coordinates are unknown
    columns : the places of those among all unknowns
    motions : (columns, defect) an orthonormal basis of the part's datum defect
    """

    points: Indices
    unknown: Flags
    columns: Indices
    motions: Floats

    @property
    def defect(self) -> int:
        """The number of motions that no observation sees."""
        return self.motions.shape[1]

    def among(self, marked: Flags) -> Flags:
        """For each of `columns`, its flag in an (n, 3) table of all points."""
        return marked[self.points][self.unknown]

    def is_fixed_by(self, marked: Flags) -> bool:
        """Whether holding the coordinates that are marked (n, 3) would remove the defect."""
        return rank(self.motions[self.among(marked)]) == self.defect


def geometric_null_space(equations: NetworkEquations, x: Floats) -> Matrix:
    """That at x. Only the geometry counts, so each row is given unit length in the coordinates."""
    A = equations(x).A
    squared_lengths = (A * A)[:, : equations.coordinate_count].sum(axis=1)
    cov = Diagonal(np.where(squared_lengths > _LEAST_VARIANCE, squared_lengths, 1.0))
    return equations.step(
        *equations.priors().below(A, np.zeros(equations.count), cov, x)
    ).null_space


def parts(equations: NetworkEquations, x: Floats) -> list[Part]:
    """The parts that have unknown coordinates, the largest first."""
    unknown = equations.unknown
    held = equations.rows.observed(len(unknown)) & ~unknown
    A = equations(x).A
    by_coordinates = A.tocsc()
    by_others = A[:, _followers(equations)]
    coordinates = equations.coordinates(x)

    count, labels = scipy.sparse.csgraph.connected_components(
        links(equations.rows, len(unknown)), directed=False
    )

    found = []
    for points in _members(labels, count):
        free = unknown[points]
        if not free.any():
            continue
        columns = equations.columns[points][free]
        motions = similarity_motions(coordinates[points], free | held[points])
        changes = _changes(by_coordinates[:, columns], by_others, motions[free])
        unseen = _unseen(motions[free], np.vstack([changes, motions[held[points]]]))
        found.append(Part(points, free, columns, unseen))
    return sorted(found, key=lambda part: -len(part.points))


def loose(
    equations: NetworkEquations, found: list[Part], null_space: Matrix, preferred: Flags
) -> Flags:
    """(n, 3) the coordinates that can move against the largest rigid body of their part.

    Between bodies of one size, that with more `preferred` coordinates counts as the larger.
    """
    marked = np.zeros(equations.unknown.shape, bool)
    if null_space.shape[1] <= sum(part.defect for part in found):
        return marked

    rng = np.random.default_rng(0)
    of_points = equations.parameters.span(POINT)
    basis, sizes, _ = svd(null_space[of_points])
    if equations.parameters.size > equations.coordinate_count + len(equations.set_rows):
        # A pose or a parameter may be open while no point moves.
        basis = basis[:, sizes > _STILL_UP_TO * row_lengths(null_space.T).max()]
    null_vectors = np.zeros((equations.parameters.size, _RANDOM_VECTORS))
    null_vectors[of_points] = basis @ rng.normal(size=(basis.shape[1], _RANDOM_VECTORS))
    tolerance = _STILL_UP_TO * np.abs(null_vectors).max()

    moving = np.zeros(equations.parameters.size, bool)
    for part in found:
        vectors = null_vectors[part.columns]
        samples = _minimal_samples(equations, part, rng)
        candidates = [_departures(vectors, part.motions, sample) > tolerance for sample in samples]
        votes = 1 + _PREFERENCE * part.among(preferred)
        moving[part.columns] = min(candidates, key=lambda candidate: votes @ candidate)
    marked[equations.unknown] = moving[of_points]
    return whole_positions(marked, equations.unknown)


def similarity_motions(coordinates: Floats, used: Flags) -> Floats:
    """(n, 3, 8) how each coordinate changes with each infinitesimal similarity transformation.

    They are the shifts in x, y and z, the rotations about z, x and y, and the scales of the plane
    and of the heights. The `used` coordinates are centred and scaled to at most 1, so that all
    motions have a like size.
    """
    centre = (coordinates * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    reduced = (coordinates - centre) * used
    x, y, z = reduced.T / max(np.abs(reduced).max(), _TINY)
    zero = np.zeros(len(x))
    one = np.ones(len(x))
    shifts = [(one, zero, zero), (zero, one, zero), (zero, zero, one)]
    rotations = [(-y, x, zero), (zero, -z, y), (z, zero, -x)]
    scales = [(x, y, zero), (zero, zero, z)]
    return np.transpose([*shifts, *rotations, *scales], (2, 1, 0))


def rank(rows: Floats) -> int:
    """The rank of some rows of an orthonormal basis."""
    if not rows.size:
        return 0
    return int((np.linalg.svd(rows, compute_uv=False) > _RANK_FROM).sum())


def _owners(equations: NetworkEquations) -> Indices:
    """The point that each unknown belongs to."""
    owners = equations.parameters.owners
    assert owners is not None
    return owners


def _followers(equations: NetworkEquations) -> Indices:
    """The unknowns that are free to follow a motion of the points, such as orientations."""
    others = np.arange(equations.coordinate_count, equations.parameters.size)
    return np.setdiff1d(others, equations.priors().matrix.indices, assume_unique=True)


def links(rows: ObservationTable, count: int, chosen: Flags | None = None) -> Sparse:
    """The graph of `count` points, with an edge from each station to its targets and backsights.

    If some rows are `chosen`, only those count.
    """
    near = np.tile(rows.station, 2)
    far = np.concatenate([rows.target, rows.backsight])
    exists = far >= 0 if chosen is None else (far >= 0) & np.tile(chosen, 2)
    edges = np.ones(exists.sum(), bool)
    return scipy.sparse.csr_array((edges, (near[exists], far[exists])), (count, count))


def _members(labels: Indices, count: int) -> list[Indices]:
    """For each of `count` labels, the places where it stands."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def _changes(by_coordinates: Sparse, by_others: Sparse, motions: Floats) -> Floats:
    """How each motion changes a part's observations, once the other unknowns have followed.

    The two matrices are columns of the Jacobian, the first in CSC form. Each row is divided by its
    length, so that angles and lengths compare.
    """
    observations = np.unique(by_coordinates.indices[by_coordinates.data != 0])
    A = by_coordinates.tocsr()[observations]
    changes = _unexplained(by_others[observations], A @ motions)
    return changes / np.maximum(row_lengths(A), _TINY)[:, None]


def _unexplained(B: Sparse, changes: Floats) -> Floats:
    """What least squares over the columns of B, which may be dependent, leaves of the changes."""
    if not B.nnz:
        return changes
    used, columns = np.unique(B.indices, return_inverse=True)
    B = scipy.sparse.csr_array((B.data, columns, B.indptr), (B.shape[0], len(used)))
    B = scale_columns(B, reciprocals(row_lengths(B.T)))
    if np.diff(B.indptr).max() == 1:  # orientations alone, whose columns are now orthonormal
        return changes - B @ (B.T @ changes)
    factor = scipy.sparse.linalg.splu((B.T @ B + _RIDGE * identity(len(used))).tocsc())
    for _ in range(_REFINEMENTS):
        changes = changes - B @ factor.solve(B.T @ changes)
    return changes


def _unseen(motions: Floats, effects: Floats) -> Floats:
    """An orthonormal basis of the combinations of `motions` that have no `effects`.

    Both have a column for each motion. The effects are on observations and on fixed coordinates.
    """
    count = motions.shape[1]
    # Rows of zeros give each motion a singular value, even if the effects are fewer.
    R = np.linalg.qr(np.vstack([effects, np.zeros((count, count))]), mode="r")
    _, effect_sizes, combinations = np.linalg.svd(R)
    without_effect = combinations[effect_sizes <= _UNSEEN_UP_TO]
    basis, sizes, _ = np.linalg.svd(motions @ without_effect.T, full_matrices=False)
    return basis[:, sizes > _MOVING_FROM]


def _departures(vectors: Floats, motions: Floats, sample: Indices) -> Floats:
    """How far `vectors` move each coordinate, beyond the motion that fits them on the `sample`."""
    fitted, *_ = np.linalg.lstsq(motions[sample], vectors[sample])
    return np.abs(vectors - motions @ fitted).max(axis=1)


def _minimal_samples(
    equations: NetworkEquations, part: Part, rng: np.random.Generator
) -> list[Indices]:
    """Sets of a part's coordinates that just fix its motions, each around one observation."""
    if not part.defect:
        return [np.empty(0, np.int64)]
    rows = equations.rows
    owners = _owners(equations)[part.columns]
    observations = np.flatnonzero(np.isin(rows.station, owners) | np.isin(rows.target, owners))
    samples = []
    for row in rng.permutation(observations)[:_SAMPLES]:
        station = rows.station[row]
        sighted = rows.target[rows.station == station]
        sighting = rows.station[rows.target == station]
        neighbours = rng.permutation(np.r_[sighted, sighting])[:_NEIGHBOURS_TRIED]
        others = rng.permutation(owners)[:_OTHERS_TRIED]
        points = np.r_[station, rows.target[row], neighbours, others]
        samples.append(_first_independent(part.motions, owners, points))
    return samples


def _first_independent(motions: Floats, owners: Indices, points: Indices) -> Indices:
    """The first coordinates of these points, in their order, that each fix a further motion."""
    by_point = (np.flatnonzero(owners == point).tolist() for point in points)
    sample: list[int] = []
    for coordinate in itertools.chain.from_iterable(by_point):
        if rank(motions[[*sample, coordinate]]) > len(sample):
            sample.append(coordinate)
        if len(sample) == motions.shape[1]:
            break
    return np.array(sample, np.int64)
