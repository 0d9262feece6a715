"""Weighted total least squares, l + v = (A + V_A) x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_vector
from cofactor.compiled.threads import Workers
from cofactor.compiled.views import borrowed
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.model import Model
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.eiv.arguments import table_errors
from cofactor.estimators.eiv.bilinear import Entries, Regression, Rows
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.model import General, fastest_model
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.rules import RULES, curvature_excess
from cofactor.estimators.eiv.start import dense_start, sparse_start
from cofactor.linalg.matrices import entries


def wtls(
    A: Any,
    l: ArrayLike,
    *,
    sigma_A: Any = None,
    sigma_l: ArrayLike | None = None,
    cov_A: Any = None,
    cov_l: Any = None,
    cov_Al: Any = None,
    cov: Any = None,
    constraints: Constraints = None,
    method: str = "auto",
    x0: ArrayLike | None = None,
    robust: RobustLike = None,
    max_iterations: int = MAX_ITERATIONS,
) -> TotalResult:
    """Adjust l ≈ A x with errors in A as well as in l: l + v = (A + V_A) x.

    The corrections to both have the least weighted sum of squares. Any covariance may be singular,
    and a zero marks an exact entry. A or l with neither a sigma nor a cov has unit weights.

    The sum can have more than one minimum if the errors are large beside the spread of A and their
    weights differ much. The result is the one that the start leads to.

    Arrays of more than 50,000 rows may not be copied. What is computed on first use then reads them
    again, and raises an error if they have changed.

    Parameters
    ----------
    A : (n, u) array, or SciPy sparse array or matrix. Only its stored entries then have errors.
    l : (n,) array
    sigma_A : standard deviations: one for all, (u,) one a column, (n, 1) one a row, or (n, u)
    sigma_l : one for all, or (n,)
    cov_A : the covariance of vec(A), the stacked columns: dense, sparse, or a `stochastic` type
        such as `Kronecker` or `Propagated`. An array (n, u, u) is one covariance a row, and (u, u)
        one for all rows. For a sparse A it may cover just the stored entries, column by column.
    cov_l : that of l, as for `gauss_markov`
    cov_Al : (n u, n) the covariance of vec(A) with l, or (n, u) that of each row with its own l
    cov : that of vec([A l]) in place of all those, in any form that `cov_A` takes
    constraints : as for `gauss_markov`
    method : "schaffrin-wieser", "shen", "amiri-simkooei-jazaeri", "mahboub" or "fang". All reach
        the same solution. "auto" is the third with secant steps, in one fused pass a step where the
        rows are independent.
    x0 : starting values; found if left out
    robust : True, a method's name or a `Robust`, to weigh down rows that miss

    Raises
    ------
    NotDeterminedError : if the sum of squares has no minimum
    NotConvergedError : after `max_iterations` steps
    InconsistentError : if exact rows or fixed constraints contradict one another

    Examples
    --------
    >>> import cofactor as cf
    >>> t, y = np.array([0.1, 0.9, 2.0, 3.1]), [1.0, 3.1, 4.9, 7.0]
    >>> cf.wtls(np.c_[np.ones(4), t], y, sigma_A=[0, 0.1], sigma_l=0.1).x.round(3)
    array([1.01 , 1.961])
    """
    if method != "auto" and method not in RULES:
        raise InputError(f"method must be 'auto' or one of {list(RULES)}, but is {method!r}")
    with Workers():
        given: tuple[Any, Any] = borrowed(A), borrowed(l)
        if (
            given[0] is None
            or given[1] is None
            or (A.ndim, A.shape[:1], A.size > 0) != (2, given[1].shape, True)
        ):
            given = linear_system(A, l)
        table = table_of(*given)
        errors = table_errors(table, sigma_A, sigma_l, cov_A, cov_l, cov_Al, cov)
        start = None if x0 is None else finite_vector(x0, "x0")
        owners = None if isinstance(table, Rows) else entries(table.table)[0]

        def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
            x, weighted = start if last is None else last.x, errors.rescaled(factors, owners)
            return adjust_table(table, weighted, constraints, x, method, max_iterations)._adjusted

        def groups() -> WeightGroups:
            variances = errors.matrix._diagonal()
            least, ones = rounding_of(table.y, variances), np.ones(len(given[1]))
            return WeightGroups(
                by_conditions(), least_scale=least, start=lmeds_inliers(*given, ones)
            )

        return TotalResult(reweighted(adjust, robust, groups), table)


def table_of(A: Matrix, l: Floats) -> Rows | Entries:
    if isinstance(A, np.ndarray):
        return Rows([A, l[:, None]], Regression(A.shape[1]))
    return Entries(A, l)


def adjust_table(
    table: Rows | Entries,
    errors: Errors,
    constraints: Constraints,
    x0: Floats | None,
    method: str = "auto",
    max_iterations: int = MAX_ITERATIONS,
) -> TotalResult:
    u = (table.shape if isinstance(table, Rows) else table.table.shape)[1] - 1
    sound = True
    if x0 is None:
        rows = ConstraintRows(constraints, np.zeros(u))
        if isinstance(table, Rows):
            x0, sound = dense_start(table, errors, rows)
        else:
            x0 = sparse_start(table, errors, rows)
    elif len(x0) != u:
        raise InputError(f"x0 has {len(x0)} entries, but A has {u} columns")
    model: Model
    if method == "auto":
        model = fastest_model(table, errors, Parameters(vector_blocks(x0)), "row")
    else:
        model = General(table, errors, Parameters(vector_blocks(x0)), "row", *RULES[method])
    result = TotalResult(Adjustment(model, x0, constraints).run(max_iterations), table)
    if result.defect:
        _require_exact_defect(result, errors)
    if not sound and ConstraintRows(constraints, x0).linear:
        _require_minimum(result, errors)
    return result


def _require_exact_defect(result: TotalResult, errors: Errors) -> None:
    """Columns may depend on one another only if their errors do so in the same way."""
    table, rng = result._table, np.random.default_rng(0)
    e = result._adjusted.null_space.vectors @ rng.uniform(1, 2, result.defect)
    e[np.abs(e) < 1e-9 * result._adjusted.null_space.scale] = 0.0
    B = table.B(np.append(e, 0.0))
    g = rng.standard_normal(B.shape[0]) @ B
    if g @ errors.matrix @ g > 1e-9 * (g**2 @ errors.matrix._diagonal()):
        weakest = np.argmax(np.abs(e) / result._adjusted.null_space.scale)
        raise NotDeterminedError(
            f"x[{weakest}] is not determined: its column of A has errors, and depends on others"
        )


def _require_minimum(result: TotalResult, errors: Errors) -> None:
    """Where the closed form has no solution, the start may be a saddle, at which no step moves."""
    near = General(result._table, errors, Parameters(vector_blocks(result.x)), "row").linearise(
        result.x, None
    )
    assert near is not None
    excess, scale = curvature_excess(near), result._adjusted.null_space.scale
    relative = result.cofactor @ np.array([excess(d) for d in np.diag(scale)]).T / scale[:, None]
    if np.linalg.eigvals(relative).real.min() < -1 + 1e-9:
        raise NotDeterminedError(
            "no single solution was found: the iteration ends where the sum of squares is not "
            "least. The errors of A may be as large as what its columns tell apart; try an x0."
        )
