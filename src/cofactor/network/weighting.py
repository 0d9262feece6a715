"""A network's weights from its own residuals: robust ones, or variance components by type."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import CONTROLLED_FROM, WeightGroups
from cofactor.engine.robust.m_estimation import reweighted
from cofactor.engine.robust.weights import Robust
from cofactor.engine.variance_components import by_groups, with_components
from cofactor.linalg.matrices import entries
from cofactor.network.model.observation_types import OBSERVATION_TYPES, ObservationType
from cofactor.network.screening.selection import Selection
from cofactor.network.solving import Solved

# A network has too little redundancy to show that its observations are better than was said.
_LEAST_SCALE = 1.0


def robustly(plain: Solved, robust: Robust, max_iterations: int) -> Solved:
    """The robust estimate, from the least-squares one. What is uncontrolled keeps its weight."""

    def adjust(factors: Floats | None, last: Adjusted | None) -> Adjusted:
        if factors is None or last is None:
            return plain.adjusted
        return plain.run.reweighted(factors, last, plain.datum, max_iterations)

    controlled = np.abs(plain.adjusted.observations.redundancy()) > CONTROLLED_FROM
    sigma = np.where(controlled, plain.sigma, np.nan)

    def standardise(adjusted: Adjusted, factors: Floats | float) -> Floats:
        return np.abs(adjusted.observations.residuals()) / sigma

    groups = WeightGroups(standardise, least_scale=_LEAST_SCALE)
    return plain._replace(adjusted=reweighted(adjust, robust, lambda: groups))


def by_type(plain: Solved, max_iterations: int) -> Solved:
    """The adjustment with a variance component for each type of observation."""
    names, groups = _groups(plain.run.selection)

    def adjust(factors: Floats, last: Adjusted | None) -> Adjusted:
        start = plain.adjusted if last is None else last
        return plain.run.reweighted(factors[groups], start, plain.datum, max_iterations)

    adjusted = with_components(adjust, by_groups(groups), names)
    assert adjusted.components is not None
    sigma = plain.sigma * np.sqrt(adjusted.components.factors[groups])
    return plain._replace(adjusted=adjusted, sigma=sigma)


def _groups(selection: Selection) -> tuple[list[str], Indices]:
    """The name of each group, and the group of each row. Types that a covariance links are one."""
    rows = selection.rows
    present = np.unique(rows.kind)
    present_names = [_group_name(OBSERVATION_TYPES[code]) for code in present]
    names, name_of_type = np.unique(present_names, return_inverse=True)
    name_of_row = name_of_type[np.searchsorted(present, rows.kind)]

    links = np.eye(len(names))
    correlations = selection.survey.correlations
    if correlations is not None:
        i, j, _ = entries(correlations[rows.index][:, rows.index])
        links[name_of_row[i], name_of_row[j]] = 1.0
    count, merged = scipy.sparse.csgraph.connected_components(links, directed=False)
    return ["+".join(names[merged == k]) for k in range(count)], merged[name_of_row]


def _group_name(kind: ObservationType) -> str:
    """The three axes of observed coordinates share a component, and so do those of vectors."""
    if kind.ends == 1:
        return "coordinate"
    return "vector" if kind.name in ("dx", "dy", "dz") else kind.name
