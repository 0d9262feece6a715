"""The result of a fit that the loop has found, with its statistics by further passes."""

from typing import Any, Self

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.datum import NullSpace
from cofactor.engine.results.record import Adjusted
from cofactor.linalg.matrices import row_products
from cofactor.linalg.symmetric import LowRank
from cofactor.shapes.model import Shape
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.results.observations import PointObservations
from cofactor.shapes.solve.descent import Descent
from cofactor.shapes.solve.problem import Problem


def adjusted_shape(problem: Problem, end: Descent, root: Floats, dof: int) -> Adjusted:
    """Where the loop ended. `root` times its transpose is the cofactor in the problem's basis."""
    x, J = problem.model.describe(problem.cloud.frame, end.pose)
    if not problem.plain:
        J = J @ problem.basis(end.last)[: J.shape[1]]
        problem.constraints.settle(x, J)
    root = J @ root
    null_space = NullSpace(np.empty((len(x), 0)), np.sqrt(row_products(root, root)), x)
    points = PointObservations(problem, end)
    weighted = problem.cloud.errors.given
    return Adjusted(
        x,
        LowRank(root),
        end.omega,
        dof,
        end.iterations,
        points,
        null_space,
        (J,),
        weighted=weighted,
    )


class CloudFit(Fit[Shape]):
    def __init__(self, adjusted: Adjusted) -> None:
        assert isinstance(adjusted.observations, PointObservations)
        self._points = adjusted.observations
        self._problem = problem = self._points._problem
        self._end = self._points._end
        super().__init__(adjusted, problem.model, problem.cloud.source, problem.constraints.held)

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted)

    def _point_misses(self) -> Floats:
        """By the errors that were given, without any robust weights."""
        conditions = self._problem.at(self._end.pose)
        unweighted = conditions._replace(errors=conditions.errors.rescaled(None))
        return np.concatenate(self._source.map(unweighted.misses))

    @property
    def _distances(self) -> Any:
        return self._problem.at(self._end.pose).distances

    def _require_unchanged(self) -> None:
        self._points.require_unchanged()
