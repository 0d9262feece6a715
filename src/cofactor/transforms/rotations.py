"""Rotation matrices, and the angles that describe them."""

import math
from typing import Literal

import numpy as np

from cofactor.arrays import Floats

Convention = Literal["position_vector", "coordinate_frame"]


def generators(dimension: int) -> Floats:
    """The derivative of a rotation by its angle about each axis, at no rotation."""
    if dimension == 2:
        return np.array([[[0.0, -1.0], [1.0, 0.0]]])
    return np.cross(np.eye(3), np.eye(3)[:, None])


def turned(vector: Floats) -> tuple[Floats, Floats]:
    """The rotation by this rotation vector, and the angular velocity for a change of the vector."""
    angle = float(np.linalg.norm(vector))
    K = np.tensordot(vector, generators(2 if len(vector) == 1 else 3), 1)
    a, b = np.sinc(angle / np.pi), np.sinc(angle / math.tau) ** 2 / 2
    R = np.eye(len(K)) + a * K + b * K @ K
    if len(vector) == 1:
        return R, np.ones((1, 1))
    c = (1 - a) / angle**2 if angle > 1e-3 else 1 / 6 - angle**2 / 120
    return R, np.eye(3) + b * K + c * K @ K


def angles_of(R: Floats, convention: Convention) -> tuple[Floats, Floats]:
    """The angles of R as PROJ's exact Helmert form has them, and their rates a unit of turn.

    For "position_vector", R = Rx Ry Rz, each turning the points counter-clockwise about its axis.
    For "coordinate_frame", R is the transpose of that.
    """
    if convention == "coordinate_frame":
        angles, rates = angles_of(R.T, "position_vector")
        return angles, -rates if len(R) == 2 else -rates @ R.T
    if len(R) == 2:
        return np.array([math.atan2(R[1, 0], R[0, 0])]), np.ones((1, 1))
    z, cos_y = math.atan2(-R[0, 1], R[0, 0]), max(math.hypot(R[0, 0], R[0, 1]), 1e-16)
    # Taking x from what z leaves keeps the three consistent where y is a right angle.
    _, cos_x, sin_x = R[:, 0] * math.sin(z) + R[:, 1] * math.cos(z)
    by_z = np.array([0.0, -sin_x, cos_x]) / cos_y
    rates = np.array([np.eye(3)[0] - R[0, 2] * by_z, [0.0, cos_x, sin_x], by_z])
    return np.array([math.atan2(sin_x, cos_x), math.atan2(R[0, 2], cos_y), z]), rates
