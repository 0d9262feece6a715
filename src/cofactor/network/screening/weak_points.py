"""Points that the observations determine, but so weakly that their coordinates are of no use."""

import numpy as np

from cofactor.errors import UnsolvedError
from cofactor.network.screening.topology import leave_undetermined, part, whole_positions
from cofactor.network.solving import Failed, PointsLeftOut, Run, Solved

_IMPRECISE_FROM = 10.0  # metres, a priori; GNU Gama leaves a point out at the same limit
# In a free datum a wild point passes a share of its error to all others. So only those near the
# worst go in one round, and the rest are judged again without them.
_SHARE_OF_THE_WORST = 0.7


def leave_imprecise(solved: Solved, cause: str) -> bool:
    """Leave out the coordinates whose a-priori standard deviation is beyond all use, if any."""
    equations = solved.run.equations
    variances = solved.adjusted.cofactor.diagonal()[: equations.coordinate_count]
    std = np.zeros(equations.unknown.shape)
    std[equations.unknown] = np.sqrt(np.maximum(variances, 0.0))
    limit = max(_IMPRECISE_FROM, _SHARE_OF_THE_WORST * std.max())
    marked = whole_positions(std > limit, equations.unknown)

    def why(point: int) -> str:
        worst = std[point][marked[point]].max()
        what = part(marked[point])
        return f"is hardly determined: its {what} has a standard deviation of {worst:.3g} m"

    return solved.run.selection.leave_points(marked, cause, why)


def leave_weak(run: Run, error: UnsolvedError) -> bool:
    """Leave out the points that the geometry hardly fixes where an iteration failed, if any."""
    outcome = run.plan(run.start if error.last_iterate is None else error.last_iterate)
    match outcome:
        case PointsLeftOut():
            return True
        case Solved():
            return leave_imprecise(outcome, "undetermined")
        case Failed(again):
            marked = np.isin(run.equations.columns, again.unknowns)
            return leave_undetermined(run.selection, whole_positions(marked, run.equations.unknown))
