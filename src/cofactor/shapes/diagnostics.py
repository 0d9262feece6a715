"""The tests from which each shape builds its doubts that the points determine it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.shapes.geometry.pose import SIZE_STEP, SIZES

DegeneracyChecks = Iterator[tuple[Any, str]]
_THIN_UP_TO = 1e-3  # a variance of the points, over the one before
_DISTINCT_FROM = 12.0  # a χ² with two degrees of freedom
NO_CURVATURE = "is not determined: the points show no curvature above their scatter"
_SIGNIFICANT_FROM = 4.0  # standard deviations
FLAT_UP_TO = 1e-14  # a variance of the points over the first, which may be rounding alone
_FEW_UP_TO = 10  # degrees of freedom
_DEEP_FROM = 0.5  # radians of arc


class FitDiagnostics(NamedTuple):
    """What decides whether points determine the shape found; in a batch, with a row a segment.

    All is in the frame's unit.
    """

    spreads: Floats
    pose: Floats
    dof: Any
    scatter: Any  # the mean square distance, with the weights that the spreads have
    variances: Floats  # a posteriori, of all nine motions; NaN if the equations are singular
    omega_at: Callable[[Floats], float] | None = None  # if the errors are not isotropic

    def size(self, k: int) -> tuple[Any, Any]:
        """One of the pose's sizes, and the square of that over its standard deviation."""
        size = self.pose[..., SIZES + k]
        return size, size**2 / self.variances[..., SIZE_STEP + k]


def curvature_insignificant(diagnostics: FitDiagnostics, thin: int, field: str) -> tuple[Any, str]:
    """Doubt a curved shape that fits little better than a flat one."""
    gain = diagnostics.spreads[..., thin] - diagnostics.scatter
    little = (gain <= diagnostics.scatter) | (gain * diagnostics.dof <= 30 * diagnostics.scatter)
    flat = (little & (diagnostics.dof > 0)) | (diagnostics.spreads[..., thin] < FLAT_UP_TO)
    return flat, f"{field} {NO_CURVATURE}"


def is_weak(significance: Any, curvature: Any, dof: Any) -> Any:
    """A few points never give much significance, so for them a deep arc will do instead."""
    excused = (np.abs(curvature) * 12**0.5 > _DEEP_FROM) & (dof <= _FEW_UP_TO)
    return (significance < _SIGNIFICANT_FROM**2) & ~excused


def insignificant(
    diagnostics: FitDiagnostics, k: int, field: str, power: int = -1
) -> tuple[Any, str]:
    """This `power` of size k is a curvature."""
    size, significance = diagnostics.size(k)
    reason = f"{field} is not determined: the points fit about as well for far other values"
    return is_weak(significance, size**power, diagnostics.dof), reason


def is_thin(spreads: Floats, last: int) -> Any:
    return spreads[..., last + 1] <= _THIN_UP_TO * spreads[..., last]


def alike(best: Any, other: Any, dof: Any) -> Any:
    """Whether two sums of squares, of flat shapes at right angles, differ by no more than noise."""
    return (dof > 0) & ((other - best) ** 2 * dof < 4 * _DISTINCT_FROM * other * best)
