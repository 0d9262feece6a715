"""Bilinear conditions as models for the engine's loop.

For given unknowns the least corrections follow in closed form, v = Q Bᵀ M⁻¹ w with M = B Q Bᵀ. So
each linearisation is at settled observations, and its sum of squares is the true one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cofactor.arrays import EPS, Floats, Matrix
from cofactor.compiled.views import COPY_UP_TO
from cofactor.engine.linear.normal_equations import Root
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.strategies import AndersonAcceleration, Move, Proposal, Strategy
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.observations import DeferredObservations, Observations
from cofactor.errors import InputError, prefixing
from cofactor.estimators.eiv.bilinear import Bilinear, Rows
from cofactor.estimators.eiv.contraction import Contraction
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.rowwise import COLUMNS_UP_TO, RowPass
from cofactor.linalg.matrices import stack_rows
from cofactor.stochastic import Diagonal
from cofactor.stochastic.stacked import stack, unstack

Rule: TypeAlias = Callable[["Near", Solution, Floats], Floats]


def fastest_model(conditions: Bilinear, errors: Errors, parameters: Parameters, row: str) -> Model:
    """The fused model where it fits, and the general one otherwise. Messages call a row `row`."""
    general = General(conditions, errors, parameters, row)
    if isinstance(conditions, Rows) and errors.rowwise and conditions.shape[1] <= COLUMNS_UP_TO:
        fused = _Fused(general, conditions, RowPass(conditions, errors.rowwise))
        if fused.starts_at(parameters.start()):
            return fused
    return general


class General(Model):
    """Any covariance, also one that makes conditions exact.

    Parameters
    ----------
    rule : changes the Gauss-Newton step; by default the secant method does
    lagging : whether the design is taken at the corrections of the step before
    """

    def __init__(
        self,
        conditions: Bilinear,
        errors: Errors,
        parameters: Parameters,
        row: str,
        rule: Rule | None = None,
        lagging: bool = False,
    ) -> None:
        self.conditions, self.errors, self._row = conditions, errors, row
        self.rule, self.lagging = rule, lagging
        self.parameters = parameters

    def strategies(self) -> Sequence[Strategy]:
        return [AndersonAcceleration() if self.rule is None else _ByRule(self.rule)]

    @functools.cached_property
    def contraction(self) -> Contraction:
        return Contraction(self.conditions, self.errors)

    def linearise(self, x: Floats, state: Any) -> "Near | None":
        z, t = self.conditions.coefficients(x)
        if not np.abs(z).max() < 1e100:
            return None
        with prefixing("in the covariance of the misclosures,"):
            return Near(self, x, z, t, state)

    def describe_row(self, row: int) -> str:
        if isinstance(self.conditions, Rows):
            row //= len(self.conditions.form.used())
        return f"{self._row} {row}"


class _ByRule(Proposal):
    """The step of one of the published update rules."""

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._rule = rule

    def propose_step(self, move: Move) -> Floats | None:
        linearisation = move.system.linearisation
        assert isinstance(linearisation, Near)
        dx = self._rule(linearisation, move.solution, move.step.dx)
        return None if dx is move.step.dx else dx


class Near(Linearisation):
    """The conditions at one x.

    Attributes
    ----------
    k : the multipliers M⁻¹ w
    v : the corrections at which the design is taken
    """

    def __init__(self, model: General, x: Floats, z: Floats, t: Floats | float, state: Any) -> None:
        self.model, self.x, self._t = model, x, t
        self.B, self.cov = model.conditions.B(z), model.contraction(z)
        self.l = t - self.B @ model.conditions.y
        self.weights = self.cov._weights()
        self.k = self.weights @ self.l
        g = self.k @ self.B
        self.v = model.errors.matrix @ g
        if model.lagging:
            before = np.zeros(len(g)) if state is None else state
            fresh, self.v = self.v, model.errors.matrix @ before
            self.lag = abs(float((g - before) @ (fresh - self.v)))

    @functools.cached_property
    def A(self) -> Matrix:
        conditions = self.model.conditions
        return conditions.design(self.x, conditions.y + self.v)

    def design(self) -> Design:
        return Design(self.A)

    def magnitudes(self) -> Floats:
        return abs(self.B) @ np.abs(self.model.conditions.y) + np.abs(self._t)

    def state(self, solution: Solution, predicted_reduction: float) -> Any:
        return (
            -solution.multipliers[: len(self.l)] @ self.B
            if self.model.lagging
            else predicted_reduction
        )

    def observations(self, solution: Solution) -> Observations:
        model = self.model
        return Observations(model.conditions.shape, model.errors.matrix, solution, self.B)


class _Fused(Model):
    """Independent rows, which a pass compresses into as many as there are coefficients."""

    def __init__(self, general: General, rows: Rows, run: RowPass) -> None:
        self.general, self.rows, self.run = general, rows, run
        self._first: _Compressed | None = None
        self.parameters = general.parameters

    def strategies(self) -> Sequence[Strategy]:
        return [AndersonAcceleration()]

    def starts_at(self, x: Floats) -> bool:
        self._first = self.linearise(x, 0.0)
        return self._first is not None

    def linearise(self, x: Floats, state: Any) -> "_Compressed | None":
        if state is None:
            return self._first
        at = self.rows.form(x)
        R = self.run.triangle(at)
        return None if R is None else _Compressed(self, x, R)

    def describe_row(self, row: int) -> str:
        return "the observations"


class _Compressed(Linearisation):
    def __init__(self, model: _Fused, x: Floats, R: Floats) -> None:
        form, self._model, self._x, self._R = model.rows.form, model, x, R
        Z, t, derivative = form(x)
        root = Root.of_triangle(R, model.rows.shape[0] * len(Z))
        self._A = root.A @ derivative.reshape(-1, len(x))
        self.l, self.cov = root.l, Diagonal(np.ones(len(R)))
        self.eliminated_rows = root.eliminated_rows
        terms = np.column_stack([Z[:, : form.varying], t])[:, : derivative.shape[1]]
        self._magnitudes = 2 * np.abs(root.A) @ np.abs(terms).ravel()

    def design(self) -> Design:
        return Design(self._A, EPS * np.sqrt(max(self.eliminated_rows or 0, 0) * len(self._x)) / 8)

    def magnitudes(self) -> Floats:
        return self._magnitudes

    def observations(self, solution: Solution) -> Observations:
        return _Expanded(self._model, self._x, self._R, solution)


class _Expanded(DeferredObservations):
    """The rows behind the triangle R at x, and behind the `compressed` solution from there."""

    def __init__(self, model: _Fused, x: Floats, R: Floats, compressed: Solution) -> None:
        self.shape, self._general, self._run = model.rows.shape, model.general, model.run
        self._form, self._last, self._R = model.rows.form, x, R
        self._x, self._compressed, self._count = x + compressed.x, compressed, len(R)

    def _require_unchanged(self) -> None:
        if self.shape[0] > COPY_UP_TO:
            R, room = self._run.triangle(self._form(self._last)), np.linalg.norm(self._R, axis=0)
            # Not bit for bit, since a pickled result may be opened on another processor.
            if (
                R is None
                or (np.abs(R.T @ R - self._R.T @ self._R) > 1e-10 * np.outer(room, room)).any()
            ):
                raise InputError(
                    "the data or their errors were changed after the adjustment, which refers to "
                    f"arrays of more than {COPY_UP_TO} rows without copying them"
                )

    def residuals(self) -> Floats:
        self._require_unchanged()
        return self._run.corrections(self._form(self._x)).ravel()

    def _linearise(self) -> Observations:
        self._require_unchanged()
        near, compressed = self._general.linearise(self._x, None), self._compressed
        assert near is not None
        A = stack_rows([near.A, compressed.A[self._count :]])
        l = np.concatenate([near.l, -compressed.residuals[self._count :]])
        return near.observations(Step()(A, l, stack([near.cov, *unstack(compressed.cov)[1:]])))
