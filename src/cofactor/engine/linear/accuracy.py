"""Whether a solution of the linear step can be trusted, from its own residuals."""

import numpy as np

from cofactor.arrays import EPS, Floats, reciprocals
from cofactor.engine.linear.solution import Solution
from cofactor.errors import AccuracyWarning, warn
from cofactor.linalg.matrices import row_lengths
from cofactor.linalg.sparse.product import absolute_product

# A report prints four digits of a statistic, and those must be right.
LEAST_DIGITS = 4.5
# Up to this condition, the backward stability of the factor vouches for a plain solution.
_UNCHECKED_UP_TO = 1e6
_MISS_UP_TO = 1e-3  # standard deviations, to which two answers count as equal
_ROUNDINGS = 100  # that a residual collects, with a wide margin, since a false alarm helps nobody
# The error of A that counts for a rank defect, over its least singular value. At a tenth of the way
# to that decision, the statistics have about two digits.
_NEARLY_NULL_FROM = 0.1
# Standard deviations that differ by less than this factor cannot hide a row in the rounding.
_EXTREME_FROM = 1e6
# What a null vector may leave of the unweighted rows. It was found with the weights, which magnify
# its rounding; one that is no null vector leaves about 1.
_NULL_UP_TO = 1e-4


def digits(solution: Solution) -> float:
    """An estimate of the correct digits of its statistics."""
    return float(-np.log10(EPS * solution.condition))


def warn_of_doubts(solution: Solution) -> None:
    """Warn if rounding has spoilt the statistics or the estimate, or has made a rank defect."""
    advice = "centre the coordinates, or avoid extreme weights"
    if digits(solution) < LEAST_DIGITS:
        count = max(digits(solution), 0)
        finding = f"is ill-conditioned, and its statistics may have only {count:.0f} correct digits"
    elif solution.precision * solution.amplification > _NEARLY_NULL_FROM:
        finding = "is so nearly singular that its numerical derivatives can hardly tell its rank"
        advice = "centre the coordinates, or give jac"
    elif _weights_make_the_defect(solution):
        finding = "has a rank defect only because its weights differ so much"
    elif (miss := _miss(solution)) > _MISS_UP_TO:
        finding = f"is ill-conditioned, and the estimate may be off by {miss:.2g} σ"
    else:
        return
    warn(f"the model {finding}; {advice}", AccuracyWarning)


def _weights_make_the_defect(solution: Solution) -> bool:
    """Whether rows that would remove a rank defect are lost beside others of far more weight."""
    if not solution.defect:
        return False
    variances = solution.cov._diagonal()
    variances = variances[variances > 0]
    if not len(variances) or variances.max() <= _EXTREME_FROM**2 * variances.min():
        return False
    unweighted_scale = reciprocals(row_lengths(solution.A.T), 1.0)
    return solution.null_image(unweighted_scale) > _NULL_UP_TO


def _miss(solution: Solution) -> float:
    """By how many standard deviations a solution misses the conditions of the minimum,

        Aᵀ k = 0,        Q k = v.

    The first is measured by the step that would mend it. What rounding of l explains is no miss.
    """
    has_auxiliary = solution.exact is not None or solution.auxiliary > 0
    if solution.condition <= _UNCHECKED_UP_TO and not has_auxiliary:
        return 0.0
    v = solution.residuals
    if not v.any():
        return 0.0
    variances = solution.cov._diagonal()
    inexact = variances > 0

    def in_sigmas(values: Floats) -> float:
        return float(np.max(np.abs(values[inexact]) / np.sqrt(variances[inexact]), initial=0.0))

    miss = max(
        in_sigmas(solution.A @ solution.estimate(v)),
        in_sigmas(solution.cov @ solution.multipliers - v),
    )
    rounding = _ROUNDINGS * EPS * in_sigmas(absolute_product(solution.A, solution.x) + np.abs(v))
    sigma0 = np.sqrt(solution.omega / max(solution.dof, 1))
    return max(miss - rounding, 0.0) / max(sigma0, 1.0)
