"""Monte Carlo for the tilt of the simulated tower, from four registered scans.

`python -m tests.registration.test_tower 400` prints the figures of docs/validation.md.
"""

import sys
import warnings

import numpy as np

import cofactor as cf
from bench_data import scanner
from bench_data.scans import TOWER_TILT
from examples.registered_tower import tilts
from tests.helpers import assert_rate


def shapes_of(scans, kinds):
    """Those whose names start with a key of `kinds`."""
    return {
        name: (kind, [scan.points[scan.on(name)] for scan in scans])
        for name in scans[0].names
        for start, kind in kinds.items()
        if name.startswith(start)
    }


def by_targets(rng, scans):
    return tilts(scans)


def by_surfaces(rng, scans):
    found = cf.register([scan.points for scan in scans], scanner.rough_poses(rng, scans))
    tower = shapes_of(scans, {"tower": "cylinder"})
    fits = [cf.fit_jointly(tower, poses=poses) for poses in (found.poses, found)]
    return [(fit.shapes["tower"].tilt, fit.shapes_std["tower"].tilt) for fit in fits]


def by_shapes(rng, scans):
    shapes = shapes_of(scans, {"tower": "cylinder", "ground": "plane", "target": "sphere"})
    found = cf.register(poses=scanner.rough_poses(rng, scans), shapes=shapes)
    exact = cf.fit_jointly({"tower": shapes["tower"]}, poses=found.poses)
    return [(each.shapes["tower"].tilt, each.shapes_std["tower"].tilt) for each in (exact, found)]


def errors(way, trials, step=0.02, seed=0):
    """(trials, 2) in standard deviations, with the poses taken as exact and as uncertain."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CofactorWarning)  # one test in a thousand fails
        found = np.array([way(rng, scanner.tower_scans(rng, step)) for _ in range(trials)])
    return (found[..., 0] - TOWER_TILT) / found[..., 1]


def test_the_interval_of_the_tilt_covers_the_truth_only_with_the_errors_of_the_poses():
    exact, uncertain = np.abs(errors(by_targets, 60, step=0.04).T)
    assert_rate(uncertain < 1.96, 0.95)
    assert_rate(uncertain < 0.674, 0.5)
    assert (exact < 1.96).mean() < 0.85


def test_and_from_one_adjustment_of_the_tower_the_ground_and_the_targets():
    assert 0.5 < np.sqrt(np.mean(errors(by_shapes, 12, step=0.06)[:, 1] ** 2)) < 1.6


if __name__ == "__main__":
    for way in by_targets, by_shapes, by_surfaces:
        t = errors(way, int(sys.argv[1]))
        covered, rms = 100 * (np.abs(t) < 1.96).mean(axis=0), np.sqrt((t**2).mean(axis=0))
        sys.stdout.write(f"{way.__name__}: {covered.round(1)} % covered, rms {rms.round(2)} σ\n")
