"""Error ellipses and ellipsoids."""

from dataclasses import dataclass

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.quality.significance import require_probability


@dataclass(frozen=True, eq=False)
class Region:
    """An ellipse or ellipsoid in k dimensions, or a stack of them.

    Attributes
    ----------
    center : (..., k)
    semi_axes : (..., k), the longest first
    axes : (..., k, k), their unit directions as rows
    confidence : the probability that the region holds the true value
    """

    center: Floats
    semi_axes: Floats
    axes: Floats
    confidence: float

    @property
    def angle(self) -> Floats:
        """The direction of the longest axis, from the first coordinate to the second, in [0, π)."""
        angle = np.arctan2(self.axes[..., 0, 1], self.axes[..., 0, 0]) % np.pi
        return angle % np.pi  # the remainder of a tiny negative angle is rounded to π itself


def ellipsoid(
    center: Floats, covariance: Floats, confidence: float | None, dof: int | None
) -> Region:
    """The confidence region; the standard one, with semi-axes of 1 σ, if `confidence` is None.

    It is dᵀ C⁻¹ d ≤ c for the offset d from `center` (..., k) and the `covariance` C (..., k, k).
    If the variance factor in C is known, `dof` is None and c is a quantile of χ²(k). If it was
    estimated, c is k times a quantile of F(k, dof).
    """
    k = center.shape[-1]
    special = scipy.special
    if confidence is None:
        c = 1.0
        confidence = special.chdtr(k, c) if dof is None else special.fdtr(k, dof, c / k)
    else:
        require_probability(confidence, "confidence")
        if dof is None:
            c = special.chdtri(k, 1 - confidence)
        else:
            c = k * special.fdtri(k, dof, confidence)
    variances, axes = _principal_axes(covariance)
    return Region(center, np.sqrt(c * np.maximum(variances, 0.0)), axes, float(confidence))


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues, the largest first, and the eigenvectors as rows."""
    if covariance.shape[-1] == 2:
        return _principal_axes_in_plane(covariance)
    values, vectors = np.linalg.eigh(covariance)
    return values[..., ::-1], np.swapaxes(vectors, -1, -2)[..., ::-1, :]


def _principal_axes_in_plane(covariance: Floats) -> tuple[Floats, Floats]:
    """The same in closed form, since LAPACK is slow on many matrices of order 2."""
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 1, 0], covariance[..., 1, 1]
    major = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    # The determinant over the major eigenvalue, divided first so that no product overflows.
    divisor = np.where(major > 0, major, 1.0)
    minor = np.minimum(xx / divisor * yy - xy / divisor * xy, major)
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    axes = np.stack([cos, sin, -sin, cos], -1).reshape(covariance.shape)
    return np.stack([major, minor], -1), axes
