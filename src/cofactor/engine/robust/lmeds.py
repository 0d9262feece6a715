"""Least median of squares (Rousseeuw 1984): a start that outliers with leverage do not reach."""

import numpy as np

from cofactor.arrays import Flags, Floats, Matrix
from cofactor.engine.robust.subsets import quantile_scores, random_subsets
from cofactor.linalg.matrices import dense
from cofactor.linalg.sampling import stratified_sample

_TRIALS = 500  # a few milliseconds; with half outliers, that is enough for six unknowns
_UNKNOWNS_UP_TO = 16  # with a quarter of outliers, five of the trials are then still clean
_LEAST_REDUNDANCY = 3  # with less, the median is the residual of a row that was fitted exactly
_SAMPLE = 1000  # rows that judge a trial; their median is good to about 4 %
_INLIER_UP_TO = 3.0  # times the best median, which is 2 σ for normal errors
_SINGULAR_UP_TO = 1e-12  # relative, of a trial's singular values and of a column's scale
_ROUNDING = 1e-13  # of l; it keeps the rows of exact data, whose median is 0


def lmeds_inliers(A: Matrix, l: Floats, sigma: Floats) -> Flags | None:
    """Mark the rows of A X ≈ l that agree with the best of some exact fits to u random rows.

    l may have several columns. The answer is None where trials have no chance: with many unknowns,
    few rows, or columns that only a few rows use. The trials are seeded.
    """
    n, u = A.shape
    if u > _UNKNOWNS_UP_TO or n < u + _LEAST_REDUNDANCY or not sigma.any():
        return None
    A = dense(A)
    if (np.count_nonzero(A, axis=0) < n / 2).any():
        return None
    l = l.reshape(n, -1)
    exact = sigma == 0
    sigma = np.where(exact, sigma[~exact].min(), sigma)[:, None]

    sample = stratified_sample(n, _SAMPLE)
    column_scale = np.median(np.abs(A[sample]), axis=0) + np.abs(A).max(axis=0) * _SINGULAR_UP_TO
    white_A = A[sample] / column_scale / sigma[sample]
    white_l = l[sample] / sigma[sample]

    subsets = random_subsets(np.random.default_rng(0), _TRIALS, len(sample), u)
    X = np.linalg.pinv(white_A[subsets], rcond=_SINGULAR_UP_TO) @ white_l[subsets]
    rank = (len(sample) + u + 1) // 2 - 1  # gives the highest breakdown point
    medians = quantile_scores(np.linalg.norm(white_A @ X - white_l, axis=2), rank)
    best = np.argmin(medians)

    residuals = np.linalg.norm((A / column_scale @ X[best] - l) / sigma, axis=1)
    limit = _INLIER_UP_TO * medians[best] + _ROUNDING * np.median(np.abs(white_l))
    return exact | (residuals <= limit)
