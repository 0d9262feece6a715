"""Many cylinders at once, a covariance for each point, and clouds that are read in chunks."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np

import cofactor as cf
from bench_data import scans
from benchmarks.cylinder import with_scipy
from benchmarks.measure import best_times, require_equal, resident_memory, speedup, unit


def batch_and_loop(count):
    parts = [scans.tower(200, seed) for seed in range(count)]
    points, labels = np.vstack(parts), np.arange(count).repeat(200)
    return (
        lambda: cf.fit_batch("cylinder", points, labels),
        lambda: [with_scipy(part, "lm") for part in parts],
    )


class Batch:
    """`fit_batch` with no starts, beside a SciPy loop with analytic Jacobians and good starts."""

    params = (100, 10_000)
    param_names = ("cylinders",)

    def setup(self, count):
        self.fit, self.loop = batch_and_loop(count)
        batch, (x, std) = self.fit(), np.transpose(self.loop(), (1, 0, 2))
        require_equal((batch.shape.radius, batch.shape_std.radius), (x[:, 2], std[:, 2]))

    @unit("times faster")
    def track_beside_scipy(self, count):
        return speedup(self.fit, self.loop)


def with_covariances(count):
    points = scans.tower(count)
    return points, scans.scanner_covariances(points, np.array([0, 0, 40.0]), 0.02, 0.01)


def with_numpy(points, cov):
    """Pope's iteration for `with_scipy`'s unknowns and start, with one column a coordinate."""
    P, Q = np.ascontiguousarray((points - points.mean(axis=0)).T), cov.transpose(1, 2, 0).copy()
    p, v = np.array([0, 0, 0, 0, 1.02 * scans.TOWER_RADIUS]), np.zeros(P.shape)
    for _ in range(50):
        axis, d = np.array([p[2], p[3], 1]), P + v - [[p[0]], [p[1]], [0]]
        t = axis @ d / (axis @ axis)
        d -= axis[:, None] * t
        distance = np.sqrt(np.einsum("in,in->n", d, d))
        B = d / distance
        QB, w = np.einsum("ijn,jn->in", Q, B), distance - p[4] - np.einsum("in,in->n", B, v)
        weights = 1 / np.einsum("in,in->n", B, QB)
        A = np.array([-B[0], -B[1], -B[0] * t, -B[1] * t, np.full(len(t), -1.0)])
        weighted = A * weights
        cofactor = np.linalg.inv(weighted @ A.T)
        step = -cofactor @ (weighted @ w)
        left = step @ A + w
        p, v = p + step, QB * (-weights * left)
        std = np.sqrt(cofactor.diagonal() * ((weights * left) @ left) / (len(t) - 5))
        if (np.abs(step) < 1e-3 * std).all():
            return p[2:], std[2:]
    raise RuntimeError("NumPy's iteration did not converge")


class Covariances:
    """`fit_cylinder` with a 3×3 covariance a point, beside a vectorised Gauss-Helmert iteration."""

    params = (10_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        self.points, self.cov = with_covariances(count)
        ours = self.fit()[0].propagate(lambda x: [x[3] / x[5], x[4] / x[5], x[6]])
        require_equal((ours.x, ours.std), with_numpy(self.points, self.cov))

    def fit(self):
        fit = cf.fit_cylinder(self.points, cov=self.cov)
        return fit, fit.std

    @unit("times faster")
    def track_beside_numpy(self, count):
        return speedup(self.fit, functools.partial(with_numpy, self.points, self.cov))


class Bandwidth:
    """A whole fit beside one sum over the same memory."""

    params = (100_000, 10_000_000)
    param_names = ("points",)

    def setup(self, count):
        self.points = scans.tower(count)
        fit = cf.fit_cylinder(self.points)
        assert abs(fit.shape.radius - scans.TOWER_RADIUS) < 4 * fit.shape_std.radius + 3e-5

    @unit("times the time")
    def track_beside_a_sum(self, count):
        return float(
            np.divide(*best_times(lambda: cf.fit_cylinder(self.points).std, self.points.sum))
        )


class _Files:
    def setup(self, *_):
        self.folder = Path(tempfile.mkdtemp())

    def teardown(self, *_):
        shutil.rmtree(self.folder)


class Stream(_Files):
    """A file that repeats 100,000 points, so that the answer is known to be theirs."""

    params = (200_000, 100_000_000)
    param_names = ("points",)

    def setup(self, count):
        super().setup()
        part, self.path = scans.tower(100_000), self.folder / "scan.npy"
        with self.path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (count, 3)}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(count // len(part)):
                file.write(part.astype("<f8").data)
        fit, wanted = cf.fit_cylinder(cf.stream_points(self.path)), cf.fit_cylinder(part)
        require_equal((fit.x, fit.std * np.sqrt(fit.dof / wanted.dof)), (wanted.x, wanted.std))

    def time_fit(self, count):
        cf.fit_cylinder(cf.stream_points(self.path))

    def _resident(self, source):
        return resident_memory(f"import numpy, cofactor as cf; cf.fit_cylinder({source})") / 1e6

    @unit("MB")
    def track_resident_streamed(self, count):
        return self._resident(f"cf.stream_points({str(self.path)!r})")

    @unit("MB")
    def track_resident_mapped(self, count):
        return self._resident(f"numpy.load({str(self.path)!r}, 'r')")


class Text(_Files):
    """`read_points`, which finds the layout and checks each row, beside `numpy.loadtxt`."""

    params = (10_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        super().setup()
        self.path = self.folder / "scan.xyz"
        np.savetxt(self.path, scans.tower(count), "%.4f")
        assert np.array_equal(cf.read_points(self.path), np.loadtxt(self.path))

    @unit("times the time")
    def track_beside_loadtxt(self, count):
        return 1 / speedup(lambda: cf.read_points(self.path), lambda: np.loadtxt(self.path))
