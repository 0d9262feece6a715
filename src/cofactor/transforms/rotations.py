"""Rotation matrices in two and three dimensions, and the angles that describe them.

A small turn is an *angular increment* ω, which takes R to (I + Σ ωᵢ Gᵢ) R for the generators G. In
the plane ω has one entry, and in space three.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from cofactor.arrays import Floats, read_only
from cofactor.compiled.jit import routine
from cofactor.linalg.dense.triples import Rows, Triple

Convention = Literal["position_vector", "coordinate_frame"]

ARCSECONDS = 648000 / math.pi  # in a radian

# By dimension, the derivative of a rotation by its angle about each axis, at no rotation.
GENERATORS = {
    2: read_only(np.array([[[0.0, -1.0], [1.0, 0.0]]])),
    3: read_only(np.cross(np.eye(3), np.eye(3)[:, None])),
}

# Up to this angle, (θ − sin θ) / θ³ has lost six digits or more by cancellation, while two terms of
# its series are right to 14.
_SERIES_UP_TO = 1e-3

_LEAST_COSINE = 1e-16  # keeps the derivatives finite at a right angle, whose cosine is rounding


class Rotation(NamedTuple):
    """A rotation matrix, and the derivative of its angular increment by its rotation vector."""

    R: Floats
    jacobian: Floats


class Angles(NamedTuple):
    """The angles of a rotation, and their derivatives by its angular increment."""

    values: Floats
    jacobian: Floats


def rotation_by(vector: Floats) -> Rotation:
    """The rotation by a rotation vector, or in the plane by one angle (Rodrigues' formula).

    For the angle θ and the vector's skew matrix K = Σ vᵢ Gᵢ,

        R = I + a K + b K²,        J = I + b K + c K²,

    with a = sin θ / θ, b = (1 − cos θ) / θ² and c = (θ − sin θ) / θ³. In the plane J is 1.
    """
    if len(vector) == 1:
        cos, sin = np.cos(vector[0]), np.sin(vector[0])
        return Rotation(np.array([[cos, -sin], [sin, cos]]), np.ones((1, 1)))
    x, y, z = vector
    K = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    angle = math.hypot(x, y, z)
    a = _sinc(angle)
    b = _sinc(angle / 2) ** 2 / 2
    c = (1 - a) / angle**2 if angle > _SERIES_UP_TO else 1 / 6 - angle**2 / 120
    identity = np.eye(3)
    K_squared = K @ K
    return Rotation(identity + a * K + b * K_squared, identity + b * K + c * K_squared)


def _sinc(angle: float) -> float:
    return np.sin(angle) / angle if angle else 1.0


def angles_of(R: Floats, convention: Convention) -> Angles:
    """The angles of R as PROJ's exact Helmert form has them.

    For "position_vector", R = Rx Ry Rz, each turning the points counter-clockwise about its axis.
    For "coordinate_frame", R is the transpose of that.
    """
    is_plane = len(R) == 2
    if convention == "coordinate_frame":
        # An increment ω of R is the increment −Rᵀ ω of its transpose, and in the plane −ω.
        angles, jacobian = angles_of(R.T, "position_vector")
        return Angles(angles, -jacobian if is_plane else -jacobian @ R.T)
    if is_plane:
        return Angles(np.array([math.atan2(R[1, 0], R[0, 0])]), np.ones((1, 1)))

    values, derivatives = spatial_angles(R)
    return Angles(np.array(values), np.array(derivatives))


@routine
def spatial_angles(R: Floats) -> tuple[Triple, Rows]:
    """x, y and z with R = Rx Ry Rz, and the derivatives of each by the angular increment."""
    z = math.atan2(-R[0, 1], R[0, 0])
    sin_y = R[0, 2]
    cos_y = max(math.hypot(R[0, 0], R[0, 1]), _LEAST_COSINE)
    # Taking x from what z leaves keeps the three consistent where y is a right angle.
    sin_z, cos_z = math.sin(z), math.cos(z)
    cos_x = R[1, 0] * sin_z + R[1, 1] * cos_z
    sin_x = R[2, 0] * sin_z + R[2, 1] * cos_z
    angles = math.atan2(sin_x, cos_x), math.atan2(sin_y, cos_y), z

    dz = 0.0, -sin_x / cos_y, cos_x / cos_y
    dy = 0.0, cos_x, sin_x
    dx = 1.0, -sin_y * dz[1], -sin_y * dz[2]
    return angles, (dx, dy, dz)
