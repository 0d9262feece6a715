"""A caller's ellipse in `gauss_helmert`, beside the same functions in odrpack."""

import numpy as np
import odrpack

import cofactor as cf
from benchmarks.measure import require_equal, speedup, unit

TRUTH = np.array([3.0, -2.0, 0.09, 0.03, 0.16])
START = TRUTH * [1.05, 0.95, 1.1, 0.8, 0.9]
SIGMA = np.array([0.01, 0.02])


def ellipse(x, y, p):
    dx, dy = x - p[0], y - p[1]
    return (p[2] * dx + 2 * p[3] * dy) * dx + p[4] * dy * dy - 1


def by_point(x, y, p):
    dx, dy = x - p[0], y - p[1]
    return 2 * np.array([p[2] * dx + p[3] * dy, p[3] * dx + p[4] * dy])


def by_parameter(x, y, p):
    dx, dy = x - p[0], y - p[1]
    return np.array([*-by_point(x, y, p), dx * dx, 2 * dx * dy, dy * dy])


class Ellipse:
    params = ((1_000, 100_000), ("numerical", "analytic"))
    param_names = ("points", "derivatives")

    def setup(self, count, derivatives):
        rng = np.random.default_rng(0)
        angle, root = rng.uniform(0, 2 * np.pi, count), np.linalg.cholesky(TRUTH[[[2, 3], [3, 4]]])
        on_it = TRUTH[:2] + np.c_[np.cos(angle), np.sin(angle)] @ np.linalg.inv(root)
        self.points = on_it + rng.normal(0, SIGMA, (count, 2))
        self.analytic = derivatives == "analytic"
        require_equal(self.ours(), self.theirs(), 1e-2)

    def ours(self):
        def jac(l, p):
            return by_parameter(*l.T, p).T, by_point(*l.T, p).T

        result = cf.gauss_helmert(
            lambda l, p: ellipse(*l.T, p),
            START,
            self.points,
            sigma=SIGMA,
            jac=jac if self.analytic else None,
        )
        return result.x, result.std

    def theirs(self):
        jacobians = {
            "jac_beta": lambda l, p: by_parameter(*l, p),
            "jac_x": lambda l, p: by_point(*l, p),
        }
        result = odrpack.odr_fit(
            lambda l, p: ellipse(*l, p),
            np.ascontiguousarray(self.points.T),
            np.zeros(len(self.points)),
            START,
            weight_x=SIGMA**-2,
            task="implicit-ODR",
            maxit=1000,
            # With its default, forward differences, it stops with a numerical error.
            **(jacobians if self.analytic else {"diff_scheme": "central"}),
        )
        return result.beta, result.sd_beta

    def time_fit(self, count, derivatives):
        self.ours()

    @unit("times faster")
    def track_beside_odrpack(self, count, derivatives):
        return speedup(self.ours, self.theirs)
