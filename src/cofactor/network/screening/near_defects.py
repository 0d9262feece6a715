"""Datum defects that are not exact.

A total station's network on the ellipsoid can be shifted almost freely. But not quite: the plumb
lines turn, and the curvature changes. The observations would "determine" its place to some
kilometres. Weighted parameters disturb a defect in the same way.

So the rule is that whatever is free in the flat frame is free here. The null space is found in a
flattened copy of the network. The inner constraints are then true constraints, along the motions
that change the real observations least, and the result is given those as its null space.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Matrix, Sparse
from cofactor.engine.linear.solution import Solution
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import assemble, dense
from cofactor.network.model.conditions import Conditions
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.flattening import flattened
from cofactor.network.model.observation_types import AXES, ENDS, PLANE, VECTORS, among
from cofactor.network.screening import rigidity
from cofactor.stochastic import Covariance

# A turn or a hinge is resisted only through the flattening and the deflections, which gives the
# weighted Jacobian a condition of 10⁴ and more. A network below this limit has none, and is spared
# the factorisation of its flat copy.
_FIRM_UP_TO = 1e3
_LOOSE_FROM = 0.1  # an unknown is named if the null space moves it by this share of the most


class Diagnosis(NamedTuple):
    """Equations whose defects are exact, and their null space at x."""

    equations: NetworkEquations
    x: Floats
    null_space: Matrix


def may_occur(equations: NetworkEquations) -> bool:
    survey = equations.survey
    return survey.site is not None or survey.parameters is not None


def diagnosis(equations: NetworkEquations, x: Floats, adjustment: Adjustment) -> Diagnosis:
    """That of the `adjustment`'s own first step where that is enough, and else of the flat copy."""
    if not may_occur(equations):
        return Diagnosis(equations, x, adjustment.null_space())
    if equations.survey.site is None or _is_anchored(equations):
        step = adjustment.first_step()
        if not step.defect and step.amplification <= _FIRM_UP_TO:
            return Diagnosis(equations, x, step.null_space)
    flat = NetworkEquations(
        *flattened(equations.survey, equations.rows, equations.coordinates(x)), equations.unknown
    )
    start = flat.parameters.start()
    return Diagnosis(flat, start, rigidity.geometric_null_space(flat, start))


def _is_anchored(equations: NetworkEquations) -> bool:
    """Whether no part can shift or grow, which are the motions that long lines resist visibly.

    Each part needs a held height, and two held positions; or one, and vectors with their scale.
    """
    rows, unknown = equations.rows, equations.unknown
    count = len(unknown)
    is_single = ENDS[rows.kind] == 1
    held = ~unknown | rows[is_single].observed(count)
    vectors = among(*VECTORS)[rows.kind] & (equations.survey.parameters is None)
    for axes, types, needed in ([0, 1], PLANE, 2), ([2], AXES[:, 2], 1):
        graph = rigidity.links(rows, count, types[rows.kind])
        parts, part = scipy.sparse.csgraph.connected_components(graph, directed=False)
        anchors = np.bincount(part, held[:, axes].all(axis=1), parts)
        has_scale = np.bincount(part[rows.station[vectors]], minlength=parts) > 0
        is_moving = np.bincount(part, ~held[:, axes].all(axis=1), parts) > 0
        if (is_moving & (anchors < np.where(has_scale, 1, needed))).any():
            return False
    return True


def with_datum(
    equations: NetworkEquations,
    x: Floats,
    cov: Covariance,
    priors: Conditions,
    flat: Diagnosis,
    over: Flags,
    origin: Floats,
) -> Conditions:
    """The priors, and then the inner constraints that keep the points `over` near the `origin`."""
    rough = _in_charts(equations, x, dense(flat.null_space))
    defect = rough.shape[1]
    held = priors.with_exact(_inner(equations, rough, over), np.zeros(defect))
    rows = held.below(equations(x).A, np.zeros(equations.count), cov, x)
    matrix = _inner(equations, _motions(equations.step(*rows, null_space=rough), defect), over)

    at_origin = x.copy()
    at_origin[: equations.coordinate_count] = origin[equations.unknown]
    return priors.with_exact(matrix, matrix @ at_origin)


def as_free(equations: NetworkEquations, adjusted: Adjusted, defect: int) -> Adjusted:
    """The record of an adjustment whose last `defect` constraints were a datum, as a free one's."""
    solution = adjusted.observations.solution
    if adjusted.defect:
        loose = solution.loose_unknowns(_LOOSE_FROM)
        finding = f"the observations do not determine {equations.parameters.listed(loose)}"
        raise NotDeterminedError(finding, unknowns=loose.tolist(), last_iterate=adjusted.x)
    if not defect:
        return adjusted
    scale = solution.scale[:, None]
    vectors = scale * np.linalg.qr(_motions(solution, defect) / scale).Q
    return adjusted._replace(null_space=adjusted.null_space._replace(vectors=vectors))


def _in_charts(equations: NetworkEquations, x: Floats, motions: Floats) -> Floats:
    """Motions of the flat copy's unknowns, with the points' turned from the map's axes."""
    site = equations.survey.site
    if site is None:
        return motions
    count = equations.coordinate_count
    of_points = np.zeros((*equations.unknown.shape, motions.shape[1]))
    of_points[equations.unknown] = motions[:count]
    compass = site.compass[:2, :2]
    to_map = compass @ site.plane.derivatives(equations.coordinates(x)) @ compass.T
    of_points[:, :2] = np.linalg.solve(to_map, of_points[:, :2])
    return np.vstack([of_points[equations.unknown], motions[count:]])


def _inner(equations: NetworkEquations, motions: Floats, over: Flags) -> Sparse:
    """Orthonormal rows that say that the coordinates `over` make none of these motions."""
    columns = equations.columns[over]
    basis = np.linalg.qr(motions[columns]).Q
    i, j = np.indices(basis.shape).reshape(2, -1)
    return assemble([(j, columns[i], basis.ravel())], motions.shape[::-1])


def _motions(solution: Solution, defect: int) -> Floats:
    """How the unknowns follow a change of each of the last `defect` rows, which are exact.

    No other such motion changes the observations less. So it is a null vector, if one exists.
    """
    count = solution.A.shape[0]
    changes = (np.arange(count) == row for row in range(count - defect, count))
    return np.column_stack([solution.estimate(change.astype(float)) for change in changes])
