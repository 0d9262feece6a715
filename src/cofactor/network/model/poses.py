"""The rotations of instruments that observe in their own axes.

An instrument sees a vector q of its station's horizon as v = R₀ exp(−[ω]ₓ) q. The unknown is the
rotation vector ω, about the horizon's axes, and R₀ is found in closed form, so a rotation may have
any size. An instrument's axes are right-handed. A levelled one has only ω's last component free.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.data.columns import Cartesian, NetworkData, ObservationTable
from cofactor.network.model.observation_types import CODES, POSED, TARGETS

# Radians. The fit of a rotation weighs a target down from these misses in turn, as Cauchy's weights
# do. The last is what poor starting coordinates may leave of a sound one.
_ROBUST_SCALES = 0.5, 0.2, 0.1, 0.05
_SERIES_UP_TO = 1e-4  # radians; below it the closed forms lose digits, and their limits are exact


class Bundles(NamedTuple):
    """What the poses have seen: a row for each pose and target with a whole direction.

    Attributes
    ----------
    pose : as numbered by `Poses`
    row : one of its observations
    vector : (m, 3) in the instrument's axes; of length 1 if it is not `ranged`
    weight : the inverse variance of its direction
    """

    pose: Indices
    row: Indices
    vector: Floats
    ranged: Flags
    weight: Floats


def bundles(survey: NetworkData, rows: ObservationTable) -> Bundles:
    """Those of these observations. A polar sight takes any slope distance between its points."""
    assert survey.poses is not None
    posed = np.flatnonzero(POSED[rows.kind])
    count = np.int64(len(survey.points.names))
    keys = survey.poses.of_rows[rows.index[posed]] * count + rows.target[posed]
    keys, first, sight = np.unique(keys, return_index=True, return_inverse=True)
    row = posed[first]

    def column(name: str) -> Floats:
        values = np.full(len(keys), np.nan)
        chosen = rows.kind[posed] == CODES[name]
        values[sight[chosen]] = rows.value[posed[chosen]]
        return values

    cartesian = np.column_stack([column(name) for name in TARGETS])
    turn = column("tilted_direction") * (-1 if survey.frame.clockwise else 1)
    z = column("tilted_zenith_angle")
    rays = np.column_stack([np.sin(z) * np.cos(turn), np.sin(z) * np.sin(turn), np.cos(z)])
    ranges = _ranges(rows, row, count)
    is_cartesian = ~np.isnan(cartesian.sum(axis=1))
    vector = np.where(
        is_cartesian[:, None], cartesian, rays * np.nan_to_num(ranges, nan=1)[:, None]
    )

    lengths = np.nan_to_num(np.linalg.norm(vector, axis=1))
    sigma = np.zeros(len(keys))
    np.maximum.at(sigma, sight, rows.sigma[posed] + 1e-6 * rows.ppm[posed] * lengths[sight])
    whole = lengths > 0
    weight = (np.where(is_cartesian, lengths, 1.0)[whole] / sigma[whole]) ** 2
    ranged = is_cartesian | ~np.isnan(ranges)
    return Bundles((keys // count)[whole], row[whole], vector[whole], ranged[whole], weight)


def _ranges(rows: ObservationTable, chosen: Indices, count: np.int64) -> Floats:
    """A slope distance from the station to the target of each chosen row, or NaN."""
    measured = np.flatnonzero(rows.kind == CODES["slope_distance"])
    both = np.append(measured, chosen)
    lines, line = np.unique(rows.station[both] * count + rows.target[both], return_inverse=True)
    lengths = np.full(len(lines), np.nan)
    lengths[line[: len(measured)]] = rows.value[measured]
    return lengths[line[len(measured) :]]


def starting_rotations(survey: NetworkData, rows: ObservationTable, space: Cartesian) -> Floats:
    """(poses, 3, 3) R₀ of all poses, from the directions to their targets at these places."""
    assert survey.poses is not None
    seen = bundles(survey, rows)
    compass = survey.frame.compass
    sights = rows.sights(space.points, seen.row, horizons=space.horizons).T @ compass
    found = fitted_rotations(sights, seen.vector, seen.weight, seen.pose, survey.poses.levelled)
    return found @ compass.T


def fitted_rotations(
    source: Floats, image: Floats, weight: Floats, pose: Indices, levelled: Flags
) -> Floats:
    """(poses, 3, 3) the rotations that best turn the directions of `source` into those of `image`.

    Each solves Wahba's problem by the SVD of Σ w v qᵀ, again and again with robust weights.
    """
    q, v = _unit(source), _unit(image)
    products = v[:, :, None] * q[:, None, :]
    factors = np.ones(len(q))
    for scale in (*_ROBUST_SCALES, np.inf):
        sums = np.zeros((len(levelled), 3, 3))
        np.add.at(sums, pose, (weight * factors)[:, None, None] * products)
        rotations = _nearest_rotations(sums, levelled)
        misses = v - np.einsum("nij,nj->ni", rotations[pose], q)
        factors = 1 / (1 + np.square(misses).sum(axis=1) / scale**2)
    return rotations


def _nearest_rotations(sums: Floats, levelled: Flags) -> Floats:
    U, _, Vt = np.linalg.svd(sums)
    U[:, :, 2] *= np.sign(np.linalg.det(U @ Vt))[:, None]
    heading = np.arctan2(sums[:, 1, 0] - sums[:, 0, 1], sums[:, 0, 0] + sums[:, 1, 1])
    about_z, _ = exponential(np.outer(heading, [0.0, 0.0, 1.0]))
    return np.where(levelled[:, None, None], about_z, U @ Vt)


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def cross_matrices(vectors: Floats) -> Floats:
    """(n, 3, 3) the matrices [ω]ₓ, with [ω]ₓ q = ω × q."""
    return np.cross(np.eye(3), vectors[:, None, :])


def exponential(omega: Floats) -> tuple[Floats, Floats]:
    """The rotations exp K and their left Jacobians J, (n, 3, 3) each, for K = [ω]ₓ and θ = |ω|:

    exp K = I + sin θ / θ · K + (1 − cos θ) / θ² · K²,
    J = I + (1 − cos θ) / θ² · K + (θ − sin θ) / θ³ · K².
    """
    K = cross_matrices(omega)
    theta = np.linalg.norm(omega, axis=1)[:, None, None]
    first = np.sinc(theta / np.pi)
    second = np.sinc(theta / (2 * np.pi)) ** 2 / 2
    third = np.where(
        theta > _SERIES_UP_TO, (1 - first) / np.maximum(theta, _SERIES_UP_TO) ** 2, 1 / 6
    )
    return np.eye(3) + first * K + second * K @ K, np.eye(3) + second * K + third * K @ K
