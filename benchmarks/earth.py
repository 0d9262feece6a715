"""A mixed network on the ellipsoid, from approximate coordinates to all its statistics."""

import functools
import warnings

import numpy as np

import cofactor as cf
from bench_data.national import national
from benchmarks.measure import best_times, unit
from benchmarks.network import adjust
from benchmarks.sparse_network import bare
from cofactor.linalg.sparse.backends.cholmod import why_unavailable


def adjust_on_plane(network):
    """Its observations were simulated on a plane, which the warning cannot know."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.CurvatureWarning)
        return adjust(network)


class Ellipsoid:
    """The flat network has the same points, lines, weights and errors, on a plane."""

    params = (2_000, 100_000)
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())  # which makes asv skip
        campaigns = national(count), national(count, flat=True)
        self.curved = functools.partial(adjust, campaigns[0].network())
        self.flat = functools.partial(adjust_on_plane, campaigns[1].network())
        results = self.curved()[0], self.flat()[0]
        for campaign, result in zip(campaigns, results, strict=True):
            free = ~campaign.fixed
            assert (np.abs(campaign.errors(result))[free] < 7 * result.coordinate_std[free]).all()
        assert results[0].dof == results[1].dof
        np.testing.assert_allclose(results[0].sigma0, results[1].sigma0, rtol=0.01)
        solution = results[0]._adjusted.observations.solution
        self.normal_equations = (solution.A.T @ solution.weighted_design).tocsc()

    def time_all_statistics(self, count):
        self.curved()

    @unit("times as long")
    def track_beside_flat(self, count):
        return float(np.divide(*best_times(self.curved, self.flat)))

    @unit("times as long")
    def track_beside_bare_cholmod(self, count):
        N = self.normal_equations
        peers = [functools.partial(bare, N, way) for way in ("metis", "default", "amd")]
        ours, *theirs = best_times(self.curved, *peers)
        return float(ours / min(theirs))
