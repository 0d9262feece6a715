"""The ellipsoid. Its origin is the centre, and its sizes are its semi-axes aₖ."""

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
    size_insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import on_globe
from cofactor.shapes.geometry.fields import (
    ALL_AXES,
    NOT_DOWN,
    ZERO,
    unit_vector,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import SIZE_STEP, Triple, cross
from cofactor.shapes.geometry.surface_coordinates import spherical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.quadrics import (
    ellipsoid_distance,
    guess_ellipsoids,
    symmetry_turns,
    write_semi_axes,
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
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = n · (p − f) from the foot f on Σ fₖ² / aₖ² = 1 (see `ellipsoid_distance`).

    The Jacobian's columns are −∂d by the three shifts, the three turns, and the three semi-axes.
    """
    p = x, y, z
    d, n, d_semi_axes = ellipsoid_distance(p, sizes)
    d_shifts = n
    d_turns = cross(p, n)
    return d_shifts + d_turns + d_semi_axes + (d,), n


@inline
def _chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """That of the sphere which the ellipsoid is stretched from."""
    return on_globe(x / sizes[0], y / sizes[1], z / sizes[2])


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The starts of `guess_ellipsoids`.

    The first is the `algebraic_quadric` pᵀ M p + b · p + c = 0 with tr M = 3.
    """
    return guess_ellipsoids(points, weights, 3)[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre into x[0:3], the semi-axes into x[3:6], and their axes into x[6:15]."""
    write_point(frame, pose, ZERO, ALL_AXES, x[:3], J)
    order = write_semi_axes(frame, pose, x[3:6], J[3:])
    for rank, axis in enumerate(order):
        start = 6 + 3 * rank
        write_direction(frame, pose, unit_vector(axis), NOT_DOWN, x[start : start + 3], J[start:])


class _Model(ShapeModel[Ellipsoid]):
    """The model of an ellipsoid."""

    name = "ellipsoid"
    kind = Ellipsoid
    size_powers = 1.0, 1.0, 1.0
    closed = 2
    free = np.arange(SIZE_STEP + 3)  # all motions
    fields = MappingProxyType({"center": 3, "semi_axes": 3, "major": 3, "middle": 3, "minor": 3})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, _chart)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for points that a plane fits about as well, and for insignificant semi-axes."""
        yield curvature_insignificant(diagnostics, self.last_spread_axis, "semi_axes")
        for k in range(3):
            yield size_insignificant(diagnostics, k, "semi_axes")

    def symmetries(self, pose: Floats) -> list[int]:
        """The turns about any axis of revolution."""
        return symmetry_turns(pose, 3)

    def surface_coordinates(self, shape: Ellipsoid, points: Floats) -> dict[str, Floats]:
        """The longitude from the major axis, and the latitude towards the minor one."""
        axes = np.c_[shape.major, shape.middle, shape.minor]
        return spherical((points - shape.center) @ axes)


MODELS = {3: _Model()}
