"""The kernel for small linear models, l + v = A x."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import kernel, routine
from cofactor.estimators.small.fits import Fits, note_solution, own, unsolved_fits
from cofactor.linalg.dense.small import back_substituted, factor_covariance, triangle, whiten


@kernel
def linear_fits(count: int, A: Floats, l: Floats, sigma: Floats) -> Fits:
    """Solve `count` problems, for stacks A (k, n, u) and l (k, n).

    `sigma` is (k, 1, 1) or (k, 1, n) for standard deviations, or (k, n, n) for the lower triangle L
    of a covariance L Lᵀ. Ω is summed from the residuals, which keeps it exact for exact data.
    """
    _, n, u = A.shape
    fits = unsolved_fits(count, u, u)
    columns = np.empty((u + 1, n))
    residuals = np.empty((1, n))
    for problem in range(count):
        own_A, own_l, own_sigma = own(A, problem), own(l, problem), own(sigma, problem)
        for i in range(n):
            for j in range(u):
                columns[j, i] = own_A[i, j]
            columns[u, i] = own_l[i]
        _standardise(own_sigma, columns)
        R = triangle(columns)
        x = back_substituted(R)

        for i in range(n):
            adjusted = 0.0
            for j in range(u):
                adjusted += own_A[i, j] * x[j]
            residuals[0, i] = adjusted - own_l[i]
        _standardise(own_sigma, residuals)
        omega = 0.0
        for i in range(n):
            omega += residuals[0, i] ** 2
        note_solution(fits, problem, x, R, omega)
        fits.iterations[problem] = 1
    return fits


@routine
def _standardise(sigma: Floats, columns: Floats) -> None:
    """Whiten `columns`, which are given as rows, by one problem's `sigma`."""
    if len(sigma) > 1:
        whiten(sigma, columns)
        return
    for i in range(columns.shape[1]):
        reciprocal = 1.0 / sigma[0, min(i, sigma.shape[1] - 1)]
        for j in range(len(columns)):
            columns[j, i] *= reciprocal


@kernel
def covariance_roots(blocks: Floats) -> Floats:
    """The lower triangle L with L Lᵀ = Q, for each Q of a stack. A NaN marks an unsafe Q."""
    roots = np.zeros(blocks.shape)
    for block in range(len(blocks)):
        if not factor_covariance(blocks[block], roots[block]):
            roots[block, 0, 0] = np.nan
    return roots
