"""The torus. Its axis is the local z, and its sizes are its two radii."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.packed import diagonalise, least_squares
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import ALL, HERE, Z, basis, put_direction, put_place, put_size
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    other_than,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.curved import centre_of
from cofactor.shapes.primitives.cylinder import guess_cylinders
from cofactor.shapes.primitives.revolution import circle_in, profile, radial
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Torus:
    """A torus, such as the bend of a pipe.

    Attributes
    ----------
    direction : (3,) the unit vector along the axis that does not point down
    major_radius, minor_radius : that of the tube's centre line, and that of the tube
    """

    center: Floats
    direction: Floats
    major_radius: float
    minor_radius: float


def fit_torus(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Torus]:
    """Fit a torus to at least seven points. Arguments and errors are those of `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    rho, c, s = radial(x, y)
    tube, out, up = radial(rho - sizes[0], z)
    lever = z * out - rho * up
    return (c * out, s * out, up, -s * lever, c * lever, out, 1.0, tube - sizes[1]), (
        c * out,
        s * out,
        up,
    )


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """About the axes of the algebraic fit, the principal ones, and those that bend a cylinder."""
    table, poses = np.empty((len(points), 14)), np.empty((min(most, 22), POSE))
    for i in range(len(points)):
        x, y, z = row_of(points, i)
        s = x * x + y * y + z * z
        terms = s * x, s * y, s * z, x * y, x * z, y * z, x * x, y * y, z * z, x, y, z, 1.0, s * s
        for k in range(14):
            table[i, k] = terms[k]
    a, M = least_squares(table, weights)[0], np.empty((3, 3))
    centre = a[0] / 4, a[1] / 4, a[2] / 4
    for j in range(3):
        for k in range(3):
            M[j, k] = (a[6 + j] if j == k else a[2 + j + k] / 2) + 4 * centre[j] * centre[k]
    axes, tube = diagonalise(M), guess_cylinders(points, weights, min(most, 1))[0]
    radius, core = 1 / tube[SIZES], centre_of(tube)
    for k in range(len(poses)):
        if k < 6:
            axis = row_of(axes, 2 - k) if k < 3 else basis(5 - k)
            point = centre if k < 3 else circle_in(points, weights, axis)[0]
        else:
            angle, bend = k * np.pi / 4, abs(radius) * (2.0 if k < 14 else 6.0)
            side = combined(
                combined(HERE, np.cos(angle), triple_at(tube, 0)), np.sin(angle), triple_at(tube, 6)
            )
            axis, point = cross(side, triple_at(tube, 3)), combined(core, bend, side)
        rows, mean = profile(points, weights, axis, point)
        middle, minor = circle_in(rows, weights, Z)
        origin = combined(point, mean[1] + middle[1], axis)
        set_pose(poses[k], other_than(axis), axis, origin, (mean[0] + middle[0], minor, 0.0))
    return poses


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, HERE, ALL, x[:3], J)
    put_direction(frame, pose, Z, 0.0, x[3:6], J[3:])
    for k in range(2):
        put_size(frame, pose, k, x[6 + k :], J[6 + k :])


class _Model(ShapeModel[Torus]):
    name, kind = "torus", Torus
    clear = 0.0  # A short bend of pipe is close to the belt of a sphere.
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"center": 3, "direction": 3, "major_radius": 1, "minor_radius": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield curvature_insignificant(diagnostics, 2, "minor_radius")
        yield insignificant(diagnostics, 0, "major_radius")
        yield insignificant(diagnostics, 1, "minor_radius")
        yield (
            diagnostics.size(0)[0] < 0,
            "major_radius is not determined: the best fit is a spindle",
        )

    def surface_coordinates(self, shape: Torus, points: Floats) -> dict[str, Floats]:
        around, out, up = cylindrical(points, shape.center, shape.direction)
        return {"around": around, "tube": np.arctan2(up, out - shape.major_radius)}


MODELS = {3: _Model()}
