"""Other shapes, options and a similarity, each beside our plain cylinder of as many points."""

import tempfile
from pathlib import Path

import numpy as np

import cofactor as cf
from bench_data import scans
from benchmarks import process
from benchmarks.measure import best_times, unit
from benchmarks.total_least_squares import similarity

SIGMA = 0.01
SEMI_AXES = np.array([3.0, 2.0, 1.2])
FOCAL_LENGTH = 1.5


def _fitted(fit_shape, points, field, truth, **options):
    """A call that gives a field with its standard deviation, and the truth of that."""

    def run():
        fit = fit_shape(points, **options)
        return getattr(fit.shape, field), getattr(fit.shape_std, field)

    return run, truth


def circle(count, rng):
    angle = rng.uniform(0, 2 * np.pi, count)
    points = rng.normal(4 * np.c_[np.cos(angle), np.sin(angle)], SIGMA)
    return _fitted(cf.fit_circle, points, "radius", 4)


def ellipse(count, rng):
    angle = rng.uniform(0, 2 * np.pi, count)
    points = rng.normal(SEMI_AXES[:2] * np.c_[np.cos(angle), np.sin(angle)], SIGMA)
    return _fitted(cf.fit_ellipse, points, "semi_axes", SEMI_AXES[:2])


def ellipsoid(count, rng):
    points = rng.normal(SEMI_AXES * scans.sphere(rng, count, 1.0), SIGMA)
    return _fitted(cf.fit_ellipsoid, points, "semi_axes", SEMI_AXES)


def paraboloid(count, rng):
    plan = rng.uniform(-2, 2, (count, 2))
    points = rng.normal(np.c_[plan, (plan**2).sum(axis=1) / (4 * FOCAL_LENGTH)], SIGMA)
    return _fitted(cf.fit_paraboloid, points, "focal_length", FOCAL_LENGTH)


def held_radius(count, rng):
    held = {"radius": scans.TOWER_RADIUS}
    return _fitted(cf.fit_cylinder, scans.tower(count), "tilt", scans.TOWER_TILT, hold=held)


def outlier_test(count, rng):
    """Clean points are outliers at the level of the test, with a binomial scatter."""
    points, level = scans.tower(count), 0.01

    def run():
        outliers = cf.fit_cylinder(points, sigma=scans.TOWER_SIGMA).outlier_test(level).rejected
        share = np.reshape(outliers, (count, -1)).any(axis=1).mean()
        return share, np.sqrt(level / count)

    return run, level


CASES = {
    "circle": circle,
    "ellipse": ellipse,
    "ellipsoid": ellipsoid,
    "paraboloid": paraboloid,
    "held radius": held_radius,
    "outlier test": outlier_test,
    "similarity": lambda count, rng: similarity(count),
}


class BesideTheCylinder:
    params = ((2_000, 1_000_000), tuple(CASES))
    param_names = ("points", "case")
    timeout = 300

    def setup(self, count, case):
        self.run, truth = CASES[case](count, np.random.default_rng(0))
        estimate, std = self.run()
        # Noise makes a curved shape larger by about σ² / r, which shows among a million points.
        bias = SIGMA**2 if case in ("circle", "ellipse", "ellipsoid", "paraboloid") else 0
        np.testing.assert_array_less(np.abs(estimate - truth), 4 * std + bias)
        self.cylinder = _fitted(cf.fit_cylinder, scans.tower(count), "radius", None)[0]
        self.cylinder()

    @unit("times the time")
    def track_time(self, count, case):
        return float(np.divide(*best_times(self.run, self.cylinder)))


class TextFile:
    """`cofactor fit`, beside a process that imports what it stands on and reads with pandas."""

    params = (2_000, 1_000_000)
    param_names = ("points",)
    timeout = 300

    def setup(self, count):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "tower.xyz"
        np.savetxt(self.path, scans.tower(count), "%.4f")
        assert b"4.48" in self.command()

    def teardown(self, count):
        self.folder.cleanup()

    def command(self):
        return process.run("-m", "cofactor", "fit", "cylinder", self.path)

    def with_pandas(self):
        read = f"pandas.read_csv({str(self.path)!r}, sep=' ', header=None).to_numpy()"
        process.run("-c", f"import numpy, scipy.sparse, numba, pandas; {read}")

    @unit("times the time")
    def track_beside_pandas(self, count):
        return float(np.divide(*best_times(self.command, self.with_pandas)))
