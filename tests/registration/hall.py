"""A simulated hall in three scans, and its adjustment point by point with `gauss_helmert`."""

import numpy as np
from scipy.spatial.transform import Rotation

import cofactor as cf
from bench_data import scanner, scans

SCANNER = cf.Scanner((0, 0, 0), sigma_range=0.002, sigma_horizontal=2e-4, sigma_vertical=2e-4)
BALLS = {"red": (4.0, 1, 0.5), "green": (-2.0, 1, 0.5), "blue": (1.0, -4, 2)}
KINDS = {"floor": "plane", "wall": "plane", "column": "cylinder", "sleeve": "cylinder"}
KINDS |= dict.fromkeys(BALLS, "sphere")
RELATIONS = [
    cf.Relation("perpendicular", "column", "floor"),
    cf.Relation("perpendicular", "floor", "wall"),
    cf.Relation("coaxial", "column", "sleeve"),
    cf.Relation("equal radius", "red", "blue"),
    cf.Relation("distance", "red", "green", 6.0),
]


def surfaces(rng, n):
    """n points without errors on each shape, in the world."""
    return {
        "floor": scans.plane(rng, n, 6, 6),
        "wall": scans.plane(rng, n, 3, 3, (1, 0, 0), (6, 0, 2)),
        "column": scans.cylinder(rng, n, 0.3, 2, 3, base=(0, 2, 1)),
        "sleeve": scans.cylinder(rng, n, 0.5, 1, 3, base=(0, 2, 0)),
    } | {name: scans.sphere(rng, n, 0.2, 1.5, center=at) for name, at in BALLS.items()}


def simulate(rng, n=40, offset=0.0, scale=0.0):
    """The argument `shapes`, and the true poses."""
    stations = (-3, -2, 1.5), (3, -1, 1.7), (1, 5, 1.4)
    poses = np.array([scanner.set_up(rng, station, 0.05) for station in stations])
    errors = scanner.Errors(0.002, 2e-4, offset, scale)
    shapes = {name: (kind, []) for name, kind in KINDS.items()}
    for pose in poses:
        for name, points in surfaces(rng, n).items():
            exact = (points - pose[:3, 3]) @ pose[:3, :3]
            scan = scanner.Scan(exact, pose, None, (), exact)
            shapes[name][1].append(scanner.measured(scan, rng, errors).points)
    return shapes, poses


def corridor(rng):
    """Four planes along x, in two scans whose true poses are the identity."""
    sides = (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)
    return {
        k: ("plane", [scans.plane(rng, 300, 2, 2, side, side, 0.002) for _ in range(2)])
        for k, side in enumerate(sides)
    }


def moved(poses, steps):
    """The poses after a shift of each origin and a turn about it, along the world's axes."""
    steps, poses = np.reshape(steps, (-1, 6)), poses.copy()
    poses[:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ poses[:, :3, :3]
    poses[:, :3, 3] += steps[:, :3]
    return poses


def unit(v):
    return np.divide(v, np.linalg.norm(v))


def polar_covariances(points):
    """From the derivatives of a point by its range and its two angles."""
    r = np.linalg.norm(points, axis=1, keepdims=True)
    by_azimuth = np.cross([0, 0, 1], points)
    by_elevation = np.cross(points, by_azimuth / np.linalg.norm(by_azimuth, axis=1, keepdims=True))
    J = np.stack([0.002 * points / r, 2e-4 * by_azimuth, 2e-4 * by_elevation], axis=2)
    return J @ J.swapaxes(1, 2)


# The dense model's unknowns. A plane has two slopes and an intercept; a cylinder the place at which
# it meets z = 0, two slopes and a radius. Then come the poses' steps, the offset and the scale.
FLOOR, WALL, COLUMN, SLEEVE, RED, GREEN, BLUE, STEPS, RANGES = np.split(
    np.arange(48), np.cumsum([3, 3, 5, 5, 4, 4, 4, 18])
)
START = np.r_[0, 0, 0, 0, 0, 6, 0, 2, 0, 0, 0.3, 0, 2, 0, 0, 0.5]
START = np.r_[START, *(np.r_[at, 0.2] for at in BALLS.values()), np.zeros(20)]


def directions(x):
    """The normals of the floor and the wall, and the axis of the column."""
    return (
        unit(np.r_[-x[FLOOR[:2]], 1]),
        unit(np.r_[1, -x[WALL[:2]]]),
        unit(np.r_[x[COLUMN[2:4]], 1]),
    )


def distances(x, p):
    """(7, n) of points in the world from each shape."""
    floor, wall, _ = directions(x)
    found = [(p - [0, 0, x[FLOOR[2]]]) @ floor, (p - [x[WALL[2]], 0, 0]) @ wall]
    for c in x[COLUMN], x[SLEEVE]:
        off = np.cross(p - np.r_[c[:2], 0], unit(np.r_[c[2:4], 1]))
        found.append(np.linalg.norm(off, axis=1) - c[4])
    found += [np.linalg.norm(p - s[:3], axis=1) - s[3] for s in (x[RED], x[GREEN], x[BLUE])]
    return np.array(found)


def relations(x):
    floor, wall, _ = directions(x)
    return np.r_[
        x[COLUMN[2:4]] + x[FLOOR[:2]],
        floor @ wall,
        x[COLUMN[:4]] - x[SLEEVE[:4]],
        x[RED[3]] - x[BLUE[3]],
        np.linalg.norm(x[RED[:3]] - x[GREEN[:3]]) - 6,
    ]


def dense(shapes, poses, constraints, sigma=None):
    """Every point as a condition. `constraints` must say what is known of steps and ranges."""
    parts = [(k, s, p) for k, (_, each) in enumerate(shapes.values()) for s, p in enumerate(each)]
    points = np.vstack([p for _, _, p in parts])
    shape, scan = np.repeat([part[:2] for part in parts], [len(p) for _, _, p in parts], axis=0).T

    def conditions(p, x):
        (offset, scale), r = x[RANGES], np.linalg.norm(p, axis=1, keepdims=True)
        corrected = p / r * (r - offset) / (1 + scale)
        each = moved(poses, x[STEPS])[scan]
        world = np.einsum("nij,nj->ni", each[:, :3, :3], corrected) + each[:, :3, 3]
        return distances(x, world)[shape, np.arange(len(p))]

    errors = {"sigma": sigma} if sigma else {"cov": polar_covariances(points)}
    return cf.gauss_helmert(conditions, START, points, constraints=constraints, **errors)


def held(indices, **precision):
    return cf.Constraint(np.eye(len(START))[indices], 0.0, **precision)


def figures_of_dense(x):
    """What both models can state: directions, radii, centres, and where the column stands."""
    floor, wall, axis = directions(x)
    sizes = x[COLUMN[4]], x[SLEEVE[4]], x[FLOOR[2]], x[WALL[2]]
    return np.r_[floor[:2], wall[1:], axis[:2], sizes, x[COLUMN[:2]], x[RED], x[GREEN], x[BLUE]]


def figures(fit):
    """The same of a joint fit, as an `Estimate`."""

    def of_fields(x):
        floor, wall, column, sleeve, *balls = (x[fit.indices(name)] for name in KINDS)
        normal, axis = wall[3:] * np.sign(wall[3]), column[3:6]
        sizes = (
            column[6],
            sleeve[6],
            floor[:3] @ floor[3:] / floor[5],
            wall[:3] @ normal / normal[0],
        )
        foot = column[:2] - column[2] * axis[:2] / axis[2]
        return np.r_[floor[3:5], normal[1:], axis[:2], sizes, foot, *balls]

    return fit.propagate(of_fields)
