"""The orthogonal Procrustes problem."""

import numpy as np

from cofactor.arrays import Floats


def nearest_rotation(matrix: Floats) -> Floats:
    """The rotation that is nearest to a square `matrix` in the sum of squares.

    For the singular value decomposition U S Vᵀ it is U Vᵀ. Where that would be a reflection, the
    direction of the least singular value is reversed (Umeyama 1991).
    """
    U, _, Vt = np.linalg.svd(matrix)
    U[:, -1] *= np.sign(np.linalg.det(U @ Vt))
    return U @ Vt
