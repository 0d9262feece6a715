"""The choice of a robust estimator: its weight function and its scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError


def _huber(u: Floats) -> Floats:
    return 1 / np.maximum(u, 1.0)


def _tukey(u: Floats) -> Floats:
    return np.square(1 - np.square(np.minimum(u, 1.0)))


def _danish(u: Floats) -> Floats:
    return np.exp(1 - np.square(np.clip(u, 1.0, 30.0)))


def _igg3(u: Floats) -> Floats:
    return _huber(u) * np.square((3 - np.clip(u, 1.0, 3.0)) / 2)


# Each takes the miss over its tuning constant, which follows it here.
METHODS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "huber": (_huber, 1.345),
    "tukey": (_tukey, 4.685),
    "danish": (_danish, 2.5),
    "igg3": (_igg3, 1.75),
}


@dataclass(frozen=True)
class Robust:
    """An M-estimator, for the argument `robust`. A method's name, or True for "tukey", will do too.

    With t the miss over `tuning` · `scale`, the weights are:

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
        in each round from the median miss.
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

    def _weights(self, misses: Floats) -> Floats:
        function, usual = METHODS[self.method]
        return function(misses / (self.tuning or usual))


RobustLike: TypeAlias = Robust | str | bool | None


def as_robust(robust: RobustLike) -> Robust | None:
    if isinstance(robust, Robust | None):
        return robust
    if isinstance(robust, bool | np.bool_):
        return Robust() if robust else None
    return Robust(str(robust))
