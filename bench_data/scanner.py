"""A simulated terrestrial scanner, around the leaning tower and in a ring of rooms.

A beam ends on the first surface that it meets, so surfaces hide one another. The errors are those
of the range and of the two angles.

    scans = tower_scans(rng)
    points, truth = [scan.points for scan in scans], true_poses(scans)
    again = [measured(scan, rng) for scan in scans]      # new errors, with no beam cast again
"""

from typing import NamedTuple

import numpy as np

from bench_data.scans import TOWER_BASE, TOWER_DIRECTION, TOWER_HEIGHT, TOWER_RADIUS

TARGET_RADIUS = 0.0725  # the usual sphere, 145 mm across
# A scanner does not see its tripod: this is its lowest elevation.
LOWEST = np.radians(-60)
# A beam that grazes a surface gives no return. This is the cosine of an incidence of 85°.
LEAST_COSINE = 0.087


class Errors(NamedTuple):
    """A range r is observed as (1 + range_scale) r + range_offset, plus noise."""

    sigma_range: float = 0.002
    sigma_angle: float = 1e-4  # of both angles, in radians
    range_offset: float = 0.0
    range_scale: float = 0.0


USUAL_ERRORS = Errors()


class Scan(NamedTuple):
    """One scan in its own axes, with the scanner at their origin."""

    points: np.ndarray  # (n, 3), as observed
    pose: np.ndarray  # (4, 4), the truth from the scan to the world
    surfaces: np.ndarray  # (n,), the index in `names` of what each point lies on
    names: tuple
    exact: np.ndarray  # (n, 3), the points without errors

    def on(self, name):
        """Which points lie on the surface of that name."""
        return self.surfaces == self.names.index(name)


class Rectangle(NamedTuple):
    """A corner and the two edges that leave it."""

    corner: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def ranges(self, station, beams):
        """How far each beam (n, 3) goes to the surface; infinite if it misses."""
        normal = np.cross(self.first, self.second)
        ranges = (self.corner - station) @ normal / (beams @ normal)
        hit = ranges > 0
        for edge in (self.first, self.second):
            along = (station - self.corner) @ edge + ranges * (beams @ edge)
            hit &= (along >= 0) & (along <= edge @ edge)
        return np.where(hit, ranges, np.inf)

    def normals(self, points):
        normal = np.cross(self.first, self.second)
        return np.broadcast_to(normal / np.linalg.norm(normal), points.shape)


class Column(NamedTuple):
    """The outside of a cylinder, from `bottom` to `top` along its axis."""

    base: np.ndarray
    direction: np.ndarray
    radius: float
    bottom: float
    top: float

    def across(self, vectors):
        return vectors - np.multiply.outer(vectors @ self.direction, self.direction)

    def ranges(self, station, beams):
        ranges = _entry(self.across(station - self.base), self.across(beams), self.radius)
        along = (station - self.base) @ self.direction + ranges * (beams @ self.direction)
        return np.where((along >= self.bottom) & (along <= self.top), ranges, np.inf)

    def normals(self, points):
        return self.across(points - self.base) / self.radius


class Ball(NamedTuple):
    """A sphere target."""

    center: np.ndarray
    radius: float = TARGET_RADIUS

    def ranges(self, station, beams):
        return _entry(station - self.center, beams, self.radius)

    def normals(self, points):
        return (points - self.center) / self.radius


def _entry(start, beams, radius):
    """The least r > 0 with |start + r beam| = radius, or infinity."""
    a, b, c = (beams * beams).sum(axis=1), beams @ start, start @ start - radius**2
    ranges = (-b - np.sqrt(b * b - a * c)) / a
    return np.where(ranges > 0, ranges, np.inf)


def _unit_vectors(azimuth, elevation):
    level = np.cos(elevation)
    return np.c_[level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]


def _angles(points):
    x, y, z = points.T
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def _grid(rng, step, azimuths, elevations):
    """Beams at equal steps of both angles, between their limits, from a random first angle."""
    axes = [
        np.arange(low + rng.uniform(0, step), high, step) for low, high in (azimuths, elevations)
    ]
    return _unit_vectors(*(angles.ravel() for angles in np.meshgrid(*axes, indexing="ij")))


def _close_up(rng, center, radius, beams_across):
    """A fine grid of beams on the sphere whose centre is given in the scanner's axes."""
    (azimuth,), (elevation,) = _angles(center[None])
    half = radius / np.linalg.norm(center)
    sideways = half / np.cos(elevation)
    limits = (azimuth - sideways, azimuth + sideways), (elevation - half, elevation + half)
    return _grid(rng, 2 * half / beams_across, *limits)


