"""The orthogonal Procrustes problem."""

import numpy as np

from cofactor.arrays import Floats


def nearest_rotation(matrix: Floats) -> Floats:
    """The nearest in the sum of squares, and never a reflection (Umeyama 1991)."""
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right
