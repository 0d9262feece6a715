"""The paraboloid of revolution, z = c ρ² / 2 in its own axes. Its one size is c."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.packed import least_squares
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import ALL, HERE, Z, put_direction, put_place, unit_of
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    dot,
    other_than,
    row_of,
    set_pose,
    unit_across,
)
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.revolution import axes_of_revolution, radial
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """A paraboloid of revolution, such as a dish.

    Attributes
    ----------
    direction : (3,) the unit vector along the axis, from the `vertex` towards the `focus`
    """

    vertex: Floats
    direction: Floats
    focal_length: float
    focus: Floats


def fit_paraboloid(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Paraboloid]:
    """Fit a paraboloid to at least six points. Arguments and errors are those of `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    """The foot's ρ is the positive root of a cubic, to which Newton's method falls from above."""
    (rho, cos, sin), c = radial(x, y), sizes[0]
    q = max(rho, np.sqrt(2 * z / c)) if c * z > 0 else rho
    for _ in range(60):
        step = (q * (0.5 * (c * q) ** 2 + 1 - c * z) - rho) / (1.5 * (c * q) ** 2 + 1 - c * z)
        q -= step
        if not abs(step) > 1e-8 * q:
            break
    level = 1 / np.sqrt(1 + (c * q) ** 2)
    n, lever = (c * q * level * cos, c * q * level * sin, -level), level * (rho + c * q * z)
    d = level * ((rho - q) * c * q - (z - 0.5 * c * q * q))
    return (n[0], n[1], n[2], -sin * lever, cos * lever, -0.5 * q * q * level, d), n


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """Along each likely axis, the height is linear in x, y and x² + y²."""
    axes = axes_of_revolution(points, weights, most)
    poses, table = np.empty((len(axes), POSE)), np.empty((len(points), 5))
    for k in range(len(axes)):
        axis = row_of(axes, k)
        u = unit_across(other_than(axis), axis)
        v = cross(axis, u)
        for i in range(len(points)):
            x, y = dot(row_of(points, i), u), dot(row_of(points, i), v)
            for j, term in enumerate((1.0, x, y, x * x + y * y, dot(row_of(points, i), axis))):
                table[i, j] = term
        a = least_squares(table, weights)[0]
        x, y = -a[1] / (2 * a[3]), -a[2] / (2 * a[3])
        vertex = combined(combined(combined(HERE, x, u), y, v), a[0] - a[3] * (x * x + y * y), axis)
        set_pose(poses[k], v, axis, vertex, (2 * a[3], 0.0, 0.0))
    return poses


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    put_place(frame, pose, HERE, ALL, x[:3], J)
    put_direction(frame, pose, Z, np.copysign(1.0, pose[SIZES]), x[3:6], J[3:])
    x[6] = unit_of(frame) / (2 * abs(pose[SIZES]))
    J[6, SIZE_STEP] = -x[6] / pose[SIZES]


class _Model(ShapeModel[Paraboloid]):
    name, kind, reciprocal = "paraboloid", Paraboloid, True
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"vertex": 3, "direction": 3, "focal_length": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        yield curvature_insignificant(diagnostics, 2, "focal_length")
        yield insignificant(diagnostics, 0, "focal_length", power=1)

    def outward(self, frame: Floats, pose: Floats) -> float:
        return np.sign(pose[SIZES])

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        length = np.asarray(fields["focal_length"])
        return {"focus": fields["vertex"] + length[..., None] * fields["direction"]}

    def surface_coordinates(self, shape: Paraboloid, points: Floats) -> dict[str, Floats]:
        around, out, _ = cylindrical(points, shape.vertex, shape.direction)
        return {"around": around, "radial": out}


MODELS = {3: _Model()}
