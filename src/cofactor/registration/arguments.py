"""The checks of the arguments of `register`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, finite_array, index_array, is_dask, real_array, require_finite
from cofactor.errors import InputError
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.registration.links import WORLD

# Of Rᵀ R − I. A pose that was typed with three decimals is within it, and one with a scale is not.
_ORTHOGONAL_UP_TO = 5e-3
_ROUNDING = 1e-14  # up to which a rotation is kept as it is, so that a held pose keeps every digit


def listed_by_scan(value: Any, name: str) -> list[Any]:
    """An argument with an entry for each scan; empty for None."""
    if value is None:
        return []
    is_one_cloud = (isinstance(value, np.ndarray) or is_dask(value)) and value.ndim == 2
    if is_one_cloud or isinstance(value, Mapping | str) or not hasattr(value, "__iter__"):
        raise InputError(f"{name} must be a list with an entry for each scan")
    return list(value)


def checked_scan(value: object, name: str) -> NDArray[Any] | None:
    """The finite points (n, 3) of a scan, in their own precision and not copied; None for none."""
    if value is None:
        return None
    points = real_array(value, name)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"{name} must have shape (n, 3), but has {points.shape}")
    require_finite(points, name)
    return points if len(points) else None


def checked_poses(value: object, count: int) -> Floats:
    """A copy of (count, 4, 4) rigid motions, whose rotations are made exactly orthogonal."""
    poses = finite_array(value, "poses")
    if poses.shape != (count, 4, 4):
        raise InputError(f"poses must have shape ({count}, 4, 4), but has {poses.shape}")
    for scan, pose in enumerate(poses):
        if np.abs(pose[3] - [0, 0, 0, 1]).max() > _ORTHOGONAL_UP_TO:
            raise InputError(f"the last row of poses[{scan}] must be 0 0 0 1; is it transposed?")
        R = pose[:3, :3]
        error = np.abs(R.T @ R - np.eye(3)).max()
        if error > _ORTHOGONAL_UP_TO or np.linalg.det(R) < 0:
            raise InputError(f"poses[{scan}] is no rigid motion: it scales, shears or mirrors")
        pose[:3, :3] = R if error < _ROUNDING else nearest_rotation(R)
        pose[3] = 0, 0, 0, 1
    return poses


def held_scans(datum: Any, count: int, has_control: bool) -> tuple[int, ...]:
    """The `held` of a `Stance`."""
    is_word = isinstance(datum, str)
    if is_word and datum not in ("free", "control"):
        raise InputError(f"datum must be one or more scans, 'control' or 'free', not {datum!r}")
    if has_control:
        if not (datum is None or (is_word and datum == "control")):
            raise InputError("the control points set the datum, so leave `datum` out")
        return (WORLD,)
    if is_word:
        if datum == "control":
            raise InputError("a datum by control needs control points")
        return ()
    held = np.unique(index_array(0 if datum is None else datum, count, "datum"))
    if not len(held):
        raise InputError("datum names no scan; for a free one, give 'free'")
    return tuple(held.tolist())


def tilt_sigmas(levelled: Any, sigma_tilt: Any, count: int) -> Floats:
    """The `tilts` of a `Stance`."""
    flags = real_array(levelled, "levelled")
    sigmas = np.asarray(
        real_array(np.inf if sigma_tilt is None else sigma_tilt, "sigma_tilt"), float
    )
    for name, values in ("levelled", flags), ("sigma_tilt", sigmas):
        if values.shape not in ((), (count,)):
            raise InputError(f"{name} must be one value, or one for each of the {count} scans")
    if flags.dtype != bool:
        raise InputError("levelled must be True or False")
    if not (sigmas >= 0).all():
        raise InputError(f"sigma_tilt must be an angle of 0 or more, but is {sigma_tilt}")
    if flags.all() and sigma_tilt is not None:
        raise InputError("levelled scans have no tilt, so give levelled or sigma_tilt")
    return np.where(flags, 0.0, sigmas) * np.ones(count)


def checked_length(value: Any, name: str, may_be_zero: bool = False) -> float | None:
    """A positive number, or None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real)
    if not (is_number and 0 <= value < math.inf and (value or may_be_zero)):
        raise InputError(f"{name} must be a positive length, but is {value!r}")
    return float(value)


def scan_names(names: Sequence[object] | None, count: int) -> list[str]:
    """What messages call the scans."""
    if names is None:
        return [f"scan {scan}" for scan in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"names must have an entry for each of the {count} scans")
    return list(map(str, names))
