"""What a shape's file supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.shapes.cloud import Cloud
from cofactor.shapes.passes import Passes

Shape = TypeVar("Shape")


class Evidence(NamedTuple):
    """What decides whether the points determine the shape that was found."""

    cloud: Cloud
    pose: Floats
    omega: float
    dof: int
    variance: float  # of unit weight: a posteriori if there is redundancy, and above rounding
    weight: float  # the sum of the weights, in the frame's unit
    cofactor: Floats | None  # of the free motions; None if the normal equations are singular
    omega_at: Callable[[Floats], float]


class Description(ABC, Generic[Shape]):
    """How a fit's `x` makes a shape.

    Attributes
    ----------
    fields : the name and length of each field in `x`
    """

    name: ClassVar[str]
    fields: Mapping[str, int]

    @abstractmethod
    def shape(self, x: Floats) -> Shape:
        """The shape that has these fields."""

    def deviations(self, x: Floats, covariance: Floats) -> Shape:
        """The same type, holding the standard deviation of each field."""
        return self.shape(np.sqrt(covariance.diagonal()))

    def split(self, x: Floats) -> dict[str, Any]:
        parts, at = {}, 0
        for name, length in self.fields.items():
            parts[name] = float(x[at]) if length == 1 else x[at : at + length].copy()
            at += length
        return parts


class ShapeModel(Description[Shape]):
    """One kind of shape.

    Attributes
    ----------
    free : the entries of a motion (see `pose`) that change the shape
    """

    free: ClassVar[Indices]
    passes: ClassVar[Passes]

    @abstractmethod
    def start(self, cloud: Cloud) -> Floats:
        """Poses, of which one leads to the global minimum."""

    @abstractmethod
    def doubt(self, evidence: Evidence) -> str | None:
        """Which field the points leave undetermined for a reason of this shape's own, and why."""

    @abstractmethod
    def describe(self, cloud: Cloud, pose: Floats) -> tuple[Floats, Floats]:
        """The fields in the caller's coordinates, and their derivatives by the free motions."""


def upward(direction: Floats) -> float:
    """The sign that makes z positive; for a level direction y, and then x."""
    return next(1.0 if c > 0 else -1.0 for c in direction.tolist()[::-1] if abs(c) > 1e-12)
