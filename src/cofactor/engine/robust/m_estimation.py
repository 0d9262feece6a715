"""M-estimation for any estimator: the schedule of IRLS, the robust scale, and the statistics."""

from collections.abc import Callable

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.record import Adjusted, RobustWeights
from cofactor.engine.robust.groups import WeightGroups
from cofactor.engine.robust.irls import LEAST_WEIGHT, Schedule, irls
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.errors import NotConvergedError, NotDeterminedError

_ROUNDS = 400  # IRLS converges linearly; by then the tolerance has grown past any slow creep
_PATIENCE = 40  # rounds. Scale and weights may cycle, so after these the scale is held,
_RELAXATION = 1.05  # and the tolerance grows by this factor in each round.

# The weighted norm of a round's change of the residuals, which bounds that of x in σ.
_TOLERANCE_PER_DOF = 1e-7  # more data make σ smaller, and each round more costly
_TIGHTEST_TOLERANCE = 1e-6
_LOOSEST_TOLERANCE = 1e-2
_START_TOLERANCE = 0.1  # of Huber's estimate, where it is only the start of another

_LEAST_PULL = 1e-6  # weight times residual: a rejected group shifts x by no more σ than this
_LARGEST_RESIDUAL = 1e30  # keeps the stand-in variances finite
_SMALLEST_SCALE = 1e-90  # for exact data, where the scale would be 0
_OUTLIER_LEVEL = 0.001  # of the test that calls a group an outlier, as for `outlier_test`
_SLOPE_STEP = 1e-6  # relative, for the derivative of the weights; two digits of it would do

# With little redundancy many groups can be fitted exactly, and the median falls to zero.
_EXACT_SHARE_HARMLESS = 0.25  # up to this share of them, the median is still that of the rest
_EXACT_SHARE_AT_MOST = 0.9  # keeps the quantile away from the outliers


def reweighted(
    adjust: Callable[[Floats | None, Adjusted | None], Adjusted],
    robust: RobustLike,
    make_groups: Callable[[], WeightGroups],
) -> Adjusted:
    """The robust estimate that `robust` asks for; or, if it asks for none, the plain adjustment.

    `adjust` takes a factor on each group's variances, or None, and the adjustment to go on from.
    """
    estimator = as_robust(robust)
    if estimator is None:
        return adjust(None, None)
    groups = make_groups()
    iterations = 0

    def adjust_and_judge(factors: Floats | None, last: Adjusted | None) -> tuple[Adjusted, Floats]:
        nonlocal iterations
        adjusted = adjust(factors, last)
        iterations += adjusted.iterations
        return adjusted, groups.standardised_residuals(
            adjusted, 1.0 if factors is None else factors
        )

    # What the start leaves out may be off by any amount, so it gets the square of the least weight.
    first_factors = None if groups.start is None else np.where(groups.start, 1.0, LEAST_WEIGHT**-2)
    adjusted, residuals = adjust_and_judge(first_factors, None)
    if adjusted.observations.summed_rows:
        raise ValueError("summed groups have no residuals to weigh, or to estimate a scale from")
    judged = np.isfinite(residuals)
    if not adjusted.dof or not judged.any():
        raise NotDeterminedError("a robust estimate needs redundancy, but there is none")
    fitted_exactly = max(judged.sum() - adjusted.dof / groups.rows, 0.0)

    # Weights that fall to zero need a start near the minimum. Huber's convex cost gives one.
    stages = [estimator]
    if estimator.method != "huber" and groups.start is None:
        stages.insert(0, Robust("huber", scale=estimator.scale))
    kept = judged if groups.start is None else judged & groups.start
    for stage in stages:
        tolerance = _tolerance(adjusted.dof) if stage is estimator else _START_TOLERANCE
        schedule = _MEstimation(stage, groups, fitted_exactly, kept, tolerance)
        adjusted, residuals, scale, converged = irls(
            adjusted, residuals, adjust_and_judge, schedule
        )
        if not converged:
            raise NotConvergedError(
                f"the robust weights did not settle in {_ROUNDS} rounds", last_iterate=adjusted.x
            )
        kept = schedule.kept
    adjusted = adjusted._replace(iterations=iterations)
    return _with_robust_statistics(adjusted, estimator, residuals / scale, scale, groups.rows)


def _tolerance(dof: int) -> float:
    return min(max(_TOLERANCE_PER_DOF * dof, _TIGHTEST_TOLERANCE), _LOOSEST_TOLERANCE)


