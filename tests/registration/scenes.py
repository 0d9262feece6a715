"""Simulated scenes that the scanner of bench_data does not have."""

import numpy as np

from bench_data import scanner
from cofactor import fit_sphere

X, Y, Z = np.eye(3)


def moved(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def pose_of(turn, shift):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = scanner.rotation(turn), shift
    return pose


def points_of(scans):
    return [scan.points for scan in scans]


def targets_of(scans):
    """The true centers of the spheres that each scan sees well, by name."""
    return [
        {
            name: fit_sphere(scan.exact[scan.on(name)]).shape.center
            for name in scan.names
            if name.startswith("target") and scan.on(name).sum() > 30
        }
        for scan in scans
    ]


def observed(rng, targets, sigma):
    return [{name: rng.normal(at, sigma) for name, at in each.items()} for each in targets]


def corridor(rng, stations=(0.0, 3.0, 6.0), errors=scanner.USUAL_ERRORS):
    """Scans along x, between two walls, a floor and a ceiling that have no ends."""
    corner = np.array([-100.0, -1.2, 0.0])
    scene = {
        "floor": scanner.Rectangle(corner, 200 * X, 2.4 * Y),
        "ceiling": scanner.Rectangle(corner + 2.8 * Z, 200 * X, 2.4 * Y),
        "south": scanner.Rectangle(corner, 200 * X, 2.8 * Z),
        "north": scanner.Rectangle(corner + 2.4 * Y, 200 * X, 2.8 * Z),
    }
    poses = [scanner.set_up(rng, [x, rng.uniform(-0.3, 0.3), 1.5]) for x in stations]
    return [scanner.scan(rng, scene, pose, 0.03, errors) for pose in poses]


def pipe(rng, count=8000, sigma=0.002):
    """Points all round a pipe along z, through (1, 2, 0)."""
    angle = rng.uniform(0, 2 * np.pi, count)
    exact = np.c_[1 + 0.4 * np.cos(angle), 2 + 0.4 * np.sin(angle), rng.uniform(0, 5, count)]
    return rng.normal(exact, sigma)


def two_rooms(rng, thickness=0.15):
    """A scan on either side of a thick wall with a door. Each sees its own face of that wall."""
    scene = scanner.box("hall", np.zeros(3), (12, 5, 3))
    scene["floor"] = scanner.Rectangle(np.array([-6, -2.5, 0]), 12 * X, 5 * Y)
    for side in (-1, 1):
        scene |= scanner.box(f"wall {side}", 1.8 * side * Y, (thickness, 1.4, 3))
    poses = [scanner.set_up(rng, at) for at in ([-2.5, 0.2, 1.5], [2.8, -0.3, 1.5])]
    return [scanner.scan(rng, scene, pose, 0.02) for pose in poses]


def statue_views(rng, views=12, count=20_000, sigma=0.1):
    """Views all round a lumpy body of 150 mm, each in its camera's axes; and their true poses."""
    waves = np.random.default_rng(5).normal(0, 2.5, (12, 3))
    clouds, poses = [], []
    for angle in 2 * np.pi * np.arange(views) / views:
        pose = pose_of([0, 0, angle], [500 * np.cos(angle), 500 * np.sin(angle), 0])
        rays = rng.normal(size=(count, 3))
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        rays = rays[rays @ pose[:3, 0] > 0.3]
        surface = rays * (70 + 3 * np.sin(rays @ waves.T + np.arange(12)).sum(axis=1))[:, None]
        clouds.append(rng.normal(moved(np.linalg.inv(pose), surface), sigma))
        poses.append(pose)
    return clouds, np.array(poses)
