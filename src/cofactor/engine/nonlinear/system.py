"""A model and its constraints, linearised at one x."""

import functools
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Matrix
from cofactor.engine.constraints import ConstraintRows
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.parameters import Parameters
from cofactor.linalg.matrices import stack_rows
from cofactor.linalg.sparse.product import absolute_product
from cofactor.stochastic.stacked import stack


class System:
    """The rows A dx ≈ l: those of the model, and after them those of the constraints.

    Attributes
    ----------
    linearisation : the model's own rows
    l, cov : the misclosures of all rows, and their covariance
    omega : lᵀ cov⁻ l, the sum of squares at x
    """

    def __init__(
        self,
        x: Floats,
        linearisation: Linearisation,
        constraints: ConstraintRows,
        parameters: Parameters,
    ) -> None:
        self.x = x
        self.linearisation = linearisation
        self._constraints = constraints
        self._parameters = parameters
        of_constraints = constraints.misclosures(x)
        self.l = linearisation.l
        if len(of_constraints):
            self.l = np.concatenate([self.l, of_constraints])
        self.cov = stack([linearisation.cov, *constraints.covariances])
        with np.errstate(all="ignore"):
            self.omega = float(np.square(self.whiten(self.l)).sum())

    @classmethod
    def at(
        cls, model: Model, constraints: ConstraintRows, x: Floats, state: Any
    ) -> "System | None":
        """The system at x, or None if x is outside the domain of the model or of a constraint."""
        linearisation = model.linearise(x, state)
        if linearisation is None:
            return None
        system = cls(x, linearisation, constraints, model.parameters)
        return system if np.isfinite(system.omega + system.l.sum()) else None

    @functools.cached_property
    def design(self) -> Design:
        """The Jacobian of all rows. A trial that is rejected never needs it."""
        own = self.linearisation.design()
        A = stack_rows([own.A, *self._constraints.jacobians(self.x)])
        return Design(A, max(own.precision, self._constraints.precision))

    @property
    def A(self) -> Matrix:
        return self.design.A

    @functools.cached_property
    def magnitudes(self) -> Floats:
        """For each row, the size of the terms that its misclosure is the difference of."""
        given = np.concatenate([self.linearisation.magnitudes(), np.abs(self._constraints.values)])
        return given + absolute_product(self.A, self._parameters.local(self.x))

    def whiten(self, misclosures: Floats) -> Floats:
        """A vector over the rows, decorrelated and in units of its standard deviations."""
        return self.cov._whiten(misclosures[:, None])[:, 0]


class LinearStep(NamedTuple):
    """The solution of a `System`, with what its linearisation predicts."""

    dx: Floats
    change: Floats  # A dx, by which the misclosures are to fall
    predicted_reduction: float
    state: Any  # for the model's next linearisation
