"""What the checks of loops have in common."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.network.closures.loops import Loops


class Misclosures(NamedTuple):
    """Those of one kind, for each of the `loops`.

    Attributes
    ----------
    size : in metres or radians. That of a vector is its length.
    std : the standard deviation of the misclosure, along itself: size / √(wᵀ C⁻¹ w)
    dof : how many components the misclosure w has
    length : that of the loop, or NaN if it is not known
    """

    kind: str
    loops: Loops
    size: Floats
    std: Floats
    dof: Indices
    length: Floats


def of_vectors(kind: str, loops: Loops, w: Floats, C: Floats, length: Floats) -> Misclosures:
    """The record of misclosures w (n, k) with their covariances C (n, k, k)."""
    count, dof = w.shape
    norm = np.linalg.norm(w, axis=1)
    along = np.where(norm[:, None] > 0, w, np.eye(dof)[0])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    weight = np.sum(along * np.linalg.solve(C, along[..., None])[..., 0], axis=1)
    size = w[:, 0] if dof == 1 else norm
    return Misclosures(kind, loops, size, weight**-0.5, np.full(count, dof), length)
