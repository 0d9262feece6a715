"""Batches of small problems beside NumPy's stacked closed forms, and single calls beside NumPy."""

import functools

import numpy as np
from scipy.spatial.transform import Rotation

import cofactor as cf
from benchmarks import total_least_squares
from benchmarks.measure import best_times, require_equal, unit


def stacked_svd(A, l):
    """Total least squares with equal weights, and no cofactors."""
    z = np.linalg.svd(np.concatenate([A, l[..., None]], axis=2), full_matrices=False).Vh[:, -1]
    return -z[:, :-1] / z[:, -1:]


def stacked_umeyama(source, target):
    """The similarity for an exact source, and no cofactors."""
    source_mean, target_mean = source.mean(axis=1), target.mean(axis=1)
    p, q = source - source_mean[:, None], target - target_mean[:, None]
    U, S, Vt = np.linalg.svd(q.transpose(0, 2, 1) @ p)
    sense = np.sign(np.linalg.det(U @ Vt))
    U[:, :, -1] *= sense[:, None]
    S[:, -1] *= sense
    L = (S.sum(axis=1) / np.einsum("kij,kij->k", p, p))[:, None, None] * (U @ Vt)
    return target_mean - np.einsum("kab,kb->ka", L, source_mean), L


def linear_by_hand(A, l, sigma):
    """By normal equations, which is the fastest way, and the least accurate."""
    white_A, white_l = A / sigma[:, None], l / sigma
    Q = np.linalg.inv(white_A.T @ white_A)
    x = Q @ (white_l @ white_A)
    v = white_A @ x - white_l
    return x, np.sqrt(Q.diagonal() * (v @ v) / (len(l) - len(x)))


def linear(A, l, sigma):
    result = cf.gauss_markov(A, l, sigma=sigma)
    return result.x, result.std


class _Beside:
    @unit("times as long")
    def track_beside_numpy(self, *_):
        return float(np.divide(*best_times(self.ours, self.theirs)))


class TotalBatch(_Beside):
    """The SVD cannot weight single entries. The timed batch does, and gives cofactors."""

    params = (200, 2_000)
    param_names = ("problems",)

    def setup(self, count):
        rng = np.random.default_rng(0)
        exact, sigma = rng.normal(size=(count, 30, 3)), rng.uniform(0.01, 0.1, (count, 30, 4))
        sigma_A, sigma_l = sigma[..., :3].copy(), sigma[..., 3].copy()
        A, l = rng.normal(exact, sigma_A), rng.normal(exact @ [1, -2, 0.5], sigma_l)
        self.ours = functools.partial(cf.wtls_batch, A, l, sigma_A=sigma_A, sigma_l=sigma_l)
        self.theirs = functools.partial(stacked_svd, A, l)
        np.testing.assert_allclose(cf.wtls_batch(A, l).x, self.theirs(), rtol=1e-8)
        batch = self.ours()
        for k in range(0, count, count // 10):
            by_hand = total_least_squares.with_numpy(A[k], l[k], sigma_A[k], sigma_l[k])
            require_equal((batch.x[k], batch.std[k]), by_hand)


class SimilarityBatch(_Beside):
    """Umeyama's problem has errors in the target alone. Errors in both change only the scale."""

    params = ((1_000, 10_000), ("target", "both"))
    param_names = ("problems", "errors")

    def setup(self, count, errors):
        rng = np.random.default_rng(0)
        source = rng.uniform(-50, 50, (count, 10, 3))
        L = rng.uniform(0.9, 1.1, (count, 1, 1)) * Rotation.random(count, rng).as_matrix()
        target = rng.normal(source @ L.transpose(0, 2, 1) + [100, -50, 20], 0.01)
        sigmas = {"sigma_source": 0.0 if errors == "target" else 0.01, "sigma_target": 0.01}
        self.ours = functools.partial(cf.fit_transform_batch, source, target, **sigmas)
        self.theirs = functools.partial(stacked_umeyama, source, target)
        batch, (t, L) = self.ours(), self.theirs()
        np.testing.assert_array_less(np.abs(batch.translation - t), 1e-3 * batch.std[:, :3])
        np.testing.assert_allclose(batch.linear, L, atol=1e-6)


class Single(_Beside):
    """Estimates and standard deviations of five unknowns, with a σ for each entry."""

    params = ((100,), ("gauss_markov", "wtls"))
    param_names = ("rows", "estimator")

    def setup(self, count, estimator):
        given = total_least_squares.elementwise(count)
        pair = total_least_squares.ours, total_least_squares.with_numpy
        if estimator == "gauss_markov":
            pair, given = (linear, linear_by_hand), (*given[:2], given[3])
        self.ours, self.theirs = (functools.partial(function, *given) for function in pair)
        require_equal(self.ours(), self.theirs())
