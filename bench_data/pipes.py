"""A simulated scan of three pipes in the corner of a plant room.

`python -m bench_data.pipes FILE` writes it as text.
"""

import sys

import numpy as np

from bench_data import scanner
from bench_data.scanner import Column, Rectangle

RADII = {"riser": 0.1095, "drain": 0.0570, "main": 0.1620}
AXES = {"riser": (2.5, 1.0), "drain": (2.4, 2.0), "main": (1.1, 2.5)}
DENTS = 0.0015  # the amplitude of the waves in the main's cladding


def scan(seed=1):
    """The points (n, 3), from a scanner at the origin. The main has a dented cladding."""
    rng = np.random.default_rng(seed)
    x, y, z = np.eye(3)
    corner = np.array([3.0, 3.0, -1.5])
    scene = {
        "floor": Rectangle(corner, -2.5 * x, -2.5 * y),
        "north wall": Rectangle(corner, -2.5 * x, 3 * z),
        "east wall": Rectangle(corner, -2.5 * y, 3 * z),
    }
    scene |= {name: Column(np.r_[AXES[name], 0], z, RADII[name], -1.5, 1.5) for name in RADII}
    errors = scanner.Errors(sigma_range=0.001)
    seen = scanner.scan(rng, scene, np.eye(4), 0.005, errors)
    points, on_main = seen.points, seen.on("main")
    outward = scene["main"].normals(points[on_main])
    around, along = np.arctan2(outward[:, 1], outward[:, 0]), points[on_main, 2]
    waves = np.sin(3 * around + 2 * along) + np.cos(2 * around - 1.5 * along + 1)
    points[on_main] += DENTS * waves[:, None] * outward
    return points


if __name__ == "__main__":
    np.savetxt(sys.argv[1], scan(), fmt="%.4f")
