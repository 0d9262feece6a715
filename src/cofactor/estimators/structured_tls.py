"""Total least squares where entries of [A l] are repeated, negated or fixed."""

from typing import Any

from numpy.typing import ArrayLike

from cofactor.engine.constraints import Constraints
from cofactor.engine.control import MAX_ITERATIONS, Callback, Control
from cofactor.estimators.eiv.bilinear import table_of
from cofactor.estimators.eiv.covariance import Errors, Term
from cofactor.estimators.eiv.regression import adjust_table
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.eiv.structure import structured
from cofactor.stochastic.arguments import as_covariance


def structured_tls(
    A: Any,
    l: ArrayLike,
    structure: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    constraints: Constraints = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> TotalResult:
    """Solve l + v = (A + V_A) x with corrections that keep the structure of [A l].

    Each measured quantity counts once in the sum of squares, however often it appears. This is
    `wtls` with the covariance G Q Gᵀ, where G says where each appears (Popović 2016, §4.2.4).

    Parameters
    ----------
    A, l : (n, u) and (n,) arrays
    structure : (n, u + 1) integers for [A l]. An entry k > 0 says that quantity number k stands
        there, −k that its negative does, and 0 that the entry is fixed. With (n, u) for A alone,
        the entries of l are further quantities, numbered after the others.
    sigma, cov : those of the quantities, in rising order of their numbers, as for `gauss_markov`
    constraints : as for `gauss_markov`
    max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`

    Examples
    --------
    A decaying series, in which each value but the outer two is in both A and l:

    >>> import cofactor as cf
    >>> import numpy as np
    >>> y = np.array([8.1, 3.9, 2.1, 0.9])
    >>> cf.structured_tls(y[:-1, None], y[1:], [[1, 2], [2, 3], [3, 4]]).x.round(4)
    array([0.4929])
    """
    A, l, G = structured(A, l, structure)
    table = table_of(A, l)
    of_quantities = as_covariance(sigma, cov, (G.shape[1],))
    errors = Errors(table.shape, [Term(of_quantities, G)])
    with Control(max_iterations, tolerance, callback) as control:
        return TotalResult(adjust_table(table, errors, constraints, control), table)
