"""Error ellipses and ellipsoids."""

from dataclasses import dataclass

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.quality.significance import require_probability


@dataclass(frozen=True, eq=False)
class Ellipsoid:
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
) -> Ellipsoid:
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
    values, vectors = np.linalg.eigh(covariance)
    semi_axes = np.sqrt(square * np.maximum(values[..., ::-1], 0.0))
    return Ellipsoid(
        center, semi_axes, np.swapaxes(vectors, -1, -2)[..., ::-1, :], float(confidence)
    )
