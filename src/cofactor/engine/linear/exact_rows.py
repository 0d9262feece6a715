"""The exact part of a linear model: what zero variances and singular covariances demand of x."""

from collections.abc import Callable

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix, Sparse, listing, reciprocals
from cofactor.errors import InconsistentError
from cofactor.linalg.matrices import dense, diagonal_matrix
from cofactor.linalg.sparse.dependence import combination, independent_rows
from cofactor.stochastic import Covariance

_ROUNDING = 1e-12  # relative, with room for what a long elimination adds up
_NULL_VECTOR_ERROR = 1e-9  # of a null vector that comes from an eigenvalue decomposition
_NEGLECTED_DEVIATION = 1e-5  # the variances that such a decomposition takes for zero allow this


class ExactRows:
    """The conditions N A x = N l, for the null rows N of the covariance, less the redundant ones.

    Attributes
    ----------
    count : how many there are, redundant ones included
    rows, matrix : the independent rows of N and of N A. They are scaled so that, as observations
        of unit weight, they would weigh about as much as the others.
    scale : for each unknown, the step that changes the weighted observations by about 1
    null, factors : all of N, and what each row is scaled by
    """

    def __init__(self, A: Matrix, cov: Covariance, null: Sparse, precision: float) -> None:
        self.null, self.count = null, null.shape[0]
        self._variances = variances = cov._diagonal()
        weights = reciprocals(variances)
        squares = A * A
        # A row of N A is measured against the rows of A that it was made of, not against itself:
        # where they cancel, what is left is rounding and must not pass for a condition.
        support = null.copy()
        support.data = np.where(variances > 0, weights, 1.0)[null.indices]
        sizes = support @ squares
        diagonal = weights @ squares
        lengths = sizes @ reciprocals(diagonal, 0.0)
        diagonal = np.where(diagonal > 0, diagonal, reciprocals(lengths, 1.0) @ sizes)
        self.scale = np.sqrt(reciprocals(diagonal, 1.0))
        self.factors = np.sqrt(reciprocals(sizes @ self.scale**2, 1.0))
        self._correlated = abs(null) @ weights > 0
        self._precision = max(
            precision, _NULL_VECTOR_ERROR if self._correlated.any() else _ROUNDING
        )
        self._rows = diagonal_matrix(self.factors) @ null
        matrix = self._rows @ A
        self._scaled = matrix @ diagonal_matrix(self.scale)
        self._keep = independent_rows(self._scaled, self._precision)
        self.rows, self.matrix = self._rows[self._keep], matrix[self._keep]

    @property
    def independent(self) -> Indices:
        """Which of the null rows are kept."""
        return np.flatnonzero(self._keep)

    def held(self) -> Indices:
        """The unknowns that one row fixes by itself."""
        rows, columns = self.matrix.nonzero()
        return columns[np.bincount(rows)[rows] == 1]

    def pricing(self, multipliers: Floats, count: int) -> tuple[Floats, float]:
        """A scale t for the first `count` rows, and a price for |N (t l)| in an exact penalty.

        The price is safely above the rate at which closing the exact rows can raise Ω. Redundant
        rows are left out: if they contradict the others, no step can close them.
        """
        scale = np.where(self._variances > 0, 1.0, self.factors @ abs(self.null))
        rates = self.null @ (
            np.where(self._variances > 0, self._variances, 1.0) * multipliers / scale
        )
        scale[self.null[~self._keep & ~self._correlated].indices] = 0.0
        return scale[:count], 3 * float(np.linalg.norm(rates))

    def require_consistent(self, v: Floats, size: Floats, name: Callable[[int], str]) -> None:
        """Refuse residuals `v` that break a redundant condition by more than rounding.

        `size` is the magnitude of the terms that each residual is the difference of.
        """
        misclosure = self._rows @ v
        room = _ROUNDING * (abs(self._rows) @ size)
        room += _NEGLECTED_DEVIATION * self._correlated * self.factors
        kept = self.independent
        broken = np.flatnonzero(~self._keep & (np.abs(misclosure) > room))
        for j in broken[np.argsort(-np.abs(misclosure[broken]))][:20]:
            shares = np.zeros(self.count)
            shares[kept] = -combination(self._scaled[kept], dense(self._scaled[[j]])[0])
            shares[j] = 1.0
            if abs(shares @ misclosure) <= np.abs(shares) @ room:
                continue
            shares[np.abs(shares) < 1e-6] = 0.0
            condition = shares @ self._rows
            deviations = np.sqrt(np.where(self._variances > 0, self._variances, np.inf))
            relative = np.abs(condition) * np.where(condition != 0, deviations, 0.0)
            involved = np.flatnonzero(
                relative > 1e-6 * relative[np.isfinite(relative)].max(initial=0)
            )
            gap = abs(condition @ v) / np.abs(condition).max()
            raise InconsistentError(
                f"no solution satisfies what is exact in {listing(map(name, involved.tolist()))}: "
                f"the misclosure is {gap:.6g}",
                observations=involved,
            )
