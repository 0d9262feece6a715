"""M-estimation for any estimator: the stages of IRLS, and the statistics at their end."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices, listing
from cofactor.engine.results.record import Adjusted, RobustWeights
from cofactor.engine.robust.groups import CONTROLLED_FROM, WeightGroups
from cofactor.engine.robust.irls import LEAST_WEIGHT, Schedule, irls
from cofactor.engine.robust.rounds import Adjust, Rounds, least_weights, studentised
from cofactor.engine.robust.scale import Inliers, Suspects, median_scale, without_outliers
from cofactor.engine.robust.weights import (
    OUTLIER_LEVEL,
    SLOPE_STEP,
    Robust,
    RobustLike,
    as_robust,
    hubers_omega,
)
from cofactor.errors import AccuracyWarning, NotConvergedError, NotDeterminedError, warn

_ROUNDS = 400  # IRLS converges linearly; by then the tolerance has grown past any slow creep
_PATIENCE = 40  # rounds. Scale and weights may cycle, so after these the scale is held,
_RELAXATION = 1.05  # and the tolerance grows by this factor in each round.

# The weighted norm of a round's change of the residuals, which bounds that of x in σ.
_TOLERANCE_PER_DOF = 1e-7  # more data make σ smaller, and each round more costly
_TIGHTEST_TOLERANCE = 1e-6
_LOOSEST_TOLERANCE = 1e-2
_START_TOLERANCE = 0.1  # of a stage that is only the start of another

_RECOVERY = 1.5  # of a step that was halved; under 2, so that a cycle dies out
_SMALLEST_SCALE = 1e-90  # for exact data, where the scale would be 0
_LEVERAGE_UP_TO = 1e-4  # of a rejected group; so it shifts x by a small share of its σ at most

# Redundancy is ample with so many degrees of freedom, and with unknowns that take up no more than
# this share of the errors. Huber's (1981) scale and variance, which are asymptotic, then hold to a
# few per cent, and the result is that of textbooks and other programs.
_AMPLE_DOF_FROM = 50
_AMPLE_UP_TO = 0.05


def reweighted(
    adjust: Adjust, robust: RobustLike, make_groups: Callable[[], WeightGroups]
) -> Adjusted:
    """The robust estimate that `robust` asks for; or, if it asks for none, the plain adjustment."""
    adjusted = m_estimate(adjust, as_robust(robust), make_groups)
    warn_of_indispensable(adjusted)
    return adjusted


def m_estimate(
    adjust: Adjust, estimator: Robust | None, make_groups: Callable[[], WeightGroups]
) -> Adjusted:
    """`reweighted` without its warning, for an estimate that may not be the last."""
    if estimator is None:
        return adjust(None, None)
    return _MEstimation(adjust, make_groups()).run(estimator)


def warn_of_indispensable(adjusted: Adjusted, name: Callable[[int], str] = str) -> None:
    """Warn if unknowns rest on rejected groups alone. `name` is what the caller calls a group."""
    if adjusted.robust is not None and len(adjusted.robust.indispensable):
        rejected = listing(map(name, adjusted.robust.indispensable.tolist()))
        warn(
            f"some unknowns are determined only by outliers, and cannot be trusted: {rejected}",
            AccuracyWarning,
        )


class _MEstimation:
    """The state of a robust estimate, as it passes through its stages."""

    def __init__(self, adjust: Adjust, groups: WeightGroups) -> None:
        self._groups = groups
        self._rounds = Rounds(adjust, groups)
        self._adjusted, self._residuals = self._rounds.first()
        if self._adjusted.observations.summed_rows:
            raise ValueError(
                "summed groups have no residuals to weigh, or to estimate a scale from"
            )
        self._judged = np.isfinite(self._residuals)
        if not self._rounds.dof or not self._judged.any():
            raise NotDeterminedError("a robust estimate needs redundancy, but there is none")
        self._redundancy = self._scarce_redundancy()
        begun = self._judged if groups.start is None else self._judged & groups.start
        self._weights = begun.astype(float)
        self._scale = np.nan

    def run(self, estimator: Robust) -> Adjusted:
        # Weights that fall to zero need a start near the minimum. Huber's convex cost gives one.
        if estimator.method != "huber" and self._groups.start is None:
            self._reweight(Robust("huber", scale=estimator.scale), _START_TOLERANCE)
        tolerance = np.clip(
            _TOLERANCE_PER_DOF * self._rounds.dof, _TIGHTEST_TOLERANCE, _LOOSEST_TOLERANCE
        )
        if self._redundancy is None:
            self._reweight(estimator, tolerance)
            return self._result(estimator, variance=None)

        self._reweight(estimator, _START_TOLERANCE)
        inliers = self._fit_inliers(estimator, self._redundancy)
        scale = estimator.scale or max(inliers.sigma0, self._groups.least_scale, _SMALLEST_SCALE)
        if estimator.method != "huber":
            # A falling weight would raise its own residual, and a sound one could run away.
            self._residuals = self._rounds.studentise(self._residuals, self._redundancy)
        self._reweight(dataclasses.replace(estimator, scale=scale), tolerance)
        return self._result(estimator, inliers.sigma0**2 + self._added_variance(inliers))

    def _scarce_redundancy(self) -> Floats | None:
        """The redundancy number of each group; None if redundancy is ample."""
        groups, dof = self._groups, self._rounds.dof
        mean = min(dof / groups.rows / self._judged.sum(), 1.0)
        if groups.prepare is None and dof >= _AMPLE_DOF_FROM and mean >= 1 - _AMPLE_UP_TO:
            return None
        if groups.redundancy is None:
            return np.full(len(self._judged), mean)
        redundancy = np.clip(groups.redundancy(self._adjusted), 0.0, 1.0)
        if groups.start is not None and groups.prepare is None:
            redundancy[~groups.start] = mean  # without weight they have had 1
        return redundancy

    def _reweight(self, estimator: Robust, tolerance: float) -> None:
        """One stage of IRLS."""
        needed = self._judged.sum() - self._rounds.dof / self._groups.rows
        schedule = _Stage(
            estimator, self._groups, self._redundancy, needed, self._weights, tolerance
        )
        self._adjusted, self._residuals, self._scale, converged = irls(
            self._adjusted, self._residuals, self._rounds.next, schedule
        )
        if not converged:
            raise NotConvergedError(
                f"the robust weights did not settle in {_ROUNDS} rounds",
                last_iterate=self._adjusted.x,
            )
        self._weights = schedule.last_weights

    def _fit_inliers(self, estimator: Robust, redundancy: Floats) -> Inliers:
        """Go on from least squares without the outliers."""
        u = np.nan_to_num(self._residuals / self._scale)
        rows = self._groups.rows
        suspects = Suspects(_is_outlier(u, estimator._weights(u), rows), u, redundancy)
        expected = estimator.scale or self._groups.least_scale
        inliers = without_outliers(self._rounds, self._adjusted, suspects, rows, expected)
        self._adjusted, self._residuals = inliers.adjusted, inliers.residuals
        self._weights = (inliers.kept & self._judged).astype(float)
        return inliers

    def _added_variance(self, inliers: Inliers) -> float:
        """What the weights add to the variance factor of least squares, in the mean over x.

        For normal errors, an estimate's departure d from least squares is independent of that
        (Hausman 1978). So it adds dᵀ N d to the variances of all unknowns together, in units of
        N⁻¹.
        """
        if self._groups.redundancy is None and self._groups.prepare is None:
            return 0.0  # its rows are not at hand
        plain, robust = (each.observations.solution for each in (inliers.adjusted, self._adjusted))
        departure = plain.cov._whiten((robust.residuals - plain.residuals)[:, None])
        return float(np.square(departure).sum()) / max(len(robust.x) - robust.defect, 1)

    def _result(self, estimator: Robust, variance: float | None) -> Adjusted:
        """The last adjustment with its weights, and with this variance factor, or Huber's."""
        rows = self._groups.rows
        standardised = self._residuals / self._scale
        u = np.nan_to_num(standardised)
        weights = estimator._weights(u)
        weights[weights <= LEAST_WEIGHT] = 0.0
        dof = max(self._rounds.dof - rows * int((weights == 0).sum()), 0)
        if variance is None:
            omega = self._scale**2 * _hubers_omega(estimator, u[np.isfinite(standardised)], rows)
        else:
            omega = variance * dof
        outliers = np.flatnonzero(_is_outlier(u, weights, rows))
        indispensable = self._indispensable(np.flatnonzero(weights == 0))
        return self._adjusted._replace(
            omega=omega,
            dof=dof,
            iterations=self._rounds.iterations,
            robust=RobustWeights(weights, outliers, self._scale, standardised, indispensable),
        )

    def _indispensable(self, rejected: Indices) -> Indices:
        """Those of the rejected groups that still fix some unknown, since nothing else does."""
        if self._redundancy is None or self._groups.redundancy is None or not len(rejected):
            return rejected[:0]
        observations = self._adjusted.observations
        numbers = observations.solution.redundancy[: observations.conditions]
        by_group = numbers.reshape(-1, self._groups.rows)[rejected]
        return rejected[by_group.mean(axis=1) < 1 - _LEVERAGE_UP_TO]


