"""Bilinear conditions on independent rows, as a model that stores nothing for a row.

One pass over the table (see `rowwise`) leaves the triangle R of the whitened conditions. That is a
compiled form of `NormalEquations`: Rᵀ R is [[N, b], [bᵀ, Ω]] for the coefficients of the
conditions. The engine gets it as their `Root`, a few rows of unit weight that stand for all.

Only the statistics of single observations need the rows themselves. Those are built by the general
model when they are first asked for.
"""

import functools
from collections.abc import Sequence

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.compiled.views import COPY_UP_TO
from cofactor.engine.linear.normal_equations import Root
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Design, Linearisation, Model
from cofactor.engine.nonlinear.strategies import AndersonAcceleration, Strategy
from cofactor.engine.results.observations import DeferredObservations, Observations
from cofactor.errors import InputError
from cofactor.estimators.eiv.bilinear import Coefficients, Rows
from cofactor.estimators.eiv.general import GeneralModel
from cofactor.estimators.eiv.rowwise import RowPass
from cofactor.linalg.matrices import stack_rows
from cofactor.stochastic import Diagonal
from cofactor.stochastic.stacked import stack, unstack

# The relative error of R, over the root of the number of entries that were folded into it: their
# roundings add up at random. The factor is empirical. A larger one would take weak directions for
# rank defects, and a smaller one would take the rounding in a rank defect for information.
_FOLDING_ERROR = EPS / 8

# By how much Rᵀ R, scaled to a unit diagonal, may differ in a second pass over unchanged data. It
# need not agree bit for bit, since a pickled result may be opened on another processor.
_UNCHANGED_UP_TO = 1e-10


class FusedModel(Model):
    """The conditions of a `general` model, whose `rows` a pass can fold.

    Attributes
    ----------
    can_start : false if a condition is exact at the start, which a pass cannot whiten
    """

    def __init__(self, general: GeneralModel, rows: Rows, row_pass: RowPass) -> None:
        self.parameters = general.parameters
        self.general = general
        self.rows = rows
        self.row_pass = row_pass
        self._at_start = self._fold(self.parameters.start())
        self.can_start = self._at_start is not None

    def strategies(self) -> Sequence[Strategy]:
        return [AndersonAcceleration()]

    def linearise(self, x: Floats, state: object) -> Linearisation | None:
        return self._at_start if state is None else self._fold(x)

    def describe_row(self, row: int) -> str:
        return "the observations"

    def _fold(self, x: Floats) -> "_FusedLinearisation | None":
        coefficients = self.rows.form(x)
        R = self.row_pass.triangle(coefficients)
        return None if R is None else _FusedLinearisation(self, x, coefficients, R)


class _FusedLinearisation(Linearisation):
    """The root of the normal equations at x, taken from the coefficients to the unknowns."""

    def __init__(self, model: FusedModel, x: Floats, coefficients: Coefficients, R: Floats) -> None:
        self._model = model
        self._x = x
        self._coefficients = coefficients
        self._R = R
        conditions = model.rows.shape[0] * len(coefficients.Z)
        self._root = Root.of_triangle(R, conditions)
        self.l = self._root.l
        self.cov = _unit_covariance(len(R))
        self.eliminated_rows = self._root.eliminated_rows

    def design(self) -> Design:
        unknowns = len(self._x)
        A = self._root.A @ self._coefficients.derivative.reshape(-1, unknowns)
        folded_entries = max(self._root.eliminated_rows, 0) * unknowns
        return Design(A, _FOLDING_ERROR * folded_entries**0.5)

    def magnitudes(self) -> Floats:
        """Twice the terms of the coefficients that vary, since the others about cancel them."""
        form = self._model.rows.form
        Z, t, _ = self._coefficients
        varying = Z[:, : form.varying]
        if form.shifted:
            varying = np.column_stack([varying, t])
        return 2 * np.abs(self._root.A) @ np.abs(varying).ravel()

    def observations(self, solution: Solution) -> Observations:
        return _FoldedObservations(self._model, self._x, self._R, solution)


@functools.cache
def _unit_covariance(order: int) -> Diagonal:
    """It is shared, since checking and inverting a new one would show in a small adjustment."""
    return Diagonal(np.ones(order))


class _FoldedObservations(DeferredObservations):
    """The rows behind the triangle R at x, and behind the engine's last step from there."""

    def __init__(self, model: FusedModel, x: Floats, R: Floats, last_step: Solution) -> None:
        self.shape = model.rows.shape
        self._general = model.general
        self._row_pass = model.row_pass
        self._form = model.rows.form
        self._folded_at = x
        self._R = R
        self._last_step = last_step
        self._x = x + last_step.x

    def residuals(self) -> Floats:
        """The corrections, by one more pass and without any matrix."""
        self._require_unchanged()
        return self._row_pass.corrections(self._form(self._x)).ravel()

    def _linearise(self) -> Observations:
        """Take a step of the general model at the solution, with the last step's constraints."""
        self._require_unchanged()
        rows = self._general.linearise(self._x, None)
        assert rows is not None
        last_step = self._last_step
        constraint_rows = slice(len(self._R), None)
        _, *constraint_covariances = unstack(last_step.cov)
        A = stack_rows([rows.A, last_step.A[constraint_rows]])
        l = np.concatenate([rows.l, -last_step.residuals[constraint_rows]])
        cov = stack([rows.cov, *constraint_covariances])
        return rows.observations(Step(self._general.parameters)(A, l, cov))

    def _require_unchanged(self) -> None:
        """Refuse to go on if borrowed arrays no longer give the same triangle."""
        if self.shape[0] > COPY_UP_TO and not self._folds_as_before():
            raise InputError(
                "the data or their errors were changed after the adjustment, which refers to "
                f"arrays of more than {COPY_UP_TO} rows without copying them"
            )

    def _folds_as_before(self) -> bool:
        R = self._row_pass.triangle(self._form(self._folded_at))
        if R is None:
            return False
        lengths = np.linalg.norm(self._R, axis=0)
        change = np.abs(R.T @ R - self._R.T @ self._R)
        return not (change > _UNCHANGED_UP_TO * np.outer(lengths, lengths)).any()
