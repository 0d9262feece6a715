"""The course of a network's adjustment. It goes back to the top whenever something is left out."""

import contextlib
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.results.result import Result
from cofactor.engine.robust.weights import Robust
from cofactor.errors import (
    CofactorError,
    CofactorWarning,
    ExclusionWarning,
    InputError,
    NotDeterminedError,
    warn,
)
from cofactor.network import weighting
from cofactor.network.data.columns import NetworkData
from cofactor.network.model import precision
from cofactor.network.model.equations import Equations
from cofactor.network.results.result import NetworkResult, network_result
from cofactor.network.screening import rigidity, topology
from cofactor.network.screening.blunders import Screen, rivals
from cofactor.network.screening.common_cause import refuse_common_cause
from cofactor.network.screening.selection import Selection, listed
from cofactor.network.solving import Failed, Reselected, Run
from cofactor.quality.significance import require_probability
from cofactor.stochastic import Diagonal

_BEFORE_SCREENING = 15  # iterations, after which a gross blunder is looked for
_SIGMA_SETTLED = 1e-3
_SIGMA_ROUNDS = 3


class Options(NamedTuple):
    exclude: bool
    snoop: float | None = None
    apriori: bool = True
    free: bool = False
    max_iterations: int = 100
    planned: bool = False
    robust: Robust | None = None
    components: bool = False
    trial: bool = False  # of a cause of gross misses


def adjust(survey: NetworkData, options: Options) -> NetworkResult:
    if options.robust and (options.components or options.snoop):
        raise InputError("a robust adjustment goes with neither snooping nor variance components")
    run, result = settled(survey, options)
    if options.robust:
        result = weighting.robustly(run, result, options.robust, options.max_iterations)
    if options.components:
        result = weighting.by_type(run, result, options.max_iterations)
    warn_of(run, result.defect)
    return network_result(result, run, options.apriori, options.planned)


def settled(survey: NetworkData, options: Options) -> tuple[Run, Result]:
    """The plain adjustment of all that can take part."""
    if options.snoop is not None:
        require_probability(options.snoop, "snoop")
    survey = _released(survey) if options.free else survey
    if not options.planned and (lacking := np.isnan(survey.rows.value)).any():
        name = survey.observation(int(np.argmax(lacking)))
        raise InputError(survey.prefixed(f"{name} has no value, so it can only be planned"))
    selection = Selection(survey, options.exclude or survey.rules is not None)
    topology.leave_undeclared(selection)
    topology.settle(selection)
    return _settled(selection, _start(selection, options.planned), options)


def warn_of(run: Run, defect: int) -> None:
    selection, survey = run.selection, run.selection.survey
    if selection.excluded:
        message = f"left out of the adjustment: {listed(selection.causes())}"
        warn(survey.prefixed(message), ExclusionWarning)
    if run.choice.unasked:
        message = f"the fixed points leave a rank defect of {defect}; all others share it"
        warn(survey.prefixed(message), CofactorWarning)


def _settled(selection: Selection, origin: Floats, options: Options) -> tuple[Run, Result]:
    coordinates, screened, rounds, survey = origin, False, 0, selection.survey
    earlier: Equations | None = None
    while True:
        if not len(selection.rows):
            message = f"no observation is left: {listed(selection.causes())}"
            raise NotDeterminedError(survey.prefixed(message))
        run, before = Run(selection, coordinates, origin), len(selection.excluded)
        if earlier and earlier.rows is selection.rows:
            run.equations.step = earlier.step
        earlier = run.equations
        run.require_sights()
        screen, result = Screen(run.equations, run.sigma), None
        limit = (
            options.max_iterations if screened else min(options.max_iterations, _BEFORE_SCREENING)
        )
        with contextlib.suppress(Reselected):
            try:
                result = run.solve(limit, run.start if options.planned else None)
            except Failed as failed:
                if (screened or options.planned) and not run.leave_weak(failed):
                    raise failed.error from None
            if len(selection.excluded) > before:
                pass
            elif result is None or (not screened and screen.suspects(result.x, result.residuals)):
                x, screened = screen.consensus(run.start), True
                if not (survey.rules or options.trial):
                    refuse_common_cause(selection, screen.gross_at(x), _without_gross)
                screen.leave_gross(selection, x, asked=bool(options.snoop or options.robust))
                coordinates = run.equations.coordinates(x)
            elif not (survey.rules and run.leave_imprecise(result)):
                coordinates, rounds = run.equations.coordinates(result.x), rounds + 1
                sigma = precision.deviations(survey, selection.rows, coordinates)
                moved = rounds < _SIGMA_ROUNDS and sigma is not run.sigma
                moved = moved and not np.allclose(sigma, run.sigma, _SIGMA_SETTLED, 0)
                if not (moved or _leave_outliers(selection, result, options)):
                    return run, result
        topology.settle(selection)


