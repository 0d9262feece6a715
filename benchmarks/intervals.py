"""All bounds of a levelling network, beside a separate call of SciPy's `linprog` for each."""

import numpy as np
import scipy.optimize
import scipy.sparse

import cofactor as cf
from bench_data import campaigns
from benchmarks.measure import speedup, unit


class Levelling:
    params = (30, 500)
    param_names = ("unknowns",)

    def setup(self, count):
        campaign, rng = campaigns.levelling(count + 1), np.random.default_rng(0)
        points = scipy.sparse.eye_array(count + 1, format="csr")[:, ~campaign.fixed]
        self.A, tolerance = points[campaign.target] - points[campaign.station], 3 * campaign.sigma
        l = self.A @ rng.normal(0, 0.1, count) + rng.normal(0, campaign.sigma).clip(
            -tolerance, tolerance
        )
        self.ends = l - tolerance, l + tolerance
        result = self.ours()
        np.testing.assert_allclose(
            [result.lower, result.upper], self.separately(), atol=1e-6, rtol=0
        )

    def ours(self):
        return cf.interval_adjustment(self.A, *self.ends)

    def separately(self):
        A, b = scipy.sparse.vstack([self.A, -self.A]), np.r_[self.ends[1], -self.ends[0]]
        costs = np.eye(A.shape[1])
        return [
            [sign * scipy.optimize.linprog(sign * c, A, b, bounds=(None, None)).fun for c in costs]
            for sign in (1, -1)
        ]

    def time_bounds(self, count):
        self.ours()

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.ours, self.separately)
