"""The points of a fit as observations, for their residuals, redundancy and tests."""

import functools

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.compiled.views import COPY_UP_TO
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import DeferredObservations, Observations
from cofactor.errors import InputError
from cofactor.linalg.matrices import block_diagonal, selection
from cofactor.linalg.symmetric import Sandwich, Sum
from cofactor.shapes.solve.descent import Descent
from cofactor.shapes.solve.problem import Problem
from cofactor.stochastic import BlockDiagonal, Covariance, Diagonal


class PointObservations(DeferredObservations):
    """Builds the Gauss-Helmert matrices at the solution when a statistic first needs them."""

    def __init__(self, problem: Problem, end: Descent) -> None:
        self.shape = problem.cloud.count, problem.model.dimension
        self._problem, self._end = problem, end

    def require_unchanged(self) -> None:
        if self.shape[0] <= COPY_UP_TO and self._problem.cloud.source.array is not None:
            return
        before = self._end.sums
        i, j = np.triu_indices(int(np.sqrt(2 * (len(before) - 1))))
        roots = np.sqrt(np.abs(before[:-1][i == j]))
        room = 1e-10 * roots[i] * roots[j] + 1e-15 * np.sqrt(before[-1]) * (roots[i] + roots[j])
        with np.errstate(all="ignore"):
            change = np.abs(self._problem.sums(self._end.last) - before)
        # Not bit for bit, since a pickled fit may be opened on another processor.
        if not (change <= np.append(room, 1e-10 * before[-1])).all():
            raise InputError(
                "the points or their errors were changed after the fit, which refers to a "
                f"cloud of more than {COPY_UP_TO} points without copying it"
            )

    def _linearise(self) -> Observations:
        self.require_unchanged()
        table, A, l, variances = self._problem.rows(self._end.pose)
        B = block_diagonal(table.B[..., : self.shape[1]])
        given = self.shape, self._covariance(), Step()(A, l, Diagonal(variances)), -B
        if not self._problem.extra:
            return Observations(*given)
        parts = self._problem.cloud.source.map(self._problem.at(self._end.pose).shared_root)
        return _WithScans(*given, scipy.sparse.vstack(parts, format="csr"))

    def _covariance(self) -> Covariance:
        cloud, k = self._problem.cloud, self.shape[1]
        blocks = np.concatenate(
            cloud.source.map(functools.partial(cloud.errors.blocks, stand_in=False))
        )[:, :k, :k]
        if blocks[:, *np.triu_indices(k, 1)].any():
            return BlockDiagonal(blocks)
        return Diagonal(np.einsum("nii->ni", blocks).ravel())

    def residuals(self) -> Floats:
        self.require_unchanged()
        parts = self._problem.cloud.source.map(self._problem.at(self._end.pose).residuals)
        return np.concatenate(parts)[:, : self.shape[1]]


class _WithScans(Observations):
    """The covariance is that of each point plus U Uᵀ.

    The rows after the conditions hold the scans' errors to their priors, and their multipliers are
    Uᵀ J k. So Q J stays sparse.
    """

    def __init__(
        self, shape: tuple[int, ...], own: Covariance, solution: Solution, B: Sparse, U: Sparse
    ) -> None:
        super().__init__(shape, Sum(own, Sandwich(U, Diagonal(np.ones(U.shape[1])))), solution, B)
        self._own, self._U = own, U

    @functools.cached_property
    def _QJ(self) -> Matrix:
        priors = selection(self.conditions + np.arange(self._U.shape[1]), self._J.shape[1])
        return self._own._times_sparse(self._J) + self._U @ priors
