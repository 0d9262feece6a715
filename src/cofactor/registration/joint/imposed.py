"""The relations that a fit must keep, as exact rows of its model.

Relations often imply one another, as those between all the walls of a room do. Their rows are then
dependent where the relations hold, but only nearly so anywhere else, and a step would be bound by
that small difference. So the shapes are first moved onto the relations, and independent rows are
chosen there.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from cofactor.arrays import Floats, Indices, listing
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.engine.parameters import Parameters
from cofactor.errors import InconsistentError
from cofactor.linalg.matrices import dense
from cofactor.registration.joint.features import SHAPES, Feature, Start, shape_blocks
from cofactor.registration.joint.relations import Condition, Relation
from cofactor.stochastic import Diagonal

_PROJECTIONS = 40  # Newton's steps. Three or four are usual, and more only for a gross misfit.
_MET_UP_TO = 1e-13  # of the terms of a condition: some hundred roundings
# A pivot among rows of unit length. It is far above what `_MET_UP_TO` leaves of a dependent row,
# and far below the ratio of the smallest shape to the whole scene.
_DEPENDENT_UP_TO = 1e-8


class Imposed(ObservationGroup):
    """Some `rows` of one condition, as observations of 0 without error."""

    def __init__(
        self,
        condition: Condition,
        rows: Indices,
        features: Sequence[Feature],
        starts: Sequence[Start],
    ) -> None:
        self.count = len(rows)
        self.cov = Diagonal(np.zeros(self.count))
        self._condition = condition
        self._rows = rows
        self._shapes = [(k, features[k].model, starts[k]) for k in condition.shapes]

    def touches(self) -> list[Touch]:
        return [Touch(SHAPES, k, tuple(model.free)) for k, model, _ in self._shapes]

    def linearise(self, values: Values) -> GroupRows:
        fields, J = self._described([values[SHAPES][k].copy() for k, _, _ in self._shapes])
        h, H = self._condition.linearised(*fields)
        return GroupRows(-h[self._rows], H[self._rows] @ J)

    def magnitudes(self) -> Floats:
        """A field is rounded by its own size, and by what the rounding of the pose does to it."""
        fields, J = self._described([start.pose for _, _, start in self._shapes])
        _, H = self._condition.linearised(*fields)
        sizes = np.abs(np.concatenate(fields)) + np.abs(J).sum(axis=1)
        return np.abs(H[self._rows]) @ sizes

    def describe(self, row: int) -> str:
        return str(self._condition.relation)

    def _described(self, poses: Sequence[Floats]) -> tuple[Sequence[Floats], Floats]:
        """The fields of the two shapes, and the Jacobian of both by their motions."""
        pairs = zip(self._shapes, poses, strict=True)
        described = [model.describe(start.frame, pose) for (_, model, start), pose in pairs]
        return [x for x, _ in described], scipy.linalg.block_diag(*(J for _, J in described))


def independent_rows(
    relations: Sequence[Relation], features: Sequence[Feature], starts: Sequence[Start]
) -> list[Imposed]:
    """Rows that impose all the relations, and of which none follows from the others."""
    if not relations:
        return []
    conditions = [Condition(relation, features, starts) for relation in relations]
    whole = [Imposed(each, np.arange(each.count), features, starts) for each in conditions]
    equations = ObservationEquations(Parameters(shape_blocks(features, starts)), whole)
    R, order = scipy.linalg.qr(_jacobian_where_met(equations).T, mode="r", pivoting=True)
    independent = order[: np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT_UP_TO)]
    chosen = [np.flatnonzero(np.isin(rows, independent)) for rows in equations.positions]
    pairs = zip(conditions, chosen, strict=True)
    return [Imposed(each, rows, features, starts) for each, rows in pairs if len(rows)]


@np.errstate(all="ignore")
def _jacobian_where_met(equations: ObservationEquations) -> Floats:
    """That of the conditions, with rows of unit length, at shapes nearby that meet them all."""
    parameters = equations.parameters
    x = parameters.start()
    unmet = np.ones(equations.count, bool)
    for _ in range(_PROJECTIONS):
        l, sparse = equations(x)
        lengths = np.linalg.norm(dense(sparse), axis=1)
        lengths[lengths == 0] = 1.0
        A = dense(sparse) / lengths[:, None]
        if not np.isfinite(A.sum() + l.sum()):
            break
        unmet = np.abs(l) > _MET_UP_TO * equations.magnitudes
        if not unmet.any():
            return A
        x = parameters.retract(x, np.linalg.lstsq(A, l / lengths, _DEPENDENT_UP_TO)[0])
    names = dict.fromkeys(equations.describe(row) for row in np.flatnonzero(unmet).tolist())
    raise InconsistentError(
        f"no shapes near those of the points meet {listing(names)}; the relations contradict one "
        "another, or the points by far"
    )
