"""The M-estimate of a shape at a fixed scale: its weights, its cost, and its precision.

The descent minimises Σ ρ(t / s) over the standardised residuals t. Each of its passes sums the
normal equations with the weights of the pose at hand, so it is IRLS within the one loop.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats
from cofactor.compiled.intrinsics import add_product
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.engine.robust.irls import LEAST_WEIGHT
from cofactor.engine.robust.weights import (
    METHODS,
    OUTLIER_LEVEL,
    SLOPE_STEP,
    Robust,
    WeightFunction,
    hubers_omega,
    loss,
    net_slopes,
    weight,
)
from cofactor.linalg.dense.packed import OMEGA

# The factor on the variances that stands in for the weight 0. Even a point at a million times the
# size of the cloud then has no pull.
LEFT_OUT = 1e40
# A step of so many standard deviations ends the descent. Steps shrink tenfold or more, and this is
# still taken, so it leaves the 0.001 σ to which two answers count as equal.
TOLERANCE = 1e-2
_FLANK_END = 2.0  # times the residual from which there is no weight
_DENSER_INSIDE = 1.4  # Clutter that clings to a surface, as twigs do, thins out away from it.
# Both are from simulated arcs and caps in clutter, whose 95 % intervals then hold in over 90 %.
_CHOICE_COST = 6.0  # The variance grows by so many times the unknowns' share of the observations.
_CLUTTERED_FROM = 0.04  # points in the flanks, for each with a weight
_FAR = 1e6  # over the tuning constant, where a loss that levels off has done so

# The places in the totals of `reweigh`, which add up over chunks.
COUNT, WEIGHTS, SLOPES, PSI_SQUARES, EXCESS = range(5)


class Loss(NamedTuple):
    """An M-estimator, as kernels take it.

    Attributes
    ----------
    function, tuning : a `WeightFunction` and its constant
    rows : the conditions on a point
    outlier_from, rejected_from : the residuals over the scale from which a point is an outlier, and
        from which it has no weight
    scale : s, or NaN if it is still to be estimated
    allowed : marks the points that may have a weight
    """

    function: int
    tuning: float
    rows: int
    outlier_from: float
    rejected_from: float
    scale: float
    allowed: Flags


def loss_of(robust: Robust, rows: int) -> Loss:
    """That which the caller has asked for, for no points as yet."""
    function, usual_tuning = METHODS[robust.method]
    tuning = float(robust.tuning or usual_tuning)
    ladder = np.arange(1, 100) / 8
    rejected = ladder[weight(function, ladder) <= LEAST_WEIGHT]
    rejected_from = tuning * rejected[0] if len(rejected) else np.inf
    outlier_from = min(np.sqrt(scipy.special.chdtri(rows, OUTLIER_LEVEL) / rows), rejected_from)
    scale = float(robust.scale or np.nan)
    return Loss(int(function), tuning, rows, outlier_from, rejected_from, scale, np.empty(0, bool))


@routine
def loss_for(given: Loss, scale: float, allowed: Flags) -> Loss:
    """The same for some points, with their estimated `scale` unless one was given."""
    function, tuning, rows, outlier_from, rejected_from, own_scale, _ = given
    scale = own_scale if own_scale > 0.0 else scale
    return Loss(function, tuning, rows, outlier_from, rejected_from, scale, allowed)


@kernel
def reweigh(estimator: Loss, t: Floats, factors: Floats) -> Floats:
    """Write the factors 1 / w on the variances of points with the standardised residuals t.

    With u = t / s and ψ = u w, return the totals of: 1 and w and ψ′ and ψ² over the points with
    some weight, and 2 ρ − w u². An exact point, whose t is NaN, has the full weight.
    """
    if estimator.function == WeightFunction.TUKEY.value:  # A constant lets the loop be vectorised.
        return _reweigh(WeightFunction.TUKEY.value, estimator, t, factors)
    return _reweigh(estimator.function, estimator, t, factors)


@inline
def _reweigh(function: int, estimator: Loss, t: Floats, factors: Floats) -> Floats:
    """Write the factors 1 / w(r), for r = |t| / (tuning · scale), and return the five totals."""
    _, tuning, rows, _, _, scale, allowed = estimator
    unit = 1 / (tuning * scale)
    count = weights = slopes = psi_squares = excess = 0.0
    for i in range(len(t)):
        r = abs(t[i]) * unit if t[i] == t[i] else 0.0
        w = weight(function, r)
        kept = 1.0 if (w > LEAST_WEIGHT) & allowed[i] else 0.0
        slope = w + (weight(function, r * (1 + SLOPE_STEP)) - w) * (1 / (SLOPE_STEP * rows))
        factors[i] = 1 / w if kept else LEFT_OUT
        count = add_product(count, kept, 1.0)
        weights = add_product(weights, kept, w)
        slopes = add_product(slopes, kept, slope)
        psi_squares = add_product(psi_squares, kept, (w * r) ** 2)
        excess = add_product(excess, 1.0 * allowed[i], 2 * loss(function, r) - kept * w * r * r)
    totals = np.empty(5)
    totals[COUNT], totals[WEIGHTS], totals[SLOPES] = count, weights, slopes
    totals[PSI_SQUARES], totals[EXCESS] = tuning**2 * psi_squares, tuning**2 * excess
    return totals


@routine
def gain_of(totals: Floats) -> float:
    """Σ w / Σ ψ′: how much further a pull moves the estimate than fixed weights would let it."""
    return totals[WEIGHTS] / net_slopes(totals[SLOPES], totals[WEIGHTS])


@kernel
def make_robust(estimator: Loss, totals: Floats, sums: Floats, unknowns: int) -> None:
    """Turn the weighted normal equations into those of the robust cost 2 s² Σ ρ.

    Its curvature is that of ψ′, not of w. Scaling N by their ratio spares most rounds of IRLS.
    """
    sums[OMEGA] += estimator.rows * estimator.scale**2 * totals[EXCESS]
    ratio = 1 / gain_of(totals)
    at = 0
    for i in range(unknowns):
        for _ in range(i, unknowns):
            sums[at] *= ratio
            at += 1
        at += 1


@routine
def robust_omega(estimator: Loss, totals: Floats) -> float:
    """The Ω that gives Huber's variance factor."""
    count, weights, slopes, psi_squares, _ = totals
    return estimator.scale**2 * hubers_omega(estimator.rows * psi_squares, count, weights, slopes)


