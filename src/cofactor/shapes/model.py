"""What a shape's file supplies."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.shapes.kernels import Kernels
from cofactor.shapes.pose import GROWTH, MOTION, SIZES

Shape = TypeVar("Shape")
Doubts = Iterator[tuple[Any, str]]

ANGLE = {"angle": True}  # the metadata of a field in radians
UNIT_VECTORS = "direction", "normal", "major", "middle", "minor"
PERIODIC = "around", "tube"  # the coordinates of a chart that close on themselves
_THIN_UP_TO = 1e-3  # a variance of the points, over the one before
_DISTINCT_FROM = 12.0  # a χ² with two degrees of freedom
UNBENT = "is not determined: the points show no curvature above their scatter"
_SIGNIFICANT_FROM = 4.0  # standard deviations
FLAT_UP_TO = 1e-14  # a variance of the points over the first, which may be rounding alone
_FEW_UP_TO = 10  # degrees of freedom
_DEEP_FROM = 0.5  # radians of arc


class Evidence(NamedTuple):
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
        return size, size**2 / self.variances[..., GROWTH + k]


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
    def doubts(self, evidence: Evidence) -> Doubts:
        """Whether the points leave a field undetermined for a reason of this shape's, and why."""

    @abstractmethod
    def chart(self, shape: Any, points: Floats) -> dict[str, Floats]:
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
            for name, J in self.rates(x).items()
        }

    def rates(self, x: Floats) -> dict[str, Floats]:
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


def across(direction: Floats) -> Floats:
    """Two unit rows that make a right-handed triple with it: x and y, turned the shortest way."""
    x, y, z = direction * (1 if direction[2] >= 0 else -1)
    rows = np.eye(3)[:2] - np.outer([x, y], [x, y, 1 + z]) / (1 + z)
    return rows if direction[2] >= 0 else rows * [[1], [-1]]


def cylindrical(points: Floats, origin: Floats, direction: Floats) -> tuple[Floats, Floats, Floats]:
    """The angle around an axis, the distance from it, and the height along it."""
    x, y, z = np.vstack([across(direction), direction]) @ (points - origin).T
    return np.arctan2(y, x), np.hypot(x, y), z


def spherical(points: Floats) -> dict[str, Floats]:
    x, y, z = points.T
    return {"around": np.arctan2(y, x), "latitude": np.arctan2(z, np.hypot(x, y))}


def unbent(evidence: Evidence, thin: int, field: str) -> tuple[Any, str]:
    """Doubt a curved shape that fits little better than a flat one."""
    gain = evidence.spreads[..., thin] - evidence.scatter
    little = (gain <= evidence.scatter) | (gain * evidence.dof <= 30 * evidence.scatter)
    flat = (little & (evidence.dof > 0)) | (evidence.spreads[..., thin] < FLAT_UP_TO)
    return flat, f"{field} {UNBENT}"


def is_weak(significance: Any, curvature: Any, dof: Any) -> Any:
    """A few points never give much significance, so for them a deep arc will do instead."""
    excused = (np.abs(curvature) * 12**0.5 > _DEEP_FROM) & (dof <= _FEW_UP_TO)
    return (significance < _SIGNIFICANT_FROM**2) & ~excused


def insignificant(evidence: Evidence, k: int, field: str, power: int = -1) -> tuple[Any, str]:
    """This `power` of size k is a curvature."""
    size, significance = evidence.size(k)
    reason = f"{field} is not determined: the points fit about as well for far other values"
    return is_weak(significance, size**power, evidence.dof), reason


def is_thin(spreads: Floats, last: int) -> Any:
    return spreads[..., last + 1] <= _THIN_UP_TO * spreads[..., last]


def alike(best: Any, other: Any, dof: Any) -> Any:
    """Whether two sums of squares, of flat shapes at right angles, differ by no more than noise."""
    return (dof > 0) & ((other - best) ** 2 * dof < 4 * _DISTINCT_FROM * other * best)
