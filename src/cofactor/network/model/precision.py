"""The covariance of a network's observations, part of which depends on its geometry."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.matrices import diagonal_matrix
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.observation_types import among
from cofactor.stochastic import Covariance, Diagonal, Sparse

_MEASURED_LENGTH = among("distance", "slope_distance")


def deviations(survey: NetworkData, rows: ObservationTable, coordinates: Floats) -> Floats:
    """σ² = (sigma + ppm · length)², plus what the errors of centring do to the observation."""
    sigma = rows.sigma
    if rows.ppm.any():
        measured = _MEASURED_LENGTH[rows.kind] & ~np.isnan(rows.value)
        lengths = rows.value
        if rows.ppm[~measured].any():
            lengths = np.where(measured, lengths, rows.lengths(coordinates))
        sigma = sigma + 1e-6 * rows.ppm * np.nan_to_num(lengths)
    if not rows.centring.any():
        return sigma
    variances, across = sigma**2, 3 if survey.frame.geocentric else 2
    for kind, chosen in rows.by_kind():
        if kind.ends > 1:
            gradients = [
                np.array(np.broadcast_arrays(*kind.measure(*rows.sights(coordinates, chosen, end))))
                for end in range(1, kind.ends)
            ]
            at_station = gradients[0] - sum(gradients[1:])
            for end, gradient in [(0, at_station), *((1, g) for g in gradients)]:
                rates = np.square(gradient[1 : 1 + across]).sum(axis=0)
                variances[chosen] += rows.centring[chosen, end] ** 2 * rates
    return np.sqrt(variances)


def covariance(survey: NetworkData, rows: ObservationTable, sigma: Floats) -> Covariance:
    """Observations that are left out are struck from their clusters before those are inverted."""
    others = survey.correlations
    if others is None:
        return Diagonal(sigma**2)
    if len(rows) < len(survey.rows):
        others = others[rows.index][:, rows.index]
    return Sparse(others + diagonal_matrix(sigma**2))
