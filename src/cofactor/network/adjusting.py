"""The stages of a network's adjustment.

First what can take part is selected, and starting coordinates are found. Then come rounds, each of
which runs the engine and judges its outcome. A round that leaves something out, or changes the
weights, is followed by another. Robust weights and variance components come last, except that
snooping needs the components in each round.
"""

import logging
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.control import Control, require_iterations
from cofactor.engine.robust.m_estimation import warn_of_indispensable
from cofactor.engine.robust.weights import Robust
from cofactor.engine.variance_components import warn_of_held
from cofactor.errors import (
    CofactorError,
    CofactorWarning,
    ExclusionWarning,
    InputError,
    NotConvergedError,
    NotDeterminedError,
    warn,
)
from cofactor.network import weighting
from cofactor.network.data.columns import NetworkData
from cofactor.network.groundwork import Groundwork
from cofactor.network.model import precision
from cofactor.network.results.result import NetworkResult, network_result
from cofactor.network.screening import neglected, topology
from cofactor.network.screening.blunders import Consensus
from cofactor.network.screening.common_cause import refuse_common_cause
from cofactor.network.screening.outliers import leave_outliers
from cofactor.network.screening.selection import Selection, listed
from cofactor.network.screening.unplaced import leave_unplaced
from cofactor.network.screening.weak_points import leave_imprecise, leave_weak
from cofactor.network.solving import Failed, PointsLeftOut, Run, Solved
from cofactor.quality.significance import require_probability

# A sound network converges in a handful of steps, so after these a gross blunder is looked for.
_ITERATIONS_BEFORE_SCREENING = 15

# Standard deviations with ppm or centring depend on the lengths of the sights.
_SIGMA_SETTLED = 1e-3  # a smaller relative change does not show in any printed statistic
_SIGMA_SOLUTIONS = 3  # the first gives the lengths to a few σ, and the others change them by less

# On the curved Earth the equations hold near the anchors (see `charts.py`). The limits are metres.
_DEPARTURE_UP_TO = 1e-6  # a point may then move by about 3 m
_SCREEN_DEPARTURE_UP_TO = 1e-3  # far below any gross misclosure
_MOST_ANCHORINGS = 10  # each squares the share of the Earth's radius that is left to move
_SCREEN_ANCHORINGS = 2  # enough from 100 km off, and each costs a whole robust adjustment

_log = logging.getLogger(__name__)


class Options(NamedTuple):
    """The arguments of `Network.adjust`, and what it is used for."""

    exclude: bool
    snoop: float | None = None
    apriori: bool = True
    free: bool = False
    max_iterations: int = 100
    planned: bool = False
    robust: Robust | None = None
    components: bool = False
    trial: bool = False  # of a common cause of gross misclosures, which looks for no other
    control: Control | None = None
    groundwork: Groundwork | None = None  # that of earlier epochs, if this is one of several


class _NextRound(NamedTuple):
    """The outcome of a round that is not the last: what the next one starts with."""

    coordinates: Floats
    screened: bool = False  # whether gross blunders have been looked for
    solutions: int = 0  # how many rounds have reached a minimum
    anchorings: int = 0  # how many in a row have moved too far from their anchors


def adjust(survey: NetworkData, options: Options) -> NetworkResult:
    """All stages."""
    if options.robust and options.snoop:
        raise InputError("a robust adjustment does not go with snooping")
    solved = least_squares(survey, options)
    if options.robust or (options.components and solved.adjusted.components is None):
        solved = weighting.reweighted(
            solved, options.robust, options.components, options.max_iterations
        )
    warn_of(solved)
    if options.groundwork is not None:
        options.groundwork.keep(solved.coordinates, solved.run.equations.unknown)
    return network_result(solved, options.apriori, options.planned)


def least_squares(survey: NetworkData, options: Options) -> Solved:
    """The plain adjustment of all that can take part.

    The rounds end, because each one that is not the last leaves something out, or is the one that
    screens, or is among the first `_SIGMA_SOLUTIONS` that reach a minimum, or is one of at most
    `_MOST_ANCHORINGS` in a row.
    """
    if options.snoop is not None:
        require_probability(options.snoop, "snoop")
    require_iterations(options.max_iterations)
    selection = _select(survey, options)
    if not options.trial:
        neglected.warn_of_lacking_data(selection)
    origin = _find_start(selection, options)

    outcome: Solved | _NextRound = _NextRound(origin)
    run = None
    while isinstance(outcome, _NextRound):
        _require_observations(selection)
        used, left_out = len(selection.rows), len(selection.excluded)
        _log.debug("network round: %d observations, after %d exclusions", used, left_out)
        is_first = run is None
        run = Run(selection, outcome.coordinates, origin, run, options.control)
        if is_first and options.groundwork is not None:
            options.groundwork.share_analysis(run.equations)
        outcome = _round(run, outcome, options)
        if isinstance(outcome, _NextRound):
            topology.settle(selection)
    return outcome


