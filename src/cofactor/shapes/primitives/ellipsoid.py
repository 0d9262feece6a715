"""The ellipsoid."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import ALL, HERE, basis, put_direction, put_place
from cofactor.shapes.geometry.pose import SIZE_STEP, Triple, cross
from cofactor.shapes.geometry.surface_coordinates import spherical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.quadrics import (
    central_poses,
    idle_turns,
    nearest_on_ellipsoid,
    put_semi_axes,
)
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """An ellipsoid with three axes.

    Attributes
    ----------
    semi_axes : (3,) the longest first
    major, middle, minor : the unit vectors along them, which do not point down
    """

    center: Floats
    semi_axes: Floats
    major: Floats
    middle: Floats
    minor: Floats


def fit_ellipsoid(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Ellipsoid]:
    """Fit an ellipsoid to at least nine points. Arguments and errors are as for `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, rates = nearest_on_ellipsoid((x, y, z), sizes)
    return n + cross((x, y, z), n) + rates + (d,), n


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    return central_poses(points, weights, 3)[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, HERE, ALL, x[:3], J)
    for k, axis in enumerate(put_semi_axes(frame, pose, x[3:6], J[3:])):
        put_direction(frame, pose, basis(axis), 0.0, x[6 + 3 * k : 9 + 3 * k], J[6 + 3 * k :])


class _Model(ShapeModel[Ellipsoid]):
    name, kind = "ellipsoid", Ellipsoid
    free = np.arange(SIZE_STEP + 3)
    fields = MappingProxyType(dict.fromkeys(("center", "semi_axes", "major", "middle", "minor"), 3))
    kernels = compile_shape(name, len(free), _distance, _guess, _describe)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield curvature_insignificant(diagnostics, 2, "semi_axes")
        yield from (insignificant(diagnostics, k, "semi_axes") for k in range(3))

    def idle(self, pose: Floats) -> list[int]:
        return idle_turns(pose, 3)

    def surface_coordinates(self, shape: Ellipsoid, points: Floats) -> dict[str, Floats]:
        return spherical((points - shape.center) @ np.c_[shape.major, shape.middle, shape.minor])


MODELS = {3: _Model()}
