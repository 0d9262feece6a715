"""A simulated national network of any size, anywhere on the ellipsoid.

Each point has a set of directions with slope distances and zenith angles. Some lines are levelled,
and GNSS vectors join every tenth point. The geometry here shares no code with the package.
"""

from typing import NamedTuple

import numpy as np

import cofactor as cf
from bench_data.campaigns import GON, landscape, sights

A, F = 6378137.0, 1 / 298.257222101
E2 = F * (2 - F)
REFRACTION = 0.13
SIGMA = {"direction": 0.0005 * GON, "zenith_angle": 0.001 * GON}
SIGHTED = "direction", "slope_distance", "zenith_angle"
GEOID_WAVE = 40_000.0  # metres over 2π; with an amplitude of 2 m the deflections reach 10″


class National(NamedTuple):
    """Points are called by their rows. Coordinates are longitude, latitude and orthometric height.

    In the flat frame they are x, y and z, and `geoid` is None. Else it has N, ξ and η.
    `observations` and `vectors` are the arguments of the methods that add them.
    """

    truth: np.ndarray
    given: np.ndarray
    fixed: np.ndarray
    geoid: np.ndarray | None
    observations: dict
    vectors: dict

    def bare(self):
        """With no approximate coordinates."""
        return self._replace(given=np.where(self.fixed[:, None], self.given, np.nan))

    def network(self):
        earth = None if self.geoid is None else cf.Earth("geographic", refraction=REFRACTION)
        net = cf.Network(earth=earth)
        names = np.arange(len(self.given))
        x, y, z = self.given.T
        net.add_points(names, x=x, y=y, z=z, fixed=self.fixed)
        if self.geoid is not None:
            net.add_geoid(names, self.geoid[:, 0], xi=self.geoid[:, 1], eta=self.geoid[:, 2])
        net.add_observations(**self.observations)
        if self.vectors:
            net.add_vectors(**self.vectors)
        return net

    def errors(self, result):
        """(n, 3) the result's coordinates less the truth, in metres east, north and up."""
        rows = result.index(np.arange(len(self.truth)))
        found = result.coordinates[rows]
        if self.geoid is None:
            return found - self.truth
        return np.einsum(
            "nij,nj->ni", horizons(self.truth), geocentric(found) - geocentric(self.truth)
        )


def horizons(points):
    """(n, 3, 3) east, north and up at longitudes and latitudes in degrees."""
    lon, lat = np.radians(points[:, :2].T)
    up = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    east = np.c_[-np.sin(lon), np.cos(lon), np.zeros(len(lon))]
    return np.stack([east, np.cross(up, east), up], axis=1)


def geocentric(points):
    up = horizons(points)[:, 2]
    N = A / np.sqrt(1 - E2 * up[:, 2:] ** 2)
    return (N * [1, 1, 1 - E2] + points[:, 2:]) * up


def degrees_of(up):
    return np.degrees([np.arctan2(up[:, 1], up[:, 0]), np.arctan2(up[:, 2], np.hypot(*up.T[:2]))]).T


