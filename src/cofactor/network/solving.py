"""One run of the engine on the observations that are selected so far, and how it can end."""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.control import Control
from cofactor.engine.datum import Datum
from cofactor.engine.model import Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.results.record import Adjusted
from cofactor.errors import InputError, UnsolvedError
from cofactor.network.model import precision
from cofactor.network.model.adjustment_model import NetworkModel, PlannedModel
from cofactor.network.model.conditions import Conditions
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.sights import POINT
from cofactor.network.screening import near_defects
from cofactor.network.screening.blunders import BlunderScreen
from cofactor.network.screening.datum import DatumChoice, choose_datum
from cofactor.network.screening.selection import Selection
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.inflated import inflated
from cofactor.stochastic.rescaled import rescaled


class Solved(NamedTuple):
    """A run has found the minimum. `sigma` are the standard deviations that it was weighted by."""

    run: "Run"
    adjusted: Adjusted
    datum: DatumChoice
    sigma: Floats

    @property
    def coordinates(self) -> Floats:
        """(n, 3) those of all points of the survey, with 0 for any that has none."""
        return self.run.equations.coordinates(self.adjusted.x)


class PointsLeftOut(NamedTuple):
    """The null space showed loose or detached points. They are left out; a new run is needed."""


class Failed(NamedTuple):
    """The engine found no solution. `error` says so in the network's terms, with its data."""

    error: UnsolvedError


Outcome: TypeAlias = Solved | PointsLeftOut | Failed


class Run:
    """The equations and weights of a selection.

    Parameters
    ----------
    coordinates : (n, 3) where the iteration starts
    origin : (n, 3) a free datum keeps its points near to these
    earlier : the run before. If it had the same observations, its sparse analysis is taken over.
    control : the caller's, which all runs of one adjustment share

    Attributes
    ----------
    conditions : the weighted parameters; and once it is known, any datum that is a constraint
    """

    def __init__(
        self,
        selection: Selection,
        coordinates: Floats,
        origin: Floats,
        earlier: "Run | None" = None,
        control: Control | None = None,
    ) -> None:
        survey = selection.survey
        self.selection = selection
        self.equations = NetworkEquations(survey, selection.rows, coordinates, selection.unknown)
        if earlier is not None and earlier.equations.rows is selection.rows:
            self.equations.step = earlier.equations.step
        self.start = self.equations.start()
        self.sigma = precision.deviations(survey, selection.rows, coordinates)
        self.conditions = self.equations.priors()
        self._origin = origin
        self._control = control
        self._require_sights()

    def solve(self, max_iterations: int) -> Outcome:
        """Adjust the observations."""
        model = NetworkModel(self.equations, self._cov)
        return self._outcome(model, self.start, self._origin_values, max_iterations)

    def plan(self, x: Floats) -> Outcome:
        """Give just the precision of the geometry at these unknowns, which one step does."""
        model = PlannedModel(self.equations, self._cov)
        return self._outcome(model, x, None, max_iterations=1)

    def started_from(self, coordinates: Floats) -> "Run":
        """The same observations and conditions, with another start."""
        run = Run(self.selection, coordinates, self._origin, self, self._control)
        matrix, values, sigma = self.conditions
        run.conditions = Conditions(matrix, np.where(sigma > 0, values, matrix @ run.start), sigma)
        return run

    def screen(self) -> BlunderScreen:
        return BlunderScreen(self.equations, self.sigma, self.conditions)

    @property
    def is_correlated(self) -> bool:
        return not isinstance(self._cov, Diagonal)

    def reweighted(
        self,
        scales: Floats | None,
        factors: Floats | None,
        last: Adjusted,
        datum: DatumChoice,
        max_iterations: int,
    ) -> Adjusted:
        """Go on from the `last` adjustment, in its datum, with other variances.

        `scales` are the factors of each observation's component, and `factors` the robust ones.
        """
        model = NetworkModel(self.equations, rescaled(inflated(self._cov, factors), scales))
        adjustment = self._adjustment(model, self.start, last.x)
        try:
            return self._iterated(adjustment, datum, self._origin_values, max_iterations)
        except UnsolvedError as error:
            raise self._in_own_terms(error) from None

    def _outcome(
        self, model: Model, x: Floats, origin: Floats | None, max_iterations: int
    ) -> Outcome:
        """Take the first step, choose the datum by the null space, and iterate.

        `origin` is (n, 3) the values that a free datum keeps near to. With None, as for a plan,
        that is x, which also meets the priors.
        """
        equations = self.equations
        self.conditions = equations.priors()
        if origin is None:
            origin = equations.parameters.values(x, POINT)
            self.conditions = self.conditions._replace(values=self.conditions.matrix @ x)
        adjustment = self._adjustment(model, x)
        try:
            diagnosis = near_defects.diagnosis(equations, x, adjustment)
        except UnsolvedError as error:
            return Failed(self._in_own_terms(error))
        datum = choose_datum(self.selection, *diagnosis)
        if datum is None:
            return PointsLeftOut()
        try:
            if datum.defect and diagnosis.equations is not equations:
                self.conditions = near_defects.with_datum(
                    equations, x, self._cov, self.conditions, diagnosis, datum.over, origin
                )
                adjustment = self._adjustment(model, x)
            adjusted = self._iterated(adjustment, datum, origin, max_iterations)
        except UnsolvedError as error:
            return Failed(self._in_own_terms(error))
        return Solved(self, adjusted, datum, self.sigma)

    def _adjustment(self, model: Model, x0: Floats, start: Floats | None = None) -> Adjustment:
        constraints = self.conditions.constraints()
        return Adjustment(model, x0, constraints, self.equations.step, start, control=self._control)

    def _iterated(
        self, adjustment: Adjustment, datum: DatumChoice, origin: Floats, max_iterations: int
    ) -> Adjusted:
        """The minimum, under the inner constraints over the datum's points."""
        columns = self.equations.columns[datum.over]
        inner = None
        if len(columns):
            inner = Datum.inner(columns, origin[datum.over])
        if not near_defects.may_occur(self.equations):
            return adjustment.run(max_iterations, inner)
        adjusted = adjustment.run(max_iterations)
        return near_defects.as_free(self.equations, adjusted, datum.defect).in_datum(inner)

    def _in_own_terms(self, error: UnsolvedError) -> UnsolvedError:
        """The blocks have named the unknowns. The file and the advice are the network's."""
        advice = (
            "; check its observations and the approximate coordinates" if error.unknowns else ""
        )
        return error._reworded(self.selection.survey.prefixed(error._finding), advice)

    @functools.cached_property
    def _origin_values(self) -> Floats:
        return self.equations.charts.values(self._origin)

    @functools.cached_property
    def _cov(self) -> Covariance:
        return precision.covariance(self.selection.survey, self.equations.rows, self.sigma)

    def _require_sights(self) -> None:
        """Refuse an observation whose two ends are at one place, where it has no derivative."""
        A = self.equations(self.start).A
        faulty = ~(self.sigma > 0) | np.isinf(self.sigma)
        if not np.isfinite(A.data.sum()):
            faulty |= ~np.isfinite(A @ np.ones(A.shape[1]))
        if faulty.any():
            name = self.equations.describe(int(np.argmax(faulty)))
            message = f"{name} joins points that are at one place"
            raise InputError(self.selection.survey.prefixed(message))
