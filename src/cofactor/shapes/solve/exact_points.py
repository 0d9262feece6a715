"""A fit through exact points, whose conditions are constraints and need the general step."""

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Blocks, Parameters, Retraction
from cofactor.engine.results.observations import Observations
from cofactor.errors import UnsolvedError
from cofactor.linalg.matrices import dense
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent
from cofactor.shapes.solve.problem import Problem, Rows, Solved
from cofactor.shapes.solve.unknowns import SHAPE
from cofactor.stochastic import Diagonal

_ROUNDINGS = 4  # times the coordinates' resolution; those that a distance collects


def through_exact_points(problem: Problem, end: Descent) -> Solved:
    """Go on from the fit in which the exact points were merely heavy."""
    try:
        adjusted = Adjustment(_ExactModel(problem, end.state), end.state).run(MAX_ITERATIONS)
    except UnsolvedError as error:
        # The engine speaks of the pose and its motions, but the caller knows only the fields.
        error.unknowns = ()
        if error.last_iterate is not None:
            error.last_iterate = problem.fields(error.last_iterate)
        raise
    assert isinstance(adjusted.observations, _InBasis)
    values, vectors = np.linalg.eigh(adjusted.observations.solution.cofactor.toarray())
    root = adjusted.observations.basis @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    iterations = end.iterations + adjusted.iterations
    end = end._replace(state=adjusted.x, omega=adjusted.omega, iterations=iterations)
    return Solved(end, root, adjusted.dof)


class _ExactModel(Model):
    """The problem's rows, of which some have no variance. The unknown is the pose."""

    def __init__(self, problem: Problem, pose: Floats) -> None:
        self._problem = problem
        self.parameters = problem.parameters if problem.plain else _held_pose(problem, pose)

    def linearise(self, x: Floats, state: object) -> Linearisation | None:
        if not np.isfinite(x).all():
            return None
        rows = self._problem.rows(x)
        if not np.isfinite(rows.A.sum() + rows.l.sum() + rows.variances.sum()):
            return None
        return _ExactLinearisation(self._problem, x, rows)

    def describe_row(self, row: int) -> str:
        return f"points[{row // self._problem.model.rows}]"


def _held_pose(problem: Problem, pose: Floats) -> Parameters:
    """The pose as one block on the manifold of the held fields, with its steps in the `basis`."""

    def retract(poses: Floats, steps: Floats) -> Floats:
        return problem.advance(poses[0], steps[0])[None]

    def jacobian(poses: Floats) -> Floats:
        return (dense(problem.parameters.jacobian(poses[0])) @ problem.basis(poses[0]))[None]

    components = tuple(f"free motion {k + 1}" for k in range(problem.basis(pose).shape[1]))
    retraction = Retraction(retract, jacobian)
    return Parameters(Blocks(SHAPE, pose[None], components, retraction=retraction))


class _ExactLinearisation(Linearisation):
    def __init__(self, problem: Problem, pose: Floats, rows: Rows) -> None:
        self._problem = problem
        self._pose = pose
        self._A = rows.A
        self.l = rows.l
        self.cov = Diagonal(rows.variances)

    def design(self) -> Design:
        return Design(self._A)

    def magnitudes(self) -> Floats:
        return np.full(len(self.l), _ROUNDINGS * self._problem.cloud.resolution / EPS)

    def observations(self, solution: Solution) -> Observations:
        observations = _InBasis(self.l.shape, self.cov, solution)
        observations.basis = self._problem.basis(self._pose)
        return observations


class _InBasis(Observations):
    """The rows of the last step, with the basis of its unknowns, which changes with the pose."""

    basis: Floats
