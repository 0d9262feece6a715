"""`fit_cylinder` with no start, beside SciPy with an analytic Jacobian and a good start."""

import functools

import numpy as np
import scipy.optimize

import cofactor as cf
from bench_data import scans
from benchmarks.measure import peak_memory, require_equal, speedup, unit


def with_scipy(points, method):
    """The axis is (x, y, 0) + t (a, b, 1) about the centroid; the start is upright, and 2 % off."""
    px, py, pz = np.ascontiguousarray((points - points.mean(axis=0)).T)

    @functools.lru_cache(1)
    def geometry(x, y, a, b, radius):
        dx, dy = px - x, py - y
        t = (a * dx + b * dy + pz) / (1 + a * a + b * b)
        dx, dy, dz = dx - a * t, dy - b * t, pz - t
        return dx, dy, t, np.sqrt(dx * dx + dy * dy + dz * dz)

    def jacobian(p):
        dx, dy, t, distance = geometry(*p)
        J = np.empty((5, len(t)))
        J[0], J[1], J[4] = -dx / distance, -dy / distance, -1.0
        J[2], J[3] = J[0] * t, J[1] * t
        return J.T

    start = [0, 0, 0, 0, 1.02 * scans.TOWER_RADIUS]
    found = scipy.optimize.least_squares(
        lambda p: geometry(*p)[3] - p[4], start, jacobian, method=method
    )
    variances = np.linalg.inv(found.jac.T @ found.jac).diagonal() * 2 * found.cost / (len(px) - 5)
    return found.x[2:], np.sqrt(variances[2:])


class Cylinder:
    params = (2402, 100_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        self.points = scans.tower(count)
        self.peers = [functools.partial(with_scipy, self.points, m) for m in ("lm", "trf")]
        ours = self.fit()[0].propagate(lambda x: [x[3] / x[5], x[4] / x[5], x[6]])
        for peer in self.peers:
            require_equal((ours.x, ours.std), peer())

    def fit(self):
        fit = cf.fit_cylinder(self.points)
        return fit, fit.std, fit.cofactor.toarray()

    @unit("times faster")
    def track_beside_scipy(self, count):
        return speedup(self.fit, *self.peers)

    @unit("times the input")
    def track_extra_memory(self, count):
        return peak_memory(self.fit) / self.points.nbytes