def _cast(scene, pose, beams):
    """The points (in the scanner's axes) at which beams return, and the surface of each."""
    station, directions = pose[:3, 3], beams @ pose[:3, :3].T
    ranges, surfaces = np.full(len(beams), np.inf), np.full(len(beams), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        for index, surface in enumerate(scene.values()):
            to_surface = surface.ranges(station, directions)
            nearer = to_surface < ranges
            ranges[nearer], surfaces[nearer] = to_surface[nearer], index
    returned = surfaces >= 0
    for index, surface in enumerate(scene.values()):
        hits = np.flatnonzero(surfaces == index)
        normals = surface.normals(station + ranges[hits, None] * directions[hits])
        returned[hits] = np.abs((normals * directions[hits]).sum(axis=1)) > LEAST_COSINE
    return ranges[returned, None] * beams[returned], surfaces[returned]


def scan(rng, scene, pose, step, errors=USUAL_ERRORS, close_ups=12):
    """A panorama of `scene`, a dict of surfaces, with `step` radians between beams.

    Each sphere is scanned again with `close_ups` beams across it, unless that is 0.
    """
    parts = [_cast(scene, pose, _grid(rng, step, (-np.pi, np.pi), (LOWEST, np.pi / 2)))]
    balls = [(k, ball) for k, ball in enumerate(scene.values()) if isinstance(ball, Ball)]
    if balls and close_ups:
        centers = (np.array([ball.center for _, ball in balls]) - pose[:3, 3]) @ pose[:3, :3]
        beams = [
            _close_up(rng, center, ball.radius, close_ups)
            for center, (_, ball) in zip(centers, balls, strict=True)
        ]
        points, surfaces = _cast(scene, pose, np.vstack(beams))
        on_ball = np.isin(surfaces, [k for k, _ in balls])
        parts.append((points[on_ball], surfaces[on_ball]))
    exact, surfaces = (np.concatenate(column) for column in zip(*parts, strict=True))
    return measured(Scan(exact, pose, surfaces, tuple(scene), exact), rng, errors)


def measured(scan, rng, errors=USUAL_ERRORS):
    """The same beams, observed with new errors."""
    ranges, (azimuth, elevation) = np.linalg.norm(scan.exact, axis=1), _angles(scan.exact)
    noise = rng.normal(size=(3, len(ranges)))
    ranges = (1 + errors.range_scale) * ranges + errors.range_offset + errors.sigma_range * noise[0]
    beams = _unit_vectors(*(np.array([azimuth, elevation]) + errors.sigma_angle * noise[1:]))
    return scan._replace(points=ranges[:, None] * beams)


def rotation(vector):
    """The matrix of a rotation vector, by Rodrigues's formula."""
    K, angle = np.cross(np.eye(3), vector), np.linalg.norm(vector)
    return np.eye(3) + np.sinc(angle / np.pi) * K + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * K @ K


def set_up(rng, position, tilt=0.0):
    """The pose of a scanner with any heading, out of level by about `tilt` radians."""
    pose = np.eye(4)
    heading, leaning = [0, 0, rng.uniform(-np.pi, np.pi)], np.r_[rng.normal(0, tilt, 2), 0]
    pose[:3, :3], pose[:3, 3] = rotation(leaning) @ rotation(heading), position
    return pose


def true_poses(scans):
    """The poses (k, 4, 4) of the scans."""
    return np.array([scan.pose for scan in scans])


def rough_poses(rng, scans, shift=0.05, turn=0.005):
    """The true poses; all but the first are `shift` and `turn` off, in any direction."""
    poses = true_poses(scans)
    for pose in poses[1:]:
        along, about = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
        pose[:3, :3], pose[:3, 3] = (
            rotation(turn * about) @ pose[:3, :3],
            pose[:3, 3] + shift * along,
        )
    return poses


def box(name, center, size, heading=0.0):
    """The four sides and the top of a box that stands on `center`, turned about the vertical."""
    x, y, z = np.asarray(size, float)[:, None] * rotation([0, 0, heading]).T
    corner = center - (x + y) / 2
    return {
        f"{name} south": Rectangle(corner, x, z),
        f"{name} north": Rectangle(corner + y, x, z),
        f"{name} west": Rectangle(corner, y, z),
        f"{name} east": Rectangle(corner + x, y, z),
        f"{name} top": Rectangle(corner + z, x, y),
    }


def _around_tower(degrees, distance, height):
    azimuth = np.radians(degrees)
    return TOWER_BASE + np.array([distance * np.cos(azimuth), distance * np.sin(azimuth), height])


def tower_scene():
    """The "tower" on level "ground", four houses around it, and "target 0" to "target 7"."""
    x, y = 90 * np.eye(3)[:2]
    scene = {
        "tower": Column(TOWER_BASE, TOWER_DIRECTION, TOWER_RADIUS, -1.0, TOWER_HEIGHT),
        "ground": Rectangle(TOWER_BASE - (x + y) / 2, x, y),
    }
    houses = [(40, 27, 16, 9), (140, 30, 20, 12), (222, 26, 14, 7), (318, 29, 18, 10)]
    for k, (degrees, distance, width, height) in enumerate(houses):
        center, heading = _around_tower(degrees, distance, 0), np.radians(degrees + 8 * k - 12)
        scene |= box(f"house {k}", center, (8, width, height), heading)
    # The distances between the targets all differ, so they can be matched without names.
    targets = [(25, 11, 0.5), (62, 15, 2.1), (118, 9.5, 1.2), (160, 14, 0.4)]
    targets += [(203, 12, 1.8), (247, 16, 0.8), (295, 10, 2.4), (338, 13, 1.0)]
    return scene | {f"target {k}": Ball(_around_tower(*at)) for k, at in enumerate(targets)}


def tower_scans(rng, step=0.02, errors=USUAL_ERRORS, tilt=0.0, close_ups=12):
    """Four scans around the tower. The default step gives about 21,000 points each."""
    stations = [(0, 19, 1.6), (93, 20, 1.5), (178, 18, 1.7), (272, 21, 1.6)]
    poses = [set_up(rng, _around_tower(*station), tilt) for station in stations]
    return [scan(rng, tower_scene(), pose, step, errors, close_ups) for pose in poses]


# The ring has a room for each 6 m of its inner wall.
ROOM_WIDTH, ROOM_DEPTH, ROOM_HEIGHT = 6.0, 5.0, 3.0
DOOR_WIDTH, DOOR_HEIGHT = 2.0, 2.3


def _in_ring(rooms, along, depth, height):
    """The point `along` rooms round the ring, and `depth` metres out from its inner wall."""
    inner = ROOM_WIDTH / (2 * np.sin(np.pi / rooms))
    room, part = divmod(along, 1)
    azimuths = 2 * np.pi / rooms * np.array([room, room + 1])
    corners = (inner + depth) * np.c_[np.cos(azimuths), np.sin(azimuths)]
    return np.r_[(1 - part) * corners[0] + part * corners[1], height]


def room(rooms, k):
    """The surfaces of room k: walls, the partition with a door to room k − 1, and furniture.

    Its targets stand in the doorway and on either side, so that both rooms see all three.
    """

    def wall(start, end, bottom=0.0, top=ROOM_HEIGHT):
        corner = _in_ring(rooms, *start, bottom)
        edge = _in_ring(rooms, *end, bottom) - corner
        return Rectangle(corner, edge, np.array([0, 0, top - bottom]))

    near, far = (ROOM_DEPTH - DOOR_WIDTH) / 2, (ROOM_DEPTH + DOOR_WIDTH) / 2
    rng = np.random.default_rng(k)  # no two rooms are furnished alike
    scene = {
        f"inner wall {k}": wall((k, 0), (k + 1, 0)),
        f"outer wall {k}": wall((k, ROOM_DEPTH), (k + 1, ROOM_DEPTH)),
        f"inner partition {k}": wall((k, 0), (k, near)),
        f"outer partition {k}": wall((k, far), (k, ROOM_DEPTH)),
        f"lintel {k}": wall((k, near), (k, far), DOOR_HEIGHT),
    }
    foot = _in_ring(rooms, k + rng.uniform(0.2, 0.8), 0.8, 0)
    scene[f"column {k}"] = Column(foot, np.eye(3)[2], 0.25, 0.0, ROOM_HEIGHT)
    foot = _in_ring(rooms, k + rng.uniform(0.3, 0.7), ROOM_DEPTH - 0.9, 0)
    scene |= box(f"cupboard {k}", foot, (1.2, 0.8, rng.uniform(1, 2)), rng.uniform(0, np.pi))
    for j, (along, depth, height) in enumerate(
        [(0, 1.9, 0.4), (-0.04, 2.6, 1.9), (0.04, 3.1, 0.9)]
    ):
        center = _in_ring(rooms, k + along, depth, height) + rng.uniform(-0.15, 0.15, 3)
        scene[f"target {3 * k + j}"] = Ball(center)
    return scene


def ring_scans(rng, rooms=6, step=0.02, errors=USUAL_ERRORS, tilt=0.0, close_ups=12):
    """A scan in each of five or more rooms, which form a ring and are joined by doors.

    The default step gives about 41,000 points each. A scan's scene ends two rooms away.
    """
    x, y = 2 * _in_ring(rooms, 0, ROOM_DEPTH, 0)[0] * np.eye(3)[:2]
    slabs = {
        "floor": Rectangle(-(x + y) / 2, x, y),
        "ceiling": Rectangle(-(x + y) / 2 + [0, 0, ROOM_HEIGHT], x, y),
    }
    furnished = [room(rooms, k) for k in range(rooms)]
    names = (*slabs, *(name for surfaces in furnished for name in surfaces))
    scans = []
    for k in range(rooms):
        scene = dict(slabs)
        for neighbour in range(k - 2, k + 3):
            scene |= furnished[neighbour % rooms]
        position = _in_ring(rooms, k + rng.uniform(0.4, 0.6), rng.uniform(2.3, 2.8), 1.5)
        seen = scan(rng, scene, set_up(rng, position, tilt), step, errors, close_ups)
        numbers = np.array([names.index(name) for name in seen.names])
        scans.append(seen._replace(surfaces=numbers[seen.surfaces], names=names))
    return scans
