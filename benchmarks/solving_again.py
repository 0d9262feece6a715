"""A prepared model beside CHOLMOD's own phases, and a network's new epoch beside a fresh start."""

import functools
import itertools

import numpy as np
import scipy.sparse

import cofactor as cf
from bench_data import campaigns
from bench_data.networks import plane_network
from benchmarks.measure import best_times, require_equal, speedup, unit
from benchmarks.sparse_network import bare
from cofactor.compiled.pools import serial_blas, serial_openmp
from cofactor.linalg.sparse.backends.cholmod import why_unavailable

ORDERINGS = "metis", "amd"


def normal_equations(A, l, sigma):
    white = scipy.sparse.diags_array(1 / sigma) @ A
    return scipy.sparse.csc_matrix(white.T @ white), white.T @ (l / sigma)


def serially(function, argument):
    with serial_blas(), serial_openmp():
        return function(argument)


class Prepared:
    """The peers get their N and b ready-made, and neither refine nor check their solution."""

    params = (2_000, 100_000)
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())  # which makes asv skip
        A, self.l, sigma = plane_network(count)[:3]
        self.model = cf.PreparedModel(A, sigma=sigma)
        sigmas = sigma * np.random.default_rng(0).uniform(0.5, 2, (2, len(sigma)))
        self.sigmas = itertools.cycle(sigmas)
        self.N, self.b = normal_equations(A, self.l, sigmas[0])
        self.factors = [bare(self.N, ordering) for ordering in ORDERINGS]
        x, theirs = self.with_new_weights(), self.factors[0](self.b)
        np.testing.assert_allclose(x, theirs, rtol=0, atol=1e-6 * np.abs(theirs).max())

    def with_new_weights(self):
        self.model.update(sigma=next(self.sigmas))
        return self.model.solve(self.l)

    def time_new_weights(self, count):
        self.with_new_weights()

    @unit("times as long")
    def track_new_observations(self, count):
        peers = [functools.partial(serially, factor, self.b) for factor in self.factors]
        ours, *theirs = best_times(lambda: self.model.solve(self.l), *peers)
        return float(ours / min(theirs))

    @unit("times as long")
    def track_new_weights(self, count):
        peers = [functools.partial(serially, f.cholesky_inplace, self.N) for f in self.factors]
        ours, *theirs = best_times(self.with_new_weights, *peers)
        return float(ours / min(theirs))


class Epoch:
    """The peer is `Network.adjust` of a network that is already built. Both give coordinates."""

    params = ((300, 20_000), ("given", "lacking"))
    param_names = ("points", "approximations")

    def setup(self, count, approximations):
        campaign = campaigns.plane(count)
        if approximations == "lacking":
            campaign = campaign.bare()
        prepared = cf.PreparedNetwork(campaign.network())
        prepared.adjust()
        values = np.random.default_rng(1).normal(campaign.value, campaign.sigma)
        self.ours = functools.partial(prepared.adjust, values)
        self.afresh = campaign._replace(value=values).network().adjust
        require_equal(*((result.x, result.std) for result in (self.ours(), self.afresh())))

    @unit("times faster")
    def track_beside_afresh(self, *_):
        return speedup(self.ours, self.afresh)
