"""Dense least squares by Householder QR, refined in twice the working precision."""

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats
from cofactor.linalg.dense.compensated import residual

REFINE_FROM = 1e3  # condition number
_REFINEMENTS = 4


class DenseQR:
    """The least-squares problem A x ≈ b of any rank, by A S = Q R with S scaling the columns.

    The singular values of R are consulted only when its condition leaves the rank in doubt.

    Parameters
    ----------
    scale : the diagonal of S; by default, what makes unit columns
    precision : the relative error of the entries of A, if they carry more than rounding

    Attributes
    ----------
    x : a solution; the one that is shortest in the scaled unknowns
    root : F with F Fᵀ a generalised inverse of Aᵀ A, and as many columns as A has rank
    null_space : columns that span the null space, orthonormal in the scaled unknowns
    condition : an estimate of the condition number of A S on its row space
    """

    def __init__(
        self, A: Floats, b: Floats, scale: Floats | None = None, precision: float = 0.0
    ) -> None:
        n, u = A.shape
        both = np.zeros((max(n, u + 1), u + 1), order="F")
        both[:n, :u], both[:n, u] = A, b
        work = int(scipy.linalg.lapack.dgeqrf_lwork(*both.shape)[0])
        packed = scipy.linalg.lapack.dgeqrf(both, lwork=work, overwrite_a=True)[0]
        # Householder's method is indifferent to the scale of columns, so R is scaled afterwards.
        R, projected = np.triu(packed[:u, :u]), packed[:u, u]
        self.scale = unit_scale(R) if scale is None else scale
        R *= self.scale
        tolerance = max(4 * EPS * np.sqrt(n * u), precision)
        inverse, self.condition = _inverse(R)
        if self.condition * tolerance < 1:
            null_space = np.empty((u, 0))
            x = scipy.linalg.solve_triangular(R, projected, check_finite=False) if u else projected
        else:
            left, values, right = scipy.linalg.svd(R)
            rank = int((values > tolerance * max(values[0], 1.0)).sum())
            inverse, null_space = right[:rank].T / values[:rank], right[rank:].T
            x = inverse @ (left[:, :rank].T @ projected)
            self.condition = float(values[0] / values[rank - 1]) if rank else 1.0
        self.root = self.scale[:, None] * inverse
        self.null_space = self.scale[:, None] * null_space
        self.x = self.scale * x
        if self.condition > REFINE_FROM:
            self._refine(A, b)

    def _refine(self, A: Floats, b: Floats) -> None:
        """Remove the error that grows with the square of the condition, by Newton steps."""
        previous = np.inf
        for _ in range(_REFINEMENTS):
            half = residual(A.T, residual(A, self.x, b), np.zeros(len(self.x))) @ self.root
            size = float(np.linalg.norm(half))
            if not size < previous / 2:
                break
            self.x, previous = self.x - self.root @ half, size


def triangle_of(matrix: Floats) -> Floats:
    """R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def unit_scale(matrix: Floats) -> Floats:
    """The factors that give the columns unit length; 1 for a zero column."""
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    largest[largest == 0] = 1.0
    return 1.0 / (largest * np.maximum(np.linalg.norm(matrix / largest, axis=0), 1.0))


def _inverse(R: Floats) -> tuple[Floats, float]:
    """The inverse of a triangle with entries up to 1, and a bound on its condition number."""
    if not R.size:
        return R, 1.0
    inverse, failed = scipy.linalg.lapack.dtrtri(R)
    with np.errstate(all="ignore"):
        bound = np.linalg.norm(inverse) * max(float(np.linalg.norm(R, 1)), 1.0)
    return inverse, np.inf if failed or np.isnan(bound) else float(bound)
