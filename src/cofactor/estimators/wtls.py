"""Weighted total least squares, l + v = (A + V_A) x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_vector
from cofactor.compiled.threads import Workers
from cofactor.compiled.views import borrowed
from cofactor.engine.constraints import Constraints
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups, by_conditions, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.eiv.arguments import table_errors
from cofactor.estimators.eiv.bilinear import Rows, table_of
from cofactor.estimators.eiv.regression import adjust_table
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.rules import RULES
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
    rule = RULES.get(method)
    with Workers():  # one set of threads serves all passes of this call
        A, observed = _borrowed_system(A, l)
        table = table_of(A, observed)
        errors = table_errors(table, sigma_A, sigma_l, cov_A, cov_l, cov_Al, cov)
        first_start = None if x0 is None else finite_vector(x0, "x0")
        row_of_entry = None
        if not isinstance(table, Rows):
            row_of_entry, _, _ = entries(table.table)

        def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
            start = first_start if last is None else last.x
            rescaled = errors.rescaled(factors, row_of_entry)
            return adjust_table(table, rescaled, constraints, max_iterations, start, rule)

        def groups() -> WeightGroups:
            least_scale = rounding_of(table.y, errors.matrix._diagonal())
            inliers = lmeds_inliers(A, observed, sigma=np.ones(len(observed)))
            return WeightGroups(by_conditions(), least_scale=least_scale, start=inliers)

        return TotalResult(reweighted(adjust, robust, groups), table)


def _borrowed_system(A: object, l: object) -> tuple[Matrix, Floats]:
    """Views of A and l if they are long and in order; otherwise checked copies, or the error."""
    matrix = borrowed(A)
    observed = borrowed(l)
    if matrix is None or observed is None:
        return linear_system(A, l)
    fits = matrix.ndim == 2 and matrix.size > 0 and observed.shape == (len(matrix),)
    return (matrix, observed) if fits else linear_system(A, l)
