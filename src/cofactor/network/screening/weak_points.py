"""Points that the observations determine, but so weakly that their coordinates are of no use."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import UnsolvedError
from cofactor.linalg.matrices import assemble
from cofactor.network.screening.topology import part, whole_positions
from cofactor.network.solving import Failed, PointsLeftOut, Run, Solved

_IMPRECISE_FROM = 10.0  # metres, a priori; GNU Gama leaves a point out at the same limit
# In a free datum a wild point passes a share of its error to all others. So only those near the
# worst go in one round, and the rest are judged again without them.
_SHARE_OF_THE_WORST = 0.7


def leave_imprecise(solved: Solved, cause: str, also_beside_neighbours: bool = False) -> bool:
    """Leave out the coordinates whose a-priori standard deviation is beyond all use, if any.

    The middle of a long traverse is far from certain, though each sight is sound. It stays if a
    point must be so imprecise `also_beside_neighbours`.
    """
    equations = solved.run.equations
    variances = solved.adjusted.cofactor.diagonal()[: equations.coordinate_count]
    std = np.zeros(equations.unknown.shape)
    std[equations.unknown] = np.sqrt(np.maximum(variances, 0.0))
    if also_beside_neighbours:
        std[_relative_std(solved) <= _IMPRECISE_FROM] = 0.0
    limit = max(_IMPRECISE_FROM, _SHARE_OF_THE_WORST * std.max())
    marked = whole_positions(std > limit, equations.unknown)

    def why(point: int) -> str:
        worst = std[point][marked[point]].max()
        what = part(marked[point])
        return f"is hardly determined: its {what} has a standard deviation of {worst:.3g} m"

    return solved.run.selection.leave_points(marked, cause, why)


def leave_weak(run: Run, error: UnsolvedError) -> bool:
    """Leave out the points that the geometry hardly fixes where an iteration failed, if any."""
    match run.plan(run.start if error.last_iterate is None else error.last_iterate):
        case PointsLeftOut():
            return True
        case Solved() as planned:
            return leave_imprecise(planned, "undetermined", also_beside_neighbours=True)
        case Failed():  # rounding has defeated the engine, which is no fault of any point
            return False


def _relative_std(solved: Solved) -> Floats:
    """(n, 3) the largest standard deviation of each coordinate less that of a neighbour."""
    equations = solved.run.equations
    rows = equations.rows
    ends = np.column_stack([np.tile(rows.station, 2), np.append(rows.target, rows.backsight)])
    pairs = np.unique(np.sort(ends[ends[:, 1] >= 0], axis=1), axis=0)
    size = len(solved.adjusted.x)
    relative = np.zeros(equations.unknown.shape)
    for axis in range(3):
        sight, end = np.nonzero(equations.unknown[pairs, axis])
        columns = equations.columns[pairs[sight, end], axis]
        differences = assemble([(sight, columns, 2.0 * end - 1)], (len(pairs), size))
        variances = solved.adjusted.cofactor._product_diagonal(differences, differences)
        np.maximum.at(relative[:, axis], pairs, np.sqrt(np.abs(variances))[:, None])
    return relative
