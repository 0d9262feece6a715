"""Dense textbook solutions, and other things that the tests share. None of it uses the package."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.stats

ROOT = Path(__file__).resolve().parents[1]


def close(actual, desired, tolerance=1e-9):
    """Equal to within `tolerance` of the largest entry, or of 1 if that is more."""
    desired = np.asarray(desired, float)
    assert np.shape(actual) == desired.shape
    scale = max(np.abs(desired).max(initial=0.0), 1.0)
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * scale, equal_nan=False)


def pinv(matrix):
    return np.linalg.pinv(matrix, rcond=1e-11)


def rao_mitra(A, l, Q):
    """The minimum-norm solution with the weight matrix (Q + A Aᵀ)⁺, for any ranks."""
    P = pinv(Q + A @ A.T)
    N_plus = pinv(A.T @ P @ A)
    x = N_plus @ A.T @ P @ l
    v, Qx = A @ x - l, N_plus - pinv(A) @ A
    rank = np.linalg.matrix_rank(A, 1e-9)
    Qv = Q - A @ Qx @ A.T
    return SimpleNamespace(
        x=x,
        v=v,
        Qx=Qx,
        Qv=Qv,
        P=P,
        omega=v @ P @ v,
        defect=A.shape[1] - rank,
        dof=np.linalg.matrix_rank(np.c_[Q, A], 1e-9) - rank,
    )


def pope(f, jac, x, l, Q, iterations=200):
    """The Gauss-Helmert iteration of Popović (2016, §2.3) on flat, dense matrices."""
    x, v = np.array(x, float), np.zeros(len(l))
    for _ in range(iterations):
        A, B = jac(l + v, x)
        w, W = f(l + v, x) - B @ v, np.linalg.inv(B @ Q @ B.T)
        Qx = np.linalg.inv(A.T @ W @ A)
        dx = -Qx @ A.T @ W @ w
        k = -W @ (A @ dx + w)
        x, v, before = x + dx, Q @ B.T @ k, v
        if max(np.abs(dx).max(), np.abs(v - before).max()) < 1e-13:
            break
    Qg = B.T @ (W - W @ A @ Qx @ A.T @ W) @ B
    omega = k @ B @ v
    return SimpleNamespace(x=x, v=v, Qx=Qx, Qv=Q @ Qg @ Q, R=Q @ Qg, g=B.T @ k, Qg=Qg, omega=omega)


def reml(A, l, parts):
    """The factors that maximise the restricted likelihood, and their covariance."""
    K = scipy.linalg.null_space(A.T)
    y, parts = K.T @ l, np.array([K.T @ part @ K for part in parts])

    def cost(logs):
        Q = np.tensordot(np.exp(logs), parts, 1)
        return np.linalg.slogdet(Q)[1] + y @ np.linalg.solve(Q, y)

    factors = np.exp(scipy.optimize.minimize(cost, np.zeros(len(parts)), jac="3-point").x)
    R = pinv(np.tensordot(factors, parts, 1)) @ parts
    return factors, 2 * np.linalg.inv(np.einsum("aij,bji->ab", R, R))


def complex_step(function, x):
    """The Jacobian to the last digit, for a function written in analytic operations."""
    return np.array([function(x + 1e-30j * e).imag.ravel() / 1e-30 for e in np.eye(len(x))]).T


def random_covariance(rng, size, rank=None):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0][:, : size if rank is None else rank]
    root = rng.uniform(0.5, 2, (size, 1)) * basis * rng.uniform(0.5, 2, basis.shape[1])
    return root @ root.T


def draw(rng, Q):
    """Errors with the covariance Q, inside its range."""
    values, vectors = np.linalg.eigh(Q)
    errors = vectors @ (np.sqrt(np.where(values > 1e-11, values, 0)) * rng.normal(size=len(Q)))
    return np.where(Q.diagonal() > 0, errors, 0.0)


def random_design(rng, n, u, density=0.15):
    A = rng.normal(size=(n, u)) * (rng.random((n, u)) < density)
    A[np.arange(n), np.arange(n) % u] += rng.choice([-2.0, 2.0], n)
    return A


def band(size, correlation=0.4):
    off = np.full(size - 1, correlation)
    return scipy.sparse.diags_array([off, np.ones(size), off], offsets=[-1, 0, 1], format="csr")


def levelling_grid(side):
    """The design matrix of all height differences between neighbours of a square grid."""
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    eye = scipy.sparse.eye_array(side)
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, step), scipy.sparse.kron(step, eye)]).tocsr()
    A.eliminate_zeros()
    return A


def assert_rate(hits, expected):
    """That these independent trials succeed at this rate, by a binomial test at 0.1 %."""
    outcome = scipy.stats.binomtest(int(np.sum(hits)), np.size(hits), expected)
    assert outcome.pvalue > 1e-3, f"rate {outcome.statistic:.4f}, expected {expected}"


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600, **options)


def digits(actual, certified):
    """NIST's log relative error; absolute where the certified value is zero."""
    error = np.abs(actual - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(np.max(error), 1e-16))
