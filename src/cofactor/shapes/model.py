"""What a shape's file supplies to the fit, and how its fields become the shape a caller sees."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, Indices
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics
from cofactor.shapes.geometry.pose import MOTION, SIZE_STEP
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.traits import Traits

Shape = TypeVar("Shape")
Fields = dict[str, NDArray[Any]]  # by name; real, or complex during a complex step

ANGLE = {"angle": True}  # the metadata of a field in radians
UNIT_VECTORS = "direction", "normal", "major", "middle", "minor"  # the fields of length 1

# A complex step takes no difference, so it can be so small that its square is lost in rounding.
COMPLEX_STEP = 1e-30


class ShapeModel(ABC, Generic[Shape]):
    """One kind of shape: its kernels, its fields, and its checks for degeneracy.

    `x` is the vector of the fields in the caller's coordinates. The methods take one `x`, or a
    stack of them with the fields along the last axis.

    Attributes
    ----------
    name : the shape's name in messages
    kind : the data class of the shape
    fields : the name and length of each field in `x`. The class's other fields are `derived`.
    free : the entries of a motion (see `pose`) that change the shape, in the order of the
        Jacobian's columns
    dimension : the number of coordinates of a point
    rows : the number of conditions on each point: 2 for a curve in space, and otherwise 1
    last_spread_axis : the last principal axis along which error-free points of such a shape
        spread: 0 for a line, 1 for a plane or a curve in one, and 2 for a curved surface
    max_starts : the most starts worth trying
    accept_start_below : the first start is accepted, and no other tried, if its mean square
        distance is at most this share of the variance along `last_spread_axis`. The default asks
        for a tenth in standard deviation.
    size_powers : for each size, 1 if it is a radius, −1 if it is a curvature, and otherwise 0
    closed : how many coordinates of its chart close
    widest_band : the widest that RANSAC tries, in the least radius. A wider ring is a blob.
    flat : whether it is a plane or a line
    """

    name: ClassVar[str]
    kind: Callable[..., Shape]
    fields: ClassVar[Mapping[str, int]]
    free: ClassVar[Indices]
    kernels: ClassVar[Kernels]
    dimension = 3
    rows = 1
    last_spread_axis = 2
    max_starts = 60
    accept_start_below = 0.01
    size_powers = 0.0, 0.0, 0.0
    closed = 1
    widest_band = 0.35
    flat = False

    @functools.cached_property
    def traits(self) -> Traits:
        """The attributes as kernels take them."""
        size = sum(self.fields.values())
        return Traits._make(
            size if name == "size" else getattr(self, name) for name in Traits._fields
        )

    @abstractmethod
    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check each way in which points can leave a field of this shape undetermined."""

    @abstractmethod
    def surface_coordinates(self, shape: Any, points: Floats) -> dict[str, Floats]:
        """Where points (n, 3) are on the shape, in one or two named coordinates."""

    def outward(self, frame: Floats, pose: Floats) -> float:
        """The sign that makes the kernels' distances positive outside; 0 if they have none."""
        return 1.0

    def symmetries(self, pose: Floats) -> list[int]:
        """The free motions that are symmetries at these sizes, such as a round ellipse's turn."""
        return []

    def as_free_motions(self, pose: Floats) -> Floats:
        """(len(free), 6) the free motions that change the shape as each shift and turn does.

        By default, a shift or a turn that is not free only slides the shape along itself.
        """
        return np.eye(MOTION, SIZE_STEP)[self.free]

    def derived(self, fields: Fields) -> Fields:
        """The fields of `kind` that follow from those in `x`. This must take complex numbers."""
        return {}

    def describe(self, frame: Floats, pose: Floats) -> tuple[Floats, Floats]:
        """The fields x of a pose, and their Jacobian by the free motions."""
        size = sum(self.fields.values())
        x = np.empty(size)
        J = np.zeros((size, MOTION))
        self.kernels.describe(frame, pose, x, J)
        return x, J[:, self.free]

    def split(self, x: NDArray[Any]) -> Fields:
        """The fields in `x` by name. One of length 1 loses its axis."""
        parts = {}
        start = 0
        for name, length in self.fields.items():
            parts[name] = x[..., start] if length == 1 else x[..., start : start + length]
            start += length
        return parts

    def shape(self, x: Floats) -> Shape:
        """The shape with the fields `x`, and those derived from them."""
        fields = self.split(x)
        with np.errstate(all="ignore"):
            return self._instance(fields | self.derived(fields))

    def deviations(self, x: Floats, covariance: Floats, held: Iterable[str] = ()) -> Shape:
        """The same type, holding the standard deviation of each field; 0 for those `held`."""
        variances = np.einsum("...ii->...i", covariance)
        fields = self.split(np.sqrt(np.maximum(variances, 0.0)))
        with np.errstate(all="ignore"):
            fields |= self.derived_deviations(x, covariance)
        return self._instance(fields | {name: 0 * fields[name] for name in held})

    def empirical_deviations(
        self, x: Floats, formal: Floats, excess: Floats, held: Iterable[str]
    ) -> Shape:
        """`deviations` for the covariance `formal` + `excess`, but none below its formal one."""
        both = [
            vars(self.deviations(x, covariance, held)) for covariance in (formal, formal + excess)
        ]
        return self._instance({name: np.maximum(both[0][name], both[1][name]) for name in both[0]})

    def derived_deviations(self, x: Floats, covariance: Floats) -> Fields:
        """The standard deviations of the derived fields, from the diagonal of J C Jᵀ."""
        deviations = {}
        for name, J in self.derived_jacobians(x).items():
            variances = np.einsum("...ki,...ij,...kj->...k", J, covariance, J)
            value = self.derived(self.split(x))[name]
            deviations[name] = np.sqrt(np.abs(variances)).reshape(np.shape(value))
        return deviations

    def derived_jacobians(self, x: Floats) -> dict[str, Floats]:
        """The Jacobian (..., k, len(x)) of each derived field of k entries.

        It is found by complex steps, ∂f/∂xⱼ = Im f(x + i h eⱼ) / h (Squire and Trapp 1998).
        """
        steps = 1j * COMPLEX_STEP * np.eye(x.shape[-1])
        stepped = self.derived(self.split(x[..., None, :] + steps))
        return {
            name: np.swapaxes(value.imag.reshape(*x.shape, -1), -1, -2) / COMPLEX_STEP
            for name, value in stepped.items()
        }

    def is_angle(self, name: str) -> bool:
        """Whether the field of this name is in radians."""
        kind: object = self.kind
        assert dataclasses.is_dataclass(kind)
        fields = dataclasses.fields(kind)
        return any(field.name == name and field.metadata.get("angle") for field in fields)

    def _instance(self, fields: Fields) -> Shape:
        """An instance of `kind` with copies of the fields, and Python's floats for scalars."""
        copies = {
            name: np.array(value) if np.ndim(value) else float(value)
            for name, value in fields.items()
        }
        return self.kind(**copies)


def angle_of(y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """`arctan2`, extended to complex steps by its differential (x dy − y dx) / (x² + y²)."""
    angle = np.arctan2(np.real(y), np.real(x))
    if np.iscomplexobj(y):
        return angle + 1j * (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)
    return angle
