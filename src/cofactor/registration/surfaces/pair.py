"""Two scans that overlap: their matches, and the robust weights of those."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, peek, poke
from cofactor.compiled.jit import kernel
from cofactor.compiled.threads import Workers, spans
from cofactor.engine.robust.weights import METHODS, hubers_omega, net_slopes, weight
from cofactor.linalg.dense.packed import unpack
from cofactor.registration.neighbours.tree import NONE
from cofactor.registration.surfaces.equations import (
    PATCHES,
    PairGroup,
    Sums,
    motion_between,
    pair_rows,
    squared_moves,
)
from cofactor.registration.surfaces.matching import (
    find_partners,
    measure_matches,
    select_matches,
    sum_matches,
)
from cofactor.registration.surfaces.samples import Samples

_TUKEY, TUNING = int(METHODS["tukey"][0]), METHODS["tukey"][1]
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
# Of the misfits over the roughness. Copies of one cloud fit exactly, which no weight could express.
_LEAST_SCALE = 1e-3
FEWEST_MATCHES = 3 * PATCHES  # fewer show neither their scale nor their scatter
# Of the same. Real scans that fit give 0.4 to 3, since errors that are smooth over a neighbourhood
# do not show in its roughness.
_POOR_FROM = 6.0
_FALSE_FROM = 0.2  # of a neighbourhood's radius, which is how far the last matches may reach
_SAMPLES_PER_TASK = 4096


class Fit(NamedTuple):
    """How well the matches of a pair fit.

    Attributes
    ----------
    inliers : the number of matches with a weight
    rms : the root mean square of their misfits, with the weights
    scale : the misfits' robust standard deviation, over what the surfaces' roughness explains
    patch_factor : what takes the scatter between patches to a covariance; 1 for least squares
    moments : (4, 4) the mean of (m, 1) (m, 1)ᵀ over their places m
    """

    inliers: int
    rms: float
    scale: float
    patch_factor: float
    moments: Floats


class Pair:
    """The samples `chosen` of the second scan look for partners in the first.

    Attributes
    ----------
    matches : (2, m) the samples of the first and of the second scan
    matched_at, weighed_at : the relative poses of the last `match` and the last `weigh`
    group, fit : the outcome of the last `weigh`; None if the matches determine nothing
    """

    def __init__(
        self, scans: tuple[int, int], first: Samples, second: Samples, chosen: Indices, name: str
    ) -> None:
        self.scans = scans
        self.first = first
        self.second = second
        self.chosen = chosen
        self.name = name
        self.matches: Indices = np.empty((2, 0), np.int32)
        self.matched_at: Floats | None = None
        self.weighed_at: Floats | None = None
        self.group: PairGroup | None = None
        self.fit: Fit | None = None
        self._partners = np.full(len(chosen), NONE, np.int32)

    def match(self, pose: Floats, slack: float) -> None:
        """Find the matches at this relative pose, which may be off by about `slack`."""
        first, second = self.first, self.second

        def search(span: tuple[int, int]) -> None:
            part = slice(*span)
            chosen, partners = self.chosen[part], self._partners[part]
            find_partners(
                first.tree, second.tree.points, second.radii, pose, TUNING * slack, chosen, partners
            )

        with Workers() as workers:
            workers.map(search, spans(len(self.chosen), _SAMPLES_PER_TASK))
        # Once the poses are good, the far face of a wall is an outlier like any other.
        by_sides = slack > 0 and first.is_panorama and second.is_panorama
        matches = select_matches(first, second, pose, slack, by_sides, self.chosen, self._partners)
        self.matches = np.ascontiguousarray(matches)
        self.matched_at = pose

    def narrow(self) -> None:
        """Search no more for the samples that found no partner. They lie outside the overlap."""
        found = self._partners != NONE
        self.chosen, self._partners = self.chosen[found], self._partners[found]

    def misfits(self, pose: Floats) -> tuple[Floats, Floats]:
        """The misfits of the matches at this relative pose, and their geometry."""
        count = self.matches.shape[1]
        misfits, geometry = np.empty(count), np.empty((count, 3, 3))
        measure_matches(self.first, self.second, pose, self.matches, misfits, geometry)
        return misfits, geometry

    def weigh(self, pose: Floats, slack: float, uses: tuple[Indices, Indices]) -> None:
        """Weigh the matches by Tukey's biweight, and make the group of observations.

        `uses` says for each sample of the two scans how many pairs have matched it. If s scans see
        one spot, their s (s − 1) / 2 misfits hold only s − 1 differences. Weights of 2 / s make
        the normal equations of the former equal those of the latter.
        """
        self.group = self.fit = None
        self.weighed_at = pose
        in_first, in_second = self.matches
        if len(in_first) < FEWEST_MATCHES:
            return
        misfits, geometry = self.misfits(pose)
        variances = self.first.variances.take(in_first) + self.second.variances.take(in_second)
        middle = len(misfits) // 2
        median = np.sqrt(np.partition(misfits**2 / variances, middle)[middle])
        scale = max(float(median) / _MEDIAN_OF_NORMAL, _LEAST_SCALE)

        weights = 4.0 / (2 + uses[0].take(in_first) + uses[1].take(in_second))
        robust = _reweigh(misfits, scale**2 * variances + slack**2, weights)
        inliers = robust.inliers
        if inliers < FEWEST_MATCHES:
            return
        sums = Sums(np.empty((PATCHES, 28)), np.empty(21), np.empty(10), inliers)
        if not slack:
            weights /= max(robust.variance_factor, _LEAST_SCALE**2)
        sum_matches(misfits, geometry, weights, sums.by_patch, sums.noise, sums.moments)
        try:
            rows = pair_rows(sums, is_rough=slack > 0)
        except np.linalg.LinAlgError:  # all matches lie on one line
            return
        if len(rows.l):
            moments = unpack(sums.moments, 4) / sums.moments[-1]
            self.group = PairGroup(self.scans, pose, rows, inliers, self.name)
            self.fit = Fit(inliers, robust.rms, scale, robust.patch_factor, moments)

    @property
    def is_poor(self) -> bool:
        """Whether the matches fit much worse than the roughness of the surfaces explains."""
        return self.fit is not None and self.fit.scale > _POOR_FROM

    @property
    def is_false(self) -> bool:
        """Whether they also lie as far apart as chance would put them: these are other surfaces."""
        radius = max(self.first.radius, self.second.radius)
        return self.fit is not None and self.is_poor and self.fit.rms > _FALSE_FROM * radius

    def moved(self, before: Floats, after: Floats) -> float:
        """The root mean square of how far the matches move between two relative poses."""
        assert self.fit is not None
        motion = motion_between(before, after)
        return float(np.sqrt(abs(motion @ squared_moves(self.fit.moments) @ motion)))


class _Reweighed(NamedTuple):
    inliers: int
    variance_factor: float  # Huber's
    rms: float
    patch_factor: float


@kernel
def _reweigh(misfits: Floats, variances: Floats, weights: Floats) -> _Reweighed:
    """Multiply the shares 2 / s in `weights` by Tukey's weights w over the variances.

    Each match counts in the means as much as in the normal equations, so that the rough samples at
    edges do not set the variance factor. A robust estimate moves Σ w / Σ ψ′ times as far as those
    equations foresee, and a patch's b is short by the root of its shares.
    """
    keep_loops_plain()
    inliers = 0
    counted = shared = psi_squares = robust_weights = slopes = squares = 0.0
    for k in range(len(misfits)):
        share, misfit, inverse = peek(weights, k), peek(misfits, k), 1 / peek(variances, k)
        u_squared = misfit * misfit * inverse
        t_squared = u_squared / TUNING**2
        robust = weight(_TUKEY, np.sqrt(t_squared))
        prior = share * inverse
        poke(weights, k, prior * robust)
        if robust > 0.0:
            inliers += 1
            counted += prior
            shared += prior * share
            psi_squares += prior * robust * robust * u_squared
            robust_weights += prior * robust
            slopes += prior * (1 - t_squared) * (1 - 5 * t_squared)
            squares += prior * robust * misfit * misfit
    gain = robust_weights / net_slopes(slopes, robust_weights)
    return _Reweighed(
        inliers,
        hubers_omega(psi_squares, 1.0, robust_weights, slopes),
        np.sqrt(squares / robust_weights),
        gain * gain * counted / shared,
    )
