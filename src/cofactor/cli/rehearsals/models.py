"""Rehearsals of the general models and of transformations."""

import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import cofactor as cf
from cofactor.arrays import Floats, Sparse
from cofactor.cli.rehearsals.common import command, inspect
from cofactor.compiled.views import COPY_UP_TO
from cofactor.estimators.eiv.normal_pass import COLUMNS_UP_TO
from cofactor.linalg.matrices import lower_triangle
from cofactor.linalg.sparse.backends.fill import factor_entries
from cofactor.linalg.sparse.factor import BACKEND_VARIABLE, sparse_backend

_LONG = COPY_UP_TO + 1  # rows, which are read in place and so have kernels of their own


def linear() -> None:
    """Gauss-Markov models: dense and sparse, free and weak, with each kind of covariance."""
    rng = np.random.default_rng(0)
    for _ in _back_ends():
        loop = _loop(60)
        n = loop.shape[0]
        l = rng.normal(size=n)
        band = scipy.sparse.diags_array([0.2, 1.0, 0.2], offsets=[-1, 0, 1], shape=(n, n))
        blocks = np.tile([[1.0, 0.2], [0.2, 1.0]], (n // 2, 1, 1))
        shared = cf.stochastic.SparsePlusLowRank(blocks, np.ones(n))
        covariances = [{"cov": each} for each in (band, blocks, band.toarray(), shared)]
        exact = {"sigma": np.r_[0.0, np.ones(n - 1)]}
        weak = {"sigma": np.r_[1e-7, np.ones(n - 1)]}
        fixed = {"constraints": (np.eye(1, 59), [0.0])}
        bounded = {"bounds": (-1.0, 1.0)}
        options: Any
        for form in scipy.sparse.csr_array, scipy.sparse.csr_array.toarray:
            inspect(cf.gauss_markov(form(loop), l))
            A = form(loop[:, 1:])
            for options in {}, *covariances, exact, weak, fixed, bounded, {"robust": True}:
                inspect(cf.gauss_markov(A, l, **options))
            prepared = cf.PreparedModel(A)
            prepared.solve(np.c_[l, l])
            prepared.update(sigma=2.0)
            inspect(prepared.adjust(l))
            inspect(cf.variance_components(A, l, np.arange(n) % 2))
            inspect(cf.complement_adjustment(A, l))
            inspect(cf.condition_adjustment(A.T, l, 0.0))
            inspect(cf.l1_adjustment(A, l))
        large = _loop(_LONG // 2 + 1)
        inspect(cf.gauss_markov(large, rng.normal(size=large.shape[0])))
    inspect(cf.gauss_markov(rng.normal(size=(_LONG, 2)), rng.normal(size=_LONG), robust=True))
    inspect(cf.collocation(np.ones((n, 1)), l, band, sigma=1.0))
    factor_entries(lower_triangle(band), np.arange(n))  # which only a huge model would reach


def nonlinear() -> None:
    """A caller's functions, with numerical derivatives."""
    rng = np.random.default_rng(0)
    for count in 40, _LONG:
        turn = rng.uniform(0, 6, count)
        points = np.c_[np.cos(turn), np.sin(turn)] + rng.normal(0, 0.01, (count, 2))
        options: Any
        for options in {}, {"cov": [[1.0, 0.2], [0.2, 1.0]]}, {"robust": True}:
            inspect(cf.gauss_helmert(_off_circle, [0.1, 0.0, 1.0], points, **options))
    A = _loop(60)[:, 1:]
    l = rng.normal(0, 0.01, A.shape[0])
    for pattern in None, A:
        start = np.zeros(A.shape[1])
        inspect(cf.nonlinear_gauss_markov(lambda x: np.sin(A @ x), start, l, sparsity=pattern))


def errors_in_variables() -> None:
    """Total least squares. A long model has a kernel for each width and layout of its errors."""
    rng = np.random.default_rng(0)
    for count, width in [(40, 2), *((_LONG, k) for k in range(1, COLUMNS_UP_TO))]:
        A = rng.normal(size=(count, width))
        l = A.sum(axis=1) + rng.normal(0, 0.01, count)
        sigma = rng.uniform(0.01, 0.02, (count, width + 1))
        cf.wtls(A, l, sigma_A=sigma[:, 1:].copy(), sigma_l=sigma[:, 0].copy())
        if width == 2:
            inspect(cf.tls(A, l))
            for robust in None, True:
                inspect(cf.wtls(A, l, sigma_A=[0, 0.01], sigma_l=0.01, robust=robust))
            inspect(cf.wtls(A, l, cov=sigma[:, :, None] ** 2 * np.eye(3)))
    A, l = A[:40, :2], l[:40]
    band = scipy.sparse.diags_array([0.2, 1.0, 0.2], offsets=[-1, 0, 1], shape=(80, 80))
    inspect(cf.wtls(A, A.sum(axis=1) + 0.01 * l, cov_A=band, sigma_l=1.0))
    series = 0.9 ** np.arange(41) + rng.normal(0, 1e-3, 41)
    hankel = np.arange(1, 41)[:, None] + [0, 1]
    inspect(cf.structured_tls(series[:-1, None], series[1:], hankel))


def transforms() -> None:
    """Each model in the plane and in space."""
    rng = np.random.default_rng(0)
    for dimension, count in itertools.product([2, 3], [12, _LONG]):
        source = rng.uniform(0, 100, (count, dimension))
        target = source + rng.normal(5, 0.01, source.shape)
        blocks = np.tile(np.eye(dimension) + 0.1, (count, 1, 1))
        errors = {"sigma_source": 0}, {"cov_source": blocks}, {"sigma_target": target / 100}
        options: Any
        for model in "rigid", "similarity", "affine":
            for options in {}, *errors:
                fit = cf.fit_transform(source, target, model=model, **options)
                if count < _LONG:
                    inspect(fit)
                    fit.point_test()
                    inspect(fit.apply_with_errors(source, sigma=0.01))
        np.savetxt("source.txt", source[:12])
        np.savetxt("target.txt", target[:12])
        command("transform source.txt target.txt --robust --apply source.txt --csv applied.csv")


def small_problems() -> None:
    """Batches of small problems, with errors that they share or have for themselves."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 12, 2))
    l = A.sum(axis=2) + rng.normal(0, 0.01, (4, 12))
    options: Any
    for options in {}, {"sigma": np.ones(l.shape)}, {"cov": np.eye(12) + 0.1}:
        inspect(cf.gauss_markov_batch(A, l, **options))
    for options in {}, {"sigma_A": np.ones(A.shape), "sigma_l": 1.0}, {"cov": np.eye(3) + 0.1}:
        inspect(cf.wtls_batch(A, l, **options))
    for options in {}, {"sigma_source": 0.0}, {"cov_source": np.eye(2) + 0.1}:
        inspect(cf.fit_transform_batch(A, A + 0.01 * l[..., None], **options))


def _back_ends() -> Iterator[None]:
    """Choose each sparse back end of this installation in turn."""
    for name in dict.fromkeys([sparse_backend(), "scipy"]):
        os.environ[BACKEND_VARIABLE] = name
        yield


def _loop(size: int) -> Sparse:
    """The design matrix (2 size, size) of a levelling loop that is run twice."""
    forward = scipy.sparse.eye_array(size, k=1) + scipy.sparse.eye_array(size, k=1 - size)
    return scipy.sparse.vstack([forward - scipy.sparse.eye_array(size)] * 2, format="csr")


def _off_circle(points: Floats, x: Floats) -> Floats:
    return np.hypot(points[:, 0] - x[0], points[:, 1] - x[1]) - x[2]
