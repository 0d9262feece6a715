"""The congruence test of two epochs, and the search for their stable points (Pelzer 1971).

The difference d of the epochs' coordinates has the cofactor matrix Q, and is known only up to the
datum motions in the orthonormal columns of E. For the coordinates of any group of points, let
S = I − E E⁺ be the S-transformation to their own datum. Then

    R = dᵀ P d,        P = (S Q Sᵀ)⁺,        h = rank P = coordinates − datum defect.

If the group has kept its shape, R follows χ²(h). Where the variance factor is estimated as s₀² with
f degrees of freedom, R / (h s₀²) follows F(h, f).
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.screening.rigidity import rank
from cofactor.quality.significance import Verdict, chi_square_test, f_test

# An eigenvalue of a point's block of P counts as zero below this share of the median weight. The
# downdates of P cancel, and so leave rounding errors far above the machine's precision.
_ZERO_WEIGHT = 1e-9

# Testing a dropped point again inverts a matrix of up to all n coordinates. Those tests together
# may cost about this many operations at n³ each, so that they do not dominate a large comparison.
_RETEST_OPERATIONS = 10**10


class PooledVariance(NamedTuple):
    """The sums of both epochs' Ω and degrees of freedom, which give s₀² = Ω / dof."""

    omega: float
    dof: int


