"""The linear Gauss-Markov model, l + v = A x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_matrix
from cofactor.engine.constraints import ConstraintRows, Constraints, row_names
from cofactor.engine.datum import Datum, NullSpace, STransformation
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.linear.active_set import ActiveSet
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted, adjusted_linear, with_active
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import WeightGroups, condition_groups, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError
from cofactor.estimators.arguments import dimensions_of, linear_system
from cofactor.estimators.nonlinear_gauss_markov import ExplicitModel, predicting
from cofactor.estimators.small.single import small_linear
from cofactor.linalg.matrices import dense, stack_rows
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance, parse_sigma
from cofactor.stochastic.inflated import inflated
from cofactor.stochastic.stacked import stack

# What A times a given null vector may leave, relative to the terms that cancel in it. That admits
# a vector in single precision, while a wrong one leaves about as much as the terms themselves.
_NULL_UP_TO = 1e-6


def gauss_markov(
    A: Any,
    l: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    null_space: ArrayLike | None = None,
    robust: RobustLike = None,
    bounds: Any = None,
    inequalities: Any = None,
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
        from `cofactor.stochastic`. With none of the three, the weights are 1.
    weights : the inverse of the covariance instead: one for each observation, or a positive
        definite matrix, dense or sparse. A sparse one is never inverted.
    constraints : a `Constraint`, a pair (C, c) for C x = c, or a list of them. Nonlinear ones are
        iterated from the solution without them.
    datum : which solution to give if A lacks rank; by default the one of least norm.
        `Result.defect` says whether it does.
    null_space : (u, d) array. Null vectors of A that are known spare the sparse path a search.
    robust : True, a method's name or a `Robust`, to weigh down observations that miss
    bounds : (lower, upper) for x, each one number or one for each unknown. None or an infinity
        sets no limit. `Result.active_bounds` says which hold as equations.
    inequalities : (G, lower, upper) for lower ≤ G x ≤ upper, with G dense or sparse

    Raises
    ------
    InputError : for malformed input, with the place
    InconsistentError : if exact observations, fixed constraints or limits contradict one another
    NotDeterminedError : if `datum` leaves a defect open

    Examples
    --------
    >>> import cofactor as cf
    >>> result = cf.gauss_markov([[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.9, 2.1, 2.9], sigma=0.1)
    >>> result.x.round(3), result.std.round(3), result.redundancy.round(3)
    (array([0.06, 0.96]), array([0.106, 0.057]), array([0.3, 0.7, 0.7, 0.3]))
    """
    A, l = linear_system(A, l)
    options = cov, weights, constraints, datum, null_space, robust, bounds, inequalities
    if isinstance(A, np.ndarray) and all(option is None for option in options):
        small = small_linear(A, l, parse_sigma(sigma, l.shape, "sigma"))
        if small is not None:
            return Result(small)
    covariance = as_covariance(sigma, cov, l.shape, weights=weights)
    null_vectors = None if null_space is None else _checked_null_space(A, null_space)
    limits = Inequalities.of(bounds, inequalities, A.shape[1])
    problem = LinearProblem(A, l, constraints, datum, null_vectors, limits)

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        return problem.adjust(inflated(covariance, factors))

    return Result(reweighted(adjust, robust, lambda: problem.weight_groups(covariance)))


class LinearProblem:
    """l + v = A x with its constraints and datum, to be adjusted with one covariance after another.

    Those adjustments share one sparse analysis. `null_vectors` are any that are known of A.
    """

    def __init__(
        self,
        A: Matrix,
        l: Floats,
        constraints: Constraints,
        datum: Datum | None,
        null_vectors: Floats | None = None,
        limits: Inequalities | None = None,
    ) -> None:
        self._A = A
        self._l = l
        self._constraints = constraints
        self._datum = datum
        self._null_vectors = null_vectors
        self._origin = np.zeros(A.shape[1])
        self._constraint_rows = ConstraintRows(constraints, self._origin)
        self._step = Step()
        self._limits = limits
        self._active_set = None if limits is None else ActiveSet(limits)

    def adjust(self, cov: Covariance) -> Adjusted:
        """The adjustment with this covariance of l."""
        if self._constraint_rows.linear:
            return self._solve(cov, self._constraint_rows, self._datum)
        unconstrained = self._solve(cov, ConstraintRows(None, self._origin), datum=None)
        return self._iterate(cov, unconstrained.x)

    def weight_groups(self, cov: Covariance) -> WeightGroups:
        """The observations, as a robust estimate judges them."""
        variances = cov._diagonal()
        start = lmeds_inliers(self._A, self._l, np.sqrt(variances))
        correlated = not isinstance(cov, Diagonal)
        return condition_groups(1, correlated, rounding_of(self._l, variances), start)

    def _solve(self, cov: Covariance, constraints: ConstraintRows, datum: Datum | None) -> Adjusted:
        """One linear step, with linear constraints as further rows."""
        n = len(self._l)
        A = stack_rows([self._A, *constraints.jacobians(self._origin)])
        l = np.concatenate([self._l, constraints.values])
        cov_of_rows = stack([cov, *constraints.covariances])

        def solve_rows(A: Matrix, l: Floats, cov: Covariance) -> tuple[Solution, Floats]:
            solution = self._step(A, l, cov, null_space=self._null_vectors)
            if not (self._active_set and solution.defect):
                return solution, solution.x
            null_space = NullSpace(solution.null_space, solution.scale, self._origin)
            return solution, STransformation(datum, null_space)(solution.x)

        if self._active_set is None:
            solution, _ = solve_rows(A, l, cov_of_rows)
        else:
            solution, _ = self._active_set.solve(solve_rows, A, l, cov_of_rows, self._origin)
        if solution.exact:
            sizes = abs(solution.A) @ np.abs(solution.x)
            sizes[: len(l)] += np.abs(l)
            solution.require_consistent(sizes, row_names(n, "l[{}]".format))
        adjusted = adjusted_linear(Observations((n,), cov, solution), datum)
        return adjusted if self._active_set is None else with_active(adjusted, self._active_set)

    def _iterate(self, cov: Covariance, x0: Floats) -> Adjusted:
        """The nonlinear adjustment that nonlinear constraints need."""
        A = self._A
        function = predicting(self._l.shape, lambda x: A @ x, jac=lambda x: A)
        model = ExplicitModel(Parameters(vector_blocks(x0)), function, self._l, cov)
        adjustment = Adjustment(model, x0, self._constraints, inequalities=self._limits)
        return adjustment.run(datum=self._datum)


def _checked_null_space(A: Matrix, null_space: ArrayLike) -> Floats:
    """The argument `null_space` as columns E, once A E is known to vanish."""
    if dimensions_of(null_space, "null_space") == 1:
        null_space = np.asarray(null_space)[:, None]
    E = dense(finite_matrix(null_space, "null_space"))
    if len(E) != A.shape[1]:
        raise InputError(f"null_space has {len(E)} rows, but there are {A.shape[1]} unknowns")
    remainders = np.abs(A @ E)
    largest_terms = (abs(A) @ np.abs(E)).max(axis=0)
    wrong = remainders > _NULL_UP_TO * largest_terms
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"null_space[:, {column}] is no null vector: row {row} of A makes "
            f"{remainders[row, column]:.3g} of it"
        )
    return E
