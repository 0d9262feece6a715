"""Warnings of what the model leaves out: the curvature of the Earth, or data that it lacks."""

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.errors import CofactorWarning, CurvatureWarning, warn
from cofactor.network.data.columns import NetworkData
from cofactor.network.earth.earth import USUAL_REFRACTION
from cofactor.network.earth.ellipsoid import GRS80
from cofactor.network.model.observation_types import Space, among
from cofactor.network.screening.selection import Selection

_RADIUS = GRS80.mean_radius
_POINTS_NAMED = 4


def warn_of_lacking_data(selection: Selection) -> None:
    """This comes before the adjustment, since it may be why that fails."""
    if selection.survey.site is not None:
        for doubt in filter(None, (_of_geoid(selection), _of_heights(selection))):
            warn(selection.survey.prefixed(doubt), CofactorWarning)


def warn_of_curvature(selection: Selection, coordinates: Floats, sigma: Floats) -> None:
    """The flat frame gets a zenith angle over the distance s wrong by (1 − k) s / 2R.

    It also has one scale for all heights, so that a distance whose ends lie on average Δh above
    the mean height of the network is wrong by s Δh / R.
    """
    rows = selection.rows
    observed = rows.observed(len(coordinates))
    has_height = observed[:, 0] & (observed[:, 2] | selection.survey.points.fixed[:, 2])
    if selection.survey.frame.geocentric or not has_height.any():
        return
    x, y, z = np.ascontiguousarray(coordinates.T)
    above = np.where(has_height, z - z[has_height].mean(), 0.0)
    count, worst, worst_row = 0, 1.0, -1
    for kind, chosen in rows.by_kind():
        if kind.name not in ("zenith_angle", "distance", "slope_distance"):
            continue
        near, far = rows.station[chosen], rows.target[chosen]
        if kind.angular:
            lengths = np.sqrt((x[far] - x[near]) ** 2 + (y[far] - y[near]) ** 2)
            errors = (1 - USUAL_REFRACTION) * lengths / (2 * _RADIUS)
        else:
            lengths = rows.value[chosen]
            if np.isnan(lengths).any():  # it is only planned
                lengths = np.hypot(x[far] - x[near], y[far] - y[near])
            errors = lengths * np.abs(above[near] + above[far]) / (2 * _RADIUS)
        ratios = errors / sigma[chosen]
        count += int(np.count_nonzero(ratios > 1))
        if ratios.max() > worst:
            worst, worst_row = ratios.max(), chosen[np.argmax(ratios)]
    if count:
        name = selection.observation(worst_row)
        message = (
            f"the flat frame neglects the curvature of the Earth, which exceeds σ in {count} of "
            f"{len(rows)} observations, and is {worst:.1f} σ in {name}. "
            "Unless they are reduced already, use --curvature (in Python: earth=Earth())"
        )
        warn(selection.survey.prefixed(message), CurvatureWarning)


def _of_geoid(selection: Selection) -> str | None:
    survey, rows = selection.survey, selection.rows
    site = survey.site
    assert site is not None
    if site.earth._geoid is not None:
        return None
    has_values = ~np.isnan(site.geoid_values[:, 0])
    if not has_values.any():
        spaces = {kind.space for kind, _ in rows.by_kind()}
        if site.crs.has_heights:
            reason = f"{site.crs.name} has a vertical datum"
        elif {Space.LEVEL, Space.GEOCENTRIC} <= spaces:
            reason = "there are both GNSS and levelled heights"
        else:
            return None
        return f"{reason}, but no geoid is given, so it is taken to be the ellipsoid"
    lacking = rows.observed(len(has_values))[:, 2] & ~has_values
    if not lacking.any():
        return None
    return f"the geoid is not given at {_names(survey, lacking)}, and is taken as 0 there"


def _of_heights(selection: Selection) -> str | None:
    """A horizontal distance shrinks with the height, which its target may lack."""
    survey, rows = selection.survey, selection.rows
    assert survey.site is not None
    lacking = np.isnan(survey.points.coordinates[:, 2]) & ~selection.unknown[:, 2]
    if not lacking.any():
        return None
    lacking &= np.isin(np.arange(len(lacking)), rows.target[among("distance")[rows.kind]])
    if not lacking.any():
        return None
    return (
        f"distances to {_names(survey, lacking)} are reduced from an assumed height of "
        f"{survey.site.usual_height:.0f} m, and each 6.4 m of error in that is 1 ppm; give heights"
    )


def _names(survey: NetworkData, chosen: Flags) -> str:
    return listing((repr(survey.points.names[k]) for k in np.flatnonzero(chosen)), _POINTS_NAMED)