def warn_of(solved: Solved) -> None:
    """Warn of the model, the weights, what was left out, and a datum that was not asked for."""
    selection = solved.run.selection
    if selection.survey.site is None:
        neglected.warn_of_curvature(selection, solved.coordinates, solved.sigma)
    warn_of_held(solved.adjusted)
    warn_of_indispensable(solved.adjusted, selection.observation)
    if selection.excluded:
        warn(selection.survey.prefixed(selection.summary()), ExclusionWarning)
    if solved.datum.unasked:
        defect = solved.adjusted.defect
        message = f"the fixed points leave a rank defect of {defect}; all others share it"
        warn(selection.survey.prefixed(message), CofactorWarning)


def _select(survey: NetworkData, options: Options) -> Selection:
    """Leave out what names and counts alone rule out."""
    if options.free:
        survey = _released(survey)
    lacking = np.isnan(survey.rows.value)
    is_epoch = options.groundwork is not None and not lacking.all()
    if lacking.any() and not (options.planned or is_epoch):
        name = survey.observation(int(np.argmax(lacking)))
        raise InputError(survey.prefixed(f"{name} has no value, so it can only be planned"))
    selection = Selection(survey, options.exclude or survey.rules is not None)
    if is_epoch:
        selection.leave_rows(lacking, "missed", lambda _: "was not observed", asked=True)
    topology.leave_undeclared(selection)
    topology.settle(selection)
    return selection


def _released(survey: NetworkData) -> NetworkData:
    """The same network, with its fixed coordinates unknown and made the datum."""
    points = survey.points
    held = points.fixed & survey.rows.observed(len(points.names))
    released = points._replace(fixed=points.fixed & ~held, datum=points.datum | held)
    return survey._replace(points=released)


def _find_start(selection: Selection, options: Options) -> Floats:
    """(n, 3) the given coordinates, with those that are lacking computed from the observations."""
    survey = selection.survey
    planned = options.planned
    coordinates = survey.points.coordinates
    lacking = selection.unknown & np.isnan(coordinates)
    if options.groundwork is not None:
        coordinates = options.groundwork.completed(coordinates, lacking)
    needed = lacking & np.isnan(coordinates)
    if needed.any():
        if not planned:
            from cofactor.network.start.stages import find_start  # slow to load

            known = survey._replace(points=survey.points._replace(coordinates=coordinates))
            coordinates = find_start(known, selection.rows_for_start(), needed)
        leave_unplaced(selection, coordinates, planned)

    if survey.rules and not planned and len(selection.rows):
        # Gama tests the observations against the given coordinates before it adjusts.
        run = Run(selection, coordinates, coordinates)
        tested = ~selection.rows.touching(lacking)
        if run.screen().leave_against_given(selection, run.start, tested):
            topology.settle(selection)
    return coordinates


def _require_observations(selection: Selection) -> None:
    if not len(selection.rows):
        message = f"no observation is left: {listed(selection.causes())}"
        raise NotDeterminedError(selection.survey.prefixed(message))


def _round(run: Run, given: _NextRound, options: Options) -> Solved | _NextRound:
    """Run the engine, and act on how that ends."""
    if options.planned:
        outcome = run.plan(run.start)
    elif given.screened:
        outcome = run.solve(options.max_iterations)
    else:
        outcome = run.solve(min(options.max_iterations, _ITERATIONS_BEFORE_SCREENING))

    match outcome:
        case PointsLeftOut():
            return given
        case Failed() if not (given.screened or options.planned):
            return _screen_blunders(run, given, options, has_failed=True)
        case Failed(error):
            if not leave_weak(run, error):
                raise error
            return given
        case Solved():
            return _judge(outcome, given, options)


