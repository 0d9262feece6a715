"""A plane network from approximate coordinates to all its statistics, beside two peers."""

import functools
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse

from bench_data import campaigns
from benchmarks.measure import best_times, require_equal, resident_memory, speedup, unit
from benchmarks.sparse_network import bare
from cofactor.compiled.pools import serial_blas, serial_openmp
from cofactor.linalg.sparse.backends.cholmod import why_unavailable
from cofactor.linalg.sparse.factor import SparseFactor

ROOT = Path(__file__).resolve().parents[1]
RAILWAY = ROOT.parent / "shared/reference/networks/railway/railway-survey.gkf"


def adjust(network, **options):
    result = network.adjust(**options)
    points = result.coordinate_std, result.ellipses(), result.relative_ellipses()
    tests = result.residuals, result.redundancy, result.outlier_test(), result.reliability()
    return result, points, result.orientations, tests


class ByHand:
    """What a careful user of SciPy and scikit-sparse would write. It gives coordinates only."""

    def __init__(self, campaign):
        self.campaign, count = campaign, len(campaign.given)
        self.a, self.b = campaign.station[::2], campaign.target[::2]
        self.free = np.c_[~campaign.fixed, ~campaign.fixed, np.ones(count, bool)].ravel()

    def start(self):
        x = np.c_[self.campaign.given[:, :2], np.zeros(len(self.campaign.given))]
        x[self.a, 2] = np.arctan2(*(x[self.b] - x[self.a]).T[:2]) - self.campaign.value[::2]
        return x

    def linearise(self, x):
        a, b, (value, sigma) = self.a, self.b, self.campaign[6:8]
        e, n = (x[b, :2] - x[a, :2]).T
        d, edges = np.hypot(e, n), len(a)
        turn = (value[::2] - np.arctan2(e, n) + x[a, 2] + np.pi) % (2 * np.pi) - np.pi
        ends = np.c_[3 * a, 3 * a + 1, 3 * b, 3 * b + 1]
        rays = np.c_[np.c_[-n, e, n, -e] / d[:, None] ** 2, -np.ones(edges)] / sigma[::2, None]
        ranges = np.c_[-e, -n, e, n] / (d * sigma[1::2])[:, None]
        starts = np.r_[0, np.cumsum(np.tile([5, 4], edges))]
        stored = np.c_[rays, ranges].ravel(), np.c_[ends, 3 * a + 2, ends].ravel(), starts
        A = scipy.sparse.csr_matrix(stored, (2 * edges, x.size))[:, self.free]
        return A, np.c_[turn, value[1::2] - d].ravel() / sigma

    def __call__(self):
        from sksparse import cholmod

        x, factor, dx = self.start(), None, np.inf
        with serial_blas(), serial_openmp():
            while np.abs(dx).max() > 1e-6:
                A, l = self.linearise(x)
                N = (A.T @ A).tocsc()
                factor = factor or cholmod.analyze(N)
                factor.cholesky_inplace(N)
                x.ravel()[self.free] += (dx := factor(A.T @ l))
        return x[:, :2]


class _Plane:
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())  # which makes asv skip
        self.campaign = campaigns.plane(count)
        self.adjust = functools.partial(adjust, self.campaign.network())
        result, free = self.adjust()[0], ~self.campaign.fixed
        self.ours = result.coordinates[free, :2], result.coordinate_std_apriori[free, :2]


class Plane(_Plane):
    params = (1_000, 10_000, 100_000)

    def setup(self, count):
        super().setup(count)
        self.hand, free = ByHand(self.campaign), ~self.campaign.fixed
        require_equal(self.ours, (self.hand()[free], self.ours[1]))

    @unit("GB")
    def track_resident_memory(self, count):
        made = f"from bench_data.campaigns import plane; network = plane({count}).network()"
        code = f"{made}; from benchmarks.network import adjust; adjust(network)"
        return resident_memory(code) / 1e9

    @unit("times as long")
    def track_beside_bare_cholmod(self, count):
        A = self.hand.linearise(self.hand.start())[0]
        N = (A.T @ A).tocsc()
        peers = [functools.partial(bare, N, way) for way in ("metis", "default", "amd")]
        ours, *theirs = best_times(self.adjust, *peers)
        return float(ours / min(theirs))

    @unit("times faster")
    def track_beside_coordinates_by_hand(self, count):
        return speedup(self.adjust, self.hand)


def deviations_of(count):
    """A call that adjusts so many points, and holds their deviations against the truth."""
    campaign = campaigns.plane(count)
    network = campaign.network()

    def deviations():
        result = network.adjust()
        errors = (result.coordinates - campaign.truth)[~campaign.fixed, :2]
        assert (np.abs(errors) < 7 * result.coordinate_std[~campaign.fixed, :2]).all()

    return deviations


class National:
    """All standard deviations, beside those of a tenth of the points."""

    params = (5_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())

    @unit("times as long")
    def track_beside_a_tenth(self, count):
        large, small = deviations_of(count), deviations_of(count // 10)
        small()
        return float(np.divide(*best_times(large, small)))

    @unit("GB")
    def track_resident_memory(self, count):
        code = f"from bench_data.campaigns import plane; plane({count}).network().adjust().std"
        return resident_memory(code) / 1e9


class Railway:
    """833 points, 738 of them without coordinates, beside five points: whole processes."""

    params = ("text", "json")
    param_names = ("output",)

    def setup(self, output):
        if not RAILWAY.exists():
            raise NotImplementedError("the reference data are missing")
        small = RAILWAY.parents[1] / "krumm/3D/Wolf_3D_Distance_fix.gkf"
        command = [sys.executable, "-m", "cofactor", "adjust", *["--json"] * (output == "json")]
        self.runs = [
            functools.partial(subprocess.run, [*command, path], check=True, capture_output=True)
            for path in (RAILWAY, small)
        ]
        for run in self.runs:
            run()

    @unit("times as long")
    def track_beside_five_points(self, output):
        railway, small = best_times(*self.runs)
        return float(railway / small)


class Reweighted:
    """The rounds of a robust adjustment and of variance components share one symbolic analysis."""

    params = ((1_000, 30_000), ("robust", "components"))
    param_names = ("points", "weights")

    def setup(self, count, weights):
        campaign = campaigns.plane(count)
        if weights == "robust":
            campaign.value[::101] += 20 * campaign.sigma[::101]
        else:
            campaign.sigma[::2] *= 2
        self.network = campaign.network()
        with mock.patch.object(
            SparseFactor, "_analyse", autospec=True, side_effect=SparseFactor._analyse
        ) as spy:
            self.network.adjust(**{weights: True})
        self.analyses = spy.call_count

    @unit("analyses")
    def track_analyses(self, count, weights):
        return self.analyses

    @unit("times as long")
    def track_beside_plain(self, count, weights):
        ours, plain = best_times(
            lambda: adjust(self.network, **{weights: True}), lambda: adjust(self.network)
        )
        return float(ours / plain)