class Congruence:
    """Tests groups of points for congruence. A group is a mask over the m points.

    Parameters
    ----------
    d, Q, E : (n,), (n, n) and (n, defect), over the n coordinates that are compared
    columns : (m, 3) the place of each coordinate among those, or −1
    alpha : the level of each test
    variance : for F-tests; None for χ²-tests, which trust the given standard deviations
    """

    def __init__(
        self,
        d: Floats,
        Q: Floats,
        E: Floats,
        columns: Indices,
        alpha: float,
        variance: PooledVariance | None,
    ) -> None:
        self._d = d - E @ (E.T @ d)
        self._Q = Q
        self._E = E
        self._defect = E.shape[1]
        self._columns = columns
        self._alpha = alpha
        self._variance = variance

    def test(self, points: Flags) -> Verdict:
        """Whether these points have kept their places among themselves."""
        chosen = self._coordinates(points)
        d = self._d[chosen]
        return self._verdict(d @ self._weights(chosen) @ d, points)

    def can_test(self, points: Flags) -> bool:
        """Whether these points fix the datum, and have a coordinate to spare."""
        chosen = self._coordinates(points)
        return len(chosen) > self._defect and rank(self._E[chosen]) == self._defect

    def stable(self, candidates: Flags) -> Flags:
        """The largest congruent group that is found among the candidates.

        Points are dropped one at a time until the rest are congruent. One that went early may only
        have been masked by those that went later, so the dropped points are then tried again, the
        latest first. The very last is known to fail.
        """
        dropped = self._localise(candidates)
        points = candidates.copy()
        points[dropped] = False
        retests = max(1, _RETEST_OPERATIONS // (len(self._d) + 1) ** 3)
        for point in dropped[:-1][::-1][:retests]:
            points[point] = True
            if not self.test(points).passed:
                points[point] = False
        return points

    def displacements(self, datum: Flags) -> tuple[Floats, Floats]:
        """The displacements (m, 3) and their cofactors (m, 3, 3) in the datum of these points.

        They are S d and the diagonal blocks of S Q Sᵀ, with S = I − E G. G is the pseudoinverse of
        the datum points' rows of E, and zero elsewhere. S is not formed, since

            S Q Sᵀ = Q − E Hᵀ − H Eᵀ,        H = Q Gᵀ − E (G Q Gᵀ) / 2.

        Entries of coordinates that are not compared are zero.
        """
        chosen = self._coordinates(datum)
        columns = self._columns
        E = self._E
        G = np.linalg.pinv(E[chosen])
        d = self._d - E @ (G @ self._d[chosen])
        H = self._Q[:, chosen] @ G.T
        H -= E @ (G @ H[chosen]) / 2
        change = E[columns] @ H[columns].transpose(0, 2, 1)
        blocks = self._point_blocks(self._Q) - change - change.transpose(0, 2, 1)
        compared = columns >= 0
        return d[columns] * compared, blocks * (compared[:, :, None] & compared[:, None])

    def _localise(self, candidates: Flags) -> list[int]:
        """The points that have to go, in order, until the rest are congruent or too few to test.

        With g = P d, letting point k move freely lowers R by its share g_kᵀ P_kk⁺ g_k. The point
        with the largest share goes. The weights of the rest are the Schur complement
        P − P_·k P_kk⁺ P_k·, so Q is inverted only once.
        """
        chosen = self._coordinates(candidates)
        columns = self._columns
        # A last entry of zero serves the columns that are −1.
        d = np.append(self._d, 0.0)
        P = np.zeros((len(d), len(d)))
        P[np.ix_(chosen, chosen)] = self._weights(chosen)
        zero = _ZERO_WEIGHT * np.median(P.diagonal()[chosen])

        points = candidates.copy()
        dropped: list[int] = []
        while True:
            g = P @ d
            if self._verdict(d @ g, points).passed:
                return dropped
            roots = _pseudoinverse_roots(self._point_blocks(P), zero)
            shares = np.square(g[columns][:, None] @ roots).sum(axis=(1, 2))
            worst = self._worst_dispensable(points, shares)
            if worst is None:
                return dropped
            downdate = P[:, columns[worst]] @ roots[worst]
            P -= downdate @ downdate.T
            points[worst] = False
            dropped.append(worst)

    def _worst_dispensable(self, points: Flags, shares: Floats) -> int | None:
        """The point with the largest share, of those without which the rest can still be tested."""
        order = np.argsort(-shares, kind="stable")
        for point in order[points[order]]:
            others = points.copy()
            others[point] = False
            if self.can_test(others):
                return int(point)
        return None

    def _weights(self, chosen: Indices) -> Floats:
        """P = (S Q Sᵀ)⁺ over these coordinates.

        With their rows of E made orthonormal, S = I − E Eᵀ, and for any c > 0

            P = (S Q Sᵀ + c E Eᵀ)⁻¹ − E Eᵀ / c.

        The mean variance as c keeps the sum well conditioned. That sum is Q − E Hᵀ − H Eᵀ, with
        H = Q E − E (Eᵀ Q E + c I) / 2.
        """
        Q = self._Q[np.ix_(chosen, chosen)]
        E = np.linalg.qr(self._E[chosen]).Q
        c = Q.diagonal().mean()
        H = Q @ E
        H -= E @ (E.T @ H + c * np.eye(E.shape[1])) / 2
        Q -= E @ H.T + H @ E.T
        return scipy.linalg.inv(Q, overwrite_a=True) - E @ E.T / c

    def _verdict(self, R: float | Floats, points: Flags) -> Verdict:
        """Test the quadratic form R of these points. Rounding may have left it just below zero."""
        form = max(float(R), 0.0)
        h = len(self._coordinates(points)) - self._defect
        if self._variance is None:
            return chi_square_test(form, h, self._alpha)
        return f_test(form, h, self._variance.omega, self._variance.dof, self._alpha)

    def _coordinates(self, points: Flags) -> Indices:
        """The places in d of these points' coordinates."""
        columns = self._columns[points]
        return columns[columns >= 0]

    def _point_blocks(self, matrix: Floats) -> Floats:
        """(m, 3, 3) the diagonal block of each point."""
        return matrix[self._columns[:, :, None], self._columns[:, None]]


def _pseudoinverse_roots(blocks: Floats, zero: float) -> Floats:
    """For each symmetric block B, a W with W Wᵀ = B⁺. Eigenvalues up to `zero` count as zero."""
    values, vectors = np.linalg.eigh(blocks)
    return vectors / np.sqrt(np.where(values > zero, values, np.inf))[:, None]
