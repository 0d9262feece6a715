"""One run of the engine on the observations that are selected so far."""

import contextlib
import functools
import re

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.datum import Datum
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.results.result import Result
from cofactor.errors import CofactorError, InputError, NotConvergedError, NotDeterminedError
from cofactor.network.model import precision
from cofactor.network.model.adjustment_model import NetworkModel
from cofactor.network.model.equations import Equations
from cofactor.network.screening import datum
from cofactor.network.screening.selection import Selection
from cofactor.network.screening.topology import leave_undetermined, part, whole_positions
from cofactor.stochastic import Covariance
from cofactor.stochastic.rescaled import rescaled

_UNKNOWN = re.compile(r"x\[(\d+)\]")  # as the engine's messages name one
_IMPRECISE_FROM = 10.0  # metres, a priori


class Reselected(Exception):
    """Points have been left out, so the run must be set up again."""


class Failed(Exception):
    """The engine found no solution; `error` says so in the network's terms."""

    def __init__(self, error: CofactorError, unknowns: list[int], x: Floats) -> None:
        self.error, self.unknowns, self.x = error, unknowns, x


class Run:
    """Starts from `coordinates`. A free datum keeps its points near to their `origin`."""

    def __init__(self, selection: Selection, coordinates: Floats, origin: Floats) -> None:
        self.selection, self._origin = selection, origin
        survey, rows = selection.survey, selection.rows
        self.equations = Equations(survey, rows, coordinates, selection.unknown)
        self.start = self.equations.start()
        self.sigma = precision.deviations(survey, rows, coordinates)
        self.choice: datum.Choice

    @functools.cached_property
    def _cov(self) -> Covariance:
        return precision.covariance(self.selection.survey, self.selection.rows, self.sigma)

    def require_sights(self) -> None:
        """Refuse an observation whose two ends are at one place, where it has no derivative."""
        A = self.equations(self.start)[1]
        faulty = ~(self.sigma > 0) | np.isinf(self.sigma)
        if not np.isfinite(A.data.sum()):
            faulty |= ~np.isfinite(A @ np.ones(A.shape[1]))
        if faulty.any():
            survey = self.selection.survey
            name = survey.observation(self.selection.rows.index[np.argmax(faulty)])
            raise InputError(survey.prefixed(f"{name} joins points that are at one place"))

    def solve(
        self,
        max_iterations: int,
        at: Floats | None = None,
        *,
        factors: Floats | None = None,
        last: Result | None = None,
    ) -> Result:
        """Adjust; or give just the precision of the geometry `at` these unknowns.

        With `factors` on the variances, go on from the `last` result and keep its datum.
        """
        survey, x = self.selection.survey, self.start if at is None else at
        cov = rescaled(self._cov, factors)

        def chosen(null_space: Floats) -> Datum | None:
            try:
                choice = (
                    self.choice
                    if last
                    else datum.choose(self.selection, self.equations, x, null_space)
                )
            except CofactorError as error:
                raise _Refused from error
            if choice is None:
                raise Reselected
            self.choice = choice
            origin = self._origin if at is None else self.equations.coordinates(at)
            columns = self.equations.columns[choice.over]
            return Datum.inner(columns, origin[choice.over]) if len(columns) else None

        model = NetworkModel(self.equations, cov, chosen, planned=at is not None)
        try:
            return Adjustment(model, x, None, None, self.equations.step).run(max_iterations, last)
        except _Refused as refused:
            raise refused.__cause__ from None  # type: ignore[misc]
        except (NotConvergedError, NotDeterminedError) as error:
            text = re.split(r"\. Try|; centre|; try", str(error))[0]
            named = _UNKNOWN.sub(lambda m: self.equations.unknown_name(int(m[1])), text)
            advice = "; check its observations and the approximate coordinates" * (named != text)
            raise Failed(
                type(error)(survey.prefixed(named + advice)),
                list(map(int, _UNKNOWN.findall(text))),
                model.latest,
            ) from None

    def leave_imprecise(self, result: Result, cause: str = "imprecise") -> bool:
        """Leave out the coordinates whose a-priori standard deviation is beyond all use."""
        unknown = self.equations.unknown
        std = np.zeros(unknown.shape)
        std[unknown] = result.std_apriori[: self.equations.count]
        # In a free datum a wild point passes a share of its error to all others.
        marked = whole_positions(std > max(_IMPRECISE_FROM, 0.7 * std.max()), unknown)
        return self.selection.leave_points(
            marked,
            cause,
            lambda p: (
                f"is hardly determined: its {part(marked[p])} has a standard deviation of "
                f"{std[p][marked[p]].max():.3g} m"
            ),
        )

    def leave_weak(self, failed: Failed) -> bool:
        """Leave out points that the geometry hardly fixes where the iteration ended."""
        with contextlib.suppress(Reselected):
            try:
                return self.leave_imprecise(self.solve(1, failed.x), "undetermined")
            except Failed as again:
                unknown = self.equations.unknown
                marked = np.isin(self.equations.columns, again.unknowns)
                return leave_undetermined(self.selection, whole_positions(marked, unknown))
        return True


class _Refused(Exception):
    """Carries an error that is already in the network's terms through the engine."""