class _Stage(Schedule):
    """IRLS with one weight function, and with a scale that is estimated anew in each round.

    Parameters
    ----------
    redundancy : that of each group, if it is scarce
    needed : how many groups the unknowns could fit exactly
    weights : those of the adjustment that it starts from, with 0 for what is not judged
    """

    rounds = _ROUNDS

    def __init__(
        self,
        estimator: Robust,
        groups: WeightGroups,
        redundancy: Floats | None,
        needed: float,
        weights: Floats,
        tolerance: float,
    ) -> None:
        self.last_weights = weights
        self._estimator = estimator
        self._groups = groups
        self._redundancy = redundancy
        self._needed = needed
        self._tolerance = tolerance
        self._judged = weights > 0
        self._scale = np.nan
        self._last_change: Floats | float = 0.0
        self._relaxation = np.ones(len(weights))

    def scale(self, round_: int, residuals: Floats) -> float:
        self._judged = np.isfinite(residuals)
        if self._estimator.scale:
            return self._estimator.scale
        if round_ <= _PATIENCE:
            self._scale = max(self._estimate(residuals), self._groups.least_scale, _SMALLEST_SCALE)
        return self._scale

    def _estimate(self, residuals: Floats) -> float:
        """From the groups that the last round has kept, which for Huber's weights are all."""
        sample = self._judged
        if self._estimator.method != "huber":
            sample = sample & (self.last_weights > LEAST_WEIGHT)
        if self._redundancy is None:
            return median_scale(residuals[sample], self._groups.rows)
        sample = sample & (self._redundancy > CONTROLLED_FROM)
        if not sample.any():
            return 0.0
        values = studentised(residuals[sample], self.last_weights[sample], self._redundancy[sample])
        return median_scale(values, self._groups.rows)

    def weights(self, u: Floats) -> Floats:
        weights = self._estimator._weights(u)
        if self._redundancy is not None:
            weights = self._relaxed(weights)
        self.last_weights = weights * self._judged
        count = (self.last_weights > LEAST_WEIGHT).sum()
        if count <= self._needed:
            raise NotDeterminedError(
                f"the robust weights leave only {count} observations; is the scale too small?"
            )
        return weights

    def _relaxed(self, weights: Floats) -> Floats:
        """Groups can blame and clear one another in turns, so each turn halves the step."""
        change = np.where(self._judged, weights - self.last_weights, 0.0)
        turned = change * self._last_change < 0
        self._last_change = change
        self._relaxation = np.minimum(self._relaxation * np.where(turned, 0.5, _RECOVERY), 1.0)
        return weights - (1 - self._relaxation) * change

    def least_weights(self, u: Floats) -> Floats:
        return least_weights(u)

    def has_settled(self, round_: int, change: Floats, weights: Floats, scale: float) -> bool:
        step = np.sqrt(weights @ change**2) / scale
        tolerance = self._tolerance * _RELAXATION ** max(round_ - _PATIENCE, 0)
        rounding = min(self._groups.least_scale / scale, _LOOSEST_TOLERANCE)
        return bool(step <= tolerance + rounding)


def _is_outlier(u: Floats, weights: Floats, rows: int) -> Flags:
    """Mark the groups that have no weight, or whose residuals over the scale are significant."""
    return (weights <= LEAST_WEIGHT) | (rows * u**2 > scipy.special.chdtri(rows, OUTLIER_LEVEL))


def _hubers_omega(estimator: Robust, u: Floats, rows: int) -> float:
    """`hubers_omega` for these residuals over the scale."""
    w = estimator._weights(u)
    u_slopes = (estimator._weights(u * (1 + SLOPE_STEP)) - w) / SLOPE_STEP
    w[w <= LEAST_WEIGHT] = 0.0
    psi_squares = rows * np.square(w * u).sum()
    slopes = (w + u_slopes / rows).sum()
    return float(hubers_omega(psi_squares, float(np.count_nonzero(w)), w.sum(), slopes))