def _without_gross(survey: NetworkData) -> Floats | None:
    with contextlib.suppress(CofactorError):
        run, result = settled(survey, Options(exclude=True, trial=True))
        if not any(item.cause in ("gross", "no start") for item in run.selection.excluded):
            lost = (run.selection.dropped & np.isnan(survey.points.coordinates)).any()
            return None if lost or result.defect else run.equations.coordinates(result.x)
    return None


def _released(survey: NetworkData) -> NetworkData:
    points = survey.points
    held = points.fixed & survey.rows.observed(len(points.names))
    return survey._replace(
        points=points._replace(fixed=points.fixed & ~held, datum=points.datum | held)
    )


def _start(selection: Selection, planned: bool) -> Floats:
    survey = selection.survey
    coordinates = survey.points.coordinates
    computed = selection.unknown & np.isnan(coordinates)
    if computed.any():
        if not planned:
            from cofactor.network.start.search import starting_coordinates

            coordinates = starting_coordinates(selection.rows, survey.frame, coordinates, computed)
        _leave_unplaced(selection, coordinates, planned)
    if survey.rules and not planned and len(selection.rows):
        run = Run(selection, coordinates, coordinates)
        run.require_sights()
        tested = ~selection.rows.touching(computed)
        if Screen(run.equations, run.sigma).leave_gross(selection, run.start, tested):
            topology.settle(selection)
    return coordinates


def _leave_unplaced(selection: Selection, coordinates: Floats, planned: bool) -> None:
    """Put at random places, the points without a start show whether any start would help."""
    rng, survey = np.random.default_rng(0), selection.survey
    why = " for a plan" if planned else ": its observations give none, or more than one"
    while (unplaced := selection.unknown & np.isnan(coordinates)).any():
        known = np.ma.masked_invalid(coordinates)
        reach = max(100.0, float(known.std(axis=0).filled(0).max()))
        guesses = known.mean(axis=0).filled(0) + rng.normal(0, reach, coordinates.shape)
        rows, filled = selection.rows, np.where(unplaced, guesses, coordinates)
        equations, loose = Equations(survey, rows, filled, selection.unknown), unplaced & False
        x = np.append(filled[equations.unknown], np.zeros(len(equations.set_rows)))
        A = equations(x)[1]
        with contextlib.suppress(NotDeterminedError, InputError):
            lengths = np.maximum((A * A)[:, : equations.count].sum(axis=1), 1e-20)
            null_space = equations.step(A, np.zeros(len(rows)), Diagonal(lengths)).null_space
            parts = rigidity.parts(equations, x)
            loose = unplaced & rigidity.loose(equations, parts, null_space, ~unplaced)
        if not topology.leave_undetermined(selection, loose):
            selection.leave_points(
                unplaced, "no start", lambda _: f"needs approximate coordinates{why}"
            )
        topology.settle(selection)


def _leave_outliers(selection: Selection, result: Result, options: Options) -> bool:
    if options.snoop is None or result.dof < 2 - options.apriori:
        return False
    found = result.data_snooping(options.snoop, statistic="w" if options.apriori else "tau")
    statistics = dict(zip(found.outliers.tolist(), found.statistics, strict=True))
    doubts = rivals(selection, result._observations, found.outliers)
    return selection.leave_rows(
        np.isin(np.arange(len(selection.rows)), found.outliers),
        "outlier",
        lambda k: f"is an outlier, with a test statistic of {statistics[k]:.1f}{doubts.get(k, '')}",
        asked=True,
    )
