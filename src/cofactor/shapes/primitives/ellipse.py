"""The ellipse, in the plane and in space."""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import ALL, HERE, Z, basis, put_direction, put_place
from cofactor.shapes.geometry.pose import SHIFT, SIZE_STEP, TURN, Triple
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ANGLE, ShapeModel, angle_of
from cofactor.shapes.primitives.quadrics import (
    central_poses,
    idle_turns,
    nearest_on_ellipsoid,
    put_semi_axes,
)
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Ellipse:
    """An ellipse in the plane.

    Attributes
    ----------
    semi_axes : (2,) the longer first
    direction : the unit vector along the longer axis, which does not point to −x
    angle : that of `direction`, from +x towards +y, in radians
    """

    center: Floats
    semi_axes: Floats
    direction: Floats
    angle: float = field(metadata=ANGLE)


@dataclass(frozen=True, eq=False)
class Ellipse3D:
    """An ellipse in space. Neither `direction` nor `normal` points down."""

    center: Floats
    semi_axes: Floats
    direction: Floats
    normal: Floats


def fit_ellipse(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Any]:
    """Fit an ellipse to at least five points (n, 2) or (n, 3), by their geometric distances.

    Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> t = np.linspace(0, 4, 20)
    >>> cf.fit_ellipse(np.c_[1 + 2 * np.cos(t), 3 * np.sin(t)]).shape.semi_axes.round(9)
    array([3., 2.])
    """
    source = as_source(points)
    return fit_shape(MODELS[source.dimension], source, sigma, cov, options)


@inline
def _nearest(x: float, y: float, sizes: Triple) -> tuple[float, Triple, Triple]:
    d, n, rates = nearest_on_ellipsoid(
        (x, y, 0.0), (sizes[0], sizes[1], abs(sizes[0]) + abs(sizes[1]))
    )
    return d, (n[0], n[1], 0.0), rates


@inline
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, rates = _nearest(x, y, sizes)
    return (n[0], n[1], x * n[1] - y * n[0], rates[0], rates[1], d), n


@inline
def _outwards(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, rates = _nearest(x, y, sizes)
    return (n[0], n[1], 0.0, 0.0, 0.0, x * n[1] - y * n[0], rates[0], rates[1], d), n


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    """The levers are those of the foot, as for the circle."""
    d, n, _ = _nearest(x, y, sizes)
    return (0.0, 0.0, 1.0, y - d * n[1], d * n[0] - x, 0.0, 0.0, 0.0, z), Z


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    return central_poses(points, weights, 2)[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    k = 2 if len(x) == 6 else 3
    put_place(frame, pose, HERE, ALL, x[:k], J)
    longer = put_semi_axes(frame, pose, x[k : k + 2], J[k:])[0]
    put_direction(frame, pose, basis(longer), 0.0, x[k + 2 : 2 * k + 2], J[k + 2 :])
    if k == 3:
        put_direction(frame, pose, Z, 0.0, x[8:], J[8:])


class _Oval(ShapeModel[Any]):
    name, thin = "ellipse", 1

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield curvature_insignificant(diagnostics, 1, "semi_axes")
        yield from (insignificant(diagnostics, k, "semi_axes") for k in range(2))

    def idle(self, pose: Floats) -> list[int]:
        return idle_turns(pose, 2)

    def surface_coordinates(self, shape: Any, points: Floats) -> dict[str, Floats]:
        """From `direction`, about the centre."""
        major, offsets = np.append(shape.direction, 0)[:3], points - np.append(shape.center, 0)[:3]
        minor = np.cross(getattr(shape, "normal", Z), major)
        return {"around": np.arctan2(offsets @ minor, offsets @ major)}


class _InPlane(_Oval):
    kind, dimension = Ellipse, 2
    free = np.array([SHIFT, SHIFT + 1, TURN + 2, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"center": 2, "semi_axes": 2, "direction": 2})
    kernels = compile_shape("ellipse2", len(free), _in_plane, _guess, _describe)

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {"angle": angle_of(fields["direction"][..., 1], fields["direction"][..., 0])}


class _InSpace(_Oval):
    kind, rows = Ellipse3D, 2
    free = np.arange(SIZE_STEP + 2)
    fields = MappingProxyType({"center": 3, "semi_axes": 2, "direction": 3, "normal": 3})
    kernels = compile_shape("ellipse3", len(free), _outwards, _guess, _describe, second=_upwards)


MODELS: dict[int, ShapeModel[Any]] = {2: _InPlane(), 3: _InSpace()}
