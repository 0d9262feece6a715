"""The statistical tests of an adjustment, as functions of its record.

`Result` documents them for callers, and `quality/` has their distributions. Here g = Q⁻¹ v are the
weighted residuals, and Q_g is their cofactor matrix.
"""

import math

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix, listing
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.quality.outliers import (
    OutlierTest,
    Snooping,
    Statistic,
    normalised,
    outlier_test,
    snoop,
)
from cofactor.quality.significance import (
    Verdict,
    chi_square_test,
    f_test,
    quadratic_form,
    require_redundancy,
)

# A function that constraints fix has no variance to measure its rounding by. This share of what it
# would have without them stands in; it is small, so that it never exceeds a true variance by much.
_LEAST_VARIANCE_SHARE = 1e-3
_ROUNDING = 1e-11  # relative, of a cofactor or of H x, with room for a moderate condition number
_NEGLECTED_DEVIATION = 1e-5  # above √_ROUNDING: what a variance that was taken for zero allows


def observation_tests(adjusted: Adjusted, alpha: float, statistic: Statistic) -> OutlierTest:
    """Baarda's (1968) wᵢ = gᵢ / √(Q_g)ᵢᵢ for each observation, or its τ or t."""
    observations = adjusted.observations
    w = normalised(observations.weighted_residuals, observations.weighted_variances, np.zeros(1))
    w = w.reshape(observations.shape)
    return outlier_test(w, adjusted.omega, adjusted.dof, statistic, alpha)


def group_test(adjusted: Adjusted, group: Indices, alpha: float, apriori: bool) -> Verdict:
    """gᵀ Q_g⁺ g over a group of observations, which is by how much Ω would fall without them."""
    observations = adjusted.observations
    form, rank, _ = quadratic_form(
        observations.weighted_residuals[group],
        observations.weighted_cofactor.block(group),
        observations.weight_scale[group],
        observations.rounding,
    )
    if not rank:
        raise NotDeterminedError("no other observation controls this group", observations=group)
    if apriori:
        return chi_square_test(form, rank, alpha)
    require_redundancy(adjusted.dof, rank + 1, "the F-test of this group")
    return f_test(form, rank, adjusted.omega - form, adjusted.dof - rank, alpha)


def hypothesis_test(
    adjusted: Adjusted, H: Matrix, values: Floats, alpha: float, apriori: bool
) -> Verdict:
    """wᵀ (H Q_x Hᵀ)⁺ w for the misclosures w = H x − `values` (Koch 1999).

    If w has a part outside the range of H Q_x Hᵀ, the hypothesis cannot hold at all.
    """
    open_rows = np.flatnonzero(~adjusted.null_space.estimable(H))
    if len(open_rows):
        rows = listing(f"H[{i}]" for i in open_rows)
        raise NotDeterminedError(f"the datum, not the observations, decides {rows}")

    cofactor = adjusted.cofactor._sandwiched(H)
    unconstrained = (H * H) @ adjusted.null_space.scale**2
    variances = np.maximum(cofactor.diagonal(), _LEAST_VARIANCE_SHARE * unconstrained)
    form, rank, outside = quadratic_form(H @ adjusted.x - values, cofactor, variances, _ROUNDING)

    room = _ROUNDING * (abs(H) @ np.abs(adjusted.x) + np.abs(values))
    room += _NEGLECTED_DEVIATION * np.sqrt(variances * (1 + form))
    if (np.abs(outside) > room).any():
        form = np.inf
        rank = max(rank, 1)
    if not rank:
        raise NotDeterminedError("the constraints imply the hypothesis; nothing is left to test")
    if apriori:
        return chi_square_test(form, rank, alpha)
    require_redundancy(adjusted.dof, 1, "the F-test")
    return f_test(form, rank, adjusted.omega, adjusted.dof, alpha)


def data_snooping(adjusted: Adjusted, alpha: float, statistic: Statistic) -> Snooping:
    """Baarda's (1968) iterated rejection of the worst observation, without adjusting again."""
    observations = adjusted.observations
    outliers, statistics, biases, omega = snoop(
        observations.weighted_residuals,
        observations.weighted_variances,
        observations.rounding * observations.weight_scale,
        observations.weighted_cofactor.__matmul__,
        adjusted.omega,
        adjusted.dof,
        observations.conditions,
        statistic,
        alpha,
    )
    x = adjusted.x - bias_effect(adjusted, outliers, biases)
    return Snooping(outliers, statistics, biases, x, omega, adjusted.dof - len(outliers))


def bias_effect(adjusted: Adjusted, indices: Indices, biases: Floats) -> Floats:
    """How x changes when `biases` are added to the observations at these flat indices."""
    each = np.zeros(math.prod(adjusted.observations.shape))
    np.add.at(each, indices, biases)
    return adjusted.bias_effect(each)
