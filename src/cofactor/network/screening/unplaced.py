"""Points for which no starting coordinates were found, and why."""

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.errors import InputError, NotDeterminedError
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.flattening import flattened
from cofactor.network.screening import rigidity, topology
from cofactor.network.screening.selection import Selection

_LEAST_REACH = 100.0  # metres; a usual sight, for networks whose known points give no extent


def leave_unplaced(selection: Selection, coordinates: Floats, planned: bool) -> None:
    """Leave out the points that are NaN in `coordinates`: as undetermined, or with no start."""
    rng = np.random.default_rng(0)
    why = " for a plan" if planned else ": its observations give none, or more than one"
    while (unplaced := selection.unknown & np.isnan(coordinates)).any():
        loose = _loose_anywhere(selection, coordinates, unplaced, rng)
        if not topology.leave_undetermined(selection, loose):
            selection.leave_points(
                unplaced, "no start", lambda _: f"needs approximate coordinates{why}"
            )
        topology.settle(selection)


def _loose_anywhere(
    selection: Selection, coordinates: Floats, unplaced: Flags, rng: np.random.Generator
) -> Flags:
    """(n, 3) those of the `unplaced` coordinates that no start would help.

    At random places the Jacobian has its greatest rank, so what can move there can move anywhere.
    """
    survey, rows = selection.survey, selection.rows
    if survey.site is not None:
        survey, rows, coordinates = flattened(survey, rows, coordinates)
    known = np.ma.masked_invalid(coordinates)
    reach = max(_LEAST_REACH, float(known.std(axis=0).filled(0).max()))
    guesses = known.mean(axis=0).filled(0) + rng.normal(0, reach, coordinates.shape)
    filled = np.where(unplaced, guesses, coordinates)
    equations = NetworkEquations(survey, rows, filled, selection.unknown)
    x = equations.parameters.start()
    try:
        null_space = rigidity.geometric_null_space(equations, x)
    except (NotDeterminedError, InputError):
        return np.zeros_like(unplaced)
    parts = rigidity.parts(equations, x)
    return unplaced & rigidity.loose(equations, parts, null_space, ~unplaced)
