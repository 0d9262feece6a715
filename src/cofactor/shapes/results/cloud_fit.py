"""The result of a fit that a descent has found. Its statistics take further passes."""

from typing import Any, Self

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.datum import NullSpace
from cofactor.engine.results.record import Adjusted
from cofactor.linalg.symmetric import LowRank
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.results.observations import PointObservations, points_of
from cofactor.shapes.results.quality import Inspection
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.problem import Problem, Solved
from cofactor.shapes.solve.unknowns import SHAPE


def adjusted_shape(problem: Problem, solved: Solved, gain: float = 1.0) -> Adjusted:
    """The record of a fit, in terms of the shape's fields."""
    end = solved.end
    x, J = problem.model.describe(problem.cloud.frame, end.state)
    from_step = J
    if not problem.plain:
        problem.constraints.settle(x, J)
        # The observations' step is taken at the final state, and so in the basis there.
        from_step = J @ problem.basis(end.state)[problem.parameters.span(SHAPE)]
    root = J @ solved.root
    no_defect = np.empty((len(x), 0))
    return Adjusted(
        x=x,
        cofactor=LowRank(root),
        omega=end.omega,
        dof=solved.dof,
        iterations=end.iterations,
        observations=PointObservations(problem, end, gain),
        null_space=NullSpace(no_defect, np.hypot.reduce(root, axis=1), x),
        from_step=(from_step,),
        weighted=problem.cloud.errors.given,
    )


def has_radius_bias(
    model: ShapeModel[Any], errors: PointErrors, constraints: FieldConstraints
) -> bool:
    """Whether `quality.radius_bias` applies."""
    return "radius" in model.fields and errors.isotropic and not constraints.knows("radius")


class CloudFit(Fit[Shape]):
    """A fit whose record comes from `adjusted_shape`."""

    def __init__(self, adjusted: Adjusted, doubtful: bool = False) -> None:
        self._points = points_of(adjusted)
        problem = self._points.problem
        super().__init__(adjusted, problem.model, problem.cloud.source, problem.constraints.held)
        self.on_bounds = tuple(problem.constraints.on_bounds)
        self.doubtful = doubtful
        self._has_radius_bias = has_radius_bias(
            problem.model, problem.cloud.errors, problem.constraints
        )

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self.doubtful)

    def _inspect(self) -> Inspection:
        from cofactor.shapes.results.inspection import inspected  # slow to load

        return inspected(
            self._points, None if self.outliers is None else self.inliers, self.sigma0**2
        )

    def _distances(self) -> Floats:
        return self._points.distances()

    def _standardised_residuals(self) -> Floats:
        return self._points.standardised_residuals()

    def _require_unchanged(self) -> None:
        self._points.require_unchanged()
