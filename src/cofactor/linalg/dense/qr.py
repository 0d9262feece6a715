"""Dense least squares by Householder QR, refined in twice the working precision."""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats
from cofactor.linalg.dense.compensated import residual

# The error of QR grows with up to the square of the condition number. Below this one, ten digits
# are right without refinement.
REFINE_FROM = 1e3
# A refinement multiplies the error by about EPS times the condition, so a few reach rounding.
_MOST_REFINEMENTS = 4
# The rounding errors of n u operations add up like a random walk, to about EPS √(n u). A singular
# value within this many times that counts as zero.
_RANK_MARGIN = 4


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
        self._A = A
        self._reflectors = _householder(A, b)
        R = np.triu(self._reflectors.factored[:u, :u])
        # Householder's method is indifferent to the scale of columns, so R is scaled afterwards.
        self.scale = unit_scale(R) if scale is None else scale
        R *= self.scale
        tolerance = max(_RANK_MARGIN * EPS * np.sqrt(n * u), precision)
        inverse, self.condition = _inverse(R)
        self._R = R
        self._range: Floats | None = None  # of R, if that is singular
        if self.condition * tolerance < 1:
            null_space = np.empty((u, 0))
        else:
            U, values, Vt = scipy.linalg.svd(R)
            rank = int((values > tolerance * max(values[0], 1.0)).sum())
            inverse = Vt[:rank].T / values[:rank]
            null_space = Vt[rank:].T
            self._range = U[:, :rank]
            self.condition = float(values[0] / values[rank - 1]) if rank else 1.0
        self.root = self.scale[:, None] * inverse
        self.null_space = self.scale[:, None] * null_space
        self.x = self._solved(b[:, None], self._reflectors.factored[:u, u:])[:, 0]

    def solve(self, B: Floats) -> Floats:
        """The solution for each column of other right-hand sides B."""
        return self._solved(B, self._reflectors.projected(B))

    def _solved(self, B: Floats, projected: Floats) -> Floats:
        """The same, given the leading rows of Qᵀ B."""
        if self._range is not None:
            X = self.root @ (self._range.T @ projected)
        elif len(projected):
            X = scipy.linalg.solve_triangular(self._R, projected, check_finite=False)
            X *= self.scale[:, None]
        else:
            return projected
        if self.condition > REFINE_FROM:
            for x, b in zip(X.T, B.T, strict=True):
                x[:] = self._refined(x, b)
        return X

    def _refined(self, x: Floats, b: Floats) -> Floats:
        """Take Newton steps x ← x − F Fᵀ Aᵀ (A x − b), while each is under half the one before.

        Both products with A are compensated, which removes the error that grows with the square of
        the condition.
        """
        A = self._A
        previous_length = np.inf
        for _ in range(_MOST_REFINEMENTS):
            gradient = residual(A.T, residual(A, x, b), np.zeros(len(x)))
            whitened = gradient @ self.root
            length = float(np.linalg.norm(whitened))
            if not length < previous_length / 2:
                break
            x = x - self.root @ whitened
            previous_length = length
        return x


class _Reflectors(NamedTuple):
    """[A b] = Q [R, Qᵀ b], as LAPACK leaves it: the triangle, with the reflections below it."""

    factored: Floats
    tau: Floats

    def projected(self, B: Floats) -> Floats:
        """Qᵀ B, in as many rows as A has columns."""
        u = self.factored.shape[1] - 1
        if not u:
            return B[:0]
        padded = np.zeros((len(self.factored), B.shape[1]), order="F")
        padded[: len(B)] = B
        arguments = "L", "T", self.factored[:, :u], self.tau[:u], padded
        _, (workspace, *_), _ = scipy.linalg.lapack.dormqr(*arguments, lwork=-1, overwrite_c=True)
        product, *_ = scipy.linalg.lapack.dormqr(*arguments, lwork=int(workspace), overwrite_c=True)
        return product[:u]


def _householder(A: Floats, b: Floats) -> _Reflectors:
    """Decompose [A b], which gives R and Qᵀ b without forming Q."""
    n, u = A.shape
    augmented = np.zeros((max(n, u + 1), u + 1), order="F")
    augmented[:n, :u] = A
    augmented[:n, u] = b
    workspace, _ = scipy.linalg.lapack.dgeqrf_lwork(*augmented.shape)
    factored, tau, *_ = scipy.linalg.lapack.dgeqrf(augmented, int(workspace), overwrite_a=True)
    return _Reflectors(factored, tau)


def qr_triangle(matrix: Floats) -> Floats:
    """R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def unit_scale(matrix: Floats) -> Floats:
    """The factors that give the columns unit length; 1 for a zero column."""
    # Each column is first divided by its largest entry, so that no square overflows.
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
    if failed or np.isnan(bound):
        return inverse, np.inf
    return inverse, float(bound)
