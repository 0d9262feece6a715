"""A small simulated survey with every type of observation, and a dense adjustment of it.

The geometry is written afresh from geocentric coordinates, with PROJ for geodesics and the map.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

import cofactor as cf
from bench_data.national import horizons

GEOD = pyproj.Geod(ellps="GRS80")
CRS = "EPSG:25833"
MAP = pyproj.Proj(CRS)
TO_XYZ = pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80")
K = 0.2

AZIMUTHS = ["geodetic_azimuth", "astronomic_azimuth", "grid_azimuth"]
ANGLES = ["direction", "zenith_angle", "angle", *AZIMUTHS]
LENGTHS = ["distance", "slope_distance", "grid_distance", "ellipsoid_chord", "ellipsoid_distance"]
LENGTHS += ["sea_level_distance"]
POSITIONS = ["longitude", "latitude", "astronomic_longitude", "astronomic_latitude"]
SINGLES = [*POSITIONS, "orthometric_height", "ellipsoidal_height", "X", "Y", "Z"]
POSED = ["target_x", "target_y", "target_z", "tilted_direction", "tilted_zenith_angle"]
PAIRS = [*ANGLES, *LENGTHS, "height_difference", "dX", "dY", "dZ", *POSED]
RAISED = {"direction", "zenith_angle", "distance", "slope_distance", "dX", "dY", "dZ", *POSED}

# The extra unknowns, with their true values. Those of a set-up belong to point 1.
EXTRAS = {
    "scale": 2e-5,
    "constant": 0.03,
    "refraction": 0.5,
    "azimuth_offset": 4e-5,
    "vector_scale": -1e-5,
    "vector_rotation_x": 1e-5,
    "vector_rotation_y": -2e-5,
    "vector_rotation_z": 3e-5,
    "centring_x": 0.02,
    "centring_y": -0.01,
    "instrument_height": 0.04,
}


class Row(NamedTuple):
    kind: str
    station: int
    target: int | None
    backsight: int | None = None


class World:
    """Five points within 5 km, in steep country with large deflections. Point 0 is fixed."""

    def __init__(self, rng, extras=()):
        self.count = 5
        self.extras = list(extras)
        self.places = [17.0, 61.0, 1500.0] + rng.uniform(-1, 1, (5, 3)) * [0.05, 0.025, 900]
        self.geoid = [30.0, 0, 0] + rng.uniform(-1, 1, (5, 3)) * [0.3, 1e-4, 1e-4]
        self.poses = Rotation.random(5, rng.integers(1 << 30))
        self.orientations = rng.uniform(0, 6, 5)
        self.centre = None  # the axes of the vectors' rotations
        self.rows = [Row(kind, a, None) for kind in SINGLES for a in (1, 3)]
        for a, b in itertools.permutations(range(5), 2):
            back = next(c for c in range(5) if c not in (a, b))
            self.rows += [Row(kind, a, b, back if kind == "angle" else None) for kind in PAIRS]
        self.kinds = np.array([row.kind for row in self.rows])
        self.is_angle = np.isin(self.kinds, ANGLES + POSITIONS + POSED[3:])
        self.sigma = np.where(self.is_angle, 5e-6, 0.005)
        self.sigma[np.isin(self.kinds, POSITIONS)] = 2e-9
        # The unknowns: moves east, north and up, orientations, turns of the poses, and extras.
        self.truth = np.r_[np.zeros(12 + 5 + 15), [EXTRAS[name] for name in self.extras]]
        self.observed = self.computed(self.truth) + rng.normal(0, self.sigma)

    def geodetic(self, x):
        """Longitude, latitude and orthometric height."""
        moves = np.vstack([np.zeros(3), x[:12].reshape(4, 3)])
        lon, lat, _ = GEOD.fwd(
            *self.places.T[:2],
            np.degrees(np.arctan2(*moves.T[:2])),
            np.hypot(*moves.T[:2]) / (1 + (self.places[:, 2] + 30) / 6.39e6),
        )
        return np.c_[lon, lat, self.places[:, 2] + moves[:, 2]]

    def computed(self, x):
        points = self.geodetic(x)
        (lon, lat, H), (N, xi, eta) = points.T, self.geoid.T
        marks, feet, sea = (np.transpose(TO_XYZ.transform(lon, lat, h)) for h in (H + N, 0 * N, N))
        normal = horizons(points)
        zenith = points[:, :2] + np.degrees(np.c_[eta / np.cos(np.radians(lat)), xi])
        plumb = horizons(zenith)
        grid = np.transpose(MAP(lon, lat))
        poses = (Rotation.from_rotvec(x[17:32].reshape(5, 3)) * self.poses).inv().as_matrix()
        extra = dict.fromkeys(EXTRAS, 0.0) | {"refraction": K}
        extra |= dict(zip(self.extras, x[32:], strict=True))
        mean_up = horizons(self.places)[:, 2].mean(axis=0)
        east = np.cross([0, 0, 1], mean_up)
        centre = [v / np.linalg.norm(v) for v in (east, np.cross(mean_up, east), mean_up)]
        rotation = [extra[f"vector_rotation_{axis}"] for axis in "xyz"] @ np.array(centre)
        shift = np.array([extra[k] for k in ("centring_x", "centring_y", "instrument_height")])

        def one(kind, a, b, back):
            if b is None:
                values = np.radians([lon[a], lat[a], *zenith[a]])
                return [*values, H[a], H[a] + N[a], *marks[a]][SINGLES.index(kind)]
            if kind == "angle":
                return one("direction", a, b, 0) - one("direction", a, back, 0)
            is_raised = kind in RAISED and back is None
            d = marks[b] - marks[a] + is_raised * (2.1 * plumb[b, 2] - 1.4 * plumb[a, 2])
            axes = normal if kind == "geodetic_azimuth" else plumb
            q = axes[a] @ d - (a == 1) * shift
            v = poses[a] @ q
            chord = np.linalg.norm(feet[b] - feet[a])
            arc = GEOD.inv(lon[a], lat[a], lon[b], lat[b])[2]
            psi = np.linalg.norm(np.cross(normal[a, 2], normal[b, 2]))
            vector = (1 + extra["vector_scale"]) * (d + np.cross(rotation, d))
            value = {
                "direction": np.arctan2(*q[:2]) - self.orientations[a] - x[12 + a],
                "zenith_angle": np.arctan2(np.hypot(*q[:2]), q[2]) - extra["refraction"] * psi / 2,
                "geodetic_azimuth": np.arctan2(*q[:2]),
                "astronomic_azimuth": np.arctan2(*q[:2]),
                "grid_azimuth": np.arctan2(*(grid[b] - grid[a])),
                "distance": np.hypot(*q[:2]),
                "slope_distance": np.linalg.norm(q),
                "grid_distance": np.linalg.norm(grid[b] - grid[a]),
                "ellipsoid_chord": chord,
                "ellipsoid_distance": arc,
                "sea_level_distance": np.linalg.norm(sea[b] - sea[a]) + arc - chord,
                "height_difference": H[b] - H[a],
                **dict(zip(("dX", "dY", "dZ"), vector, strict=True)),
                **dict(zip(POSED, (1 + extra["scale"]) * v, strict=False)),
                "tilted_direction": -np.arctan2(v[1], v[0]),
                "tilted_zenith_angle": np.arctan2(np.hypot(*v[:2]), v[2]),
            }[kind]
            if kind in LENGTHS:
                return (1 + extra["scale"]) * value + extra["constant"]
            return value + kind.endswith("azimuth") * extra["azimuth_offset"]

        return np.array([one(*row) for row in self.rows])

    def misclosures(self, x):
        l = self.observed - self.computed(x)
        return np.where(self.is_angle, np.angle(np.exp(1j * l)), l) / self.sigma

    def adjusted(self):
        """The unknowns, their standard deviations, and Ω."""
        is_length = np.isin(self.extras, ["constant", *list(EXTRAS)[-3:]])
        steps = np.r_[np.full(12, 0.1), np.full(20, 1e-5), np.where(is_length, 0.1, 1e-4)]
        x = self.truth
        J = np.transpose(
            [self.misclosures(x - h) - self.misclosures(x + h) for h in np.diag(steps)]
        )
        for _ in range(2):
            x = x + 2 * steps * np.linalg.lstsq(J, self.misclosures(x))[0]
        std = 2 * steps * np.sqrt(np.linalg.inv(J.T @ J).diagonal())
        return x, std, np.square(self.misclosures(x)).sum()

    def network(self, start=None, axes="en", clockwise=True):
        """In the map's coordinates. `start` is (4, 3) how far off those of the new points are."""
        net = cf.Network(axes, clockwise=clockwise, earth=cf.Earth(CRS, refraction=K))
        given = np.c_[np.transpose(MAP(*self.places.T[:2])), self.places[:, 2]]
        given[1:] += 0.0 if start is None else start
        x, y, z = given.T[[0, 1, 2] if axes == "en" else [1, 0, 2]]
        net.add_points(range(5), x=x, y=y, z=z, fixed=np.arange(5) == 0)
        net.add_geoid(range(5), self.geoid[:, 0], xi=self.geoid[:, 1], eta=self.geoid[:, 2])
        _, station, target, backsight = zip(*self.rows, strict=True)
        is_raised = np.isin(self.kinds, list(RAISED))
        is_bearing = np.isin(self.kinds, [ANGLES[0], *ANGLES[2:], "tilted_direction"])
        net.add_observations(
            np.char.replace(self.kinds, "tilted_", ""),
            station,
            target,
            np.where(is_bearing & (not clockwise), -self.observed, self.observed),
            sigma=self.sigma,
            backsight=backsight,
            instrument_height=1.4 * is_raised,
            target_height=2.1 * is_raised,
            levelled=~np.isin(self.kinds, POSED),
        )
        for name in self.extras:
            net.add_parameters(name, station=1 if name in list(EXTRAS)[-3:] else None)
        return net
