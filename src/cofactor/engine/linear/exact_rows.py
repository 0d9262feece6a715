"""The exact part of a linear model: what zero variances and singular covariances demand of x.

The null rows N of a covariance Q are the combinations of observations that have no error: N Q = 0.
Residuals lie in the range of Q, so N v = 0, and l + v = A x gives the conditions

    C x = c,        with C = N A and c = N l.

An observation with the variance zero is such a row by itself. The conditions have no weights that
would give them a size, so they are scaled here, and those that follow from others are set aside.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix, Sparse, listing, reciprocals
from cofactor.errors import InconsistentError
from cofactor.linalg.matrices import dense, diagonal_matrix, scale_rows
from cofactor.linalg.sparse.dependence import combination, independent_rows
from cofactor.stochastic import Covariance

_ROUNDING = 1e-12  # relative; some thousands of EPS, for what a long elimination adds up
# The null rows of correlated observations come from an eigenvalue decomposition. Their error is
# EPS over the gap to the next eigenvalue, and this allows for a gap down to about 1e-7.
_NULL_VECTOR_ERROR = 1e-9
# That decomposition takes tiny variances for zero. A misclosure of this many standard deviations
# of the observations can be an error with such a variance, and is no contradiction.
_NEGLECTED_DEVIATION = 1e-5
_ROUNDED_SIGMAS = 5  # of a variance that rounding may hide; no random error is larger

# Ω changes with a misclosure at twice its multiplier, so an exact penalty needs a factor above 2.
_PRICE_FACTOR = 3

# Each suspected contradiction costs a solve. A true one is likely among the largest misclosures.
_SUSPECTS_EXAMINED = 20
# A smaller coefficient in a contradiction may be rounding from that solve, and is not named.
_INVOLVED_FROM = 1e-6


class Penalty(NamedTuple):
    """The term `price` · |N (t l)| of an exact penalty function, where t is `scale`."""

    scale: Floats
    price: float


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
        self.null = null
        self.count = null.shape[0]
        self._variances = cov._diagonal()
        self.scale, self.factors = _scaling(A, null, self._variances)

        # The rows that combine observations which have a variance each.
        self._correlated = abs(null) @ reciprocals(self._variances) > 0
        error_of_null = _NULL_VECTOR_ERROR if self._correlated.any() else _ROUNDING

        self._all_rows = diagonal_matrix(self.factors) @ null
        C = self._all_rows @ A
        self._scaled_C = C @ diagonal_matrix(self.scale)
        tolerance = max(precision, error_of_null)
        # What a file's rounding has left of a standard deviation could also pass for a condition.
        self._neglected = max(_NEGLECTED_DEVIATION, _ROUNDED_SIGMAS * cov._rounding**0.5)
        judged = self._scaled_C
        if cov._rounding > tolerance**2:
            trust = np.where(self._correlated, tolerance / cov._rounding**0.5, 1.0)
            judged = scale_rows(judged, trust)
        self._is_independent = independent_rows(judged, tolerance)
        self.rows = self._all_rows[self._is_independent]
        self.matrix = C[self._is_independent]

    @property
    def independent(self) -> Indices:
        """Which of the null rows are kept."""
        return np.flatnonzero(self._is_independent)

    def held(self) -> Indices:
        """The unknowns that one row fixes by itself."""
        rows, columns = self.matrix.nonzero()
        return columns[np.bincount(rows)[rows] == 1]

    def penalty(self, multipliers: Floats, count: int) -> Penalty:
        """The penalty on the misclosures l of the model's first `count` rows.

        The scale t is the row's factor for an observation without variance, and 1 for the others.
        The scaled conditions then have the multipliers N S² k / t, for the standard deviations S,
        and the price is safely above the rate at which closing them can raise Ω. Redundant rows
        get the scale 0: if they contradict the others, no step can close them.
        """
        has_variance = self._variances > 0
        scale = np.where(has_variance, 1.0, self.factors @ abs(self.null))
        S_squared = np.where(has_variance, self._variances, 1.0)
        condition_multipliers = self.null @ (S_squared * multipliers / scale)
        price = _PRICE_FACTOR * float(np.linalg.norm(condition_multipliers))

        redundant = self.null[~self._is_independent & ~self._correlated]
        scale[redundant.indices] = 0.0
        return Penalty(scale[:count], price)

    def require_consistent(self, v: Floats, size: Floats, name: Callable[[int], str]) -> None:
        """Refuse residuals `v` that break a redundant condition by more than rounding.

        `size` is the magnitude of the terms that each residual is the difference of. The message
        calls observation i `name(i)`.
        """
        misclosures = self._all_rows @ v
        tolerances = _ROUNDING * (abs(self._all_rows) @ size)
        tolerances += self._neglected * self._correlated * self.factors
        suspects = np.flatnonzero(~self._is_independent & (np.abs(misclosures) > tolerances))
        largest_first = suspects[np.argsort(-np.abs(misclosures[suspects]))]
        for row in largest_first[:_SUSPECTS_EXAMINED]:
            # A redundant row inherits the rounding of all the rows that it follows from.
            y = self._dependence(row)
            if not abs(y @ misclosures) <= np.abs(y) @ tolerances:
                raise self._contradiction(y, v, name)

    def _dependence(self, row: int) -> Floats:
        """The coefficients y with yᵀ C = 0 that have 1 for this redundant row and 0 for others."""
        kept = self.independent
        y = np.zeros(self.count)
        y[kept] = -combination(self._scaled_C[kept], dense(self._scaled_C[[row]])[0])
        y[row] = 1.0
        return y

    def _contradiction(self, y: Floats, v: Floats, name: Callable[[int], str]) -> InconsistentError:
        """The error for a dependence y. It names the observations that take part in yᵀ N."""
        condition = np.where(np.abs(y) < _INVOLVED_FROM, 0.0, y) @ self._all_rows
        # Coefficients are compared in standard deviations. An exact observation always counts.
        deviations = np.sqrt(np.where(self._variances > 0, self._variances, np.inf))
        shares = np.abs(condition) * np.where(condition != 0, deviations, 0.0)
        largest = shares[np.isfinite(shares)].max(initial=0)
        involved = np.flatnonzero(shares > _INVOLVED_FROM * largest)
        misclosure = abs(condition @ v) / np.abs(condition).max()
        return InconsistentError(
            f"no solution satisfies what is exact in {listing(map(name, involved.tolist()))}: "
            f"the misclosure is {misclosure:.6g}",
            observations=involved,
        )


class _Scaling(NamedTuple):
    unknowns: Floats
    rows: Floats


def _scaling(A: Matrix, null: Sparse, variances: Floats) -> _Scaling:
    """Scales s for the unknowns and f for the rows, which give diag(f) N A diag(s) unit rows.

    A row of N A is measured by the rows of A that it was made of, not by itself: where they cancel,
    what is left is rounding and must not pass for a condition. So the square of its entry k is
    taken as M_jk = Σ A_ik² / σ_i², over the observations i of row j and with 1 for a σ of 0. Then

        1 / s_k² = Σ_i A_ik² / σ_i²   over all σ_i > 0,        1 / f_j² = Σ_k M_jk s_k².

    An unknown that occurs in exact rows only takes its scale from those, once the other unknowns
    have given them a length.
    """
    weights = reciprocals(variances)
    squares = A * A
    members = null.copy()
    members.data = np.where(variances > 0, weights, 1.0)[null.indices]
    M = members @ squares

    from_observations = weights @ squares
    squared_lengths = M @ reciprocals(from_observations, 0.0)
    from_exact_rows = reciprocals(squared_lengths, 1.0) @ M
    normal_diagonal = np.where(from_observations > 0, from_observations, from_exact_rows)
    s = np.sqrt(reciprocals(normal_diagonal, 1.0))
    f = np.sqrt(reciprocals(M @ s**2, 1.0))
    return _Scaling(unknowns=s, rows=f)
