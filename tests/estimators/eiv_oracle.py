"""Weighted total least squares with dense matrices, as Popović (2016, §4.3) has it."""

from types import SimpleNamespace

import numpy as np

from tests.helpers import close, draw, pinv


def dense_wtls(A, l, Q, x=None):
    """Q is over vec([A l]). The answer is over [A l] row by row, as a result has it."""
    (n, u), Y = A.shape, np.c_[A, l]
    x = np.linalg.lstsq(A, l, rcond=None)[0] if x is None else x
    for _ in range(500):
        B = np.kron(np.append(x, -1), np.eye(n))
        M = B @ Q @ B.T
        V = (Q @ B.T @ pinv(M) @ (l - A @ x)).reshape(u + 1, n).T
        adjusted = (Y + V)[:, :u]
        bordered = np.linalg.inv(np.block([[M, adjusted], [adjusted.T, np.zeros((u, u))]]))
        k, dx = np.split(bordered[:, :n] @ (l - A @ x), [n])
        x = x + dx
        if np.abs(dx).max() < 1e-13:
            break
    order = np.arange(n * (u + 1)).reshape(u + 1, n).T.ravel()
    Qg, Q = (B.T @ bordered[:n, :n] @ B)[np.ix_(order, order)], Q[np.ix_(order, order)]
    return SimpleNamespace(
        x=x,
        V=V,
        omega=k @ M @ k,
        Qx=-bordered[n:, n:],
        Qv=Q @ Qg @ Q,
        R=Q @ Qg,
        Qg=Qg,
        g=(k @ B)[order],
    )


def disturbed(rng, A, Q):
    """[A l] for a random x, with errors of the covariance Q."""
    errors = draw(rng, 1e4 * Q).reshape(-1, len(A)).T / 100
    Y = np.c_[A, A @ rng.normal(size=A.shape[1])] + errors
    return Y[:, :-1], Y[:, -1]


def assert_equals(result, expected, kept=slice(None), tolerance=1e-7):
    """`kept` are the entries of [A l] that the result has as observations."""
    close(result.x, expected.x, tolerance)
    close(result.omega, expected.omega, tolerance)
    close(result.cofactor.toarray() / expected.Qx.max(), expected.Qx / expected.Qx.max(), tolerance)
    close(result.residuals.ravel(), expected.V.ravel()[kept], tolerance)
    close(result.redundancy.ravel(), expected.R.diagonal()[kept], 10 * tolerance)
    close(result.residual_cofactor.diagonal(), expected.Qv.diagonal()[kept], tolerance)
    close(result.residual_cofactor.toarray(), expected.Qv[kept][:, kept], tolerance)
    with np.errstate(all="ignore"):
        w = (expected.g / np.sqrt(expected.Qg.diagonal()))[kept]
    close(result.outlier_test().statistics.ravel(), w, 100 * tolerance)
