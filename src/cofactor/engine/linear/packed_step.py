"""The linear step for a few unknowns whose normal equations a kernel has summed directly."""

from cofactor.linalg.dense.packed import normal_step

__all__ = ["normal_step"]
