"""`wtls` with five unknowns beside NumPy, odrpack and the textbook, and how it grows with n."""

import functools

import numpy as np
import odrpack
import scipy.linalg
import scipy.sparse
from scipy.spatial.transform import Rotation

import cofactor as cf
from benchmarks.measure import best_times, peak_memory, require_equal, speedup, unit
from cofactor.engine.nonlinear.loop import tolerance_for

TRUTH = np.array([1.0, -2.0, 0.5, 3.0, -1.5])


def elementwise(count):
    rng = np.random.default_rng(0)
    A, sigma_A, sigma_l = (
        rng.normal(size=(count, 5)),
        *(rng.uniform(0.01, 0.1, s) for s in ((count, 5), count)),
    )
    return A + rng.normal(0, sigma_A), A @ TRUTH + rng.normal(0, sigma_l), sigma_A, sigma_l


def ours(A, l, sigma_A, sigma_l):
    result = cf.wtls(A, l, sigma_A=sigma_A, sigma_l=sigma_l)
    return result.x, result.std


def iterated(A, l, linearise):
    """Amiri-Simkooei and Jazaeri's iteration by normal equations, from least squares."""
    x = np.linalg.solve(A.T @ A, A.T @ l)
    while True:
        w = l - A @ x
        k, adjusted, weighted = linearise(x, w)
        Q = np.linalg.inv(weighted.T @ adjusted)
        dx, std = Q @ (k @ adjusted), np.sqrt(Q.diagonal() * (k @ w) / (len(l) - len(x)))
        x = x + dx
        if (np.abs(dx) < tolerance_for(len(l)) * std).all():
            return x, std


def with_numpy(A, l, sigma_A, sigma_l):
    variances_A, variances_l = sigma_A**2, sigma_l**2

    def linearise(x, w):
        weights = 1 / (variances_A @ x**2 + variances_l)
        adjusted = variances_A * x
        adjusted *= (k := weights * w)[:, None]
        adjusted += A
        return k, adjusted, weights[:, None] * adjusted

    return iterated(A, l, linearise)


def textbook(A, l, sigma_A, sigma_l):
    Q_A, Q_l = np.diag(sigma_A.T.ravel() ** 2), np.diag(sigma_l**2)

    def linearise(x, w):
        QB = Q_A @ (B := np.kron(x, np.eye(len(l)))).T
        factor = scipy.linalg.cho_factor(B @ QB + Q_l)
        adjusted = A + (QB @ (k := scipy.linalg.cho_solve(factor, w))).reshape(5, -1).T
        return k, adjusted, scipy.linalg.cho_solve(factor, adjusted)

    return iterated(A, l, linearise)


def with_odrpack(A, l, sigma_A, sigma_l):
    result = odrpack.odr_fit(
        lambda X, b: b @ X,
        np.ascontiguousarray(A.T),
        l,
        np.linalg.solve(A.T @ A, A.T @ l),
        weight_x=np.ascontiguousarray(sigma_A.T) ** -2,
        weight_y=sigma_l**-2,
        jac_beta=lambda X, b: X,
        jac_x=lambda X, b: np.repeat(b[:, None], X.shape[1], axis=1),
    )
    return result.beta, result.sd_beta


class _Beside:
    param_names = ("rows",)
    share = 1e-3

    def setup(self, count):
        self.given = elementwise(count)
        self.ours, self.theirs = (functools.partial(f, *self.given) for f in (ours, self.peer))
        require_equal(self.ours(), self.theirs(), self.share)

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.ours, self.theirs)


class BesideNumpy(_Beside):
    params = (1_000, 1_000_000)
    peer = staticmethod(with_numpy)

    @unit("times the input")
    def track_extra_memory(self, count):
        return peak_memory(self.ours) / sum(array.nbytes for array in self.given)


class BesideOdrpack(_Beside):
    params = (1_000, 100_000)
    peer = staticmethod(with_odrpack)
    share = 1e-2


class BesideTextbook(_Beside):
    """Its Q_A takes 0.8 GB at the last size; 13 GB at 8,000 rows, where a run takes minutes."""

    params = (125, 500, 2_000)
    peer = staticmethod(textbook)

    @unit("times less memory")
    def track_memory(self, count):
        return peak_memory(self.theirs) / peak_memory(self.ours)


def banded(count):
    rng = np.random.default_rng(0)
    A, white = rng.normal(size=(count, 5)), rng.normal(0, 0.05, (count + 1, 5))
    l, A = A @ TRUTH + rng.normal(0, 0.05, count), A + white[1:] + 0.5 * white[:-1]
    band = scipy.sparse.diags_array([0.5, 1.25, 0.5], offsets=[-1, 0, 1], shape=(count, count))

    def adjust():
        cov_A = cf.stochastic.Kronecker(0.05**2 * np.eye(5), band)
        result = cf.wtls(A, l, cov_A=cov_A, sigma_l=0.05)
        return result.x, result.std

    return adjust, TRUTH


def similarity(count):
    rng, truth = np.random.default_rng(0), np.array([100, -50, 20, 0.3, -0.8, 2.0, 1.0001])
    points, (sigma_source, sigma_target) = (
        rng.uniform(-50, 50, (count, 3)),
        rng.uniform(0.001, 0.005, (2, count, 3)),
    )
    moved = truth[:3] + truth[6] * Rotation.from_euler("XYZ", truth[3:6]).apply(points)
    source, target = rng.normal(points, sigma_source), rng.normal(moved, sigma_target)

    def adjust():
        result = cf.fit_transform(
            source, target, sigma_source=sigma_source, sigma_target=sigma_target
        )
        return result.x, result.std

    return adjust, truth


class TenTimesTheRows:
    params = ((2_000, 1_000_000), ("banded", "similarity"))
    param_names = ("rows", "case")

    def setup(self, count, case):
        self.runs = []
        for size in count, count // 10:
            adjust, truth = {"banded": banded, "similarity": similarity}[case](size)
            x, std = adjust()
            np.testing.assert_array_less(np.abs(x - truth), 4 * std)
            self.runs.append(adjust)

    def time_adjust(self, count, case):
        self.runs[0]()

    @unit("times as long")
    def track_time(self, count, case):
        return float(np.divide(*best_times(*self.runs)))

    @unit("times the memory")
    def track_memory(self, count, case):
        return peak_memory(self.runs[0]) / peak_memory(self.runs[1])
