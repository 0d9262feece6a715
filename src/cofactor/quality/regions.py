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
        return np.arctan2(self.axes[..., 0, 1], self.axes[..., 0, 0]) % np.pi % np.pi


def ellipsoid(
    center: Floats, covariance: Floats, confidence: float | None, dof: int | None
) -> Region:
    """The confidence region; the standard one, with semi-axes of 1 σ, if `confidence` is None.

    `dof` is that of the variance factor in `covariance`, or None if the factor is known.
    """
    k, special = center.shape[-1], scipy.special
    if confidence is None:
        square = 1.0
        confidence = special.chdtr(k, 1.0) if dof is None else special.fdtr(k, dof, 1 / k)
    else:
        require_probability(confidence, "confidence")
        known = dof is None
        square = (
            special.chdtri(k, 1 - confidence) if known else k * special.fdtri(k, dof, confidence)
        )
    values, axes = _principal(covariance)
    return Region(center, np.sqrt(square * np.maximum(values, 0.0)), axes, float(confidence))


def _principal(covariance: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, the largest first, and eigenvectors as rows. LAPACK is slow on many 2 × 2."""
    if covariance.shape[-1] != 2:
        values, vectors = np.linalg.eigh(covariance)
        return values[..., ::-1], np.swapaxes(vectors, -1, -2)[..., ::-1, :]
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 1, 0], covariance[..., 1, 1]
    major = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    scale = np.where(major > 0, major, 1.0)
    minor = np.minimum(xx / scale * yy - xy / scale * xy, major)
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([major, minor], -1), np.stack([cos, sin, -sin, cos], -1).reshape(
        covariance.shape
    )
