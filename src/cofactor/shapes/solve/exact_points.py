"""A fit through exact points, whose conditions are constraints and need the general step."""

from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import plain_vector
from cofactor.engine.results.observations import Observations
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent
from cofactor.shapes.solve.problem import Problem
from cofactor.stochastic import Diagonal


def through_exact_points(problem: Problem, end: Descent) -> tuple[Descent, Floats, int]:
    """Go on from the fit in which they are merely heavy. Return also a cofactor's root, and dof."""
    start = np.zeros(problem.basis(end.pose).shape[1])
    result = Adjustment(_Exact(problem, end.pose), start).run(MAX_ITERATIONS)
    end = end._replace(
        pose=problem.advance(end.pose, result.x),
        omega=result.omega,
        iterations=end.iterations + result.iterations,
    )
    values, vectors = np.linalg.eigh(result.cofactor.toarray())
    return end, vectors * np.sqrt(np.maximum(values, 0.0)), result.dof


class _Exact(Model):
    def __init__(self, problem: Problem, state: Floats) -> None:
        self._problem, self._state = problem, state
        self.parameters = plain_vector(problem.basis(state).shape[1])

    def linearise(self, x: Floats, _: Any) -> Linearisation | None:
        if not np.isfinite(state := self._problem.advance(self._state, x)).all():
            return None
        _, A, l, variances = self._problem.rows(state)
        finite = np.isfinite(A.sum() + l.sum() + variances.sum())
        return _Rows(A, l, variances, self._problem.cloud.resolution) if finite else None

    def describe_row(self, row: int) -> str:
        return f"points[{row // self._problem.model.rows}]"


class _Rows(Linearisation):
    def __init__(self, A: Floats, l: Floats, variances: Floats, resolution: float) -> None:
        self._A, self.l, self.cov, self._resolution = A, l, Diagonal(variances), resolution

    def design(self) -> Design:
        return Design(self._A)

    def magnitudes(self) -> Floats:
        return np.full(len(self.l), 4 * self._resolution / EPS)

    def observations(self, solution: Solution) -> Observations:
        return Observations(self.l.shape, self.cov, solution)
