"""The linear model with a covariance that is known only up to some factors."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, Matrix
from cofactor.engine.constraints import Constraints
from cofactor.engine.datum import Datum
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.engine.robust.groups import WeightGroups
from cofactor.engine.robust.weights import RobustLike
from cofactor.engine.weighting import Components, with_weights
from cofactor.errors import InputError, prefixing
from cofactor.estimators.arguments import dimensions_of, linear_system
from cofactor.estimators.gauss_markov import LinearProblem
from cofactor.estimators.labels import Labels, each_observation
from cofactor.linalg.matrices import dense, identity
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.arguments import as_covariance, from_matrix
from cofactor.stochastic.inflated import inflated
from cofactor.stochastic.rescaled import rescaled


def variance_components(
    A: Any,
    l: ArrayLike,
    groups: Any,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    weights: Any = None,
    constraints: Constraints = None,
    datum: Datum | None = None,
    robust: RobustLike = None,
) -> Result:
    """Adjust l + v = A x, and estimate a factor on the variances of each group of observations.

    The result is that of `gauss_markov` with the estimated covariance. Its `components` have the
    factors, by restricted maximum likelihood, and their standard deviations. A factor that cannot
    be estimated stays 1, and is named in a warning and in `components.held`.

    Parameters
    ----------
    groups : a label for each observation. Or, for components that overlap, a mapping from names to
        covariances (n, n) or variances (n,), whose sum takes the place of `sigma` and `cov`.
    A, l, sigma, cov, weights, constraints, datum : as for `gauss_markov`
    robust : as for `gauss_markov`. The factors are then estimated without the outliers, and are the
        scale that those are judged by.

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
        covariance = as_covariance(sigma, cov, l.shape, weights=weights)
        labels = Labels.of(groups, l.shape, "groups")
        return Result(_adjust_disjoint(problem, labels, covariance, robust))
    if any(given is not None for given in (sigma, cov, weights)) or not groups:
        raise InputError("a mapping must give all of the covariance, without sigma or cov")
    components = {name: _component(name, given, len(l)) for name, given in groups.items()}
    return Result(_adjust_overlapping(problem, components, robust))


def _adjust_disjoint(
    problem: LinearProblem, labels: Labels, cov: Covariance, robust: RobustLike
) -> Adjusted:
    """Estimate a factor for each label."""

    def adjust(scales: Floats | None, factors: Floats | None, last: Adjusted | None) -> Adjusted:
        return problem.adjust(rescaled(inflated(cov, factors), each_observation(labels, scales)))

    return with_weights(adjust, robust, lambda: problem.weight_groups(cov), labels.components(cov))


def _adjust_overlapping(
    problem: LinearProblem, components: dict[Hashable, Matrix], robust: RobustLike
) -> Adjusted:
    """Estimate the factors θ of the covariance Σ θₖ Qₖ."""
    matrices = list(components.values())

    def adjust(scales: Floats | None, factors: Floats | None, last: Adjusted | None) -> Adjusted:
        assert scales is not None
        return problem.adjust(inflated(_weighted_sum(matrices, scales), factors))

    def shares(adjusted: Adjusted, scales: Floats, _: Flags | None) -> tuple[Floats, Floats]:
        """Ωₖ = θₖ gᵀ Qₖ g and rₖ = θₖ trace(Q_g Qₖ). What is left out has no g."""
        g = adjusted.observations.weighted_residuals
        Q_g = adjusted.observations.weighted_cofactor
        unit = identity(len(g))
        squares = [g @ (Q @ g) for Q in matrices]
        traces = [Q_g._product_diagonal(Q, unit).sum() for Q in matrices]
        return scales * squares, scales * traces

    def groups() -> WeightGroups:
        return problem.weight_groups(_weighted_sum(matrices, np.ones(len(matrices))))

    return with_weights(adjust, robust, groups, Components(list(components), shares))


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
