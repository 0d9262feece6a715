"""The covariance of a network's observations, part of which depends on its geometry."""

import functools
from collections.abc import Callable

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.linalg.matrices import diagonal_matrix
from cofactor.network.data.columns import Cartesian, NetworkData, ObservationTable
from cofactor.network.model.observation_types import LENGTHS, ObservationType, Space, among
from cofactor.stochastic import Covariance, Diagonal, Sparse

_MEASURED_LENGTH = among(*LENGTHS)
_PPM = 1e-6


def deviations(survey: NetworkData, rows: ObservationTable, coordinates: Floats) -> Floats:
    """The standard deviation of each observation l, at these (n, 3) coordinates.

        σ² = (sigma + ppm · 10⁻⁶ · length)² + Σ c² |∂l/∂P|²

    The sum runs over the observation's points P, where c is the standard deviation of centring in
    each horizontal coordinate. In geocentric axes, or an instrument's, it is in all three.
    If nothing depends on the geometry, the answer is the very array `rows.sigma`.
    """
    sigma = rows.sigma
    has_ppm, has_centring = rows.ppm.any(), rows.centring.any()
    if not (has_ppm or has_centring):
        return sigma
    space = functools.cache(functools.partial(survey.cartesian, coordinates))
    if has_ppm:
        sigma = sigma + _PPM * rows.ppm * _lengths(rows, space)
    if not has_centring:
        return sigma
    variances = sigma**2
    for kind, chosen in rows.by_kind():
        if kind.ends == 1:
            continue
        is_level = not (survey.frame.geocentric or kind.posed or kind.space is Space.GEOCENTRIC)
        axes = 2 if is_level else 3
        at_targets = [
            _gradient(kind, rows, chosen, space(), end)[:axes] for end in range(1, kind.ends)
        ]
        # An angle is the sight to its target less that to its backsight. The station moves both.
        at_station = at_targets[0] - sum(at_targets[1:])
        station_centring, target_centring = rows.centring[chosen].T
        variances[chosen] += station_centring**2 * np.square(at_station).sum(axis=0)
        for gradient in at_targets:
            variances[chosen] += target_centring**2 * np.square(gradient).sum(axis=0)
    return np.sqrt(variances)


def _lengths(rows: ObservationTable, space: Callable[[], Cartesian]) -> Floats:
    """The lengths that the ppm scale: a measured distance itself, and else that of the sight."""
    measured = _MEASURED_LENGTH[rows.kind] & ~np.isnan(rows.value)
    lengths = rows.value
    if rows.ppm[~measured].any():
        lengths = np.where(measured, lengths, rows.lengths(*space()))
    return np.nan_to_num(lengths)


def _gradient(
    kind: ObservationType, rows: ObservationTable, chosen: Indices, space: Cartesian, end: int
) -> Floats:
    """(3, n) the gradient of the measure by the sight vector. `end` is as for `rows.sights`."""
    value_and_gradient = kind.measure(*rows.sights(space.points, chosen, end, space.horizons))
    return np.array(np.broadcast_arrays(*value_and_gradient)[1:])


def covariance(survey: NetworkData, rows: ObservationTable, sigma: Floats) -> Covariance:
    """The covariance of these rows, with `sigma` on its diagonal.

    Observations that are left out are struck from their clusters before those are inverted.
    """
    off_diagonal = survey.correlations
    if off_diagonal is None:
        return Diagonal(sigma**2)
    if len(rows) < len(survey.rows):
        off_diagonal = off_diagonal[rows.index][:, rows.index]
    return Sparse(off_diagonal + diagonal_matrix(sigma**2))
