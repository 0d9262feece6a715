"""Poses as parameter blocks: those of shapes, and those of scans, which have no sizes."""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.engine.parameters import Blocks, Retraction
from cofactor.shapes.geometry.pose import (
    MOTION,
    ORIGIN,
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    retract,
)

RIGID_MOTIONS = np.arange(SHIFT, SIZE_STEP)

_ALL_MOTIONS = np.arange(MOTION)
_COMPONENTS = (
    *(f"the shift along {axis}" for axis in "xyz"),
    *(f"the turn about {axis}" for axis in "xyz"),
    *(f"size {k}" for k in "123"),
)


def pose_blocks(name: str, poses: Floats, free: Indices) -> Blocks:
    """Blocks that start at `poses` (count, 15), in each of which the motions `free` are unknown.

    A block's step is a motion in its own axes, as `pose.py` describes. `free` must be ascending.
    """
    unknown = np.zeros((len(poses), MOTION), bool)
    unknown[:, free] = True
    return Blocks(name, poses, _COMPONENTS, unknown, retraction=Retraction(_retract, _jacobian))


def _retract(poses: Floats, motions: Floats) -> Floats:
    pairs = zip(np.array(poses), motions, strict=True)
    return np.array([retract(pose, _ALL_MOTIONS, motion) for pose, motion in pairs])


def _jacobian(poses: Floats) -> Floats:
    """(count, 15, 9). A turn ω changes the local axis aᵢ by ω × aᵢ, for ω = Σ ωₖ aₖ."""
    axes = poses[:, :ORIGIN].reshape(-1, 3, 3)
    J = np.zeros((len(poses), POSE, MOTION))
    for k in range(3):
        J[:, :ORIGIN, TURN + k] = np.cross(axes[:, k, None], axes).reshape(-1, ORIGIN)
        J[:, ORIGIN:SIZES, SHIFT + k] = axes[:, k]
        J[:, SIZES + k, SIZE_STEP + k] = 1.0
    return J
