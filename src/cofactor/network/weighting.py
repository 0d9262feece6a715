"""A network's weights from its own residuals: robust ones, or variance components by type."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.engine.results.result import Result
from cofactor.engine.robust.irls import CONTROLLED_FROM, WeightGroups, reweighted
from cofactor.engine.robust.weights import RobustLike
from cofactor.engine.variance_components import by_groups, with_components
from cofactor.linalg.matrices import entries
from cofactor.network.model.observation_types import OBSERVATION_TYPES
from cofactor.network.solving import Failed, Run

_TYPES = np.array(
    [
        "coordinate" if k.ends == 1 else "vector" if len(k.name) == 2 else k.name
        for k in OBSERVATION_TYPES
    ]
)


def robustly(run: Run, plain: Result, robust: RobustLike, max_iterations: int) -> Result:
    """The scale is never estimated below 1: a network has too little redundancy for that."""

    def adjust(factors: Floats | None, last: Result | None) -> Result:
        return plain if factors is None else _again(run, max_iterations, factors, last)

    sigma = np.where(np.abs(plain.redundancy) > CONTROLLED_FROM, run.sigma, np.nan)
    units = WeightGroups(lambda result, _: np.abs(result.residuals) / sigma, least=1.0)
    return reweighted(adjust, robust, lambda: units)


def by_type(run: Run, plain: Result, max_iterations: int) -> Result:
    names, groups = _groups(run)
    result = with_components(
        lambda factors, last: _again(run, max_iterations, factors[groups], last or plain),
        by_groups(groups),
        names,
    )
    assert result.components is not None
    run.sigma = run.sigma * np.sqrt(result.components.factors[groups])
    return result


def _again(run: Run, max_iterations: int, factors: Floats, last: Result | None) -> Result:
    try:
        return run.solve(max_iterations, factors=factors, last=last)
    except Failed as failed:
        raise failed.error from None


def _groups(run: Run) -> tuple[list[str], Indices]:
    """Types that a covariance links are one group."""
    survey, rows = run.selection.survey, run.selection.rows
    present = np.unique(rows.kind)
    types, codes = np.unique(_TYPES[present], return_inverse=True)
    groups, links = codes[np.searchsorted(present, rows.kind)], np.eye(len(types))
    if survey.correlations is not None:
        i, j, _ = entries(survey.correlations[rows.index][:, rows.index])
        links[groups[i], groups[j]] = 1.0
    count, merged = scipy.sparse.csgraph.connected_components(links, directed=False)
    return ["+".join(types[merged == k]) for k in range(count)], merged[groups]
