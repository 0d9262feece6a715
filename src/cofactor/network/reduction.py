"""A network on the curved Earth, reduced rigorously to a map, for what works in the flat frame."""

import dataclasses

import numpy as np

from cofactor.network.data.columns import NetworkData
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.flattening import flattened


def on_map(survey: NetworkData) -> NetworkData:
    """The flat network in which each observation has the misclosure that it has on the Earth.

    Both are taken at starting coordinates, whose errors enter only to second order. The misclosures
    of geocentric vectors stay geocentric, like their covariances. An observation of a point that
    cannot be placed has no value, unless it is a levelled one, which needs no reduction.
    """
    if survey.site is None:
        return survey
    from cofactor.network.start.stages import find_start  # slow to load

    rows = survey.rows
    observed = rows.observed(len(survey.points.names))
    coordinates = find_start(survey, rows[~np.isnan(rows.value)], observed)
    flat = flattened(survey, rows, survey.site.filled(coordinates))
    unknown = observed & ~survey.points.fixed
    on_earth, in_plane = (
        equations(equations.parameters.start()).l
        for equations in (
            NetworkEquations(survey, rows, coordinates, unknown),
            NetworkEquations(*flat, unknown),
        )
    )
    reductions = on_earth - in_plane
    is_unplaced = rows.touching(np.isnan(coordinates)) & (reductions != 0)
    values = np.where(is_unplaced, np.nan, rows.value + reductions)
    return flat.survey._replace(rows=dataclasses.replace(flat.rows, value=values))
