"""The points of a fit as observations, for their residuals, redundancy and tests."""

import functools

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.compiled.views import COPY_UP_TO
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import DeferredObservations, Observations
from cofactor.engine.results.record import Adjusted
from cofactor.errors import InputError
from cofactor.linalg.dense.packed import WEIGHT_SUM
from cofactor.linalg.matrices import block_diagonal, selection
from cofactor.linalg.symmetric import Sandwich, Sum
from cofactor.shapes.data.sources import ChunkFunction
from cofactor.shapes.solve.conditions import Conditions
from cofactor.shapes.solve.descent import Descent
from cofactor.shapes.solve.problem import Problem
from cofactor.stochastic import BlockDiagonal, Covariance, Diagonal

# The relative change that another order of summation can make to a sum of very many terms. A
# pickled fit may be opened on another processor, so its sums are not compared bit for bit.
_SUM_ROUNDING = 1e-10
_DISTANCE_ROUNDING = 1e-15  # in the frame's unit; a few roundings


class PointObservations(DeferredObservations):
    """The coordinates of a problem's points, at the end of its descent.

    The matrices of the Gauss-Helmert model are built when a statistic first needs them. Distances
    and residuals need only a pass. `gain` is 1, or for a robust fit as `gain_of` gives it.
    """

    def __init__(self, problem: Problem, end: Descent, gain: float) -> None:
        self.gain = gain
        self.shape = problem.cloud.count, problem.model.dimension
        self.problem = problem
        self.end = end

    def distances(self) -> Floats:
        """(n,) the orthogonal distances, as for `Fit.distances`."""
        return self._of_all_points(self._at_end().distances)

    def residuals(self) -> Floats:
        self.require_unchanged()
        return self._of_all_points(self._at_end().residuals)[:, : self.problem.model.dimension]

    def standardised_residuals(self) -> Floats:
        """(n,) one for each point, by the errors that were given and without any robust weights."""
        unweighted = self._at_end()._replace(errors=self.problem.cloud.errors.rescaled(None))
        return self._of_all_points(unweighted.standardised_residuals)

    def require_unchanged(self) -> None:
        """Check that points which were not copied still give the normal equations of the fit."""
        cloud = self.problem.cloud
        if cloud.count <= COPY_UP_TO and cloud.source.array is not None:
            return
        with np.errstate(all="ignore"):
            change = np.abs(self.problem.sums(self.end.linearised_at) - self.end.sums)
        if not (change <= self._rounding_of_sums()).all():
            raise InputError(
                "the points or their errors were changed after the fit, which refers to a "
                f"cloud of more than {COPY_UP_TO} points without copying it"
            )

    def _rounding_of_sums(self) -> Floats:
        """How far rounding may change each of the packed sums.

        An entry is the product of two weighted columns of [A w], with the lengths rᵢ and rⱼ. It is
        summed to a share of rᵢ rⱼ, and an error e in each term's factors adds e √(Σ p) (rᵢ + rⱼ).
        """
        sums = self.end.sums
        unknowns = self.problem.basis(self.end.linearised_at).shape[1]
        rows = self.problem.model.rows * self.problem.cloud.count
        normal = NormalEquations.of_packed(sums, unknowns, rows)
        lengths = np.sqrt(np.abs(np.append(normal.N.diagonal(), normal.omega)))
        i, j = np.triu_indices(len(lengths))
        of_summing = _SUM_ROUNDING * lengths[i] * lengths[j]
        of_terms = _DISTANCE_ROUNDING * np.sqrt(sums[WEIGHT_SUM]) * (lengths[i] + lengths[j])
        return np.append(of_summing + of_terms, _SUM_ROUNDING * sums[WEIGHT_SUM])

    def _linearise(self) -> Observations:
        self.require_unchanged()
        rows = self.problem.rows(self.end.state)
        solution = Step()(rows.A, rows.l, Diagonal(rows.variances))
        # The rows are A dx = w + B v, where the engine has A dx + B v = w.
        B = -block_diagonal(rows.B[..., : self.problem.model.dimension])
        if not self.problem.cloud.errors.shared:
            return Observations(self.shape, self._own_covariance(), solution, B)
        chunks = self.problem.cloud.source.map(self._at_end().shared_root)
        U = scipy.sparse.vstack(chunks, format="csr")
        return _WithScans(self.shape, self._own_covariance(), solution, B, U)

    def _own_covariance(self) -> Covariance:
        """That of the coordinates, without what their scans share."""
        dimension = self.problem.model.dimension
        blocks_of = functools.partial(self.problem.cloud.errors.blocks, stand_in=False)
        blocks = self._of_all_points(blocks_of)[:, :dimension, :dimension]
        i, j = np.triu_indices(dimension, 1)
        if blocks[:, i, j].any():
            return BlockDiagonal(blocks)
        return Diagonal(np.einsum("nii->ni", blocks).ravel())

    def _at_end(self) -> Conditions:
        return self.problem.at(self.end.state)

    def _of_all_points(self, function: ChunkFunction[Floats]) -> Floats:
        return np.concatenate(self.problem.cloud.source.map(function))


def points_of(adjusted: Adjusted) -> PointObservations:
    """The observations in the record of a fit that a descent has found."""
    assert isinstance(adjusted.observations, PointObservations)
    return adjusted.observations


class _WithScans(Observations):
    """Coordinates whose covariance Q is that of each point, plus U Uᵀ from their scans' errors.

    The residuals are Q J k, and Q J would be dense. But the rows after the conditions hold the
    scans' errors to their priors, and their multipliers equal Uᵀ J k. So U times those rows stands
    in for U Uᵀ J, and the product stays sparse.
    """

    def __init__(
        self, shape: tuple[int, ...], own: Covariance, solution: Solution, B: Sparse, U: Sparse
    ) -> None:
        shared = Sandwich(U, Diagonal(np.ones(U.shape[1])))
        super().__init__(shape, Sum(own, shared), solution, B)
        self._own = own
        self._U = U

    @functools.cached_property
    def _QJ(self) -> Matrix:
        assert not isinstance(self._J, np.ndarray)  # It is sparse, as B is.
        priors = selection(self.conditions + np.arange(self._U.shape[1]), self._J.shape[1])
        return self._own._times_sparse(self._J) + self._U @ priors
