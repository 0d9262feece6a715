"""Adjustment through the orthogonal complement of the design matrix's columns (Petrash 1966)."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Sparse
from cofactor.engine.datum import Datum, NullSpace
from cofactor.engine.linear.accuracy import warn_of_doubts
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_model
from cofactor.estimators.conditions import ConditionedObservations, solve_conditions
from cofactor.estimators.gauss_markov import LinearProblem
from cofactor.linalg.dense.qr import unit_scale
from cofactor.linalg.symmetric import Sandwich, SymmetricMatrix
from cofactor.memory import require_dense
from cofactor.stochastic import Covariance, Diagonal

# An entry of a unit vector that is no more than some tens of roundings. Left as it is, it would
# lend a variance to a condition between exact observations.
_ZERO_UP_TO = 1e-14
# Each condition of a sparse A costs a few solves and a dense row. With more than these, the normal
# equations of the unknowns are the smaller task, and give the same result.
_CONDITIONS_UP_TO = 32
_PROJECTIONS = 2  # the second removes the rounding of the first
_SVD_COPIES = 3  # of the square matrix of left singular vectors


def complement_adjustment(
    A: Any,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
    datum: Datum | None = None,
) -> Result:
    """Solve l + v = A x through the orthogonal complement of A's columns (Petrash 1966).

    A basis of that complement gives conditions on l alone, as many as the redundancy. They yield
    the residuals, and x follows from the adjusted observations. Arguments and result are those of
    `gauss_markov`. Only the conditions' own covariance is inverted, not that of the observations.

    A sparse A stays sparse. If it has more than 32 conditions, `gauss_markov` solves it.
    """
    A, l, covariance = linear_model(A, l, sigma, cov, weights)
    found = (
        _dense_complement(A, covariance)
        if isinstance(A, np.ndarray)
        else _sparse_complement(A, covariance)
    )
    if found is None:
        return Result(LinearProblem(A, l, None, datum).adjust(covariance))

    B = np.where(np.abs(found.B) > _ZERO_UP_TO, found.B, 0.0)
    solution = solve_conditions(B, l, np.zeros(len(B)), covariance, np.arange(len(B)))
    observations = _Observations(l.shape, covariance, solution, B, found.to_x)
    x = found.to_x(l + observations.residuals())
    cofactor = found.cofactor(observations.adjusted_cofactor())
    adjusted = Adjusted(
        x, cofactor, solution.omega, solution.dof, 1, observations, found.null_space
    )
    return Result(adjusted.in_datum(datum))


class _Complement(NamedTuple):
    """The conditions of a design matrix A, and the way from the observations to the unknowns."""

    B: Floats  # (n − rank, n); orthonormal rows with B A = 0
    to_x: Callable[[Floats], Floats]  # applies a generalised inverse of A
    cofactor: Callable[[SymmetricMatrix], SymmetricMatrix]  # propagates one of l + v through it
    null_space: NullSpace


def _dense_complement(A: Floats, cov: Covariance) -> _Complement:
    """By the SVD of A, once its columns have unit length."""
    require_dense(max(A.shape), max(A.shape), _SVD_COPIES)
    scale = unit_scale(A)
    U, values, Vt = scipy.linalg.svd(A * scale)
    rank = int((values > max(A.shape) * np.spacing(values[0])).sum())
    V = scale[:, None] * Vt.T
    inverse = (V[:, :rank] / values[:rank]) @ U[:, :rank].T
    sigma = _typical_sigma(cov)
    null_space = NullSpace(sigma * V[:, rank:], sigma * scale, np.zeros(len(scale)))
    return _Complement(
        U[:, rank:].T, inverse.__matmul__, functools.partial(Sandwich, inverse), null_space
    )


def _sparse_complement(A: Sparse, cov: Covariance) -> _Complement | None:
    """From the residuals of random vectors, which span the complement; None if that is large."""
    n, u = A.shape
    if n - u > _CONDITIONS_UP_TO:
        return None
    is_weighted = isinstance(cov, Diagonal) and bool(cov._diagonal().all())
    simple = cov if is_weighted else Diagonal(np.full(n, _typical_sigma(cov) ** 2))
    solution = Step()(A, np.zeros(n), simple)
    if solution.dof > _CONDITIONS_UP_TO:
        return None
    warn_of_doubts(solution)
    basis = np.random.default_rng(0).standard_normal((n, solution.dof))
    for _ in range(_PROJECTIONS):
        outside = basis - solution.weighted_design @ (solution.cofactor @ (A.T @ basis))
        basis = np.linalg.qr(outside).Q

    def cofactor(of_adjusted: SymmetricMatrix) -> SymmetricMatrix:
        """Propagation takes a solve for each variance, which a selected inverse spares."""
        if is_weighted:
            return solution.cofactor
        with contextlib.suppress(InputError):  # a large singular covariance has no weights
            if cov._sparse_weights() is not None:
                return Step()(A, np.zeros(n), cov).cofactor
        return _Propagated(solution, of_adjusted)

    null_space = NullSpace(solution.null_space, solution.scale, np.zeros(u))
    return _Complement(basis.T, functools.partial(_refined, solution), cofactor, null_space)


def _typical_sigma(cov: Covariance) -> float:
    return float(np.sqrt(cov._diagonal().mean())) or 1.0


def _refined(solution: Solution, l: Floats) -> Floats:
    """The x with A x = l, for an l that has no residuals."""
    x = solution.estimate(l)
    return x + solution.estimate(l - solution.A @ x)


class _Propagated(SymmetricMatrix):
    """H M Hᵀ for the generalised inverse H of a `solution`, and the cofactors M of l + v."""

    def __init__(self, solution: Solution, M: SymmetricMatrix) -> None:
        super().__init__(len(solution.x))
        self._solution = solution
        self._M = M

    def _times(self, matrix: Floats) -> Floats:
        solution = self._solution
        return solution.estimate(
            self._M._times(solution.weighted_design @ (solution.cofactor @ matrix))
        )


class _Observations(ConditionedObservations):
    """Those of a result whose `x` is `to_x` of the adjusted ones.

    The conditions are not the caller's, so there are no multipliers for them, and the correlates
    are those of l + v = A x.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        cov: Covariance,
        solution: Solution,
        B: Floats,
        to_x: Callable[[Floats], Floats],
    ) -> None:
        super().__init__(shape, cov, solution, B, to_conditions=-B.T)
        self._to_x = to_x

    def effect(self, bias: Floats) -> Floats:
        return self._to_x(super().effect(bias))

    def constraint_multipliers(self) -> Floats:
        return np.empty(0)

    def constraint_residuals(self) -> Floats:
        return np.empty(0)
