"""Time and peak memory of the main paths over sizes. The plot adds their peers."""

import functools

import cofactor as cf
from bench_data import campaigns, scans
from benchmarks import cylinder, network, pipelines, total_least_squares


class _Path:
    """`contestants` gives our call and the peer's. The peak is that of the whole process."""

    param_names = ("size",)

    def setup(self, size):
        self.contestants(self.params[0])[0]()  # loads the kernels
        self.run = self.contestants(size)[0]

    def time_run(self, size):
        self.run()

    def peakmem_run(self, size):
        self.run()


class Cylinder(_Path):
    params = tuple(10**k for k in range(2, 8))

    def contestants(self, size):
        points = scans.tower(size)
        return lambda: cf.fit_cylinder(points).std, lambda: cylinder.with_scipy(points, "lm")


class Covariances(_Path):
    params = tuple(10**k for k in range(2, 7))

    def contestants(self, size):
        points, cov = pipelines.with_covariances(size)
        return (
            lambda: cf.fit_cylinder(points, cov=cov).std,
            lambda: pipelines.with_numpy(points, cov),
        )


class Batch(_Path):
    params = tuple(10**k for k in range(1, 5))

    def contestants(self, size):
        return pipelines.batch_and_loop(size)


class TotalLeastSquares(_Path):
    params = tuple(10**k for k in range(2, 7))

    def contestants(self, size):
        given = total_least_squares.elementwise(size)
        return (
            functools.partial(total_least_squares.ours, *given),
            functools.partial(total_least_squares.with_numpy, *given),
        )


class Network(_Path):
    params = tuple(10**k for k in range(2, 6))

    def contestants(self, size):
        campaign = campaigns.plane(size)
        return functools.partial(network.adjust, campaign.network()), network.ByHand(campaign)
