from fractions import Fraction

import numpy as np
import pytest

from cofactor.compiled.jit import kernel
from cofactor.linalg.dense.compensated import residual
from cofactor.linalg.dense.packed import diagonalise
from cofactor.linalg.finite_differences import NumericalJacobian
from tests.helpers import band, close, complex_step, random_covariance


@pytest.mark.parametrize("order", "CF")
def test_residuals_are_right_where_all_but_the_last_digits_cancel(order, rng):
    A, x = np.array(rng.normal(size=(6, 9)), order=order), rng.normal(size=9)
    b = A @ x
    exact = [
        float(sum(Fraction(a) * Fraction(c) for a, c in zip(row, x, strict=True)) - Fraction(value))
        for row, value in zip(A, b, strict=True)
    ]
    # Dot2 errs by up to EPS + (n EPS)² cond, with n = 10 and a condition of about 1 / EPS.
    np.testing.assert_allclose(residual(A, x, b), exact, rtol=1e-13)


@kernel
def _diagonalised(matrix):
    return diagonalise(matrix)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_jacobi_gives_falling_eigenvalues_and_their_vectors(size, rng):
    for matrix in [random_covariance(rng, size) for _ in range(50)] + [
        np.diag(np.arange(size) * 1.0)
    ]:
        work = matrix.copy()
        vectors = _diagonalised(work)
        # Each of some thirty rotations adds a rounding error of about EPS.
        close(work.diagonal(), np.linalg.eigvalsh(matrix)[::-1], 1e-14)
        close(vectors.T @ work @ vectors, matrix, 1e-14)


T = np.linspace(0.1, 2, 7)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        *[(lambda x: 100 + np.sin(x * T), x) for x in (0.0, 1e-300, 1e-17, 1e-9, 1e-3, 1.0)],
        (lambda x: np.sqrt((x - 5_240_000 - 0.1 * T) ** 2 + 0.01), 5_240_000.05),
        (lambda x: np.exp(-1e9 * x * T), 1e-9),
        (lambda x: np.exp(-1e9 * x * T), 0.0),
        (lambda x: 1 + 1e-9 * x * T, 1.0),
        (lambda x: np.log(x * T), 1e-7),
        (lambda x: np.sqrt(1 - x) * T, 1 - 1e-6),
        (lambda x: 1e200 * np.cos(x * T), 0.5),
    ],
)
def test_differences_find_their_step_whatever_the_size_of_the_variable(function, x):
    x = np.array([x])
    with np.errstate(all="ignore"):
        numerical = NumericalJacobian(1)(function, x)
    exact = complex_step(function, x)
    # Ten times the 2e-9 at which the search ends, which is an estimate, and of the mean error.
    assert np.abs(numerical - exact).max() < 2e-8 * np.abs(exact).max()


def test_a_sparse_jacobian_takes_a_few_evaluations(rng):
    M, x, calls = band(3000), rng.normal(size=3000), []

    def function(x):
        calls.append(1)
        return M @ np.sin(x)

    # The search ends at a mean error of 2e-9, and this is the largest.
    assert abs(NumericalJacobian(3000, M)(function, x) - M * np.cos(x)).max() < 1e-8
    assert len(calls) < 40  # three colours, and two calls for each of a few steps
