"""Simulated scans of cylinders, spheres and planes.

`python -m bench_data.scans` writes tower.xyz again.
"""

from pathlib import Path

import numpy as np

# The estimates that Popović (2016, table 5.8) gives for a church tower serve as the truth.
TOWER_POINTS = 2402
TOWER_RADIUS = 4.481
TOWER_BASE = np.array([29.346, 5.564, 40.568])
TOWER_AZIMUTH = np.radians(50 + 31 / 60 + 22 / 3600)
TOWER_TILT = np.radians(90 - (88 + 33 / 60 + 59 / 3600))
TOWER_DIRECTION = np.array(
    [
        np.sin(TOWER_TILT) * np.cos(TOWER_AZIMUTH),
        np.sin(TOWER_TILT) * np.sin(TOWER_AZIMUTH),
        np.cos(TOWER_TILT),
    ]
)
TOWER_SIGMA = 0.012 * np.sqrt(np.pi / 2)  # gives the mean absolute deviation of 12 mm
TOWER_HEIGHT = 30.0  # our choice


def axes_along(direction):
    """Three orthonormal rows, the last along `direction`."""
    z = np.asarray(direction, float) / np.linalg.norm(direction)
    x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def cylinder(rng, n, radius, length, arc=2 * np.pi, direction=(0, 0, 1), base=(0, 0, 0), sigma=0.0):
    """Points spread evenly over an arc of a cylinder, with noise in each coordinate."""
    angle = rng.uniform(0, 2 * np.pi) + rng.uniform(0, arc, n)
    local = np.c_[radius * np.cos(angle), radius * np.sin(angle), rng.uniform(0, length, n)]
    return base + local @ axes_along(direction) + rng.normal(0, sigma, (n, 3))


def sphere(rng, n, radius, cap=np.pi, direction=(0, 0, 1), center=(0, 0, 0), sigma=0.0):
    """Points spread evenly within the angle `cap` of `direction`."""
    z, angle = rng.uniform(np.cos(cap), 1, n), rng.uniform(0, 2 * np.pi, n)
    local = np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    return center + radius * local @ axes_along(direction) + rng.normal(0, sigma, (n, 3))


def plane(rng, n, length, width, direction=(0, 0, 1), center=(0, 0, 0), sigma=0.0):
    """Points spread evenly over a rectangle whose normal is `direction`."""
    local = rng.uniform(-0.5, 0.5, (n, 3)) * [length, width, 0]
    return center + local @ axes_along(direction) + rng.normal(0, sigma, (n, 3))


def scanner_covariances(points, station, along, across):
    """A covariance a point, with the standard deviations `along` and `across` the beam."""
    beam = points - station
    beam /= np.linalg.norm(beam, axis=1, keepdims=True)
    return across**2 * np.eye(3) + (along**2 - across**2) * beam[:, :, None] * beam[:, None, :]


def tower(n=TOWER_POINTS, seed=2016):
    """The simulated leaning tower, scanned from all sides."""
    rng = np.random.default_rng(seed)
    return cylinder(
        rng, n, TOWER_RADIUS, TOWER_HEIGHT, 2 * np.pi, TOWER_DIRECTION, TOWER_BASE, TOWER_SIGMA
    )


def any_cylinder(rng, n):
    """Points on an arc from 60°, 0.2 to 100 radii long, along any axis; and radius, axis and base.

    The noise is from 0.1 % to 1 % of the radius.
    """
    radius, direction, base = 10 ** rng.uniform(-1.5, 1), rng.normal(size=3), rng.normal(0, 50, 3)
    length = radius * np.exp(rng.uniform(np.log(0.2), np.log(100)))
    arc, sigma = rng.uniform(np.pi / 3, 2 * np.pi), radius * 10 ** rng.uniform(-3, -2)
    points = cylinder(rng, n, radius, length, arc, direction, base, sigma)
    return points, (radius, direction / np.linalg.norm(direction), base)


if __name__ == "__main__":
    header = "A simulated scan of a leaning tower, in metres. See README.md.\nx y z"
    np.savetxt(Path(__file__).with_name("tower.xyz"), tower(), "%.4f", header=header)
