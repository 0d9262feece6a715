"""Batches of `gauss_markov` and of `wtls`."""

from numpy.typing import ArrayLike

from cofactor.engine.control import MAX_ITERATIONS, Control
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.estimators.gauss_markov import gauss_markov
from cofactor.estimators.small.arguments import StackedErrors, part, stacks, table_errors
from cofactor.estimators.small.fits import Fits, own
from cofactor.estimators.small.linear import linear_fits
from cofactor.estimators.small.result import BatchColumns, BatchResult
from cofactor.estimators.small.single import limits_of
from cofactor.estimators.small.total import total_fits
from cofactor.estimators.wtls import wtls


def gauss_markov_batch(
    A: ArrayLike, l: ArrayLike, *, sigma: ArrayLike | None = None, cov: ArrayLike | None = None
) -> BatchResult:
    """`gauss_markov` for k small dense problems of one size, in compiled code on all threads.

    A problem that fails gets a status and a message, and the others go on.

    Parameters
    ----------
    A, l : (k, n, u) and (k, n). One of them may lack the first axis, if all problems share it.
    sigma : one for all, (n,) one a row, (k, 1) one a problem, or (k, n)
    cov : instead, (n, n) or (k, n, n)

    Examples
    --------
    >>> import numpy as np
    >>> import cofactor as cf
    >>> lines = cf.gauss_markov_batch([[1, 0], [1, 1], [1, 2]], [[1, 2, 3], [0, np.nan, 4]])
    >>> lines.x.round(9), lines.status.tolist(), lines.messages
    (array([[ 1.,  1.],
           [nan, nan]]), ['ok', 'bad input'], {1: 'l[1] is NaN'})
    """
    count, (designs, observed) = stacks(A=(A, "n, u"), l=(l, "n"))
    _, n, u = designs.shape
    errors = StackedErrors.of(sigma, cov, count, (n,))
    shared = errors.roots(0, 1) if len(errors.values) == 1 else None

    def compiled(start: int, stop: int) -> Fits:
        roots = errors.roots(start, stop) if shared is None else shared
        return linear_fits(
            stop - start, part(designs, start, stop), part(observed, start, stop), roots
        )

    def alone(problem: int) -> Result:
        return gauss_markov(
            own(designs, problem), own(observed, problem), **errors.argument(problem)
        )

    columns = BatchColumns(count, u, n - u)
    columns.solve(compiled if n >= u else None, alone, n * (u + 1))
    return BatchResult(**columns.fields())


def wtls_batch(
    A: ArrayLike,
    l: ArrayLike,
    *,
    sigma_A: ArrayLike | None = None,
    sigma_l: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
) -> BatchResult:
    """`wtls` for k small dense problems of one size, in compiled code on all threads.

    A problem that fails gets a status and a message, and the others go on.

    Parameters
    ----------
    A, l : (k, n, u) and (k, n). One of them may lack the first axis, if all problems share it.
    sigma_A, sigma_l : in any form that `wtls` takes, for all problems; or with a first axis of k,
        such as (k, n, u) and (k, n). A zero marks an exact entry.
    cov : instead, the covariance of a row of [A l], with m = u + 1: (m, m), (n, m, m),
        (k, 1, m, m) or (k, n, m, m)
    max_iterations, tolerance : as for `nonlinear_gauss_markov`

    Examples
    --------
    >>> import numpy as np
    >>> import cofactor as cf
    >>> A = np.c_[np.ones(4), [0.1, 0.9, 2.0, 3.1]]
    >>> l = [[1.0, 3.1, 4.9, 7.0], [2.0, 4.1, 5.9, 8.0]]
    >>> cf.wtls_batch([A, A], l, sigma_A=[[[0, 0.1]]], sigma_l=0.1).x.round(3)
    array([[1.01 , 1.961],
           [2.01 , 1.961]])
    """
    count, (designs, observed) = stacks(A=(A, "n, u"), l=(l, "n"))
    _, n, u = designs.shape
    limits = limits_of(Control(max_iterations, tolerance))
    if cov is None:
        errors = [
            StackedErrors.of(sigma_A, None, count, (n, u), "_A"),
            StackedErrors.of(sigma_l, None, count, (n,), "_l"),
        ]
    elif sigma_A is None and sigma_l is None:
        errors = [StackedErrors.of(None, cov, count, (n, u + 1))]
    else:
        raise InputError("cov covers all of [A l], so give no sigma with it")

    def compiled(start: int, stop: int) -> Fits:
        data = part(designs, start, stop), part(observed, start, stop)
        return total_fits(stop - start, *data, table_errors(errors, start, stop), *limits)

    def alone(problem: int) -> Result:
        given = {name: v for each in errors for name, v in each.argument(problem).items()}
        data = own(designs, problem), own(observed, problem)
        return wtls(*data, **given, max_iterations=max_iterations, tolerance=tolerance)

    columns = BatchColumns(count, u, n - u)
    columns.solve(compiled if n > u else None, alone, n * (u + 1))
    return BatchResult(**columns.fields())