@kernel
def flank_factors(estimator: Loss, totals: Floats, t: Floats) -> Floats:
    """Factors on the variances, with which N⁻¹ b is the shift that clutter may have caused.

    Clutter with the density λ in u, on one side, pulls by λ ∫ ψ du. That is not seen in the scatter
    of the residuals. But it goes on beyond the last weight, and each point there stands for a share
    of the pull. Where both sides have as much, it cancels.
    """
    start = estimator.rejected_from
    pull = (
        estimator.tuning**2
        * loss(estimator.function, _FAR)
        / ((_FLANK_END**estimator.rows - 1) * start)
    )
    pull *= _DENSER_INSIDE * gain_of(totals)
    factors = np.empty(len(t))
    for i in range(len(t)):
        u = abs(t[i]) / estimator.scale
        factors[i] = (
            u / pull if estimator.allowed[i] and start < u <= _FLANK_END * start else LEFT_OUT
        )
    return factors


@routine
def widening(in_flanks: int, totals: Floats, dof: int, rows: int) -> float:
    """The factor 1 + c u / m on the cofactors, for u unknowns and m observations in clutter.

    The shape chooses its own inliers. Among few, it bends to take in the clutter that has a long
    lever, which then looks like support. Huber's variance holds only in the limit of many points.
    """
    clutter = min(in_flanks / (_CLUTTERED_FROM * totals[COUNT]), 1.0)
    return 1 + _CHOICE_COST * clutter * max(1 - dof / (rows * totals[COUNT]), 0.0)


@kernel
def count_in_flanks(factors: Floats) -> int:
    """The points that `flank_factors` has not left out."""
    count = 0
    for i in range(len(factors)):
        count += factors[i] < LEFT_OUT
    return count


@kernel
def are_inliers(estimator: Loss, t: Floats) -> Flags:
    """Mark the points that have a weight, and whose residuals are not significant."""
    inliers = np.empty(len(t), np.bool_)
    for i in range(len(t)):
        inliers[i] = estimator.allowed[i] & (
            not abs(t[i]) >= estimator.outlier_from * estimator.scale
        )
    return inliers
