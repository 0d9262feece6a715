"""The difference of two adjusted epochs in one frame, with its cofactors and its datum defect.

For independent epochs, d = x₂ − x₁ and Q = Q₁ + Q₂. Whatever either epoch leaves open is open in d,
so the defect of d is the union of theirs. An S-transformation removes only small motions. If the
epochs' frames differ by more, the second is first turned and scaled onto the first.

Arrays of points are (m, 3), and `compared` marks the n coordinates that both epochs adjust.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Sparse
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.linalg.matrices import block_diagonal, selection
from cofactor.network.results.result import NetworkResult
from cofactor.network.screening.rigidity import similarity_motions

# The motions that `similarity_motions` gives after its three shifts.
_TURN_ABOUT_Z, _TURN_ABOUT_X, _TURN_ABOUT_Y, _PLANE_SCALE, _HEIGHT_SCALE = range(3, 8)

# Motions have entries of about 1. Below this, a singular value or a length is the rounding error of
# a motion that does not move the compared coordinates.
_ZERO_MOTION = 1e-9

# A motion belongs to a datum defect if its cosine with the null space is above this. One that does
# has the cosine 1, but for the small gap between the approximate and the adjusted coordinates.
_IN_DEFECT_FROM = 0.999

# Up to this turn or change of scale, frames are left to the S-transformation. Aligning them would
# change the cofactors by about the same share, which no test can notice.
_SAME_FRAME_UP_TO = 1e-3

# Unit null vectors that differ by less than this stand for one motion. Each epoch's are taken at
# its own coordinates, so they differ by about the displacements over the size of the network.
_SAME_MOTION_UP_TO = 0.05


class Difference(NamedTuple):
    """The second epoch less the first.

    Attributes
    ----------
    mean : (m, 3) the mean of the epochs' coordinates; on the curved Earth, those of the first
    d, Q : (n,) and (n, n), the difference and its cofactor matrix
    E : (n, defect) an orthonormal basis of the motions that d is open to
    aligned : whether the second epoch had to be turned or scaled
    """

    mean: Floats
    d: Floats
    Q: Floats
    E: Floats
    aligned: bool


class _Epoch(NamedTuple):
    """An epoch's result, cut down to the compared coordinates.

    Attributes
    ----------
    coordinates : (m, 3), and zero where not compared
    jacobian : (n, unknowns) that of the compared coordinates by the result's `x`
    null_space : (n, defect) orthonormal
    """

    coordinates: Floats
    jacobian: Sparse
    null_space: Floats


class _Places(NamedTuple):
    """Points on the curved Earth: (m, 3) in space, (m,) orthometric, and their axes (m, 3, 3)."""

    geocentric: Floats
    heights: Floats
    axes: Floats

    @classmethod
    def of(cls, result: NetworkResult, names: list[str]) -> "_Places":
        earth = result._layout.earth
        assert earth is not None
        rows = result.index(names)
        heights = earth.positions(result.x).geodetic[rows, 2]
        return cls(earth.geocentric(result.x)[rows], heights, earth.charts.axes[earth.kept[rows]])


def difference(
    results: tuple[NetworkResult, NetworkResult], names: list[str], compared: Flags, stable: Flags
) -> Difference:
    """The difference at these points. If the frames need aligning, the `stable` points do that."""
    first, second = (_restricted(result, names, compared) for result in results)
    if results[0]._layout.earth is not None:
        return _on_earth(results, (first, second), names, compared)
    alignment = _alignment(first, second, compared, stable)
    if alignment is not None:
        second = _transformed(second, alignment, _centroid(first.coordinates, compared), compared)
    mean = (first.coordinates + second.coordinates) / 2
    E = _joint_defect(first, second, mean, compared)
    d = (second.coordinates - first.coordinates)[compared]
    Q = results[0].cofactor._sandwiched(first.jacobian)
    Q = Q + results[1].cofactor._sandwiched(second.jacobian)
    return Difference(mean, d, (Q + Q.T) / 2, E, aligned=alignment is not None)


def _on_earth(
    results: tuple[NetworkResult, NetworkResult],
    epochs: tuple[_Epoch, _Epoch],
    names: list[str],
    compared: Flags,
) -> Difference:
    """The difference along each point's east, north and up, as the first epoch has them.

    Both epochs started from the same coordinates, so their frames need no aligning.
    """
    first, second = (_Places.of(result, names) for result in results)
    d = np.einsum("nij,nj->ni", first.axes, second.geocentric - first.geocentric)
    # A benchmark may have no position, and so other axes in each epoch.
    is_level = ~(compared[:, 0] | compared[:, 1])
    d[is_level, 2] = (second.heights - first.heights)[is_level]
    turns = np.where(is_level[:, None, None], np.eye(3), first.axes @ second.axes.swapaxes(1, 2))
    chosen = selection(np.flatnonzero(compared), compared.size)
    turn = chosen @ block_diagonal(turns) @ chosen.T
    Q = results[0].cofactor._sandwiched(epochs[0].jacobian)
    Q = Q + results[1].cofactor._sandwiched(turn @ epochs[1].jacobian)
    null_vectors = [epochs[0].null_space, turn @ epochs[1].null_space, np.zeros((len(Q), 1))]
    left, sizes, _ = np.linalg.svd(np.hstack(null_vectors), full_matrices=False)
    E = left[:, sizes > _SAME_MOTION_UP_TO]
    coordinates = results[0].coordinates[results[0].index(names)]
    return Difference(coordinates, d[compared], (Q + Q.T) / 2, E, aligned=False)


def _restricted(result: NetworkResult, names: list[str], compared: Flags) -> _Epoch:
    rows = result.index(names)
    coordinates = np.where(compared, result.coordinates[rows], 0.0)
    jacobian = selection(result.columns[rows][compared], len(result.x))
    null_space = scipy.linalg.orth(jacobian @ result.null_space, _ZERO_MOTION)
    return _Epoch(coordinates, jacobian, null_space)


def _alignment(first: _Epoch, second: _Epoch, compared: Flags, stable: Flags) -> Floats | None:
    """The linear map (3, 3) from the second epoch's frame to the first one's, if they differ much.

    It turns and scales only as far as the datum defect of one of the epochs allows.
    """
    free = _free_motions(first, compared) | _free_motions(second, compared)
    if not free[[_TURN_ABOUT_Z, _TURN_ABOUT_X, _TURN_ABOUT_Y, _PLANE_SCALE]].any():
        return None
    dimensions = 3 if free[_TURN_ABOUT_X] and free[_TURN_ABOUT_Y] else 2
    usable = stable & compared[:, :dimensions].all(axis=1)
    if usable.sum() < dimensions:
        return None
    target = first.coordinates[usable, :dimensions]
    source = second.coordinates[usable, :dimensions]
    target -= target.mean(axis=0)
    source -= source.mean(axis=0)

    L = np.eye(3)
    if free[_TURN_ABOUT_Z]:
        L[:dimensions, :dimensions] = nearest_rotation(target.T @ source)
    if free[_PLANE_SCALE]:
        # Heights share the plane's scale, unless they have one of their own.
        scaled_axes = 2 if free[_HEIGHT_SCALE] or not compared[:, 2].any() else 3
        L[:, :scaled_axes] *= np.linalg.norm(target) / np.linalg.norm(source)
    return L if np.abs(L - np.eye(3)).max() > _SAME_FRAME_UP_TO else None


def _free_motions(epoch: _Epoch, compared: Flags) -> Flags:
    """Which of the eight similarity motions lie in the epoch's null space."""
    motions = similarity_motions(epoch.coordinates, compared)[compared]
    lengths = np.linalg.norm(motions, axis=0)
    projected = np.linalg.norm(epoch.null_space.T @ motions, axis=0)
    return projected > _IN_DEFECT_FROM * lengths + _ZERO_MOTION


