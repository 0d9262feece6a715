"""The stages of a least-squares fit, which are the same for every shape.

Starts are found on samples. Each descends on the whole cloud, and the best end is checked for
degeneracy.
"""

import math
from collections.abc import Iterable
from typing import Any

from cofactor.arrays import Floats
from cofactor.engine.nonlinear.loop import Status
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.shapes.data.sources import Source
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import require_determined, require_spread
from cofactor.shapes.solve.descent import Descent, best_of
from cofactor.shapes.solve.exact_points import through_exact_points
from cofactor.shapes.solve.incidence import with_incidence
from cofactor.shapes.solve.problem import Problem, Solved
from cofactor.shapes.solve.starts import constrained_poses, starting_poses

_LEAST_POINTS = 2  # that have a frame. Constraints may make up for all others.


def require_enough(model: ShapeModel[Any], source: Source, constraints: FieldConstraints) -> None:
    """Refuse too few points, if they have been counted."""
    least = _LEAST_POINTS if constraints else math.ceil(len(model.free) / model.rows)
    if source.count is not None and source.count < least:
        article = "an" if model.name[0] == "e" else "a"
        raise InputError(
            f"{article} {model.name} needs at least {least} points, but there are {source.count}"
        )


def starts_of(problem: Problem) -> Floats:
    """The poses to descend from, once the points are known to be enough and to spread."""
    # A stream's points have only been counted by now.
    require_enough(problem.model, problem.cloud.source, problem.constraints)
    require_spread(problem.model, problem.cloud)
    poses = starting_poses(problem)
    return constrained_poses(problem, poses) if problem.constraints else poses


def solve(problem: Problem, starts: Iterable[Floats], left_out: int = 0) -> tuple[Problem, Solved]:
    """The best minimum from these starts, if it is determined and has been reached.

    The problem comes with it, since its weights may depend on the shape. So many of its points are
    `left_out` by their weights.
    """
    cloud = problem.cloud
    end = problem.within_bounds(best_of([problem.descend(start) for start in starts]))
    if cloud.errors.has_incidence:
        problem, end = with_incidence(problem, end)

    dof = problem.dof(end.linearised_at) - problem.model.rows * left_out
    solved = Solved(end, problem.cofactor_root(end), dof)
    if solved.dof < 0:
        count = cloud.count - left_out
        raise NotDeterminedError(f"{count} points are too few for this {problem.model.name}")
    # Degeneracy comes first, since it is the usual cause of an iteration that does not end.
    require_determined(problem, solved)
    require_converged(problem, end)
    if cloud.errors.exact is not None:
        solved = through_exact_points(problem, end)
        solved = solved._replace(dof=solved.dof - problem.model.rows * left_out)
    return problem, solved


def require_converged(problem: Problem, end: Descent) -> None:
    """Refuse the end of a descent that is not a minimum."""
    if end.status != Status.CONVERGED:
        raise NotConvergedError(
            f"the fit did not converge in {end.iterations} iterations",
            advice=f"; the points may be far from any {problem.model.name}",
            last_iterate=problem.fields(end.state),
        )
