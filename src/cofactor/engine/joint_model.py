"""Any groups of observations on any parameter blocks, as one Gauss-Markov model for the loop."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.observation_equations import Linearised, ObservationEquations
from cofactor.engine.observation_groups import ObservationGroup, SummedGroup
from cofactor.engine.results.observations import Observations
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

# The relative error of the root of summed normal equations. Rounding of some 1e-14 in N turns a
# null vector by that over the next eigenvalue, and leaves it an image of that over its root. This
# allows for eigenvalues down to 1e-8.
_ROOT_PRECISION = 1e-10


class JointModel(Model):
    """The observation equations with their stochastic model.

    Parameters
    ----------
    cov : the covariance of the rows of all groups but the summed ones. If it is left out, the
        groups are independent, and each has its own.
    dense : whether the steps are taken by dense QR, which for a few unknowns is the faster
    """

    def __init__(
        self, equations: ObservationEquations, cov: Covariance | None = None, *, dense: bool = False
    ) -> None:
        self.dense = dense
        self.equations = equations
        self.parameters = equations.parameters
        summed = [group for group in equations.groups if isinstance(group, SummedGroup)]
        plain = equations.groups[: len(equations.groups) - len(summed)]
        if any(isinstance(group, SummedGroup) for group in plain):
            raise ValueError("summed groups must come last")

        self.summed_rows = sum(group.count for group in summed)
        self.eliminated_rows = sum(group.eliminated_rows for group in summed) if summed else None
        if cov is None:
            cov = stack([_own_covariance(group) for group in plain] or [Diagonal(np.empty(0))])
        if cov.shape[0] + self.summed_rows != equations.count:
            raise ValueError("the covariance must have a row for each observation")
        self.observation_cov = cov
        self.cov = stack([cov, Diagonal(np.ones(self.summed_rows))]) if summed else cov

    def linearise(self, x: Floats, state: Any) -> Linearisation | None:
        rows = self._rows(x)
        return _JointLinearisation(self, rows) if np.isfinite(rows.A.data.sum()) else None

    def describe_row(self, row: int) -> str:
        return self.equations.describe(row)

    def _rows(self, x: Floats) -> Linearised:
        return self.equations(x)


def _own_covariance(group: ObservationGroup) -> Covariance:
    if group.cov is None or group.positions is not None:
        raise ValueError(f"{type(group).__name__} needs a covariance that spans the groups")
    return group.cov


class _JointLinearisation(Linearisation):
    def __init__(self, model: JointModel, rows: Linearised) -> None:
        self._model = model
        self._A = rows.A.toarray() if model.dense else rows.A
        self.l = rows.l
        self.cov = model.cov
        self.eliminated_rows = model.eliminated_rows

    def design(self) -> Design:
        return Design(self._A, _ROOT_PRECISION if self._model.summed_rows else 0.0)

    def magnitudes(self) -> Floats:
        return self._model.equations.magnitudes

    def observations(self, solution: Solution) -> Observations:
        cov = self._model.observation_cov
        return Observations(cov.shape[:1], cov, solution, summed_rows=self._model.summed_rows)
