"""The congruence of two sets of coordinates with singular cofactors (Pelzer 1971).

The difference d has the cofactor matrix Q, and is known only up to the motions in the columns of E.
Arrays of points are (m, 3), with −1 for a coordinate that is not compared.
"""

from typing import Any

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.screening.rigidity import rank
from cofactor.quality.significance import Verdict, chi_square_test, f_test


class Congruence:
    """`rest` is Ω and the dof for F-tests, or None for χ²-tests."""

    def __init__(
        self,
        d: Floats,
        Q: Floats,
        E: Floats,
        places: Indices,
        alpha: float,
        rest: tuple[float, int] | None,
    ) -> None:
        self._Q, self._E, self._places, self._alpha, self._rest = Q, E, places, alpha, rest
        self._d = d - E @ (E.T @ d)

    def test(self, points: Flags) -> Verdict:
        """Whether these points have kept their places among themselves."""
        chosen = self._coordinates(points)
        return self._verdict(self._d[chosen] @ self._weights(chosen) @ self._d[chosen], len(chosen))

    def can_test(self, points: Flags) -> bool:
        chosen, defect = self._coordinates(points), self._E.shape[1]
        return len(chosen) > defect and rank(self._E[chosen]) == defect

    def stable(self, candidates: Flags) -> Flags:
        """Drop the point with the largest share of the gap until the rest are congruent.

        Then take back any that the test allows, the likeliest first.
        """
        points, chosen, dropped = candidates.copy(), self._coordinates(candidates), []
        P = np.zeros((len(self._d) + 1,) * 2)  # the last row serves the places that are −1
        P[np.ix_(chosen, chosen)], d = self._weights(chosen), np.append(self._d, 0.0)
        least, places = 1e-9 * np.median(P.diagonal()[chosen]), self._places
        while not self._verdict(d @ (g := P @ d), int((places[points] >= 0).sum())).passed:
            values, axes = np.linalg.eigh(P[places[:, :, None], places[:, None]])
            roots = axes / np.sqrt(np.where(values > least, values, np.inf))[:, None]
            shares = np.square(g[places][:, None] @ roots).sum(axis=(1, 2)) * points
            ranked = (k for k in np.argsort(-shares, kind="stable") if points[k])
            worst = next(
                (k for k in ranked if self.can_test(points & (np.arange(len(points)) != k))), None
            )
            if worst is None:
                break
            column = P[:, places[worst]] @ roots[worst]
            P -= column @ column.T
            points[worst] = False
            dropped.append(worst)
        for k in dropped[-2::-1][: max(1, 10**10 // len(d) ** 3)]:
            points[k] = True
            points[k] = self.test(points).passed
        return points

    def displacements(self, datum: Flags) -> tuple[Floats, Floats]:
        """(m, 3) and their cofactors (m, 3, 3), with the least norm over the `datum` points."""
        chosen, E, places = self._coordinates(datum), self._E, self._places
        G = np.linalg.pinv(E[chosen])
        pulled = self._Q[:, chosen] @ G.T
        pulled -= E @ (G @ pulled[chosen]) / 2
        change = E[places] @ pulled[places].transpose(0, 2, 1)
        blocks = self._Q[places[:, :, None], places[:, None]] - change - change.transpose(0, 2, 1)
        used = places >= 0
        d = self._d - E @ (G @ self._d[chosen])
        return d[places] * used, blocks * (used[:, :, None] & used[:, None])

    def _coordinates(self, points: Flags) -> Indices:
        return self._places[points][self._places[points] >= 0]

    def _weights(self, chosen: Indices) -> Floats:
        """The generalised inverse of Q over these coordinates that does not see the datum."""
        Q, E = self._Q[np.ix_(chosen, chosen)], np.linalg.qr(self._E[chosen])[0]
        pulled, size = Q @ E, Q.diagonal().mean()
        pulled -= E @ (E.T @ pulled + size * np.eye(E.shape[1])) / 2
        Q -= E @ pulled.T + pulled @ E.T
        return scipy.linalg.inv(Q, overwrite_a=True) - E @ E.T / size

    def _verdict(self, form: Any, coordinates: int) -> Verdict:
        form, dof = max(float(form), 0.0), coordinates - self._E.shape[1]
        if self._rest is None:
            return chi_square_test(form, dof, self._alpha)
        return f_test(form, dof, *self._rest, self._alpha)
