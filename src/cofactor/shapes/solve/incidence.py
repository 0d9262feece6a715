"""A fit whose weights depend on the shape, through the angles at which the beams meet it.

It is a fixed-point iteration. Each round holds the weights of the shape before it, so that its
descent has one sum of squares to minimise.
"""

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.loop import Status
from cofactor.errors import InputError
from cofactor.shapes.solve.descent import Descent, cost_of
from cofactor.shapes.solve.problem import Problem

# The weights change little with the shape, so two or three rounds are usual. This many allow for
# rounds that gain only a digit in every ten.
_MAX_ROUNDS = 50
TOLERANCE = 5e-4  # standard deviations; half of the 0.001 σ to which two answers count as equal


def with_incidence(problem: Problem, end: Descent) -> tuple[Problem, Descent]:
    """Go on from a fit that ignores the incidence. Return the last problem and its end.

    The status of that is `EXHAUSTED` if the rounds do not settle.
    """
    if problem.model.rows > 1:
        raise InputError(f"a {problem.model.name} has no surface, and so no angle of incidence")
    _, end, previous_move = _round(problem, end.state)
    iterations = end.iterations
    for _ in range(_MAX_ROUNDS - 1):
        weighted, end, move = _round(problem, end.state)
        iterations += end.iterations
        if end.status != Status.CONVERGED or _has_settled(weighted, end, move, previous_move):
            return weighted, end
        previous_move = move
    return weighted, end._replace(status=Status.EXHAUSTED, iterations=iterations)


@np.errstate(all="ignore")
def _round(problem: Problem, state: Floats) -> tuple[Problem, Descent, float]:
    """Descend with the weights at `state`. The number is how far that moves: √(dxᵀ N dx)."""
    errors = problem.cloud.errors.facing(problem.at(state).normals)
    weighted = problem.on(problem.cloud.with_errors(errors))
    end = weighted.descend(state)
    dx = weighted.to_step(end.linearised_at) @ (end.state - state)
    N = NormalEquations.of_packed(end.sums, len(dx), problem.model.rows * problem.cloud.count).N
    return weighted, end, float(np.sqrt(np.abs(dx @ (N @ dx))))


def _has_settled(problem: Problem, end: Descent, move: float, previous_move: float) -> bool:
    """Whether the last round's move is negligible, or the sum of all that would follow.

    Moves that shrink by the factor q = move / previous_move leave move · q / (1 − q) to go.
    """
    cost = cost_of(problem.objective(end.state)._replace(tolerance=TOLERANCE), end.sums)
    negligible = np.sqrt(cost.negligible + cost.noise)
    return bool(move <= negligible or move**2 <= negligible * (previous_move - move))
