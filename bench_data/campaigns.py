"""Simulated levelling, plane and GNSS networks of any size, as they come from the field.

`python -m bench_data.campaigns plane 1000 > network.csv` writes one as a table.
"""

import argparse
import csv
import sys
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

import cofactor as cf

GON = np.pi / 200
SIGMA_DIRECTION = 0.0005 * GON
SIGMA_DISTANCE, PPM = 0.002, 2.0
SIGMA_LEVELLING = 0.0007  # metres for a kilometre
EARTH = 6_378_000.0


class Campaign(NamedTuple):
    """Points are called by their rows. `given` has approximate values where `fixed` is not set.

    With `cov`, the values are GNSS vectors.
    """

    truth: np.ndarray
    given: np.ndarray
    fixed: np.ndarray
    kind: np.ndarray
    station: np.ndarray
    target: np.ndarray
    value: np.ndarray
    sigma: np.ndarray | None = None
    cov: np.ndarray | None = None

    def bare(self):
        """With no approximate coordinates."""
        return self._replace(given=np.where(self.fixed[:, None], self.given, np.nan))

    def network(self):
        net = cf.Network("en" if self.cov is None else "geocentric")
        x, y, z = self.given.T
        net.add_points(np.arange(len(x)), x=x, y=y, z=z, fixed=self.fixed)
        if self.cov is None:
            net.add_observations(self.kind, self.station, self.target, self.value, sigma=self.sigma)
        else:
            net.add_vectors(self.station, self.target, self.value, cov=self.cov)
        return net

    def rows(self):
        """The lines of a CSV file."""
        yield "axes", "en" if self.cov is None else "geocentric"
        yield "point", "x", "y", "z", "fixed"
        for k, (point, fixed) in enumerate(zip(self.given, self.fixed, strict=True)):
            yield k, *("" if np.isnan(v) else f"{v:.6f}" for v in point), "yes" if fixed else "no"
        if self.cov is None:
            yield "angle unit", "gon"
            yield "type", "from", "to", "value", "sigma"
            unit = np.where(self.kind == "direction", GON, 1.0)
            columns = self.kind, self.station, self.target, self.value / unit, self.sigma / unit
        else:
            yield "from", "to", "dx", "dy", "dz", "sx", "sy", "sz", "rxy", "rxz", "ryz"
            std = np.sqrt(np.einsum("nii->in", self.cov))
            r = [self.cov[:, i, j] / std[i] / std[j] for i, j in ((0, 1), (0, 2), (1, 2))]
            columns = self.station, self.target, *self.value.T, *std, *r
        yield from zip(*(column.tolist() for column in columns), strict=True)