def _transformed(epoch: _Epoch, L: Floats, centroid: Floats, compared: Flags) -> _Epoch:
    """The epoch mapped by L about its own centroid, and shifted to this one."""
    reduced = epoch.coordinates - _centroid(epoch.coordinates, compared)
    coordinates = compared * (centroid + reduced @ L.T)
    chosen = selection(np.flatnonzero(compared), compared.size)
    J = chosen @ block_diagonal(np.broadcast_to(L, (len(compared), 3, 3))) @ chosen.T
    return _Epoch(coordinates, J @ epoch.jacobian, np.linalg.qr(J @ epoch.null_space).Q)


def _centroid(coordinates: Floats, compared: Flags) -> Floats:
    return (coordinates * compared).sum(axis=0) / np.maximum(compared.sum(axis=0), 1)


def _joint_defect(first: _Epoch, second: _Epoch, mean: Floats, compared: Flags) -> Floats:
    """An orthonormal basis of the similarity motions that either epoch leaves open.

    Taken at the mean coordinates, the motions span a finite turn exactly, and favour neither epoch.
    """
    motions = scipy.linalg.orth(similarity_motions(mean, compared)[compared], _ZERO_MOTION)
    null_vectors = np.hstack([first.null_space, second.null_space])
    coefficients = motions.T @ null_vectors
    remainder = null_vectors - motions @ coefficients
    if np.abs(remainder).max(initial=0.0) > _SAME_MOTION_UP_TO:
        raise NotDeterminedError("an epoch falls into parts that can move against one another")
    # A column of zeros keeps the matrix from being empty where neither epoch has a defect.
    padded = np.column_stack([coefficients, np.zeros(len(coefficients))])
    left, singular_values, _ = np.linalg.svd(padded, full_matrices=False)
    return motions @ left[:, singular_values > _SAME_MOTION_UP_TO]
