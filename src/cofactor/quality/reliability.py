"""How large a blunder can stay hidden, and what it would do (Baarda 1968)."""

from dataclasses import dataclass

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.quality.significance import require_probability


@dataclass(frozen=True, eq=False)
class Reliability:
    """Internal and external reliability, shaped like the observations.

    Attributes
    ----------
    detectable_bias : the least blunder that the w-test at level `alpha` finds with probability
        `power`; infinite for an observation that no other controls
    bias_to_noise : the most that this blunder moves any function of the unknowns, in a-priori
        standard deviations of that function
    noncentrality : the shift of the w statistic that this blunder causes, Baarda's δ₀
    """

    detectable_bias: Floats
    bias_to_noise: Floats
    noncentrality: float
    alpha: float
    power: float


def reliability(variances: Floats, weights: Floats, alpha: float, power: float) -> Reliability:
    """The minimal detectable bias ∇ of each observation, and its bias-to-noise ratio.

    With m as the `variances` of the weighted residuals, 0 where an observation is not controlled,
    and p as the diagonal `weights`, these are ∇ = δ₀ / √m and ∇ √(p − m). δ₀² is the noncentrality
    at which χ²(1) exceeds its critical value for `alpha` with the probability `power`.
    """
    require_probability(alpha, "alpha")
    require_probability(power, "power")
    if power <= alpha:
        raise InputError(f"power ({power}) must be greater than alpha ({alpha})")
    critical = scipy.special.chdtri(1, alpha)
    delta = float(np.sqrt(scipy.special.chndtrinc(critical, 1, 1 - power)))
    with np.errstate(divide="ignore", invalid="ignore"):
        bias = delta / np.sqrt(variances)
        ratio = np.where(weights > 0, bias * np.sqrt(np.maximum(weights - variances, 0)), 0.0)
    return Reliability(bias, ratio, delta, alpha, power)