def _judge(solved: Solved, given: _NextRound, options: Options) -> Solved | _NextRound:
    """Accept a minimum, unless it shows blunders, useless points, other weights or outliers."""
    run = solved.run
    if not given.screened and run.screen().suspects(solved.adjusted):
        return _screen_blunders(run, given, options)
    if run.selection.survey.rules and leave_imprecise(solved, "imprecise"):
        return given

    again = given._replace(coordinates=solved.coordinates, solutions=given.solutions + 1)
    if run.equations.departure(solved.adjusted.x) > _DEPARTURE_UP_TO:
        if given.anchorings == _MOST_ANCHORINGS:
            message = "the points do not come to rest on the ellipsoid; check their coordinates"
            raise NotConvergedError(run.selection.survey.prefixed(message))
        return again._replace(solutions=given.solutions, anchorings=given.anchorings + 1)
    again = again._replace(anchorings=0)
    if again.solutions < _SIGMA_SOLUTIONS and _weights_have_changed(run, again.coordinates):
        return again
    if options.snoop is None:
        return solved
    if options.components:  # the outliers must stand out from the errors as they are
        solved = weighting.reweighted(solved, None, True, options.max_iterations)
    found = leave_outliers(run.selection, solved.adjusted, options.snoop, options.apriori)
    return again if found else solved


def _weights_have_changed(run: Run, coordinates: Floats) -> bool:
    sigma = precision.deviations(run.selection.survey, run.selection.rows, coordinates)
    return sigma is not run.sigma and not np.allclose(sigma, run.sigma, _SIGMA_SETTLED, 0)


def _screen_blunders(
    run: Run, given: _NextRound, options: Options, has_failed: bool = False
) -> _NextRound:
    """Leave out what a robust adjustment shows to be gross, unless one fault explains it all.

    Wrong approximate coordinates can make sound observations look gross. So if there is a sign of
    those, the search is repeated without them.
    """
    selection = run.selection
    gross_at_start = run.screen().gross_at(run.start).sum()
    run, consensus, gross = _consensus(run)
    is_doubtful = gross and (has_failed or gross_at_start > gross)
    if is_doubtful and (fresh := _without_approximations(selection, options)) is not None:
        other = _consensus(run.started_from(fresh))
        if other.gross < gross:
            run, consensus, _ = other
    screen = run.screen()
    if not (selection.survey.rules or options.trial):
        refuse_common_cause(selection, screen.gross_at(consensus.x), _coordinates_without_gross)
    screen.leave_against_others(selection, consensus, asked=bool(options.snoop or options.robust))
    return given._replace(coordinates=run.equations.coordinates(consensus.x), screened=True)


class _Screened(NamedTuple):
    """A consensus, the run whose unknowns it has, and the number of gross misclosures that stay."""

    run: Run
    consensus: Consensus
    gross: int


def _consensus(run: Run) -> _Screened:
    consensus = run.screen().consensus(run.start)
    for _ in range(_SCREEN_ANCHORINGS):
        if run.equations.departure(consensus.x) <= _SCREEN_DEPARTURE_UP_TO:
            break
        run = run.started_from(run.equations.coordinates(consensus.x))
        consensus = run.screen().consensus(run.start)
    return _Screened(run, consensus, int(run.screen().gross_at(consensus.x).sum()))


def _without_approximations(selection: Selection, options: Options) -> Floats | None:
    """(n, 3) a start from the fixed and the observed coordinates alone, if that is another one.

    Gama's rules trust the approximate coordinates, and a free network has no others.
    """
    from cofactor.network.start.stages import find_start  # slow to load

    survey, rows = selection.survey, selection.rows
    points = survey.points
    unknown = selection.unknown
    has_datum = points.fixed.any() or (rows.target < 0).any()
    has_others = options.groundwork is not None or not np.isnan(points.coordinates[unknown]).all()
    if survey.rules or not (has_datum and has_others):
        return None
    forgotten = unknown & np.column_stack([unknown[:, :2].all(axis=1)] * 2 + [unknown[:, 2]])
    bare = points._replace(coordinates=np.where(forgotten, np.nan, points.coordinates))
    found = find_start(survey._replace(points=bare), rows, unknown)
    return None if np.isnan(found[unknown]).any() else found


def _coordinates_without_gross(survey: NetworkData) -> Floats | None:
    """The adjusted coordinates of a changed survey, if that is determined and has no blunder."""
    try:
        solved = least_squares(survey, Options(exclude=True, trial=True))
    except CofactorError:
        return None
    selection = solved.run.selection
    blamed = any(item.cause in ("gross", "no start") for item in selection.excluded)
    lost = (selection.dropped & np.isnan(survey.points.coordinates)).any()
    return None if blamed or lost or solved.adjusted.defect else solved.coordinates
