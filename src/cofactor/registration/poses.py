"""The poses of scans as parameter blocks.

The adjustment works in a `Frame`, in which coordinates are centred and of the order of 1. There a
scan's point x lies at R x + t in the world, and a block stores R, row by row, and then t.

A step has six components, all in the axes of the world: the shift s of the scan's center, and the
turn ω about that center. It moves a point of the scan that lies at X by s + ω × (X − t). So a turn
about z alone keeps a levelled scan level. A `Registration` has the covariance of these steps.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cofactor.arrays import Flags, Floats
from cofactor.engine.parameters import Blocks, Retraction
from cofactor.transforms.rotations import GENERATORS, rotation_by

SCAN = "scan"  # the name of the blocks
STORED, STEP = 12, 6
SHIFTS, TURNS, TILTS = slice(0, 3), slice(3, 6), slice(3, 5)

_COMPONENTS = (
    *(f"the shift along {axis}" for axis in "xyz"),
    *(f"the turn about {axis}" for axis in "xyz"),
)


class Frame(NamedTuple):
    """The coordinates of the adjustment, which no offset and no unit of the caller's changes.

    Attributes
    ----------
    centers : (k, 3) the middle of each scan, in its own coordinates
    origin : (3,) a place in the world among the scans
    unit : a length of the size of a scan
    """

    centers: Floats
    origin: Floats
    unit: float

    def in_scan(self, scan: int, points: Floats) -> Floats:
        """The caller's points of a scan, in this frame."""
        return (points - self.centers[scan]) / self.unit

    def in_world(self, points: Floats) -> Floats:
        """The caller's points of the world, in this frame."""
        return (points - self.origin) / self.unit

    def values(self, poses: Floats) -> Floats:
        """(k, 12) the blocks' values for the caller's poses (k, 4, 4)."""
        R = poses[:, :3, :3]
        return pose_values(R, self.in_world(turned(R, self.centers) + poses[:, :3, 3]))

    def poses(self, values: Floats) -> Floats:
        """(k, 4, 4) the caller's poses for the blocks' values."""
        R, t = rotations(values), positions(values)
        return pose_matrices(R, self.origin + self.unit * t - turned(R, self.centers))

    @property
    def step_units(self) -> Floats:
        """(6,) what takes a step to the caller's unit of length, and radians."""
        return np.repeat([self.unit, 1.0], 3)


def rotations(values: Floats) -> Floats:
    """R (..., 3, 3) of the values (..., 12)."""
    return values[..., :9].reshape(*values.shape[:-1], 3, 3)


def positions(values: Floats) -> Floats:
    """t (..., 3) of the values (..., 12): where the centers lie in the world."""
    return values[..., 9:]


def pose_values(R: Floats, t: Floats) -> Floats:
    """(..., 12) from R and t."""
    return np.concatenate([R.reshape(*t.shape[:-1], 9), t], axis=-1)


def pose_matrices(R: Floats, t: Floats) -> Floats:
    """(..., 4, 4) the homogeneous matrices of x ↦ R x + t."""
    matrices = np.zeros((*t.shape[:-1], 4, 4))
    matrices[..., :3, :3] = R
    matrices[..., :3, 3] = t
    matrices[..., 3, 3] = 1.0
    return matrices


def turned(R: Floats, vectors: Floats) -> Floats:
    """R v, for stacks of both."""
    return (R @ vectors[..., None])[..., 0]


def cross_matrices(vectors: Floats) -> Floats:
    """(..., 3, 3) the matrices K with K a = v × a."""
    return (vectors @ GENERATORS[3].reshape(3, 9)).reshape(*vectors.shape, 3)


def point_jacobians(arms: Floats) -> Floats:
    """(..., 3, 6) how a step moves points that lie at `arms` = X − t from their scan's center."""
    J = np.empty((*arms.shape, STEP))
    J[..., SHIFTS] = np.eye(3)
    J[..., TURNS] = -cross_matrices(arms)
    return J


def level(R: Floats) -> Floats:
    """The rotations about z alone that are nearest to R (..., 3, 3)."""
    heading = np.arctan2(R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1])
    levelled = np.zeros(R.shape)
    levelled[..., 0, 0] = levelled[..., 1, 1] = np.cos(heading)
    levelled[..., 1, 0] = np.sin(heading)
    levelled[..., 0, 1] = -np.sin(heading)
    levelled[..., 2, 2] = 1.0
    return levelled


def scan_blocks(values: Floats, free: Flags, names: Sequence[str]) -> Blocks:
    """The blocks that start at `values` (k, 12), with the components `free` (k, 6) unknown."""
    return Blocks(
        SCAN,
        values,
        _COMPONENTS,
        free,
        retraction=Retraction(_retract, _jacobian),
        label=functools.partial(_label, names),
    )


def _label(names: Sequence[str], scan: int, component: str) -> str:
    return f"{component} of {names[scan]}"


def steps_between(first: Floats, second: Floats) -> Floats:
    """(..., 6) the steps that take the values `first` (..., 12) to the `second`."""
    turns = Rotation.from_matrix(rotations(second) @ rotations(first).swapaxes(-1, -2))
    return np.concatenate([positions(second) - positions(first), turns.as_rotvec()], axis=-1)


def _retract(values: Floats, steps: Floats) -> Floats:
    turns = np.array([rotation_by(turn).R for turn in steps[:, TURNS]])
    return pose_values(turns @ rotations(values), positions(values) + steps[:, SHIFTS])


def _jacobian(values: Floats) -> Floats:
    """(k, 12, 6). A turn about axis i changes R by Gᵢ R, for the generator Gᵢ."""
    J = np.zeros((len(values), STORED, STEP))
    J[:, 9:, SHIFTS] = np.eye(3)
    J[:, :9, TURNS] = (GENERATORS[3] @ rotations(values)[:, None]).reshape(-1, 3, 9).swapaxes(1, 2)
    return J
