"""A start that outliers do not reach, even those with leverage: the least median of squares."""

import numpy as np

from cofactor.arrays import Flags, Floats, Matrix
from cofactor.linalg.matrices import dense
from cofactor.linalg.sampling import scattered

_UNKNOWNS_UP_TO = 16
_SAMPLE = 1000  # rows that judge a trial
_TRIALS = 500
_WITHIN = 3.0  # times the miss that judged the best trial


def consensus(A: Matrix, l: Floats, sigma: Floats) -> Flags | None:
    """The rows of A X ≈ l that agree with the best of some exact fits (Rousseeuw 1984).

    l may have several columns. It is None where trials have no chance: with many unknowns, few
    rows, or columns that only a few rows use. The trials are seeded.
    """
    (n, u), l = A.shape, l.reshape(A.shape[0], -1)
    if u > _UNKNOWNS_UP_TO or n < u + 3 or not sigma.any():
        return None
    A = dense(A)
    if (np.count_nonzero(A, axis=0) < n / 2).any():
        return None
    exact, rows = sigma == 0, scattered(n, _SAMPLE)
    sigma = np.where(exact, sigma[~exact].min(), sigma)[:, None]
    scale = np.median(np.abs(A[rows]), axis=0) + np.abs(A).max(axis=0) * 1e-12
    a, b = A[rows] / scale / sigma[rows], l[rows] / sigma[rows]
    drawn = np.random.default_rng(0).random((_TRIALS, len(rows))).argpartition(u, axis=1)[:, :u]
    X = np.linalg.pinv(a[drawn], rcond=1e-12) @ b[drawn]
    rank = (len(rows) + u + 1) // 2 - 1
    medians = np.partition(np.linalg.norm(a @ X - b, axis=2), rank, axis=1)[:, rank]
    best = np.argmin(medians)
    misses = np.linalg.norm((A / scale @ X[best] - l) / sigma, axis=1)
    return exact | (misses <= _WITHIN * medians[best] + 1e-13 * np.median(np.abs(b)))
