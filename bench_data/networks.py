"""Simulated networks, as linearised observation equations."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

SPACING = 500.0  # metres between neighbouring points
SIGMA_DIRECTION = 1e-5  # radians
SIGMA_DISTANCE = 0.002, 2e-6  # metres, and parts of the distance


class Linearised(NamedTuple):
    """l + v = A x. l was made from the x in `truth`; `null_space` is None for a full rank."""

    A: scipy.sparse.csr_array
    l: np.ndarray
    sigma: np.ndarray
    truth: np.ndarray
    null_space: np.ndarray | None


def triangulated(rng, count):
    """Points on a strongly jittered grid, and the edges of their triangulation, both ways."""
    side = int(np.ceil(np.sqrt(count)))
    points = np.c_[np.divmod(np.arange(count), side)] + rng.uniform(-0.4, 0.4, (count, 2))
    starts, targets = scipy.spatial.Delaunay(points).vertex_neighbor_vertices
    stations = np.repeat(np.arange(count), np.diff(starts))
    sighted = np.hypot(*(points[targets] - points[stations]).T) < 3  # no slivers along the hull
    return SPACING * points, stations[sighted], targets[sighted]


def plane_network(count, seed=0, free=False):
    """A direction set and distances from each point to its neighbours, about 12 rows a point.

    The unknowns are x, y and the orientation of each point in turn. Unless the network is `free`,
    the coordinates of four points near its corners are fixed and have no columns.
    """
    rng = np.random.default_rng(seed)
    points, stations, targets = triangulated(rng, count)
    dx, dy = (points[targets] - points[stations]).T
    length, edges = np.hypot(dx, dy), len(dx)
    columns = np.c_[3 * stations, 3 * stations + 1, 3 * targets, 3 * targets + 1]
    directions = np.c_[np.c_[dy, -dx, -dy, dx] / length[:, None] ** 2, -np.ones(edges)]
    distances = np.c_[-dx, -dy, dx, dy] / length[:, None]
    A = scipy.sparse.csr_array(
        (
            np.r_[directions.ravel(), distances.ravel()],
            np.r_[np.c_[columns, 3 * stations + 2].ravel(), columns.ravel()],
            np.r_[0 : 5 * edges : 5, 5 * edges : 9 * edges + 1 : 4],
        ),
        shape=(2 * edges, 3 * count),
    )
    sigma = np.r_[np.full(edges, SIGMA_DIRECTION), SIGMA_DISTANCE[0] + SIGMA_DISTANCE[1] * length]
    truth = (rng.normal(size=(count, 3)) * [0.05, 0.05, 1e-4]).ravel()
    null_space = None
    if free:
        x, y = (points - points.mean(axis=0)).T
        shifts = np.tile(np.eye(3)[:, :2], (count, 1))
        null_space = np.c_[shifts, np.c_[-y, x, np.ones(count)].ravel()]
    else:
        corners = np.argmax(points @ [[1, 1, -1, -1], [1, -1, 1, -1]], axis=0)
        kept = np.setdiff1d(np.arange(3 * count), np.r_[3 * corners, 3 * corners + 1])
        A, truth = A[:, kept], truth[kept]
    A.sort_indices()
    return Linearised(A, A @ truth + rng.normal(0, sigma), sigma, truth, null_space)
