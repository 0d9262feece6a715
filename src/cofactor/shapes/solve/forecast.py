"""The size of the step after the present one, foreseen from a sample.

A pass with a covariance for each point is costly, and the last pass of an iteration only shows that
nothing is left to do. Let the step dx solve N dx = b at x. The next one has the right-hand side

    b(x + dx) = b(x + dx) − b(x) + N dx,

which is what the linearisation has missed. Written so, it is a sum over the points of terms that
are each small, and a sample has its share of them. The sample's own noise adds to the mean square
of that estimate, so it errs towards another pass. The loop judges it by its own tolerance.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats, flat
from cofactor.compiled.threads import Workers
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.linalg.dense.packed import inverse_root
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.model import ShapeModel

# Points for each one in the sample. Its two passes then cost a sixteenth of a whole one, and its
# noise overstates the random part of the next step √32 times, or under six.
_ONE_IN = 32
# Points. Chance alone makes the N of so many differ from the whole by about 2 √(unknowns / points),
# or up to a fifth, so a smaller sample could not be told from an unrepresentative one. Nor would it
# pay: a forecast's Python costs as much as a pass over some ten thousand points.
_LEAST_SAMPLE = 1000
# The factor by which the sample's share of Ω, or of N in any direction, may differ from its share
# of the points. It is a little more than chance gives the least sample.
_MOST_IMBALANCE = 1.25
# The relative change of a variance over the step. A fit keeps the cofactors from before its last
# step, and this leaves its standard deviations four digits.
_MOST_DRIFT = 2e-4
# What counts as no change of a field: a few of its roundings, and a share of the cloud's size that
# no measurement resolves. A field whose standard deviation happens to vanish needs both.
_FIELD_ROUNDING = 4 * EPS
_UNRESOLVED_SHARE = 1e-12


def worth_forecasting(cloud: Cloud) -> bool:
    """Whether the cloud's passes are the costly kind, and its sample is large enough."""
    return not cloud.errors.isotropic and cloud.count // _ONE_IN >= _LEAST_SAMPLE


class Forecast:
    """Gives `Update.next_size` for a shape with no unknowns but its pose, and no constraints."""

    def __init__(
        self, model: ShapeModel[Any], cloud: Cloud, advance: Callable[[Floats, Floats], Floats]
    ) -> None:
        points, at = cloud.chosen(cloud.count // _ONE_IN)
        errors = cloud.errors.for_tiles(points, at)
        anisotropic = model.kernels.passes.anisotropic
        self._sample_sums = functools.partial(anisotropic, flat(points), errors, cloud.frame)
        self._describe = functools.partial(model.describe, cloud.frame)
        self._advance = advance
        self._unresolved = _UNRESOLVED_SHARE * cloud.unit
        self._unknowns = len(model.free)
        self._rows = model.rows * cloud.count
        self._sample_rows = model.rows * len(points)

    @np.errstate(all="ignore")
    def __call__(self, pose: Floats, sums: Floats, step: Floats) -> float:
        """The size of the step that follows `step`; infinite if the sample cannot tell."""
        later_pose = self._advance(pose, step)
        with Workers() as workers:
            at_both_ends = workers.map(self._sample_sums, [pose, later_pose])
        root, later_root = (inverse_root(each, self._unknowns) for each in at_both_ends)
        drift = np.square(later_root).sum(axis=1) / np.square(root).sum(axis=1) - 1
        if not np.abs(drift).max() <= _MOST_DRIFT:  # NaN too, for a singular N
            return np.inf

        whole = NormalEquations.of_packed(sums, self._unknowns, self._rows)
        before, after = (
            NormalEquations.of_packed(each, self._unknowns, self._sample_rows)
            for each in at_both_ends
        )
        if not _is_representative(before, root, whole):
            return np.inf
        missed = after.b - before.b + before.N @ step
        next_step = root @ (root.T @ missed)
        size = float(next_step @ (whole.N @ next_step))
        return max(size, self._size_in_fields(later_pose, next_step, sums))

    def _size_in_fields(self, pose: Floats, step: Floats, sums: Floats) -> float:
        """The greatest squared change that a step makes to a field, over that field's cofactor.

        dxᵀ N dx bounds it, except for a point that slides along its axis or in its plane as that
        turns. The point's standard deviations leave that motion out.
        """
        x, J = self._describe(pose)
        later_x, _ = self._describe(self._advance(pose, step))
        change = np.abs(later_x - x) - _FIELD_ROUNDING * np.abs(x) - self._unresolved
        cofactors = np.square(J @ inverse_root(sums, self._unknowns)).sum(axis=1)
        return float(np.max(change**2 / cofactors, where=change > 0, initial=0.0))


def _is_representative(sample: NormalEquations, root: Floats, whole: NormalEquations) -> bool:
    """Whether a sample has its share of N and of Ω. `root` is its F with F Fᵀ = N⁻¹.

    It has not if a few points are very heavy or very far off, whether it holds them or not. The
    eigenvalues of Fᵀ N F are the extremes of the whole N over the sample's in any direction.
    """
    N_ratios = np.linalg.eigvalsh(root.T @ (whole.N @ root))
    omega_ratio = np.divide(whole.omega, sample.omega)
    imbalance = np.append(N_ratios, omega_ratio) * (sample.rows / whole.rows)
    return bool(imbalance.min() >= 1 / _MOST_IMBALANCE and imbalance.max() <= _MOST_IMBALANCE)
