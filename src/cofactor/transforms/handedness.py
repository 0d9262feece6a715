"""Whether two sets of points are mirror images, as they are if one has its northing first.

No rotation gives a mirror image. In 3D one comes close all the same if the points are flat, as any
three are: it turns the site upside down, and fits. Only points off that plane then go wrong.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import routine
from cofactor.errors import CofactorWarning, warn

_ROUNDING = 1e-14  # of a misfit; some tens of roundings of the scatter matrices

# Ratios of two misfits, which are sums of squares. With few points, chance alone gives a ratio of
# ten between fits that are equally good.
_FAR_BETTER = 1e-3  # residuals that are some thirty times smaller
_CLEARLY_BETTER = 1e-2  # ten times smaller

# Two levelled systems share their vertical to well within this, even if a few close points give it.
# Of rotations at random, one in 500 does so.
_LEVEL_WITHIN = np.radians(5)

# Plans of the same site differ by less than this misfit, which is residuals of a fifth of its size.
_SAME_PLAN_BELOW = 0.02


class OrthogonalFit(NamedTuple):
    """An orthogonal matrix, and its misfit: 0 if it fits exactly, and 1 for unrelated points."""

    matrix: Floats
    misfit: float

    @property
    def tilt(self) -> float:
        """The angle by which it turns the z axis."""
        return float(np.arccos(np.clip(self.matrix[2, 2], -1, 1)))


class Fits(NamedTuple):
    """The best rotation of one set of points onto another, and the best reflection."""

    rotation: OrthogonalFit
    reflection: OrthogonalFit

    @classmethod
    def from_scatter(cls, across: Floats, size: float) -> "Fits":
        """From the cross-covariance U S Vᵀ, and the root of the product of the total variances.

        The matrices are U D Vᵀ for D = diag(1, …, ±1), and their misfits are 1 − tr(D S) / size
        (Umeyama 1991).
        """
        U, S, Vt = np.linalg.svd(across)
        sense = np.sign(np.linalg.det(U @ Vt))

        def fit(last: float) -> OrthogonalFit:
            D = np.append(np.ones(len(S) - 1), last)
            misfit = 1 - D @ S / size if size else 1.0
            return OrthogonalFit(U * D @ Vt, max(float(misfit), _ROUNDING))

        return cls(rotation=fit(sense), reflection=fit(-sense))

    @classmethod
    def from_points(cls, source: Floats, target: Floats) -> "Fits":
        source = source - source.mean(axis=0)
        target = target - target.mean(axis=0)
        size = np.linalg.norm(source) * np.linalg.norm(target)
        return cls.from_scatter(target.T @ source, float(size))

    @property
    def rule_out_mirror(self) -> bool:
        return self.rotation.misfit < _CLEARLY_BETTER * self.reflection.misfit

    @property
    def only_mirror_is_upright(self) -> bool:
        """Whether the reflection fits too, and keeps the vertical that the rotation turns away."""
        if len(self.rotation.matrix) < 3 or self.rule_out_mirror:
            return False
        return self.reflection.tilt < _LEVEL_WITHIN and self.rotation.tilt > 2 * _LEVEL_WITHIN


def warn_of_mirror(fits: Fits) -> None:
    """Warn if a reflection fits far better, or fits too and alone keeps the vertical."""
    rotation, reflection = fits
    if reflection.misfit < _FAR_BETTER * rotation.misfit:
        warn(
            "the target is a mirror image of the source, which no rotation gives; "
            "two axes may be swapped",
            CofactorWarning,
        )
    elif fits.only_mirror_is_upright:
        how = "upside down" if rotation.tilt > np.pi / 2 else "on its side"
        warn(
            f"the rotation turns the source {how} (z by {np.degrees(rotation.tilt):.0f}°), while "
            "its mirror image fits upright; two axes may be swapped, such as northing and "
            "easting, and then all points off the plane of the common ones are wrong",
            CofactorWarning,
        )


@routine
def may_be_mirrored(
    misfit: float, mirror_misfit: float, upright: float, mirror_upright: float
) -> bool:
    """For a kernel, whether `warn_of_mirror` would warn. The last two are cosines of the tilts."""
    misfit = max(misfit, _ROUNDING)
    mirror_misfit = max(mirror_misfit, _ROUNDING)
    only_mirror = mirror_upright > np.cos(_LEVEL_WITHIN) and upright < np.cos(2 * _LEVEL_WITHIN)
    is_ruled_out = misfit < _CLEARLY_BETTER * mirror_misfit
    return mirror_misfit < _FAR_BETTER * misfit or (only_mirror and not is_ruled_out)


def may_be_swapped(source: Floats, target: Floats) -> bool:
    """Whether these pairs of points allow that one set has x and y the other way round.

    They do if the plans agree once one is mirrored, and nothing speaks for leaving it as it is.
    Two points, or any on a line, always allow it.
    """
    plan = Fits.from_points(source[:, :2], target[:, :2])
    if plan.rule_out_mirror or plan.reflection.misfit > _SAME_PLAN_BELOW:
        return False
    return not Fits.from_points(source, target).rule_out_mirror
