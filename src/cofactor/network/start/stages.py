"""Starting coordinates in any frame: the search of the plane, and what else places points."""

import dataclasses

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.data.locating import observed_places, site_of
from cofactor.network.model.flattening import flattened, geocentric_vectors, reduced_values
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES
from cofactor.network.screening.rigidity import links
from cofactor.network.start.scans import Scans
from cofactor.network.start.search import starting_coordinates, with_observed_coordinates

# The reductions to the map need the points' places. Without them a height is wrong by s² / 2R at
# the distance s from the centre, so a search is repeated with the places of the one before.
_ONE_SEARCH_UP_TO = 3e3  # metres from the centre; that makes 0.7 m
_SEARCHES = 3  # each leaves about a twentieth of the error, in a network of 1,000 km


def find_start(survey: NetworkData, rows: ObservationTable, needed: Flags) -> Floats:
    """The points' coordinates with the `needed` ones (n, 3) filled in, or NaN where that fails."""
    given = survey.points.coordinates
    if survey.site is None:
        return _in_flat_frame(survey, rows, given, needed)

    site = survey.site
    given = _filled_from(survey, given, observed_places(survey))
    given = _filled_from(survey, given, _along_vectors(survey, rows, given))
    if not (needed & np.isnan(given)).any():
        return given
    flat = flattened(survey, rows, given)
    estimate = given
    for _ in range(_SEARCHES):
        reduced = dataclasses.replace(flat.rows, value=reduced_values(survey, rows, estimate))
        found = _in_flat_frame(flat.survey, reduced, flat.coordinates, needed)
        estimate = np.where(np.isnan(given), site.geodetic(found, site.plane), given)
        centre = site.coordinates(site.plane.centre[None], site.plane)
        if not (np.abs(found - centre)[:, :2] > _ONE_SEARCH_UP_TO).any():
            break
    return estimate


def _in_flat_frame(
    survey: NetworkData, rows: ObservationTable, given: Floats, needed: Flags
) -> Floats:
    if survey.poses is None:
        return starting_coordinates(rows, survey.frame, given, needed)
    scans = Scans(survey, rows)
    coordinates = with_observed_coordinates(rows, given)
    lacking = -1
    while (still_lacking := int(np.count_nonzero(needed & np.isnan(coordinates)))) > 0:
        if still_lacking == lacking and not scans.found_a_frame(coordinates):
            break
        lacking = still_lacking
        scans.place(coordinates)
        coordinates = starting_coordinates(rows, survey.frame, coordinates, needed)
    return coordinates


def _filled_from(survey: NetworkData, given: Floats, ellipsoidal: Floats) -> Floats:
    """`given`, and where that is NaN, geodetic coordinates with ellipsoidal heights."""
    if np.isnan(ellipsoidal).all():
        return given
    filled = np.where(np.isnan(given), ellipsoidal, given)
    filled[:, 2] -= np.isnan(given[:, 2]) * np.nan_to_num(site_of(survey).geoid(filled)[:, 0])
    return filled


def _along_vectors(survey: NetworkData, rows: ObservationTable, given: Floats) -> Floats:
    """(n, 3) the geodetic places that chains of GNSS vectors lead to from the given points.

    They are added in geocentric coordinates, which is exact at any distance.
    """
    site = site_of(survey)
    vectors = rows[geocentric_vectors(rows).ravel()]
    if not len(vectors):
        return np.full(given.shape, np.nan)
    vectors = dataclasses.replace(
        vectors, kind=vectors.kind - (CODES["dX"] - CODES["dx"]), rise=np.zeros(len(vectors))
    )
    ellipsoidal = given + np.outer(np.nan_to_num(site.geoid(given)[:, 0]), [0, 0, 1])
    known = site.ellipsoid.geocentric(ellipsoidal)
    known[np.isnan(known).any(axis=1)] = np.nan

    graph = links(vectors, len(known))
    _, part = scipy.sparse.csgraph.connected_components(graph, directed=False)
    is_reached = np.isin(part, part[~np.isnan(known[:, 0])])
    vectors = vectors[is_reached[vectors.station]]
    needed = vectors.observed(len(known))
    return site.ellipsoid.geodetic(
        starting_coordinates(vectors, Frame("geocentric", True), known, needed)
    )