def national(count, seed=0, centre=(15.0, 50.0), spacing=1000.0, flat=False, noise=0, moves=0.0):
    """So many points about this longitude and latitude; or with `flat`, the same on a plane.

    Another epoch has another seed of the `noise`, and (n, 3) `moves` east, north and up.
    """
    rng = np.random.default_rng(seed)
    plane = landscape(rng, count, spacing)
    plane -= plane.mean(axis=0)
    H = 600 + 300 * np.sin(plane[:, 0] / 3000) * np.cos(plane[:, 1] / 5000)
    fixed = np.zeros(count, bool)
    fixed[rng.choice(count, max(3, count // 500), replace=False)] = True
    rough = ~fixed[:, None] * rng.normal(0, 0.1, (count, 3))

    if flat:
        truth, geoid = np.c_[plane, H], None
        given, places = truth + rough, truth
        plumb = normal = np.broadcast_to(np.eye(3), (count, 3, 3))
    else:
        axes = horizons(np.array([centre]))[0]
        truth = np.c_[degrees_of(axes[2] + plane @ axes[:2] / A), H]
        given = np.c_[degrees_of(axes[2] + (plane + rough[:, :2]) @ axes[:2] / A), H + rough[:, 2]]
        normal = horizons(truth)
        phases = plane / GEOID_WAVE
        slope = 2 * np.cos(phases) / GEOID_WAVE @ axes[:2]
        eta, xi, _ = -np.einsum("nij,nj->in", normal, slope)
        geoid = np.c_[45 + 2 * np.sin(phases).sum(axis=1), xi, eta]
        places = geocentric(np.c_[truth[:, :2], H + geoid[:, 0]])
        plumb = horizons(
            degrees_of(np.einsum("ni,nij->nj", np.c_[eta, xi, np.ones(count)], normal))
        )

    moves = np.broadcast_to(moves, (count, 3))
    places = places + np.einsum("ni,nij->nj", moves, normal)
    errors = np.random.default_rng([seed, 1 + noise])
    observations = _terrestrial(rng, errors, plane, H + moves[:, 2], places, plumb, normal[:, 2])
    vectors = _gnss(rng, errors, plane, places, normal)
    return National(truth, given, fixed, geoid, observations, vectors)


def _terrestrial(rng, errors, plane, H, places, plumb, normal):
    one_way = sights(rng, plane, 3)
    order = np.argsort(np.concatenate(one_way), kind="stable")
    a, b = np.concatenate(one_way)[order], np.concatenate(one_way[::-1])[order]
    instrument, target = rng.uniform(1.3, 1.8, len(plane))[a], rng.uniform(1.3, 2.5, len(a))
    sight = (
        places[b] + target[:, None] * plumb[b, 2] - places[a] - instrument[:, None] * plumb[a, 2]
    )
    east, north, up = np.einsum("nij,nj->in", plumb[a], sight)
    between_normals = np.linalg.norm(np.cross(normal[a], normal[b]), axis=1)
    length = np.linalg.norm(sight, axis=1)
    value = np.c_[
        (np.arctan2(east, north) - rng.uniform(0, 2 * np.pi, len(plane))[a]) % (2 * np.pi),
        length,
        np.arctan2(np.hypot(east, north), up) - REFRACTION * between_normals / 2,
    ]
    sigma = np.column_stack([np.full(len(a), SIGMA.get(kind, 0.002)) for kind in SIGHTED])
    sigma[:, 1] += 2e-6 * length

    start, end = (ends[::10] for ends in one_way)
    levelling = 0.0007 * np.sqrt(np.linalg.norm(plane[end] - plane[start], axis=1) / 1000)
    sigma = np.r_[sigma.ravel(), levelling]
    no_heights = np.zeros(len(start))
    return {
        "kind": np.r_[np.tile(SIGHTED, len(a)), np.full(len(start), "height_difference")],
        "station": np.r_[a.repeat(3), start],
        "target": np.r_[b.repeat(3), end],
        "value": np.r_[value.ravel(), H[end] - H[start]] + errors.normal(0, sigma),
        "sigma": sigma,
        "instrument_height": np.r_[instrument.repeat(3), no_heights],
        "target_height": np.r_[target.repeat(3), no_heights],
    }


def _gnss(rng, errors, plane, places, normal):
    """The errors grow with the length, and are largest in height."""
    marks = np.sort(rng.choice(len(plane), max(4, len(plane) // 10), replace=False))
    a, b = (marks[ends] for ends in sights(rng, plane[marks], 2))
    vectors = places[b] - places[a]
    root = np.diag([1.0, 1.0, 2.2]) + rng.normal(0, 0.15, (len(a), 3, 3))
    root = normal[a].transpose(0, 2, 1) @ root
    root *= (0.003 + 5e-7 * np.linalg.norm(vectors, axis=1))[:, None, None]
    vectors += (root @ errors.normal(size=(len(a), 3, 1)))[..., 0]
    return {"station": a, "target": b, "vectors": vectors, "cov": root @ root.transpose(0, 2, 1)}
