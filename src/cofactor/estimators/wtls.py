"""Weighted total least squares, l + v = (A + V_A) x."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_array, finite_vector
from cofactor.compiled.threads import Workers
from cofactor.compiled.views import borrowed
from cofactor.engine.constraints import Constraints
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.engine.datum import Datum
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import WeightGroups, condition_groups, rounding_of
from cofactor.engine.robust.lmeds import lmeds_inliers
from cofactor.engine.robust.weights import RobustLike
from cofactor.engine.weighting import with_weights
from cofactor.errors import InputError
from cofactor.estimators.arguments import regression_system
from cofactor.estimators.eiv.arguments import table_errors
from cofactor.estimators.eiv.bilinear import Rows, Table, table_of, widths_of
from cofactor.estimators.eiv.regression import adjust_table
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.rules import RULES
from cofactor.estimators.labels import Labels, each_observation
from cofactor.estimators.small.single import small_total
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
    datum: Datum | None = None,
    method: str = "auto",
    x0: ArrayLike | None = None,
    robust: RobustLike = None,
    components: Any = None,
    bounds: Any = None,
    inequalities: Any = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
    callback: Callback | None = None,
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
    l : (n,) array; or (n, d) for several right-hand sides, with `x` as X (u, d) row by row
    sigma_A : standard deviations: one for all, (u,) one a column, (n, 1) one a row, or (n, u)
    sigma_l : one for all, or in the shape of l
    cov_A : the covariance of vec(A), the stacked columns: dense, sparse, or a `stochastic` type
        such as `Kronecker` or `Propagated`. An array (n, u, u) is one covariance a row, and (u, u)
        one for all rows. For a sparse A it may cover just the stored entries, column by column.
    cov_l : that of l, as for `gauss_markov`
    cov_Al : (n u, n) the covariance of vec(A) with l, or (n, u) that of each row with its own l
    cov : that of vec([A l]) in place of all those, in any form that `cov_A` takes
    constraints, datum : as for `gauss_markov`
    method : "schaffrin-wieser", "shen", "amiri-simkooei-jazaeri", "mahboub" or "fang". All reach
        the same solution. "auto" is the third with secant steps, in one fused pass a step where the
        rows are independent.
    x0 : starting values; found if left out
    robust : True, a method's name or a `Robust`, to weigh down rows that miss
    components : a label for each row, column or entry of [A l]; or True for "A" and "l". A factor
        on the variances of each label is then estimated, as by `variance_components`.
    bounds, inequalities, max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`

    Raises
    ------
    NotDeterminedError : if the sum of squares has no minimum
    NotConvergedError : after `max_iterations` steps, or at the callback's wish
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
    control = Control(max_iterations, tolerance, callback)
    with control, Workers():  # one set of threads serves all passes of this call
        A, observed = _borrowed_system(A, l)
        table = table_of(A, observed)
        errors = table_errors(table, sigma_A, sigma_l, cov_A, cov_l, cov_Al, cov)
        options = constraints, datum, rule, x0, robust, components, bounds, inequalities
        if isinstance(table, Rows) and all(option is None for option in options):
            small = small_total(table, errors, control)
            if small is not None:
                return TotalResult(small, table)
        first_start = None if x0 is None else _starting_values(x0, observed)
        row_of_entry = None
        if not isinstance(table, Rows):
            row_of_entry, _, _ = entries(table.table)

        labels = _labels(components, table)
        limits = Inequalities.of(bounds, inequalities, math.prod(widths_of(table)))

        def adjust(
            scales: Floats | None, factors: Floats | None, last: Adjusted | None
        ) -> Adjusted:
            start = first_start if last is None else last.x
            weighted = errors.inflated(factors, row_of_entry)
            weighted = weighted.rescaled(each_observation(labels, scales))
            return adjust_table(table, weighted, constraints, control, start, rule, datum, limits)

        def groups() -> WeightGroups:
            least_scale = rounding_of(table.y, errors.matrix._diagonal())
            inliers = lmeds_inliers(A, observed, sigma=np.ones(len(observed)))
            _, sides = widths_of(table)
            return condition_groups(sides, errors.rowwise is None, least_scale, inliers)

        to_estimate = labels and labels.components(errors.matrix, row_of_entry)
        return TotalResult(with_weights(adjust, robust, groups, to_estimate), table)


def _starting_values(x0: ArrayLike, l: Floats) -> Floats:
    """The argument x0 as a vector. For several right-hand sides it may be the matrix X."""
    return finite_array(x0, "x0").ravel() if l.ndim == 2 else finite_vector(x0, "x0")


def _labels(components: Any, table: Table) -> Labels | None:
    """The argument `components`, for the observations of the table."""
    if components is None or components is False:
        return None
    columns, sides = widths_of(table)
    if components is True:
        components = [["A"] * columns + ["l"] * sides]
    if isinstance(table, Rows):
        return Labels.of(components, table.shape, "components")
    stored = entries(table.table)[:2]
    return Labels.of(components, table.table.shape, "components", stored)


def _borrowed_system(A: object, l: object) -> tuple[Matrix, Floats]:
    """Views of A and l if they are long and in order; otherwise checked copies, or the error."""
    matrix = borrowed(A)
    observed = borrowed(l)
    if matrix is None or observed is None:
        return regression_system(A, l)
    fits = matrix.ndim == 2 and matrix.size > 0 and observed.shape == (len(matrix),)
    return (matrix, observed) if fits else regression_system(A, l)
