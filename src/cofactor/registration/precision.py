"""The joint covariance of a registration, formal and empirical, and the tests of its links.

Each link has whitened rows A with misclosures l. Formally those have the covariance I, and the
unknowns the cofactors Q = (Σ Aᵀ A)⁻. If the scatter between its patches gives a link the covariance
C instead, then with H = A Q Aᵀ

    Q′ = Q + Q Σ Aᵀ (C − I) A Q,        Cov(l) = C − H C − C H + A Q′ Aᵀ    after the adjustment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.linalg.matrices import dense, stack_rows
from cofactor.linalg.symmetric import Sandwich
from cofactor.quality.significance import GroupTests, group_tests
from cofactor.registration.poses import SCAN, STEP
from cofactor.registration.rounds import Solved
from cofactor.registration.surfaces.pair import Pair

# The share of a motion's weight that comes from the stays. From there on, what the observations
# seem to add is no more than the errors of the open directions explain.
_OPEN_FROM = 0.8
# Of a direction of a link. With less, the others do not check it, and it is left out of the test.
_LEAST_REDUNDANCY = 1e-3


class LinkRows(NamedTuple):
    """The whitened rows of n links, each of r rows on w unknowns. Spare rows are zero."""

    A: Floats  # (n, r, w)
    l: Floats  # (n, r)
    cov: Floats  # (n, r, r) empirical
    columns: Indices  # (n, w), with `HELD`

    def spread(self, unknowns: int) -> scipy.sparse.csr_array:
        """(n r, unknowns) all rows. Those of held components go to the last column."""
        count, rows, width = self.A.shape
        columns = np.broadcast_to(self.columns[:, None] % unknowns, self.A.shape)
        starts = width * np.arange(count * rows + 1)
        return scipy.sparse.csr_array(
            (self.A.ravel(), columns.ravel(), starts), (count * rows, unknowns)
        )


def rows_of_pairs(pairs: Sequence[Pair], solved: Solved) -> tuple[LinkRows, LinkRows]:
    """The rows of what the pairs determine, and the stays of what they leave open."""
    count = len(pairs)
    A, l = np.zeros((count, STEP, 2 * STEP)), np.zeros((count, STEP))
    cov = np.tile(np.eye(STEP), (count, 1, 1))
    is_stay = np.zeros((count, STEP), bool)
    for k, pair in enumerate(pairs):
        assert pair.group is not None
        assert pair.fit is not None
        rank = len(pair.group.rows.l)
        A[k], l[k] = pair.group.equations(solved.values[SCAN])
        cov[k, :rank, :rank] = pair.group.rows.empirical_cov(pair.fit.patch_factor)
        is_stay[k, rank:] = True
    scans = np.array([pair.scans for pair in pairs], np.int64).reshape(count, 2)
    columns = solved.parameters.columns(SCAN)[scans].reshape(count, 2 * STEP)
    determined = LinkRows(A * ~is_stay[:, :, None], l * ~is_stay, cov, columns)
    return determined, determined._replace(A=A * is_stay[:, :, None])


class Precision:
    """Cofactors of the steps of all unknowns. Each has a last row of zeros, which `HELD` finds.

    Attributes
    ----------
    formal, empirical : Q and Q′, with the open motions held
    open_motions : (unknowns + 1, d) what no observation determines, a free datum included
    """

    def __init__(
        self, solved: Solved, links: Sequence[LinkRows], stays: Sequence[LinkRows]
    ) -> None:
        # The engine's result is over the stored values, and J⁺ takes a change of those to a step.
        adjusted = solved.adjusted
        J = solved.parameters.jacobian(adjusted.x)
        to_step = scipy.sparse.csr_array(np.linalg.inv((J.T @ J).toarray())) @ J.T
        Q = np.pad(Sandwich(to_step, adjusted.cofactor).toarray(), (0, 1))
        null_space = np.pad(dense(to_step @ adjusted.null_space.vectors), ((0, 1), (0, 0)))

        self.formal, loose = _without_stays(Q, stays)
        self.open_motions = np.hstack([null_space, loose])
        excess = np.zeros(Q.shape)
        for kind in links:
            for A, _, cov, columns in zip(*kind, strict=True):
                np.add.at(excess, np.ix_(columns, columns), A.T @ (cov - np.eye(len(cov))) @ A)
        self.empirical = self.formal + self.formal @ (scipy.sparse.csr_array(excess) @ self.formal)

    def redundancy(self, links: LinkRows) -> Floats:
        """(n,) the share of the degrees of freedom of each link."""
        rows = links.A.any(axis=2).sum(axis=1)
        return rows - np.einsum("nii->n", _propagated(self.formal, links))

    def tests(
        self, links: LinkRows, alpha: float, rest: tuple[float, int] | None = None
    ) -> GroupTests:
        """Whether each link agrees with all the others. `rest` is as for `group_tests`."""
        H = _propagated(self.formal, links)
        cov = links.cov - H @ links.cov - links.cov @ H + _propagated(self.empirical, links)
        is_row = np.count_nonzero(links.A, axis=2) > 0
        redundancies, axes = np.linalg.eigh(is_row[:, :, None] * np.eye(is_row.shape[1]) - H)
        checked = axes * (redundancies > _LEAST_REDUNDANCY)[:, None, :]
        cov = checked.swapaxes(1, 2) @ cov @ checked
        misclosures = np.einsum("nij,ni->nj", checked, links.l)
        return group_tests(misclosures, cov, np.einsum("nii->ni", cov), 1e-10, alpha, rest)


def _propagated(Q: Floats, links: LinkRows) -> Floats:
    """A Q Aᵀ of each link."""
    return links.A @ Q[links.columns[:, :, None], links.columns[:, None]] @ links.A.swapaxes(1, 2)


def _without_stays(Q: Floats, stays: Sequence[LinkRows]) -> tuple[Floats, Floats]:
    """The cofactors of the observations alone, and the motions that only the stays S held.

    An eigenvalue h of S Q Sᵀ is the stays' share in the weight of the motion u = Q Sᵀ v. Woodbury's
    identity takes them out by adding u uᵀ / (1 − h). To hold the motion is to subtract u uᵀ / h.
    """
    S = stack_rows([each.spread(len(Q))[np.flatnonzero(each.A.any(axis=2))] for each in stays])
    SQ = S @ Q
    shares, vectors = np.linalg.eigh(S @ SQ.T)
    motions = SQ.T @ vectors
    is_open = shares > _OPEN_FROM
    factors = 1 / np.where(is_open, -shares, 1 - shares)
    return Q + (motions * factors) @ motions.T, motions[:, is_open]
