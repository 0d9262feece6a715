"""Total least squares where the weights are a product of one a row and one a column."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, finite_array, index_array
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.eiv.arguments import table_errors
from cofactor.estimators.eiv.bilinear import Rows
from cofactor.estimators.eiv.covariance import Errors, RowTerm
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.estimators.eiv.rayleigh import newton_tls, shifted_cofactor
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.wtls import adjust_table, table_of
from cofactor.linalg.dense.qr import triangle_of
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
) -> TotalResult:
    """Solve l + v = (A + V_A) x for the least sum of squares of V = [V_A v].

    With weights P of the rows and C of the columns, it is trace(Vᵀ P V C) that is least. Unlike
    `wtls`, this has one minimum, and corrects the zeros of a sparse A too. So there `residuals_A`
    is a `LinearOperator`, and the other statistics cover just the stored entries.

    Parameters
    ----------
    A : (n, u) array, or SciPy sparse array or matrix
    l : (n,) array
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
    if method not in ("auto", "svd", "newton"):
        raise InputError(f"method must be 'auto', 'svd' or 'newton', but is {method!r}")
    if cofactor not in ("gauss-helmert", "kupferer", "schaffrin"):
        raise InputError(
            f"cofactor must be 'gauss-helmert', 'kupferer' or 'schaffrin', but is {cofactor!r}"
        )
    if cofactor != "gauss-helmert" and constraints is not None:
        raise InputError(f"the cofactor formula {cofactor!r} does not allow for constraints")
    A, l = linear_system(A, l)
    n, u = A.shape
    free = np.setdiff1d(np.arange(u + 1), index_array(fixed_columns, u, "fixed_columns"))
    rows = _inverse(row_weights, np.arange(n), n, "row_weights")
    columns = _inverse(column_weights, free, u + 1, "column_weights")
    if method == "svd" or not (isinstance(rows, Diagonal) and isinstance(columns, Diagonal)):
        A = dense(A)
    table = table_of(A, l)
    errors = _errors(table, rows, columns)
    if isinstance(table, Rows) and method != "newton":
        R = triangle_of(rows._whiten(np.c_[A, l]))
        values, vectors = np.linalg.eigh(columns.block(free))
        S = (vectors * np.sqrt(values)).T @ np.eye(u + 1)[free]
        fixed = dense(ConstraintRows(constraints, np.zeros(u)).fixed_linear())
        start = _closed_form(R, S, fixed, constraints)
        result = adjust_table(table, errors, constraints, start, "auto", max_iterations)
    else:
        result = newton_tls(table, errors, A, l, rows, columns, constraints, max_iterations)
    if cofactor != "gauss-helmert":
        shifted = shifted_cofactor(A, rows, columns, result, cofactor == "schaffrin")
        return result._with(result._adjusted._replace(cofactor=shifted))
    return result


def _closed_form(R: Floats, S: Floats, fixed: Floats, constraints: Constraints) -> Floats | None:
    """None if it fails, but constraints that it cannot see may make up for that."""
    try:
        return least_quotient(R, S, fixed)
    except NotDeterminedError:
        if constraints is None:
            raise
        return None


def _inverse(weights: Any, free: Any, size: int, name: str) -> Covariance:
    """The covariance that has these weights in the `free` entries, and is zero in the others."""
    given = np.ones(size) if weights is None else finite_array(_unpacked(weights), name)
    if given.shape not in ((size,), (size, size), (len(free),), (len(free),) * 2):
        raise InputError(f"{name} has shape {given.shape}, where ({size},) or {size, size} fits")
    if len(given) == size:
        given = given[free] if given.ndim == 1 else given[np.ix_(free, free)]
    diagonal = given if given.ndim == 1 else given.diagonal()
    if (diagonal <= 0).any():
        raise InputError(f"{name} is not positive at {free[np.argmax(diagonal <= 0)]}")
    if np.count_nonzero(given) == len(given):
        variances = np.zeros(size)
        variances[free] = 1 / diagonal
        return Diagonal(variances)
    checked = Dense(given, _name=name)
    if checked._null_rows().shape[0]:
        raise InputError(f"{name} is singular; for a singular model, give wtls its covariance")
    matrix = np.zeros((size, size))
    matrix[np.ix_(free, free)] = checked._weights().toarray()
    return Dense(matrix)


def _unpacked(weights: Any) -> Any:
    if not scipy.sparse.issparse(weights):
        return weights
    diagonal = weights.diagonal()
    return diagonal if weights.count_nonzero() == np.count_nonzero(diagonal) else weights.toarray()


def _errors(table: Any, rows: Covariance, columns: Covariance) -> Errors:
    if not (isinstance(table, Rows) and isinstance(rows, Diagonal)):
        return table_errors(table, None, None, None, None, None, Kronecker(columns, rows))
    Q0, variances = columns.toarray(), rows.diagonal()
    a, b = np.nonzero(np.triu(Q0))
    values = np.outer(variances[: 1 if np.ptp(variances) == 0 else None], Q0[a, b])
    return Errors(table.shape, [RowTerm(values, np.c_[a, b, np.arange(len(a))])])