def landscape(rng, count, spacing):
    """Points that crowd in towns, thin out between them, and avoid lakes; numbered by map sheet."""
    side = int(np.ceil(np.sqrt(8 * count)))
    points = np.c_[np.divmod(np.arange(side**2), side)] + rng.uniform(-0.35, 0.35, (side**2, 2))
    places = rng.uniform(0, side, (2, 1 + count // 400, 2))
    town, lake = (scipy.spatial.KDTree(p).query(points)[0] for p in places)
    density = (1 + 9 * np.exp(-((town / 8) ** 2))) * (lake > min(9, side / 8))
    chosen = np.argsort(-density / rng.exponential(size=len(points)))[:count]
    points = spacing * np.sqrt(count) / side * points[rng.permutation(chosen)]
    return points[np.lexsort((points // (10 * spacing)).T)]


def sights(rng, points, per_point):
    """About so many lines a point: a spanning tree, most of a triangulation, and some others."""
    count = len(points)

    def lengths(keys):
        return np.hypot(*(points[keys // count] - points[keys % count]).T)

    def keyed(a, b):
        return np.unique(np.minimum(a, b).astype(np.int64) * count + np.maximum(a, b))

    starts, ends = scipy.spatial.Delaunay(points).vertex_neighbor_vertices
    sides = keyed(np.repeat(np.arange(count), np.diff(starts)), ends)
    graph = scipy.sparse.coo_array((lengths(sides), np.divmod(sides, count)), (count, count))
    tree = keyed(*scipy.sparse.csgraph.minimum_spanning_tree(graph.tocsr()).nonzero())
    open_view = (lengths(sides) < 3 * np.median(lengths(sides))) & (rng.random(len(sides)) < 0.93)
    near = scipy.spatial.KDTree(points).query(points, min(9, count))[1]
    others = keyed(near[:, :1].repeat(near.shape[1] - 1), near[:, 1:].ravel())
    ranked = np.r_[tree, rng.permutation(sides[open_view]), rng.permutation(others)]
    first = np.sort(np.unique(ranked, return_index=True)[1])
    return np.divmod(np.sort(ranked[first][: round(per_point * count)]), count)


def levelling(count, seed=0):
    """Lines of benchmarks that close into loops, with one fixed benchmark in 500."""
    rng = np.random.default_rng(seed)
    points = landscape(rng, count, 1000.0)
    a, b = sights(rng, points, 1.4)
    truth = np.c_[np.full((count, 2), np.nan), _relief(points)]
    sigma = SIGMA_LEVELLING * np.sqrt(np.hypot(*(points[b] - points[a]).T) / 1000)
    value = truth[b, 2] - truth[a, 2] + rng.normal(0, sigma)
    kind = np.full(len(a), "height_difference")
    return Campaign(truth, *_control(rng, truth, 1), kind, a, b, value, sigma)


def plane(count, seed=0):
    """A set of directions with distances at each point: 12 observations a point."""
    rng = np.random.default_rng(seed)
    points = landscape(rng, count, 500.0) + np.array([650_000, 5_240_000])
    a, b = sights(rng, points, 3)
    order = np.argsort(np.r_[a, b], kind="stable")
    a, b = np.r_[a, b][order], np.r_[b, a][order]
    east, north = (points[b] - points[a]).T
    length, zero = np.hypot(east, north), rng.uniform(0, 2 * np.pi, count)
    value = np.c_[(np.arctan2(east, north) - zero[a]) % (2 * np.pi), length].ravel()
    sigma = np.c_[np.full(len(a), SIGMA_DIRECTION), SIGMA_DISTANCE + 1e-6 * PPM * length].ravel()
    truth, kind = np.c_[points, np.full(count, np.nan)], np.tile(["direction", "distance"], len(a))
    observed = kind, a.repeat(2), b.repeat(2), value + rng.normal(0, sigma), sigma
    return Campaign(truth, *_control(rng, truth, 3), *observed)


def traverse(count, seed=0, free=False):
    """A winding line with legs of 25 m, as along a railway, and two fixed points at each end.

    Each leg is measured from both ends, with a distance and a direction.
    """
    rng = np.random.default_rng(seed)
    k = np.arange(count)
    truth = np.c_[25.0 * k, 300 * np.sin(k / 200) + rng.normal(size=count), np.full(count, np.nan)]
    a, b = np.r_[k[:-1], k[1:]], np.r_[k[1:], k[:-1]]
    east, north, _ = (truth[b] - truth[a]).T
    value = np.c_[np.arctan2(east, north) % (2 * np.pi), np.hypot(east, north)].ravel()
    sigma = np.tile([3.5e-6, 0.001], len(a))
    kind = np.tile(["direction", "distance"], len(a))
    fixed = ((k < 2) | (k >= count - 2)) & (not free)
    observed = kind, a.repeat(2), b.repeat(2), value + rng.normal(0, sigma), sigma
    return Campaign(truth, truth, fixed, *observed)


def gnss(count, seed=0):
    """Vectors at 50° north, whose errors grow with their length and are largest in height."""
    rng = np.random.default_rng(seed)
    points = landscape(rng, count, 3000.0)
    a, b = sights(rng, points, 3)
    longitude, latitude = np.radians([[15], [50]]) + (points - points.mean(axis=0)).T / EARTH
    up = np.c_[np.cos(longitude), np.sin(longitude), np.tan(latitude)] * np.cos(latitude)[:, None]
    truth = up * (EARTH + _relief(points))[:, None]
    vectors = truth[b] - truth[a]
    root = np.eye(3) + 1.2 * up[a, :, None] * up[a, None] + rng.normal(0, 0.15, (len(a), 3, 3))
    root *= (0.003 + 5e-7 * np.linalg.norm(vectors, axis=1))[:, None, None]
    vectors += (root @ rng.normal(size=(len(a), 3, 1)))[..., 0]
    observed = np.full(len(a), "vector"), a, b, vectors, None, root @ root.transpose(0, 2, 1)
    return Campaign(truth, *_control(rng, truth, 2), *observed)


def _relief(points):
    return 400 + 150 * np.sin(points[:, 0] / 7000) * np.cos(points[:, 1] / 11000)


def _control(rng, truth, least):
    """The approximate coordinates are about 10 cm off."""
    fixed = np.zeros(len(truth), bool)
    fixed[rng.choice(len(truth), max(least, len(truth) // 500), replace=False)] = True
    return truth + ~fixed[:, None] * rng.normal(0, 0.1, truth.shape), fixed


KINDS = {"levelling": levelling, "plane": plane, "gnss": gnss}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("points", type=int)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    campaign = KINDS[options.kind](options.points, options.seed)
    print("# A simulated network.")
    csv.writer(sys.stdout, lineterminator="\n").writerows(campaign.rows())