class _MEstimation(Schedule):
    """Estimates the scale in each round from the groups that the last round has `kept`."""

    rounds = _ROUNDS

    def __init__(
        self,
        estimator: Robust,
        groups: WeightGroups,
        fitted_exactly: float,
        kept: Flags,
        tolerance: float,
    ) -> None:
        self.kept = kept
        self._estimator = estimator
        self._groups = groups
        self._fitted_exactly = fitted_exactly
        self._tolerance = tolerance
        self._judged = kept
        self._scale = np.nan

    def scale(self, round_: int, residuals: Floats) -> float:
        self._judged = np.isfinite(residuals)
        if self._estimator.scale:
            return self._estimator.scale
        rejects = self._estimator.method != "huber"
        # With little redundancy, each rejection would shrink the scale and invite the next.
        fragile = rejects and self._fitted_exactly > _EXACT_SHARE_HARMLESS * len(residuals)
        if round_ <= (0 if fragile else _PATIENCE):
            sample = residuals[self.kept if rejects else self._judged]
            estimate = robust_scale(sample, self._groups.rows, self._fitted_exactly)
            self._scale = max(estimate, self._groups.least_scale, _SMALLEST_SCALE)
        return self._scale

    def weights(self, u: Floats) -> Floats:
        weights = self._estimator._weights(u)
        self.kept = self._judged & (weights > LEAST_WEIGHT)
        count = self.kept.sum()
        if count <= self._fitted_exactly:
            raise NotDeterminedError(
                f"the robust weights leave only {count} observations; is the scale too small?"
            )
        return weights

    def least_weights(self, u: Floats) -> Floats:
        return np.minimum(LEAST_WEIGHT, _LEAST_PULL / np.clip(u, 1.0, _LARGEST_RESIDUAL))

    def has_settled(self, round_: int, change: Floats, weights: Floats, scale: float) -> bool:
        step = np.sqrt(weights @ change**2) / scale
        tolerance = self._tolerance * _RELAXATION ** max(round_ - _PATIENCE, 0)
        rounding = min(self._groups.least_scale / scale, _LOOSEST_TOLERANCE)
        return bool(step <= tolerance + rounding)


def robust_scale(residuals: Floats, rows: int, fitted_exactly: float) -> float:
    """The median standardised residual, over that of √(χ² / rows) with `rows` degrees of freedom.

    If more than a quarter of the groups could be fitted exactly, the median might fall to zero. A
    higher quantile then takes its place, a third of the way through the others, and allowance is
    made for the lack of redundancy.
    """
    exact_share = min(fitted_exactly / len(residuals), _EXACT_SHARE_AT_MOST)
    quantile = max(0.5, (2 * exact_share + 1) / 3)
    shrinkage = min((1 - exact_share) / (1 - _EXACT_SHARE_HARMLESS), 1.0)
    expected_square = scipy.special.chdtri(rows, 1 - quantile) / rows * shrinkage
    return float(np.quantile(residuals, quantile) / np.sqrt(expected_square))


def _with_robust_statistics(
    adjusted: Adjusted, estimator: Robust, standardised: Floats, scale: float, rows: int
) -> Adjusted:
    """Add the weights, and the Ω that gives Huber's (1981) variance factor.

    His covariance is s² E[ψ²] / E[ψ′]² · N⁻¹, for ψ(u) = u w(u) and the unweighted N. No outlier
    has much effect on it. The cofactors at hand are of the weighted N, smaller by E[w], so

        Ω = s² · rows · Σ ψ² · m · Σ w / (Σ ψ′)²,

    with m groups of some weight, and ψ′ = w + u w′ / rows averaged over the directions of a group.
    """
    judged = np.isfinite(standardised)
    u = np.nan_to_num(standardised)
    weights = estimator._weights(u)
    u_slopes = (estimator._weights(u * (1 + _SLOPE_STEP)) - weights) / _SLOPE_STEP
    weights[weights <= LEAST_WEIGHT] = 0.0

    w = weights[judged]
    psi_squares = rows * np.square(w * u[judged]).sum()
    # Falling weights make ψ′ negative, and in a small sample its sum could vanish by chance.
    psi_slopes = max((w + u_slopes[judged] / rows).sum(), w.sum() / 2)
    omega = scale**2 * psi_squares * np.count_nonzero(w) * w.sum() / psi_slopes**2

    rejected = weights == 0
    significant = rows * u**2 > scipy.special.chdtri(rows, _OUTLIER_LEVEL)
    outliers = np.flatnonzero(significant | rejected)
    return adjusted._replace(
        omega=float(omega),
        dof=max(adjusted.dof - rows * int(rejected.sum()), 0),
        robust=RobustWeights(weights, outliers, scale, np.where(judged, u, np.nan)),
    )
