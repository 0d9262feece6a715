"""The result of a fit that the loop has found, with its statistics by further passes."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.datum import NullSpace
from cofactor.linalg.matrices import row_products
from cofactor.linalg.symmetric import LowRank
from cofactor.shapes.model import Shape
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.results.observations import PointObservations
from cofactor.shapes.solve.descent import Descent
from cofactor.shapes.solve.problem import Problem


class CloudFit(Fit[Shape]):
    """Where the loop ended. `root` times its transpose is the cofactor in the problem's basis."""

    def __init__(self, problem: Problem, end: Descent, root: Floats, dof: int) -> None:
        x, J = problem.model.describe(problem.cloud.frame, end.pose)
        if not problem.plain:
            J = J @ problem.basis(end.last)[: J.shape[1]]
            problem.constraints.settle(x, J)
        root, self._points = J @ root, PointObservations(problem, end)
        freedom = NullSpace(np.empty((len(x), 0)), np.sqrt(row_products(root, root)), x)
        super().__init__(x, LowRank(root), end.omega, dof, end.iterations, self._points, freedom)
        self._model, self._source, self._from_step = problem.model, problem.cloud.source, J
        self._problem, self._end, self._weighted = problem, end, problem.cloud.errors.given
        self._held = problem.constraints.held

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
