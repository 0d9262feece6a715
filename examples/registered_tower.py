"""The tilt of a simulated tower from four scans, with and without the errors of their poses.

The scans are registered by sphere targets. A fit of the merged cloud takes the poses as exact, and
overstates the tilt's precision. Run it from the project's root: python -m examples.registered_tower
"""

import numpy as np

import cofactor as cf
from bench_data.scanner import tower_scans
from bench_data.scans import TOWER_TILT

SCANNER = cf.Scanner((0, 0, 0), sigma_range=0.002, sigma_horizontal=1e-4, sigma_vertical=1e-4)
SECONDS = 3600 * 180 / np.pi  # of arc in a radian


def spheres(scan):
    """The targets that a scan sees, without their names."""
    on_targets = np.char.startswith(scan.names, "target")[scan.surfaces]
    labels = scan.surfaces[on_targets]
    return cf.fit_batch("sphere", scan.points[on_targets], labels, scanner=SCANNER)


def tilts(scans):
    """The tilt and its standard deviation, if the poses are taken as exact, and if they are not."""
    # The first scan is levelled, and its axes are the world's.
    registration = cf.register(targets=[spheres(scan) for scan in scans])
    tower = {"tower": ("cylinder", [scan.points[scan.on("tower")] for scan in scans])}
    as_exact = cf.fit_jointly(tower, poses=registration.poses, scanner=SCANNER)
    as_registered = cf.fit_jointly(tower, poses=registration, scanner=SCANNER)
    fits = as_exact, as_registered
    return np.array([(fit.shapes["tower"].tilt, fit.shapes_std["tower"].tilt) for fit in fits])


def report():
    """Print a line for a coarse and a fine scan, and return the factors of overstatement."""
    rng, factors = np.random.default_rng(2016), []
    print("points on the tower   error of the tilt   σ, poses exact   σ, poses uncertain")
    for step in 0.02, 0.005:
        scans = tower_scans(rng, step)
        count = sum(scan.on("tower").sum() for scan in scans)
        (_, overstated), (tilt, std) = SECONDS * tilts(scans)
        factors.append(std / overstated)
        figures = f"{count:19,}{tilt - SECONDS * TOWER_TILT:19.1f}″{overstated:16.1f}″{std:20.1f}″"
        print(f"{figures}   overstated {factors[-1]:.1f} times")
    return factors


if __name__ == "__main__":
    report()
