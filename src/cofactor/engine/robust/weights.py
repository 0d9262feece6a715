"""The weight functions of M-estimators, and a caller's choice among them.

Each takes t ≥ 0, a standardised residual over the tuning constant, and returns ψ(t) / t. Python
calls them on arrays, and kernels on single numbers.
"""

import enum
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline
from cofactor.errors import InputError

OUTLIER_LEVEL = 0.001  # of the test that calls a group an outlier, as for `outlier_test`
SLOPE_STEP = 1e-6  # relative, for the derivative of the weights; two digits of it would do

_DANISH_ZERO_FROM = 30.0  # exp(1 − 30²) underflows to zero, and t² may not overflow


class WeightFunction(enum.IntEnum):
    """The number by which a kernel is told which weights to use."""

    HUBER = 0
    TUKEY = 1
    DANISH = 2
    IGG3 = 3
    CAUCHY = 4
    SMOOTH_L1 = 5


@inline
def weight(function: int, t: Any) -> Any:
    """The weight from 0 to 1 that this `WeightFunction` gives to t."""
    if function == WeightFunction.HUBER:
        return _huber(t)
    if function == WeightFunction.TUKEY:
        return _tukey(t)
    if function == WeightFunction.DANISH:
        return _danish(t)
    if function == WeightFunction.IGG3:
        return _igg3(t)
    if function == WeightFunction.CAUCHY:
        return _cauchy(t)
    return _smooth_l1(t)


@inline
def _huber(t: Any) -> Any:
    """1 up to t = 1, then 1/t (Huber 1964)."""
    return 1.0 / np.maximum(t, 1.0)


@inline
def _tukey(t: Any) -> Any:
    """(1 − t²)² up to t = 1, then 0: the biweight (Beaton and Tukey 1974)."""
    return np.square(1.0 - np.square(np.minimum(t, 1.0)))


@inline
def _danish(t: Any) -> Any:
    """1 up to t = 1, then exp(1 − t²), after Krarup, Juhl and Kubik (1980)."""
    return np.exp(1.0 - np.square(np.minimum(np.maximum(t, 1.0), _DANISH_ZERO_FROM)))


@inline
def _igg3(t: Any) -> Any:
    """1 up to t = 1, then (3 − t)² / 4t up to t = 3, then 0 (Yang, Song and Xu 2002)."""
    return _huber(t) * np.square((3.0 - np.minimum(np.maximum(t, 1.0), 3.0)) / 2.0)


@inline
def _cauchy(t: Any) -> Any:
    """1 / (1 + t²), of the cost log(1 + t²). A far residual loses its pull, but never all of it."""
    return np.square(_smooth_l1(t))


@inline
def _smooth_l1(t: Any) -> Any:
    """1 / √(1 + t²), of the cost √(1 + t²): the L1 norm with a rounded corner, which is convex."""
    return 1.0 / np.hypot(1.0, t)


@inline
def loss(function: int, t: float) -> float:
    """ρ(t) = ∫ t w dt, for the weight functions of `METHODS`."""
    if function == WeightFunction.TUKEY:
        square = min(t * t, 1.0)
        return square * (3.0 - square * (3.0 - square)) / 6.0
    if t <= 1.0:
        return t * t / 2
    if function == WeightFunction.HUBER:
        return t - 0.5
    if function == WeightFunction.DANISH:
        return 1.0 - _danish(t) / 2
    return 0.5 + (8.0 - (3.0 - min(t, 3.0)) ** 3) / 12.0


@inline
def net_slopes(slopes: float, weights: float) -> float:
    """Σ ψ′, but at least half of Σ w. Falling weights make ψ′ negative, so it could vanish."""
    return max(slopes, weights / 2)


@inline
def hubers_omega(psi_squares: float, count: float, weights: float, slopes: float) -> float:
    """The Ω, over the square of the scale s, that gives Huber's (1981) variance factor.

    His covariance is s² E[ψ²] / E[ψ′]² · N⁻¹, for ψ(u) = u w(u) and the unweighted N. No outlier
    has much effect on it. The cofactors at hand are of the weighted N, smaller by E[w], so

        Ω = s² · Σ ψ² · m · Σ w / (Σ ψ′)²,

    for m groups of some weight. Σ ψ² is over their rows, and ψ′ = w + u w′ / rows is the mean over
    the directions of a group.
    """
    return psi_squares * count * weights / net_slopes(slopes, weights) ** 2


# The methods that a caller may name, with their usual tuning constants. Those of Huber and Tukey
# keep 95 % of the efficiency of least squares on normal errors; the others are in the range that
# geodetic practice uses.
METHODS = {
    "huber": (WeightFunction.HUBER, 1.345),
    "tukey": (WeightFunction.TUKEY, 4.685),
    "danish": (WeightFunction.DANISH, 2.5),
    "igg3": (WeightFunction.IGG3, 1.75),
}


@dataclass(frozen=True)
class Robust:
    """An M-estimator, for the argument `robust`. A method's name, or True for "tukey", will do too.

    With t the standardised residual over `tuning` · `scale`, the weights are:

    ======  ======  ====================================================
    method  tuning  weight
    ======  ======  ====================================================
    huber   1.345   1 up to t = 1, then 1/t
    tukey   4.685   (1 − t²)² up to t = 1, then 0
    danish  2.5     1 up to t = 1, then exp(1 − t²)
    igg3    1.75    1 up to t = 1, then (3 − t)² / 4t up to t = 3, then 0
    ======  ======  ====================================================

    Parameters
    ----------
    scale : the factor on the given standard deviations; 1 trusts them. If left out, it is estimated
        from the residuals, in a way that outliers do not reach.
    """

    method: str = "tukey"
    tuning: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"robust must be one of {', '.join(METHODS)}, not {self.method!r}")
        for name, value in ("tuning", self.tuning), ("scale", self.scale):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number, but is {value!r}")

    def _weights(self, u: Floats) -> Floats:
        """The weights of standardised residuals u, which are already divided by the scale."""
        function, usual_tuning = METHODS[self.method]
        return weight(function, u / (self.tuning or usual_tuning))


RobustLike: TypeAlias = Robust | str | bool | None


def as_robust(robust: RobustLike) -> Robust | None:
    """The estimator that the argument `robust` asks for, or None for least squares."""
    if isinstance(robust, Robust | None):
        return robust
    if isinstance(robust, bool | np.bool_):
        return Robust() if robust else None
    return Robust(str(robust))
