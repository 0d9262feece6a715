"""The linear model with a covariance that is known only up to some factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.variance_components import by_groups, with_components
from cofactor.errors import InputError, prefixing
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.gauss_markov import linear_solver
from cofactor.linalg.matrices import dense, entries, identity
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance, from_matrix
from cofactor.stochastic.rescaled import rescaled


def variance_components(
    A: Any,
    l: ArrayLike,
    groups: Any,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
) -> Result:
    """Adjust l + v = A x, and estimate a factor on the variances of each group of observations.

    The result is that of `gauss_markov` with the estimated covariance. Its `components` have the
    factors, by restricted maximum likelihood, and their standard deviations. A factor that cannot
    be estimated stays 1, and is named in a warning and in `components.held`.

    Parameters
    ----------
    groups : a label for each observation. Or, for components that overlap, a mapping from names to
        covariances (n, n) or variances (n,), whose sum takes the place of `sigma` and `cov`.
    A, l, sigma, cov, constraints, datum : as for `gauss_markov`

    Examples
    --------
    >>> import cofactor as cf
    >>> rng = np.random.default_rng(0)
    >>> l = np.r_[rng.normal(5, 1, 400), rng.normal(5, 3, 400)]
    >>> result = cf.variance_components(np.ones((800, 1)), l, ["fine"] * 400 + ["coarse"] * 400)
    >>> result.components.names, np.sqrt(result.components.factors).round(1)
    (['fine', 'coarse'], array([1., 3.]))
    """
    A, l = linear_system(A, l)
    solve = linear_solver(A, l, constraints, datum)
    if isinstance(groups, Mapping):
        if sigma is not None or cov is not None or not groups:
            raise InputError("a mapping must give all of the covariance, without sigma or cov")
        parts = [_part(name, given, len(l)) for name, given in groups.items()]
        return Result(
            with_components(
                lambda factors, _: solve(_total(parts, factors)), _overlapping(parts), list(groups)
            )
        )
    labels, covariance = np.asarray(groups, object), as_covariance(sigma, cov, l.shape)
    if labels.shape != l.shape:
        raise InputError(f"groups has shape {labels.shape}, but there are {len(l)} observations")
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])
    i, j, values = entries(covariance._stored())
    if len(across := np.flatnonzero((codes[i] != codes[j]) & (values != 0))):
        i, j = i[across[0]], j[across[0]]
        raise InputError(f"cov[{i}, {j}] links the groups {labels[i]!r} and {labels[j]!r}")
    return Result(
        with_components(
            lambda factors, _: solve(rescaled(covariance, factors[codes])),
            by_groups(codes),
            list(numbers),
        )
    )


def _part(name: Any, given: Any, count: int) -> Any:
    label = f"groups[{name!r}]"
    if not isinstance(given, Covariance) and np.ndim(given) == 1:
        with prefixing(f"in {label},"):
            given = Diagonal(given)
    return as_covariance(None, given, (count,), label)._stored()


def _total(parts: list[Any], factors: Floats) -> Covariance:
    if not all(map(scipy.sparse.issparse, parts)):
        parts = list(map(dense, parts))
    first, *others = (factor * part for factor, part in zip(factors, parts, strict=True))
    return from_matrix(sum(others, first))


def _overlapping(parts: list[Any]) -> Any:
    def shares(result: Adjusted, factors: Floats) -> tuple[Floats, Floats]:
        g, M = result.observations.weighted_residuals, result.observations.weighted_cofactor
        unit = identity(len(g))
        traces = [M._product_diagonal(part, unit).sum() for part in parts]
        return factors * [g @ (part @ g) for part in parts], factors * traces

    return shares
