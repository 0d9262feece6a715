"""The linear model with a covariance that is known only up to some factors."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.variance_components import by_groups, with_components
from cofactor.errors import InputError, prefixing
from cofactor.estimators.arguments import dimensions_of, linear_system
from cofactor.estimators.gauss_markov import LinearProblem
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
    problem = LinearProblem(A, l, constraints, datum)
    if not isinstance(groups, Mapping):
        return Result(_adjust_disjoint(problem, groups, as_covariance(sigma, cov, l.shape)))
    if sigma is not None or cov is not None or not groups:
        raise InputError("a mapping must give all of the covariance, without sigma or cov")
    components = {name: _component(name, given, len(l)) for name, given in groups.items()}
    return Result(_adjust_overlapping(problem, components))


def _adjust_disjoint(problem: LinearProblem, groups: object, cov: Covariance) -> Adjusted:
    """Estimate a factor for each label in `groups`. No covariance may link two of them."""
    labels = np.asarray(groups, object)
    count = cov.shape[0]
    if labels.shape != (count,):
        raise InputError(f"groups has shape {labels.shape}, but there are {count} observations")
    numbers: dict[Hashable, int] = {}  # in the order in which the labels first appear
    group_of = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])

    rows, columns, values = entries(cov._stored())
    links = np.flatnonzero((group_of[rows] != group_of[columns]) & (values != 0))
    if len(links):
        i, j = rows[links[0]], columns[links[0]]
        raise InputError(f"cov[{i}, {j}] links the groups {labels[i]!r} and {labels[j]!r}")

    def adjust(factors: Floats, last: Adjusted | None) -> Adjusted:
        return problem.adjust(rescaled(cov, factors[group_of]))

    return with_components(adjust, by_groups(group_of), list(numbers))


def _adjust_overlapping(problem: LinearProblem, components: dict[Hashable, Matrix]) -> Adjusted:
    """Estimate the factors θ of the covariance Σ θₖ Qₖ."""
    matrices = list(components.values())

    def adjust(factors: Floats, last: Adjusted | None) -> Adjusted:
        return problem.adjust(_weighted_sum(matrices, factors))

    def shares(adjusted: Adjusted, factors: Floats) -> tuple[Floats, Floats]:
        """Ωₖ = θₖ gᵀ Qₖ g and rₖ = θₖ trace(Q_g Qₖ), for the weighted residuals g."""
        g = adjusted.observations.weighted_residuals
        Q_g = adjusted.observations.weighted_cofactor
        unit = identity(len(g))
        squares = [g @ (Q @ g) for Q in matrices]
        traces = [Q_g._product_diagonal(Q, unit).sum() for Q in matrices]
        return factors * squares, factors * traces

    return with_components(adjust, shares, list(components))


def _component(name: Hashable, given: Any, count: int) -> Matrix:
    """The checked matrix of a component that is given as a covariance or as variances."""
    label = f"groups[{name!r}]"
    if not isinstance(given, Covariance) and dimensions_of(given, label) == 1:
        with prefixing(f"in {label},"):
            given = Diagonal(given)
    return as_covariance(None, given, (count,), label)._stored()


def _weighted_sum(matrices: list[Matrix], factors: Floats) -> Covariance:
    """Σ θₖ Qₖ, which is sparse if all its terms are."""
    if any(isinstance(Q, np.ndarray) for Q in matrices):
        matrices = [dense(Q) for Q in matrices]
    first, *others = (factor * Q for factor, Q in zip(factors, matrices, strict=True))
    return from_matrix(sum(others, first))
