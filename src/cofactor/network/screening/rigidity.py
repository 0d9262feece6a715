"""What the null space of a network means: a datum defect, a detached part, or loose points.

A datum defect is a similarity motion of a whole part that no observation sees. Any other null
vector moves some points against the rest, and those are not determined.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Sparse
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.screening.topology import whole_positions

_STILL_UP_TO = 1e-6  # the share of a null vector that is rounding
_UNSEEN_UP_TO = 1e-7  # what a motion may leave of the observations that it changes
_TRIALS = 60


class Part(NamedTuple):
    """Points that observations link.

    Attributes
    ----------
    columns : their unknown coordinates
    motions : an orthonormal basis of the datum defect, in those
    """

    points: Indices
    columns: Indices
    motions: Floats


def parts(equations: NetworkEquations, x: Floats) -> list[Part]:
    """The parts that have unknown coordinates, the largest first."""
    rows, unknown = equations.rows, equations.unknown
    A, coordinates = equations(x).A.tocsc(), equations.coordinates(x)
    held = rows.observed(len(unknown)) & ~unknown
    near, far = np.tile(rows.station, 2), np.concatenate([rows.target, rows.backsight])
    links = scipy.sparse.coo_array(
        (np.ones((far >= 0).sum(), bool), (near[far >= 0], far[far >= 0])), (len(unknown),) * 2
    )
    count, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    found = []
    for points, sets in zip(
        _members(labels, count),
        _members(labels[rows.station[equations.set_rows]], count),
        strict=True,
    ):
        if (free := unknown[points]).any():
            columns = equations.columns[points][free]
            motions = similarity_motions(coordinates[points], free | held[points])
            unseen = _unseen(
                motions[free],
                motions[held[points]],
                A[:, columns],
                A[:, equations.coordinate_count + sets],
            )
            found.append(Part(points, columns, unseen))
    return sorted(found, key=lambda part: -len(part.points))


def loose(
    equations: NetworkEquations, found: list[Part], null_space: Floats, preferred: Flags
) -> Flags:
    """(n, 3) the coordinates that can move against the largest rigid body of their part.

    Between bodies of one size, that with more `preferred` coordinates counts as the larger.
    """
    marked = np.zeros(equations.unknown.shape, bool)
    if null_space.shape[1] > sum(part.motions.shape[1] for part in found):
        rng = np.random.default_rng(0)
        basis = np.linalg.qr(null_space[: equations.coordinate_count])[0]
        flex, moving = basis @ rng.normal(size=(basis.shape[1], 2)), np.zeros(len(basis), bool)
        size = _STILL_UP_TO * np.abs(flex).max()
        owners, votes = np.nonzero(equations.unknown)[0], 1 + 1e-3 * preferred[equations.unknown]
        for _, columns, motions in found:
            trials = (
                np.abs(
                    flex[columns] - motions @ np.linalg.lstsq(motions[seed], flex[columns][seed])[0]
                ).max(axis=1)
                > size
                for seed in _seeds(equations, owners[columns], motions, rng)
            )
            moving[columns] = min(trials, key=lambda moved: votes[columns] @ moved)
        marked[equations.unknown] = moving
    return whole_positions(marked, equations.unknown)


def rank(matrix: Floats) -> int:
    """That of some rows of an orthonormal basis."""
    return int((np.linalg.svd(matrix, compute_uv=False) > 1e-9).sum()) if matrix.size else 0


def _members(labels: Indices, count: int) -> list[Indices]:
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def similarity_motions(coordinates: Floats, used: Flags) -> Floats:
    """(n, 3, 8): three shifts, three turns, and growth in the plane and in height."""
    centre = (coordinates * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    reduced = (coordinates - centre) * used
    x, y, z = reduced.T / max(np.abs(reduced).max(), 1e-300)
    o, i = np.zeros(len(x)), np.ones(len(x))
    shifts, growth = [(i, o, o), (o, i, o), (o, o, i)], [(x, y, o), (o, o, z)]
    return np.transpose([*shifts, (-y, x, o), (o, -z, y), (z, o, -x), *growth], (2, 1, 0))


def _unseen(free: Floats, held: Floats, A: Sparse, by_orientation: Sparse) -> Floats:
    """The combinations of motions that move no fixed coordinate and change no observation."""
    touched = np.unique(A.indices)
    A, sets = A.tocsr()[touched], by_orientation.tocsr()[touched]
    changes = A @ free
    changes -= sets @ ((sets.T @ changes) / np.maximum((sets * sets).sum(axis=0), 1)[:, None])
    changes /= np.maximum(np.sqrt((A * A).sum(axis=1)), 1e-300)[:, None]
    seen = np.linalg.qr(np.vstack([changes, held, np.zeros((free.shape[1],) * 2)]), mode="r")
    _, values, right = np.linalg.svd(seen)
    basis, values, _ = np.linalg.svd(free @ right[values <= _UNSEEN_UP_TO].T, full_matrices=False)
    return basis[:, values > 1e-6]


def _seeds(
    equations: NetworkEquations, owners: Indices, motions: Floats, rng: np.random.Generator
) -> list[Indices]:
    """Sets of a part's coordinates that just fix its motions, each of points that are linked."""
    if not motions.shape[1]:
        return [np.empty(0, np.int64)]
    rows, seeds = equations.rows, []
    linked = np.flatnonzero(np.isin(rows.station, owners) | np.isin(rows.target, owners))
    for row in rng.permutation(linked)[:_TRIALS]:
        pair = [rows.station[row], rows.target[row]]
        around = np.r_[rows.target[rows.station == pair[0]], rows.station[rows.target == pair[0]]]
        order = np.r_[pair, rng.permutation(around)[:8], rng.permutation(owners)[:200]]
        seed: list[int] = []
        for k in itertools.chain.from_iterable(np.flatnonzero(owners == p).tolist() for p in order):
            if rank(motions[[*seed, k]]) > len(seed):
                seed.append(k)
            if len(seed) == motions.shape[1]:
                break
        seeds.append(np.array(seed, np.int64))
    return seeds
