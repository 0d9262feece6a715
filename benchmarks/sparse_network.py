"""A linearised plane network with all its statistics, beside CHOLMOD's factorisation alone."""

import functools

import numpy as np
import scipy.sparse

import cofactor as cf
from bench_data.networks import plane_network
from benchmarks.measure import best_times, unit
from cofactor.compiled.pools import serial_blas, serial_openmp
from cofactor.linalg.sparse.backends.cholmod import why_unavailable


def adjust(network, **options):
    result = cf.gauss_markov(network.A, network.l, sigma=network.sigma, **options)
    return result, result.std, result.redundancy


def bare(N, ordering):
    """Held to one thread, CHOLMOD is two to three times faster here than as it is installed."""
    from sksparse import cholmod

    with serial_blas(), serial_openmp():
        return cholmod.cholesky(N, ordering_method=ordering)


class _Network:
    params = (2_000, 100_000)
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())  # which makes asv skip
        self.fixed = plane_network(count)


class Fixed(_Network):
    def setup(self, count):
        super().setup(count)
        A, l, sigma = self.fixed[:3]
        white = scipy.sparse.diags_array(1 / sigma) @ A
        self.N = scipy.sparse.csc_matrix(white.T @ white)
        factor, (result, std, redundancy) = bare(self.N, "metis"), adjust(self.fixed)
        np.testing.assert_array_less(np.abs(result.x - factor(white.T @ (l / sigma))), 1e-3 * std)
        rows, columns = np.random.default_rng(0).integers(A.shape, size=(10, 2)).T
        for J, ours in (
            (white[rows], 1 - redundancy[rows]),
            (
                scipy.sparse.eye_array(len(std), format="csr")[columns],
                result.std_apriori[columns] ** 2,
            ),
        ):
            np.testing.assert_allclose(ours, (J @ factor(J.T.toarray())).diagonal(), rtol=1e-6)

    def time_adjust(self, count):
        adjust(self.fixed)

    @unit("times as long")
    def track_beside_bare_cholmod(self, count):
        peers = [functools.partial(bare, self.N, way) for way in ("metis", "default", "amd")]
        ours, *theirs = best_times(lambda: adjust(self.fixed), *peers)
        return float(ours / min(theirs))


class Free(_Network):
    params = (_Network.params, ("found", "given"))
    param_names = ("points", "null space")

    def setup(self, count, null_space):
        super().setup(count)
        free = plane_network(count, free=True)
        known = free.null_space if null_space == "given" else None
        self.adjust = functools.partial(adjust, free, null_space=known)
        result, _, redundancy = self.adjust()
        # The same network with three coordinates struck out must give the same residuals.
        kept = np.setdiff1d(np.arange(3 * count), [0, 1, 3 * count - 3])
        held, _, held_redundancy = adjust(free._replace(A=free.A[:, kept]))
        assert result.defect == 3
        np.testing.assert_array_less(np.abs(result.residuals - held.residuals), 1e-6 * free.sigma)
        np.testing.assert_allclose(redundancy, held_redundancy, atol=1e-6)

    @unit("times as long")
    def track_beside_fixed(self, count, null_space):
        free, fixed = best_times(self.adjust, lambda: adjust(self.fixed))
        return float(free / fixed)
