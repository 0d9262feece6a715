"""Bilinear conditions B(x) y = t(x) with any covariance Q, as a model for the engine.

For given unknowns the least corrections follow in closed form:

    w = t − B y,        M = B Q Bᵀ,        k = M⁻¹ w,        v = Q Bᵀ k.

So each linearisation is at settled observations, and its sum of squares wᵀ k is the true one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Matrix
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.strategies import AndersonAcceleration, Move, Proposal, Strategy
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.observations import Observations
from cofactor.errors import prefixing
from cofactor.estimators.eiv.bilinear import LARGEST_COEFFICIENT, Bilinear, Rows
from cofactor.estimators.eiv.contraction import Contraction
from cofactor.estimators.eiv.covariance import Errors


class UpdateRule(NamedTuple):
    """One of the published iterations, which `rules` lists.

    Attributes
    ----------
    step : takes a linearisation, its solution and the engine's step, and gives the rule's own.
        None where the engine's step is the rule's.
    lagging : whether the design is taken at the corrections of the step before
    """

    step: Callable[["GeneralLinearisation", Solution, Floats], Floats] | None = None
    lagging: bool = False


class GeneralModel(Model):
    """The conditions with any covariance, also one that makes some of them exact.

    Parameters
    ----------
    row : what a message calls a row of the table
    rule : how to step; by default with Anderson's acceleration of Gauss-Newton
    """

    def __init__(
        self,
        conditions: Bilinear,
        errors: Errors,
        parameters: Parameters,
        row: str,
        rule: UpdateRule | None = None,
    ) -> None:
        self.conditions = conditions
        self.errors = errors
        self.parameters = parameters
        self.lagging = rule is not None and rule.lagging
        self._row = row
        self._rule = rule

    def strategies(self) -> Sequence[Strategy]:
        return [AndersonAcceleration() if self._rule is None else _RuleStep(self._rule)]

    @functools.cached_property
    def contraction(self) -> Contraction:
        """Gives M. It is built on first use, which a fused model may never make."""
        return Contraction(self.conditions, self.errors)

    def linearise(self, x: Floats, state: Floats | None) -> "GeneralLinearisation | None":
        z, t = self.conditions.coefficients(x)
        if not np.abs(z).max() < LARGEST_COEFFICIENT:
            return None
        with prefixing("in the covariance of the misclosures,"):
            return GeneralLinearisation(self, x, z, t, state)

    def describe_row(self, row: int) -> str:
        if isinstance(self.conditions, Rows):
            conditions_per_row = len(self.conditions.form.used())
            row //= conditions_per_row
        return f"{self._row} {row}"


class GeneralLinearisation(Linearisation):
    """The conditions at one x, where they have the coefficients z and the right side t.

    `last_g` is the weighted residuals Bᵀ k that the last step left. Only a lagging model uses them.

    Attributes
    ----------
    l, cov, weights : w, M and M⁻¹
    B, k : as in the formulas above
    v : the corrections at which the design is taken
    """

    def __init__(
        self, model: GeneralModel, x: Floats, z: Floats, t: Floats | float, last_g: Floats | None
    ) -> None:
        self.model = model
        self.x = x
        self._t = t
        self.B = model.conditions.B(z)
        self.l = t - self.B @ model.conditions.y
        self.cov = model.contraction(z)
        self.weights = self.cov._weights()
        self.k = self.weights @ self.l
        g = self.k @ self.B
        self.v = model.errors.matrix @ g
        if model.lagging:
            last_g = np.zeros(len(g)) if last_g is None else last_g
            last_v = model.errors.matrix @ last_g
            self.lag = abs(float((g - last_g) @ (self.v - last_v)))
            self.v = last_v

    @functools.cached_property
    def A(self) -> Matrix:
        """The design at the adjusted observations y + v."""
        conditions = self.model.conditions
        return conditions.design(self.x, conditions.y + self.v)

    def design(self) -> Design:
        return Design(self.A)

    def magnitudes(self) -> Floats:
        return abs(self.B) @ np.abs(self.model.conditions.y) + np.abs(self._t)

    def state(self, solution: Solution, predicted_reduction: float) -> Floats:
        """The weighted residuals after this step; empty unless the model lags."""
        if not self.model.lagging:
            return np.empty(0)
        return -solution.multipliers[: len(self.l)] @ self.B

    def observations(self, solution: Solution) -> Observations:
        model = self.model
        return Observations(model.conditions.shape, model.errors.matrix, solution, self.B)


class _RuleStep(Proposal):
    """Proposes the step of an `UpdateRule`."""

    def __init__(self, rule: UpdateRule) -> None:
        super().__init__()
        self._step = rule.step

    def propose_step(self, move: Move) -> Floats | None:
        if self._step is None:
            return None
        linearisation = move.system.linearisation
        assert isinstance(linearisation, GeneralLinearisation)
        return self._step(linearisation, move.solution, move.step.dx)
