"""The unknowns of a fit as parameter blocks: the shape's pose, and the errors that scans share.

Their values are called the *state*. It starts with the pose, so a kernel takes it as one. Then come
the shared errors of each scan, in their own standard deviations. Those are unknowns with a prior,
which is the same as giving the points a covariance that is block-diagonal plus low rank.
"""

import functools
from typing import Any

import numpy as np

from cofactor.engine.parameters import Blocks, Parameters
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.geometry.blocks import pose_blocks
from cofactor.shapes.kernels.frames import IDENTITY_POSE
from cofactor.shapes.model import ShapeModel

# The names of the two kinds of block.
SHAPE = "shape"
SCAN = "scan"

_SCAN_ERRORS = (
    *(f"the shift along {axis}" for axis in "xyz"),
    *(f"the turn about {axis}" for axis in "xyz"),
    "the range offset",
)


def parameters_of(model: ShapeModel[Any], errors: PointErrors) -> Parameters:
    """The blocks of a fit. They give its layout and its retraction; `starts` finds its start."""
    scans = len(errors.scanners) if errors.shared else 0
    return _declared(tuple(model.free.tolist()), scans)


@functools.lru_cache
def _declared(free: tuple[int, ...], scans: int) -> Parameters:
    pose = pose_blocks(SHAPE, IDENTITY_POSE[None], np.array(free))
    scan_errors = Blocks(SCAN, np.zeros((scans, len(_SCAN_ERRORS))), _SCAN_ERRORS)
    return Parameters(pose, scan_errors)
