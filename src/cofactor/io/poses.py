"""Files of poses: 4 × 4 matrices as text, one after another."""

import os
from pathlib import Path

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.errors import file_error
from cofactor.io.points import read_cloud


def read_poses(path: str | os.PathLike[str], count: int, encoding: str | None = None) -> Floats:
    """(count, 4, 4) from rows of four numbers, in any of the forms that a cloud's text may have."""
    halves = [
        read_cloud(path, columns=columns, dimension=2, encoding=encoding).points
        for columns in ([0, 1], [2, 3])
    ]
    rows = np.hstack(halves)
    if len(rows) != 4 * count:
        raise file_error(
            Path(path),
            f"{count} scans need {4 * count} rows of matrices, but there are {len(rows)}",
        )
    return rows.reshape(count, 4, 4)
