"""The linear Gauss-Markov model, l + v = A x."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_matrix
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.linear.step import Step
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted, adjusted_linear
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.nonlinear_gauss_markov import nonlinear_gauss_markov
from cofactor.linalg.matrices import dense, stack_rows
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance
from cofactor.stochastic.rescaled import rescaled
from cofactor.stochastic.stacked import stack

_NULL_UP_TO = 1e-6  # of the terms that cancel in A times a null vector


def gauss_markov(
    A: Any,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    null_space: ArrayLike | None = None,
    robust: RobustLike = None,
) -> Result:
    """Adjust observations l that are linear in the unknowns: l + v = A x, with vᵀ C⁻¹ v least.

    A may lack rank and the covariance C may be singular, in any combination. A dense A is solved
    by QR. A sparse one is solved by sparse normal equations, and all its statistics come from the
    selected inverse, without a dense matrix.

    Parameters
    ----------
    A : (n, u) array, or SciPy sparse array or matrix
    l : (n,) array
    sigma : standard deviations, one for all or one each. A zero marks an exact observation.
    cov : the covariance instead: (n, n) dense or sparse, a stack of blocks (m, k, k), or a type
        from `cofactor.stochastic`. With neither, the weights are 1.
    constraints : a `Constraint`, a pair (C, c) for C x = c, or a list of them. Nonlinear ones are
        iterated from the solution without them.
    datum : which solution to give if A lacks rank; by default the one of least norm.
        `Result.defect` says whether it does.
    null_space : (u, d) array. Null vectors of A that are known spare the sparse path a search.
    robust : True, a method's name or a `Robust`, to weigh down observations that miss

    Raises
    ------
    InputError : for malformed input, with the place
    InconsistentError : if exact observations or fixed constraints contradict one another
    NotDeterminedError : if `datum` leaves a defect open

    Examples
    --------
    >>> import cofactor as cf
    >>> result = cf.gauss_markov([[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.9, 2.1, 2.9], sigma=0.1)
    >>> result.x.round(3), result.std.round(3), result.redundancy.round(3)
    (array([0.06, 0.96]), array([0.106, 0.057]), array([0.3, 0.7, 0.7, 0.3]))
    """
    A, l, covariance = linear_model(A, l, sigma, cov)
    known = None if null_space is None else _checked_null_space(A, null_space)
    solve = linear_solver(A, l, constraints, datum, known)

    def groups() -> WeightGroups:
        variances = covariance._diagonal()
        start = lmeds_inliers(A, l, np.sqrt(variances))
        return WeightGroups(by_conditions(), least_scale=rounding_of(l, variances), start=start)

    return Result(
        reweighted(lambda factors, _: solve(rescaled(covariance, factors)), robust, groups)
    )


def linear_solver(
    A: Matrix, l: Floats, constraints: Constraints, datum: Datum | None, known: Floats | None = None
) -> Callable[[Covariance], Adjusted]:
    """The adjustment as a function of the covariance. Its calls share one sparse analysis."""
    origin, step = np.zeros(A.shape[1]), Step()
    rows = ConstraintRows(constraints, origin)
    if rows.linear:
        return lambda cov: _solve(step, A, l, cov, rows, datum, known)
    return lambda cov: (
        nonlinear_gauss_markov(
            lambda x: A @ x,
            _solve(step, A, l, cov, ConstraintRows(None, origin), None, known).x,
            l,
            cov=cov,
            jac=lambda _: A,
            constraints=constraints,
            datum=datum,
        )._adjusted
    )


def linear_model(A: Any, l: Any, sigma: Any, cov: Any) -> tuple[Matrix, Floats, Covariance]:
    """Checked copies of a linear model's arguments."""
    A, l = linear_system(A, l)
    return A, l, as_covariance(sigma, cov, l.shape)


def _solve(
    step: Step,
    A: Matrix,
    l: Floats,
    cov: Covariance,
    constraints: ConstraintRows,
    datum: Datum | None,
    null_space: Floats | None,
) -> Adjusted:
    n, origin = len(l), np.zeros(A.shape[1])
    A, l = stack_rows([A, *constraints.jacobians(origin)]), np.concatenate([l, constraints.values])
    solution = step(A, l, stack([cov, *constraints.covariances]), null_space=null_space)
    if solution.exact:
        solution.require_consistent(
            np.abs(l) + abs(A) @ np.abs(solution.x),
            lambda row: f"l[{row}]" if row < n else f"constraint row {row - n}",
        )
    return adjusted_linear(Observations((n,), cov, solution), datum)


def _checked_null_space(A: Matrix, null_space: Any) -> Floats:
    given = np.asarray(null_space)[:, None] if np.ndim(null_space) == 1 else null_space
    E = dense(finite_matrix(given, "null_space"))
    if len(E) != A.shape[1]:
        raise InputError(f"null_space has {len(E)} rows, but there are {A.shape[1]} unknowns")
    left, terms = np.abs(A @ E), (abs(A) @ np.abs(E)).max(axis=0)
    if (wrong := left > _NULL_UP_TO * terms).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"null_space[:, {column}] is no null vector: row {row} of A makes "
            f"{left[row, column]:.3g} of it"
        )
    return E
