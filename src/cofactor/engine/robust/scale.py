"""The robust scale: the factor on the given standard deviations that the sound residuals show.

With ample redundancy it is their median. With little, that is too small and too uncertain: each
weight that is lowered by mistake lets the others fit better, which lowers the scale again, and the
standard deviations with it. The median then only finds the suspects. The scale is σ₀ of least
squares without those that a test confirms.
"""

from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.record import Adjusted
from cofactor.engine.robust.rounds import Rounds, least_weights

# The level at which a suspect stays out of σ₀. It is a tenth of that for outliers, since the
# suspects were picked as the worst of all, and one that is sound costs a small σ₀ dearly.
_LEVEL = 1e-4
# A scale that is expected counts as known while σ₀ is no more than this many times as large. The
# test then keeps its power with a few degrees of freedom.
_CONFIRMED_UP_TO = 2.0


class Suspects(NamedTuple):
    """The groups that are `marked`, with the residuals over the scale and the redundancy of all."""

    marked: Flags
    u: Floats
    redundancy: Floats


class Inliers(NamedTuple):
    """Least squares without the outliers, its standardised residuals, and its σ₀."""

    adjusted: Adjusted
    residuals: Floats
    kept: Flags
    sigma0: float


def median_scale(residuals: Floats, rows: int) -> float:
    """The median standardised residual, over that of √(χ² / rows) for `rows` degrees of freedom."""
    return float(np.median(residuals) / np.sqrt(scipy.special.chdtri(rows, 0.5) / rows))


def without_outliers(
    rounds: Rounds, last: Adjusted, suspects: Suspects, rows: int, expected_scale: float
) -> Inliers:
    """Leave out the suspects, and take back each that a test against the rest does not reject."""
    out = suspects.marked
    factors = 1 / least_weights(suspects.u)
    while True:
        last, residuals = rounds.next(np.where(out, factors, 1.0), last)
        dof = rounds.dof - rows * int(out.sum())
        omega = last.omega - rows * float((residuals[out] ** 2 / factors[out]).sum())
        sigma0 = np.sqrt(max(omega, 0.0) / max(dof, 1))
        limit = _critical_square(rows, dof, sigma0, expected_scale)
        cleared = out & (residuals**2 * suspects.redundancy <= limit)
        if not cleared.any():
            return Inliers(last, residuals, ~out, sigma0)
        out = out & ~cleared


def _critical_square(rows: int, dof: int, sigma0: float, expected_scale: float) -> float:
    """That of a studentised residual: from χ² if the scale is known, and otherwise from F."""
    if dof <= 0:
        return np.inf
    if sigma0 <= _CONFIRMED_UP_TO * expected_scale:
        return scipy.special.chdtri(rows, _LEVEL) / rows * max(sigma0, expected_scale) ** 2
    return scipy.special.fdtri(rows, dof, 1 - _LEVEL) * sigma0**2
