"""Total least squares where the weights are a product of one a row and one a column.

The covariance of vec([A l]) is then Q₀ ⊗ P⁻¹, with Q₀ between the columns and P⁻¹ between the rows.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, finite_array, index_array
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.arguments import regression_system
from cofactor.estimators.eiv.arguments import table_errors
from cofactor.estimators.eiv.bilinear import Rows, Table, table_of, widths_of
from cofactor.estimators.eiv.covariance import Errors, RowTerm
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.estimators.eiv.rayleigh import SeparableProblem, newton_tls
from cofactor.estimators.eiv.regression import adjust_table
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.shifted_cofactor import shifted_cofactor
from cofactor.estimators.eiv.start import closed_form_constraints
from cofactor.linalg.dense.qr import qr_triangle
from cofactor.linalg.matrices import dense
from cofactor.stochastic import Covariance, Dense, Diagonal, Kronecker


def tls(
    A: Any,
    l: ArrayLike,
    *,
    fixed_columns: Sequence[int] | ArrayLike = (),
    constraints: Constraints = None,
    row_weights: Any = None,
    column_weights: Any = None,
    method: Literal["auto", "svd", "newton"] = "auto",
    cofactor: Literal["gauss-helmert", "kupferer", "schaffrin"] = "gauss-helmert",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> TotalResult:
    """Solve l + v = (A + V_A) x for the least sum of squares of V = [V_A v].

    With weights P of the rows and C of the columns, it is trace(Vᵀ P V C) that is least. Unlike
    `wtls`, this has one minimum, and corrects the zeros of a sparse A too. So there `residuals_A`
    is a `LinearOperator`, and the other statistics cover just the stored entries.

    Parameters
    ----------
    A : (n, u) array, or SciPy sparse array or matrix
    l : (n,) array; or (n, d) for several right-hand sides, which share the corrections to A. `x` is
        then X (u, d) row by row, and a sparse A is made dense.
    fixed_columns : the columns of A that are exact, such as a column of ones
    constraints : as for `gauss_markov`
    row_weights : P, as (n,) or (n, n)
    column_weights : C over the columns of [A l], or over those that are not fixed; a vector or a
        matrix. With a full P or C, a sparse A is made dense.
    method : "svd" is the closed form, and needs A dense. "newton" is the Euler-Lagrange iteration,
        which goes over to Newton's method where that is safe. "auto" takes it for a sparse A.
    cofactor : the formula for the cofactors of x. With N = Aᵀ P A, H = N − omega C⁻¹ and
        s = [x, −1] C⁻¹ [x, −1]ᵀ, "gauss-helmert" is s (Âᵀ P Â)⁻¹ at the adjusted Â; "kupferer" is
        s H⁻¹; "schaffrin" is H⁻¹ N H⁻¹, which lacks the factor s and so comes out too small.
        Under constraints, H is bordered by them.
    max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`

    Raises
    ------
    NotDeterminedError : if no solution exists, or more than one

    Examples
    --------
    >>> import cofactor as cf
    >>> A = np.c_[np.ones(4), [0.1, 0.9, 2.0, 3.1]]
    >>> cf.tls(A, [1.0, 3.1, 4.9, 7.0], fixed_columns=[0]).x.round(3)
    array([1.01 , 1.961])
    """
    A, l = regression_system(A, l)
    n, u = A.shape
    width = u + l.size // n
    _require_valid_options(method, cofactor, several_sides=l.ndim == 2)
    inexact = np.setdiff1d(np.arange(width), index_array(fixed_columns, u, "fixed_columns"))
    row_cov = _covariance_of(row_weights, np.arange(n), n, "row_weights")
    column_cov = _covariance_of(column_weights, inexact, width, "column_weights")
    uncorrelated = isinstance(row_cov, Diagonal) and isinstance(column_cov, Diagonal)
    if method == "svd" or not uncorrelated:
        A = dense(A)
    table = table_of(A, l)
    errors = _separable_errors(table, row_cov, column_cov)
    problem = SeparableProblem(A, l, row_cov, column_cov, table, errors)

    with Control(max_iterations, tolerance, callback) as control:
        if isinstance(table, Rows) and method != "newton":
            # The engine confirms the closed form, meets other constraints, and adds the statistics.
            start = _closed_form(problem, inexact, constraints)
            adjusted = adjust_table(table, errors, constraints, control, start)
        else:
            adjusted = newton_tls(problem, constraints, control)
    if cofactor != "gauss-helmert":
        shifted = shifted_cofactor(
            problem, adjusted, constraints, sandwiched=cofactor == "schaffrin"
        )
        adjusted = adjusted._replace(cofactor=shifted)
    rank_one = None if isinstance(table, Rows) else problem.corrections(adjusted.x)
    return TotalResult(adjusted, table, rank_one)


def _require_valid_options(method: str, cofactor: str, several_sides: bool) -> None:
    if method not in ("auto", "svd", "newton"):
        raise InputError(f"method must be 'auto', 'svd' or 'newton', but is {method!r}")
    if cofactor not in ("gauss-helmert", "kupferer", "schaffrin"):
        raise InputError(
            f"cofactor must be 'gauss-helmert', 'kupferer' or 'schaffrin', but is {cofactor!r}"
        )
    if several_sides and (method == "newton" or cofactor != "gauss-helmert"):
        option = method if method == "newton" else cofactor
        raise InputError(f"{option!r} is for one right-hand side, but l has several columns")


def _closed_form(
    problem: SeparableProblem, inexact: Indices, constraints: Constraints
) -> Floats | None:
    """The solution by SVD, under those constraints that are fixed and linear.

    It is None if there is none, but the other constraints may make up for that.
    """
    u, sides = widths_of(problem.table)
    R = qr_triangle(problem.row_cov._whiten(np.column_stack([dense(problem.A), problem.l])))
    values, vectors = np.linalg.eigh(problem.column_cov.block(inexact))
    S = (vectors * np.sqrt(values)).T @ np.eye(u + sides)[inexact]  # Sᵀ S = Q₀
    fixed = closed_form_constraints(ConstraintRows(constraints, np.zeros(u * sides)), u, sides)
    try:
        return least_quotient(R, S, fixed, sides)
    except NotDeterminedError:
        if constraints is None:
            raise
        return None


def _covariance_of(weights: object, inexact: Indices, size: int, name: str) -> Covariance:
    """The covariance that has these weights in the `inexact` entries, and is zero in the others."""
    given = _checked_weights(weights, inexact, size, name)
    diagonal = given if given.ndim == 1 else given.diagonal()
    if (diagonal <= 0).any():
        raise InputError(f"{name} is not positive at {inexact[np.argmax(diagonal <= 0)]}")
    is_diagonal = np.count_nonzero(given) == len(given)
    if is_diagonal:
        variances = np.zeros(size)
        variances[inexact] = 1 / diagonal
        return Diagonal(variances)

    # A weight matrix must pass the same checks as a covariance, whose weights are its inverse.
    weight_matrix = Dense(given, _name=name)
    if weight_matrix._null_rows().shape[0]:
        raise InputError(f"{name} is singular; for a singular model, give wtls its covariance")
    matrix = np.zeros((size, size))
    matrix[np.ix_(inexact, inexact)] = weight_matrix._weights().toarray()
    return Dense(matrix)


def _checked_weights(weights: Any, inexact: Indices, size: int, name: str) -> Floats:
    """The weights of the `inexact` entries, as a vector or a dense matrix."""
    if weights is None:
        return np.ones(len(inexact))
    if scipy.sparse.issparse(weights):
        if weights.ndim != 2:
            raise InputError(
                f"{name} is a sparse array of shape {weights.shape}; "
                "give a dense vector, or a sparse matrix"
            )
        diagonal = weights.diagonal()
        is_diagonal = weights.count_nonzero() == np.count_nonzero(diagonal)
        weights = diagonal if is_diagonal else dense(weights)
    given = finite_array(weights, name)
    count = len(inexact)
    if given.shape in ((count,), (count, count)):
        return given
    if given.shape == (size,):
        return given[inexact]
    if given.shape == (size, size):
        return given[np.ix_(inexact, inexact)]
    raise InputError(f"{name} has shape {given.shape}, where ({size},) or {size, size} fits")


def _separable_errors(table: Table, row_cov: Covariance, column_cov: Covariance) -> Errors:
    """Q₀ ⊗ P⁻¹ as the errors of the table; row by row if it can be, for the fused pass."""
    if not (isinstance(table, Rows) and isinstance(row_cov, Diagonal)):
        return table_errors(table, cov=Kronecker(column_cov, row_cov))
    Q0 = column_cov.toarray()
    variances = row_cov.diagonal()
    if np.ptp(variances) == 0:  # all rows share one covariance
        variances = variances[:1]
    a, b = np.nonzero(np.triu(Q0))
    pairs = np.column_stack([a, b, np.arange(len(a))])
    return Errors(table.shape, [RowTerm(np.outer(variances, Q0[a, b]), pairs)])
