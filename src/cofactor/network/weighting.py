"""A network's weights from its own residuals: robust ones, or variance components by type."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.groups import CONTROLLED_FROM, WeightGroups, condition_groups
from cofactor.engine.robust.weights import Robust
from cofactor.engine.variance_components import by_groups
from cofactor.engine.weighting import Components, estimate_weights
from cofactor.linalg.matrices import entries
from cofactor.network.model.observation_types import (
    OBSERVATION_TYPES,
    TARGETS,
    VECTORS,
    ObservationType,
)
from cofactor.network.screening.selection import Selection
from cofactor.network.solving import Solved

# A network has too little redundancy to show that its observations are better than was said.
_LEAST_SCALE = 1.0


def reweighted(
    plain: Solved, robust: Robust | None, components: bool, max_iterations: int
) -> Solved:
    """The robust estimate, or that with a variance component for each type, or both.

    It starts from the least-squares one. What is uncontrolled there keeps its weight.
    """
    names, types = _groups(plain.run.selection)

    def adjust(scales: Floats | None, factors: Floats | None, last: Adjusted | None) -> Adjusted:
        if scales is None and factors is None:
            return plain.adjusted
        each = None if scales is None else scales[types]
        start = plain.adjusted if last is None else last
        return plain.run.reweighted(each, factors, start, plain.datum, max_iterations)

    def groups() -> WeightGroups:
        uncontrolled = np.abs(plain.adjusted.observations.redundancy()) <= CONTROLLED_FROM
        judged = condition_groups(1, plain.run.is_correlated, _LEAST_SCALE)
        return judged._replace(ignored=uncontrolled)

    to_estimate = Components(names, by_groups(types)) if components else None
    adjusted = estimate_weights(adjust, robust, groups, to_estimate)
    if adjusted.components is None:
        return plain._replace(adjusted=adjusted)
    sigma = plain.sigma * np.sqrt(adjusted.components.factors[types])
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
    """The three axes of observed coordinates share a component, as for vectors and targets."""
    if kind.ends == 1 and not kind.angular:
        return "coordinate"
    if kind.name in TARGETS:
        return "target"
    return "vector" if kind.name in VECTORS else kind.name
