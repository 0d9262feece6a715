"""What a shape's file supplies."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics
from cofactor.shapes.geometry.pose import MOTION
from cofactor.shapes.kernels.factory import Kernels

Shape = TypeVar("Shape")

ANGLE = {"angle": True}  # the metadata of a field in radians
UNIT_VECTORS = "direction", "normal", "major", "middle", "minor"


class ShapeModel(ABC, Generic[Shape]):
    """One kind of shape. Its methods take one `x`, or a stack of them.

    Attributes
    ----------
    kind : the data class of the shape
    fields : the name and length of each field in `x`. The class's other fields are `derived`.
    free : the entries of a motion (see `pose`) that change the shape
    rows : the conditions on each point: 2 for a curve in space
    thin : the last principal axis along which the points of such a shape spread
    guesses : the most starts worth trying
    clear : a mean square, over the spread along `thin`, below which no other start is tried
    reciprocal : whether its one size is a curvature
    flat : whether it is a plane or a line
    """

    name: ClassVar[str]
    kind: Callable[..., Shape]
    fields: ClassVar[Mapping[str, int]]
    free: ClassVar[Indices]
    kernels: ClassVar[Kernels]
    dimension, rows, thin, guesses, flat = 3, 1, 2, 60, False
    clear, reciprocal = 0.01, False

    @abstractmethod
    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Whether the points leave a field undetermined for a reason of this shape's, and why."""

    @abstractmethod
    def surface_coordinates(self, shape: Any, points: Floats) -> dict[str, Floats]:
        """Where points are on the shape, in one or two coordinates."""

    def outward(self, frame: Floats, pose: Floats) -> float:
        """The sign that makes the kernels' distances positive outside; 0 if they have none."""
        return 1.0

    def idle(self, pose: Floats) -> list[int]:
        """The free motions that do not change a shape of these very sizes."""
        return []

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {}

    def describe(self, frame: Floats, pose: Floats) -> tuple[Floats, Floats]:
        """The fields, and their derivatives by the free motions."""
        size = sum(self.fields.values())
        x, J = np.empty(size), np.zeros((size, MOTION))
        self.kernels.describe(frame, pose, x, J)
        return x, J[:, self.free]

    def split(self, x: Floats) -> dict[str, Any]:
        parts, at = {}, 0
        for name, length in self.fields.items():
            parts[name] = x[..., at] if length == 1 else x[..., at : at + length]
            at += length
        return parts

    def shape(self, x: Floats) -> Shape:
        fields = self.split(x)
        with np.errstate(all="ignore"):
            return self._made(fields | self.derived(fields))

    def deviations(self, x: Floats, covariance: Floats, held: Iterable[str] = ()) -> Shape:
        """The same type, holding the standard deviation of each field; 0 of those `held`."""
        fields = self.split(np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0.0)))
        with np.errstate(all="ignore"):
            fields |= self.derived_deviations(x, covariance)
        return self._made(fields | {name: 0 * fields[name] for name in held})

    def derived_deviations(self, x: Floats, covariance: Floats) -> dict[str, Any]:
        return {
            name: np.sqrt(np.abs(np.einsum("...ki,...ij,...kj->...k", J, covariance, J))).reshape(
                np.shape(self.derived(self.split(x))[name])
            )
            for name, J in self.derived_jacobians(x).items()
        }

    def derived_jacobians(self, x: Floats) -> dict[str, Floats]:
        """The derivatives (..., k, len(x)) of the derived fields, which take complex steps."""
        stepped = self.derived(self.split(x[..., None, :] + 1e-30j * np.eye(x.shape[-1])))
        return {
            name: np.swapaxes(value.imag.reshape(*x.shape, -1), -1, -2) / 1e-30
            for name, value in stepped.items()
        }

    def is_angle(self, name: str) -> bool:
        fields = dataclasses.fields(self.kind)  # type: ignore[arg-type]
        return any(field.name == name and field.metadata.get("angle") for field in fields)

    def _made(self, fields: dict[str, Any]) -> Shape:
        return self.kind(**{k: np.array(v) if np.ndim(v) else float(v) for k, v in fields.items()})


def angle_of(y: Any, x: Any) -> Any:
    """`arctan2`, for complex steps too."""
    angle = np.arctan2(np.real(y), np.real(x))
    if np.iscomplexobj(y):
        return angle + 1j * (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)
    return angle
